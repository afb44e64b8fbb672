"""Keep Dagster's SQLite event log open during a run.

Dagster makes an engine, connects, syncs and checkpoints for each statement, which is most of a small book's run.
With a Dagster that works another way, this does nothing.
"""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any
from unittest.mock import patch

from sqlalchemy import Engine, create_engine, event

_MODULE = "dagster._core.storage.event_log.sqlite.sqlite_event_log"
_BUSY_SECONDS = 60


@contextmanager
def kept_open() -> Iterator[None]:
    with ExitStack() as stack:

        @cache
        def engine_for(url: str) -> Engine:
            engine = create_engine(url, connect_args={"timeout": _BUSY_SECONDS})
            # With a write-ahead log, a power cut can then lose the last events but cannot damage the file.
            event.listen(engine, "connect", lambda db, _: db.execute("PRAGMA synchronous = NORMAL"))
            stack.callback(engine.dispose)
            stack.enter_context(patch.object(engine, "dispose", lambda: None))
            return engine

        def reuse(url: str, **_: Any) -> Engine:
            return engine_for(url)

        if hasattr(sys.modules.get(_MODULE), "create_engine"):
            stack.enter_context(patch(f"{_MODULE}.create_engine", reuse))
        yield
