"""What the validation tables say against the champions."""

import polars as pl


def miscalibrated(titles: dict[str, str], champions: pl.DataFrame) -> list[str]:
    failed = champions.filter(~pl.col("calibrated")).select("task", "calibration")
    return [
        f"The {titles[task]} champion is poorly calibrated: {detail}." for task, detail in failed.iter_rows()
    ]


def drifted(drift: pl.DataFrame) -> list[str]:
    fields = drift.filter("drifted")["field"].unique().sort()
    return (
        [f"The live loans differ from those that the models learnt from in {', '.join(fields)}."]
        if len(fields)
        else []
    )
