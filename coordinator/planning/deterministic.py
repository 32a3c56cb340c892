"""The `deterministic` planner: the cheapest schedules for the mean forecast.

`ExactPlanner` schedules every unit with the exact fleet solver. `SummedPlanner` schedules only their sum, as a
baseline. The other planners reuse the first for their second stage.
"""

from dataclasses import replace
from functools import partial, reduce
from operator import add

import numpy as np

from codispatch.coordinator.aggregation.exact.paths import weighted_paths
from codispatch.coordinator.aggregation.exact.problem import FleetProblem, GroupConstraints, LimitNodes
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
from codispatch.coordinator.planning.marginal_losses import PRICED_PASSES, EquivalentLines, PricedLosses
from codispatch.coordinator.planning.ramps import ramp_weight_per_kw2
from codispatch.model.arrays import BoolArray, FloatArray, sum_by
from codispatch.model.flexibility import Flexibility
from codispatch.model.grid_model import GridModel
from codispatch.model.plan import PlanRequest
from codispatch.model.ports import Ports
from codispatch.model.reference_trajectory import Reserve
from codispatch.model.schema.methods import DeterministicOptions
from codispatch.model.solver_report import SolverReport

# On a network the solver aims for a wider gap, since the model of the losses is no finer. Where limits bind it is wider
# still: exact optima of slightly different models then lie far apart, so the loop would not end.
_LOSSES_GAP = 1e-4
_NETWORK_GAP = 3e-4
_NETWORK_ROUNDS = 150
_TOLERATED_GAP, _MOST_TOLERATED_GAP = 1e-2, 0.2
_SIMILAR_GAP = 1.5
_NETWORK_WEIGHT = 3.0  # How many times an excess in the network outweighs one at the connection.
_UNDAMPED_LATE_PASSES = 3
_MOST_DAMPING = 5e4  # Of the dearest price, on the losses that a change of the flows would cause by itself.
# The price on throughput, as a share of that on leaving a commitment. Without it, batteries would burn energy in their
# losses to meet a commitment that is too high. It suffices down to an efficiency of 0.82.
_WEAR_SHARE = 0.2
_DEFAULT_OPTIONS = DeterministicOptions()


