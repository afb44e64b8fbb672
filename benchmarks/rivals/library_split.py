"""What the scanner does, by libraries: Polars's CSV reader cuts the cells, and Arrow numbers their spellings."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from rollrate.tapes.formats.coded import Coded


def split(data: bytes, separator: str, positions: Sequence[int]) -> tuple[dict[int, Coded], NDArray[Any]]:
    """It takes every line to be as wide as the first, so it is spared the search for ragged ones."""
    width = data[: data.index(b"\n")].count(separator.encode()) + 1
    held = [at for at in positions if at <= width]
    cells = pl.read_csv(
        data,
        separator=separator,
        has_header=False,
        quote_char=None,
        infer_schema=False,
        columns=[at - 1 for at in held],
    )
    found = {at: _coded(column) for at, column in zip(held, cells, strict=True)}
    return {at: found.get(at) or Coded.empty(len(cells)) for at in positions}, np.full(len(cells), width)


def _coded(column: pl.Series) -> Coded:
    if column.null_count() == len(column):
        return Coded.empty(len(column))
    encoded = column.to_arrow().dictionary_encode()
    spellings = pl.concat([pl.Series([None], dtype=pl.String), pl.Series(encoded.dictionary)])
    return Coded(spellings, (encoded.indices.fill_null(-1).to_numpy() + 1).astype(np.uint32))
