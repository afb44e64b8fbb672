"""The one-year loss distribution of the starting portfolio, in closed form and by simulation."""

from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

from rollrate.arguments import Floats
from rollrate.basis import Basis, assumed_names
from rollrate.capital.downturn import varies
from rollrate.capital.parameters import Parameters
from rollrate.capital.stratified import StratifiedLosses
from rollrate.capital.tables import CAPITAL_LEVEL, LOSS_ASSUMPTIONS, LOSS_SENSITIVITIES
from rollrate.capital.vasicek import herfindahl, portfolio_es, portfolio_var
from rollrate.notes import note
from rollrate.panel.panel import Facts
from rollrate.progress import progress
from rollrate.regions import broad_region
from rollrate.settings.risk import LossSettings
from rollrate.tables import Frames

c = pl.col
_CURVE_LEVELS = 1 - np.geomspace(0.99, 2e-4, 60)
# The closed form is called unsafe once it is this far from the simulation, beyond sampling error.
_TOLERANCE = 0.1
_WIDE_GAP = 2
_MULTIPLES = (0.5, 1.5)


def build_losses(parameters: Parameters, facts: Facts, settings: LossSettings, seed: int) -> Frames:
    """The loss distribution's tables."""
    loans, bases = parameters.loans, dict(parameters.bases)
    loans = loans.with_columns(
        # An LGD that the user sets is the same in all conditions.
        varies=pl.Series(varies(*_arrays(loans)[1:]) & (settings.lgd is None)),
        factors=settings.factor_correlation,
    )
    if factors := _factors(loans, facts.currency, settings):
        count = len(factors["factor_correlation"])
        source = f"{settings.factor_correlation:.0%} between the factors of {count} {settings.factors}s"
        bases["factors"] = Basis("assumed", source)
        note("assumed", f"The simulation assumes a correlation of {source}. The closed form has one factor.")

    levels = sorted({*settings.levels, CAPITAL_LEVEL})

    def simulate(rows: pl.DataFrame) -> StratifiedLosses:
        progress("simulating")
        return StratifiedLosses(
            *_arrays(rows), settings.simulations, seed, levels, settings.lgd is None, **factors
        )

    _check_against_ecl(loans)
    _check_against_twelve_month_model(loans)
    simulated = simulate(loans)
    _check_closed_form(loans, simulated, bool(factors))
    parts = loans.hstack(pl.from_pandas(simulated.contributions(CAPITAL_LEVEL)))
    frames = {
        "loss_summary": _summary(loans, simulated, levels),
        "loss_inputs": loans,
        "loss_curve": _curve(loans, simulated),
        "capital": _capital(loans, simulated),
        "loss_contributions": _contributions(parts, "segment"),
        "capital_by_product": _contributions(parts, "product"),
        "loss_sensitivities": _sensitivities(loans, simulate),
    }
    means = [
        (name, np.average(loans[name], weights=loans["exposure"]), *basis) for name, basis in bases.items()
    ]
    return {name: frame.with_columns(assumed_names(bases)) for name, frame in frames.items()} | {
        "loss_assumptions": pl.DataFrame(means, schema=LOSS_ASSUMPTIONS.schema, orient="row")
    }


def _arrays(loans: pl.DataFrame) -> tuple[Floats, Floats, Floats, Floats]:
    exposure, pd, lgd, correlation = (
        loans[name].to_numpy() for name in ("exposure", "pd", "lgd", "correlation")
    )
    return exposure, pd, lgd, correlation


def _closed_form(loans: pl.DataFrame) -> tuple[Floats, Floats, Floats, Floats]:
    """Under Frye and Jacobs's function, a large pool loses as one with a PD of PD × LGD and an LGD of 1 would."""
    by_function = pl.when("varies")
    return _arrays(
        loans.with_columns(
            pd=by_function.then(c("pd") * c("lgd")).otherwise("pd"),
            lgd=by_function.then(1.0).otherwise("lgd"),
        )
    )


def _expected_loss(loans: pl.DataFrame) -> float:
    exposure, pd, lgd, _ = _arrays(loans)
    return float(np.sum(exposure * pd * lgd))


def _factors(loans: pl.DataFrame, currency: str | None, settings: LossSettings) -> dict[str, Any]:
    """The simulation's arguments for several factors, or none for one."""
    if settings.factors is None:
        return {}
    labels = loans[settings.factors].fill_null("")
    if settings.factors == "region":
        labels = labels.replace({name: broad_region(name, currency) or "" for name in labels.unique()})
    if (count := labels.n_unique()) < 2:
        note("warning", f"The book has only one {settings.factors}, so the simulation has one factor.")
        return {}
    matrix = np.where(np.eye(count), 1, settings.factor_correlation)
    return {"factor": labels.rank("dense").to_numpy() - 1, "factor_correlation": matrix}


def _check_against_ecl(loans: pl.DataFrame) -> None:
    """Both measure the loss from a year's defaults. A wide gap needs explaining."""
    ecl, defaults = loans.select(c("ecl_12m").sum(), c("pd_12m").dot("balance")).row(0)
    loans = loans.with_columns(exposure="balance", lgd="lgd_today")
    expected, exposure = _expected_loss(loans), loans["exposure"].sum()
    if defaults > 0 and expected > 0 and not expected / _WIDE_GAP <= ecl <= expected * _WIDE_GAP:
        own = loans["pd"].dot(loans["exposure"]) or 0.0
        note(
            "warning",
            f"The 12-month expected loss on today's balances and severity, {expected:,.0f}, is far from the "
            f"allowance's 12-month ECL, {ecl:,.0f}. It has "
            f"a PD of {own / float(exposure):.2%} and an LGD of {expected / own:.1%}. The projection has "
            f"{defaults / float(exposure):.2%} and, after cures and discounting, {ecl / defaults:.1%}.",
        )


