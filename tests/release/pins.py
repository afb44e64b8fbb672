"""What a release promises, in forms that can be stored and compared.

`surface.json` and `home-1.tar.xz` come from the first release and never change. `results.json` holds a digest of
each table of some seeded books. After a deliberate change of method, rewrite it with `python -m tests.release.pins`.
"""

import inspect
import json
import math
import tarfile
import tempfile
from pathlib import Path

import duckdb
import polars as pl
import typer
from pydantic import BaseModel
from pydantic_core import PydanticUndefined, to_jsonable_python

import rollrate
import rollrate.synthetic
from rollrate.settings import Settings
from tests.support import query
from tests.support import rollrate as command

HERE = Path(__file__).parent
STORED_BOOK = "stored"

# No network can be fitted to these, since what a network learns depends on the processor.
_NO_NETWORKS = """
synthetic = true
models.min_events = 1_000_000
projection.paths = 20
loss.simulations = 20_000
shocks.cheap.mortgage_rate = -0.01
"""
BOOKS = {
    "fannie": (600, "shard_rows = 12_000"),
    "lendingclub": (500, "assumptions = { psa = 150, cdr = 0.04 }"),
    "ecb": (400, 'as_of = "2025-12"'),
}
"""By layout: the number of loans, and further settings."""

# These say when and by which run a result was built.
_ABOUT_RUNS = ("lineage", "report")


def write_seeded(folder, layout):
    loans, settings = BOOKS[layout]
    rollrate.synthetic.write_book(folder, layout, loans, seed=3)
    file = folder / "tapes" / "book.toml"
    file.write_text(_NO_NETWORKS + settings + "\n" + file.read_text().replace("synthetic = true", ""))
    return folder / "tapes", folder / "macro"


def unpack_home(folder):
    """A home that the first release built: one book, valued at two cut-offs, with its three champions."""
    with tarfile.open(HERE / "home-1.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder / "home"


def pin_first_models(home):
    """The loan-level champions were fitted without signs or the reference, so a run would otherwise replace them."""
    pinned = query(home, "SELECT task, version FROM champions WHERE task != 'prepayment'")
    file = home / "inbox" / STORED_BOOK / "book.toml"
    file.write_text(
        "".join(f"registry.pin.{task} = {version}\n" for task, version in pinned) + file.read_text()
    )


def stored_tables(home, book):
    with duckdb.connect(home / "warehouse.duckdb", read_only=True) as db:
        select = 'SELECT * EXCLUDE book FROM "{}" WHERE book = ?'
        return {
            name: pl.DataFrame(db.sql(select.format(name), params=[book]).to_arrow_table())
            for (name,) in db.execute("SHOW TABLES").fetchall()
            if name not in _ABOUT_RUNS
        }


def digest(frame):
    """The rows, and each column's filled cells with the sum of its sizes, its dates or its texts' lengths."""

    def total(column):
        if column.dtype == pl.String:
            column = column.str.len_chars()
        return float(f"{column.to_physical().cast(pl.Float64).abs().sum():.10g}")

    return {"rows": len(frame)} | {f"{c.name}: sum": total(c) for c in frame if c.count()}


def differences(tables, pinned, tolerance):
    """Tables and columns that were added since are no difference."""
    found = []
    for name, expected in pinned.items():
        now = digest(tables[name])
        found += [
            f"{name}.{key} was {value} and is {now.get(key)}"
            for key, value in expected.items()
            if not math.isclose(now.get(key, math.nan), value, rel_tol=tolerance, abs_tol=1e-9)
        ]
    return found


def surface():
    """A line for each thing that a user's program may rely on."""
    return sorted({*_names(), *_flags(), *_settings(Settings, ""), *_assets()})


def _names():
    for module in (rollrate, rollrate.synthetic):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            yield from _arguments(path, value)
            for member in vars(value) if inspect.isclass(value) else ():
                if not member.startswith("_"):
                    yield from _arguments(f"{path}.{member}", getattr(value, member))


def _arguments(path, value):
    yield f"name {path}"
    if inspect.isroutine(value) or (inspect.isclass(value) and not issubclass(value, Exception)):
        for place, each in enumerate(inspect.signature(value).parameters.values()):
            where = "keyword" if each.kind is each.KEYWORD_ONLY else place
            default = "" if each.default is each.empty else f" = {each.default!r}"
            yield f"argument {path}({where}: {each.name}{default})"


def _flags():
    from pipelines.cli import app

    for name, each in typer.main.get_command(app).commands.items():
        for place, parameter in enumerate(each.params):
            where = place if parameter.param_type_name == "argument" else " ".join(parameter.opts)
            yield f"command {name} {where} = {parameter.default!r}"


def _settings(section, path):
    for name, field in section.model_fields.items():
        kinds = (field.annotation, *getattr(field.annotation, "__args__", ()))
        if inner := next((k for k in kinds if inspect.isclass(k) and issubclass(k, BaseModel)), None):
            yield from _settings(inner, f"{path}{name}.")
        else:
            default = field.get_default(call_default_factory=True)
            shown = "" if default is PydanticUndefined else f" = {json.dumps(to_jsonable_python(default))}"
            yield f"setting {path}{name}{shown}"


def _assets():
    from pipelines.definitions import defs

    for spec in defs.resolve_all_asset_specs():
        for column in spec.metadata["dagster/column_schema"].columns:
            yield f"column {spec.key.to_user_string()}.{column.name}: {column.type}"
    yield from (f"automation {each.name}" for each in (*defs.jobs, *defs.sensors, *defs.schedules))
    yield from (f"run setting {name}" for name in type(defs.resources["book_files"]).model_fields)


def _rewrite_results():
    results = {}
    with tempfile.TemporaryDirectory() as scratch:
        home = unpack_home(Path(scratch))
        pin_first_models(home)
        runs = {STORED_BOOK: [home / "inbox" / STORED_BOOK]}
        for layout in BOOKS:
            tapes, macro = write_seeded(Path(scratch) / layout, layout)
            runs[layout] = [tapes, "--macro", macro]
        for book, arguments in runs.items():
            command("run", *arguments, "--book", book, home=home).check_returncode()
            results[book] = {name: digest(frame) for name, frame in stored_tables(home, book).items()}
    lines = (
        f'"{book}": {{\n' + ",\n".join(f'"{n}": {json.dumps(d)}' for n, d in tables.items()) + "\n}"
        for book, tables in results.items()
    )
    (HERE / "results.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    _rewrite_results()
