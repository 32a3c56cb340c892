"""Each planner's objective, against the report's costs and a hand calculation."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

from codispatch.coordinator.aggregation.exact.shard import LocalShards, Shard
from codispatch.coordinator.aggregation.exact.solver import solve
from codispatch.coordinator.baselines.perfect_foresight import PerfectForesight
from codispatch.coordinator.network_limits import LinearisedLimits
from codispatch.coordinator.planning.chance_dp import cheapest_path
from codispatch.coordinator.planning.codistflow.planner import CoDistFlow
from codispatch.coordinator.planning.codistflow.reduced import ReducedProblem
from codispatch.coordinator.planning.deterministic import fleet_problem
from codispatch.coordinator.planning.loss_correction import idle_grid
from codispatch.coordinator.planning.scenario import _StochasticProgramme
from codispatch.coordinator.planning.unit_commitment import solve_unit_commitment
from codispatch.grid.feeder_grid import FeederGrid
from codispatch.grid.radial_network import RadialNetwork
from codispatch.grid.wiring import BusAllocation, Wiring
from codispatch.model.schema.methods import (
    CoDistFlowOptions,
    CommitmentOptions,
    DeterministicOptions,
    ScenarioOptions,
    Weights,
)
from codispatch.model.schema.tariffs import TariffSection
from codispatch.model.sessions import Sessions
from codispatch.model.solver_report import SolverReport
from codispatch.model.tariff import Prices
from codispatch.model.timeline import Timeline
from codispatch.report.metrics import figures
from tests.coordinator.planning.copper_plates import copper_plate
from tests.coordinator.planning.random_requests import literal_minimum
from tests.coordinator.planning.test_chance_dp import problem as chance_problem

HALF_HOURS = Timeline(0, 1800, 4, "UTC")
BATTERY = {"power_kw": 2, "capacity_kwh": 13.5, "energy_kwh": 6.75}
LINEAR = Prices(np.array([0.1, 0.3, 0.2, 0.4]), np.array([0.05, 0.1, 0.0, 0.2]), demand_per_kw=0.7)
QUADRATIC = replace(LINEAR, import_per_kw2h=0.01, export_per_kw2h=0.02)


def reported_cost(import_kw, prices):
    rows = pd.DataFrame({"time": pd.to_datetime(HALF_HOURS.starts_s, unit="s", utc=True), "feeder": "site"})
    rows = rows.assign(
        import_per_kwh=prices.import_per_kwh, export_per_kwh=prices.export_per_kwh, generation_cost=0, wear_cost=0
    )
    for column in ("actual_kw", "plan_kw", "day_ahead_kw", "uncontrolled_kw", "uncontrolled_plan_kw"):
        rows[column] = import_kw
    rows[["within_limits", "uncontrolled_within_limits"]] = True
    names = ("demand_per_kw", "import_per_kw2h", "export_per_kw2h")
    tariff = TariffSection(**{name: getattr(prices, name) for name in names})
    costs = figures(rows, step_h=0.5, tolerance_kw=1, tariff=tariff, zone="UTC")
    return costs["energy_cost"] + costs["demand_cost"]


def codistflow_step(request, weights, kvar_per_kw):
    """Return the solution of the reduced form on one bus, and the minimum of the literal form."""
    request = replace(request, units=replace(request.units, apparent_kva=np.zeros(1))).by_scenario()
    load = BusAllocation(np.zeros(1, dtype=int), np.array([1 + 1j * kvar_per_kw]))
    grid = FeederGrid(Wiring(RadialNetwork.single_bus(), (load,), request.ports))
    idle = idle_grid(request, grid.linearise)
    planner = CoDistFlow(request, CoDistFlowOptions(weights=weights, smoothing=0), idle)
    reduced = ReducedProblem(request, planner.costs, idle, planner.last_power_kw)
    return reduced.solve(planner.active_set, "structured"), literal_minimum(planner, grid, idle)


# Each of these returns a planner's import, and its objective in money less any term that only breaks ties.


def deterministic(model):
    problem = fleet_problem(model.request, DeterministicOptions(smoothing=0), model.load_kw)
    solution = solve(LocalShards([Shard(model.request.units)]), problem)
    return model.load_kw + solution.power_kw, solution.cost


def commitment(model):
    no_limits = LinearisedLimits.of_groups(model.request.ports, 4)
    options = CommitmentOptions(band_margin=0, smoothing=0)
    solution = solve_unit_commitment(model.request, options, model.load_kw, no_limits, None)
    smoothing = 0.5 * 1e-4 * 0.4 * np.abs(np.diff(solution.power_kw)).sum()
    return model.load_kw + solution.power_kw[0], solution.cost - smoothing


def codistflow(model):
    solution, _ = codistflow_step(model.request, Weights(band=0), kvar_per_kw=0)
    tie_break = 0.01 / 2 * (solution.point[0] ** 2).sum()
    return solution.plan_kva.real, (solution.objective - tie_break) * 0.5 * 0.4 / 2


def scenario(model):
    programme = _StochasticProgramme(model, ScenarioOptions(smoothing=0))
    candidate, objective = programme.improve(programme.simulate(programme.flat_kw, SolverReport("none")), None)
    return programme.base_kw * candidate.open_kw, programme.base_kw * programme._base_per_kwh * objective


def probabilistic(model):
    """Its dynamic programme leaves the demand charge to the fleet solver."""
    names = ("import_per_kwh", "export_per_kwh", "import_per_kw2h", "export_per_kw2h")
    prices = {name: getattr(model.request.prices, name) for name in names}
    path_kwh, cost = cheapest_path(chance_problem(np.ones(4), power_kw=2, step_h=0.5, load_kw=model.load_kw, **prices))
    return model.load_kw + np.diff(path_kwh, prepend=6.75) / 0.5, cost


def perfect_foresight(model):
    request, load_kw = model.request, cp.Constant(model.load_kw)
    foresight = PerfectForesight(
        HALF_HOURS, Sessions.empty(), request.units, model.load_kw, None, request.prices, None, None
    )
    return model.load_kw, (foresight._energy_cost(load_kw)[0] + foresight._demand_cost(load_kw, later_peak_kw=0)).value


@pytest.mark.parametrize(
    ("planner", "prices"),
    [
        (deterministic, QUADRATIC),
        (scenario, QUADRATIC),
        (perfect_foresight, QUADRATIC),
        (probabilistic, replace(QUADRATIC, demand_per_kw=0.0)),
        (commitment, LINEAR),
        (codistflow, LINEAR),
    ],
)
def test_a_planner_minimises_the_cost_that_the_report_states(planner, prices):
    import_kw, objective = planner(copper_plate([[9, -7, 4, -5]], BATTERY, timeline=HALF_HOURS, prices=prices))
    assert import_kw.min() < 0 < import_kw.max()
    assert objective == pytest.approx(reported_cost(import_kw, prices), abs=1e-5)  # The solvers' tolerances.


def test_objective_13_equals_a_hand_calculation():
    """Two hours and two scenarios, with a battery of 2 kW that starts 1 kWh below its preferred band of 5 kWh."""
    prices = Prices(np.array([0.1, 0.2]), np.array([0.05, 0.1]))
    battery = {"power_kw": 2, "capacity_kwh": 100, "energy_kwh": 4}
    request = copper_plate([[10, -8], [20, 10]], battery, weights=[0.25, 0.75], prices=prices).request
    w1, w2, w5 = 0.5, 0.7, 10
    # On the scale where the dearest energy costs 2, w4 + w3 = (1, 2) and w4 − w3 = (0.5, 1).
    w3, w4 = np.array([0.25, 0.5]), np.array([0.75, 1.5])
    # The plan is the weighted median, which is the likely scenario. Mismatch outweighs all else, so the battery moves
    # the scenarios together at full power: it charges in the unlikely one, and runs empty in the likely one.
    plan_kw, plan_kvar = np.array([18, 8]), np.array([6, 3])

    def cost(import_kw, import_kvar, below_band_kwh):
        mismatch = np.abs(import_kw - plan_kw).sum() + np.abs(import_kvar - plan_kvar).sum()
        exchange = w2 * np.abs(import_kvar).sum() + w3 @ np.abs(import_kw) + w4 @ import_kw
        tie_break = 0.01 / 2 * (2**2 + 2**2)  # Our addition: a resistance of 0.01 per unit.
        return w1 * below_band_kwh + exchange + w5 * mismatch + tie_break

    unlikely = cost(np.array([12, -6]), np.array([3, -2.4]), below_band_kwh=0)
    likely = cost(plan_kw, plan_kvar, below_band_kwh=3 + 5)
    by_hand = 2 * (0.25 * unlikely + 0.75 * likely)  # The scenarios' weights are scaled to a mean of 1.

    solution, literal = codistflow_step(request, Weights(band=w1, reactive=w2, mismatch=w5), kvar_per_kw=0.3)
    assert [solution.objective, literal] == pytest.approx([by_hand, by_hand], rel=1e-6)
    assert solution.plan_kva == pytest.approx(plan_kw + 1j * plan_kvar, abs=1e-4)
