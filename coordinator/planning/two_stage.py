"""Planning in two stages, for the methods that weigh uncertainty on the time-varying battery.

The first stage sees a copper plate with one battery, the sum of all units. That sum promises too much and knows no
network, so its plan is never committed. It sets a reference trajectory and a reserve. The second stage then schedules
the real units towards them, within every limit and with the losses corrected, and commits what they deliver.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np

from codispatch.coordinator.aggregation.exact.shard import Shards
from codispatch.coordinator.aggregation.simulate import simulate_tracking
from codispatch.coordinator.aggregation.summed_battery import class_of, summed_battery, summed_by
from codispatch.coordinator.planning.deterministic import ExactPlanner, PlanningShard, binding_per_kwh
from codispatch.coordinator.planning.loss_correction import Iterate, Linearise, tolerance_kw
from codispatch.model.arrays import ComplexArray, FloatArray, ratio, sum_by
from codispatch.model.flexibility import Flexibility
from codispatch.model.grid_model import GridModel
from codispatch.model.plan import PlanRequest
from codispatch.model.reference_trajectory import ReferenceTrajectory, Reserve
from codispatch.model.schema.methods import DeterministicOptions
from codispatch.model.solver_report import SolverReport

_MAX_FIRST_STAGE_PASSES = 3  # The second stage's loop corrects the losses to the last digit.
_SECOND_STAGE_GAP = 1e-4
_GAP_WITH_LOSSES = 1e-3  # Under a fixed import, sweeps move power between the units only slowly.


@dataclass(frozen=True, eq=False)
class CopperPlateModel:
    """A feeder as one bus with one battery."""

    request: PlanRequest
    load_kw: FloatArray  # (T,) the import without batteries and cars, for the mean forecast; losses included
    scenario_load_kw: FloatArray  # (D, T) the same for each scenario

    @property
    def inherited_kw(self) -> FloatArray:
        """The import of the first steps, which an earlier plan has committed. The steps after them are *open*."""
        return self.request.inherited_kva.real

    @cached_property
    def units(self) -> Flexibility:
        """The batteries and cars, with the expected cars at their mean size. Only the cars have a final energy."""
        return self._storage_of(self.request.mean().units_in(0))

    @cached_property
    def battery(self) -> Flexibility:
        """The time-varying battery: the sum of the units."""
        return summed_battery(self.units)

    @cached_property
    def classes(self) -> Flexibility:
        """One time-varying battery for each class of similar units."""
        return summed_by(self.units, class_of(self.units, self.request.ports))

    @cached_property
    def scenario_batteries(self) -> Flexibility:
        """The time-varying battery of each of the D scenarios."""
        by_scenario = map(self.request.units_in, range(len(self.request.weights)))
        return Flexibility.join([summed_battery(self._storage_of(units)) for units in by_scenario])

    @cached_property
    def inherited_kwh(self) -> FloatArray:
        """The energy now and after each inherited step, if the mean forecast comes true: Appino (3.37)."""
        set_point_kw = self.inherited_kw - self.load_kw[: len(self.inherited_kw)]
        return np.append(self.battery.energy_kwh, simulate_tracking(self.battery, set_point_kw[None]).energy_kwh)

    def plan_without_reserve(
        self, import_kw: FloatArray, power_kw: FloatArray, solver: SolverReport
    ) -> "FirstStagePlan":
        """Return a plan that leaves the battery's whole energy range to the second stage."""
        low_kwh, high_kwh = self.battery.energy_due_kwh[0], self.battery.energy_max_kwh[0]
        return FirstStagePlan(import_kw, power_kw, low_kwh=low_kwh, high_kwh=high_kwh, solver=solver)

    def _storage_of(self, units: Flexibility) -> Flexibility:
        """Leave out curtailment, and divide each group's limits among its batteries by their ratings."""
        ports = self.request.ports
        units = units.take(~ports.curtails(units.port))
        battery = units.stationary[:, None]
        low_kw, high_kw = ports.within_groups(units.port, 0, battery * units.power_min_kw, battery * units.power_max_kw)
        low_kw, high_kw = np.where(battery, [low_kw, high_kw], [units.power_min_kw, units.power_max_kw])
        return replace(units, power_min_kw=low_kw, power_max_kw=high_kw)


