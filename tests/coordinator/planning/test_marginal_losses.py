"""Plans against the optimum of the AC problem, and the loss formula against the load flow."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from codispatch.coordinator.planning.marginal_losses import EquivalentLines, LossFormula
from codispatch.grid.feeder_grid import FeederGrid
from codispatch.grid.islands import split_islands
from codispatch.grid.radial_network import RadialNetwork
from codispatch.grid.wiring import Wiring
from codispatch.model.ports import Ports
from codispatch.model.tariff import Prices
from tests.coordinator.planning.ac_optimum import BUSES, KINDS, OPTIONS, STEPS, excess_cost, plan, random_case
from tests.networks import chain

TARGET = 1e-3


def assert_ac_optimal(case, planner):
    excess, result, flow, unmet_kwh = excess_cost(case, planner)
    assert unmet_kwh < 1e-3
    assert result.status.converged
    assert -1e-6 < excess < TARGET
    assert_allclose(result.plan_kva.real, flow.import_kw, atol=1e-3)
    assert flow.voltage_pu.min() >= case.min_pu
    assert (flow.current_ka.max(axis=1) <= np.repeat([line[3] for line in case.lines], case.phases)).all()


@pytest.mark.parametrize("planner", OPTIONS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_plan_costs_what_the_ac_optimum_costs(kind, planner):
    assert_ac_optimal(random_case(1, planner, **KINDS[kind]), planner)


@pytest.mark.slow
@pytest.mark.parametrize("planner", OPTIONS)
@pytest.mark.parametrize("kind", KINDS)
def test_it_does_on_other_feeders_and_would_not_without_marginal_losses(kind, planner):
    cases = [random_case(seed, planner, **KINDS[kind]) for seed in range(2, 6)]
    for case in cases:
        assert_ac_optimal(case, planner)
    if kind != "demand charge":  # That flattens the import by itself.
        assert max(excess_cost(case, planner, ignore_losses=True)[0] for case in cases) > TARGET


@pytest.mark.parametrize("planner", OPTIONS)
def test_no_energy_is_burnt_in_the_lines_at_a_negative_price(planner):
    # Two full batteries without losses could raise the import only by running against each other.
    case = random_case(1, planner)
    units = case.units.take(np.arange(2))
    full_kwh = units.energy_max_kwh[:, 0]
    units = replace(units, efficiency=np.ones(2), energy_kwh=full_kwh)
    case = replace(case, units=units, prices=Prices(np.full(STEPS, -0.1), np.full(STEPS, -0.1)))
    idle_kw = case.grid.linearise(case.request.case_levels, np.zeros((2 * (BUSES - 1), STEPS))).import_kva.real
    assert plan(case, planner)[0].plan_kva.real.sum() <= idle_kw.sum() + 0.01


def feeder(buses):
    network = split_islands(chain(np.full(buses, 3 / buses), km=10 / buses))[0].network
    grid = FeederGrid(Wiring(network, (), Ports.at(np.arange(1, buses + 1))))
    return lambda point: grid.linearise(np.zeros((0, point.shape[1])), point)


def test_loss_factors_are_the_slopes_of_the_load_flow():
    linearise, point = feeder(3), np.array([[300.0], [-200], [500], [100], [0], [200]])
    grid = linearise(point)
    slopes = linearise(point + np.eye(6)).load_and_losses_kw - grid.load_and_losses_kw
    # The formula leaves out that voltages sag and that losses cause losses, which adds a few per cent here.
    assert_allclose(LossFormula(grid).factors(grid)[:, 0], slopes, atol=0.05 * slopes.max())


def test_a_few_equivalent_lines_have_the_losses_of_two_hundred_ports():
    linearise = feeder(200)
    idle = linearise(np.zeros((400, 1)))
    lines = EquivalentLines.of(idle, np.full(200, 10.0))
    power_kw = np.random.default_rng(0).uniform(-10, 10, (4, 20)).repeat(50, axis=0)
    priced = lines.priced(idle, np.ones(1))
    added_kw = lines.resistance_per_kw @ ((priced.load_kw + lines.share @ power_kw) ** 2 - priced.load_kw**2)
    true_kw = linearise(np.vstack([power_kw, 0 * power_kw])).load_and_losses_kw - idle.load_and_losses_kw
    assert len(lines) <= 8
    assert_allclose(added_kw, true_kw, atol=0.1 * np.abs(true_kw).max())  # The voltage sags by up to 4 %.


def test_no_line_is_priced_on_a_single_bus_or_for_a_tiny_fleet():
    single = FeederGrid(Wiring(RadialNetwork.single_bus(), (), Ports.at(np.zeros(1, dtype=int))))
    assert not len(EquivalentLines.of(single.linearise(np.zeros((0, 1)), np.zeros((2, 1))), np.full(1, 1e3)))
    assert not len(EquivalentLines.of(feeder(3)(np.zeros((6, 1))), np.full(3, 5.0)))