class ExactPlanner:
    """The convex step that schedules every unit in its `PlanningShard`. Only sums by port leave the shards."""

    _solution: FleetSolution
    _point: FloatArray  # (2M, T) the port powers that the last solve delivers
    _load_kw: FloatArray  # (T,) the import that the last solve took as fixed, losses included
    _losses: PricedLosses

    def __init__(self, request: PlanRequest, options: DeterministicOptions, idle: GridModel, shards: Shards) -> None:
        self._request = request
        self._options = options
        self._shards = shards
        self._tolerated_gap = _TOLERATED_GAP
        if request.reference:
            self._follow_directions(request.reference.target_kw)
        self._network = ConstraintGeneration(idle, partial(with_margin, request=request))
        self._lines = EquivalentLines.of(idle, _ratings_kw(request) * request.prices_losses)

    def solve(self, grid: GridModel) -> Iterate:
        """Schedule the units within the limits of the connection, the groups and the network."""
        unmodelled_kw = reduce(add, self._shards.each(PlanningShard.unmodelled_kw))
        self._load_kw = grid.load_and_losses_kw + unmodelled_kw.sum(axis=0)
        if self._network.passes < PRICED_PASSES:
            self._losses = self._lines.priced(grid, self._price_of_losses(grid))
        losses = self._damped_losses(grid.power_kw - unmodelled_kw)
        self._network.solve_pass(grid, partial(self._solve_with_limits, unmodelled_kw, losses), unmodelled_kw)
        return Iterate(
            plan_kva=grid.predict_import_kva(self._point),
            modelled_point=self._point,
            delivered_point=self._point,
            solver=SolverReport(self._solution.method),
            optimality_gap=self._solution.gap,
            save_schedules=partial(self._shards.each, PlanningShard.save_schedules),
        )

    def accepts(self, grid: GridModel) -> bool:
        """Return whether the load flow has the import and directions that the solver assumed, and keeps the limits."""
        if self._follow_directions(grid.import_kva.real):
            return False
        error_kw = grid.import_kva.real - self._solution.power_kw - self._load_kw
        return bool(np.abs(error_kw).max() < tolerance_kw(self._request)) and self._network.limits_hold(grid)

    def _follow_directions(self, import_kw: FloatArray) -> bool:
        """Price each step by the direction of an import, and return whether that changes any price.

        Solving again can then only lower the true cost, as in the convex-concave procedure.
        """
        before = self._request.prices
        after = before.directed(import_kw, tolerance_kw(self._request))
        self._request = replace(self._request, prices=after)
        return bool((before.export_pays_more & (before.exports != after.exports)).any())

    def _price_of_losses(self, grid: GridModel) -> FloatArray:
        """Return each step's marginal price of import, but at least zero.

        The first pass takes it from the tariff. The next takes the solver's, which differs where storage holds the
        import at zero, at a peak or at a limit. A penalty on leaving a commitment is no price of energy.
        """
        prices = self._request.prices.convex()
        if not self._network.passes or not len(self._lines):
            return np.maximum(np.where(grid.import_kva.real > 0, prices.import_per_kwh, prices.export_per_kwh), 0)
        per_kwh = self._solution.marginal_per_kwh
        committed = np.greater(self._problem().deviation_per_kwh, 0)
        per_kwh = np.where(committed, per_kwh.clip(prices.export_per_kwh, prices.import_per_kwh), per_kwh)
        return per_kwh.clip(0, binding_per_kwh(self._request, self._load_kw, self._options))

    def _damped_losses(self, last_kw: FloatArray) -> PricedLosses:
        """Return the losses' cost, in late passes with a growing price on leaving the flows of the pass before."""
        late = self._network.late_passes - _UNDAMPED_LATE_PASSES
        if late < 0:
            return self._losses
        return self._losses.with_proximal_term(last_kw, min(10 * 3**late, _MOST_DAMPING) * self._request.prices.largest)

    def _solve_with_limits(
        self, unmodelled_kw: FloatArray, losses: PricedLosses, network: LinearisedLimits
    ) -> tuple[FloatArray, BoolArray]:
        problem = self._problem()
        groups = LinearisedLimits.of_groups(self._request.ports, problem.steps).net_of_load(unmodelled_kw)
        # The network's limits come last, since they grow in number from one solve to the next.
        limits = _group_constraints(self._request, losses, LinearisedLimits.join([groups, network]))
        if len(network) and self._request.band.sides():
            weight = np.ones((len(limits.load_kw), 1))
            weight[-len(network) :] = _NETWORK_WEIGHT
            limits = replace(limits, excess_weight=weight)
        self._solution = self._run_solver(replace(problem, groups=limits))
        self._point = reduce(add, self._shards.each(PlanningShard.delivered_point))
        excess_kw = self._solution.excess_kw
        return self._point[: len(unmodelled_kw)] - unmodelled_kw, excess_kw[len(excess_kw) - len(network) :] > 0

    def _problem(self) -> FleetProblem:
        return fleet_problem(self._request, self._options, self._load_kw)

    def _run_solver(self, problem: FleetProblem) -> FleetSolution:
        late = self._network.late_passes  # These keep the schedules, as long as they are nearly as good as before.
        if not len(self._network.active):
            least_gap = _LOSSES_GAP * 2 ** min(late, 3) if len(self._lines) else 0
            return solve(self._shards, problem, gap=max(self._options.gap, least_gap))
        gap = max(self._options.gap, _NETWORK_GAP, (1 + late) * self._solution.gap if late else 0)
        solution = solve(self._shards, problem, gap=gap, max_rounds=_NETWORK_ROUNDS, general_up_to=0)
        if solution.gap <= max(gap, self._tolerated_gap):
            return solution
        solution = solve(self._shards, problem, gap=_TOLERATED_GAP)
        if LimitNodes.of(problem).has_weighted_limits:
            # Under such limits the solver cannot tell when it has stalled. What it has left now, it would leave again.
            self._tolerated_gap = max(_TOLERATED_GAP, min(_SIMILAR_GAP * solution.gap, _MOST_TOLERATED_GAP))
        return solution


