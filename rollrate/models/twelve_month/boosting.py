"""Gradient boosting, fitted by scikit-learn and kept as plain arrays of nodes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rollrate.models.learning.design import Matrix
from rollrate.models.learning.model import Array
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


def tree_arrays(fitted: Any, rounds: int) -> dict[str, NDArray[Any]]:
    """The fields of `Boosting`, from the first rounds of a HistGradientBoostingClassifier of 3 or more classes."""
    trees = [tree.nodes for each in fitted._predictors[:rounds] for tree in each]
    sizes = [len(nodes) for nodes in trees]
    roots = np.cumsum([0, *sizes[:-1]])
    nodes = np.concatenate(trees)
    leaf = nodes["is_leaf"].astype(bool)
    return {
        "start": fitted._baseline_prediction.ravel(),
        "roots": roots.reshape(rounds, -1).astype(np.int32),
        "column": np.where(leaf, -1, nodes["feature_idx"]).astype(np.int32),
        "cut": np.where(leaf, nodes["value"], nodes["num_threshold"]),
        "children": (
            np.column_stack([nodes["left"], nodes["right"]]) + np.repeat(roots, sizes)[:, None]
        ).astype(np.int32),
    }
