import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from codispatch.coordinator.identification.circuit_fit import best_fit, fit_circuits
from codispatch.coordinator.identification.prbs import SWING_S, prbs
from codispatch.coordinator.identification.records import LogSegment, rows_between_gaps
from codispatch.coordinator.identification.whiteness import whiteness


def superposed(time_s, current_a, branches):
    """Of 600 V behind 20 mΩ, as the sum of step responses."""
    steps_a, age_s = np.diff(current_a, prepend=0), np.maximum(time_s[:, None] - time_s, 0)
    voltage_v = 600 + 0.02 * current_a + sum(ohm * (1 - np.exp(-age_s / tau_s)) @ steps_a for ohm, tau_s in branches)
    return LogSegment(time_s, current_a, current_a, voltage_v, np.full(len(time_s), np.nan), 0)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(pairs=st.integers(1, 3000), tick_s=st.integers(1, 60), seed=st.integers(0, 2**32))
def test_a_signal_has_two_levels_keeps_its_swing_and_ends_where_it_began(pairs, tick_s, seed):
    levels = prbs(2 * pairs, tick_s, np.random.default_rng(seed))
    assert set(levels) == {-1, 1}
    assert levels.sum() == 0
    assert np.abs(levels.cumsum()).max() * tick_s <= SWING_S


@settings(max_examples=12, deadline=None, derandomize=True)
@given(slow_s=st.floats(200, 1500), fast_s=st.floats(10, 60), ohm=st.floats(0.005, 0.2), seed=st.integers(0, 1000))
def test_a_log_without_noise_gives_its_circuit_at_any_intervals_and_from_any_start(slow_s, fast_s, ohm, seed):
    rng = np.random.default_rng(seed)
    time_s = np.cumsum(rng.uniform(2, 18, 600))
    record = superposed(time_s, 300 * prbs(600, 10, rng), [(ohm, slow_s), (0.01, fast_s)]).take(np.arange(100, 600))
    fit = best_fit(fit_circuits([record], None, 3))
    assert_allclose(fit.values, [600, 0.02, ohm, 0.01, slow_s, fast_s], rtol=1e-3)  # The search's tolerance.


@pytest.mark.parametrize(("memory", "least"), [(0, 0.75), (0.9, 0.5)])
def test_standard_errors_match_the_scatter_of_repeated_tests(memory, least):
    rng = np.random.default_rng(1)
    clean = superposed(5.0 * np.arange(1000), 300 * prbs(1000, 5, rng), [(0.05, 200)])
    fits = []
    for _ in range(60):
        noisy_v = clean.voltage_v + lfilter([0.5], [1, -memory], rng.normal(size=1000))
        fits += fit_circuits([LogSegment(**vars(clean) | {"voltage_v": noisy_v})], None, 1)
    ratio = np.mean([fit.errors for fit in fits], axis=0) / np.std([fit.values for fit in fits], axis=0)
    # Sixty trials know a spread to about 10 %. Newey and West's errors are known to fall short.
    assert (least < ratio).all()
    assert (ratio < 1.35).all()


def test_white_noise_passes_and_coloured_noise_does_not():
    noise = np.random.default_rng(0).normal(size=(100, 2000))
    tests = [whiteness(row, negligible=0) for row in noise]
    assert sum(test.white for test in tests) >= 96
    assert np.mean([test.outside for test in tests]) == pytest.approx(2.5, abs=0.5)
    assert not whiteness(lfilter([1], [1, -0.3], noise[0]), negligible=0).white


def test_a_short_gap_splits_a_log_only_if_the_current_jumps_in_it():
    time_s = np.concatenate([np.arange(50), 54 + np.arange(50), 108 + np.arange(50), 200 + np.arange(50)])
    assert [rows[0] for rows in rows_between_gaps(time_s, np.repeat([1, 1, -1, -1], 50))] == [0, 100, 150]
