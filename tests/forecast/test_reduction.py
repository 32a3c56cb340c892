from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose

from codispatch.forecast.reduction import fast_forward, path_distances, with_mean

TENTHS = st.integers(-50, 50).map(lambda n: n / 10)


def transport(distances, probabilities, kept):
    return sum(probability * min(distances[n, k] for k in kept) for n, probability in enumerate(probabilities))


def test_points_on_a_line_are_reduced_as_by_hand():
    # The weighted median, 2, comes first. Then 11 saves 0.1 * 7 + 0.3 * 9, which is more than 10 does with 0.4 * 8.
    points = np.array([0.0, 1, 2, 10, 11])
    kept, weights = fast_forward(np.abs(points - points[:, None]), np.array([0.1, 0.2, 0.3, 0.1, 0.3]), 2)
    assert kept.tolist() == [2, 4]
    assert_allclose(weights, [0.6, 0.4])


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_the_kept_scenarios_are_near_the_best_of_all_subsets(count):
    rng, excess = np.random.default_rng(count), []
    for _ in range(20):
        distances, probabilities = path_distances(rng.standard_normal((8, 6))), rng.dirichlet(np.full(8, 3))
        best = min(transport(distances, probabilities, kept) for kept in combinations(range(8), count))
        excess.append(transport(distances, probabilities, fast_forward(distances, probabilities, count)[0]) / best - 1)
    # The first choice is exact. Later ones are greedy, and never undo it.
    assert max(excess) <= (0.3 if count > 1 else 1e-12)
    assert np.mean(excess) < 0.05


def test_an_error_that_lasts_is_further_than_one_that_alternates():
    distances = path_distances(np.array([[0.0, 0, 0, 0], [1, 1, 1, 1], [1, -1, 1, -1]]))
    assert distances[0, 1] > distances[0, 2]


@given(arrays(float, st.tuples(st.integers(1, 8), st.integers(1, 4)), elements=TENTHS), st.integers(1, 10))
def test_weights_are_positive_and_add_up_to_one_even_among_equal_paths(paths_kw, count):
    probabilities = np.random.default_rng(count).dirichlet(np.ones(len(paths_kw)))
    kept, weights = fast_forward(path_distances(paths_kw), probabilities, count)
    assert len(set(kept)) == len(weights) == min(count, len(paths_kw))
    assert (weights >= probabilities[kept]).all()
    assert weights.sum() == pytest.approx(1)


@given(arrays(float, (3, 4), elements=TENTHS), arrays(float, 4, elements=TENTHS), st.booleans())
def test_scenarios_take_the_given_mean_and_keep_their_sign(scenarios, mean, signed):
    weights = np.array([0.5, 0.3, 0.2])
    moved = with_mean(scenarios, weights, mean, signed=np.array([signed]))
    assert_allclose(weights @ moved, mean if signed else np.maximum(mean, 0), atol=1e-12)
    if signed:
        assert_allclose(np.diff(moved, axis=0), np.diff(scenarios, axis=0), atol=1e-12)
    else:
        assert (moved >= 0).all()