@dataclass(frozen=True, eq=False)
class FirstStagePlan:
    """What a first stage decides, over the whole horizon. Shapes are (T,)."""

    import_kw: FloatArray  # the commitment that the second stage aims at
    power_kw: FloatArray  # of the battery, for the mean forecast; with the load, it need not add up to the commitment
    low_kwh: FloatArray  # the battery's energy is to stay between these for the mean forecast; the rest is reserve
    high_kwh: FloatArray
    solver: SolverReport


def run_first_stage(
    plan_first_stage: Callable[[CopperPlateModel, Any], FirstStagePlan],
    request: PlanRequest,
    options: Any,
    linearise: Linearise,
    *,
    curtails: bool,
) -> ReferenceTrajectory:
    """Run a method's first stage on the copper-plate model, with a few passes that update the network's losses.

    The request's units may be real ones, or their sums by port. With `curtails`, the method counts on turning PV down.
    """
    mean = request.mean()
    ports = request.ports
    size_kw = sum_by(mean.units.port, mean.units.rated_kw * ~ports.curtails(mean.units.port), len(ports))
    port_share = np.append(ratio(size_kw, size_kw.sum(), otherwise=0), np.zeros(len(ports)))

    def load_and_losses_kw(scenarios: PlanRequest, battery_kw: FloatArray) -> FloatArray:
        """Return each scenario's import without the battery's power, which the ports share by their ratings."""
        point = np.outer(port_share, np.tile(battery_kw, len(scenarios.weights)))
        import_kw = linearise(scenarios.case_levels, point).import_kva.real.reshape(len(scenarios.weights), -1)
        return import_kw - port_share.sum() * battery_kw

    # PV is turned off where import pays. Where export costs, only as much is curtailed as would be exported.
    prices = request.prices.convex()
    curtailable_kw = _curtailable_kw(request) * curtails
    turned_off_kw = curtailable_kw * (prices.import_per_kwh < 0)
    export_curtailable_kw = request.expected(curtailable_kw - turned_off_kw) * (prices.export_per_kwh < 0)

    power_kw = np.zeros(request.timeline.steps)
    load_kw = load_and_losses_kw(mean, power_kw)[0] + request.expected(turned_off_kw)
    for _ in range(_MAX_FIRST_STAGE_PASSES):
        export_is_avoidable = (export_curtailable_kw > 0) & (load_kw + export_curtailable_kw >= 0)
        seen_prices = replace(prices, export_per_kwh=np.where(export_is_avoidable, 0, prices.export_per_kwh))
        scenario_load_kw = load_and_losses_kw(request, power_kw) + turned_off_kw
        model = CopperPlateModel(replace(request, prices=seen_prices), load_kw, scenario_load_kw)
        plan = plan_first_stage(model, options)
        power_kw = plan.power_kw
        load_kw = load_and_losses_kw(mean, power_kw)[0] + request.expected(turned_off_kw)
        if np.abs(load_kw - model.load_kw).max() < tolerance_kw(request):
            break
    import_kw = model.load_kw + power_kw
    return ReferenceTrajectory(
        target_kw=import_kw + np.clip(-import_kw, 0, export_curtailable_kw),
        deviation_per_kwh=binding_per_kwh(request, model.load_kw),
        reserve=_reserve(model, plan),
        solver=plan.solver,
        imbalance_kw=plan.import_kw - import_kw,
    )


def _curtailable_kw(request: PlanRequest) -> FloatArray:
    """Return the PV output that may be curtailed, shape (D, T)."""
    if not request.ports.curtails(request.units.port).any():
        return np.zeros(request.levels.shape[1:])
    by_scenario = map(request.units_in, range(len(request.weights)))
    return np.array([units.power_max_kw[request.ports.curtails(units.port)].sum(axis=0) for units in by_scenario])


