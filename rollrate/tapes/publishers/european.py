"""The ECB and Bank of England RMBS template, and ESMA's Annex 2 with its collateral file."""

import re
from collections import Counter

import polars as pl

from rollrate.tapes.formats.grids import Grid, Header
from rollrate.tapes.formats.layout import Cell, Layout, code_form, codes, yes_no
from rollrate.tapes.formats.values import is_blank

# A heading may go on after its code, as in "AR3 Loan Identifier".
_CODE = re.compile(r"(AR|RREL|RREC)[ _]?0*(\d{1,3})([\W_].*)?", re.IGNORECASE)


def recognise(grid: Grid) -> Layout | None:
    for line, cells in grid.sample[:50]:
        found = {cell: code for cell in filter(None, cells) if (code := _CODE.fullmatch(cell))}
        if len(found) < 4:
            continue
        names = {cell: code[1].upper() + code[2] for cell, code in found.items()}
        # Beside RREL30 itself, RREL30_CURRENCY is another column.
        shared = Counter(names.values())
        names = {
            cell: name for cell, name in names.items() if shared[name] == 1 or "currency" not in cell.lower()
        }
        header = Header(line, [names.get(cell, cell) for cell in cells])
        families = Counter(code[1].upper() for code in found.values())
        if "AR" in families:
            return _ecb(header)
        return (
            _esma(header)
            if "RREL30" in shared or families["RREL"] > families["RREC"]
            else _collateral(header)
        )
    return None


def _listed(at: str, *meanings: tuple[int, str, str]) -> Cell:
    """A list field, from (ECB number, ESMA code, meaning). Other options keep their code, and no-data codes go."""
    known = {code_form(str(code)): meaning for *spellings, meaning in meanings for code in spellings}

    def read(code: str) -> str | None:
        return None if is_blank(code) else known.get(code, code)

    return Cell(at, "code", read=read)


_PURPOSES = (
    (1, "PURC", "purchase"),
    (2, "RMRT", "remortgage"),
    (3, "RENV", "renovation"),
    (4, "EQRE", "equity release"),
    (5, "CNST", "construction"),
    (6, "DCON", "debt consolidation"),
)
_RATE_TYPES = (
    (1, "FLIF", "floating"),
    (3, "FXRL", "fixed"),
    (4, "FXPR", "fixed with resets"),
    (5, "FLCF", "fixed then floating"),
)
_OCCUPANCIES = (
    (1, "FOWN", "owner"),
    (2, "POWN", "part owner"),
    (3, "TLET", "investment"),
    (4, "HOLD", "second home"),
)
_PROPERTIES = ((1, "RHOS", "house"), (2, "RFLT", "flat"), (3, "RBGL", "bungalow"), (4, "RTHS", "terraced"))
_FREQUENCIES = {"1": "monthly", "2": "quarterly", "3": "semiannual", "4": "annual"}
_FREQUENCIES |= {"MNTH": "monthly", "QUTR": "quarterly", "SEMI": "semiannual", "YEAR": "annual"}
# Endowment, pension, ISA and savings mortgages repay at maturity, and part-and-part ones leave a lump sum.
_METHODS = dict.fromkeys("13458", "interest_only") | {"2": "annuity", "7": "balloon"}
_PAYMENT_TYPES = {"1": "annuity", "2": "linear"} | dict.fromkeys("6789", "interest_only")
_CURRENCIES = {"1": "EUR", "2": "GBP", "3": "USD", "8": "DKK", "14": "PLN", "16": "SEK"}


def _known(at: str, meanings: dict[str, str]) -> Cell:
    """A list field whose other options say nothing that is used."""
    return Cell(at, "code", read=meanings.get)


def _currency(code: str) -> str | None:
    return code if re.fullmatch("(?!ND)[A-Z]{3}", code) else _CURRENCIES.get(code)


def _money(at: str, required: bool = False) -> Cell:
    return Cell(at, "money", essential=True, required=required)


