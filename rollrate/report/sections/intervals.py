"""Default and payoff by loan age: what loans did, what drives it, and when a house price fall hurts most."""

from collections.abc import Iterator

import polars as pl

from rollrate.models.survival import tables as t
from rollrate.models.survival.spells import EVENTS, INTERVALS, SIX_YEARS
from rollrate.models.survival.study import ALL_INPUTS, FALLEN
from rollrate.report.blocks import Block, Grid, Heading, Section, Text, grid
from rollrate.report.charts import Axis, plot
from rollrate.report.formats import show
from rollrate.storage.results import Results

c = pl.col
# Each term's name, and the change in it that a coefficient is shown for.
_TERMS = {
    "intercept": ("Intercept", 1.0),
    "cltv": ("Combined LTV, +10 points", 0.1),
    "score": ("Credit score, +50", 50.0),
    "sato": ("Spread at origination, +1 point", 0.01),
    "house_price_ratio": ("House prices, 10% below origination", -0.1),
    "term": ("Term, +12 months", 12.0),
    "log_income": ("Income, doubled", 0.693147),
    "log_original_balance": ("Loan size, doubled", 0.693147),
    "dti": ("Debt to income, +10 points", 0.1),
    "inquiries": ("Credit inquiries, +1", 1.0),
    "revolving_utilisation": ("Revolving utilisation, +10 points", 0.1),
}
_MODELS = {"intervals": "intervals", "six_years": "single logit"}


def _finding(book: Results) -> str:
    found = []
    if len(rows := book.read(t.INTERVAL_BACKTEST).filter(model="intervals", event="default")):
        last = rows.row(-1, named=True)
        place = "inside" if last["low"] <= last["predicted"] <= last["high"] else "outside"
        found.append(
            f"By {last['age']} months, {show(last['observed'], 'percent')} of test loans had defaulted. The "
            f"interval logits give {show(last['predicted'], 'percent')}, {place} the 95% interval of that figure."
        )
    for (p_value,) in (
        book.read(t.INTERVAL_TESTS).filter(event="default", term=ALL_INPUTS)[["p_value"]].rows()
    ):
        verdict = "change" if p_value < 0.05 else "show no clear change"
        found.append(f"The drivers of default {verdict} as loans age (p-value {show(p_value, 'p_value')}).")
    found.append(
        "Here a loan's life ends at its first default (90 days late, or liquidated) or at payoff, so a loan that "
        "cures still counts as a default. Shares are by number of loans."
    )
    return " ".join(found)


def _blocks(book: Results) -> Iterator[Block]:
    fits = book.read(t.INTERVAL_FITS)
    if fits.is_empty():
        return
    yield Text(_finding(book))
    for (event,), curve in book.read(t.CUMULATIVE_INCIDENCE).partition_by("event", as_dict=True).items():
        yield plot(
            f"Observed cumulative {event}",
            curve.with_columns(line=pl.lit("observed")),
            Axis("age", "Age (months)", "count"),
            Axis("observed", "Share of loans made", "percent"),
            "line",
            band=("low", "high"),
            caption="All loans, each counted at the ages when it was reported, with a 95% band.",
        )
    if len(backtest := book.read(t.INTERVAL_BACKTEST)):
        yield grid(
            "Modelled against observed, on test loans",
            backtest.sort("event", "age", "model").with_columns(
                c("model").replace(_MODELS),
                ratio=pl.when(c("predicted") > 0).then(c("observed") / c("predicted")),
            ),
            {
                "event": ("Event", "text"),
                "model": ("Model", "text"),
                "age": ("By month", "count"),
                "loans": ("Loans", "count"),
                "predicted": ("Modelled", "percent"),
                "observed": ("Observed", "percent"),
                "low": ("95% from", "percent"),
                "high": ("to", "percent"),
                "ratio": ("Actual over expected", "ratio"),
            },
            "Each row has the test loans old enough to reach that age. Where house prices are an input, the "
            "model is given those that came about.",
        )
    yield from _timing(book)
    yield Heading("The interval logits' coefficients", folded=True)
    for event in EVENTS:
        yield from _coefficients(book, event, fits)


def _timing(book: Results) -> Iterator[Block]:
    rows = book.read(t.PRICE_TIMING)
    if rows.is_empty():
        return
    single = "single logit, any time"
    names = {interval.name: f"months {interval.name}" for interval in INTERVALS}
    yield plot(
        f"Default if house prices fall {1 - FALLEN:.0%}, by when they fall",
        rows.with_columns(c("fall").replace(names | {SIX_YEARS.name: single, "none": "no fall"})),
        Axis("value", "Credit score", "count")
        if rows["field"][0] == "score"
        else Axis("value", "Combined LTV", "percent"),
        Axis("default", f"Default by {rows['age'][0]} months", "percent"),
        "fall",
        dashed=[single],
        caption="A loan with the book's median terms. Prices stay down once they have fallen. The single logit "
        "sees only where they end, so it cannot tell an early fall from a late one.",
        wide=True,
    )


def _coefficients(book: Results, event: str, fits: pl.DataFrame) -> Iterator[Block]:
    logits = book.read(t.INTERVAL_LOGITS).filter(event=event)
    if logits.is_empty():
        return
    fitted = fits.filter(c("event") == event, c("skipped").is_null())
    tests = dict(book.read(t.INTERVAL_TESTS).filter(event=event)["term", "p_value"].rows())
    cells = {
        (term, interval): f"{value * _TERMS[term][1]:.3f}\n({error * abs(_TERMS[term][1]):.3f})"
        for term, interval, value, error in logits["term", "interval", "coefficient", "standard_error"].rows()
    }
    rows = [
        [
            label,
            *(cells.get((term, name), "–") for name in fitted["interval"]),
            show(tests.get(term), "p_value"),
        ]
        for term, (label, _) in _TERMS.items()
        if term in logits["term"]
    ]
    counts = fitted["events", "loans"].rows()
    rows.append([f"{event.capitalize()}s", *(f"{n:,}\nof {loans:,} loans" for n, loans in counts), ""])
    held = fitted["test_events", "test_expected"].rows()
    rows.append([f"{event.capitalize()}s of test loans", *(f"{n:,}\n{e:,.0f} expected" for n, e in held), ""])
    names = ["Single logit" if name == SIX_YEARS.name else f"Months {name}" for name in fitted["interval"]]
    together = f" For all inputs together it is {show(tests[ALL_INPUTS], 'p_value')}." if tests else ""
    yield Grid(
        f"What drives {event}",
        ["Input", *names, "Same in each interval (p-value)"],
        [False, *[True] * (len(names) + 1)],
        rows,
        "Change in log odds for a loan alive at the interval's start, with its standard error. A p-value under "
        f"0.05 says that the effect changes with age.{together}",
    )


SECTION = Section(
    "Default and payoff by age",
    t.TABLES,
    _blocks,
    terms=(
        (
            "Cumulative incidence",
            "The share of loans made that have had an event by some age. A loan that pays off can no longer default.",
        ),
        ("Spread at origination", "A loan's rate less the market rate when it was made."),
    ),
)
