"""Celery workers that share a home, and how a step hands part of its work to the idle ones.

A step writes each call into the home and invites the workers. Whoever locks a call first makes it. The step takes
calls too, and makes again any that a worker left without a result. So it never waits for a worker to come free,
and neither a worker's death nor its error is lost.
"""

import logging
import os
import pickle
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, quote, urlencode

from filelock import FileLock, Timeout

from rollrate.errors import InputError
from rollrate.notes import collect_notes, note
from rollrate.spread import Result, in_turn
from rollrate.storage.home import Home, write_atomically

BROKER_VARIABLE = "ROLLRATE_BROKER"
SHARE_TASK = "rollrate.share"


def broker() -> str | None:
    """The broker's address. With TLS, its certificate is checked unless the address says otherwise."""
    url = os.environ.get(BROKER_VARIABLE)
    if not url or not url.startswith("rediss://"):
        return url or None
    address, _, query = url.partition("?")
    options = dict(parse_qsl(query))
    # Celery demands this option and advises CERT_REQUIRED, which redis-py refuses. Both take `required`.
    options["ssl_cert_reqs"] = options.get("ssl_cert_reqs", "required").lower().removeprefix("cert_")
    return f"{address}?{urlencode(options, safe='/', quote_via=quote)}"


def on_worker() -> bool:
    celery = sys.modules.get("celery")
    return bool(celery and celery.current_task)


def celery_app() -> Any:
    """Dagster's Celery app, on the broker. It is known to answer."""
    url = broker()
    if not url or not url.startswith(("redis://", "rediss://")):
        raise InputError(
            f"Set {BROKER_VARIABLE} to a Redis server's address, such as redis://127.0.0.1:6379/0."
        )
    try:
        import redis
        from dagster_celery.config import DEFAULT_CONFIG
        from dagster_celery.make_app import make_app
    except ImportError:
        raise InputError(
            f'{BROKER_VARIABLE} is set, but Celery is not installed. Unset it, or run pip install ".[celery]".'
        ) from None
    try:
        with redis.Redis.from_url(url, socket_connect_timeout=10) as server:
            server.ping()
    except (redis.RedisError, ValueError, TypeError) as error:
        hint = (
            " Name its issuer's certificate with ?ssl_ca_certs=FILE."
            if "CERTIFICATE_VERIFY" in str(error)
            else ""
        )
        raise InputError(f"{BROKER_VARIABLE} names no Redis server that answers: {error}{hint}") from None
    return make_app({"broker": url, "backend": url, "config_source": DEFAULT_CONFIG})


def require_workers() -> None:
    with celery_app() as app:
        if not app.control.ping(timeout=10, limit=1):
            raise InputError(
                f"No worker answers at {BROKER_VARIABLE}. Start one with `rollrate worker`, "
                "or unset it to run on this machine."
            )


def spread(calls: Sequence[Callable[[], Result]], folder: Path) -> Iterator[Result]:
    """Each call's result, in order. `folder` is in the home."""
    if not broker() or len(calls) < 2:
        yield from in_turn(calls)
        return
    with tempfile.TemporaryDirectory(dir=folder, prefix=".", ignore_cleanup_errors=True) as scratch:
        paths = [Path(scratch) / str(index) for index in range(len(calls))]
        with celery_app() as app:
            for path, call in zip(paths, calls, strict=True):
                write_atomically(path, pickle.dumps(call))
                app.send_task(SHARE_TASK, [Home.locate().portable(path)], ignore_result=True)
        for path in paths:
            with suppress(Timeout):
                _make(path, wait=False)
        for path in paths:
            _make(path, wait=True)
            result, notes = pickle.loads(path.with_suffix(".result").read_bytes())
            for remark in notes:
                note(*remark)
            yield result


def share(name: str) -> None:
    """A worker's answer to an invitation, which may come after the step has ended."""
    home = Home.locate()
    path = (home.path / name).resolve()
    if path.is_relative_to(home.lake) and path.exists():
        with suppress(Timeout):
            if _make(path, wait=False):
                logging.getLogger(__name__).info("Made the call %s", name)


def _make(path: Path, wait: bool) -> bool:
    """False if the call had been made already."""
    with FileLock(path.with_suffix(".lock"), timeout=-1 if wait else 0):
        if path.with_suffix(".result").exists():
            return False
        with collect_notes() as notes:
            result = pickle.loads(path.read_bytes())()
        write_atomically(path.with_suffix(".result"), pickle.dumps((result, notes)))
        return True
