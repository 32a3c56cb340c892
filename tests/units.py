"""Batteries and cars for the tests of the numerics."""

import numpy as np

from codispatch.agents.battery import Batteries
from codispatch.model.flexibility import Flexibility
from codispatch.model.sessions import Sessions
from codispatch.model.timeline import Timeline


def hours(steps):
    return Timeline(0, 3600, steps, "UTC")


def batteries(
    timeline, *, power_kw, capacity_kwh, energy_kwh, port=0, efficiency=1, resistance_pu=0, leak=0, first=0, wear=0
):
    power_kw, capacity_kwh, energy_kwh, port, efficiency, resistance_pu, leak = (
        column.astype(float)
        for column in np.broadcast_arrays(
            np.atleast_1d(power_kw), capacity_kwh, energy_kwh, port, efficiency, resistance_pu, leak
        )
    )
    unit, zeros = first + np.arange(len(power_kw)), np.zeros(len(power_kw))
    return Batteries(
        unit, port.astype(int), capacity_kwh, zeros, capacity_kwh, energy_kwh, zeros, power_kw, power_kw, zeros,
        efficiency, resistance_pu / power_kw, leak, zeros + wear,
    ).flexibility(energy_kwh, timeline)  # fmt: skip


def cars(timeline, *, arrival_h, departure_h, need_kwh, power_kw, port=0, first=1000):
    arrival_h, departure_h, need_kwh, power_kw, port = (
        column.astype(float)
        for column in np.broadcast_arrays(np.atleast_1d(arrival_h), departure_h, need_kwh, power_kw, port)
    )
    stay = (3600 * departure_h, need_kwh)
    sessions = Sessions(
        first + np.arange(len(port)), port.astype(int), 3600 * arrival_h, *stay, power_kw, *stay, *[0 * need_kwh] * 2
    )
    return sessions.flexibility(timeline, np.zeros(len(port)))


def random_fleet(rng, timeline, count, *, lossy=True):
    """Half batteries and half cars, all of whose requests can be met."""
    span_h, capacity_kwh = timeline.steps * timeline.step_h, rng.uniform(1, 30, count)
    arrival_h, power_kw = rng.uniform(0, span_h / 2, count), rng.uniform(3, 11, count)
    stay_h = rng.uniform(0.1, span_h / 2, count)
    stationary = batteries(
        timeline,
        power_kw=rng.uniform(1, 10, count),
        capacity_kwh=capacity_kwh,
        energy_kwh=rng.random(count) * capacity_kwh,
        efficiency=rng.uniform(0.85, 1, count) if lossy else 1,
    )
    need_kwh = rng.random(count) * power_kw * stay_h
    plugged = cars(timeline, arrival_h=arrival_h, departure_h=arrival_h + stay_h, need_kwh=need_kwh, power_kw=power_kw)
    return Flexibility.join([stationary, plugged])
