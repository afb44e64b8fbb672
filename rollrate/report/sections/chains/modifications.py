"""How modified loans behave afterwards."""

from collections.abc import Iterator

import polars as pl

from rollrate.models.chains.homogeneity import SIGNIFICANCE
from rollrate.models.chains.modification_rows import KINDS
from rollrate.models.chains.modifications import (
    FEWEST_LOANS,
    GROUPS,
    MODIFICATION_STUDY,
    MODIFICATIONS,
    REDEFAULT_CURVES,
)
from rollrate.models.chains.redefault import incidence
from rollrate.models.chains.transitions import WHOLE_BOOK
from rollrate.models.segments.tables import MODIFICATION_MAPS
from rollrate.report.blocks import Block, Heading, Section, Text, grid
from rollrate.report.charts import Axis, plot
from rollrate.report.formats import STATE_NAMES, money_unit, show
from rollrate.report.sections.chains.map_charts import segment_map
from rollrate.report.sections.chains.segments import summary_grid
from rollrate.report.sections.chains.wording import STATE, by_segment, capitalised, period
from rollrate.storage.results import Results

c = pl.col
_NAMES = {"modified": "After modification", "unmodified": "Not yet modified"}
_FEWEST_AT_RISK = 5
_MILESTONES = (12, 24)
_MOST_ROWS = 24
_FEWEST_MOVES = 30
_NOT_CAUSAL = (
    "Borrowers are not chosen at random for modification: it is usually offered to those in trouble. "
    "These differences describe modified loans and are not the causal effect of modifying them."
)


def _finding(book: Results, whole: pl.DataFrame) -> str:
    dated = book.scan(MODIFICATIONS).select(pl.len()).collect().item()
    text = f"The tapes show {dated:,} loans being modified. " if dated > 1 else ""
    for row in (
        whole.filter(from_state="current").drop_nulls(["worse_modified", "worse_unmodified"]).to_dicts()
    ):
        text += (
            f"After a modification, {show(row['worse_modified'], 'percent')} of current loans fall behind each "
            f"{period(book)}, against {show(row['worse_unmodified'], 'percent')} of those not yet modified. "
        )
    if states := [STATE_NAMES[s].lower() for s in whole.filter(c("p_holm") < SIGNIFICANCE)["from_state"]]:
        return (
            f"{text}The two groups move differently, at the 5% level, from these states: {', '.join(states)}."
        )
    return f"{text}No difference between the two groups is shown at the 5% level."


def _comparison(book: Results, study: pl.DataFrame) -> Iterator[Block]:
    whole = study.filter(segment=WHOLE_BOOK)
    yield Text(f"{_finding(book, whole)} {_NOT_CAUSAL}")
    columns = {"from_state": ("From", "text"), "n_modified": ("Moves, modified", "count")}
    for move, words in (("worse", "Worsen"), ("better", "Improve"), ("prepaid", "Prepay")):
        columns[f"{move}_modified"] = (f"{words}, modified", "percent")
        columns[f"{move}_unmodified"] = (f"{words}, others", "percent")
    columns["p_holm"] = ("Adjusted p", "p_value")
    caption = (
        "Others are loans not yet modified. To worsen is to fall further behind or be liquidated. "
        "The move that a modification itself causes is left out. "
        "The p-value tests all destinations at once, and is Holm-adjusted. "
        "It treats moves as independent, so it overstates the evidence where they come from a few loans."
    )
    yield grid(f"Moves over one {period(book)}, whole book", whole.with_columns(STATE), columns, caption)
    segments = by_segment(book, study.filter(c("segment") != WHOLE_BOOK, c("n_modified") >= _FEWEST_MOVES))
    if len(segments):
        yield grid(
            "The same by segment",
            segments.sort("from_state", maintain_order=True).with_columns(STATE),
            {"label": ("Segment", "text")}
            | {k: v for k, v in columns.items() if not k.startswith("prepaid")},
            f"Rows with fewer than {_FEWEST_MOVES} moves after modification are not shown.",
            most=_MOST_ROWS,
        )
    shares = pl.concat(
        whole.select(
            "from_state", group=pl.lit(_NAMES[g]), **{n: f"{n}_{g}" for n in ("worse", "low", "high")}
        )
        for g in GROUPS
    )
    yield plot(
        "Loans that worsen, by starting state",
        shares,
        Axis("from_state", "From", "text"),
        Axis("worse", f"Share of loans, each {period(book)}", "percent"),
        "group",
        style="bars",
        band=("low", "high"),
        caption="With 95% intervals.",
    )


