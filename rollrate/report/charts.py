"""Charts, as Plotly figures built from tidy frames. All of a tape's text passes through `_plain`."""

import html
import math
from collections.abc import Sequence
from datetime import date
from typing import Any, Literal, NamedTuple

import polars as pl

from rollrate.report.blocks import Chart
from rollrate.report.formats import STATE_NAMES, Format

PALETTE = (
    "#2563a8",
    "#d9730d",
    "#2a9d8f",
    "#b23a48",
    "#7b5ea7",
    "#8a6d3b",
    "#d16ba5",
    "#6b7785",
    "#9aa520",
    "#17a2c9",
)
_STATE_COLOURS = {"current": "#2563a8", "dpd30": "#e9b949", "dpd60": "#d9730d", "dpd90": "#b23a48"}
_STATE_COLOURS |= {"prepaid": "#2a9d8f", "liquidated": "#4a2533", "matured": "#7b5ea7", "unknown": "#aab2bb"}
_MODEL_COLOURS = dict(zip(("logit", "boosting", "network"), PALETTE, strict=False))
_OBSERVED, _INK = ("observed", "actual"), "#1c2530"
_TICKS: dict[Format, str] = {
    "percent": ".3~%",
    "money": "~s",
    "count": ",~r",
    "number": ",.4~g",
    "ratio": ".3~f",
    "p_value": ".3~g",
}
_HOVERS: dict[Format, str] = {**_TICKS, "percent": ".2%", "money": ",.0f", "count": ",.0f", "month": "%b %Y"}


class Axis(NamedTuple):
    """A column, its title with any unit, and its format."""

    column: str
    title: str
    format: Format = "number"
    log: bool = False


def _plain(value: Any) -> Any:
    """JSON-ready, and safe from Plotly's own HTML-like markup."""
    if isinstance(value, str):
        return html.escape(STATE_NAMES.get(value, value), quote=False)
    if isinstance(value, float):
        return float(f"{value:.7g}") if math.isfinite(value) else None
    return value.isoformat() if isinstance(value, date) else value


def _values(series: pl.Series) -> list[Any]:
    return [_plain(value) for value in series]


def _axis(axis: Axis) -> dict[str, Any]:
    kind = {"text": "category", "month": "date"}.get(axis.format, "log" if axis.log else "linear")
    spec = {"title": {"text": _plain(axis.title), "standoff": 8}, "type": kind, "automargin": True}
    if axis.format == "money":
        return spec | {"exponentformat": "B"}
    return spec | {"tickformat": _TICKS.get(axis.format, "")} | ({"dtick": 1} if axis.log else {})


def _hover(name: str, axis: Axis) -> str:
    mark = "|" if axis.format == "month" else ":"
    return f"{_plain(axis.title)}: %{{{name}{mark + _HOVERS[axis.format] if axis.format in _HOVERS else ''}}}"


