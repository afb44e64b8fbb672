"""The quality rules by name: what each looks for, what it does, and what mends it."""

from typing import Literal, NamedTuple

from rollrate.notes import Kind


class Rule(NamedTuple):
    action: Literal["reject", "merge", "leave out", "flag"]
    description: str
    effect: str = ""
    """What it does to the results, its likely cause and its remedy. Rules that have one are raised as notes."""
    kind: Kind = "warning"
    tolerated: float = 0.0
    """The share of the book's balance that it may apply to without a note, because borrowers alone can cause it."""


_MISSING = "They are missing from every figure."
RULES = {
    "unparsable_line": Rule(
        "reject", "Lines with the wrong number of fields or an unreadable key value", _MISSING
    ),
    "no_key": Rule("reject", "Lines with no usable loan id or month", _MISSING),
    "duplicate": Rule("reject", "Exact duplicates within a file"),
    "conflicting_rows": Rule(
        "reject", "Lines that a later line of the same file contradicts", "The last line was used."
    ),
    "after_exit": Rule("reject", "Rows after the loan closed"),
    "several_payments": Rule("merge", "Further payments in one month"),
    "earlier_date": Rule("merge", "Lines from before a loan's last date in the month"),
    "exit_undone": Rule("merge", "Closing lines of loans that came back"),
    "repeated": Rule("merge", "Lines that a later delivery repeats"),
    "restated": Rule(
        "merge", "Lines that a later delivery changes", "The later values were used; see tape.order."
    ),
    "no_history": Rule(
        "leave out", "Origination, collateral, event and mapping records with no monthly history"
    ),
    "after_cut_off": Rule("leave out", "Lines after the as_of month"),
    "unreadable_value": Rule("flag", "Unreadable values that were dropped from a line"),
    "missing_code": Rule("flag", "Values that mapping.missing says are not known"),
    "impossible_value": Rule(
        "flag",
        "Loans with a value that no loan can have",
        "It counts as blank. If it is a code for a missing value, list it in [mapping.missing].",
    ),
    "negative_balance": Rule("flag", "Rows with a negative balance", "They reduce the totals."),
    "zero_balance": Rule(
        "flag",
        "Loans that end with no balance and no exit code",
        "They do not count as prepaid or liquidated.",
    ),
    "reopened": Rule(
        "flag",
        "Loans reported with a balance after they closed",
        "One that came back open is live again, and its loss is taken back. If a new loan took over "
        "the id, map origination_month.",
    ),
    "after_exit_balance": Rule(
        "flag", "Closed loans that are still listed with a balance", "The exit was used."
    ),
    "implausible_rate": Rule(
        "flag",
        "Rows with a rate under 0.1% or over 100%",
        "Check that the file does not mix percent and fractions.",
    ),
    "negative_arrears": Rule("flag", "Rows with negative arrears"),
    "negative_payment": Rule("flag", "Rows with a negative payment"),
    "balance_roll": Rule(
        "flag", "Rows where opening balance less principal and charge-off is not the closing balance"
    ),
    "payment_split": Rule("flag", "Rows where the amount paid is not principal plus interest plus fees"),
    "charge_off_unmarked": Rule("flag", "Rows with a charge-off amount but no charge-off flag"),
    "paid_with_balance": Rule(
        "flag",
        "Loans paid off with a balance left",
        "They count as repaid in full. Check the codes listed as prepaid or matured.",
        tolerated=0.01,
    ),
    "age_mismatch": Rule("flag", "Rows whose age is not the months since origination"),
    "static_changed": Rule("flag", "Loans whose origination fields change"),
    "gap": Rule("flag", "Gaps in a loan's history", "No move or prepayment is counted across them."),
    "no_origination": Rule("flag", "Loans with no origination record", "They have no origination fields."),
    "no_collateral": Rule(
        "flag",
        "Loans that the collateral files lack",
        "They have no LTV or region. Check that the ids match.",
    ),
    "balance_filled": Rule("flag", "Masked or blank balances that were filled from the schedule"),
    "blank_balance": Rule(
        "flag",
        "Open rows whose balance is blank and not masked",
        "They were filled from the schedule, if possible.",
    ),
    "no_schedule": Rule(
        "flag",
        "Loans with no rate or maturity to work out a schedule",
        "Their part prepayments count as zero.",
    ),
    "unknown_balance": Rule(
        "flag", "Rows with no balance and no terms to fill it from", "Totals leave them out."
    ),
    "unknown_state": Rule(
        "flag", "Open rows whose state the tape does not give", "Roll rates leave them out."
    ),
    "unknown_loss": Rule("flag", "Liquidations with no disclosed loss", "Severity leaves them out."),
    "loss_mismatch": Rule(
        "flag", "Published losses that differ from the sum of their parts", "The sum was used."
    ),
    "loss_unclear": Rule(
        "flag",
        "Loans whose loss is followed by a much smaller one",
        'The loss is withheld. If net_loss is a total to date, set mapping.cumulative = ["net_loss"], and if it is '
        "each month's amount, set it to [].",
    ),
    "paid_with_loss": Rule(
        "flag",
        "Loans coded as paid off that report a loss",
        "The loss is not counted. If the code means a credit event, list it as liquidated in book.toml.",
    ),
    "states_differ": Rule(
        "flag",
        "Rows whose status, days late and due date give different states",
        "The worst was used. If a code only means that the loan is open, list it as open in [mapping.status].",
    ),
    "arrears_while_current": Rule(
        "flag",
        "Current rows with three or more instalments in arrears",
        "The state was kept. Check the columns mapped as arrears and as lateness.",
    ),
    "dates_disagree": Rule(
        "flag",
        "Loans whose origination, term, maturity and report dates contradict each other",
        'If terms are in years, set tape.term_unit = "years". Otherwise check tape.day_first and the mapped columns.',
        tolerated=0.1,
    ),
    "above_amount_lent": Rule(
        "flag",
        "Term loans that owe more than three times the amount lent",
        "Check that balance and original_balance are the right columns, in the same unit.",
    ),
    "shared_id": Rule(
        "flag",
        "Ids that two files give to different loans in the same month",
        'The ids collide, and only one loan of each is kept. Add the lender\'s column, or "{file}", to '
        "mapping.columns.loan_id, or give each lender a folder of its own.",
    ),
    "restated_far": Rule(
        "flag",
        "Loans whose balance for one month differs by over a quarter between two files",
        'The later file was used. If the files hold different loans, add "{file}" to mapping.columns.loan_id. If '
        "one corrects the other, move the wrong one out of the folder.",
    ),
    "rate_per_month": Rule(
        "flag",
        "Loans whose rate, instalment and balance disagree, but would agree if the rate were for a month",
        'Their scheduled and prepaid principal are withheld. Set tape.rate_period = "month".',
    ),
    "term_in_years": Rule(
        "flag",
        "Loans whose term, instalment and balance disagree, but would agree if the term were in years",
        'Their scheduled and prepaid principal are withheld. Set tape.term_unit = "years".',
    ),
    "frequency_inferred": Rule(
        "flag",
        "Loans whose terms and balances show that they do not pay monthly",
        "They get the frequency that fits. To state it, map payment_frequency or set mapping.payment_frequency.",
        "assumed",
    ),
    "schedule_inferred": Rule(
        "flag",
        "Loans whose balances follow another schedule than the tape gives",
        "They get that one: interest only, a balloon, equal principal, or the instalment without escrow and fees. "
        "To state it, map repayment, amortisation_term or instalment.",
        "assumed",
    ),
    "balloon_unknown": Rule(
        "flag",
        "Balloon loans with nothing to size the lump sum",
        "They are taken to amortise in full. Map instalment or amortisation_term.",
    ),
    "flat_balance": Rule(
        "flag",
        "Current loans whose balance does not fall, although their terms say that it should",
        "Projections follow the terms. If they pay only interest, map repayment.",
        tolerated=0.1,
    ),
    "behind_schedule": Rule(
        "flag",
        "Current loans whose balance usually falls by less than their terms imply",
        "The instalment may include escrow or fees, or be due less often. Map principal and interest alone as "
        "instalment, or map payment_frequency, repayment or amortisation_term.",
        tolerated=0.125,
    ),
    "ahead_of_schedule": Rule(
        "flag",
        "Loans that nearly always pay the same amount beyond their terms",
        "It counts as prepayment. If instalments are due more often than monthly, map payment_frequency or set "
        "mapping.payment_frequency. Otherwise check instalment and term.",
        tolerated=0.3,
    ),
    "interest_only_ends": Rule(
        "flag",
        "Loans whose interest-only period has yet to end",
        "Projections keep them interest-only to maturity, which overstates their later balances and losses.",
        "assumed",
    ),
    "left_late": Rule(
        "flag",
        "Loans that left while 90 or more days late, with no charge-off",
        "They count as repaid. If they were charged off, list that under [events].",
    ),
    "vanished": Rule(
        "flag",
        "Loans that left the tape with no exit code",
        'They are not in the starting portfolio. If closed loans drop off, set mapping.vanished = "closed".',
    ),
    "partial_report": Rule(
        "flag",
        "Loans that left in a month whose report seems partial",
        "They do not count as closed. Export the month again. If they were sold, list that under [events], and if "
        "they did close, add the month to mapping.complete.",
    ),
    "carried": Rule(
        "flag",
        "Live loans missing only from the last report",
        "They are carried at their last state and balance.",
    ),
    "censored": Rule(
        "flag", "Loans that stopped reporting without closing", "They are not in the starting portfolio."
    ),
}
