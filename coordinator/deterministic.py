"""The cheapest schedule for the mean forecast: of every unit, or of the summed battery as a baseline."""

from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from codispatch.coordinator.correction import Draft, tolerance_kw
from codispatch.coordinator.dispersion import consistent, ladder_of
from codispatch.coordinator.exact.shard import LocalShards, Shard, Shards
from codispatch.coordinator.exact.solver import Solution, solve
from codispatch.coordinator.exact.task import Groups, Task
from codispatch.coordinator.ladder import position_for
from codispatch.coordinator.room import Room
from codispatch.coordinator.schedules import Settled, noticeable, roll_out, settle
from codispatch.coordinator.summed_battery import summed_battery
from codispatch.model.arrays import FloatArray
from codispatch.model.flexibility import Flexibility
from codispatch.model.grid_model import SEND_KVAR, SEND_KW, GridModel
from codispatch.model.plan import PlanRequest, Schedule
from codispatch.model.ports import Ports
from codispatch.model.schema.methods import DeterministicOptions


class PlanningShard(Shard):
    """A shard whose units have ports, and may have a loss resistance.

    The solver knows efficiencies only. It sees a resistance as the efficiency at full power, which is the worst. The
    unit then follows the solver's energies, with less power than the solver thinks; the loop corrects for that.
    """

    def __init__(self, units: Flexibility, ports: Ports, seed: int) -> None:
        self._true = self._seen = units
        self._ports = ports
        if units.resistance_per_kw.any():
            seen = replace(units, resistance_per_kw=np.zeros(len(units)))
            seen = replace(seen, efficiency=units.efficiency - units.resistance_per_kw * units.rated_kw)
            # Either way, full power must move the energy as fast as it truly does.
            self._seen = replace(seen, power_min_kw=seen.terminal_kw(units.stored_kw(units.power_min_kw)))
        super().__init__(self._seen, ports.group[units.port], seed)

    def delivered(self) -> FloatArray:
        """The ports' powers, shape (2M, T)."""
        return self._ports.point(self._true.port, self._true_power_kw())

    def settled(self) -> Settled:
        power_kw = self._true_power_kw()
        schedule = roll_out(self._true, lambda room: power_kw[:, room.step])
        settled = settle(self._true, schedule, np.ones(len(self._true)), self._ports)
        lacking_kwh = self._true.final_kwh - np.maximum(schedule.energy_kwh[:, -1], self._true.energy_due_kwh[:, -1])
        unmet_kwh = settled.fleet.unmet_kwh + noticeable(lacking_kwh, self._true).sum()
        return replace(settled, fleet=replace(settled.fleet, unmet_kwh=unmet_kwh))

    def _true_power_kw(self) -> FloatArray:
        if self._seen is self._true:
            return self.power_kw
        power_kw = self._true.terminal_kw(self._seen.stored_kw(self.power_kw))
        return np.clip(power_kw, self._true.power_min_kw, self._true.power_max_kw)


class ExactPlanner:
    """Schedules every unit where it is, in its `PlanningShard`. Only sums come here."""

    def __init__(self, request: PlanRequest, options: DeterministicOptions, shards: Shards) -> None:
        self._request, self._options, self._shards = request, options, shards
        self._fleet_kw = self._others_kw = np.zeros(request.timeline.steps)

    def draft(self, grid: GridModel) -> Draft:
        self._others_kw = grid.import_kva.real - self._fleet_kw
        solution = solve(self._shards, task_of(self._request, self._options, self._others_kw), gap=self._options.gap)
        self._fleet_kw = solution.power_kw
        point = reduce(add, self._shards.each(PlanningShard.delivered))
        return _draft(grid, point, np.zeros_like(self._fleet_kw), solution)

    def accepts(self, grid: GridModel) -> bool:
        moved_kw = grid.import_kva.real - self._fleet_kw - self._others_kw
        return bool(np.abs(moved_kw).max() < tolerance_kw(self._request))


