"""The cheapest schedule for the mean forecast: of every unit, or of the summed battery as a baseline."""

from dataclasses import replace
from functools import partial, reduce
from operator import add

import numpy as np

from codispatch.coordinator.aggregation.exact.paths import weighted_paths
from codispatch.coordinator.aggregation.exact.problem import FleetProblem, GroupLimits
from codispatch.coordinator.aggregation.exact.shard import LocalShards, Shard, Shards
from codispatch.coordinator.aggregation.exact.solver import FleetSolution, solve
from codispatch.coordinator.aggregation.simulate import (
    SolvedSchedule,
    roll_out,
    significant_shortfall_kwh,
    summarise_schedules,
)
from codispatch.coordinator.aggregation.summed_battery import summed_battery
from codispatch.coordinator.dispersion.merit_order import dispatch_level_for
from codispatch.coordinator.dispersion.rules import consistent, merit_order_of
from codispatch.coordinator.dispersion.step_bounds import StepBounds
from codispatch.coordinator.network_limits import ConstraintGeneration, LinearisedLimits
from codispatch.coordinator.planning.loss_correction import Iterate, tolerance_kw, with_margin
from codispatch.model.arrays import BoolArray, FloatArray, sum_by
from codispatch.model.flexibility import Flexibility
from codispatch.model.grid_model import SEND_KVAR, SEND_KW, GridModel
from codispatch.model.plan import PlanRequest, Schedule
from codispatch.model.ports import Ports
from codispatch.model.reference_trajectory import Reserve
from codispatch.model.schema.methods import DeterministicOptions

# Where a network's limits bind, the model is right only to per cents, since it leaves out marginal losses. And exact
# optima of slightly different models lie far apart, so that the loop would not settle on them.
_NETWORK_GAP, _NETWORK_ROUNDS, _TOLERATED_GAP = 3e-4, 150, 1e-2
# Of the price on leaving a commitment. Without it, batteries would burn energy in their losses to meet one that is too
# high. It suffices down to an efficiency of 0.82.
_WEAR = 0.2
_PLAIN = DeterministicOptions()


class ExactPlanner:
    """Schedules every unit where it is, in its `PlanningShard`. Only sums by port come here."""

    _solution: FleetSolution
    _point: FloatArray  # (2M, T) that the last solve delivers

    def __init__(self, request: PlanRequest, options: DeterministicOptions, idle: GridModel, shards: Shards) -> None:
        self._request, self._options, self._shards = request, options, shards
        self._others_kw, self._watch = (
            np.zeros(request.timeline.steps),
            ConstraintGeneration(idle, partial(with_margin, request=request)),
        )

    def draft(self, grid: GridModel) -> Iterate:
        unseen_kw = reduce(add, self._shards.each(PlanningShard.unseen_kw))
        self._others_kw = grid.load_and_losses_kw + unseen_kw.sum(axis=0)
        self._watch.solve_pass(grid, partial(self._attempt, self._task(), unseen_kw), unseen_kw)
        draft = _draft(grid, self._point, np.zeros_like(self._others_kw), self._solution)
        return replace(draft, keep=partial(self._shards.each, PlanningShard.keep))

    def accepts(self, grid: GridModel) -> bool:
        moved_kw = grid.import_kva.real - self._solution.power_kw - self._others_kw
        return bool(np.abs(moved_kw).max() < tolerance_kw(self._request)) and self._watch.limits_hold(grid)

    def _attempt(
        self, task: FleetProblem, unseen_kw: FloatArray, network: LinearisedLimits
    ) -> tuple[FloatArray, BoolArray]:
        groups = LinearisedLimits.of_groups(self._request.ports, task.steps).net_of_load(unseen_kw)
        # The network's limits come last, since they grow in number from one solve to the next.
        self._solution = self._solve(
            replace(task, groups=_groups(self._request, LinearisedLimits.join([groups, network])))
        )
        self._point, excess_kw = reduce(add, self._shards.each(PlanningShard.delivered)), self._solution.excess_kw
        return self._point[: len(unseen_kw)] - unseen_kw, excess_kw[len(excess_kw) - len(network) :] > 0

    def _task(self) -> FleetProblem:
        return task_of(self._request, self._options, self._others_kw)

    def _solve(self, task: FleetProblem) -> FleetSolution:
        if not len(self._watch.active):
            return solve(self._shards, task, gap=self._options.gap)
        late = self._watch.late_passes  # These keep the schedules, as long as they are nearly as good as before.
        gap = max(self._options.gap, _NETWORK_GAP, (1 + late) * self._solution.gap if late else 0)
        solution = solve(self._shards, task, gap=gap, max_rounds=_NETWORK_ROUNDS, general_up_to=0)
        if solution.gap <= max(gap, _TOLERATED_GAP):
            return solution
        return solve(self._shards, task, gap=_TOLERATED_GAP)


