"""The tables that describe a book's tapes, loans and months."""

from dataclasses import replace

from rollrate.fields import FIELDS, TERMS
from rollrate.panel.states import EXITS, LIVE, OUTCOMES
from rollrate.products import class_names
from rollrate.tables import Column, Table

LOAN_ID = Column("loan_id", "text", "The loan's id on the tape.")
MONTH = Column("month", "month", "The reporting month.")
STATE = Column("state", "text", "Where the loan stands. NULL if the tape does not say.", LIVE + EXITS)
FILE = Column(
    "file", "text", "The file's path in the book's folder, followed by any archive member or sheet."
)
LINE = Column("line", "count", "The line or row in that file, counted from 1.")
PRODUCT = Column("product", "text", "The product.")
RULE = Column("rule", "text", "The quality rule's name.")
SAMPLE = Column("sample", "text", "The sample that the id hashes to.", ("train", "validation", "test"))

RAW = Table(
    "raw",
    "The tapes that the book was read from.",
    (FILE,),
    (
        Column("delivery", "count", "Place in the order of deliveries. A higher one restates a lower one."),
        Column("sha256", "text", "Hash of the file, or of the archive that holds it."),
        Column("layout", "text", "The layout that it was recognised as."),
        Column("lines", "count", "Lines read."),
        Column("first_month", "month", "The first month that it reports."),
        Column("last_month", "month", "The last month that it reports."),
    ),
)

BOOK_FACTS = Table(
    "book_facts",
    "What holds for the whole book.",
    (),
    (
        Column("first_month", "month", "The first month in the panel."),
        Column("cut_off", "month", "The last reported month, or the last one up to `as_of`."),
        Column("step", "count", "Months between reports: 1, or 3 for a quarterly tape."),
        Column("asset_class", "text", "The kind of lending.", class_names()),
        FIELDS["currency"],
        Column("reconstructed", "flag", "Histories were rebuilt from snapshots, so they have no cures."),
        Column("synthetic", "flag", "The tapes come from the generator."),
        Column("withheld_balances", "text", "Why no amount of money is given, if so."),
        Column("withheld_exits", "text", "Why nothing that rests on how loans close is given, if so."),
        Column("withheld_schedule", "text", "Why nothing that rests on scheduled payments is given, if so."),
        Column(
            "withheld_projections", "text", "Why else no cash flow, allowance or capital is given, if so."
        ),
    ),
)

LOANS = Table(
    "loans",
    "Each loan that has a history: its terms as first reported, and how it ended.",
    (LOAN_ID,),
    (
        *TERMS,
        Column("first_month", "month", "The loan's first month in the panel."),
        Column("last_month", "month", "The loan's last month in the panel."),
        Column(
            "standing",
            "text",
            "At the cut-off: live; carried, if only the last report is missing; censored, if it stopped "
            "reporting earlier; or closed. Live and carried loans are the starting portfolio.",
            ("live", "carried", "censored", "closed"),
        ),
        replace(STATE, description="The last state that the tape gave."),
        replace(FIELDS["balance"], description="Principal owed in the last month."),
        Column("exit_month", "month", "When the loan closed."),
        FIELDS["exit_balance"],
        FIELDS["net_loss"],
        Column("written_down", "money", "Principal written off while the loan stayed open."),
        Column(
            "revolving",
            "flag",
            "A line of credit. It has no schedule, and a fall in its balance is no prepayment.",
        ),
        SAMPLE,
    ),
    extras=True,
)

LOAN_TERMS = Table(
    "loan_terms",
    "Each loan's terms as known from a month on. A loan has a second row only if a blank was filled later.",
    (LOAN_ID, MONTH),
    TERMS,
    large=True,
    extras=True,
)

