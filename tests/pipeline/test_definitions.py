from pathlib import Path

import dagster as dg
import pytest

from assets.graph import STEP_OF, steps_until
from pipelines.definitions import defs
from pipelines.reference import PAGES

ROOT = Path(__file__).parents[2]

# Each promised table's key, and then its other columns. Programs rely on these names.
PROMISED = {
    "loans": ("loan_id", "origination_month original_balance exit_month exit_balance net_loss"),
    "panel": ("loan_id month", "state balance"),
    "rejects": ("file line", "rule"),
    "labels": ("loan_id month", "outcome"),
    "pool_months": ("pool month", "begin_balance prepaid smm"),
    "segments": ("loan_id", "segment"),
    "transitions": ("segment from_state to_state", "n probability"),
    "homogeneity_tests": ("segment_a segment_b", "statistic dof p_value"),
    "state_forecasts": ("model sample loan_id month", "p_performing p_arrears p_default p_prepaid"),
    "model_scores": ("task model sample metric", "value"),
    "projection": (
        "scenario month",
        "begin_balance scheduled_principal prepaid defaulted end_balance interest loss cpr cdr",
    ),
    "ecl": ("scenario loan_id", "stage balance ecl_12m ecl_lifetime"),
    "loss_summary": ("method measure level", "amount"),
}


@pytest.mark.parametrize("name", PROMISED)
def test_promised_tables_keep_their_keys_and_columns(name):
    table = next(table for table in STEP_OF[name].tables if table.name == name)
    key, others = PROMISED[name]
    assert [column.name for column in table.key] == key.split()
    assert set(others.split()) <= set(table.schema)


def test_the_definitions_load_with_blocking_checks_on_every_asset():
    dg.Definitions.validate_loadable(defs)
    checks = {
        (spec.asset_key.to_user_string(), spec.name)
        for asset in defs.assets
        for spec in asset.check_specs
        if spec.blocking
    }
    assert checks == {(name, check) for name in STEP_OF for check in ("schema", "key")} | {
        ("line_counts", "lines_reconciled"),
        ("projection", "rolls_forward"),
    }


def test_the_panel_needs_only_the_tapes_and_the_report_needs_everything():
    assert [step.name for step in steps_until("loans")] == ["raw", "panel"]
    assert {step.name for step in steps_until("report")} == {step.name for step in STEP_OF.values()}


def test_a_new_home_gets_the_checkouts_instance_settings():
    assert (ROOT / "pipelines" / "dagster.yaml").read_text() == (ROOT / "dagster.yaml").read_text()


@pytest.mark.parametrize("page", PAGES)
def test_the_reference_pages_are_up_to_date(page):
    assert (ROOT / "docs" / page).read_text() == PAGES[page](), "run `make docs`"
