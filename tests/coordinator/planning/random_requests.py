"""Random requests on random feeders, many of them unreasonable, and their minimum as the paper states it."""

from dataclasses import replace
from functools import cache

import numpy as np

from codispatch.coordinator.planning.codistflow.literal import LiteralProblem
from codispatch.grid.feeder_grid import FeederGrid
from codispatch.grid.islands import LimitOverrides, split_islands
from codispatch.grid.radial_network import RadialNetwork
from codispatch.grid.wiring import BusAllocation, Wiring
from codispatch.model.flexibility import PLACEHOLDER, Flexibility
from codispatch.model.limits import Connection
from codispatch.model.plan import EVERY_SCENARIO, PlanRequest
from codispatch.model.ports import NONE, Ports
from codispatch.model.schema.methods import CoDistFlowOptions, Weights
from codispatch.model.tariff import Prices
from codispatch.model.timeline import Timeline
from tests.networks import random_radial
from tests.units import batteries, cars

PORTS = 3  # for batteries and cars; one more curtails the PV


@cache
def feeder(number):
    """A network and its medium-voltage buses. Limits range from slack to impossible."""
    rng = np.random.default_rng(number)
    net = random_radial(number, int(rng.integers(2, 9)), rating_ka=rng.choice([0.4, 0.08, 0.02]))
    low_pu, high_pu = [(0.9, 1.1), (0.98, 1.02), (1.0, 1.005)][rng.integers(3)]
    network = split_islands(net, LimitOverrides(min_voltage_pu=low_pu, max_voltage_pu=high_pu))[0].network
    return network, np.array([bus for bus in network.node_of_bus if net.bus.vn_kv[bus] == 20])


def random_batteries(rng, timeline, size_kw):
    count = rng.integers(1, 5)
    power_kw = size_kw * 10 ** rng.uniform(-rng.choice([0.5, 3]), 0, count)
    capacity_kwh = power_kw * 10 ** rng.uniform(-1, 1, count) * (rng.random(count) > 0.05)
    resistive = rng.random(count) < 0.5
    units = batteries(
        timeline, power_kw=power_kw, capacity_kwh=capacity_kwh, port=rng.integers(PORTS, size=count),
        energy_kwh=capacity_kwh * np.clip(rng.uniform(-0.2, 1.2, count), 0, 1), leak=rng.choice([0, 0.02], count),
        efficiency=np.where(resistive, 1, rng.uniform(0.7, 1, count)), resistance_pu=0.03 * resistive,
    )  # fmt: skip
    running = (rng.random(count) > 0.1)[:, None]
    # Some have to climb into their band, at a pace that they can keep.
    climb_kwh = 0.3 * power_kw[:, None] * timeline.step_h * np.arange(1, timeline.steps + 1)
    due_kwh = np.minimum(climb_kwh, 0.3 * capacity_kwh[:, None]) * running * (rng.random((count, 1)) < 0.3)
    return replace(
        units,
        power_min_kw=units.power_min_kw * running,
        power_max_kw=units.power_max_kw * running,
        energy_due_kwh=due_kwh,
        apparent_kva=units.apparent_kva * rng.choice([0, 1, 1, 1.3], count),
    )


def random_cars(rng, timeline, size_kw, count):
    span_h = timeline.steps * timeline.step_h
    arrival_h, stay_h = rng.uniform(0, span_h, count), rng.uniform(0.05, 0.6, count) * span_h
    power_kw = size_kw * rng.uniform(0.02, 0.5, count)
    need_kwh = power_kw * stay_h * np.maximum(rng.uniform(-0.1, 1.2, count), 0)
    stays = {"arrival_h": arrival_h, "departure_h": arrival_h + stay_h, "need_kwh": need_kwh}
    return cars(timeline, **stays, power_kw=power_kw, port=rng.integers(PORTS, size=count))