def _groups(request: PlanRequest, limits: LinearisedLimits) -> GroupLimits:
    """Curtailing is the last resort, also against a guide."""
    ports, prices, steps = request.ports, request.prices, request.timeline.steps
    curtails, unlimited = ports.curtails(np.arange(len(ports)))[None], np.full((1, steps), np.inf)
    tolled = LinearisedLimits(curtails.astype(float), -unlimited, unlimited).take(np.flatnonzero(curtails.any()))
    limits = LinearisedLimits.join([tolled, limits])
    toll_per_kwh, pull_per_kwh = (
        np.zeros_like(limits.highest_kw),
        request.reference.deviation_per_kwh if request.reference else 0,
    )
    toll_per_kwh[: len(tolled)] = prices.curtailment_penalty_per_kwh(pull_per_kwh)
    no_load_kw = np.zeros_like(toll_per_kwh)
    return GroupLimits(weighted_paths(limits.share), limits.highest_kw, -limits.lowest_kw, no_load_kw, toll_per_kwh)


class SummedPlanner:
    """Commits the summed battery's schedule, and disperses it by Appino's (4.30) as far as the units can follow."""

    def __init__(self, request: PlanRequest, options: DeterministicOptions) -> None:
        self._request, self._options = request, options
        self._shards = LocalShards([Shard(summed_battery(request.units))])

    def draft(self, grid: GridModel) -> Iterate:
        request, others_kw = self._request, grid.load_and_losses_kw
        solution = solve(self._shards, task_of(request, self._options, others_kw), gap=self._options.gap)

        def share(room: StepBounds) -> FloatArray:
            ladder, most_kw = (
                merit_order_of(consistent, room, request.ports),
                request.band.import_kw[room.step] - others_kw[room.step],
            )
            return ladder.at(dispatch_level_for(ladder.sums_kw, solution.power_kw[room.step], most_kw=most_kw))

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
    solution: FleetSolution,
    schedule: Schedule | None = None,
) -> Iterate:
    slack = grid.predict(point)[:, 0]
    plan_kva = slack[SEND_KW] + undeliverable_kw + 1j * slack[SEND_KVAR]
    return Iterate(plan_kva, point, point, schedule, undeliverable_kw, solution.method, solution.gap)


def binding_per_kwh(request: PlanRequest, others_kw: FloatArray, options: DeterministicOptions = _PLAIN) -> float:
    """A price on leaving a commitment that is more than any other term can gain from it."""
    prices, step_h = request.prices.convex(), request.timeline.step_h
    curvature, swing_kw = prices.import_per_kw2h + prices.export_per_kw2h, np.abs(others_kw).max() + request.size_kw
    curvature += 4 * options.ramp_per_kw2 / step_h
    if request.target_kw is not None:
        curvature += options.tracking_per_kw2h
        swing_kw += np.abs(np.nan_to_num(request.target_kw)).max()
    return float(5 * prices.largest + 2 * prices.demand_per_kw / step_h + 4 * curvature * swing_kw)


