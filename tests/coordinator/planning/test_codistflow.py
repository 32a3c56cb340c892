from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from codispatch.coordinator.planning.codistflow.planner import CoDistFlow
from codispatch.coordinator.planning.codistflow.reduced import ReducedProblem
from codispatch.coordinator.planning.loss_correction import correct_losses
from codispatch.coordinator.planning.registry import make_plan
from codispatch.grid.feeder_grid import FeederGrid
from codispatch.grid.islands import LimitOverrides, split_islands
from codispatch.grid.radial_network import RadialNetwork
from codispatch.grid.wiring import BusAllocation, Wiring
from codispatch.model.flexibility import Flexibility
from codispatch.model.limits import Connection
from codispatch.model.plan import EVERY_SCENARIO, PlanRequest
from codispatch.model.ports import Ports
from codispatch.model.schema.methods import CoDistFlowOptions
from codispatch.model.tariff import Prices
from codispatch.model.timeline import Timeline
from tests.coordinator.planning.random_requests import curtailment, literal_minimum
from tests.networks import chain, random_radial
from tests.units import batteries, cars

TIMELINE = Timeline(0, 1800, 10, "UTC")


def case(net, overrides=None, *, seed=0, scenarios=3, spread_kw=600, **changes):
    """Two batteries and a car at the far end of a network, with an uncertain load there."""
    rng = np.random.default_rng(seed)
    network = split_islands(net, overrides)[0].network
    medium = [bus for bus in network.node_of_bus if net.bus.vn_kv[bus] == 20]
    far = np.array(sorted(medium, key=network.node_of_bus.get)[-2:])
    grid = FeederGrid(Wiring(network, (BusAllocation(far[1:], np.array([1 + 0.3j])),), Ports.at(far)))
    stationary = batteries(
        TIMELINE, power_kw=[800, 500], capacity_kwh=[1500, 700], energy_kwh=[700, 100], port=[0, 1],
        efficiency=[0.93, 1], resistance_pu=[0, 0.03], leak=0.02,
    )  # fmt: skip
    car = cars(TIMELINE, arrival_h=0.7, departure_h=4.2, need_kwh=300, power_kw=150, port=1)
    buy = rng.uniform(0.05, 0.3, TIMELINE.steps)
    request = PlanRequest(
        timeline=TIMELINE,
        weights=rng.dirichlet(np.full(scenarios, 5)),
        levels=rng.normal(0, spread_kw, (1, scenarios, TIMELINE.steps)),
        units=Flexibility.join([stationary, car]),
        scenario=np.full(3, EVERY_SCENARIO),
        ports=grid.wiring.ports,
        size_kw=1450,
        prices=Prices(buy, buy - 0.1),
        connection=Connection(),
        inherited_kva=np.zeros(0, dtype=complex),
    )
    return replace(request, **changes), grid


def iterate(request, grid):
    """Run the loop, and keep the grid model of every pass."""
    models = []

    def linearise(levels, point):
        models.append(grid.linearise(levels, point))
        return models[-1]

    idle = linearise(request.case_levels, np.zeros((2 * len(request.ports), request.cases)))
    planner = CoDistFlow(request, CoDistFlowOptions(), idle)
    return planner, correct_losses(request, planner, idle, linearise), models


CASES = {
    "slack limits": lambda: case(chain()),
    "flows that change sign": lambda: case(chain((0.1, 0.1, 0.1))),
    "binding current": lambda: case(chain(rating_ka=0.1)),
    "binding voltage": lambda: case(chain(min_pu=0.968)),
    "impossible limits": lambda: case(chain(rating_ka=0.04, min_pu=0.99)),
    "connection and inherited steps": lambda: case(
        chain(), connection=Connection(3300, 0), inherited_kva=np.array([3000 + 100j, 2500])
    ),
    "demand charge": lambda: case(chain(), prices=Prices(np.full(10, 0.2), np.zeros(10), 0.5, 2900)),
    "transformers": lambda: case(random_radial(5, 6), seed=1),
    "transformers and high voltage": lambda: case(random_radial(8, 6), LimitOverrides(max_voltage_pu=1.0), seed=2),
}