def curtailment(timeline, plants=1.0, *, port=PORTS):
    power_kw = np.full((1, timeline.steps), plants)
    most_kwh = timeline.step_h * np.cumsum(power_kw, axis=1)
    units = Flexibility.lossless(timeline.step_h, np.zeros(1), 0 * power_kw, power_kw, 0 * power_kw, most_kwh)
    return replace(units, unit=np.array([5000]), port=np.array([port]))


def random_units(rng, timeline, size_kw, scenarios):
    """The units, and the scenario of each."""
    known = [random_cars(rng, timeline, size_kw, rng.integers(0, 3))]
    known += [random_batteries(rng, timeline, size_kw)] * (rng.random() < 0.85)
    known += [curtailment(timeline)] * (rng.random() < 0.4)
    expected = random_cars(rng, timeline, size_kw, rng.integers(1, 3 * scenarios + 1))
    expected = replace(expected, unit=np.full(len(expected), PLACEHOLDER))
    scenario = np.append(np.full(sum(map(len, known)), EVERY_SCENARIO), rng.integers(scenarios, size=len(expected)))
    return Flexibility.join([*known, expected]), scenario


def random_request(seed, *, feeders=6, most_steps=12, most_scenarios=4):
    """A request whose units each belong to one scenario, its grid, and options."""
    rng = np.random.default_rng(seed)
    if rng.random() < 0.25:
        network, buses, size_kw = RadialNetwork.single_bus(), np.zeros(1, dtype=int), 10 ** rng.uniform(-3, 6)
    else:
        (network, buses), size_kw = feeder(int(rng.integers(feeders))), 10 ** rng.uniform(0, 3.5)
    steps = int(rng.integers(1, rng.choice([3, most_steps, most_steps]) + 1))
    timeline = Timeline(0, int(rng.choice([300, 900, 3600])), steps, "UTC")
    scenarios, bus = int(rng.integers(1, most_scenarios + 1)), rng.choice(buses, PORTS + 1)
    ports = replace(Ports.at(bus), source=np.append(np.full(PORTS, NONE), 1))
    allocations = (
        BusAllocation(rng.choice(buses, 1), np.array([1 + 0.3j])),
        BusAllocation(bus[PORTS:], np.array([-1 + 0j])),
    )
    swing_kw = size_kw * 10 ** rng.uniform(-1.5, 0.3)
    levels = rng.normal(0, swing_kw, (2, scenarios, steps))
    levels[1] = np.maximum(levels[1], 0)
    units, scenario = random_units(rng, timeline, size_kw, scenarios)
    buy, usual_kva = rng.uniform(rng.choice([0.05, -0.3]), 0.3, steps), network.load_kva.sum()
    limits_kw = np.where(rng.random(2) < 0.3, rng.uniform(0, 1.2, 2) * (abs(usual_kva.real) + swing_kw), np.inf)
    request = PlanRequest(
        timeline=timeline,
        weights=rng.dirichlet(np.full(scenarios, rng.choice([0.7, 20]))),
        levels=levels,
        units=units,
        scenario=scenario,
        ports=ports,
        size_kw=size_kw,
        prices=Prices(buy, buy - rng.choice([0, 0.1]), rng.choice([0, 0, 0.5, 15]), rng.random() * swing_kw),
        connection=Connection(*limits_kw),
        inherited_kva=usual_kva + rng.normal(0, swing_kw, rng.choice([0, 0, 1, rng.integers(steps + 1)])),
    )
    weights = Weights(
        band=rng.choice([0, 1, 50]), reactive=rng.choice([0, 1, 1, 50]), mismatch=rng.choice([0.1, 10, 50])
    )
    return request.by_scenario(), FeederGrid(Wiring(network, allocations, ports)), CoDistFlowOptions(weights=weights)


def literal_minimum(planner, grid, model):
    request, network = planner.request, grid.wiring.network
    load_kw, load_kvar = grid.consumption(request.case_levels, 0 * model.point)
    feeder = network, network.nodes(request.ports.bus), load_kw + 1j * load_kvar
    return LiteralProblem(request, planner.costs, model, planner.last_power_kw, *feeder).minimum()
