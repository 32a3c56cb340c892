import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from codispatch.model.series import Series
from codispatch.model.tariff import Tariff
from codispatch.model.timeline import Timeline
from tests.units import batteries, hours


@given(seed=st.integers(0, 1000), step_s=st.integers(1, 40), start_s=st.integers(0, 30))
def test_means_equal_those_of_the_series_second_by_second(seed, step_s, start_s):
    rng = np.random.default_rng(seed)
    lengths_s, values = rng.integers(1, 20, 30), rng.choice([np.nan, *range(20)], 30)
    series = Series(10 + np.append(0, np.cumsum(lengths_s)), values)
    by_second = np.concatenate([np.full(10, np.nan), values.repeat(lengths_s), np.full(1000, np.nan)])
    expected = by_second[start_s : start_s + 20 * step_s].reshape(20, step_s).mean(axis=1)
    assert_allclose(series.on(Timeline(start_s, step_s, 20, "UTC")), expected)


@pytest.mark.parametrize(("time_s", "known"), [(-5, []), (9, []), (10, [1]), (19, [1]), (99, [1, 2])])
def test_a_value_is_known_at_the_end_of_its_interval(time_s, known):
    assert Series(np.array([0, 10, 20]), np.array([1.0, 2.0])).known_at(time_s).values.tolist() == known


def test_prices_that_are_not_yet_published_repeat_the_day_before():
    prices = Series(3600 * np.arange(49), np.arange(48.0))
    known = Tariff(prices, Series.constant(0.1), published_minute=(780, None)).prices(hours(27), known_s=0)
    assert known.import_per_kwh[22:].tolist() == [22, 23, 0, 1, 2]
    assert known.export_per_kwh.tolist() == [0.1] * 27


def test_after_a_first_day_of_23_hours_the_last_price_stands_in():
    prices = Series(3600 * np.arange(24), np.arange(23.0))
    known = Tariff(prices, prices, published_minute=(780, 780)).prices(hours(26), known_s=0)
    assert known.import_per_kwh[22:].tolist() == [22, 22, 0, 1]


@given(power_kw=st.floats(-10, 10))
def test_terminal_and_stored_power_are_inverse(power_kw):
    units = batteries(
        hours(1), power_kw=[10, 10], capacity_kwh=9, energy_kwh=1, efficiency=[0.9, 1], resistance_pu=[0, 0.1]
    )
    stored_kw = units.stored_kw(np.full(2, power_kw))
    assert_allclose(stored_kw, [min(0.9 * power_kw, power_kw / 0.9), power_kw - 0.01 * power_kw**2], atol=1e-12)
    assert_allclose(units.terminal_kw(stored_kw), power_kw, atol=1e-12)