def plot(
    title: str,
    frame: pl.DataFrame,
    x: Axis,
    y: Axis,
    by: str | None = None,
    *,
    style: Literal["line", "markers", "line+markers", "area", "bars", "stacked", "across"] = "line",
    band: tuple[str, str] | None = None,
    dashed: Sequence[str] = (),
    faint: Sequence[str] = (),
    diagonal: bool = False,
    threshold: float | None = None,
    from_zero: bool = True,
    caption: str = "",
    wide: bool = False,
) -> Chart:
    """One trace for each value of `by`, in the frame's order.

    `across` draws bars sideways, with `y` as their labels. `band` names the columns of an interval around
    `y`. Groups listed in `faint` are thin, grey and left out of the legend. What was observed is a solid black
    line in every chart. A `threshold` is marked on the x axis, which then reaches it.
    """
    groups = frame.partition_by(by, as_dict=True, maintain_order=True) if by else {(y.title,): frame}
    named = [name for (name,) in groups if name not in faint and str(name).lower() not in _OBSERVED]
    data: list[dict[str, Any]] = []
    for (name,), rows in groups.items():
        if name in named:
            fixed = _MODEL_COLOURS if set(named) <= set(_MODEL_COLOURS) else _STATE_COLOURS
            colour = fixed.get(str(name)) or PALETTE[named.index(name) % len(PALETTE)]
        else:
            colour = "#c3c9d0" if name in faint else _INK
        trace = {
            "x": _values(rows[x.column]),
            "y": _values(rows[y.column]),
            "name": _plain(str(name)),
            "showlegend": bool(by) and name not in faint,
            "marker": {"color": colour},
            "hovertemplate": f"{_hover('x', x)}<br>{_hover('y', y)}{'' if by else '<extra></extra>'}",
        }
        if style in ("bars", "stacked", "across"):
            trace |= {"type": "bar", "orientation": "h" if style == "across" else "v"}
        else:
            mode = {"markers": "markers", "line+markers": "lines+markers"}.get(style, "lines")
            line = {
                "color": colour,
                "width": 1 if name in faint else 2,
                "dash": "dash" if name in dashed and name in named else "solid",
            }
            trace |= {"type": "scatter", "mode": "markers" if len(rows) == 1 else mode, "line": line}
            trace |= {"stackgroup": "all", "line": {"color": colour, "width": 0.5}} if style == "area" else {}
        if band and style == "line":
            edge = {
                "x": trace["x"],
                "mode": "lines",
                "line": {"width": 0},
                "showlegend": False,
                "hoverinfo": "skip",
            }
            data += [
                edge | {"y": _values(rows[band[0]])},
                edge | {"y": _values(rows[band[1]]), "fill": "tonexty", "fillcolor": f"{colour}2e"},
            ]
        elif band:
            measured = rows[x.column if style == "across" else y.column]
            errors = {
                "array": _values(rows[band[1]] - measured),
                "arrayminus": _values(measured - rows[band[0]]),
            }
            trace["error_x" if style == "across" else "error_y"] = errors | {
                "thickness": 1,
                "width": 2,
                "color": "#4a5460",
            }
        data.append(trace)
    if diagonal:
        ends = [_plain(frame[x.column].min()), _plain(frame[x.column].max())]
        data.insert(
            0,
            {
                "x": ends,
                "y": ends,
                "mode": "lines",
                "line": {"color": "#aab2bb", "dash": "dot"},
                "showlegend": False,
                "hoverinfo": "skip",
            },
        )

    layout: dict[str, Any] = {
        "xaxis": _axis(x),
        "yaxis": _axis(y),
        "barmode": "relative" if style == "stacked" else "group",
        "height": 330,
    }
    if threshold is not None:
        mark = {"type": "line", "x0": threshold, "x1": threshold, "yref": "paper", "y0": 0, "y1": 1}
        reach = 1.05 * max(threshold, *frame[x.column].drop_nulls())
        layout |= {"shapes": [mark | {"line": {"color": "#b23a48", "dash": "dash"}}]}
        layout |= {"xaxis": _axis(x) | {"range": [0, reach]}}
    if style == "across":
        layout |= {"yaxis": _axis(y) | {"autorange": "reversed", "dtick": 1, "title": None}}
        layout |= {"height": max(240, 110 + (14 + 6 * len(groups)) * frame[y.column].n_unique())}
    elif from_zero:
        layout |= {"yaxis": _axis(y) | {"rangemode": "tozero"}}
    return Chart(title, {"data": data, "layout": layout}, caption, wide)


def heatmap(
    title: str,
    frame: pl.DataFrame,
    x: Axis,
    y: Axis,
    z: Axis,
    *,
    labels: bool = False,
    diverging: bool = False,
    caption: str = "",
    wide: bool = False,
    height: int = 330,
) -> Chart:
    """Rows and columns keep the frame's order. `labels` prints each value in its cell."""
    xs, ys = (frame[axis.column].unique(maintain_order=True) for axis in (x, y))
    cells = {
        (row, column): value for row, column, value in frame.select(y.column, x.column, z.column).iter_rows()
    }
    scale = (
        [[0, "#7fb0de" if labels else "#2563a8"], [0.5, "#f7f7f7"], [1, "#e58f98" if labels else "#b23a48"]]
        if diverging
        else [[0, "#f4f8fc"], [0.15, "#d3e3f3"], [1, "#7fb0de" if labels else "#17406f"]]
    )
    trace = {
        "type": "heatmap",
        "x": _values(xs),
        "y": _values(ys),
        "z": [[_plain(cells.get((row, column))) for column in xs] for row in ys],
        "colorscale": scale,
        "zmid": 0 if diverging else None,
        "showscale": not labels,
        "colorbar": {
            "thickness": 10,
            "tickformat": _TICKS[z.format],
            "title": {"text": _plain(z.title), "side": "right"},
        },
        "texttemplate": f"%{{z:{_HOVERS[z.format]}}}" if labels else "",
        "hovertemplate": f"{_hover('y', y)}<br>{_hover('x', x)}<br>{_hover('z', z)}<extra></extra>",
        "textfont": {"color": "#1c2530"},
        "hoverongaps": False,
        "xgap": 1,
        "ygap": 1,
    }
    plain = {"showgrid": False, "zeroline": False}
    layout = {
        "xaxis": _axis(x) | plain,
        "yaxis": _axis(y) | plain | {"autorange": "reversed"},
        "height": height,
    }
    return Chart(title, {"data": [trace], "layout": layout}, caption, wide)
