"""The fields that a reader may hand over. A book has whichever of them its tapes report."""

from rollrate.tables import Column

REPAYMENTS = ("annuity", "linear", "interest_only", "balloon")
PAYMENTS_A_YEAR = {
    "weekly": 52,
    "biweekly": 26,
    "semimonthly": 24,
    "monthly": 12,
    "quarterly": 4,
    "semiannual": 2,
    "annual": 1,
}

TERMS = (
    Column("origination_month", "month", "When the loan was made."),
    Column("original_balance", "money", "Amount lent."),
    Column("first_payment_month", "month", "When the first instalment was due."),
    Column("original_maturity_month", "month", "When the last instalment was due, as first agreed."),
    Column("term", "count", "Months to maturity, as first agreed."),
    Column("amortisation_term", "count", "Months over which a balloon loan amortises."),
    Column("original_rate", "fraction", "Annual interest rate at origination."),
    Column("repayment", "text", "How principal is repaid. NULL is treated as annuity.", REPAYMENTS),
    Column("amortisation_start_month", "month", "The first instalment after an interest-only period."),
    Column(
        "payment_frequency",
        "text",
        "How often instalments fall due. NULL is treated as monthly.",
        tuple(PAYMENTS_A_YEAR),
    ),
    Column("product", "text", "The product. A book with no products has one, named for its class."),
    Column("rate_type", "text", "Fixed, floating, or fixed with resets."),
    Column("currency", "text", "Currency of the amounts."),
    Column("max_balance", "money", "Most that a flexible loan may owe."),
    Column("score", "number", "Credit score at origination; the lowest, where there are several borrowers."),
    Column("score_month", "month", "When the credit score was taken."),
    Column("grade", "text", "The lender's own risk grade."),
    Column("ltv", "fraction", "Loan over property value at origination."),
    Column("cltv", "fraction", "All loans on the property over its value at origination."),
    Column("dti", "fraction", "Debt payments over income."),
    Column("insurance", "fraction", "Share of the loan covered by mortgage insurance."),
    Column("purpose", "text", "What the loan is for."),
    Column("occupancy", "text", "Owner, second home or investment."),
    Column("channel", "text", "How the loan was sold."),
    Column("region", "text", "US state, or NUTS or ITL region."),
    Column("property_type", "text", "Kind of property."),
    Column("units", "count", "Dwellings in the property."),
    Column("original_valuation", "money", "Value of the property at origination."),
    Column("original_valuation_month", "month", "When that value was taken."),
    Column("seller", "text", "Who originated or sold the loan."),
    Column("borrowers", "count", "Number of borrowers."),
    Column("first_time_buyer", "flag", "Whether the borrower had not owned a home."),
    Column("birth_year", "count", "The borrower's year of birth."),
    Column("income", "money", "The borrowers' annual income."),
    Column("income_verification", "text", "How the income was checked."),
    Column("employment", "text", "Employment status."),
    Column("employment_years", "number", "Years in the job, up to 10."),
    Column("home_ownership", "text", "Whether the borrower owns, rents or has a mortgage."),
    Column("credit_start_month", "month", "When the borrower's credit record starts."),
    Column("inquiries", "number", "Credit inquiries in the six months before the loan."),
    Column("past_delinquencies", "number", "Delinquencies in the two years before the loan."),
    Column("months_since_delinquency", "number", "Months from the last delinquency to the application."),
    Column("public_records", "number", "Adverse public records."),
    Column("months_since_record", "number", "Months from the last public record to the application."),
    Column("open_accounts", "number", "Open credit lines."),
    Column("total_accounts", "number", "Credit lines ever held."),
    Column("revolving_balance", "money", "Revolving debt."),
    Column("revolving_utilisation", "fraction", "Revolving debt over its limit."),
)

MONTHLY = (
    Column("balance", "money", "Principal owed at the month's end."),
    Column("months_late", "count", "Whole months behind."),
    Column("rate", "fraction", "Annual interest rate now."),
    Column("maturity_month", "month", "When the last instalment is due, on current terms."),
    Column("instalment", "money", "Payment due."),
    Column("arrears", "money", "Payments overdue."),
    Column("deferred_balance", "money", "Part of the balance that bears no interest."),
    Column("modified", "flag", "Whether the loan's terms have been modified so far."),
    Column(
        "forbearance", "flag", "Whether the loan is in a forbearance plan. NULL if the tape does not say."
    ),
    Column("valuation", "money", "The latest value of the property, or the loan's share of it."),
    Column("valuation_month", "month", "When that value was taken."),
    Column("exit_balance", "money", "What was owed when the loan closed."),
    Column("net_loss", "money", "Loss on liquidation after all costs and proceeds. A gain is negative."),
    Column("reported_age", "count", "The loan's age in months, as the tape gives it."),
    Column("opening_balance", "money", "Principal owed before the row's payment."),
    Column("paid", "money", "Amount received."),
    Column("principal_paid", "money", "Principal received."),
    Column("interest_paid", "money", "Interest received."),
    Column("fees_paid", "money", "Fees received."),
    Column("charged_off", "money", "Principal written off."),
    Column("recovered", "money", "Received after a write-off."),
)

# What readers pass on so that the panel can settle things that need a loan's history.
SIGNALS = (
    Column("exit", "text", "How the loan closed.", ("paid", "matured", "liquidated", "removed")),
    Column("late_unsized", "flag", "The loan is one to three months behind, and payments must say which."),
    Column("defaulted", "flag", "In default by status, so that any closing from here is a liquidation."),
    Column(
        "modification", "flag", "The tape's modification mark is on. A modification is where it comes on."
    ),
    Column("balance_rounded", "flag", "The publisher rounded the balance."),
    Column("balance_masked", "flag", "The publisher withheld the balance."),
    Column("charge_off_marked", "flag", "The tape marks a charge-off."),
    Column("net_costs", "money", "Costs and forgiveness less proceeds, where the loss must be worked out."),
    Column("unpaid_months", "count", "Months of interest lost."),
    Column("servicing_rate", "fraction", "Part of the rate that the holder never earned."),
    Column("published_loss", "money", "The publisher's own figure, to check the worked one against."),
    Column("current_ltv", "fraction", "Balance over the latest valuation."),
    Column("default_balance", "money", "Owed at default, for a liquidation with no earlier balance."),
    Column("property_id", "text", "Tells a loan's properties apart."),
    Column("loss_month", "month", "When the loss became known, if that is after the closing row."),
    Column("collateral_key", "text", "The id that the collateral file knows the loan by."),
    Column("alias", "text", "Another id that the same loan goes by."),
    Column("day", "month", "The date of the report or the event, to the day."),
    Column("event", "text", "The kind of a dated transaction."),
    Column("daily_interest", "flag", "Whether interest accrues by the day, where that is known."),
    Column("states_differ", "flag", "The line's status, days late and due date give different states."),
    Column("impossible", "flag", "A value that no loan can have was dropped from the line."),
)

# A snapshot gives each loan's outcome in place of its months.
OUTCOME = (
    Column("outcome", "text", "Where the loan stands.", ("current", "late", "paid", "liquidated")),
    Column("last_payment_month", "month", "When the last payment came."),
    Column("owed", "money", "Principal that an open loan owes."),
    Column("least_late", "count", "The fewest months behind that its status allows."),
)

FIELDS = {column.name: column for column in TERMS + MONTHLY + SIGNALS + OUTCOME}