class SummedPlanner:
    """Commits the summed battery's schedule, and disperses it by Appino's (4.30) as far as the units can follow."""

    def __init__(self, request: PlanRequest, options: DeterministicOptions) -> None:
        self._request, self._options = request, options
        self._shards = LocalShards([Shard(summed_battery(request.units))])

    def draft(self, grid: GridModel) -> Draft:
        request, others_kw = self._request, grid.import_kva.real - grid.point[: grid.ports].sum(axis=0)
        solution = solve(self._shards, task_of(request, self._options, others_kw), gap=self._options.gap)

        def share(room: Room) -> FloatArray:
            ladder, most_kw = (
                ladder_of(consistent, room, request.ports),
                request.connection.import_kw - others_kw[room.step],
            )
            return ladder.at(position_for(ladder.sums_kw, solution.power_kw[room.step], most_kw=most_kw))

        schedule = roll_out(request.units, share)
        undeliverable_kw = solution.power_kw - schedule.power_kw.sum(axis=0)
        undeliverable_kw[np.abs(undeliverable_kw) < tolerance_kw(request)] = 0
        point = request.point(schedule.power_kw, schedule.reactive_kvar)
        return _draft(grid, point, undeliverable_kw, solution, schedule)

    def accepts(self, grid: GridModel) -> bool:
        return True


def _draft(
    grid: GridModel,
    point: FloatArray,
    undeliverable_kw: FloatArray,
    solution: Solution,
    schedule: Schedule | None = None,
) -> Draft:
    slack = grid.predict(point)[:, 0]
    plan_kva = slack[SEND_KW] + undeliverable_kw + 1j * slack[SEND_KVAR]
    return Draft(plan_kva, point, point, schedule, undeliverable_kw, solution.method, solution.gap)


def task_of(request: PlanRequest, options: DeterministicOptions, others_kw: FloatArray) -> Task:
    """`others_kw` is the import without the fleet, losses included."""
    prices, ports, steps, step_h = request.prices.convex(), request.ports, len(others_kw), request.timeline.step_h
    target_kw = np.full(steps, np.nan) if request.target_kw is None else request.target_kw
    tracking = np.where(np.isnan(target_kw), 0, options.tracking_per_kw2h)
    # Leaving an inherited commitment costs more than any other term can gain from it.
    curvature = options.import_per_kw2h + options.export_per_kw2h + tracking.max() + 4 * options.ramp_per_kw2 / step_h
    swing_kw = np.abs(others_kw).max() + np.abs(np.nan_to_num(target_kw)).max() + request.size_kw
    deviation = 5 * prices.largest + 2 * prices.demand_per_kw / step_h + 4 * curvature * swing_kw
    inherited = len(request.inherited_kva)
    no_load_kw = np.zeros((len(ports.group_parent), steps))
    import_kw, export_kw = no_load_kw + ports.group_import_kw[:, None], no_load_kw + ports.group_export_kw[:, None]
    return Task(
        step_h=step_h,
        load_kw=others_kw,
        import_per_kwh=prices.import_per_kwh,
        export_per_kwh=prices.export_per_kwh,
        import_per_kw2h=options.import_per_kw2h,
        export_per_kw2h=options.export_per_kw2h,
        ramp_per_kw2=options.ramp_per_kw2,
        previous_kw=request.previous_kw,
        demand_per_kw=prices.demand_per_kw,
        peak_so_far_kw=prices.peak_so_far_kw,
        target_kw=np.nan_to_num(target_kw),
        tracking_per_kw2h=tracking,
        committed_kw=np.pad(request.inherited_kva.real, (0, steps - inherited)),
        deviation_per_kwh=deviation * (np.arange(steps) < inherited),
        import_kw=request.connection.import_kw,
        export_kw=request.connection.export_kw,
        groups=Groups(ports.group_parent, import_kw, export_kw, no_load_kw),
    )
