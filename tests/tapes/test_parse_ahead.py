"""Files parsed apart, by processes that share a cache, make the same book."""

import subprocess
import sys
from unittest.mock import patch

import pytest

from rollrate.errors import InputError
from rollrate.settings import Settings
from rollrate.synthetic import write_book
from rollrate.tapes import deliveries
from rollrate.tapes.deliveries import parse_ahead, read_deliveries
from rollrate.tapes.formats.sources import find_files
from tests.tapes.books import write

WORKER = """
import os, sys
from pathlib import Path
from rollrate.settings import Settings
from rollrate.tapes import deliveries
folder, cache, *names = sys.argv[1:]
{before}
for name in names:
    deliveries.parse_ahead(Path(folder), name, Settings(), Path(cache))
"""


@pytest.fixture
def folder(tmp_path):
    write_book(tmp_path, "freddie", loans=40, months=14)
    return tmp_path / "tapes"


def worker(folder, cache, names, before=""):
    return subprocess.Popen([sys.executable, "-c", WORKER.format(before=before), folder, cache, *names])


def read(folder, cache):
    """The tapes, the bytes of their parts, and the files that had to be parsed."""
    with patch.object(deliveries, "open_grids", wraps=deliveries.open_grids) as opened:
        tapes = read_deliveries(folder, Settings(), cache)
    parts = [(cache / part).read_bytes() for tape in tapes for kind in tape.parts.values() for part in kind]
    return tapes, parts, sorted(call.args[1] for call in opened.call_args_list)


def test_workers_leave_nothing_to_parse(folder, tmp_path):
    names = list(find_files(folder))
    workers = [worker(folder, tmp_path / "shared", names[start::2]) for start in (0, 1)]
    assert [each.wait() for each in workers] == [0, 0]
    assert read(folder, tmp_path / "shared") == (*read(folder, tmp_path / "alone")[:2], [])


def test_a_worker_that_dies_half_way_caches_nothing(folder, tmp_path):
    names, cache = list(find_files(folder)), tmp_path / "shared"
    assert worker(folder, cache, names, "Path.write_bytes = lambda *_: os._exit(9)").wait() == 9
    assert list(cache.rglob("*.parquet"))
    assert read(folder, cache) == read(folder, tmp_path / "alone")


def test_two_workers_may_be_given_the_same_file(folder, tmp_path):
    name, cache, parse = next(iter(find_files(folder))), tmp_path / "shared", deliveries._parse_file

    def overtaken(*arguments):
        with patch.object(deliveries, "_parse_file", parse):
            parse_ahead(folder, name, Settings(), cache)
        return parse(*arguments)

    with patch.object(deliveries, "_parse_file", overtaken):
        parse_ahead(folder, name, Settings(), cache)
    (entry,) = cache.iterdir()
    assert all(path.is_file() for path in entry.iterdir())
    assert read(folder, cache)[:2] == read(folder, tmp_path / "alone")[:2]


def test_a_bad_file_is_left_for_the_whole_book_to_report(folder, tmp_path):
    write(folder, {"notes.txt": "nothing,to,see\n"})
    parse_ahead(folder, "notes.txt", Settings(), tmp_path / "cache")
    with pytest.raises(InputError, match=r"notes\.txt is in no known layout"):
        read_deliveries(folder, Settings(), tmp_path / "cache")
