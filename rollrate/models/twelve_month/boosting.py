"""Gradient boosting, fitted by scikit-learn and kept as plain arrays of nodes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rollrate.models.learning.design import Matrix
from rollrate.models.learning.measures import weighted_quantiles
from rollrate.models.learning.model import Array, Floats
from rollrate.models.learning.network import Classifier


class Boosting(Classifier):
    """All the trees' nodes end to end. A node's `column` is −1 at a leaf, where `cut` holds its value."""

    kind: str = "boosting"
    start: Array
    """Each outcome's score before any tree."""
    roots: Array
    """Rounds × outcomes."""
    column: Array
    cut: Array
    children: Array

    def scores(self, x: Matrix) -> NDArray[Any]:
        from rollrate.models.twelve_month.trees import add_trees

        columns = np.ascontiguousarray(x.T)
        return self.start + add_trees(columns, self.roots, self.column, self.cut, self.children).T


def bin_edges(x: Matrix, weights: Floats, bins: int) -> list[Floats]:
    """For each column, the points between its values, or its quantiles where it has more values than `bins`.

    scikit-learn would sort a column once for each weighted quantile, so it is given the bins' numbers.
    """
    edges = []
    for column in x.T:
        values = np.unique(column).astype(float)
        if len(values) > bins:
            tops = np.unique(weighted_quantiles(column, weights, np.arange(1, bins) / bins))
            kept = np.isin(values[:-1], tops)
        else:
            kept = np.ones(len(values) - 1, bool)
        edges.append((values[:-1] + values[1:])[kept] / 2)
    return edges


def binned(x: Matrix, edges: list[Floats]) -> Floats:
    return np.array([np.searchsorted(own, column) for own, column in zip(edges, x.T, strict=True)], float).T


def tree_arrays(fitted: Any, rounds: int, edges: list[Floats]) -> dict[str, NDArray[Any]]:
    """The fields of `Boosting`, from the first rounds of a HistGradientBoostingClassifier of 3 or more classes.

    It was fitted to rows that were `binned` by these edges.
    """
    trees = [tree.nodes for each in fitted._predictors[:rounds] for tree in each]
    sizes = [len(nodes) for nodes in trees]
    roots = np.cumsum([0, *sizes[:-1]])
    nodes = np.concatenate(trees)
    leaf = nodes["is_leaf"].astype(bool)
    cut, inner = nodes["value"].copy(), nodes[~leaf]
    firsts = np.cumsum([0, *map(len, edges)])
    cut[~leaf] = np.concatenate(edges)[firsts[inner["feature_idx"]] + inner["num_threshold"].astype(int)]
    return {
        "start": fitted._baseline_prediction.ravel(),
        "roots": roots.reshape(rounds, -1).astype(np.int32),
        "column": np.where(leaf, -1, nodes["feature_idx"]).astype(np.int32),
        "cut": cut,
        "children": (
            np.column_stack([nodes["left"], nodes["right"]]) + np.repeat(roots, sizes)[:, None]
        ).astype(np.int32),
    }