class SummedPlanner:
    """The convex step that commits the summed battery's schedule, whether or not the units can follow it.

    The schedule is shared among the units by consistent dispersion, Appino (4.30), as far as they can take it.
    """

    def __init__(self, request: PlanRequest, options: DeterministicOptions) -> None:
        self._request = request
        self._options = options
        self._shards = LocalShards([Shard(summed_battery(request.units))])

    def solve(self, grid: GridModel) -> Iterate:
        """Schedule the summed battery, disperse its power, and note what the units cannot deliver."""
        request = self._request
        load_kw = grid.load_and_losses_kw
        solution = solve(self._shards, fleet_problem(request, self._options, load_kw), gap=self._options.gap)

        def disperse(bounds: StepBounds) -> FloatArray:
            order = merit_order_of(consistent, bounds, request.ports)
            max_kw = request.band.import_kw[bounds.step] - load_kw[bounds.step]
            return order.at(dispatch_level_for(order.sums_kw, solution.power_kw[bounds.step], most_kw=max_kw))

        schedule = roll_out(request.units, disperse)
        undeliverable_kw = solution.power_kw - schedule.power_kw.sum(axis=0)
        undeliverable_kw[np.abs(undeliverable_kw) < tolerance_kw(request)] = 0
        point = request.point(schedule.power_kw, schedule.reactive_kvar)
        return Iterate(
            plan_kva=grid.predict_import_kva(point) + undeliverable_kw,
            modelled_point=point,
            delivered_point=point,
            solver=SolverReport(solution.method),
            schedule=schedule,
            undeliverable_kw=undeliverable_kw,
            optimality_gap=solution.gap,
        )

    def accepts(self, grid: GridModel) -> bool:
        """Return True, since this planner knows no network limit that it could have missed."""
        return True


def binding_per_kwh(
    request: PlanRequest, load_kw: FloatArray, options: DeterministicOptions = _DEFAULT_OPTIONS
) -> float:
    """Return an exact penalty on leaving a commitment: a price above what any other cost could gain from a kWh."""
    prices = request.prices.convex()
    step_h = request.timeline.step_h
    curvature = prices.import_per_kw2h + prices.export_per_kw2h + 4 * options.ramp_per_kw2 / step_h
    swing_kw = np.abs(load_kw).max() + request.size_kw
    linear_per_kwh = prices.largest + request.wear_per_kwh
    if request.target_kw is not None:
        curvature += options.tracking_per_kw2h
        swing_kw += np.abs(np.nan_to_num(request.target_kw)).max()
    return float(5 * linear_per_kwh + 2 * prices.demand_per_kw / step_h + 4 * curvature * swing_kw)


def fleet_problem(request: PlanRequest, options: DeterministicOptions, load_kw: FloatArray) -> FleetProblem:
    """State a request for the fleet solver. `load_kw` is the import without the fleet, losses included."""
    prices = request.prices.convex()
    target_kw = np.full(len(load_kw), np.nan) if request.target_kw is None else request.target_kw
    committed_kw, deviation_per_kwh = np.zeros((2, len(load_kw)))
    if reference := request.reference:
        committed_kw[:] = reference.target_kw
        # Leaving the reference is free in the lookahead, which can so make up for earlier departures from it.
        deviation_per_kwh[: request.tracking.until] = reference.deviation_per_kwh
    inherited = len(request.inherited_kva)
    committed_kw[:inherited] = request.inherited_kva.real
    deviation_per_kwh[:inherited] = binding_per_kwh(request, load_kw, options) + 2 * deviation_per_kwh[0]
    problem = FleetProblem(
        step_h=request.timeline.step_h,
        load_kw=load_kw,
        import_per_kwh=prices.import_per_kwh + request.waiting_per_kwh,
        export_per_kwh=prices.export_per_kwh + request.waiting_per_kwh,
        import_per_kw2h=prices.import_per_kw2h,
        export_per_kw2h=prices.export_per_kw2h,
        ramp_per_kw2=ramp_weight_per_kw2(request, options) if inherited < len(load_kw) else 0.0,
        ramp_from=inherited,
        previous_kw=request.last_committed_kw,
        max_ramp_kw=request.max_ramp_kw,
        imbalance_kw=reference.imbalance_kw if reference else 0.0,
        demand_per_kw=prices.demand_per_kw,
        peak_so_far_kw=prices.peak_so_far_kw,
        target_kw=np.nan_to_num(target_kw),
        tracking_per_kw2h=np.where(np.isnan(target_kw), 0, options.tracking_per_kw2h),
        committed_kw=committed_kw,
        deviation_per_kwh=deviation_per_kwh,
        wear_per_kwh=_WEAR_SHARE * deviation_per_kwh,
        import_kw=request.band.import_kw,
        export_kw=request.band.export_kw,
    )
    return problem if request.tracking.binding else _at_imbalance_prices(problem, request)


