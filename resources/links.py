"""The ports of a home's web pages, and the links between them that runs store."""

import json
import os
import re
import sqlite3
from contextlib import closing
from pathlib import Path
from urllib.parse import quote

from rollrate import system
from rollrate.storage.home import Home, write_atomically

HOST = "127.0.0.1"
_EVENTS = {"event_logs": "event", "asset_keys": "last_materialization"}
# For each UI: how a link to it goes on after the port, and the other UI's files and columns that hold such links.
_STORED_LINKS = {
    "dagster": ("/runs/", "mlflow/mlflow.db", {"tags": "value"}),
    "reports": ("/reports/", "dagster/history/runs/*.db", _EVENTS),
    "mlflow": (
        "/#/experiments/",
        "dagster/history/runs/*.db",
        _EVENTS,
    ),
}


def port_of(home: Home, ui: str) -> int:
    """The port that the environment names, or else that which the home's `rollrate ui` last had."""
    usual = {"dagster": 3000, "reports": 3100, "mlflow": system.mlflow_port()}
    return int(os.environ.get(f"ROLLRATE_{ui.upper()}_PORT") or (usual | _remembered(home))[ui])


def local_url(home: Home, ui: str) -> str:
    return f"http://{HOST}:{port_of(home, ui)}"


def report_url(home: Home, book: str, file: str) -> str:
    return f"{local_url(home, 'reports')}/reports/{quote(book)}/{file}"


def use_ports(home: Home, ports: dict[str, int]) -> None:
    """Make the links of later runs lead to these ports, and those of earlier runs too."""
    for ui, port in ports.items():
        os.environ[f"ROLLRATE_{ui.upper()}_PORT"] = str(port)
        if _remembered(home).get(ui) != port:
            path, files, columns = _STORED_LINKS[ui]
            for database in home.path.glob(files):
                _relink(database, columns, path, port)
    write_atomically(_file(home), json.dumps(ports).encode())


def _relink(database: Path, columns: dict[str, str], path: str, port: int) -> None:
    link = re.compile(rf"(?<=http://{re.escape(HOST)}:)\d+(?={re.escape(path)})")
    with closing(sqlite3.connect(database, timeout=60)) as db, db:
        db.create_function("relinked", 1, lambda text: link.sub(str(port), text))
        tables = {name for (name,) in db.execute("SELECT name FROM sqlite_master")}
        for table in tables & set(columns):
            column = columns[table]
            db.execute(f"UPDATE {table} SET {column} = relinked({column}) WHERE instr({column}, ?)", (path,))


def _file(home: Home) -> Path:
    return home.path / "dagster" / "ports.json"


def _remembered(home: Home) -> dict[str, int]:
    return json.loads(_file(home).read_bytes()) if _file(home).exists() else {}
