"""The SEC's form ABS-EE for auto loans, as XML or as a table under the same field names."""

import polars as pl

from rollrate.tapes.formats.grids import Grid
from rollrate.tapes.formats.layout import Cell, Layout, codes, yes_no

c = pl.col
_BALANCE = "reportingPeriodActualEndBalanceAmount"
# A third-party sale, a repurchase and a servicing transfer take a loan out of the pool with no credit event.
_EXITS = {"1": "paid", "4": "liquidated", "99": None} | dict.fromkeys("235", "removed")
_FREQUENCIES = {"1": "biweekly", "2": "monthly", "3": "quarterly"}


def _amount(name: str) -> Cell:
    return Cell(name, "money", essential=True)


def _score(code: str) -> float | None:
    """Issuers write words, a band or 0 where there is no score."""
    return float(code) if code.isdecimal() and 100 <= int(code) <= 950 else None


def recognise(grid: Grid) -> Layout | None:
    header = grid.header(["assetNumber", "reportingPeriodEndingDate", _BALANCE])
    if header is None:
        return None
    terms = {
        "seller": Cell("originatorName", "text"),
        "origination_month": Cell("originationDate", "month"),
        "original_balance": Cell("originalLoanAmount", "money"),
        "term": Cell("originalLoanTerm", "count"),
        "original_rate": Cell("originalInterestRatePercentage", "rate"),
        "first_payment_month": Cell("originalFirstPaymentDate", "month"),
        "rate_type": codes("originalInterestRateTypeCode", {"1": "fixed", "2": "floating", "98": None}),
        "payment_frequency": Cell("paymentTypeCode", "code", read=_FREQUENCIES.get),
        "repayment": Cell("paymentTypeCode", "code", read={"4": "balloon"}.get),
        "purpose": Cell("vehicleNewUsedCode", "code", read={"1": "new vehicle", "2": "used vehicle"}.get),
        "vehicle_value": Cell("vehicleValueAmount", "money"),
        "score": Cell("obligorCreditScore", "code", read=_score, dtype=pl.Float64()),
        "score_type": Cell("obligorCreditScoreType", "label"),
        "income_verification": Cell("obligorIncomeVerificationLevelCode", "label"),
        "co_obligor": yes_no("coObligorIndicator"),
        "region": Cell("obligorGeographicLocation", "label"),
    }
    monthly = {
        "balance": _amount(_BALANCE),
        "opening_balance": _amount("reportingPeriodBeginningLoanBalanceAmount"),
        "days_late": Cell("currentDelinquencyStatus", "number", essential=True),
        "rate": Cell("reportingPeriodInterestRatePercentage", "rate"),
        "maturity_month": Cell("loanMaturityDate", "month"),
        "due": Cell("reportingPeriodScheduledPaymentAmount", "money"),
        "payment_type": Cell("paymentTypeCode", "label"),
        "daily_interest": codes("interestCalculationTypeCode", {"1": True, "98": None}, "flag"),
        "modification": yes_no("reportingPeriodModificationIndicator"),
        "exit": codes("zeroBalanceCode", _EXITS, essential=True),
        "charged_off": _amount("chargedoffPrincipalAmount"),
        "recovered": _amount("recoveredAmount"),
    }
    return Layout(
        "SEC ABS-EE auto loans",
        loan_id=Cell("assetNumber", "id", required=True),
        month=Cell("reportingPeriodEndingDate", "month", required=True),
        width=len(header.names),
        header=header,
        monthly=monthly,
        terms=terms,
        shape_monthly=_shape_monthly,
        shape_terms=_shape_terms,
        asset_class="consumer",
        product="auto",
        currency="USD",
        lowest_rate=0.006,
    )


def _shape_terms(frame: pl.DataFrame) -> pl.DataFrame:
    # A business's score is on another scale.
    personal = ~c("score_type").str.contains("COMMERCIAL").fill_null(False)
    return frame.with_columns(
        ltv=pl.when(c("vehicle_value") > 0).then(c("original_balance") / c("vehicle_value")),
        score=pl.when(personal).then("score"),
        borrowers=1 + c("co_obligor").cast(pl.Int64),
    )


def _shape_monthly(frame: pl.DataFrame) -> pl.DataFrame:
    # Some issuers report a recovery a second time, as a negative charge-off.
    echo = (c("charged_off") < 0) & (c("charged_off") == -c("recovered"))
    return frame.with_columns(
        # A closing row may still show the few cents that it writes off.
        balance=pl.when(c("exit").is_not_null() & (c("balance") == c("charged_off")))
        .then(0.0)
        .otherwise("balance"),
        months_late=c("days_late") // 30,
        # What is due in a month is one instalment only where there is one a month.
        instalment=pl.when(c("payment_type").ne_missing("1")).then("due"),
        charged_off=pl.when(echo).then(0.0).otherwise("charged_off"),
    )
