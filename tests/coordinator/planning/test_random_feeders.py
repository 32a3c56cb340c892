"""On any feeder a round converges, or says that it did not and gives its best plan. Its status tells the truth."""

from dataclasses import replace

import numpy as np
import pytest

from codispatch.coordinator.aggregation.exact.shard import LocalShards
from codispatch.coordinator.planning import loss_correction
from codispatch.coordinator.planning.codistflow.aggregates import plan_aggregates
from codispatch.coordinator.planning.deterministic import PlanningShard
from codispatch.coordinator.planning.registry import make_plan, method_of
from codispatch.grid.feeder_grid import FeederGrid
from codispatch.grid.islands import split_islands
from codispatch.grid.radial_network import radial_limits
from codispatch.grid.wiring import BusAllocation, Wiring
from codispatch.model.flexibility import Flexibility
from codispatch.model.limits import Connection
from codispatch.model.plan import EVERY_SCENARIO, PlanRequest
from codispatch.model.ports import Ports
from codispatch.model.schema.methods import CoDistFlowOptions, DeterministicOptions
from codispatch.model.tariff import Prices
from codispatch.model.timeline import Timeline
from tests.networks import random_radial
from tests.units import batteries, cars

pytestmark = pytest.mark.slow

TIMELINE = Timeline(0, 3600, 8, "UTC")
FEEDERS = 200


@pytest.fixture(scope="module")
def networks():
    """They are for the sweep, even where parallel transformers have unequal ratios."""
    return [split_islands(random_radial(seed, 8), to_be_cut=True)[0].network for seed in range(20)]


def random_round(networks, seed):
    """Impedances, loads and devices are drawn anew. By the seed, limits are slack, binding or impossible."""
    rng, network = np.random.default_rng(seed), networks[seed % len(networks)]
    stretch = rng.uniform(0.5, 3)
    network = replace(network, impedance=stretch * network.impedance)
    buses = np.array([bus for bus, node in network.node_of_bus.items() if node > 0])
    ports, far = Ports.at(rng.choice(buses, 3, replace=False)), rng.choice(buses, 1)
    grid = FeederGrid(Wiring(network, (BusAllocation(far, np.array([1 + 0.2j])),), ports))
    levels = rng.normal(0, 300, (1, 1, TIMELINE.steps)) + rng.normal(0, 100, (1, 3, TIMELINE.steps))
    idle = grid.linearise(levels.reshape(1, -1), np.zeros((6, levels.size)))
    voltage_pu, bounds = idle.state.voltage_pu[1:], [3, 0.2, 0.02, -0.05, -0.3][seed % 5]
    rating_kva = (1 + bounds) * (idle.state.apparent_kva.max(axis=1).reshape(2, -1) + 50)
    inner = np.where(np.arange(len(network.parent)) > 0, 0, np.inf)
    band_pu = np.stack([voltage_pu.min() - 0.02 * bounds - inner, voltage_pu.max() + 0.02 * abs(bounds) + inner])
    limits = radial_limits(network.parent, band_pu, rating_kva + inner, network.impedance.real)
    grid = FeederGrid(replace(grid.wiring, network=replace(network, limits=limits)))
    power_kw = rng.uniform(100, 1000, 3)
    stationary = batteries(
        TIMELINE, power_kw=power_kw, capacity_kwh=2 * power_kw, energy_kwh=rng.uniform(0, 2) * power_kw, port=[0, 1, 2],
        efficiency=[0.93, 1, 0.98], resistance_pu=[0, 0.03, 0], leak=0.01,
    )  # fmt: skip
    car = cars(TIMELINE, arrival_h=1.3, departure_h=6.5, need_kwh=rng.uniform(50, 600), power_kw=150, port=1)
    buy = rng.uniform(0.05, 0.3, TIMELINE.steps)
    request = PlanRequest(
        TIMELINE, np.full(3, 1 / 3), levels, Flexibility.join([stationary, car]), np.full(4, EVERY_SCENARIO), ports,
        Prices(buy, buy - 0.05), Connection(), np.zeros(0, dtype=complex), size_kw=power_kw.sum() + 150,
    )  # fmt: skip
    return request, grid


def plan_with(planner, request, grid):
    """The plan, the load flow of each pass, and the ports' powers that the settled schedules add up to."""
    flows, shard, options = [], None, CoDistFlowOptions()

    def linearise(levels, point):
        flows.append(grid.linearise(levels, point))
        return flows[-1]

    if planner != "codistflow":
        guidance = plan_aggregates(request, options, grid.linearise) if planner == "guided" else None
        request, options = replace(request.mean(), reference=guidance), options if guidance else DeterministicOptions()
        shard = PlanningShard(request.units, request.ports, 0)
    method = method_of(options, groups=planner == "guided")
    plan = make_plan(request, options, linearise, shard and LocalShards([shard]), method)
    return plan, flows[1:], (plan.solved or shard.solved_schedule()).ports.point


def broken(flow):
    """For each step, whether some scenario passes a limit by more than the results let pass."""
    voltage = (flow.voltage_excess_pu() > 1e-5).any(axis=(0, 1))
    current = (flow.state.apparent_kva > 1.0001 * flow.apparent_limit_kva()).any(axis=0)
    return (voltage | current | ~flow.converged).reshape(-1, TIMELINE.steps).any(axis=0)


def assert_truthful(plan, flows, point):
    def mean(flow):
        return flow.point.reshape(len(point), -1, TIMELINE.steps).mean(axis=1)

    chosen = [flow for flow in flows if np.allclose(mean(flow), point, atol=1e-6, rtol=0)]
    assert any((broken(flow) == plan.status.over_limit).all() for flow in chosen)
    assert plan.status.passes == len(flows)
    if plan.status.converged:
        assert plan.status.gap_kw < 0.1
        assert chosen[-1] is flows[-1]
    elif not all(broken(flow).any() for flow in flows):
        assert not plan.status.over_limit.any()


@pytest.mark.parametrize(("planner", "stride"), [("codistflow", 1), ("deterministic", 3), ("guided", 7)])
def test_each_round_converges_or_says_that_it_did_not(networks, planner, stride):
    statuses, reverse = [], 0
    for seed in range(0, FEEDERS, stride):
        plan, flows, point = plan_with(planner, *random_round(networks, seed))
        assert_truthful(plan, flows, point)
        assert seed % 5 > 2 or not plan.status.over_limit.any()  # Where idle units would keep the limits.
        statuses.append(plan.status)
        reverse += (flows[-1].import_kva.real < 0).any()
    assert np.mean([status.converged for status in statuses]) > 0.9
    assert 0.1 < np.mean([status.over_limit.any() for status in statuses]) < 0.6
    assert reverse > 0.2 * len(statuses)


@pytest.mark.parametrize("planner", ["codistflow", "deterministic", "guided"])
def test_a_loop_that_never_converges_gives_a_pass_that_keeps_the_limits(networks, monkeypatch, planner):
    monkeypatch.setattr(loss_correction, "MAX_PASSES", 6)
    monkeypatch.setattr(loss_correction, "_VOLTAGE_GAP", 0)
    for seed in (1, 6, 11):
        plan, flows, point = plan_with(planner, *random_round(networks, seed))
        assert not plan.status.converged
        assert_truthful(plan, flows, point)
