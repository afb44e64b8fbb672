"""The tables of the prepayment models. Their scores are in the validation tables, with every other model's."""

import polars as pl

from rollrate.features.pools import POOL
from rollrate.models.learning.model import Model
from rollrate.models.learning.tables import FIELD, MODEL
from rollrate.models.prepayment.models import PoolNetwork
from rollrate.panel.tables import MONTH
from rollrate.tables import Column, Frames, Table

_PENALTY = Column("penalty", "number", "The group lasso penalty.")
_SMM = Column("smm", "fraction", "Forecast single monthly mortality.")

POOL_LASSO_PATH = Table(
    "pool_lasso_path",
    "The penalties tried in choosing the prepayment models' inputs.",
    (_PENALTY,),
    (
        Column("inputs", "count", "Inputs that are not zero."),
        Column(
            "loss", "number", "Balance-weighted squared error on validation pools, if those were refitted."
        ),
        Column("chosen", "flag", "Whether the models use these inputs."),
    ),
)
POOL_INPUT_NORMS = Table(
    "pool_input_norms",
    "How each input shrinks as the penalty rises.",
    (_PENALTY, Column("input", "text", "A column of `pool_months`, a category's shares, or the season.")),
    (Column("norm", "number", "The size of its first-layer weights. 0 once it is dropped."),),
)
POOL_GRID_SEARCH = Table(
    "pool_grid_search",
    "The settings tried for each network, if pools.grid_search.folds is set.",
    (
        MODEL,
        Column("factor", "text", "E[SMM], P(SMM > 0) or E[SMM | SMM > 0].", ("smm", "any", "size")),
        Column("layers", "text", "Units in each hidden layer."),
        Column("learning_rate", "number", "The first step size."),
    ),
    (
        Column("loss", "number", "The loss on the held-out folds of training pools."),
        Column("chosen", "flag", "Whether the network uses these settings."),
    ),
)
POOL_FORECASTS = Table(
    "pool_forecasts",
    "Each model's forecasts for test pools, for the out-of-time months, and for the month after the cut-off.",
    (MODEL, Column("sample", "text", "Which rows.", ("test", "out_of_time", "latest")), POOL, MONTH),
    (
        Column("begin_balance", "money", "The pool's opening balance."),
        _SMM,
        Column("cpr", "fraction", "The same as an annual rate."),
    ),
    large=True,
)
POOL_DEPENDENCE = Table(
    "pool_dependence",
    "How forecasts move with one input while the others are held.",
    (
        MODEL,
        FIELD,
        Column(
            "curve", "count", "0 is the balance-weighted mean (PDP). The others are single pool-months (ICE)."
        ),
        Column("value", "number", "The value given to the input."),
    ),
    (_SMM,),
)


def describe_fits(models: dict[str, Model]) -> Frames:
    networks = {name: model for name, model in models.items() if isinstance(model, PoolNetwork)}
    path = next((network.path for network in networks.values()), [])
    rows: dict[Table, list[tuple[object, ...]]] = {
        POOL_LASSO_PATH: [(p.penalty, sum(map(bool, p.norms.values())), p.loss, p.chosen) for p in path],
        POOL_INPUT_NORMS: [(p.penalty, *item) for p in path for item in p.norms.items()],
        POOL_GRID_SEARCH: [
            (name, t.role, ", ".join(map(str, t.layers)), t.learning_rate, t.loss, t.chosen)
            for name, network in networks.items()
            for t in network.trials
        ],
    }
    return {
        table.name: pl.DataFrame(found, schema=table.schema, orient="row") for table, found in rows.items()
    }
