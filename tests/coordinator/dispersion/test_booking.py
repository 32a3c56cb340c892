"""Cars that book the cheapest steps, against hand calculations."""

import numpy as np
import pytest

from codispatch.coordinator.dispersion.ev_booking import Supply, bids_kw
from codispatch.coordinator.dispersion.step_bounds import StepBounds
from codispatch.model.drivers import StayOutcomes
from codispatch.model.sessions import Sessions
from codispatch.model.timeline import HOUR_S, Timeline


def wanted_now_kw(needs_kwh, prices_per_kwh, free_kw):
    """What cars of 10 kW, which stay for as many hours as there are prices, want in the first hour at its price."""
    count, hours = len(needs_kwh), len(prices_per_kwh)
    zero, needs_kwh, leaves_s = np.zeros(count), np.array(needs_kwh, float), np.full(count, float(hours * HOUR_S))
    ids = np.arange(count)
    cars = Sessions(ids, 0 * ids, zero, leaves_s, needs_kwh, zero + 10, leaves_s, needs_kwh, zero, zero)
    bounds = StepBounds.of(cars.flexibility(Timeline(0, HOUR_S, 1, "UTC"), zero), 0, zero)
    blocks = np.full((1, hours), float(free_kw)), np.array([prices_per_kwh], float)
    supply = Supply(np.arange(1.0, hours + 1), *blocks, np.zeros((0, 1)), np.zeros((0, hours)), 1.0, 1.0)
    return bids_kw(bounds, StayOutcomes.empty(), 0, supply)[0].sum()


@pytest.mark.parametrize(
    ("needs_kwh", "prices_per_kwh", "free_kw", "now_kw"),
    [
        ([15], [0.3, 0.3, 0.3], np.inf, 10),  # Waiting gains nothing.
        ([15], [0.3, 0.1, 0.1], np.inf, 0),
        ([15], [0.3, 0.1, 0.5], np.inf, 5),
        ([15, 15], [0.3, 0.1, 0.1], 12, 6),  # The cheap hours hold 24 of the 30 kWh.
        ([15, 15, 15], [0.3, 0.1, 0.11, 0.12], 15, 0),  # They hold all, but only if the last car trades steps.
    ],
)
def test_a_car_charges_now_only_what_finds_no_cheaper_step(needs_kwh, prices_per_kwh, free_kw, now_kw):
    assert wanted_now_kw(needs_kwh, prices_per_kwh, free_kw) == pytest.approx(now_kw)
