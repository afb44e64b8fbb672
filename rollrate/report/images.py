"""Small SVG charts of one fit, for its MLflow run. The report's own charts would each bring 5 MB of script."""

import io
from collections.abc import Iterator

import polars as pl

from rollrate.tables import Frames

# Each chart's table, the rows wanted, its axes, and what tells its lines apart.
_CHARTS = {
    "calibration": ("model_calibration", pl.lit(True), "predicted", "observed", ("outcome", "sample")),
    "roc": (
        "model_roc",
        pl.col("subset") == "current",
        "false_positive_rate",
        "true_positive_rate",
        ("outcome",),
    ),
    "loss": ("model_history", pl.col("curve").str.ends_with("loss"), "epoch", "value", ("curve",)),
}


def fit_images(scores: Frames) -> Iterator[tuple[str, str]]:
    """File names and SVG text, from one model's rows of the validation tables."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    for title, (table, wanted, x, y, by) in _CHARTS.items():
        if table not in scores or (rows := scores[table].filter(wanted)).is_empty():
            continue
        figure = Figure(figsize=(6.5, 4.5))
        axes = figure.subplots()
        for names, line in rows.group_by(by, maintain_order=True):
            axes.plot(
                line[x],
                line[y],
                marker="." if len(line) <= 30 else None,
                label=", ".join(names).replace("_", " "),
            )
        if title != "loss":
            axes.axline((0, 0), slope=1, color="grey", linestyle=":")
        axes.set(
            title=title.capitalize().replace("Roc", "ROC, current rows of test loans"),
            xlabel=x.replace("_", " "),
            ylabel=y.replace("_", " "),
        )
        axes.legend(loc="upper right" if title == "loss" else "lower right")
        text = io.StringIO()
        with rc_context({"svg.fonttype": "none"}):
            figure.savefig(text, format="svg")
        yield f"charts/{title}.svg", text.getvalue()