@pytest.mark.parametrize("name", CASES)
def test_all_three_forms_have_the_same_minimum(name):
    request, grid = CASES[name]()
    request = request.by_scenario()
    planner, plan, models = iterate(request, grid)
    assert plan.status.converged
    assert plan.status.solver == "structured"
    reduced = ReducedProblem(request, planner.costs, models[-1], planner.last_power_kw)
    literal = literal_minimum(planner, grid, models[-1])
    for solver in ("structured", "clarabel"):
        assert reduced.solve(planner.active_set, solver).objective == pytest.approx(literal, rel=1e-6)
    assert planner.active_set.is_active.any() == any(word in name for word in ("binding", "impossible", "high"))


@pytest.mark.parametrize(
    ("export_kw", "export_price", "curtailed_kw"),
    [(np.inf, 0.05, [0, 0]), (np.inf, 0, [0, 0]), (250, 0.05, [0, 150]), (np.inf, -0.05, [100, 400])],
)
def test_pv_is_curtailed_only_for_a_limit_or_a_negative_price(export_kw, export_price, curtailed_kw):
    # One scenario has four times the other's sun, so curtailing would always cure a mismatch.
    ports = replace(Ports.at(np.zeros(1, dtype=int)), source=np.zeros(1, dtype=int))
    grid = FeederGrid(Wiring(RadialNetwork.single_bus(), (BusAllocation(ports.bus, np.array([-1 + 0j])),), ports))
    request = replace(
        case(chain(), scenarios=2)[0],
        levels=np.repeat([[[100.0], [400.0]]], TIMELINE.steps, axis=2),
        units=curtailment(TIMELINE, port=0),
        scenario=np.array([EVERY_SCENARIO]),
        ports=ports,
        prices=Prices(np.full(TIMELINE.steps, 0.2), np.full(TIMELINE.steps, export_price)),
        connection=Connection(export_kw=export_kw),
    )
    _, _, models = iterate(request.by_scenario(), grid)
    assert_allclose(models[-1].point[0], np.repeat(curtailed_kw, TIMELINE.steps), atol=0.01)


def test_a_port_that_is_spread_over_buses_keeps_the_limit_of_a_branch_with_a_small_share():
    request, grid = case(chain((0, 0, 0)), scenarios=1, spread_kw=0)
    request = request.by_scenario()
    mix = np.kron(np.eye(2), [[0.98, 0.98], [0.02, 0.02]])  # 2 % of each port is at the far end.
    limits = replace(grid.wiring.network.limits, rating_kva=np.append(np.full(7, np.inf), 3.0))

    def linearise(levels, point):
        real = grid.linearise(levels, mix @ point)
        sensitivity = replace(real.sensitivity, values=real.sensitivity.values @ mix)
        return replace(real, limits=limits, point=point, sensitivity=sensitivity)

    request = replace(request, inherited_kva=np.array([1000 + 0j]))  # Far more than the branch lets the units take.
    _, plan, models = iterate(request, SimpleNamespace(linearise=linearise))
    assert plan.status.converged
    assert 0.98 < (models[-1].state.apparent_kva / models[-1].apparent_limit_kva())[-1].max() <= 1


def test_scs_finds_the_same_plan_as_clarabel():
    request, grid = case(chain(rating_ka=0.1), scenarios=1)
    plans = [make_plan(request, CoDistFlowOptions(solver=solver), grid.linearise) for solver in ("clarabel", "scs")]
    assert all(plan.status.converged for plan in plans)
    assert_allclose(plans[0].plan_kva.real, plans[1].plan_kva.real, atol=2)  # Of 3,000 kW, at SCS's tolerance.


def test_scenarios_that_the_batteries_can_span_all_meet_the_plan():
    request, grid = case(chain(), spread_kw=80)
    request = request.by_scenario()
    _, plan, models = iterate(request, grid)
    assert np.ptp(models[0].import_kva.real.reshape(3, -1), axis=0).mean() > 50
    assert_allclose(models[-1].import_kva, np.tile(plan.plan_kva, 3), atol=0.2)


def test_inherited_steps_stand():
    inherited_kva = np.array([3000 + 100j, 2500])
    request, grid = case(chain(), inherited_kva=inherited_kva)
    assert make_plan(request, CoDistFlowOptions(), grid.linearise).plan_kva[:2].tolist() == inherited_kva.tolist()


def test_a_loop_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr("codispatch.coordinator.planning.loss_correction.MAX_PASSES", 1)
    request, grid = case(chain())
    status = make_plan(request, CoDistFlowOptions(), grid.linearise).status
    assert not status.converged
    assert status.gap_kw > 10
