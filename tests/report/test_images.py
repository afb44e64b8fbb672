"""The charts that go with a fit into MLflow."""

from xml.etree import ElementTree

import numpy as np
import polars as pl
import pytest

from rollrate.report.images import fit_images


def drawn(values):
    history = pl.DataFrame({"curve": "<b>_loss", "epoch": range(len(values)), "value": values})
    [(name, svg)] = fit_images({"model_history": history})
    assert name == "charts/loss.svg"
    return ElementTree.fromstring(svg)


@pytest.mark.parametrize(
    "values", [[0.69, 0.31, 0.052], [3e-7, 1e-7], [0.0], [0.5, 0.5], [0.100002, 0.1], [-2.0, 40.0]]
)
def test_points_read_off_the_axis_are_the_values(values):
    image = drawn(values)
    labels = [text for text in image.findall("{*}text") if text.get("text-anchor") == "end"]
    heights, ticks = zip(
        *sorted((float(each.get("y")) - 4, float(each.text)) for each in labels), strict=True
    )
    read = np.interp([float(point.get("cy")) for point in image.findall("{*}circle")], heights, ticks)
    assert read == pytest.approx(values, abs=(ticks[0] - ticks[-1]) / 1000)


def test_names_stay_text_and_what_is_no_number_is_left_out():
    image = drawn([1.0, float("nan"), None, float("inf"), 2.0])
    assert len(image.findall("{*}circle")) == 2
    assert "<b> loss" in image.itertext()