PANEL = Table(
    "panel",
    "One row for each loan and reported month.",
    (LOAN_ID, MONTH),
    (
        STATE,
        replace(FIELDS["balance"], description="Principal owed at the month's end; 0 on the closing row."),
        Column(
            "balance_basis",
            "text",
            "Whether the balance is as reported, rounded by the publisher, filled from the schedule, "
            "or rebuilt from a snapshot.",
            ("reported", "rounded", "filled", "rebuilt"),
        ),
        Column("begin_balance", "money", "The balance a month earlier. NULL if that month was not reported."),
        Column(
            "scheduled_principal",
            "money",
            "Principal due in the instalments paid this month. On a line of credit, principal paid.",
        ),
        Column("prepaid", "money", "Principal paid beyond the schedule, in part or in full."),
        *(FIELDS[name] for name in ("months_late", "arrears", "rate", "maturity_month")),
        replace(
            FIELDS["instalment"], description="Payment due a month, as reported or else from the schedule."
        ),
        *(FIELDS[name] for name in ("deferred_balance", "modified", "forbearance")),
        Column("modification", "flag", "Whether a modification is first reported in this month."),
        *(FIELDS[name] for name in ("valuation", "valuation_month", "next_reset_month")),
        replace(FIELDS["credit_limit"], description="The limit, if the month's own line gives one."),
        FILE,
        LINE,
        FIELDS["watch"],
    ),
    large=True,
    extras=True,
)

CHARGE_OFFS = Table(
    "charge_offs",
    "Each loan's losses by month. Where a tape gives only a net loss, it stands in the month of the liquidation.",
    (LOAN_ID, MONTH),
    (
        Column("charged_off", "money", "Write-downs and charge-offs, less reversals."),
        FIELDS["recovered"],
    ),
)

OTHER_CHARGE_OFFS = Table(
    "other_charge_offs",
    "Entries that are part of no loan's loss, such as recoveries on loans that left before the first tape.",
    CHARGE_OFFS.key,
    CHARGE_OFFS.values,
)

REJECTS = Table(
    "rejects",
    "Lines that were left out of the panel.",
    (FILE, LINE),
    (RULE, Column("detail", "text", "What was wrong, or which loan and month the line was for.")),
    large=True,
)

FLAGS = Table(
    "flags",
    "Rows that were kept although a rule found fault with them.",
    (LOAN_ID, MONTH, RULE),
    (),
    large=True,
)

QUALITY = Table(
    "quality",
    "How often each quality rule applied.",
    (RULE,),
    (
        Column("action", "text", "What the rule does.", ("reject", "merge", "leave out", "flag")),
        Column("n", "count", "Lines, rows or loans that it applied to."),
        Column("description", "text", "What it looks for."),
        Column("balance", "money", "What the loans that it flagged owe, or owed when they closed."),
    ),
)

LINE_COUNTS = Table(
    "line_counts",
    "What became of every line. `lines` is the sum of the other counts.",
    (FILE,),
    (
        Column("lines", "count", "Lines read."),
        Column("kept", "count", "Lines that a loan or a panel row comes from."),
        Column("merged", "count", "Lines merged into another, or replaced by a later delivery."),
        Column("rejected", "count", "Lines in `rejects`."),
        Column("left_out", "count", "Sound lines that are not needed: no history, or after the cut-off."),
        Column("not_data", "count", "Titles, headings, footers and empty lines."),
    ),
)

LABELS = Table(
    "labels",
    "What happened in the next 12 months, for each row less than 90 days late.",
    (LOAN_ID, MONTH),
    (Column("outcome", "text", "The first decisive event, or else the state after 12 months.", OUTCOMES),),
    large=True,
)

BOOK_MONTHS = Table(
    "book_months",
    "The book's totals in each month, by the state that loans ended it in.",
    (MONTH, Column("state", "text", "The state, or `unknown`.", (*LIVE, *EXITS, "unknown"))),
    (
        Column("loans", "count", "Number of loans."),
        Column("balance", "money", "Their balance at the month's end."),
        Column("begin_balance", "money", "Their balance a month earlier, where it was reported."),
        Column("prepaid", "money", "Principal that they paid beyond the schedule."),
    ),
)