def _reached(curve: pl.DataFrame, months: int) -> str:
    """The share that has redefaulted by then, if enough loans were followed for so long."""
    known = curve.filter(c("months") <= months).tail(1)
    # With no loan censored, a curve that ends early is complete, and stays where it ended.
    if curve.filter(c("months") < months)["censored"].sum():
        known = known.filter(c("at_risk") >= _FEWEST_AT_RISK, months=months)
    if known.is_empty() or curve["at_risk"][0] < FEWEST_LOANS:
        return "–"
    return "{:.0%} ({:.0%} to {:.0%})".format(*known.select("cumulative_redefault", "low", "high").row(0))


def _redefaults(book: Results, curves: pl.DataFrame) -> Iterator[Block]:
    loans = book.read(MODIFICATIONS)
    pooled = incidence(loans, book.facts.step, book.settings.chains.redefault_months)
    groups = {"All kinds": (loans, pooled)}
    groups |= {
        capitalised(k): (loans.filter(kind=k), curves.filter(kind=k)) for k in KINDS if k in loans["kind"]
    }
    lines = pl.concat(
        curve.filter(c("at_risk") >= _FEWEST_AT_RISK).select(
            "months", "cumulative_redefault", kind=pl.lit(name)
        )
        for name, (members, curve) in groups.items()
        if len(members) >= FEWEST_LOANS
    )
    yield plot(
        "Redefault, by kind of modification",
        lines,
        Axis("months", "Months since modification", "count"),
        Axis("cumulative_redefault", "Share that has redefaulted", "percent"),
        "kind",
        dashed=["All kinds"],
        caption=f"A curve needs {FEWEST_LOANS} loans, and ends when fewer than {_FEWEST_AT_RISK} are still followed.",
    )

    milestones = [months for months in _MILESTONES if months <= book.settings.chains.redefault_months]
    rows = [
        {"kind": name, "loans": len(members), "uncured": members.filter(state="dpd90").height}
        | {str(months): _reached(curve, months) for months in milestones}
        for name, (members, curve) in groups.items()
    ]
    yield grid(
        "Redefault rates, with 95% intervals",
        pl.DataFrame(rows),
        {"kind": ("Kind", "text")}
        | {str(months): (f"Within {months} months", "text") for months in milestones}
        | {"loans": ("Loans", "count"), "uncured": ("Still 90+ days late once modified", "count")},
        "First modifications only. One that eases several terms counts under the first of principal, rate and term; "
        "under other, the tapes show none eased. "
        "A loan that stays 90+ days late counts as redefaulted at the next report.",
    )


def _maps(book: Results) -> Iterator[Block]:
    tables = (MODIFICATION_MAPS.summary, MODIFICATION_MAPS.profiles, MODIFICATION_MAPS.nodes)
    summaries, profiles, nodes = map(book.read, tables)
    if "modified" not in summaries["population"]:
        return
    yield Heading("Which loans were modified", folded=True)
    populations = summaries.partition_by("population", as_dict=True, maintain_order=True)
    for (name,), summary in populations.items():
        yield summary_grid(
            f"Segments of {name} loans, on a map of their own",
            summary,
            profiles.filter(population=name),
            money_unit(book.facts.currency),
            f"Names compare a segment with other {name} loans. The map uses hindsight, so it only describes.",
        )
    for (name,), summary in populations.items():
        yield segment_map(f"Map of {name} loans", nodes.filter(population=name), summary["segment"].to_list())


def _blocks(book: Results) -> Iterator[Block]:
    study, curves = book.read(MODIFICATION_STUDY), book.read(REDEFAULT_CURVES)
    if len(study):
        yield from _comparison(book, study)
    elif len(curves):
        yield Text(_NOT_CAUSAL)
    if len(curves):
        yield from _redefaults(book, curves)
    yield from _maps(book)


SECTION = Section(
    "Modifications",
    (MODIFICATION_STUDY, MODIFICATIONS, REDEFAULT_CURVES, *MODIFICATION_MAPS),
    _blocks,
    terms=(
        ("Modification", "A lasting change to a loan's terms, usually to help a borrower in arrears."),
        (
            "Redefault",
            "Being 90 days late or liquidated at any report after a modification. A loan that pays off first "
            "never redefaults; one that is sold or stops reporting is assumed to behave like those that remain.",
        ),
    ),
)