def _at_imbalance_prices(problem: FleetProblem, request: PlanRequest) -> FleetProblem:
    """Return the problem in which the schedules may leave the inherited commitment, at the price of the imbalance.

    A reference trajectory has weighed that already, and is followed in those steps too.
    """
    inherited = (np.arange(problem.steps) < len(request.inherited_kva)).astype(float)
    if reference := request.reference:
        deviation_per_kwh = np.where(inherited, reference.deviation_per_kwh, problem.deviation_per_kwh)
        return replace(
            problem,
            committed_kw=reference.target_kw,
            deviation_per_kwh=deviation_per_kwh,
            wear_per_kwh=_WEAR_SHARE * deviation_per_kwh,
        )
    imbalance = request.prices.imbalance
    # Unequal prices of the two sides are their mean on the deviation, and half their difference on the import.
    deviation_per_kwh = inherited * request.prices.deviation_per_kwh
    surcharge_per_kwh = inherited * (imbalance.up_per_kwh - imbalance.down_per_kwh) / 2
    export_per_kwh = request.prices.convex().export_per_kwh + surcharge_per_kwh
    return replace(
        problem,
        import_per_kwh=problem.import_per_kwh + surcharge_per_kwh,
        export_per_kwh=export_per_kwh,
        target_kw=problem.committed_kw,
        tracking_per_kw2h=inherited * imbalance.per_kw2h,
        deviation_per_kwh=deviation_per_kwh,
        wear_per_kwh=_WEAR_SHARE * np.clip(deviation_per_kwh - export_per_kwh, 0, deviation_per_kwh),
    )


def _ratings_kw(request: PlanRequest) -> FloatArray:
    """Return the rating of the batteries and cars at each port, with the cars that are expected."""
    in_shards_kw = 0.0 if request.port_kw is None else request.port_kw
    return request.ports.stores * (
        in_shards_kw + sum_by(request.units.port, request.units.rated_kw, len(request.ports))
    )


def _group_constraints(request: PlanRequest, losses: PricedLosses, limits: LinearisedLimits) -> GroupConstraints:
    """State limits for the fleet solver, after rows without bounds that price curtailed PV and the lines' losses.

    The penalty makes curtailing the last resort, also against leaving a reference trajectory.
    """
    curtails = request.ports.curtails(np.arange(len(request.ports)))[None]
    priced = np.vstack([curtails[curtails.any(axis=1)], losses.share])
    unlimited = np.full((len(priced), request.timeline.steps), np.inf)
    limits = LinearisedLimits.join([LinearisedLimits(priced, -unlimited, unlimited), limits])
    load_kw, per_kwh, per_kw2h = np.zeros((3, *limits.highest_kw.shape))
    lines = slice(len(priced) - len(losses.share), len(priced))
    deviation_per_kwh = request.reference.deviation_per_kwh if request.reference else 0
    per_kwh[: lines.start] = request.prices.curtailment_penalty_per_kwh(deviation_per_kwh)
    load_kw[lines], per_kw2h[lines] = losses.load_kw, np.outer(losses.resistance_per_kw, losses.per_kwh)
    paths = weighted_paths(limits.share)
    return GroupConstraints(paths, limits.highest_kw, -limits.lowest_kw, load_kw, per_kwh, per_kw2h)


