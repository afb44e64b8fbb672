"""The book's segments, and the map that they come from."""

from collections.abc import Iterator

import polars as pl

from rollrate.fields import FIELDS
from rollrate.models.chains.homogeneity import SIGNIFICANCE, compare
from rollrate.models.segments.profiles import noun
from rollrate.models.segments.tables import BOOK_MAP
from rollrate.report.blocks import Block, Grid, Heading, Section, Text, grid
from rollrate.report.charts import Axis, plot
from rollrate.report.formats import Format, money_unit, show
from rollrate.report.sections.chains.map_charts import Plane, segment_map, small_maps
from rollrate.report.sections.chains.wording import capitalised, labels
from rollrate.storage.results import Results

c = pl.col
_LEADING_FIELDS = 4
_MOST_FIELDS = 24
_MOST_PROFILES = 8
_MOST_CATEGORIES = 3
_FORMATS: dict[str, Format] = {"fraction": "percent", "money": "money", "count": "count"}


def _format(field: str) -> Format:
    return _FORMATS.get(FIELDS[field].unit, "number") if field in FIELDS else "number"


def _title(field: str, unit: str) -> str:
    suffix = f" ({unit})" if _format(field) == "money" else " (months)" if field == "term" else ""
    return capitalised("original balance" if field == "original_balance" else noun(field)) + suffix


def _figure(value: float | None, field: str) -> str:
    if value is None:
        return "–"
    if _format(field) == "percent":
        return f"{100 * value:.3g}%"
    return show(value, "count" if abs(value) >= 100 else "number")


def summary_grid(
    title: str, summary: pl.DataFrame, profiles: pl.DataFrame, unit: str, caption: str = ""
) -> Grid:
    """Each segment's size and record, and the means of the first few numeric fields."""
    means = profiles.filter(statistic="mean")
    fields = means["field"].unique(maintain_order=True).head(_LEADING_FIELDS).to_list()
    rows = summary.with_columns(label=c("segment").replace(labels(summary)), rate=c("defaulted") / c("loans"))
    for field in fields:
        own = means.filter(field=field).select("segment", c("value").alias(f"mean {field}"))
        rows = rows.join(own, on="segment", how="left", maintain_order="left")
    columns = {
        "label": ("Segment", "text"),
        "loans": ("Loans", "count"),
        "balance": (f"Balance now ({unit})", "money"),
        "rate": ("Ever defaulted", "percent"),
    }
    for field in fields:
        columns[f"mean {field}"] = (_title(field, unit), _format(field))
    return grid(title, rows, columns, f"Terms are means at origination. {caption}")


def _profile_grid(summary: pl.DataFrame, profiles: pl.DataFrame, unit: str) -> Grid:
    named = dict(list(labels(summary).items())[:_MOST_PROFILES])
    rows = []
    for (field,), own in list(profiles.partition_by("field", as_dict=True).items())[:_MOST_FIELDS]:
        cells = [dict(own.filter(segment=name).select("statistic", "value").rows()) for name in named]
        if "mean" in own["statistic"]:
            for label, names, joint in (
                (_title(field, unit), ("mean", "median", "mode"), " / "),
                ("\N{EM SPACE}range", ("minimum", "maximum"), " to "),
            ):
                rows.append(
                    [label, *(joint.join(_figure(cell.get(n), field) for n in names) for cell in cells)]
                )
        else:
            rows.append([_title(field, unit), *map(_commonest, cells)])
    more = f" The {len(named)} largest segments are shown." if len(named) < len(summary) else ""
    return Grid(
        "Profiles at origination",
        ["Field", *named.values()],
        [False] * (len(named) + 1),
        rows,
        "Numbers show mean / median / mode. Categories show their commonest values, "
        f"and the table segment_profiles has them all.{more}",
    )


def _commonest(statistics: dict[str, float]) -> str:
    shares = {name.removeprefix("share: "): v for name, v in statistics.items() if name.startswith("share: ")}
    ranked = sorted(shares, key=lambda name: -shares[name])[:_MOST_CATEGORIES]
    return ", ".join(f"{name} {shares[name]:.0%}" for name in ranked if shares[name] >= 0.005) or "–"


