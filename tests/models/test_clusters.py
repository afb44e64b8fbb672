import os
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy.cluster.hierarchy import fcluster, linkage
from sklearn.metrics import adjusted_rand_score

from rollrate.errors import TooLittleData
from rollrate.models.segments.clusters import Segmentation, fit_segments, profiles, ward

# score, LTV, DTI, balance
CENTRES = np.array(
    [
        [790, 0.50, 0.30, 200e3],
        [620, 0.95, 0.30, 200e3],
        [720, 0.75, 0.55, 90e3],
        [780, 0.92, 0.30, 420e3],
        [630, 0.50, 0.15, 400e3],
        [790, 0.95, 0.10, 80e3],
    ]
)


def planted(count=4, loans=2000, seed=0):
    rng = np.random.default_rng(seed)
    shares = np.linspace(3, 1, count)
    truth = rng.choice(count, loans, p=shares / shares.sum())
    values = CENTRES[truth] + rng.normal(size=(loans, 4)) * [14, 0.035, 0.025, 20e3]
    fields = pl.DataFrame(values, schema=["score", "ltv", "dti", "original_balance"], orient="row")
    return fields.with_columns(channel=pl.Series(rng.choice(["retail", "broker"], loans))), truth


@pytest.fixture(scope="module")
def fitted():
    fields, _ = planted()
    return fields, fit_segments(fields, shape=(11, 7))


@pytest.mark.parametrize("shape", [None, (10, 10), (6, 13)])
@pytest.mark.parametrize("count", [3, 4, 6])
def test_planted_clusters_and_their_number_are_recovered(count, shape):
    fields, truth = planted(count, seed=count)
    segmentation = fit_segments(fields, shape=shape)
    assert len(segmentation.names) == count
    assert adjusted_rand_score(truth, segmentation.assign(fields)) > 0.98


def test_two_planted_clusters_are_recovered_when_asked_for():
    fields, truth = planted(2)
    assert adjusted_rand_score(truth, fit_segments(fields, clusters=2).assign(fields)) > 0.98


def test_dirty_fields_do_not_hide_the_clusters():
    fields, truth = planted()
    rng = np.random.default_rng(1)
    row = pl.int_range(pl.len())
    fields = fields.with_columns(
        pl.when(row % 50 > 0).then("score"),
        original_balance=pl.when(row % 400 == 0).then(1e12).otherwise("original_balance"),
        dti=pl.when(row == 1).then(np.nan).when(row == 2).then(np.inf).otherwise("dti"),
        income=pl.Series(rng.pareto(0.8, len(truth))),
        term=360,
        empty=None,
        employer=pl.Series(rng.integers(900, size=len(truth))).cast(pl.String),
        **{f"flag{i}": pl.Series(rng.choice(["y", "n", None], len(truth)).tolist()) for i in range(6)},
    )
    assert adjusted_rand_score(truth, fit_segments(fields, clusters=4).assign(fields)) > 0.95


def test_names_say_what_sets_a_cluster_apart(fitted):
    _, segmentation = fitted
    assert segmentation.names[1] == "low score, high LTV"
    assert segmentation.names[2] == "high DTI, small balance"


def test_names_stay_unique_when_clusters_are_alike():
    fields = pl.DataFrame({"score": np.random.default_rng(0).normal(700, 40, 500)})
    segmentation = fit_segments(fields, clusters=9)
    assert segmentation.assign(fields).n_unique() == 9


def test_categories_alone_are_enough():
    fields = pl.DataFrame({"purpose": ["purchase"] * 50 + ["cash_out"] * 30 + ["all"] * 20})
    assert fit_segments(fields).names == ["purpose purchase", "purpose cash out", "purpose all"]


def test_the_order_of_rows_has_no_effect(fitted):
    fields, segmentation = fitted
    assert fit_segments(fields.reverse(), shape=(11, 7)) == segmentation


def test_a_saved_map_places_new_loans(fitted):
    _, segmentation = fitted
    restored = Segmentation.from_json(segmentation.to_json())
    assert restored == segmentation
    new, truth = planted(seed=9)
    new = new.with_columns(channel=pl.lit("unheard of")).select(reversed(new.columns))
    assert (restored.assign(new) == pl.Series(restored.names).gather(truth)).mean() > 0.99
    assert restored.assign(new.clear()).dtype == pl.String
    assert restored.assign(new.with_columns(score=None, channel=None)).null_count() == 0
    with pytest.raises(ValueError, match="needs score"):
        restored.assign(new.drop("score"))
    with pytest.raises(ValueError, match="must be text"):
        restored.assign(new.with_columns(channel=1))
    with pytest.raises(ValueError, match="Refit"):
        Segmentation.from_json('{"format": 99}')


