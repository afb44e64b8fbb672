"""Project a few of a product's loans many times, to see how far something moves the whole."""

from dataclasses import replace

import numpy as np
import polars as pl

from rollrate.cashflows.contracts import with_contract
from rollrate.cashflows.covariates import Covariates
from rollrate.cashflows.engine import Projection, covariates_for, project
from rollrate.cashflows.plan import PART_PREPAYMENTS, Plan
from rollrate.cashflows.severity_model import Severity
from rollrate.cashflows.transition_models import TransitionModel
from rollrate.macro.indexes import index_moves
from rollrate.macro.scenario import apply_scenario
from rollrate.models.learning.model import Floats
from rollrate.panel.panel import Panel

c = pl.col


def weighted_sample(loans: pl.DataFrame, size: pl.Expr, count: int) -> pl.DataFrame:
    """At most `count` loans, drawn evenly in proportion to `size`, each with the number that it `stands_for`."""
    if len(loans) <= count:
        return loans.with_columns(stands_for=1.0).sort("loan_id")
    rows = loans.with_columns(size=size.abs() + 1e-9).sort("size", "loan_id")
    sizes = rows["size"].to_numpy()
    hits = np.diff(np.floor(np.append(0, sizes.cumsum()) / sizes.sum() * count + 0.5))
    rows = rows.with_columns(stands_for=pl.Series(hits * sizes.sum() / count / sizes))
    return rows.filter(c("stands_for") > 0).drop("size").sort("loan_id")


class Rerun:
    """Some loans of one product. Their inputs under each scenario are worked out only once."""

    def __init__(self, panel: Panel, plan: Plan, product: str, ids: pl.Series) -> None:
        self._plan, self.own, self.settings = plan, plan.products[product], plan.settings
        self._loans = with_contract(plan.portfolio.some(panel, ids), self.own.usual)
        self._prepared: dict[tuple[str, bool], tuple[Covariates, Floats]] = {}

    def under(
        self, name: str, transitions: TransitionModel, severity: Severity, responding: bool = True
    ) -> Projection:
        """The models must have the plan's terms. Unless `responding`, the reference's inputs stay as they are."""
        if (name, responding) not in self._prepared:
            portfolio, scenario = self._plan.portfolio, self._plan.scenarios[name]
            market = portfolio.market if responding else replace(portfolio.market, completed=None)
            ahead = apply_scenario(market, scenario, portfolio.month, self.settings.projection)
            self._prepared[name, responding] = (
                covariates_for(self._loans, transitions, severity, ahead),
                index_moves(portfolio.market, scenario, portfolio.month, self.settings.projection),
            )
        covariates, moves = self._prepared[name, responding]
        partial = self.own.value(PART_PREPAYMENTS)
        return project(self._loans, transitions, covariates, severity, partial=partial, moves=moves)