def _reserve(model: CopperPlateModel, plan: FirstStagePlan) -> Reserve:
    """Return the reserve with which every battery holds back the same share of its energy range as the sum does."""
    due_kwh, max_kwh = model.battery.energy_due_kwh[0], model.battery.energy_max_kwh[0]
    held_kwh = np.maximum([plan.low_kwh - due_kwh, max_kwh - plan.high_kwh], 0)
    held_kwh[:, : len(model.inherited_kw)] = 0
    held_share = ratio(held_kwh, max_kwh - due_kwh, otherwise=0)
    below_share, above_share = np.repeat(held_share[:, None], len(model.request.ports), axis=1)
    return Reserve(np.zeros_like(below_share), below_share, above_share)


class SecondStagePlanner(ExactPlanner):
    """The convex step that schedules the real units towards a first stage's reference trajectory.

    The reserve is held, unless a limit, the ramp limit or some due energy would then have to give way.
    """

    def __init__(self, mean: PlanRequest, idle: GridModel, shards: Shards) -> None:
        assert mean.reference is not None
        super().__init__(mean, DeterministicOptions(gap=_SECOND_STAGE_GAP, smoothing=0), idle, shards)
        if len(self._lines):
            self._options = DeterministicOptions(gap=_GAP_WITH_LOSSES, smoothing=0)
        self._reference = mean.reference
        self._idle = idle
        self._restart(mean.reference.reserve, hold_energy=True)

    def solve(self, grid: GridModel) -> Iterate:
        """Schedule the units, and again with less reserve as long as the reserve stands in the way."""
        iterate = super().solve(self._with_reactive_power(grid))
        while reserve := self._relaxed_reserve(grid, iterate.delivered_point):
            self._restart(reserve, hold_energy=False)
            iterate = super().solve(self._with_reactive_power(grid))
        first_solver = self._reference.solver
        solver = replace(first_solver, name=f"{iterate.solver.name}, guided by {first_solver.name}")
        return replace(iterate, plan_kva=self._commitment_kva(iterate.plan_kva), solver=solver, optimality_gap=np.nan)

    def _commitment_kva(self, delivered_kva: ComplexArray) -> ComplexArray:
        """Add the imbalance that the first stage expects, as far as it takes the plan no further past a limit."""
        delivered_kw = delivered_kva.real
        band = self._request.band
        low_kw, high_kw = np.minimum(delivered_kw, -band.export_kw), np.maximum(delivered_kw, band.import_kw)
        return np.clip(delivered_kw + self._reference.imbalance_kw, low_kw, high_kw) + 1j * delivered_kva.imag

    def _restart(self, reserve: Reserve, *, hold_energy: bool) -> None:
        self._reserve = reserve
        self._holds_energy = hold_energy
        self._rest_point = reduce(add, self._shards.each(PlanningShard.restart_with_reserve, reserve, hold_energy))
        self._network.restart(self._idle.moved_to(self._rest_point))

    def _with_reactive_power(self, grid: GridModel) -> GridModel:
        """Move the grid model to the reserve's reactive power, which the fleet solver does not decide."""
        return grid.moved_to(np.concatenate([grid.power_kw, self._rest_point[grid.ports :]]))

    def _relaxed_reserve(self, grid: GridModel, point: FloatArray) -> Reserve | None:
        """Return a smaller reserve if the schedules have had to give way, and None if it can stay as it is.

        When the energy is released, reactive power stays only in the steps in which it eases the nearest limit. It
        goes altogether where a limit is then still violated that idle units would keep.
        """
        solution = self._solution
        share = self._reserve.reactive_share
        misses_ramps = solution.ramp_miss_kw > tolerance_kw(self._request)
        gave_way = solution.given_up_kwh or solution.final_short_kwh or solution.excess_kw.any() or misses_ramps
        if self._holds_energy and gave_way:
            active_only = np.concatenate([point[: grid.ports], np.zeros_like(point[grid.ports :])])
            excess_with_kw = grid.moved_to(point).excess_kw().max(axis=0)
            excess_without_kw = grid.moved_to(active_only).excess_kw().max(axis=0)
            return replace(self._reserve, reactive_share=share * (excess_with_kw <= excess_without_kw))
        avoidable = (solution.excess_kw[1:].sum(axis=0) > 0) & (self._idle.excess_kw().max(axis=0) <= 0)
        return replace(self._reserve, reactive_share=share * ~avoidable) if share[:, avoidable].any() else None