def _planes(planes: pl.DataFrame, unit: str) -> Iterator[Plane]:
    """A plane for each field. A categorical one shows the category whose share varies most."""
    fields = planes.with_columns(name=c("field").str.split(": ").list.first())
    for (name,), own in list(fields.partition_by("name", as_dict=True).items())[:_MOST_FIELDS]:
        spreads = own.group_by("field", maintain_order=True).agg(c("value").std().round(9))
        field = spreads.filter(c("value") == c("value").max())["field"][0]
        nodes = own.filter(field=field).with_columns(c("value").round_sig_figs(4))
        if field == name:
            yield Plane(_title(name, unit), nodes, _format(name))
        else:
            yield Plane(f"{_title(name, unit)}{field.removeprefix(name)[:24]}", nodes, "percent")


def _finding(summary: pl.DataFrame) -> str:
    found = (
        f"By their original terms, the {summary['loans'].sum():,} loans fall into {len(summary)} segments."
    )
    if len(summary) == 1:
        return "The book is treated as one segment."
    if (defaults := int(summary["defaulted"].sum())) < 10:
        return f"{found} With {defaults} ever in default, their records cannot be compared."
    ranked = summary.with_columns(rate=c("defaulted") / c("loans")).sort("rate", "segment").to_dicts()
    low, high = (
        f"{row['rate']:.1%} of {row['loans']:,} loans in “{row['segment']}”"
        for row in (ranked[0], ranked[-1])
    )
    *_, p_value = compare(*summary.select("defaulted", c("loans") - c("defaulted")).to_numpy()[:, None])
    doubt = "" if p_value is not None and p_value < SIGNIFICANCE else ", a spread that chance could explain"
    return f"{found} The share that has ever defaulted runs from {low} to {high}{doubt}."


def _blocks(book: Results) -> Iterator[Block]:
    summary = book.read(BOOK_MAP.summary)
    if summary.is_empty():
        return
    profiles, nodes, unit = (
        book.read(BOOK_MAP.profiles),
        book.read(BOOK_MAP.nodes),
        money_unit(book.facts.currency),
    )
    yield Text(_finding(summary))
    yield summary_grid(
        "Segments",
        summary,
        profiles,
        unit,
        "Outcomes play no part in forming the segments. “Ever defaulted” covers the months on the tapes, "
        "so it is lower for loans that were seen for less time.",
    )
    yield _profile_grid(summary, profiles, unit)
    yield Heading("The map behind the segments", folded=True)
    yield segment_map(
        "Segments on the map",
        nodes,
        summary["segment"].to_list(),
        "Each cell is a node. Similar loans lie close together.",
    )
    elbow = book.read(BOOK_MAP.elbow).with_columns(left=c("within_ss") / c("within_ss").first())
    yield plot(
        "Choice of the number of segments",
        pl.concat(
            [
                elbow.with_columns(line=pl.lit("Tried")),
                elbow.filter("chosen").with_columns(line=pl.lit("Used")),
            ]
        ),
        Axis("clusters", "Segments", "count"),
        Axis("left", "Variation left within segments", "percent"),
        "line",
        style="line+markers",
        caption="The number is set in book.toml."
        if book.settings.segments.clusters
        else "The number used is at the bend, after which more segments add little.",
    )
    yield small_maps(
        "What lies where on the map",
        [
            Plane("Loans at each node", nodes.with_columns(value="loans"), "count"),
            Plane(
                "Distance to neighbours (U-matrix)",
                nodes.with_columns(value=c("distance").round(3)),
                "number",
            ),
            *_planes(book.read(BOOK_MAP.planes), unit),
        ],
        "Darker is higher. A dark ridge in the U-matrix is a real boundary between groups of loans; "
        "without ridges, the segments are slices of one continuous population.",
    )
    training = plot(
        "Training of the map",
        book.read(BOOK_MAP.training),
        Axis("epoch", "Passes over the loans", "count"),
        Axis("error", "Mean distance"),
        caption="The distance from a loan to its nearest node, in standard deviations of the fields.",
        wide=True,
    )
    training.figure["layout"]["height"] = 180
    yield training


SECTION = Section(
    "Segments",
    BOOK_MAP,
    _blocks,
    terms=(
        ("Segment", "A group of loans with similar terms at origination, named for what sets it apart."),
        ("Self-organising map", "A grid of typical loans, called nodes, in which neighbours are alike."),
    ),
)