def _check_against_twelve_month_model(loans: pl.DataFrame) -> None:
    rows = loans.select("pd", "twelve_month_pd", "exposure").filter(loans["state"] != "dpd90").drop_nulls()
    used, other = (float(rows[name].dot(rows["exposure"]) or 0) for name in ("pd", "twelve_month_pd"))
    if other and not used / _WIDE_GAP <= other <= used * _WIDE_GAP:
        total = float(rows["exposure"].sum())
        note(
            "warning",
            f"The PD behind the allowance and capital, {used / total:.2%} on loans not in default, is far from the "
            f"12-month model's {other / total:.2%}. That model knows today's conditions, and no scenario.",
        )


def _check_closed_form(loans: pl.DataFrame, simulated: StratifiedLosses, several_factors: bool) -> None:
    closed, drawn = portfolio_var(*_closed_form(loans), CAPITAL_LEVEL), simulated.quantile(CAPITAL_LEVEL)
    # Several factors lower the simulated loss, and that is no sign of concentration.
    gap = drawn - closed if several_factors else abs(drawn - closed)
    if gap > _TOLERANCE * abs(drawn) + 2 * simulated.standard_error("var", CAPITAL_LEVEL):
        note(
            "warning",
            f"The book is as concentrated as {1 / herfindahl(loans['exposure']):,.0f} equal loans, "
            "so the closed form is unsafe: "
            f"its 99.9% loss is {closed:,.0f} against {drawn:,.0f} by simulation. Use the simulation.",
        )


def _summary(loans: pl.DataFrame, simulated: StratifiedLosses, levels: list[float]) -> pl.DataFrame:
    arrays, error = _closed_form(loans), simulated.standard_error
    rows = [
        ("vasicek", "expected_loss", 0.0, _expected_loss(loans), None),
        ("simulation", "expected_loss", 0.0, simulated.mean(), error("expected_loss")),
    ]
    for level in levels:
        rows += [
            ("vasicek", "var", level, portfolio_var(*arrays, level), None),
            ("vasicek", "es", level, portfolio_es(*arrays, level), None),
            ("simulation", "var", level, simulated.quantile(level), error("var", level)),
            ("simulation", "es", level, simulated.expected_shortfall(level), error("es", level)),
        ]
    return pl.DataFrame(rows, schema=["method", "measure", "level", "amount", "standard_error"], orient="row")


def _curve(loans: pl.DataFrame, simulated: StratifiedLosses) -> pl.DataFrame:
    arrays, levels = _closed_form(loans), _CURVE_LEVELS[(1 - _CURVE_LEVELS) * simulated.years >= 15]
    curves = {
        "vasicek": [portfolio_var(*arrays, level) for level in levels],
        "simulation": simulated.quantile(levels),
    }
    return pl.concat(pl.DataFrame({"method": m, "level": levels, "amount": a}) for m, a in curves.items())


def _capital(loans: pl.DataFrame, simulated: StratifiedLosses) -> pl.DataFrame:
    exposure, pd, lgd, correlation = _arrays(loans.with_columns(lgd="downturn_lgd"))
    granular = correlation + herfindahl(exposure) * (1 - correlation)
    closed, adjusted = (
        portfolio_var(exposure, pd, lgd, rho, CAPITAL_LEVEL) for rho in (correlation, granular)
    )
    rows = [
        ("simulation", simulated.capital(CAPITAL_LEVEL), simulated.standard_error("capital", CAPITAL_LEVEL)),
        ("vasicek", closed - _expected_loss(loans), None),
        ("granular", adjusted - _expected_loss(loans), None),
        ("basel", float(np.sum(exposure * loans["risk_weight"].to_numpy())) / 12.5, None),
    ]
    table = pl.DataFrame(rows, schema=["method", "capital", "standard_error"], orient="row")
    return table.with_columns(risk_weight=12.5 * c("capital") / exposure.sum())


def _contributions(loans: pl.DataFrame, by: str) -> pl.DataFrame:
    defaults, names = c("exposure") * c("pd"), loans[by].unique()
    return pl.concat(
        rows.select(
            c(by).first(),
            c("exposure", "expected_loss", "var", "es", "capital").sum(),
            *(
                pl.when(defaults.sum() > 0).then(c(name).dot(defaults) / defaults.sum()).alias(name)
                for name in ("lgd", "downturn_lgd")
            ),
            loans=pl.len(),
            pd=defaults.sum() / c("exposure").sum(),
            correlation=c("correlation").dot("exposure") / c("exposure").sum(),
            basel=c("risk_weight").dot("exposure") / 12.5,
        )
        for rows in (loans.filter(c(by) == name) if len(names) > 1 else loans for name in names)
    ).sort(by)


def _sensitivities(loans: pl.DataFrame, simulate: Callable[[pl.DataFrame], StratifiedLosses]) -> pl.DataFrame:
    rows = []
    for name in ("pd", "correlation"):
        for multiple in _MULTIPLES:
            scaled = pl.when(c("pd") < 1).then((c(name) * multiple).clip(upper_bound=1)).otherwise(name)
            result = simulate(loans.with_columns(scaled.alias(name)))
            tail = result.quantile(CAPITAL_LEVEL), result.capital(CAPITAL_LEVEL)
            rows.append(
                (name, multiple, result.mean(), *tail, result.standard_error("capital", CAPITAL_LEVEL), None)
            )
    return pl.DataFrame(rows, schema=LOSS_SENSITIVITIES.schema, orient="row")
