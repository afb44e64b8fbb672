"""A feature and a class of lending are each added by one declaration, and then fitted and projected.

Other modules read the lists as they are imported, so each test declares its record in a new process.
"""

import json
import subprocess
import sys

import pytest

from rollrate.synthetic import write_book

pytestmark = pytest.mark.slow

FEATURE = """
from rollrate.features.catalogue import CATALOGUE, Feature, with_region

CATALOGUE.append(
    Feature(
        "jobless_per_thousand",
        "number",
        "Unemployed people in a thousand.",
        lambda at: 1000 * at.level("unemployment", at.now),
        with_region(),
        measure="unemployment",
        risk=1,
    )
)

import rollrate

found = {}
for name in ("unemployment", "jobless_per_thousand"):
    others = [feature.name for feature in CATALOGUE if feature.name not in (name, "score")]
    settings = {"models.exclude": others, "projection.paths": 0, "assumptions.severity": 0.3, "reference.slopes": False}
    book = rollrate.read_book("tapes", macro="macro", settings=settings)
    model = rollrate.TransitionLogit().fit(book)
    scenarios = ("baseline", rollrate.Shock(unemployment=0.04))
    found[name] = {
        "fields": sorted(set(model.coefficients["field"])),
        "losses": [rollrate.project(book, model, scenario=each).summary["loss"].item() for each in scenarios],
    }
"""

LENDING = """
from rollrate.products import CLASSES, BaselCorrelation, LendingClass

CLASSES.append(
    LendingClass(
        "boat",
        secured_on_home=False,
        correlation=BaselCorrelation(0.07, 0.07),
        months_left=84,
        pool_rate_band=1.0,
        age_knots=(9, 18, 36),
    )
)

import rollrate

source = rollrate.read_book("tapes")
frame = source.table("panel")[["loan_id", "month", "balance", "state", "rate"]].merge(
    source.table("loans")[["loan_id", "origination_month", "score"]]
)
settings = {"projection.paths": 0, "models.max_rows": 10_000, "reference.classes.boat.severity": 0.55}
book = rollrate.Book.from_frame(frame, asset_class="boat", settings=settings)
result = rollrate.project(book, rollrate.TransitionLogit().fit(book))
found = {
    "class": book.table("book_facts")["asset_class"].item(),
    "severity": result.summary["loss"].item() / result.summary["defaulted"].item(),
    "notes": " ".join(result.notes["text"]),
    "correlation": rollrate.asset_correlation(0.02, "boat"),
}
"""


def run(script, folder):
    command = [sys.executable, "-c", f"{script}\nimport json; print(json.dumps(found))"]
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def test_a_feature_that_changes_with_time(tmp_path):
    """It is unemployment on another scale, so a model on it must project what one on unemployment does."""
    write_book(tmp_path, "freddie", loans=3_000, seed=0)
    found = run(FEATURE, tmp_path)
    assert found["jobless_per_thousand"]["fields"] == ["jobless_per_thousand", "score"]
    calm, stressed = found["jobless_per_thousand"]["losses"]
    assert stressed > 1.1 * calm
    assert [calm, stressed] == pytest.approx(found["unemployment"]["losses"], rel=0.01)


def test_a_class_of_lending(tmp_path):
    """The frame has no losses and no maturities, so the reference and the class supply them."""
    write_book(tmp_path, "lendingclub", loans=1_500, seed=0)
    found = run(LENDING, tmp_path)
    assert (found["class"], found["severity"], found["correlation"]) == ("boat", pytest.approx(0.55), 0.07)
    assert "no maturity date, and are given 84 months" in found["notes"]
