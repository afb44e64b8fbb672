from pathlib import Path

import dagster as dg
import pytest

from pipelines.definitions import defs
from pipelines.instance import open_instance
from pipelines.reference import PAGES
from pipelines.runner import run_book
from resources.tracking import connect
from rollrate.steps.graph import STEP_OF, steps_until

ROOT = Path(__file__).parents[2]

# Each promised table's key. Programs rely on these.
PROMISED = {
    "loans": "loan_id",
    "panel": "loan_id month",
    "rejects": "file line",
    "labels": "loan_id month",
    "pool_months": "pool month",
    "segments": "loan_id",
    "transitions": "segment from_state to_state",
    "homogeneity_tests": "segment_a segment_b",
    "state_forecasts": "model sample loan_id month",
    "model_scores": "task model sample metric",
    "projection": "scenario month",
    "ecl": "scenario loan_id",
    "loss_summary": "method measure level",
}
# The main assets that each main asset is drawn after.
LINEAGE = {
    "raw": "",
    "panel": "raw",
    "book_months": "panel",
    "labels": "panel",
    "macro": "",
    "scenarios": "panel macro",
    "features": "panel macro",
    "pool_months": "features",
    "segments": "panel",
    "modification_segments": "panel",
    "transitions": "segments",
    "absorption": "transitions",
    "homogeneity_tests": "transitions",
    "modification_study": "transitions",
    "interval_logits": "features",
    "monthly_model": "features",
    "state_model": "labels features",
    "state_forecasts": "state_model",
    "prepayment_model": "pool_months",
    "pool_forecasts": "prepayment_model",
    "model_scores": "monthly_model state_model prepayment_model",
    "severity": "features",
    "projection": "scenarios transitions monthly_model severity",
    "backtest": "monthly_model",
    "allowance": "book_months projection",
    "allowance_movement": "allowance",
    "reference_effects": "projection",
    "allowance_range": "allowance",
    "roll_forward": "allowance",
    "challenger_allowance": "allowance",
    "correlation_fit": "labels",
    "loss_summary": "state_model projection correlation_fit",
}


@pytest.mark.parametrize("name", PROMISED)
def test_promised_tables_keep_their_keys(name):
    table = next(table for table in STEP_OF[name].tables if table.name == name)
    assert [column.name for column in table.key] == PROMISED[name].split()


def test_the_graph_is_as_pinned_and_other_tables_hang_off_their_steps_main_one():
    parents = {
        spec.key.path[0]: {dep.asset_key.path[0] for dep in spec.deps}
        for spec in defs.resolve_all_asset_specs()
    }
    assert sum(map(len, parents.values())) <= 2 * len(parents)
    del parents["report"]
    assert parents == {name: set(LINEAGE.get(name, STEP_OF[name].main).split()) for name in parents}


@pytest.mark.xdist_group("demo")
def test_each_champion_links_to_the_run_that_fitted_it(demo):
    with dg.DagsterInstance.from_config(str(demo.path / "dagster")) as instance:
        for task in ("monthly", "state", "prepayment"):
            event = instance.get_latest_materialization_event(dg.AssetKey(f"{task}_model"))
            version = connect(demo).get_model_version_by_alias(f"demo-mortgages-{task}", "champion")
            assert event.asset_materialization.metadata["mlflow_run"].url.endswith(f"/runs/{version.run_id}")


def test_data_versions_change_with_the_data_and_not_with_the_run(home, tapes):
    def versions():
        run_book(home, "a", "labels", folder=tapes, rebuild=True)
        with open_instance(home) as instance:
            events = (
                instance.get_latest_materialization_event(dg.AssetKey(name)) for name in ("loans", "labels")
            )
            return {event.asset_materialization.tags["dagster/data_version"] for event in events}

    first = versions()
    assert versions() == first
    (tapes / "book.toml").write_text('as_of = "2025-06"')
    assert not versions() & first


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
