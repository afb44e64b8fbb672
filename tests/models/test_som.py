import numpy as np
import pytest
from minisom import MiniSom
from scipy.spatial.distance import cdist

from rollrate.models.segments.som import BatchSom, map_shape, nearest, train_map
from rollrate.progress import listen


@pytest.mark.parametrize(
    "options",
    [
        {"sigma": 2},
        {"sigma": 3, "topology": "hexagonal", "sigma_decay_function": "inverse_decay_to_one"},
        {"sigma": 1, "neighborhood_function": "bubble", "learning_rate": 1},
    ],
)
def test_weights_equal_minisoms_on_a_non_square_grid(options):
    points = np.random.default_rng(0).normal(size=(300, 5))
    ours, theirs = (kind(7, 4, 5, random_seed=1, **options) for kind in (BatchSom, MiniSom))
    for som in (ours, theirs):
        som.train_batch_offline(points, 6)
    np.testing.assert_allclose(ours.get_weights(), theirs.get_weights(), atol=1e-12)
    assert ours.errors[-1] == pytest.approx(theirs.quantization_error(points))


def test_nearest_over_several_chunks_and_far_from_the_origin():
    rng = np.random.default_rng(0)
    points, codebook = 1e8 + rng.normal(size=(2503, 4)), 1e8 + rng.normal(size=(150, 4))
    winners, distances = nearest(points, codebook)
    np.testing.assert_array_equal(winners, cdist(points, codebook).argmin(axis=1))
    np.testing.assert_allclose(distances, cdist(points, codebook).min(axis=1))


def test_the_map_lies_along_the_two_largest_components():
    points = np.random.default_rng(0).normal(size=(2000, 4)) * [0.1, 1.5, 0.2, 3]
    start = BatchSom(9, 5, 4)
    start.pca_weights_init(points)
    for som in (start, train_map(points, (9, 5))):
        weights = som.get_weights()
        assert np.abs(weights[-1] - weights[0]).mean(axis=0).argmax() == 3
        assert np.abs(weights[:, -1] - weights[:, 0]).mean(axis=0).argmax() == 1


def test_training_reports_progress_and_lowers_the_error():
    heard = []
    with listen(lambda _, text: heard.append(text)):
        som = train_map(np.random.default_rng(0).normal(size=(500, 3)), (8, 6))
    assert heard[-1] == "map epoch 30 of 30"
    assert som.errors[-1] < 0.8 * som.errors[0]


def test_what_the_fast_epoch_cannot_do_is_refused():
    with pytest.raises(ValueError, match="Euclidean"):
        BatchSom(3, 2, 2, activation_distance="cosine").train_batch_offline(np.eye(2), 1)
    with pytest.raises(ValueError, match="missing"):
        BatchSom(3, 2, 2).train_batch_offline([[np.nan, 1]], 1)


def test_the_map_grows_with_the_book_up_to_a_limit():
    assert [map_shape(loans) for loans in (100, 2500, 10**7)] == [(8, 6), (19, 13), (25, 16)]