def _ecb(header: Header) -> Layout:
    statuses = {
        "1": "performing",
        "2": "arrears",
        "3": "default",
        "4": "paid",
        "5": "removed",
        "6": "removed",
    }
    terms = {
        "seller": Cell("AR5", "text"),
        "employment": _listed("AR21"),
        "first_income": Cell("AR26", "money"),
        "income_verification": _listed("AR27"),
        "second_income": Cell("AR28", "money"),
        "origination_month": Cell("AR55", "month"),
        "purpose": _listed("AR59", *_PURPOSES),
        "term": Cell("AR61", "count"),
        "currency": Cell("AR65", "code", read=_currency),
        "original_balance": Cell("AR66", "money"),
        "method": _known("AR69", _METHODS),
        "payment_frequency": _known("AR70", _FREQUENCIES),
        "bullet": _known("AR70", {"5": "interest_only"}),
        "payment_type": _known("AR72", _PAYMENT_TYPES),
        "rate_type": _listed("AR107", *_RATE_TYPES),
        "rate_index": _listed("AR108"),
        "margin": Cell("AR110", "spread"),
        "reset_months": Cell("AR111", "count"),
        "rate_ceiling": Cell("AR112", "spread"),
        "region": _listed("AR128"),
        "occupancy": _listed("AR130", *_OCCUPANCIES),
        "property_type": _listed("AR131", *_PROPERTIES),
        "ltv": Cell("AR135", "ltv"),
        "original_valuation": Cell("AR136", "money"),
        "original_valuation_month": Cell("AR138", "month"),
    }
    monthly = {
        "maturity_month": Cell("AR56", "month"),
        "balance": _money("AR67", required=True),
        "frequency": _listed("AR70"),
        "instalment": Cell("AR71", "money"),
        "rate": Cell("AR109", "rate"),
        "next_reset_month": Cell("AR114", "month"),
        "modified": yes_no("AR122"),
        "valuation": Cell("AR143", "money"),
        "valuation_month": Cell("AR145", "month"),
        "status": codes("AR166", statuses, essential=True, required=True),
        "arrears": Cell("AR169", "money"),
        "behind": Cell("AR170", "number", essential=True),
        "default_amount": _money("AR177"),
        "default_month": Cell("AR178", "month"),
        "net_loss": _money("AR180"),
    }

    def shape_ids(frame: pl.DataFrame) -> pl.DataFrame:
        """A changed id is given once as "old,new". The loan keeps the old one."""
        ids = pl.col("loan_id").str.split(",").list.eval(pl.element().str.strip_chars())
        return frame.with_columns(
            loan_id=ids.list.first(), alias=pl.when(ids.list.len() > 1).then(ids.list.last())
        )

    def shape_terms(frame: pl.DataFrame) -> pl.DataFrame:
        # The payment type says how a repayment loan repays.
        special = pl.when(pl.col("method") != "annuity").then("method")
        repayment = pl.coalesce(special, "bullet", "payment_type", "method")
        return _shape_terms(shape_ids(frame).with_columns(repayment=repayment))

    return Layout(
        "ECB or Bank of England RMBS template",
        loan_id=Cell("AR3", "id", required=True),
        month=Cell("AR1", "month", required=True),
        width=len(header.names),
        header=header,
        monthly=monthly,
        terms=terms,
        shape_monthly=lambda frame: _shape_monthly(shape_ids(frame).drop("alias")),
        shape_terms=shape_terms,
        split_codes=True,
    )


