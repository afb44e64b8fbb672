import polars as pl
import pytest

from rollrate.errors import InputError
from rollrate.synthetic import process, write_book
from rollrate.synthetic.book import LAYOUTS


def contents(out):
    return {path.relative_to(out): path.read_bytes() for path in out.rglob("*") if path.is_file()}


def test_the_seed_decides_every_byte(tmp_path):
    for name, seed in [("a", 1), ("b", 1), ("c", 2)]:
        write_book(tmp_path / name, "freddie", 100, seed, months=24)
    assert contents(tmp_path / "a") == contents(tmp_path / "b") != contents(tmp_path / "c")
    assert contents(tmp_path / "a" / "macro") == contents(tmp_path / "c" / "macro")


@pytest.mark.parametrize("layout", [name for name in LAYOUTS if name != "lender"])
def test_the_smallest_book_is_written_and_labelled(synthetic_book, layout):
    book = synthetic_book(layout, 1, months=1)
    assert book.months["state"].to_list() == ["current"]
    assert (book.tapes / "book.toml").read_text() == "synthetic = true\n"
    assert any(book.loans["loan_id"][0] in path.read_text() for path in book.tapes.iterdir())


def test_chunks_join_up_under_one_header(tmp_path, monkeypatch):
    monkeypatch.setattr(process, "CHUNK_LOANS", 20)
    write_book(tmp_path, "lendingclub", 50, months=12)
    tape = pl.read_csv(next((tmp_path / "tapes").glob("*.csv")), infer_schema=False)
    truth = pl.read_parquet(tmp_path / "truth" / "months.parquet")
    assert tape["LOAN_ID"].n_unique() == 50
    assert tape.unique(["LOAN_ID", "MONTH"], maintain_order=True)["LOAN_ID"].equals(truth["loan_id"])
    assert sorted(path.name for path in (tmp_path / "truth").iterdir()) == ["loans.parquet", "months.parquet"]


@pytest.mark.parametrize("folder", ["tapes", "macro", "truth"])
def test_existing_files_are_left_alone(tmp_path, folder):
    (tmp_path / folder).mkdir()
    (tmp_path / folder / "UNRATE.csv").write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(InputError, match="already holds files"):
        write_book(tmp_path)
    assert contents(tmp_path) == before


def test_a_file_in_place_of_the_folder_is_refused(tmp_path):
    (tmp_path / "out").touch()
    with pytest.raises(InputError, match="Cannot write"):
        write_book(tmp_path / "out")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"layout": "fredie"}, "Choose one of: freddie"),
        ({"loans": 0}, "1 or more"),
        ({"seed": -1}, "negative"),
        ({"months": 145}, "1 to 144"),
        ({"modification_effect": float("nan")}, "out of range"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_written(tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        write_book(tmp_path, **arguments)
    assert not any(tmp_path.iterdir())
