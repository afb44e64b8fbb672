"""Small SVG charts of one fit, for its MLflow run.

The report's own charts would each bring 5 MB of script, and Matplotlib takes longer over them than a small fit takes.
"""

import math
from collections.abc import Iterator
from html import escape
from itertools import cycle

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
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000", "#999")
# The plot's edges in the image, which has the legend to its right.
_LEFT, _RIGHT, _TOP, _BOTTOM = 80, 520, 40, 380


def fit_images(scores: Frames) -> Iterator[tuple[str, str]]:
    """File names and SVG text, from one model's rows of the validation tables."""
    for name, (table, wanted, x, y, by) in _CHARTS.items():
        drawn = wanted & pl.col(x).is_finite() & pl.col(y).is_finite()
        if table in scores and len(rows := scores[table].filter(drawn)):
            title = name.capitalize().replace("Roc", "ROC, current rows of test loans")
            shapes = "\n".join(_shapes(rows, title, x, y, by, diagonal=name != "loss"))
            style = 'font-family="sans-serif" font-size="13" style="background: white"'
            svg = f'<svg xmlns="http://www.w3.org/2000/svg" width="760" height="440" {style}>{shapes}</svg>'
            yield f"charts/{name}.svg", svg


def _shapes(
    rows: pl.DataFrame, title: str, x: str, y: str, by: tuple[str, ...], diagonal: bool
) -> Iterator[str]:
    xs, ys = _ticks(rows[x].to_list()), _ticks(rows[y].to_list())
    if diagonal:
        xs = ys = _ticks([0, *rows[x], *rows[y]])
        yield _line([(_LEFT, _BOTTOM), (_RIGHT, _TOP)], "grey", 'stroke-dasharray="2 4"')

    def place(across: float, up: float) -> tuple[float, float]:
        across, up = (across - xs[0]) / (xs[-1] - xs[0]), (up - ys[0]) / (ys[-1] - ys[0])
        return _LEFT + across * (_RIGHT - _LEFT), _BOTTOM - up * (_BOTTOM - _TOP)

    for tick in xs:
        yield _line([place(tick, ys[0]), place(tick, ys[-1])], "#ddd")
        yield _text(place(tick, 0)[0], _BOTTOM + 18, f"{tick:g}")
    for tick in ys:
        yield _line([place(xs[0], tick), place(xs[-1], tick)], "#ddd")
        yield _text(_LEFT - 6, place(0, tick)[1] + 4, f"{tick:g}", "end")
    yield _text((_LEFT + _RIGHT) / 2, _TOP - 16, title)
    yield _text((_LEFT + _RIGHT) / 2, _BOTTOM + 42, x)
    yield f'<g transform="rotate(-90)">{_text(-(_TOP + _BOTTOM) / 2, 16, y)}</g>'
    lines = rows.group_by(by, maintain_order=True)
    for number, ((names, line), colour) in enumerate(zip(lines, cycle(_COLOURS))):
        points, level = [place(*point) for point in line[x, y].rows()], _TOP + 10 + 20 * number
        style = 'stroke-width="2"' + ' stroke-dasharray="6 3"' * (number >= len(_COLOURS))
        yield _line(points, colour, style)
        for across, up in points if len(points) <= 30 else ():
            yield f'<circle cx="{across:.1f}" cy="{up:.1f}" r="3" fill="{colour}"/>'
        yield _line([(_RIGHT + 16, level), (_RIGHT + 36, level)], colour, style)
        yield _text(_RIGHT + 42, level + 4, ", ".join(names), "start")


def _ticks(values: list[float]) -> list[float]:
    """A few round numbers that span the values."""
    low, high = min(values), max(values)
    span = max(high - low, abs(high) / 1000) or 1
    unit = 10.0 ** math.floor(math.log10(span / 6))
    step = next(size * unit for size in (1, 2, 5, 10, 20) if 6 * size * unit >= span)
    first = math.floor(low / step)
    return [number * step for number in range(first, max(math.ceil(high / step), first + 1) + 1)]


def _line(points: list[tuple[float, float]], colour: str, style: str = "") -> str:
    path = " ".join(f"{across:.1f},{up:.1f}" for across, up in points)
    return f'<polyline points="{path}" fill="none" stroke="{colour}" {style}/>'


def _text(across: float, up: float, text: str, anchor: str = "middle") -> str:
    return (
        f'<text x="{across:.1f}" y="{up:.1f}" text-anchor="{anchor}">{escape(text.replace("_", " "))}</text>'
    )
