"""The one-year loss distribution of the starting portfolio, in closed form and by simulation."""

import numpy as np
import polars as pl

from rollrate.book import Book
from rollrate.notes import note
from rollrate.panel.states import LIVE
from rollrate.panel.tables import LOAN_ID
from rollrate.progress import progress
from rollrate.risk.parameters import Parameters, loss_parameters
from rollrate.risk.simulation import simulate_losses
from rollrate.risk.vasicek import herfindahl, portfolio_es, portfolio_var
from rollrate.tables import Column, Frames, Table

CAPITAL_LEVEL = 0.999
_CURVE_LEVELS = 1 - np.geomspace(0.99, 2e-4, 60)
# The closed form is called unsafe once it is this far from the simulation, beyond sampling error.
_TOLERANCE = 0.1

METHOD = Column("method", "text", "Vasicek's closed form, or simulation.", ("vasicek", "simulation"))
AMOUNT = Column("amount", "money", "The loss over 12 months.")

LOSS_SUMMARY = Table(
    "loss_summary",
    "Expected loss, value at risk and expected shortfall of the starting portfolio, over 12 months.",
    (
        METHOD,
        Column("measure", "text", "What is measured.", ("expected_loss", "var", "es")),
        Column("level", "fraction", "The confidence level; 0 for expected loss."),
    ),
    (
        AMOUNT,
        Column("standard_error", "money", "Sampling error of a simulated amount."),
        Column("assumed", "text", "Which of pd, lgd and correlation are assumed. See `loss_assumptions`."),
    ),
)
LOSS_ASSUMPTIONS = Table(
    "loss_assumptions",
    "Where the loss distribution's parameters came from.",
    (Column("parameter", "text", "The parameter.", ("pd", "lgd", "correlation")),),
    (
        Column("value", "fraction", "Its mean, weighted by exposure."),
        Column("basis", "text", "How it was found.", ("observed", "modelled", "assumed")),
        Column("source", "text", "The same in words."),
    ),
)
LOSS_INPUTS = Table(
    "loss_inputs",
    "Each loan in the starting portfolio, as the loss distribution sees it.",
    (LOAN_ID,),
    (
        Column("state", "text", "Its state at the cut-off.", LIVE),
        Column("exposure", "money", "Its balance."),
        Column("pd", "fraction", "Probability of default within 12 months; 1 if it is in default."),
        Column("lgd", "fraction", "Loss given default, allowing for cures."),
        Column("correlation", "fraction", "Asset correlation."),
    ),
)
LOSS_CURVE = Table(
    "loss_curve",
    "Quantiles of the loss distribution.",
    (METHOD, Column("level", "fraction", "The quantile's level.")),
    (AMOUNT,),
)


def build_losses(book: Book) -> Frames:
    parameters = loss_parameters(book)
    settings, loans = book.settings.loss, parameters.loans
    exposure, pd, lgd, correlation = (
        loans[name].to_numpy() for name in ("exposure", "pd", "lgd", "correlation")
    )
    arrays = (exposure, pd, lgd, correlation)
    progress(f"simulating {settings.simulations:,} years")
    simulated = simulate_losses(*arrays, scenarios=settings.simulations, seed=book.settings.seed)

    rows = [
        ("vasicek", "expected_loss", 0.0, float(np.sum(exposure * pd * lgd)), None),
        ("simulation", "expected_loss", 0.0, simulated.mean(), simulated.standard_error("expected_loss")),
    ]
    for level in sorted({*settings.levels, CAPITAL_LEVEL}):
        rows += [
            ("vasicek", "var", level, portfolio_var(*arrays, level), None),
            ("vasicek", "es", level, portfolio_es(*arrays, level), None),
            ("simulation", "var", level, simulated.quantile(level), simulated.standard_error("var", level)),
            (
                "simulation",
                "es",
                level,
                simulated.expected_shortfall(level),
                simulated.standard_error("es", level),
            ),
        ]
    closed, drawn = portfolio_var(*arrays, CAPITAL_LEVEL), simulated.quantile(CAPITAL_LEVEL)
    if abs(closed - drawn) > _TOLERANCE * abs(drawn) + 2 * simulated.standard_error("var", CAPITAL_LEVEL):
        note(
            "warning",
            f"The book is as concentrated as {1 / herfindahl(exposure):,.0f} equal loans, "
            "so the closed form is unsafe: "
            f"its 99.9% loss is {closed:,.0f} against {drawn:,.0f} by simulation. Use the simulation.",
        )

    assumed = ", ".join(name for name, basis in parameters.bases.items() if basis.kind == "assumed")
    summary = pl.DataFrame(
        rows, schema=["method", "measure", "level", "amount", "standard_error"], orient="row"
    )
    levels = _CURVE_LEVELS[(1 - _CURVE_LEVELS) * settings.simulations >= 15]
    curves = {
        "vasicek": [portfolio_var(*arrays, level) for level in levels],
        "simulation": simulated.quantile(levels),
    }
    return {
        "loss_summary": summary.with_columns(assumed=pl.lit(assumed or None, pl.String)),
        "loss_assumptions": _assumptions(parameters),
        "loss_inputs": loans,
        "loss_curve": pl.concat(
            pl.DataFrame({"method": m, "level": levels, "amount": a}) for m, a in curves.items()
        ),
    }


def _assumptions(parameters: Parameters) -> pl.DataFrame:
    loans = parameters.loans
    rows = [
        (name, float(np.average(loans[name], weights=loans["exposure"])), *basis)
        for name, basis in parameters.bases.items()
    ]
    return pl.DataFrame(rows, schema=LOSS_ASSUMPTIONS.schema, orient="row")
