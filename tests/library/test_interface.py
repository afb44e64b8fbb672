"""The Python interface, on books in memory."""

import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pandas.testing import assert_frame_equal

import rollrate
from rollrate.synthetic import write_book
from tests.support import sample

pytestmark = [pytest.mark.xdist_group("interface"), pytest.mark.filterwarnings("ignore::UserWarning")]

# A network that is never trained cannot be the champion.
SETTINGS = {
    "models.max_rows": 8_000,
    "models.monthly_network": {"epochs": 1, "learning_rate": 1e-9},
    "projection.paths": 10,
}
ROWS = {
    "loan_id": ["007", "007", "007", "8", "8"],
    "month": ["2025-01", "2025-02", "2025-03", "2025-02", "2025-03"],
    "balance": [1000.0, 1000.0, 1000.0, 500.0, 0.0],
    "status": ["current", "dpd30", "dpd60", "current", "prepaid"],
    "rate": [0.12, 0.12, 0.12, 0.004, 0.004],
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("interface")
    write_book(out, "freddie", loans=1_200, seed=0)
    return out


@pytest.fixture(scope="module")
def book(folder):
    shocks = {"shocks.cheap": {"mortgage_rate": -0.02}}
    return rollrate.read_book(folder / "tapes", macro=folder / "macro", settings=SETTINGS | shocks)


@pytest.fixture(scope="module")
def logit(book):
    return rollrate.TransitionLogit().fit(book)


def test_a_fitted_model_and_a_shock_give_the_steps_own_numbers(book, logit):
    assert book.table("monthly_model")["model"].tolist() == ["logit"]
    assert_frame_equal(logit.coefficients, book.table("monthly_loadings"))
    result = rollrate.project(book, logit, scenario=rollrate.Shock(mortgage_rate=-0.02))
    for found, name in (
        (result.cash_flows, "projection"),
        (result.loans, "projection_loans"),
        (result.bands, "projection_bands"),
    ):
        expected = (
            book.table(name).query("scenario == 'cheap'").assign(scenario="shock").reset_index(drop=True)
        )
        assert_frame_equal(found, expected, rtol=1e-9)
    assert result.summary["cpr_12m"].item() > 1.1 * rollrate.project(book).summary["cpr_12m"].item()


def test_predictions_are_the_same_from_a_book_pandas_and_polars(book, logit):
    latest = logit.predict(book)
    rows = book.table("features").query("month == @pd.Timestamp(@book.cut_off)").iloc[::-1]
    assert len(latest) == len(rows) > 100
    assert latest.filter(like="p_").sum(axis=1).to_numpy() == pytest.approx(1)
    assert logit.predict(rows).index.equals(rows.index)
    for frame in (rows, pl.from_pandas(rows)):
        assert logit.predict(frame).filter(like="p_").to_numpy()[::-1] == pytest.approx(
            latest.filter(like="p_").to_numpy(), rel=1e-5
        )
    with pytest.raises(rollrate.InputError, match="needs state"):
        logit.predict(rows.drop(columns="state"))


def test_a_summary_gives_the_log_loss_on_test_loans(book, logit):
    rows = book.table("features").query("sample == 'test'")
    later = book.table("panel").assign(month=lambda f: f["month"] - pd.DateOffset(months=1))
    rows = rows.merge(later[["loan_id", "month", "state"]], on=["loan_id", "month"], suffixes=("", "_next"))
    rows = rows[~rows["state_next"].isin(["matured", "removed"])]
    chances = logit.predict(rows)
    taken = np.array([chances.at[place, f"p_{state}"] for place, state in rows["state_next"].items()])
    found = logit.summary().query("model == 'logit' and sample == 'test' and metric == 'log_loss'")
    assert found["value"].item() == pytest.approx(-np.log(taken.clip(1e-6)).mean(), rel=1e-6)


def test_a_model_is_refused_for_a_book_that_lacks_its_inputs(folder, logit):
    with pytest.raises(rollrate.InputError, match="which these loans lack"):
        rollrate.project(rollrate.Book.from_frame(pl.DataFrame(ROWS)), logit)
    earlier = rollrate.read_book(folder / "tapes", macro=folder / "macro", as_of="2023-01", settings=SETTINGS)
    with pytest.warns(UserWarning, match="it has seen months that it projects"):
        rollrate.project(earlier, logit)


def test_misuse_is_named(book):
    with pytest.raises(rollrate.InputError, match="Did you mean allowance"):
        book.table("alowance")
    with pytest.raises(rollrate.InputError, match="Did you mean adverse"):
        rollrate.project(book, scenario="advers")
    with pytest.raises(ValueError, match="has not been fitted"):
        rollrate.project(book, rollrate.TransitionLogit())
    with pytest.raises(TypeError, match="must be a TransitionLogit"):
        rollrate.project(book, rollrate.TwelveMonthModel())
    with pytest.raises(rollrate.TooLittleData, match="training"):
        rollrate.TransitionLogit().fit(rollrate.Book.from_frame(pl.DataFrame(ROWS)))


@pytest.mark.parametrize(
    "frame",
    [
        pl.DataFrame(ROWS),
        pl.LazyFrame(ROWS).rename({"status": "state"}).with_columns(pl.col("month").str.to_date("%Y-%m")),
        pd.DataFrame(ROWS).astype({"status": "category", "month": "period[M]"}),
        pd.DataFrame(ROWS)
        .assign(month=lambda f: pd.to_datetime(f["month"]) + pd.offsets.MonthEnd())
        .set_index(["loan_id", "month"]),
        pd.DataFrame(ROWS | {"loan_id": ["007", "007", "007", 8, 8]}).iloc[::-1],
    ],
)
def test_a_frame_is_read_however_it_is_typed(frame):
    panel = rollrate.Book.from_frame(frame, asset_class="consumer").table("panel")
    found = panel.assign(month=panel["month"].dt.strftime("%Y-%m"), status=panel["state"])
    assert found[list(ROWS)].to_dict("list") == ROWS


def test_a_frame_is_audited_and_its_assumptions_are_noted():
    with pytest.raises(rollrate.InputError, match="too high for a fraction"):
        rollrate.Book.from_frame(pl.DataFrame(ROWS).with_columns(rate=12.0))
    with pytest.raises(rollrate.InputError, match="no column month"):
        rollrate.Book.from_frame(pl.DataFrame(ROWS).drop("month"))
    frame = pl.DataFrame(ROWS).with_columns(rate=12.0, fico=700, branch=pl.lit("north"), colour=pl.lit("red"))
    settings = {
        "tape.rate_unit": "percent",
        "mapping": {"columns": {"score": "fico"}},
        "inputs.branch": {"column": "branch", "type": "category"},
    }
    with pytest.warns(UserWarning, match="(?s)were not read: colour.*assumed to be mortgage loans"):
        features = rollrate.Book.from_frame(frame, settings=settings).table("features")
    assert features.loc[0, ["rate", "score", "extra_branch"]].tolist() == [0.12, 700, "NORTH"]


def test_what_cannot_be_projected_is_empty_and_says_why_every_time():
    book = rollrate.Book.from_frame(pl.DataFrame(ROWS)[3:], asset_class="consumer")
    for _ in range(2):
        with pytest.warns(UserWarning, match="no loan is live at the cut-off"):
            table = book.table("projection")
    with pytest.warns(UserWarning, match="no loan is live at the cut-off"):
        result = rollrate.project(book)
    assert table.empty and result.cash_flows.empty and list(table) == list(result.cash_flows)
    assert "no loan is live" in " ".join(table.attrs["notes"]) and "no loan is live" in repr(result)


def test_results_show_their_notes_and_keep_text_as_text(book, logit):
    hostile = rollrate.Book.from_frame(pl.DataFrame(ROWS | {"<img src=x>": [1] * 5}))
    assert "&lt;img src=x&gt;" in hostile._repr_html_() and "<img" not in hostile._repr_html_()
    result = rollrate.project(book, logit)
    for shown in (book, logit, result):
        assert "synthetic" in repr(shown) and "<table" in shown._repr_html_()
    assert all(text in repr(result) for text in result.notes.query("kind != 'info'")["text"])


@pytest.mark.slow
@pytest.mark.parametrize(("name", "as_of"), [("fannie-2007q3", None), ("lendingclub-2007-2011", "2010-06")])
def test_real_books_need_no_home_and_no_other_package(name, as_of, tmp_path):
    script = f"""
import sys, rollrate
book = rollrate.read_book({str(sample(name))!r}, macro={str(sample("macro"))!r}, as_of={as_of!r})
result = rollrate.project(book, rollrate.TransitionLogit().fit(book), scenario=rollrate.Shock(unemployment=0.04))
assert result.cash_flows["loss"].sum() > 0 and book.table("allowance")["allowance"].sum() > 0
assert not {{"dagster", "mlflow", "assets", "resources", "pipelines"}} & set(sys.modules)
"""
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert run.returncode == 0, run.stderr
    assert not list(tmp_path.iterdir())
