"""Celery workers that share a home, and the broker through which they are reached."""

import os
import sys
from typing import Any
from urllib.parse import parse_qsl, quote, urlencode

from rollrate.errors import InputError

BROKER_VARIABLE = "ROLLRATE_BROKER"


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
