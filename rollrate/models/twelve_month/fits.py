"""The 12-month models: base rates, a multinomial logit, gradient boosting and a network."""

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

from rollrate.models.learning.classify import base_offsets, calibrate, fit_network
from rollrate.models.learning.design import (
    Design,
    Term,
    levels,
    plain_terms,
    quantiles,
    rated,
    spline,
    usable,
)
from rollrate.models.learning.model import Model
from rollrate.models.learning.network import Layer, Network, Stack, log_chances
from rollrate.models.learning.rates import Rates, outcome_totals
from rollrate.models.learning.signs import sign_bounds, unsigned
from rollrate.models.learning.task import Split
from rollrate.models.solvers.multinomial import fit_multinomial
from rollrate.models.twelve_month.boosting import Boosting, bin_edges, binned, tree_arrays
from rollrate.panel.states import LIVE, OUTCOMES
from rollrate.progress import progress

c = pl.col
# A loan's chances turn sharply along these, so the logit and the network get splines of them.
_CURVED = ("age", "months_to_maturity", "incentive", "indexed_ltv")
_CLOCKS = (
    "age",
    "months_in_state",
    "months_since_score",
    "months_since_valuation",
    "months_since_original_valuation",
)
_COMMON_TERM = 0.05
_MANY_LEVELS = 8
_MOST_TILT = 4
_BOOSTING_ROWS, _BINS = 100_000, 63
_KNOTS = (0.05, 0.15, 0.3, 0.5, 0.7, 0.9)


def _design(split: Split, fields: list[str], *, curved: bool = True, bucketed: bool = False) -> Design:
    split.require_events(c("outcome") == OUTCOMES.index("default"), "defaulted")
    rows = split.train
    terms: list[Term] = levels(rows, "state")
    for field in usable(rows, fields):
        if rows.schema[field] == pl.String and rows[field].n_unique() > _MANY_LEVELS and not bucketed:
            terms += [
                rated(rows, field, c("outcome") == OUTCOMES.index(end)) for end in ("default", "prepaid")
            ]
        elif curved and field in _CURVED:
            terms += spline(rows, field, quantiles(rows, field, _KNOTS))
        else:
            terms += plain_terms(rows, [field], bucketed)
    return Design.fit(rows, terms if bucketed else _with_clocks_stopped(terms, rows), standardise=False)


def _with_clocks_stopped(terms: list[Term], rows: pl.DataFrame) -> list[Term]:
    """Holds age flat beyond what the loans of every common term have reached.

    Otherwise a great age stands for "about to mature", as it does on short loans, and long ones seem to be safe.
    """
    if not {"term", "age"} <= set(rows.columns):
        return terms
    reached = rows.group_by("term").agg(
        c("age").quantile(0.95), share=c("weight").sum() / rows["weight"].sum()
    )
    common = reached.drop_nulls().filter(c("share") >= _COMMON_TERM)["age"].to_list()
    stop = min(common) if len(common) > 1 else np.inf
    return [
        term.model_copy(update={"high": max(min(term.high, stop), term.low)})
        if term.field in _CLOCKS
        else term
        for term in terms
    ]


def fit_base_rates(split: Split) -> Model:
    return Rates.fit(split.train, OUTCOMES, split.borrowed)


