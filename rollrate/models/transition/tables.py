"""What the monthly logit has learnt."""

import polars as pl

from rollrate.models.chains.transitions import TRANSITION
from rollrate.models.learning.by_product import ByProduct
from rollrate.models.learning.model import Model
from rollrate.models.transition.logit import MonthlyLogit
from rollrate.panel.states import CHAIN
from rollrate.tables import Column, Frames, Table

MONTHLY_LOADINGS = Table(
    "monthly_loadings",
    "The terms that the monthly logit kept for each move. They add to the reference's response.",
    (
        *TRANSITION,
        Column("term", "text", "The product, if there are several, and then the feature and the part of it."),
    ),
    (
        Column("field", "text", "The feature."),
        Column("loading", "number", "Change in the move's log odds for one standard deviation of the term."),
    ),
)
MONTHLY_LASSO_PATH = Table(
    "monthly_lasso_path",
    "The penalties tried for each move of the monthly logit.",
    (
        *TRANSITION,
        Column("penalty", "number", "The lasso penalty."),
        Column("product", "text", "The product whose logit it is, or `all` where the book has one logit."),
    ),
    (
        Column("terms", "count", "Terms that are not zero."),
        Column("score", "number", "Log loss or AUC on the validation loans, as models.select_by says."),
        Column("chosen", "flag", "Whether the model uses this penalty."),
    ),
)


def describe_logit(model: Model | None) -> Frames:
    if isinstance(model, ByProduct):
        terms_of, paths_of = [MONTHLY_LOADINGS.empty()], [MONTHLY_LASSO_PATH.empty()]
        for product, part in model.parts.items():
            if frames := describe_logit(part):
                terms_of.append(frames["monthly_loadings"].with_columns(term=f"{product}: " + pl.col("term")))
                paths_of.append(frames["monthly_lasso_path"].with_columns(product=pl.lit(product)))
        return {"monthly_loadings": pl.concat(terms_of), "monthly_lasso_path": pl.concat(paths_of)}
    if not isinstance(model, MonthlyLogit):
        return {}
    loadings, path = [], []
    for move in model.moves:
        states = CHAIN[move.start], CHAIN[move.end]
        terms = zip(model.design.terms, move.coefficients.tolist(), strict=True)
        loadings += [(*states, term.label, term.field, loading) for term, loading in terms if loading]
        path += [(*states, penalty, "all", *fit, penalty == move.penalty) for penalty, *fit in move.path]
    loaded = pl.DataFrame(loadings, schema=MONTHLY_LOADINGS.schema, orient="row")
    return {
        # Knots that lie very close can give two terms one label.
        "monthly_loadings": loaded.group_by(pl.exclude("loading"), maintain_order=True).sum(),
        "monthly_lasso_path": pl.DataFrame(path, schema=MONTHLY_LASSO_PATH.schema, orient="row"),
    }
