import polars as pl

from rollrate.panel.panel import Panel, Shard
from rollrate.parts import Aside, by_lot, gathered

LOANS = pl.DataFrame({"loan_id": [f"loan {n}" for n in range(90)], "product": ["car", "car", "home"] * 30})


def test_frames_that_were_put_aside_come_back_in_order_as_often_as_wanted():
    aside = Aside([LOANS[:40], LOANS.clear(), LOANS[40:70]])
    assert gathered(aside).equals(LOANS[:70])
    aside.add(LOANS[70:])
    assert [len(a.collect()) + len(b.collect()) for a, b in zip(aside, aside, strict=True)] == [80, 0, 60, 40]
    assert gathered(aside).equals(LOANS)


def test_the_lot_does_not_depend_on_the_parts():
    def drawn(size, **options):
        return by_lot((part.lazy() for part in LOANS.iter_slices(size)), 40, **options)

    assert drawn(90).equals(drawn(7)) and len(drawn(7)) == 40
    assert not drawn(7).equals(drawn(7, seed=1))
    assert drawn(7, each="product")["product"].value_counts(sort=True).rows() == [("car", 40), ("home", 30)]


def test_every_row_is_dealt_to_one_shard_even_if_its_loan_is_in_none():
    panel = Panel(None, [Shard(None, part.lazy(), None) for part in LOANS[:80].iter_slices(30)])
    parts = [part.collect() for part in panel.dealt(LOANS.lazy())]
    assert parts[0].equals(pl.concat([LOANS[:30], LOANS[80:]]))
    assert parts[1].equals(LOANS[30:60]) and parts[2].equals(LOANS[60:80])
