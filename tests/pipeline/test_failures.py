"""A run that fails says so wherever its book's results are read."""

import shutil

import openpyxl
import pytest

import rollrate
from pipelines.runner import run_book
from resources.lake import BookStore
from rollrate.errors import InputError
from tests.pipeline.homes import keeping
from tests.support import query

# A name that would act in a page or a shell, if it were not kept as text.
BAD = "<img src=x> $(touch ran).csv"


def spoil(folder):
    (folder / BAD).write_text("a,b\n1,2\n")


def test_a_failed_delivery_shows_everywhere_until_the_book_is_rebuilt(home, tapes, command, tmp_path):
    folder = shutil.copytree(tapes, home.create().inbox / "a")
    run_book(home, "a")
    [(allowance,)] = query(home, "SELECT sum(allowance) FROM allowance")
    page, row = home.report("a").read_text(), ["a", "2026-06", f"{allowance:,.0f}", "USD"]
    spoil(folder)
    changed = command("status").out
    with pytest.raises(InputError) as error:
        run_book(home, "a")

    said = str(error.value)
    assert BAD in said
    assert said in (folder / "~FAILED.txt").read_text()
    assert "&lt;img src=x&gt;" in home.report("a").read_text()
    assert "<img src=x>" not in home.report("a").read_text()
    assert said in query(home, "SELECT text FROM notes WHERE kind = 'warning' AND step = 'run'")[0][0]
    counted = command("sql", "SELECT count(*) FROM loans", "--csv")
    assert (counted.out.split()[-1], said in counted.err) == ("40", True)
    assert said in command("export", "a", tmp_path / "a.xlsx").err
    assert any(
        said in str(cell)
        for cells in openpyxl.load_workbook(tmp_path / "a.xlsx").active.values
        for cell in cells
    )
    assert any(said in text for text in rollrate.open_book("a", home.path).notes["text"])
    status = command("status").out
    assert (status.splitlines()[2].split()[:4], status.splitlines()[2].split()[-1]) == (row, "failed")
    assert said in status
    assert "The allowance of a: The data is synthetic. Assumed:" in status
    assert "files changed" in changed

    (folder / BAD).unlink()
    run_book(home, "a", "panel")
    assert said in command("status").out
    run_book(home, "a")
    assert command("status").out.splitlines()[2].split()[-1] == "ok"
    assert command("sql", "SELECT 1").err == ""
    assert query(home, "SELECT * FROM notes WHERE step = 'run'") == []
    assert not (folder / "~FAILED.txt").exists()
    assert home.report("a").read_text().count('role="alert"') == page.count('role="alert"')


def test_the_users_command_gets_each_failure_as_text(home, tapes, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ROLLRATE_ON_FAILURE", keeping(log := tmp_path / "alerts"))
    arguments = ("run", tapes, "--book", "a", "--until", "panel")
    assert (command(*arguments).status, log.exists()) == (0, False)
    spoil(tapes)
    assert command(*arguments).status == 2
    assert log.read_text().startswith(f"a A run of a failed. {BAD} is in no known layout")
    assert not (tmp_path / "ran").exists()
    # Only the inbox is written to.
    assert not (tapes / "~FAILED.txt").exists()

    result = command(*arguments, "--on-failure", "exit 3")
    assert (result.status, "ended with status 3" in result.err) == (2, True)
    monkeypatch.setattr("pipelines.alerts.COMMAND_SECONDS", 0.2)
    assert "was ended after" in command(*arguments, "--on-failure", "sleep 60").err


def test_a_folder_that_is_gone_fails_the_book_but_a_slip_in_typing_does_not(home, tapes, command):
    run_book(home, "a", "panel", folder=tapes)
    for slip in (("--until", "pannel"), ("--as-of", "March")):
        assert command("run", tapes, "--book", "a", *slip).status == 2
    assert command("sql", "SELECT 1").err == ""
    shutil.rmtree(tapes)
    assert command("run", tapes, "--book", "a").status == 2
    assert "does not exist" in command("sql", "SELECT 1").err


def test_a_killed_run_shows_before_any_other_has_cleared_up(home, tapes, command):
    run_book(home, "a", "panel", folder=tapes)
    with home.lock("a"):
        BookStore(home, "a").begin("killed")
        assert command("sql", "SELECT 1").err == ""
        living = command("status").out
    assert "ended without finishing" in command("sql", "SELECT 1").err
    assert "ended without finishing" in command("status").out
    assert living.splitlines()[2].split()[-1] == "running"


def test_status_says_what_in_the_inbox_is_not_read(home, command):
    for name in ("tape.csv", "Q1 2026/tape.csv", "Q1-2026/tape.csv", "empty/notes.pdf", ".DS_Store"):
        (home.create().inbox / name).parent.mkdir(exist_ok=True)
        (home.inbox / name).write_text("x")
    status = command("status").out
    assert "inbox/tape.csv is not read. It is not in a book's folder." in status
    assert "inbox/Q1-2026 is not read. It would be the same book as inbox/Q1 2026." in status
    assert "inbox/empty holds no tape" in status
    assert "`rollrate ui` is not running" in status
    assert "DS_Store" not in status
