import numpy as np
from numpy.testing import assert_allclose

from codispatch.forecast.process import ArmaProcess

KNOWN = ArmaProcess(ar=np.array([1, -0.8]), ma=np.array([1, 0.4]))


def simulated(count):
    shocks, values = np.random.default_rng(0).standard_normal(count), np.zeros(count)
    shocks[0] = 0
    for step in range(1, count):
        values[step] = 0.8 * values[step - 1] + shocks[step] + 0.4 * shocks[step - 1]
    return values, shocks


def test_the_fit_finds_the_impulse_response_of_a_known_process():
    response = ArmaProcess.fit(simulated(20_000)[0], per_day=24).response(np.eye(1, 60)[0])
    assert_allclose(response, [1, *(1.2 * 0.8 ** np.arange(59))], atol=0.05)  # Three times the sampling error.


def test_a_gap_is_predicted_and_the_shocks_are_found_again_after_it():
    values, shocks = simulated(100)
    completed, found = KNOWN.complete(np.where((np.arange(100) // 5) == 8, np.nan, values))
    assert_allclose(completed[40:45], (0.8 * values[39] + 0.4 * shocks[39]) * 0.8 ** np.arange(5))
    assert np.isnan(found[40:45]).all()
    assert_allclose(found[:40], shocks[:40], atol=1e-12)
    assert_allclose(found[70:], shocks[70:], atol=1e-9)  # What the gap hid fades by 0.4 a step.


def test_an_explosive_series_gets_a_process_that_dies_away():
    values = 1.005 ** np.arange(400) + 0.001 * simulated(400)[1]
    response = np.abs(ArmaProcess.fit(values, per_day=24).response(np.eye(1, 10_000)[0]))
    assert response[-100:].max() < 1e-3 * response.max()