def test_chart_frames_agree_with_the_loans(fitted):
    fields, segmentation = fitted
    nodes = segmentation.nodes()
    assert (nodes["row"].max(), nodes["column"].max(), nodes["distance"].max()) == (10, 6, 1)
    counted = dict(segmentation.assign(fields).value_counts().iter_rows())
    assert dict(nodes.group_by("segment").agg(pl.sum("loans")).iter_rows()) == counted

    risky = nodes.filter(segment="low score, high LTV").top_k(1, by="loans")
    node = dict(risky.join(segmentation.planes(), on=["row", "column"]).select("field", "value").iter_rows())
    assert [node[name] for name in fields.columns[:4]] == pytest.approx(CENTRES[1], rel=0.12)
    assert node["channel: retail"] + node["channel: broker"] == pytest.approx(1)

    points = segmentation.inputs.encode(fields)
    assert segmentation.elbow()["within_ss"][0] == pytest.approx(points.var(axis=0).sum() * len(points))
    assert segmentation.elbow().filter("chosen")["clusters"].to_list() == [4]
    assert segmentation.training().shape == (31, 2)


def test_weighted_ward_equals_scipys_on_repeated_points():
    rng = np.random.default_rng(0)
    centres, sizes = rng.normal(size=(30, 3)), rng.integers(1, 20, 30)
    tree = linkage(np.repeat(centres, sizes, axis=0), "ward")
    cuts, added = ward(centres, sizes)
    for count in range(2, 12):
        assert adjusted_rand_score(fcluster(tree, count, "maxclust"), np.repeat(cuts[count - 1], sizes)) == 1
    np.testing.assert_allclose(added, np.cumsum(tree[:, 2] ** 2 / 2)[::-1][:30], atol=1e-9)


def test_profiles_worked_by_hand():
    fields = pl.DataFrame({"score": [600, 600, 750, None, None], "purpose": ["a", "a", "b", None, "b"]})
    table = profiles(fields, pl.Series(["x", "x", "x", "x", "y"]))
    assert table.filter(segment="x").drop("segment").rows() == [
        ("score", "minimum", 600),
        ("score", "maximum", 750),
        ("score", "mean", 650),
        ("score", "median", 600),
        ("score", "mode", 600),
        ("score", "missing", 0.25),
        ("purpose", "mode: a", 0.5),
        ("purpose", "share: a", 0.5),
        ("purpose", "share: b", 0.25),
        ("purpose", "missing", 0.25),
    ]
    assert table.filter(segment="y", field="score").rows() == [("y", "score", "missing", 1)]


def test_thin_books_are_skipped():
    with pytest.raises(TooLittleData, match="20 loans; needs 50"):
        fit_segments(planted(loans=20)[0])
    with pytest.raises(TooLittleData, match="no origination field varies"):
        fit_segments(pl.DataFrame({"term": [360] * 80, "channel": ["retail"] * 80}))
    with pytest.raises(TooLittleData, match="2 map nodes with loans; needs 3"):
        fit_segments(pl.DataFrame({"term": [360, 180] * 40}), clusters=3)


def freddie_2007():
    loans = pl.read_parquet(Path(os.environ["ROLLRATE_SAMPLES"], "freddie-originations/sample_2007.parquet"))
    fields = loans.select(
        score=pl.col("CreditScore").replace(9999, None),
        ltv=pl.col("OrigLTV").replace(999, None) / 100,
        dti=pl.col("OrigDTI").replace(999, None) / 100,
        original_balance="OrigUPB",
        original_rate=pl.col("OrigInterestRate") / 100,
        term="OrigLoanTerms",
        purpose="LoanPurpose",
        occupancy="OccupancyStatus",
        channel="Channel",
        property_type="PropertyType",
    )
    return fields, loans["CurrentLoanDelinquincyStatus_fix"] >= 3


@pytest.mark.skipif("ROLLRATE_SAMPLES" not in os.environ, reason="needs the real samples")
def test_real_clusters_differ_in_profile_and_in_outcome():
    fields, late = freddie_2007()
    table = (
        fields.with_columns(fit_segments(fields).assign(fields), late=late)
        .group_by("segment")
        .agg(pl.mean("score", "ltv", "late"), pl.len())
    )
    assert table["len"].min() > 1000
    assert np.ptp(table["score"].to_numpy()) > fields["score"].std()
    assert np.ptp(table["ltv"].to_numpy()) > fields["ltv"].std()
    assert table["late"].max() > 3 * table["late"].min()
