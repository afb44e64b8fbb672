"""Keep Dagster's SQLite files open during a run.

Dagster connects afresh for each statement. SQLite then syncs and checkpoints the file every time that its last
connection closes, which is most of a small book's run. One idle connection to each file spares that.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

from sqlalchemy import Engine, event


@contextmanager
def kept_open(folder: Path) -> Iterator[None]:
    """Applies to every SQLite file under the folder that SQLAlchemy opens inside the block."""
    held: set[str] = set()
    with ExitStack() as stack:

        def on_connect(db: Any, _: object) -> None:
            if not isinstance(db, sqlite3.Connection):
                return
            file = db.execute("PRAGMA database_list").fetchone()[2]
            if Path(file).is_relative_to(folder) and db.execute("PRAGMA journal_mode").fetchone() == ("wal",):
                # With a write-ahead log, a power cut can then lose the last events but cannot damage the file.
                db.execute("PRAGMA synchronous = NORMAL")
                if file not in held:
                    held.add(file)
                    idle = stack.enter_context(closing(sqlite3.connect(file, check_same_thread=False)))
                    idle.execute("PRAGMA schema_version").fetchall()

        event.listen(Engine, "connect", on_connect)
        stack.callback(event.remove, Engine, "connect", on_connect)
        yield