def _with_every_outcome(train: pl.DataFrame, design: Design) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The training arrays, with a row of next to no weight for each outcome, since one may never occur."""
    count = len(OUTCOMES)
    rows = pl.concat([train, train[[0] * count].with_columns(outcome=pl.int_range(count), weight=1e-6)])
    return (
        design.matrix(rows),
        rows["outcome"].to_numpy(),
        (rows["weight"] / rows["weight"].mean()).to_numpy(),
    )


def _unmoved(split: Split) -> np.ndarray:
    """Offsets for a model that has the state among its inputs, and so has learnt the base rates itself."""
    return np.zeros_like(base_offsets(split, OUTCOMES))


def fit_logit(split: Split) -> Model:
    return split.once(_fit_logit)


def _linear(design: Design, weights: np.ndarray, biases: np.ndarray) -> Network:
    stack, offsets = (
        Stack(layers=[Layer(weights=weights, biases=biases)]),
        np.zeros((len(LIVE), len(OUTCOMES))),
    )
    return Network(outcomes=OUTCOMES, design=design, ranges=design.ranges, offsets=offsets, members=[stack])


def _fit_logit(split: Split) -> Network:
    """Every other outcome is measured against default, so a sign on its log odds holds the chance of default too."""
    design = _design(split, split.fields)
    x, y, weights = _with_every_outcome(split.train, design)
    # A loan's months repeat each other, so the ridge penalty is set for the number of loans and not of rows.
    ridge = 1 / split.train["loan_id"].n_unique()
    progress("multinomial logit")
    fitted = fit_multinomial(x, y, weights, ridge, OUTCOMES.index("default"), sign_bounds(design, -1))
    return calibrate(_linear(design, fitted[1:], fitted[0]), split)


def _signed_part(split: Split) -> Network:
    """The logit's terms in the signed inputs. The other models take them as they stand, and learn the rest."""
    logit = split.once(_fit_logit)
    free = unsigned(logit.design.inputs)
    columns = [place for place, term in enumerate(logit.design.terms) if term.field not in free]
    weights = logit.members[0].layers[0].weights[columns] / logit.temperature
    return _linear(logit.design.keep(columns), weights, np.zeros(len(OUTCOMES)))


def _tilted(rows: pl.DataFrame, base: Model) -> pl.DataFrame:
    """Dividing each row's weight by the base's chance of its outcome makes a fit learn what the base leaves out.

    The trees take no offset, and this has the same optimum as one.
    """
    logs = log_chances(base, rows)
    own = logs[np.arange(len(rows)), rows["outcome"].to_numpy()] - logs[:, OUTCOMES.index("performing")]
    return rows.with_columns(c("weight") * pl.Series(np.exp(-own.clip(-_MOST_TILT, _MOST_TILT))))


def fit_boosting(split: Split) -> Model:
    """Small trees with large leaves, stopped on other loans. The library's defaults memorise loans."""
    design, base = _design(split, unsigned(split.fields), curved=False), _signed_part(split)
    # Only now, since a book that is too small has been refused above, and this takes a second.
    from sklearn.ensemble import HistGradientBoostingClassifier

    # Rows are in order of loan and month, and neighbours say much the same.
    every = 1 + len(split.train) // _BOOSTING_ROWS
    x, y, weights = _with_every_outcome(_tilted(split.train.gather_every(every), base), design)
    rows_per_loan = len(y) / split.train["loan_id"].n_unique()
    booster = HistGradientBoostingClassifier(
        learning_rate=0.15,
        max_iter=300,
        max_leaf_nodes=6,
        min_samples_leaf=int(min(80 * rows_per_loan, len(y) / 50)) + 1,
        l2_regularization=20 * rows_per_loan,
        max_features=0.3,
        max_bins=_BINS,
        early_stopping=True,
        n_iter_no_change=10,
        tol=1e-5,
        random_state=split.settings.seed,
    )
    held, edges = _tilted(split.validation, base), bin_edges(x, weights, _BINS)
    progress("gradient boosting")
    with threadpool_limits(1, "openmp"):
        booster.fit(
            binned(x, edges),
            y,
            weights,
            X_val=binned(design.matrix(held), edges),
            y_val=held["outcome"].to_numpy(),
            sample_weight_val=held["weight"].to_numpy(),
        )
    history = {
        "train_loss": (-booster.train_score_[1:]).tolist(),
        "validation_loss": (-booster.validation_score_[1:]).tolist(),
    }
    trees = tree_arrays(booster, int(np.argmin(history["validation_loss"])) + 1, edges)
    return calibrate(
        Boosting(
            outcomes=OUTCOMES,
            design=design,
            ranges=design.ranges | base.ranges,
            base=base,
            offsets=_unmoved(split),
            history=history,
            **trees,
        ),
        split,
    )


def fit_state_network(split: Split) -> Model:
    settings = split.settings.models.state_network
    design = _design(split, unsigned(split.fields), curved=not settings.buckets, bucketed=settings.buckets)
    weights = None
    if settings.class_weights:
        totals = outcome_totals(split.train, len(OUTCOMES)).sum(axis=0)
        weights = totals.sum() / totals.clip(1) * np.where(np.equal(OUTCOMES, "performing"), 1, 2)
    return fit_network(split, design, OUTCOMES, settings, _signed_part(split), weights)
