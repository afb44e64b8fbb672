"""The Dagster instance of a home."""

import os
from importlib import resources

import dagster as dg
import yaml

from resources.home import HOME_VARIABLE, Home, write_atomically


def open_instance(home: Home) -> dg.DagsterInstance:
    """Also points this process, and those it starts, at the home."""
    folder = home.create().path / "dagster"
    os.environ.update(
        {HOME_VARIABLE: str(home.path), "DAGSTER_HOME": str(folder), "DAGSTER_DISABLE_TELEMETRY": "1"}
    )
    # Two processes must not both create the databases.
    with home.lock(".dagster"):
        if not (folder / "dagster.yaml").exists():
            write_atomically(
                folder / "dagster.yaml", (resources.files("pipelines") / "dagster.yaml").read_bytes()
            )
        # Dagster takes the file's path for a pattern, and silently finds nothing if it has brackets.
        settings = yaml.safe_load((folder / "dagster.yaml").read_bytes()) or {}
        return dg.DagsterInstance.local_temp(
            str(folder), overrides=settings | {"telemetry": {"enabled": False}}
        )
