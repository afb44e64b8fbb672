"""The one job, which the command line, the sensor, the schedule and the web UI all run."""

from pathlib import Path
from typing import Any

import dagster as dg

build_book = dg.define_asset_job(
    "build_book", description="Builds every asset of one book, from tapes to report."
)


def files_config(**values: object) -> dict[str, Any]:
    """Run configuration for `BookFiles`."""
    config = {
        name: str(value) if isinstance(value, Path) else value for name, value in values.items() if value
    }
    return {"resources": {"book_files": {"config": config}}}
