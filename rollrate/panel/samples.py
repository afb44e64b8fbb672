"""Which sample a loan or pool belongs to. The id alone decides, so a test loan stays unseen at every refresh."""

import hashlib

import polars as pl


def samples_of(ids: pl.Series) -> pl.Series:
    def sample(name: str) -> str:
        bucket = int(hashlib.md5(name.encode(), usedforsecurity=False).hexdigest()[:8], 16) % 100
        return "train" if bucket < 65 else "validation" if bucket < 80 else "test"

    return pl.Series("sample", [sample(name) for name in ids], dtype=pl.String)