def task_of(request: PlanRequest, options: DeterministicOptions, others_kw: FloatArray) -> FleetProblem:
    """`others_kw` is the import without the fleet, losses included."""
    prices, steps, step_h = request.prices.convex(), len(others_kw), request.timeline.step_h
    target_kw = np.full(steps, np.nan) if request.target_kw is None else request.target_kw
    tracking = np.where(np.isnan(target_kw), 0, options.tracking_per_kw2h)
    committed_kw, deviation_per_kwh, inherited = np.zeros(steps), np.zeros(steps), len(request.inherited_kva)
    if guide := request.reference:
        # The lookahead has no target, so that it can make up for where the units had to leave theirs.
        committed_kw[:], deviation_per_kwh[: request.tracking.until] = guide.target_kw, guide.deviation_per_kwh
    committed_kw[:inherited] = request.inherited_kva.real
    deviation_per_kwh[:inherited] = binding_per_kwh(request, others_kw, options) + 2 * deviation_per_kwh[0]
    return FleetProblem(
        step_h=step_h,
        load_kw=others_kw,
        import_per_kwh=prices.import_per_kwh,
        export_per_kwh=prices.export_per_kwh,
        import_per_kw2h=prices.import_per_kw2h,
        export_per_kw2h=prices.export_per_kw2h,
        ramp_per_kw2=options.ramp_per_kw2,
        previous_kw=request.previous_kw,
        demand_per_kw=prices.demand_per_kw,
        peak_so_far_kw=prices.peak_so_far_kw,
        target_kw=np.nan_to_num(target_kw),
        tracking_per_kw2h=tracking,
        committed_kw=committed_kw,
        deviation_per_kwh=deviation_per_kwh,
        wear_per_kwh=_WEAR * deviation_per_kwh,
        import_kw=request.band.import_kw,
        export_kw=request.band.export_kw,
    )


class PlanningShard(Shard):
    """Each port is a place of the solver.

    The solver knows efficiencies only. It sees a resistance as the efficiency at full power, which is the worst. The
    unit then follows the solver's energies, with less power than the solver thinks; the loop corrects for that.
    """

    def __init__(self, units: Flexibility, ports: Ports, seed: int) -> None:
        self._true, self._ports = units, ports
        self._reactive_kvar: FloatArray | None = None
        self._start(units, seed)

    def follow_guide(self, reserve: Reserve, hold: bool) -> FloatArray:
        """Start anew, with the reactive power fixed and no `final_soc`. Returns the point with no active power.

        Without `hold`, the reserve of energy is open to the plan.
        """
        units = self._true = self._true.without_final_soc()
        rating_kva, share = units.apparent_kva[:, None], reserve.reactive_share[units.port]
        self._reactive_kvar = share * rating_kva
        room_kw = np.where(rating_kva > 0, rating_kva * np.sqrt(np.maximum(1 - share**2, 0)), np.inf)
        units = reserve.applied_to(units) if hold else units
        low_kw, high_kw = np.clip([units.power_min_kw, units.power_max_kw], -room_kw, room_kw)
        self._start(replace(units, power_min_kw=low_kw, power_max_kw=high_kw), self._seed)
        return self.delivered()

    def delivered(self) -> FloatArray:
        """The ports' powers, shape (2M, T)."""
        return self._ports.point(self._true.port, self._true_power_kw(), self._reactive_kvar)

    def unseen_kw(self) -> FloatArray:
        """By how much the ports' power exceeds what the solver thinks. Shape (M, T)."""
        rows = self._true.resistance_per_kw > 0
        return sum_by(self._true.port[rows], self._true_power_kw()[rows] - self.power_kw[rows], len(self._ports))

    def keep(self) -> None:
        """Note the present schedules as those to settle on."""
        self._kept_kw, self._kept_kvar = self._true_power_kw().copy(), self._reactive_kvar

    def solved_schedule(self) -> SolvedSchedule:
        schedule = roll_out(self._true, lambda room: self._kept_kw[:, room.step], self._kept_kvar)
        settled = summarise_schedules(self._true, schedule, np.ones(len(self._true)), self._ports)
        lacking_kwh = self._true.final_kwh - np.maximum(schedule.energy_kwh[:, -1], self._true.energy_due_kwh[:, -1])
        unmet_kwh = (
            settled.fleet.unmet_kwh + significant_shortfall_kwh(lacking_kwh, self._true)[self._true.stationary].sum()
        )
        return replace(settled, fleet=replace(settled.fleet, unmet_kwh=unmet_kwh))

    def _start(self, units: Flexibility, seed: int) -> None:
        self._seen = units
        if units.resistance_per_kw.any():
            seen = replace(units, resistance_per_kw=np.zeros(len(units)))
            seen = replace(seen, efficiency=units.efficiency_at(1))
            # Either way, full power must move the energy as fast as it truly does.
            self._seen = replace(seen, power_min_kw=seen.terminal_kw(units.stored_kw(units.power_min_kw)))
        super().__init__(self._seen, units.port, seed)

    def _true_power_kw(self) -> FloatArray:
        if not self._true.resistance_per_kw.any():
            return self.power_kw
        power_kw = self._true.terminal_kw(self._seen.stored_kw(self.power_kw))
        return np.clip(power_kw, self._true.power_min_kw, self._true.power_max_kw)
