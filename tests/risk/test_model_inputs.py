"""The projection's fast inputs and odds, against `derive` and the models' own `predict`."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from rollrate.cashflows import covariate_kernels
from rollrate.cashflows.covariate_kernels import exponentiate
from rollrate.cashflows.covariates import covariate_paths
from rollrate.cashflows.engine import Course, project, project_each
from rollrate.cashflows.transition_models import from_model, from_models
from rollrate.features.build import derive
from rollrate.features.paths import Horizon
from rollrate.macro.scenario import BASELINE, apply_scenario, place_of, shocked
from rollrate.models.learning.design import CALENDAR_MONTH, Design, Term, numbers, spline
from rollrate.models.learning.network import Layer, Network, Stack
from rollrate.models.learning.rates import Rates
from rollrate.months import shift_month
from rollrate.panel.states import CHAIN, LIVE
from rollrate.settings.risk import Shock
from tests.risk.books import contracts
from tests.support import given

pytestmark = pytest.mark.xdist_group("risk")
c = pl.col
MONTHS = 40


@pytest.fixture(scope="module")
def market(demo):
    """A stressed market, in which the regions' prices began to be published only five years ago."""
    shock = Shock(unemployment=0.03, mortgage_rate=-0.02, house_prices=-0.3, hold=6)
    found = apply_scenario(
        given(demo, "market"), shocked(BASELINE, shock, ""), demo.facts.cut_off, demo.settings.projection
    )
    series = {key: values.copy() for key, values in found.series.items()}
    regional = [
        values for (measure, place), values in series.items() if measure == "house_prices" and place != "US"
    ]
    series["house_prices", "US"] = np.sqrt(regional[0])
    for values in regional:
        values[: place_of(demo.facts.cut_off) - 60] = np.nan
    return replace(found, series=series)


@pytest.fixture(scope="module")
def loans(demo, market):
    """Interest-only loans with every input filled, and some with blanks."""
    every = pl.int_range(pl.len()) % 7
    rows = contracts(demo).filter(c("due") > MONTHS).gather_every(8)
    rows = rows.with_columns(
        income=pl.when(every != 0).then(c("balance") / 3),
        birth_year=pl.when(every != 1).then(1960 + every),
        max_balance=2 * c("balance"),
        modification_month=pl.when(every == 2).then("first_month"),
        region=pl.when(every != 3).then("region"),
        origination_month=pl.when(every != 4).then("origination_month"),
        valuation=pl.when(every != 5).then("valuation"),
        level_payment=every > 3,
        principal=0.0,
        state_code=every % 4,
    )
    return derive(rows, market)


def ahead(loans, market, months, share=1.0):
    """The loans' inputs some months on, with a share of their balance left."""
    interest_saved = (
        pl.when(~c("level_payment")).then((1 - share) * c("balance") * c("monthly_rate")).otherwise(0)
    )
    moved = loans.with_columns(
        month=shift_month(loans["month"][0], months),
        balance=c("balance") * share,
        instalment=c("instalment") - interest_saved,
    )
    return derive(moved, market)


def test_every_input_moves_as_derive_says(demo, loans, market):
    names = [*given(demo, "transition_task").candidates(), CALENDAR_MONTH]
    found = covariate_paths(Horizon(loans, MONTHS, market), names)
    assert loans["age"].min() < 6 and loans["age"].max() > 60
    for t, share in ((0, 1), (1, 0.99), (11, 0.9), (24, 0.8), (25, 0.7), (27, 0.6), (39, 0.1)):
        rows = ahead(loans, market, t, share)
        for name in names:
            if name not in found:
                assert rows[name].equals(loans[name]), f"{name} changes, and is declared fixed"
                continue
            paths, path, base, slope, per_balance, _ = found[name]
            values = np.broadcast_to(
                base + (slope + per_balance * numbers(rows, "balance")) * paths[t, path], len(rows)
            )
            assert np.isfinite(values).any(), name
            np.testing.assert_allclose(values, numbers(rows, name), atol=1e-9, err_msg=f"{name} in month {t}")


