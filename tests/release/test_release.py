"""The promises made to users of the first release: its names, its results and its homes."""

import json

import pytest

from rollrate.storage.lineage import notes_of
from tests.release import pins
from tests.support import book_in, query, rollrate

RESULTS = json.loads((pins.HERE / "results.json").read_text())


def test_every_released_name_flag_setting_and_column_remains():
    released = json.loads((pins.HERE / "surface.json").read_text())
    assert sorted(set(released) - set(pins.surface())) == []


@pytest.mark.slow
@pytest.mark.parametrize("layout", pins.BOOKS)
def test_seeded_books_give_their_pinned_results(layout, tmp_path):
    book = book_in(*pins.write_seeded(tmp_path, layout))
    tables = {name: book[name] for name in RESULTS[layout] if name != "notes"}
    assert pins.differences(tables | {"notes": notes_of(book.manifest)}, RESULTS[layout], 1e-6) == []


@pytest.mark.slow
def test_a_home_of_the_first_release_runs_again_on_its_registered_models(tmp_path):
    home = pins.unpack_home(tmp_path)
    champions = "SELECT task, model, version FROM champions ORDER BY task"
    before = query(home, champions)
    assert len(before) == 3
    assert rollrate("export", pins.STORED_BOOK, tmp_path / "out.xlsx", home=home).returncode == 0

    pins.pin_first_models(home)
    result = rollrate("run", home / "inbox" / pins.STORED_BOOK, home=home)
    assert result.returncode == 0, result.stderr
    assert query(home, champions) == before
    assert query(home, "SELECT DISTINCT decision FROM champions ORDER BY 1") == [
        ("Pinned in book.toml.",),
        ("The standing champion scored this run, without retraining.",),
    ]
    assert query(home, "SELECT count(*) FROM notes WHERE text LIKE '%fitted without the reference%'") == [
        (1,)
    ]
    # Models predict in single precision, whose last digits depend on the processor.
    assert pins.differences(pins.stored_tables(home, pins.STORED_BOOK), RESULTS[pins.STORED_BOOK], 2e-3) == []
