"""A page of the home's books, served with their reports on loopback. It serves no other file."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import quote, unquote, urlsplit

from pipelines.status import figures_of
from resources.links import HOST, local_url
from rollrate.report.page import templates
from rollrate.storage.closes import standing_closes
from rollrate.storage.home import Home
from rollrate.storage.manifest import PUBLISHED, Manifest
from rollrate.storage.results import StoredResults
from rollrate.storage.status import troubles


def index_page(home: Home) -> str:
    books = []
    for name in home.books():
        results = StoredResults(home, name, Manifest.read(home.lake / name / PUBLISHED))
        cut_off, allowance, caveat = figures_of(results)
        pages = {"Summary": home.summary(name), "Report": home.report(name)}
        books.append(
            {
                "name": name,
                "cut_off": cut_off,
                "allowances": allowance.split(", "),
                "closed": next(
                    (f"{close.period:%Y-%m}" for close in reversed(standing_closes(home, name))), "-"
                ),
                "links": {
                    text: f"/reports/{quote(name)}/{page.name}"
                    for text, page in pages.items()
                    if page.exists()
                },
                "troubles": [trouble.text for trouble in troubles(home, name)],
                "caveat": caveat,
            }
        )
    return templates().get_template("books.html").render(books=books, dagster=local_url(home, "dagster"))


def _page(home: Home, path: str) -> bytes | None:
    if path == "/":
        return index_page(home).encode()
    for book in home.books():
        for page in (home.summary(book), home.report(book)):
            if path == f"/reports/{book}/{page.name}" and page.exists():
                return page.read_bytes()
    return None


@contextmanager
def serving_reports(home: Home, port: int) -> Iterator[None]:
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            # Another site could otherwise point its own name at this address, and read the reports.
            if self.headers.get("Host", "").rsplit(":", 1)[0] not in (HOST, "localhost"):
                self.send_error(HTTPStatus.FORBIDDEN)
            elif (page := _page(home, unquote(urlsplit(self.path).path))) is None:
                self.send_error(HTTPStatus.NOT_FOUND)
            else:
                self.send_response(HTTPStatus.OK)
                self.send_header("Content-Type", "text/html; charset=utf-8")
                self.send_header("Content-Length", str(len(page)))
                self.send_header("Cache-Control", "no-store")
                self.end_headers()
                self.wfile.write(page)

        def log_message(self, format: str, *args: Any) -> None:
            """The terminal is kept for news of the books."""

    with ThreadingHTTPServer((HOST, port), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