def random_network(loans):
    """Two members, on every form of term."""
    rng, rows = np.random.default_rng(0), loans.with_columns(weight=1.0)
    terms = [Term(field="state", form="level", level=state) for state in LIVE]
    terms += Design.fit(
        rows,
        [
            *(
                term
                for name in ("age", "indexed_ltv", "incentive", "score")
                for term in spline(rows, name, [0.5, 24])
            ),
            Term(field="age", form="ramp", low=12, high=48, fill=20, when=("term", 180.0)),
        ],
    ).terms
    terms.append(Term(field=CALENDAR_MONTH, form="band", low=3, high=5))

    def layer(inputs, outputs):
        return Layer(
            weights=rng.normal(0, 0.3, (inputs, outputs)).astype("f4"),
            biases=rng.normal(size=outputs).astype("f4"),
        )

    members = [Stack(layers=[layer(len(terms), 8), layer(8, 5), layer(5, 6)], slope=0.1) for _ in range(2)]
    return Network(
        outcomes=CHAIN, design=Design(terms=terms), members=members, offsets=4 * np.eye(4, 6), temperature=1.3
    )


@pytest.mark.parametrize("kind", ["logit", "network", "correction", "dropped correction"])
def test_the_projection_uses_the_models_own_predictions(demo, loans, market, kind):
    demo["severity"]
    model = given(demo, "monthly_champion").model if kind == "logit" else random_network(loans)
    if "correction" in kind:
        base = given(demo, "monthly_champion").model
        model = model.model_copy(update={"base": base, "temperature": 7e8 if "dropped" in kind else 1.3})
    severity, counts = given(demo, "severity_model"), np.arange(24).reshape(4, 6)
    transitions = from_models(
        [(model, [0, 1, 3]), (Rates(outcomes=CHAIN, table=counts / counts.sum(axis=1, keepdims=True)), [2])],
        {},
    )
    result = project(loans, transitions, market, severity, horizon=MONTHS)
    chance, expected = np.eye(4)[loans["state_code"].to_numpy()], []
    for t in range(MONTHS):
        rows = ahead(loans, market, t)
        p = np.stack([model.predict(rows.with_columns(state=pl.lit(state))) for state in LIVE], axis=1)
        p[:, 2] = counts[2] / counts[2].sum()
        if t == 0:
            assert transitions.first_chances(loans) == pytest.approx(p, rel=1e-4)
        moved = np.einsum("ls,lst->lt", chance, p)
        prepaid, liquidated = moved[:, 4:].T * loans["balance"].to_numpy()
        expected.append((prepaid.sum(), liquidated.sum(), liquidated @ severity.predict(rows)))
        chance = moved[:, :4]
    assert result.flows.select("prepaid", "defaulted", "loss").to_numpy() == pytest.approx(
        np.array(expected), rel=1e-4
    )


def test_a_network_is_run_again_only_for_a_course_that_changes_its_inputs(loans, market, monkeypatch):
    transitions, rectify, calls = from_model(random_network(loans), ""), covariate_kernels.rectify, []
    monkeypatch.setattr(covariate_kernels, "rectify", lambda *given: calls.append(1) or rectify(*given))
    riskier = loans.with_columns(c("score") - 50)
    courses = [Course(loans, market), Course(loans, None), Course(riskier, market), Course(loans, market)]
    together, shared = project_each(courses, transitions, horizon=MONTHS), len(calls)
    alone = [project(each.loans, transitions, each.market, horizon=MONTHS) for each in courses]
    assert all(np.array_equal(a.expected, b.expected) for a, b in zip(together, alone, strict=True))
    assert len({result.expected.sum() for result in together}) == 3
    assert shared / 3 == (len(calls) - shared) / 4


def test_the_fast_exponential_is_as_exact_as_single_precision():
    x = np.append(np.linspace(-80, 80, 100_001), [-1e9, 1e9]).astype(np.float32)
    exact = np.exp(x.astype(float).clip(-80, 80))
    exponentiate(x)
    assert np.abs(x / exact - 1).max() < 2e-7
