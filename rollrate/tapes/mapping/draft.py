"""A draft mapping for a tape in no known layout, guessed from its headings for a person to check."""

import json
import re
from collections import Counter
from itertools import islice

import polars as pl

from rollrate.tapes.formats.grids import Grid, heading, usual_width
from rollrate.tapes.formats.layout import code_form
from rollrate.tapes.formats.numbers import read_numbers
from rollrate.tapes.formats.values import is_blank

# For each field, patterns of headings from the likeliest down. They match the form that `heading` gives.
_GUESSES = {
    "loan_id": (
        r"^(loan|account|acct|asset|contract)(id|no|num|number|ref|reference|identifier)$",
        r"^id$",
        r"loan.*(id|number)$",
    ),
    "month": (
        r"(report|cutoff|asof).*end.*date",
        r"^(month|period|date)$",
        r"(report|cutoff|asof|snapshot).*(date|month|period)",
        r"^asof$",
    ),
    "balance": (
        r"(end|closing|current|cur|outstanding).*actual.*(bal|upb)",
        r"(end|closing|current|cur|outstanding).*(bal|upb|principal)",
        r"^(balance|upb|bal)",
    ),
    "days_late": (r"dpd|days.*(late|due|arrears|delinq)",),
    "months_late": (r"months.*(late|due|arrears|delinq)",),
    "status": (r"(payment|delinq\w*|loan|account)status", r"^status"),
    "exit": (r"(liquidation|zerobal|exit|termination|closure|close).*(code|reason|type)",),
    "net_loss": (r"(net|reali[sz]ed)loss", r"^loss"),
    "rate": (r"(current|period).*(interestrate|coupon)", r"^(current|note|interest|int)?rate", r"coupon"),
    "instalment": (r"instal+ment|monthlypayment|principalinterestdue",),
    "maturity_month": (r"^maturity",),
    "origination_month": (r"^(orig\w*|issue|start|funding)(date|month)",),
    "original_balance": (r"^orig\w*(loanamount|amount|bal|upb|principal)", r"^loanamount"),
    "original_rate": (r"^orig\w*rate(percentage)?$",),
    "term": (r"^(orig\w*?)?term",),
    "score": (r"fico|creditscore|^score",),
    "ltv": (r"^(orig\w*)?ltv",),
    "dti": (r"^dti|debttoincome",),
    "region": (r"^(property)?(state|region)$",),
    "purpose": (r"purpose",),
    "seller": (r"seller|originator",),
}
_STATE_WORDS = {
    "current": "^(0|C|CURRENT|PERFORMING)$",
    "dpd30": r"^1$|\b30",
    "dpd60": r"^2$|\b60",
    "dpd90": r"^3$|\b(90|120)|FORECLOS",
    "prepaid": "PAID|REDEEM",
    "liquidated": "CHARGE|WRIT|LIQUID",
}
_MOST_CODES = 40


def _toml(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def draft_mapping(grid: Grid) -> str | None:
    """TOML for `book.toml`, or None if the file has no row of headings."""
    width = usual_width([cells for _, cells in grid.sample]) if grid.sample else 0
    named = (
        (line, cells)
        for line, cells in grid.sample
        if sum(bool(re.search(r"[^\W\d]", cell)) for cell in cells) > max(2, width / 2)
    )
    line, names = next(named, (0, []))
    if not names:
        return None
    columns: dict[str, str] = {}
    for field, patterns in _GUESSES.items():
        free = [name for name in names if name not in columns.values()]
        if guess := next(
            (name for pattern in patterns for name in free if re.search(pattern, heading(name))), None
        ):
            columns[field] = guess
    rows = pl.concat(
        block.records.filter(pl.col("line") > line).select(pl.col("text").str.split(block.separator))
        for block in islice(grid.blocks, 2)
    )

    def values(field: str) -> pl.Series:
        return (
            rows["text"]
            .list.get(names.index(columns[field]), null_on_oob=True)
            .str.strip_chars()
            .drop_nulls()
        )

    text = [
        "# A draft, guessed from the headings. Check every line, then save it as book.toml beside the tape.",
        "[tape]",
    ]
    for setting, fields in (
        ("rate_unit", ("rate", "original_rate")),
        ("ltv_unit", ("ltv",)),
        ("ratio_unit", ("dti",)),
    ):
        field = next((field for field in fields if field in columns), "")
        typical = read_numbers(values(field).str.replace(",", "."), ".").median() if field else None
        if field and isinstance(typical, float):
            unit = "percent" if typical > (0.5 if setting == "rate_unit" else 3) else "fraction"
            text.append(f'{setting} = "{unit}"  # typically {typical:g}')
    text += [
        "",
        "[mapping]",
        'asset_class = "mortgage"  # or "consumer"',
        '# currency = "USD"',
        "",
        "[mapping.columns]",
    ]
    text += [
        f"{field} = {_toml(columns[field])}" if field in columns else f'# {field} = ""' for field in _GUESSES
    ]
    for field in ("status", "exit"):
        if field in columns:
            text += ["", f"[mapping.{field}]", *_code_lines(field, values(field))]
    unused = [name for name in names if name and name not in columns.values()]
    return "\n".join([*text, "", f"# Not mapped: {', '.join(unused) or 'nothing'}"])


def _code_lines(field: str, values: pl.Series) -> list[str]:
    codes = Counter(code_form(value) for value in values if not is_blank(value))
    states = list(_STATE_WORDS)[0 if field == "status" else 4 :]
    meanings = {
        code: next((s for s in states if re.search(_STATE_WORDS[s], code)), None)
        for code in sorted(codes)[:_MOST_CODES]
    }
    lines = [
        f"{state} = {_toml([code for code, meaning in meanings.items() if meaning == state])}"
        for state in [*states, "removed"]
    ]
    return lines + [
        f"# Place the code {_toml(code)} ({codes[code]:,} rows)"
        for code, meaning in meanings.items()
        if not meaning
    ]
