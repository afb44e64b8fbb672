"""Asset checks: those that every table's declaration gives, and those that a step adds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import dagster as dg
import duckdb
import polars as pl

from resources.lake import Staging, scan_part
from resources.warehouse import OFFLINE, unglobbed
from rollrate.notes import note
from rollrate.tables import Table

_DECLARED = {
    "schema": "Columns, types and allowed values are as declared.",
    "key": "No two rows share a key.",
}


@dataclass(frozen=True)
class Check:
    name: str
    table: Table
    description: str
    find_faults: Callable[[pl.DataFrame], list[str]]
    blocking: bool = True
    """Otherwise each fault is a warning."""


def check_specs(tables: Sequence[Table], checks: Sequence[Check]) -> list[dg.AssetCheckSpec]:
    return [
        dg.AssetCheckSpec(name, asset=table.name, description=description, blocking=True)
        for table in tables
        for name, description in _DECLARED.items()
    ] + [
        dg.AssetCheckSpec(c.name, asset=c.table.name, description=c.description, blocking=c.blocking)
        for c in checks
    ]


class Inspection:
    """Looks at each shard as it is written, and at the whole tables afterwards."""

    def __init__(self, tables: Sequence[Table]) -> None:
        self.tables = {table.name: table for table in tables}
        self.schema_faults: dict[str, list[str]] = {name: [] for name in self.tables}

    def conform(self, name: str, frame: pl.DataFrame) -> tuple[Table, pl.DataFrame]:
        table = self.tables[name]
        frame = table.conform(frame)
        self.schema_faults[name] += [
            fault for fault in table.faults(frame) if fault not in self.schema_faults[name]
        ]
        return table, frame

    def results(
        self, staging: Staging, checks: Sequence[Check]
    ) -> tuple[list[dg.AssetCheckResult], list[str]]:
        """Each check's result, and the faults that block."""
        found = [(name, "schema", faults, True) for name, faults in self.schema_faults.items()]
        if not any(self.schema_faults.values()):
            found += [
                (name, "key", _repeated_keys(table, staging), True) for name, table in self.tables.items()
            ]
            for check in checks:
                frame = pl.concat(scan_part(path) for path in staging.paths(check.table)).collect()
                found.append((check.table.name, check.name, check.find_faults(frame), check.blocking))
        results, blocking = [], []
        for asset, name, faults, blocks in found:
            severity = dg.AssetCheckSeverity.ERROR if blocks else dg.AssetCheckSeverity.WARN
            results.append(
                dg.AssetCheckResult(
                    passed=not faults,
                    asset_key=asset,
                    check_name=name,
                    severity=severity,
                    description=" ".join(faults) or None,
                )
            )
            for fault in faults:
                if blocks:
                    blocking.append(f"{asset}: {fault}")
                else:
                    note("warning", fault)
        return results, blocking


def _repeated_keys(table: Table, staging: Staging) -> list[str]:
    rows, paths = staging.tables[table.name].rows, staging.paths(table)
    key = [column.name for column in table.key]
    if not key or rows <= 1:
        distinct = min(rows, 1)
    elif len(paths) == 1:
        distinct = scan_part(paths[0]).select(key).unique().select(pl.len()).collect().item()
    else:
        # DuckDB spills to disk, so the keys need not fit in memory.
        spill = {"temp_directory": str(staging.root / "steps" / ".spill"), "memory_limit": "1GB"}
        with duckdb.connect(config=OFFLINE | spill) as db:
            keys = db.read_parquet([unglobbed(path) for path in paths], hive_partitioning=False).select(*key)
            distinct = len(keys.distinct())
    return [f"{rows - distinct:,} rows repeat the key ({', '.join(key)})"] if rows > distinct else []
