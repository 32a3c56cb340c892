"""Copper-plate models for the tests of `scenario` and `offset`."""

from dataclasses import replace

import numpy as np
from numpy.testing import assert_allclose

from codispatch.coordinator.planning.two_stage import CopperPlateModel
from codispatch.model.flexibility import Flexibility
from codispatch.model.limits import Connection
from codispatch.model.plan import EVERY_SCENARIO, PlanRequest
from codispatch.model.ports import NONE, Ports
from codispatch.model.tariff import ImbalancePrices, Prices
from codispatch.model.timeline import Timeline
from tests.coordinator.planning.random_requests import PORTS, random_units
from tests.units import batteries, hours


def copper_plate(load_kw, battery=None, *, weights=None, timeline=None, inherited_kw=(), **changes):
    """Scenarios of the load, in hours unless told, with at most one battery."""
    load_kw = np.array(load_kw, dtype=float)
    timeline = timeline or hours(load_kw.shape[1])
    weights = np.full(len(load_kw), 1 / len(load_kw)) if weights is None else np.array(weights)
    units = batteries(timeline, **battery) if battery else Flexibility.empty(timeline)
    request = PlanRequest(
        timeline=timeline,
        weights=weights,
        levels=load_kw[None],
        units=units,
        scenario=np.full(len(units), EVERY_SCENARIO),
        ports=Ports.at(np.zeros(1, dtype=int)),
        prices=Prices(np.full(timeline.steps, 0.3), np.full(timeline.steps, 0.1)),
        connection=Connection(),
        inherited_kva=np.array(inherited_kw, dtype=complex),
        size_kw=units.rated_kw.sum(),
    )
    return CopperPlateModel(replace(request, **changes), weights @ load_kw, load_kw)


def random_copper_plate(seed):
    """Fleets of watts to gigawatts, with cars, leaks, limits that may be impossible, and any tariff."""
    rng = np.random.default_rng(seed)
    size_kw, steps, scenarios = 10 ** rng.uniform(-3, 6), int(rng.integers(1, 13)), int(rng.integers(1, 5))
    timeline, swing_kw = (
        Timeline(0, int(rng.choice([300, 900, 3600])), steps, "UTC"),
        size_kw * 10 ** rng.uniform(-2, 1),
    )
    load_kw = rng.normal(0, swing_kw, steps) + rng.normal(0, swing_kw * rng.choice([0.05, 1]), (scenarios, steps))
    units, scenario = random_units(rng, timeline, size_kw, scenarios)
    buy = rng.uniform(rng.choice([0.05, -0.3]), 0.3, steps) * rng.choice([0, 1, 1, 1, 1000])
    some = rng.random(7) * (rng.random(7) < 0.4)
    imbalance = ImbalancePrices(10 * some[0], some[1] / size_kw, some[2], some[3])
    return copper_plate(
        load_kw,
        weights=rng.dirichlet(np.full(scenarios, rng.choice([0.7, 20]))),
        timeline=timeline,
        inherited_kw=rng.normal(0, swing_kw, rng.choice([0, 1, rng.integers(steps + 1)])),
        units=units,
        scenario=scenario,
        ports=replace(Ports.at(np.zeros(PORTS + 1, dtype=int)), source=np.append(np.full(PORTS, NONE), 0)),
        prices=Prices(buy, buy - rng.choice([0, 0.1]), 15 * some[4], swing_kw, *some[5:] / size_kw, imbalance),
        connection=Connection(*np.where(rng.random(2) < 0.3, rng.uniform(0, 2, 2) * swing_kw, np.inf)),
        size_kw=size_kw,
    )


def energy_kwh(power_kw, battery, step_h=1):
    """By the true dynamics, for steps on the last axis."""
    gain = np.where(np.asarray(power_kw) > 0, battery["efficiency"], 1 / battery["efficiency"])
    return battery["energy_kwh"] + step_h * np.cumsum(gain * power_kw, axis=-1)


def assert_sound(model, plan_first_stage):
    """The battery keeps its bounds, what is inherited stands, and only the load takes a plan past a limit."""
    battery, limit, first = model.battery, model.request.connection, len(model.inherited_kw)
    slack = 1e-6 * (model.request.size_kw + np.abs(model.scenario_load_kw).max())
    assert np.isfinite(
        [plan_first_stage.import_kw, plan_first_stage.power_kw, plan_first_stage.low_kwh, plan_first_stage.high_kwh]
    ).all()
    assert_allclose(plan_first_stage.import_kw[:first], model.inherited_kw)
    assert (plan_first_stage.power_kw >= battery.power_min_kw[0] - slack).all()
    assert (plan_first_stage.power_kw <= battery.power_max_kw[0] + slack).all()
    stored_kwh = battery.energy_kwh
    for step, power_kw in enumerate(plan_first_stage.power_kw):
        stored_kwh = battery.energy_after_kwh(stored_kwh, np.array([power_kw]))
        assert stored_kwh <= battery.energy_max_kwh[0, step] + slack
        assert (
            stored_kwh >= battery.energy_due_kwh[0, step] - slack or power_kw >= battery.power_max_kw[0, step] - slack
        )
    actual_kw = model.load_kw + plan_first_stage.power_kw
    assert (plan_first_stage.import_kw <= np.maximum(limit.import_kw, actual_kw) + slack)[first:].all()
    assert (plan_first_stage.import_kw >= np.minimum(-limit.export_kw, actual_kw) - slack)[first:].all()
