"""Segments of a book: a self-organising map of origination fields, cut into clusters by Ward's method."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Self

import numpy as np
import polars as pl

from rollrate.errors import TooLittleData, require
from rollrate.lazy import pandas as pd
from rollrate.models.segments.inputs import MapInputs
from rollrate.models.segments.profiles import cluster_names, profiles
from rollrate.models.segments.som import Floats, Indices, map_shape, nearest, train_map
from rollrate.notes import note

__all__ = ["Segmentation", "assign_segments", "fit_segments", "profiles"]

_FORMAT = 1
_FEWEST_LOANS = 50
_LOANS_PER_CLUSTER = 10
_MOST_CLUSTERS = 15


@dataclass(frozen=True)
class Segmentation:
    """A trained map and its clusters. The lists about nodes run row by row over the grid."""

    inputs: MapInputs
    shape: tuple[int, int]
    names: list[str]  # the largest segment first
    codebook: list[list[float]]
    node_clusters: list[int]  # positions in `names`
    node_loans: list[int]
    node_distances: list[float]
    errors: list[float]
    within_ss: list[float]  # for 1, 2, … clusters

    def assign(self, fields: pl.DataFrame) -> pl.Series:
        """The segment of each loan, whether or not the map was trained on it."""
        return self.segments_at(self.place(fields))

    def place(self, fields: pl.DataFrame) -> Indices:
        """The node of each loan."""
        codebook = np.array(self.codebook)
        winners = [nearest(self.inputs.encode(batch), codebook)[0] for batch in fields.iter_slices(100_000)]
        return np.concatenate(winners) if winners else np.empty(0, dtype=np.intp)

    def segments_at(self, nodes: Indices) -> pl.Series:
        return self._node_segments().gather(nodes)

    def training(self) -> pl.DataFrame:
        """epoch, error: the mean distance from a loan to its node. Epoch 0 is the untrained map."""
        return pl.DataFrame({"epoch": range(len(self.errors)), "error": self.errors})

    def nodes(self) -> pl.DataFrame:
        """row, column, loans, distance, segment. Distance is the U-matrix, scaled to a maximum of 1."""
        return self._grid().with_columns(
            loans=pl.Series(self.node_loans),
            distance=pl.Series(self.node_distances),
            segment=self._node_segments(),
        )

    def planes(self) -> pl.DataFrame:
        """row, column, field, value: each node in original units, and as shares for "<field>: <category>"."""
        return pl.concat(
            self._grid().with_columns(field=pl.lit(label), value=pl.Series(values))
            for label, values in self.inputs.decode(np.array(self.codebook)).items()
        )

    def elbow(self) -> pl.DataFrame:
        """clusters, within_ss, chosen: the loans' sum of squares about their clusters' means."""
        curve = pl.DataFrame({"clusters": range(1, len(self.within_ss) + 1), "within_ss": self.within_ss})
        return curve.with_columns(chosen=pl.col("clusters") == len(self.names))

    def to_json(self) -> str:
        return json.dumps({"format": _FORMAT, **asdict(self)}, allow_nan=False)

    @classmethod
    def from_json(cls, text: str) -> Self:
        saved = json.loads(text)
        if not isinstance(saved, dict) or saved.pop("format", None) != _FORMAT:
            raise ValueError("This is not a segmentation that this version of rollrate can read. Refit it.")
        saved.update(inputs=MapInputs.from_dict(saved["inputs"]), shape=tuple(saved["shape"]))
        return cls(**saved)

    def _grid(self) -> pl.DataFrame:
        row, column = np.unravel_index(np.arange(len(self.codebook)), self.shape)
        return pl.DataFrame({"row": row, "column": column})

    def _node_segments(self) -> pl.Series:
        return pl.Series("segment", self.names, dtype=pl.String).gather(self.node_clusters)


def assign_segments(saved_map: str | Path, loans: pl.DataFrame | pd.DataFrame) -> list[str]:
    """Each loan's segment on the map saved in this file. `loans` has the columns of the table of that name.

    >>> from pathlib import Path
    >>> saved = next(Path("rollrate-home/lake/demo-mortgages").glob("steps/*/segments.json"))
    >>> len(rollrate.assign_segments(saved, rollrate.read_book("tapes").table("loans").head(3)))
    3
    """
    fields = loans if isinstance(loans, pl.DataFrame) else pl.from_pandas(loans)
    return Segmentation.from_json(Path(saved_map).read_text("utf-8")).assign(fields).to_list()


def fit_segments(
    fields: pl.DataFrame, *, seed: int = 0, shape: tuple[int, int] | None = None, clusters: int | None = None
) -> Segmentation:
    """Map and cluster loans by their origination fields, numeric or text. The order of rows has no effect.

    By default the map is sized from the number of loans, and the number of clusters is at the elbow.
    """
    if shape is not None and min(shape) < 2:
        raise ValueError(f"The map needs at least 2 rows and 2 columns; got {shape}.")
    if clusters is not None and clusters < 1:
        raise ValueError(f"Ask for at least 1 cluster; got {clusters}.")
    require(fields.height, _FEWEST_LOANS, "loans")

    sample = fields.sort(pl.all())
    inputs = MapInputs.fit(sample)
    used = [field.name for field in inputs.fields]
    if not used:
        raise TooLittleData("no origination field varies between loans; needs 1")
    if unused := [name for name in fields.columns if name not in used]:
        note("info", f"The map leaves out fields with too little usable variation: {', '.join(unused)}.")

    points = inputs.encode(sample)
    rows, columns = shape or map_shape(fields.height)
    som = train_map(points, (rows, columns), seed)
    winners, _ = nearest(points, som.codebook)
    node_clusters, within_ss = _cluster_nodes(points, winners, som.codebook, clusters)
    members = [sample.filter(node_clusters[winners] == i) for i in range(node_clusters.max() + 1)]
    return Segmentation(
        inputs=inputs,
        shape=(int(rows), int(columns)),
        names=cluster_names(inputs, members),
        codebook=som.codebook.tolist(),
        node_clusters=node_clusters.tolist(),
        node_loans=np.bincount(winners, minlength=rows * columns).tolist(),
        node_distances=som.distance_map(scaling="mean").ravel().tolist(),
        errors=som.errors,
        within_ss=within_ss.tolist(),
    )


def ward(centres: Floats, sizes: Indices) -> tuple[list[Indices], Floats]:
    """Ward's method on groups of points, given as means and sizes.

    Returns the groups' labels, and the sum of squares that merging has added, for 1, 2, … clusters.
    SciPy's version takes no sizes, so it would give a node of one loan the say of a node of a thousand.
    """
    means, mass = centres.copy(), sizes.astype(float)
    labels = np.arange(len(means))

    def merging_costs(i: int) -> Floats:
        costs = mass * mass[i] / (mass + mass[i]) * ((means - means[i]) ** 2).sum(axis=1)
        costs[labels != np.arange(len(labels))] = costs[i] = np.inf
        return np.asarray(costs)

    costs = np.array([merging_costs(i) for i in range(len(means))])
    cuts, added = [labels], [0.0]
    for _ in range(len(means) - 1):
        kept, gone = divmod(int(costs.argmin()), len(means))
        added.append(added[-1] + costs[kept, gone])
        means[kept] = np.average(means[[kept, gone]], axis=0, weights=mass[[kept, gone]])
        mass[kept] += mass[gone]
        labels = np.where(labels == gone, kept, labels)
        costs[gone] = costs[:, gone] = np.inf
        costs[kept] = costs[:, kept] = merging_costs(kept)
        cuts.append(labels)
    return cuts[::-1], np.array(added[::-1])


def elbow_count(within_ss: Floats) -> int:
    """The count at which the curve lies furthest below the line between its ends."""
    if (exact := np.flatnonzero(within_ss <= 1e-9 * within_ss[0])).size:
        return int(exact[0]) + 1
    if len(within_ss) < 3:
        return len(within_ss)
    line = np.linspace(within_ss[0], within_ss[-1], len(within_ss))
    return int((line - within_ss)[1:-1].argmax()) + 2


def _cluster_nodes(
    points: Floats, winners: Indices, codebook: Floats, clusters: int | None
) -> tuple[Indices, Floats]:
    """Each node's cluster, numbered from the largest, and the sums of squares for the elbow."""
    _, seats, sizes = np.unique(winners, return_inverse=True, return_counts=True)
    centres = np.column_stack([np.bincount(seats, column) for column in points.T]) / sizes[:, None]
    cuts, added = ward(centres, sizes)
    most = min(_MOST_CLUSTERS, len(points) // _LOANS_PER_CLUSTER)
    within_ss = ((points - centres[seats]) ** 2).sum() + added[: max(most, clusters or 0)]
    clusters = clusters or elbow_count(within_ss)
    require(len(cuts), clusters, "map nodes with loans")

    labels = cuts[clusters - 1]
    ranks = np.argsort(np.argsort(-np.bincount(labels, sizes), kind="stable"))
    # An empty node goes with the nearest loans, in case a new loan lands on it.
    node_seats, _ = nearest(codebook, centres)
    node_seats[winners] = seats
    return ranks[labels[node_seats]], within_ss
