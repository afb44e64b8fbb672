"""The validation blocks that every task's section shows."""

from collections.abc import Iterator, Mapping

import polars as pl

from rollrate.models.learning import tables as t
from rollrate.report.blocks import Block, Grid
from rollrate.report.charts import Axis, plot
from rollrate.report.formats import Format, show
from rollrate.storage.results import Results

c = pl.col
SAMPLES = {"test": "test loans", "out_of_time": "out of time"}
_AXES: dict[str, tuple[str, Format]] = {
    "month": ("Month", "month"),
    "age": ("Age (months)", "count"),
    "vintage": ("Vintage", "text"),
    "score": ("Credit score", "count"),
    "dti": ("Debt to income", "percent"),
    "rate": ("Interest rate", "percent"),
    "incentive": ("Rate less market rate", "percent"),
    "indexed_ltv": ("Indexed LTV", "percent"),
    "income": ("Annual income", "money"),
}


def spoken(column: str) -> pl.Expr:
    return c(column).str.replace_all("_", " ")


def champion_name(book: Results, task: str) -> str | None:
    """The name that the champion has in the validation tables."""
    scored = book.read(t.MODEL_SCORES).filter(task=task)["model"]
    named = book.read(t.CHAMPIONS).filter(task=task)["model"]
    return "champion" if "champion" in scored else named.item() if len(named) else None


def score_grid(
    book: Results, task: str, title: str, metrics: Mapping[str, tuple[str, Format]], caption: str = ""
) -> Grid:
    """A row for each sample and model, with each of the `metrics` and its 95% interval."""
    scores = book.read(t.MODEL_SCORES).filter(c("task") == task, c("sample").is_in(list(SAMPLES)))
    found = {
        (sample, model, metric): rest
        for sample, model, metric, *rest in scores.select(
            "sample", "model", "metric", "value", "low", "high"
        ).rows()
    }

    def cell(
        kind: Format, value: float | None = None, low: float | None = None, high: float | None = None
    ) -> str:
        return show(value, kind) + (
            f"\n{show(low, kind)} to {show(high, kind)}" if low is not None and low != high else ""
        )

    rows = [
        [
            label,
            model.replace("_", " "),
            *(cell(kind, *found.get((sample, model, metric), ())) for metric, (_, kind) in metrics.items()),
        ]
        for sample, label in SAMPLES.items()
        for model in scores.filter(sample=sample)["model"].unique(maintain_order=True)
    ]
    headings = ["Sample", "Model", *(heading for heading, _ in metrics.values())]
    return Grid(
        title,
        headings,
        [False, False, *[True] * len(metrics)],
        rows,
        f"{caption} 95% intervals are below each figure.".strip(),
    )


def calibration(book: Results, task: str, model: str, outcome: str, label: str) -> Iterator[Block]:
    rows = book.read(t.MODEL_CALIBRATION).filter(task=task, model=model, outcome=outcome)
    if len(rows):
        yield plot(
            f"Calibration: {label}",
            rows.with_columns(c("sample").replace(SAMPLES)),
            Axis("predicted", "Forecast", "percent"),
            Axis("observed", "Observed", "percent"),
            "sample",
            style="line+markers",
            band=("low", "high"),
            diagonal=True,
            caption="The champion, in tenths by forecast. Points on the dotted line are right.",
        )


def by_year(book: Results, task: str, model: str, metric: str, title: str) -> Iterator[Block]:
    rows = book.read(t.MODEL_SCORES_BY_YEAR).filter(task=task, model=model, metric=metric)
    if len(rows):
        yield plot(
            title,
            rows.with_columns(c("sample").replace(SAMPLES), c("year").cast(pl.String)),
            Axis("year", "Year of the forecast", "text"),
            Axis("value", "Actual over expected"),
            "sample",
            style="line+markers",
            band=("low", "high"),
            caption="The champion. Above 1, more happened than was forecast.",
        )


def fit_charts(
    book: Results, task: str, models: list[str], outcome: str, label: str, fields: tuple[str, ...]
) -> Iterator[Block]:
    """Observed against fitted rates on test loans, along each field."""
    fit = book.read(t.MODEL_FIT).filter(c("task") == task, c("outcome") == outcome, c("model").is_in(models))
    for field in fields:
        rows = fit.filter(field=field)
        if rows["value"].n_unique() < 3:
            continue
        observed = rows.unique("value", keep="first", maintain_order=True).select(
            "value", rate="observed", line=pl.lit("observed")
        )
        lines = pl.concat([observed, rows.select("value", rate="predicted", line=spoken("model"))])
        name, kind = _AXES[field]
        if field == "month":
            number = (c("value") * 12).round().cast(pl.Int64)
            lines = lines.with_columns(value=pl.date(number // 12, number % 12 + 1, 1))
        elif field == "vintage":
            lines = lines.with_columns(c("value").round().cast(pl.Int64).cast(pl.String))
        title = f"{label} by {name[0].lower()}{name[1:].split(' (')[0]}"
        yield plot(
            title,
            lines,
            Axis("value", name, kind),
            Axis("rate", label, "percent"),
            "line",
            dashed=["network"],
        )


def learning_curve(book: Results, task: str, model: str, loss: str) -> Iterator[Block]:
    rows = book.read(t.MODEL_HISTORY).filter(
        c("task") == task, c("model") == model, c("curve").str.ends_with("_loss")
    )
    if len(rows):
        yield plot(
            f"Training of the {model.replace('_', ' ')}",
            rows.with_columns(spoken("curve")),
            Axis("epoch", "Epoch", "count"),
            Axis("value", loss),
            "curve",
            from_zero=False,
            caption="The epoch with the least validation loss is kept.",
        )
