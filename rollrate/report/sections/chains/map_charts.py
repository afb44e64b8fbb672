"""Charts of a self-organising map. They are assembled from `heatmap`, which escapes the tape's text."""

import html
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import polars as pl

from rollrate.report.blocks import Chart
from rollrate.report.charts import PALETTE, Axis, heatmap
from rollrate.report.formats import Format

_ACROSS = 4
_PANEL_HEIGHT = 175
_HIDDEN = {"visible": False}


class Plane(NamedTuple):
    title: str
    nodes: pl.DataFrame
    """row, column, value."""
    format: Format


def _trace(nodes: pl.DataFrame, value: Axis, labels: bool = False) -> dict[str, Any]:
    # The map's longer side, its rows, runs across the page.
    chart = heatmap(
        "", nodes.sort("row", "column"), Axis("row", "Row"), Axis("column", "Column"), value, labels=labels
    )
    return dict(chart.figure["data"][0])


def segment_map(title: str, nodes: pl.DataFrame, names: Sequence[str], caption: str = "") -> Chart:
    """Each node in its segment's colour, and with its place in `names`, counted from 1."""
    data = []
    for place, name in enumerate(names):
        colour = PALETTE[place % len(PALETTE)]
        own = nodes.with_columns(number=pl.when(segment=name).then(place + 1))
        style = {"colorscale": [[0, colour], [1, colour]], "textfont": {"size": 9, "color": "#fff"}}
        data.append(_trace(own, Axis("number", f"{name}, segment", "count"), labels=True) | style)
    return Chart(
        title, {"data": data, "layout": {"xaxis": _HIDDEN, "yaxis": _HIDDEN, "height": 260}}, caption
    )


def small_maps(title: str, planes: Sequence[Plane], caption: str = "") -> Chart:
    """The same nodes several times over, each time coloured by one value on a scale of its own."""
    down = math.ceil(len(planes) / _ACROSS)
    height = down * _PANEL_HEIGHT
    data = []
    layout: dict[str, Any] = {"height": height, "annotations": []}
    for place, plane in enumerate(planes):
        line, slot = divmod(place, _ACROSS)
        left, right = slot / _ACROSS, (slot + 0.74) / _ACROSS
        top, bottom = 1 - line / down - 20 / height, 1 - (line + 1) / down + 8 / height
        axis = str(place + 1) if place else ""
        trace = _trace(plane.nodes, Axis("value", plane.title, plane.format))
        scale = {
            "x": right,
            "xpad": 4,
            "y": top,
            "yanchor": "top",
            "len": top - bottom,
            "ypad": 4,
            "thickness": 7,
        }
        scale |= {"title": None, "nticks": 5, "outlinewidth": 0, "tickfont": {"size": 10}}
        data.append(
            trace
            | {"xaxis": f"x{axis}", "yaxis": f"y{axis}", "xgap": 0, "ygap": 0}
            | {
                "colorscale": [[0, "#f4f8fc"], [0.5, "#7fa8d1"], [1, "#17406f"]],
                "colorbar": trace["colorbar"] | scale,
            }
        )
        layout[f"xaxis{axis}"] = _HIDDEN | {"domain": [left, right], "anchor": f"y{axis}"}
        layout[f"yaxis{axis}"] = _HIDDEN | {"domain": [bottom, top], "anchor": f"x{axis}"}
        layout["annotations"].append(
            {"text": html.escape(plane.title, quote=False), "showarrow": False}
            | {"x": left, "xref": "paper", "xanchor": "left", "y": top, "yref": "paper", "yanchor": "bottom"}
        )
    return Chart(title, {"data": data, "layout": layout}, caption, wide=True)
