import polars as pl
import pytest
from sklearn.metrics import adjusted_rand_score

import rollrate
from rollrate.errors import InputError
from rollrate.models.segments import build
from rollrate.settings import load_settings
from rollrate.synthetic import write_book
from tests.support import book_in, remarks


def test_planted_clusters_are_recovered_on_a_map_that_is_not_square(mortgages):
    placed = mortgages["segments"].join(pl.read_parquet(mortgages.truth / "loans.parquet"), on="loan_id")
    assert len(placed) == 4_000
    assert adjusted_rand_score(placed["cluster"], placed["segment"]) > 0.97
    assert mortgages["segment_nodes"]["row"].max() != mortgages["segment_nodes"]["column"].max()


def test_vintage_stays_off_the_map(mortgages):
    assert not {"original_rate", "region", "vintage"} & set(mortgages["segment_profiles"]["field"])
    assert "leaves out the interest rate" in remarks(mortgages, "info")


def test_the_saved_map_places_loans_where_the_table_has_them(mortgages, tmp_path):
    segments, path = mortgages["segments"]["segment"].to_list(), tmp_path / "map.json"
    path.write_bytes(mortgages.file("segments", "segments.json"))
    for loans in (mortgages["loans"], mortgages["loans"].to_pandas()):
        assert rollrate.assign_segments(path, loans) == segments


def test_each_loan_is_on_one_of_the_modification_maps(mortgages):
    truth = pl.read_parquet(mortgages.truth / "loans.parquet").drop_nulls("modification_month")
    members = mortgages["modification_segments"]
    assert set(members.filter(population="modified")["loan_id"]) == set(truth["loan_id"])
    for table in (
        "segment_summary",
        "segment_nodes",
        "modification_segment_summary",
        "modification_segment_nodes",
    ):
        assert mortgages[table]["loans"].sum() == len(members) == 4_000


def test_a_large_book_is_sampled_and_then_placed_in_full_whatever_its_shards(tmp_path, monkeypatch):
    monkeypatch.setattr(build, "_TRAINING_LOANS", 700)
    write_book(tmp_path, "freddie", loans=2_000, months=6)
    whole, split, other = (
        book_in(tmp_path / "tapes", **settings) for settings in ({}, {"shard_rows": 3_000}, {"seed": 2})
    )
    saved = [book.file("segments", "segments.json") for book in (whole, split, other)]
    assert saved[0] == saved[1] != saved[2] and len(split.parts("segments")) > 2
    assert whole["segment_profiles"].equals(split["segment_profiles"])
    placed = split["segments"].join(pl.read_parquet(tmp_path / "truth" / "loans.parquet"), on="loan_id")
    assert split["segment_nodes"]["loans"].sum() == len(placed) == len(whole["loans"]) > 1_400
    assert adjusted_rand_score(placed["cluster"], placed["segment"]) > 0.9


def test_settings_choose_fields_and_declared_inputs_are_added(tmp_path):
    write_book(tmp_path, "loanstats", loans=200)
    book = book_in(
        tmp_path / "tapes",
        segments={"fields": ["score", "ltv"], "clusters": 2},
        inputs={"accounts": {"column": "open_acc"}},
    )
    assert set(book["segment_profiles"]["field"]) == {"score", "extra_accounts"}
    assert len(book["segment_summary"]) == 2
    assert "the same for every loan: ltv" in remarks(book, "info")


def test_an_outcome_cannot_be_mapped(tmp_path):
    (tmp_path / "book.toml").write_text('[segments]\nfields = ["net_loss"]')
    with pytest.raises(InputError, match="net_loss is not a field that can be mapped"):
        load_settings(tmp_path)


def test_a_thin_book_has_no_segments_but_keeps_its_matrix(tmp_path):
    write_book(tmp_path, "freddie", loans=30)
    book = book_in(tmp_path / "tapes")
    assert set(book["transitions"]["segment"]) == {"all"}
    assert "The segments were skipped: 30 loans; needs 50." in remarks(book, "skipped")
    assert book.file("segments", "segments.json") is None