class PlanningShard(Shard):
    """A shard of the exact fleet solver whose units are connected to the ports of a network.

    The solver knows efficiencies only, so it sees a unit's resistance as the efficiency at full power, which is the
    worst. The unit then follows the solver's energies with less power than the solver assumes. The loss correction
    makes up for the difference.
    """

    def __init__(self, units: Flexibility, ports: Ports, seed: int) -> None:
        self._true_units = units
        self._ports = ports
        self._reactive_kvar: FloatArray | None = None
        self._restart(units, seed)

    def restart_with_reserve(self, reserve: Reserve, hold_energy: bool) -> FloatArray:
        """Start a second stage, with the reserve's reactive power fixed and without `final_soc`.

        Without `hold_energy`, the schedules may use the reserve's energy. Return the port powers before any solve.
        """
        units = self._true_units = self._true_units.without_final_soc()
        rating_kva = units.apparent_kva[:, None]
        reactive_share = reserve.reactive_share[units.port]
        self._reactive_kvar = reactive_share * rating_kva
        max_kw = np.where(rating_kva > 0, rating_kva * np.sqrt(np.maximum(1 - reactive_share**2, 0)), np.inf)
        units = reserve.applied_to(units) if hold_energy else units
        low_kw, high_kw = np.clip([units.power_min_kw, units.power_max_kw], -max_kw, max_kw)
        self._restart(replace(units, power_min_kw=low_kw, power_max_kw=high_kw), self._seed)
        return self.delivered_point()

    def delivered_point(self) -> FloatArray:
        """Return the port powers of the present schedules, shape (2M, T)."""
        return self._ports.point(self._true_units.port, self._true_power_kw(), self._reactive_kvar)

    def unmodelled_kw(self) -> FloatArray:
        """Return by how much the ports' power exceeds what the solver assumes, shape (M, T)."""
        resistive = self._true_units.resistance_per_kw > 0
        difference_kw = self._true_power_kw()[resistive] - self.power_kw[resistive]
        return sum_by(self._true_units.port[resistive], difference_kw, len(self._ports))

    def save_schedules(self) -> None:
        """Save the present schedules as the best so far."""
        self._saved_kw, self._saved_kvar = self._true_power_kw().copy(), self._reactive_kvar

    def solved_schedule(self) -> SolvedSchedule:
        """Return the saved schedules with their sums. What batteries lack of their `final_soc` counts as unmet."""
        units = self._true_units
        schedule = roll_out(units, lambda bounds: self._saved_kw[:, bounds.step], self._saved_kvar)
        solved = summarise_schedules(units, schedule, np.ones(len(units)), self._ports)
        lacking_kwh = units.final_kwh - np.maximum(schedule.energy_kwh[:, -1], units.energy_due_kwh[:, -1])
        short_kwh = significant_shortfall_kwh(lacking_kwh, units)[units.stationary].sum()
        fleet = replace(
            solved.fleet,
            unmet_kwh=solved.fleet.unmet_kwh + short_kwh,
            batteries_short_kwh=solved.fleet.batteries_short_kwh + short_kwh,
        )
        return replace(solved, fleet=fleet)

    def _restart(self, units: Flexibility, seed: int) -> None:
        self._modelled_units = units
        if units.resistance_per_kw.any():
            modelled = replace(units, resistance_per_kw=np.zeros(len(units)), efficiency=units.efficiency_at(1))
            # In either direction, full power must move the energy as fast as it truly does.
            power_min_kw = modelled.terminal_kw(units.stored_kw(units.power_min_kw))
            self._modelled_units = replace(modelled, power_min_kw=power_min_kw)
        super().__init__(self._modelled_units, units.port, seed)

    def _true_power_kw(self) -> FloatArray:
        """Return the terminal power with which the true units follow the solver's energies."""
        units = self._true_units
        if not units.resistance_per_kw.any():
            return self.power_kw
        power_kw = units.terminal_kw(self._modelled_units.stored_kw(self.power_kw))
        return np.clip(power_kw, units.power_min_kw, units.power_max_kw)
