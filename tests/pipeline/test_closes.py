"""Closing periods from the command line. A close must outlast whatever happens to the home afterwards."""

import shutil
import signal
import subprocess
import sys

import openpyxl
import pytest

import rollrate
from rollrate.storage.closes import standing_closes
from tests.allowance.books import history
from tests.release import pins
from tests.risk.books import write_tape
from tests.support import query

pytestmark = pytest.mark.slow
_KILLED = """
import os, signal, sys
from pathlib import Path
from resources.closes import close_period
from rollrate.storage.home import Home

def kill(event, arguments):
    if event == "os.rename" and sys.argv[2] in Path(arguments[1]).name:
        os.kill(os.getpid(), signal.SIGKILL)

sys.addaudithook(kill)
close_period(Home.locate(Path(sys.argv[1])), "a")
"""


def deliver(folder, later):
    """The later delivery restates a loan of March as in default, liquidates two, and loses sight of one."""
    folder.mkdir(exist_ok=True)
    loans = [history("steady", [0] * 5), history("past", [0] * 5, left=-29), history("drop", [3, 3], end=-3)]
    loans.append(history("bad", [3, 3], end=-3, balance=9e4, loss=5e4))
    loans.append(history("sudden", [0, 3 * later], end=-3, balance=9e4, loss=6e4))
    rows = [row | {"net_loss": row.get("net_loss")} for rows in loans for row in rows]
    write_tape(folder, [row for row in rows if later or row["month"].month <= 3])
    with (folder / "book.toml").open("a") as file:
        file.write("[assumptions]\ncpr = 0.06\ncdr = 0.02\nseverity = 0.3\n[loss]\nsimulations = 1000\n")
    return folder


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_close_stands_through_restatements_look_backs_kills_and_a_move(home, command, tmp_path):
    def run(*options):
        result = command("run", tapes, "--book", "a", *options)
        assert result.status == 0, result.err
        return result.out

    def killed_at(name):
        ended = subprocess.run([sys.executable, "-c", _KILLED, home.path, name], check=False)
        return ended.returncode == -signal.SIGKILL

    quick, tapes = ("--until", "roll_forward"), deliver(tmp_path / "tapes", later=False)
    run(*quick)
    [(reported,)] = query(home, "SELECT allowance FROM allowance_summary WHERE standard = 'ifrs9'")
    assert killed_at("close.json") and not standing_closes(home, "a")
    assert f"IFRS 9 allowance {reported:,.2f}" in command("close", "a", "--note", "Signed off").out
    assert "closed up to 2024-03" in command("close", "a").err
    [folder] = (home.lake / "a" / "closes").iterdir()
    kept = contents(folder)

    deliver(tapes, later=True)
    assert "is closed, and this run differs" in run("--as-of", "2024-03", *quick)
    shown = run()
    assert "restate 2024-03" in shown and "loan drop: 10,000.00" in shown and "Provision, CECL" in shown
    lines = dict(query(home, "SELECT line, amount FROM roll_forward WHERE standard = 'ifrs9'"))
    assert (lines["opening"], lines["charge_offs"]) == (reported, -110_000)
    assert query(home, "SELECT round(sum(opening), 6) FROM allowance_movement") == [(round(reported, 6),)]
    assert query(home, "SELECT loan_id FROM allowance WHERE stage = 3") == [("past",)]
    assert "Closed in 2024-03" in command("explain", "a", "past", "--sheet", tmp_path / "past.xlsx").out

    # Killed once the close is made, but before the warehouse shows it.
    assert killed_at("warehouse.duckdb") and command("close", "a").status == 2
    assert query(home, "SELECT count(DISTINCT period) FROM closed_allowance") == [(2,)]
    assert "Reopen the later periods first" in command("reopen", "a", "2024-03", "--reason", "x").err
    assert command("reopen", "a", "2024-06", "--reason", "Wrong tape").status == 0
    assert query(home, "SELECT note, reason FROM closes ORDER BY number") == [
        ("Signed off", None),
        (None, "Wrong tape"),
    ]
    assert command("export", "a", tmp_path / "june.xlsx", "--period", "2024-06").status == 2
    assert command("export", "a", tmp_path / "march.xlsx", "--period", "2024-03").status == 0
    sheets = openpyxl.load_workbook(tmp_path / "march.xlsx")
    assert any(pytest.approx(reported) in row for row in sheets["Summary"].values)
    assert ("assumptions.cdr", "0.02") in sheets["settings"].values and "raw" in sheets
    assert contents(folder) == kept

    moved = shutil.copytree(home.path, tmp_path / "moved")
    assert command("reopen", "a", "2024-03", "--reason", "x").status == 0
    assert "reopened after its last run" in command("close", "a").err
    shutil.rmtree(home.path)
    assert query(moved, "SELECT allowance FROM closed_allowance_summary WHERE standard = 'ifrs9'") == [
        (reported,)
    ]
    book = rollrate.open_book("a", moved)
    assert book.table("closed_allowance")["allowance"].sum() == pytest.approx(reported)
    (moved / folder.relative_to(home.path) / "allowance.parquet").write_bytes(kept["ecl.parquet"])
    with pytest.raises(rollrate.InputError, match="has changed since 2024-03 was closed"):
        book.table("closed_allowance")


def test_a_home_of_the_first_release_shows_its_allowance_and_is_closed_after_a_run(home, command, tmp_path):
    shutil.move(pins.unpack_home(tmp_path), home.path)
    [(ifrs9, cecl)] = query(home, "SELECT sum(allowance), sum(ecl_lifetime) FROM allowance")
    shown = command("status").out
    assert f"{ifrs9:,.0f} USD IFRS 9, {cecl:,.0f} USD CECL" in shown
    for arguments in (("close", pins.STORED_BOOK), ("explain", pins.STORED_BOOK, "1")):
        assert "Run the book again" in command(*arguments).err
    assert command("run", home.inbox / pins.STORED_BOOK, "--until", "roll_forward").status == 0
    assert command("close", pins.STORED_BOOK).status == 0