def _esma(header: Header) -> Layout:
    statuses = dict.fromkeys(("PERF", "RNAR"), "performing") | dict.fromkeys(("ARRE", "RARR"), "arrears")
    statuses |= dict.fromkeys(("DFLT", "NDFT", "DTCR", "DADB"), "default") | {
        "RDMD": "paid",
        "REDF": "liquidated",
    }
    statuses |= dict.fromkeys(("REBR", "RERE", "RESS", "REOT", "OTHR"), "removed")
    repayments = {"FRXX": "annuity", "DEXX": "annuity", "FIXE": "linear", "BLLT": "interest_only"}
    terms = {
        "collateral_key": Cell("RREL3", "text"),
        "employment": _listed("RREL13"),
        "first_income": Cell("RREL16", "money"),
        "income_verification": _listed("RREL19"),
        "second_income": Cell("RREL20", "money"),
        "origination_month": Cell("RREL23", "month"),
        "term": Cell("RREL25", "count"),
        "channel": _listed("RREL26"),
        "purpose": _listed("RREL27", *_PURPOSES),
        "currency": _listed("RREL28"),
        "original_balance": Cell("RREL29", "money"),
        "repayment": _known("RREL35", repayments),
        "payment_frequency": _known("RREL37", _FREQUENCIES),
        "rate_type": _listed("RREL42", *_RATE_TYPES),
        "rate_index": _listed("RREL44"),
        "margin": Cell("RREL46", "spread"),
        "reset_months": Cell("RREL47", "count"),
        "rate_ceiling": Cell("RREL48", "spread"),
        "rate_floor": Cell("RREL49", "spread"),
        "seller": Cell("RREL82", "text"),
    }
    monthly = {
        "maturity_month": Cell("RREL24", "month"),
        "balance": _money("RREL30", required=True),
        "frequency": _listed("RREL37"),
        "instalment": Cell("RREL39", "money"),
        "rate": Cell("RREL43", "rate"),
        "next_reset_month": Cell("RREL51", "month"),
        "restructured": Cell("RREL65", "text"),
        "arrears": Cell("RREL67", "money"),
        "days_late": Cell("RREL68", "number", essential=True, required=True),
        "status": codes("RREL69", statuses, essential=True, required=True),
        "status_code": _listed("RREL69"),
        "default_amount": _money("RREL71"),
        "default_month": Cell("RREL72", "month"),
        "net_loss": _money("RREL73"),
    }

    def shape_monthly(frame: pl.DataFrame) -> pl.DataFrame:
        modified = pl.col("restructured").is_not_null() | pl.col("status_code").is_in(["RNAR", "RARR"])
        return _shape_monthly(frame.with_columns(behind=pl.col("days_late") / 30, modified=modified))

    return Layout(
        "ESMA Annex 2 loans",
        loan_id=Cell(("RREL2", "RREL3"), "id", required=True),
        month=Cell(("RREL6", "Pool_Cutoff_Date"), "month", required=True),
        width=len(header.names),
        header=header,
        monthly=monthly,
        terms=terms,
        shape_monthly=shape_monthly,
        shape_terms=_shape_terms,
    )


def _collateral(header: Header) -> Layout:
    cells = {
        "region": _listed("RREC6"),
        "occupancy": _listed("RREC7", *_OCCUPANCIES),
        "property_type": _listed("RREC9", *_PROPERTIES),
        "current_ltv": Cell("RREC12", "ltv"),
        "valuation": Cell("RREC13", "money"),
        "valuation_month": Cell("RREC15", "month"),
        "ltv": Cell("RREC16", "ltv"),
        "original_valuation": Cell("RREC17", "money"),
        "original_valuation_month": Cell("RREC19", "month"),
        "property_id": Cell(("RREC4", "RREC3"), "text"),
    }
    return Layout(
        "ESMA Annex 2 collateral",
        loan_id=Cell("RREC2", "id", required=True),
        month=Cell("Pool_Cutoff_Date", "month"),
        width=len(header.names),
        header=header,
        role="collateral",
        monthly=cells,
    )


def _shape_terms(frame: pl.DataFrame) -> pl.DataFrame:
    income = pl.sum_horizontal("first_income", "second_income")
    return frame.with_columns(income=pl.when(income > 0).then(income))


def _shape_monthly(frame: pl.DataFrame) -> pl.DataFrame:
    c = pl.col
    status = c("status")
    closed = status.is_in(["paid", "removed", "liquidated"]) | ((status == "default") & (c("balance") <= 0))
    credit_event = (status == "default") | (c("net_loss") > 0) | c("default_month").is_not_null()
    regular = c("frequency").is_in(list(_FREQUENCIES)).fill_null(True)
    instalment = pl.when(regular & (c("instalment") > 0)).then("instalment")
    monthly = pl.when(c("frequency").is_in(["1", "MNTH"]).fill_null(True)).then(instalment)
    behind = pl.coalesce("behind", c("arrears") / monthly, pl.when(status == "performing").then(0))
    behind = (behind + 1e-9).floor()
    return frame.with_columns(
        exit=pl.when(closed).then(pl.when(credit_event).then(pl.lit("liquidated")).otherwise(status)),
        defaulted=status == "default",
        months_late=pl.when(status == "default").then(pl.max_horizontal(behind, 3)).otherwise(behind),
        instalment=instalment,
        modification="modified",
        default_balance=pl.when(c("default_amount") > 0).then("default_amount"),
    )
