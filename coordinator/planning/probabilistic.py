"""The `probabilistic` planner: the cheapest plan that can be followed in a given share of steps, its `security`.

Chance constraints keep the summed battery's power and energy within their bounds. `chance_dp` solves that problem, and
a Monte Carlo simulation checks the result.

References
----------
Appino's thesis, section 3.3. The departures from it are listed in docs/reliability.md.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from codispatch.coordinator.aggregation.bounds import tighten_energy_bounds
from codispatch.coordinator.aggregation.exact.shard import LocalShards, Shard
from codispatch.coordinator.aggregation.exact.solver import solve
from codispatch.coordinator.aggregation.summed_battery import ReserveMargin
from codispatch.coordinator.planning.chance_dp import ChanceConstraint, ChanceProblem, cheapest_path
from codispatch.coordinator.planning.deterministic import binding_per_kwh, fleet_problem
from codispatch.coordinator.planning.ramps import ramp_weight_per_kw2
from codispatch.coordinator.planning.reliability import ReliabilityEstimate, estimate_reliability
from codispatch.coordinator.planning.two_stage import CopperPlateModel, FirstStagePlan
from codispatch.forecast.logistic import TwoLogistics
from codispatch.model.arrays import FloatArray, ratio
from codispatch.model.flexibility import stored_kw
from codispatch.model.forecast import PROBABILITIES
from codispatch.model.schema.methods import DeterministicOptions, ProbabilisticOptions
from codispatch.model.solver_report import SolverReport

_POWER_RISKS = np.arange(1, 51) / 100  # On each side. The least that leaves `_FREE_POWER` of the range is taken.
_FREE_POWER = 0.2
_PER_PROBABILITY = 15  # Appino's α, per hour, in units of the range of energy at a price that binds.
_PENALTY_RAMP_H = 3  # The penalty on missing probability starts lower, and grows a thousandfold to α over this time.
_SMOOTHING = 1e-3  # Of the dearest price, at rated power. It picks the smoothest among equally cheap paths.
_BISECTIONS = 5
_GRID_POINTS = 129


class _Candidate(NamedTuple):
    """A plan, and the share of its committed steps that are on plan in the Monte Carlo simulation."""

    plan: FirstStagePlan
    tracking_ratio: float


def plan_first_stage(model: CopperPlateModel, options: ProbabilisticOptions) -> FirstStagePlan:
    """Plan each step for the level of security. If the simulation falls short of that, bisect for a higher level."""
    # The losses that errors cause depend on the power that they come on top of, which a preliminary plan provides.
    idle_kw = np.zeros(model.request.timeline.steps)
    preliminary = _ChancePlanner(model, options, idle_kw).plan_for(options.security)
    planner = _ChancePlanner(model, options, preliminary.plan.power_kw)
    nominal = planner.plan_for(options.security)
    if nominal.tracking_ratio >= options.security:
        return nominal.plan
    best = planner.plan_for(1.0)
    if best.tracking_ratio < options.security:
        return max(nominal, best, key=lambda candidate: candidate.tracking_ratio).plan
    too_low, enough = options.security, 1.0
    for _ in range(_BISECTIONS):
        level = (too_low + enough) / 2
        candidate = planner.plan_for(level)
        if candidate.tracking_ratio >= options.security:
            enough, best = level, candidate
        else:
            too_low = level
    return best.plan


class _ChancePlanner:
    """The chance-constrained problem of one round. Paths and bounds cover the open steps."""

    def __init__(self, model: CopperPlateModel, options: ProbabilisticOptions, expected_kw: FloatArray) -> None:
        """`expected_kw`, shape (T,), is roughly the battery's power that will be planned."""
        self._model = model
        self._request = model.request
        self._options = options
        self._open = slice(len(model.inherited_kw), None)
        self._expected_kw = expected_kw[self._open]
        self._battery = model.battery.from_step(self._open.start, model.inherited_kwh[-1:])
        assert model.request.tracking.errors_kw is not None
        self._errors_kw = model.request.tracking.errors_kw[:, self._open]
        due = self._battery.with_final_due()
        self._grid_kwh = np.linspace(due.energy_due_kwh[0], due.energy_max_kwh[0], _GRID_POINTS)
        low_kwh, high_kwh = self._battery.energy_due_kwh[0], self._battery.energy_max_kwh[0]
        self._constraint = ChanceConstraint(self._energy_error(), low_kwh, high_kwh, self._grid_kwh)

    def plan_for(self, level: float) -> _Candidate:
        """Find the cheapest path that keeps the bounds with a given probability in each step, and simulate it."""
        constraint, levels = self._constraint.softened(level)
        problem = self._problem(constraint, levels, self._avoided_kw(level))
        path_kwh, _ = cheapest_path(problem)
        solver = "dynamic programme"
        low_kwh, high_kwh = constraint.corridor(path_kwh, levels)
        has_ramps = ramp_weight_per_kw2(self._request, self._options) or np.isfinite(self._request.max_ramp_kw)
        if has_ramps or self._request.prices.demand_per_kw:
            path_kwh = self._with_coupled_costs(problem, path_kwh, low_kwh, high_kwh)
            solver += " and interval QP"
        power_kw, estimate = self._simulate(path_kwh)
        plan = FirstStagePlan(
            import_kw=np.append(self._model.inherited_kw, (self._model.load_kw + power_kw)[self._open]),
            power_kw=power_kw,
            low_kwh=np.append(self._model.inherited_kwh[1:], low_kwh),
            high_kwh=np.append(self._model.inherited_kwh[1:], high_kwh),
            solver=SolverReport(solver),
        )
        return _Candidate(plan, float(estimate.on_plan[self._open.start : self._request.tracking.until].mean()))

    def _problem(self, constraint: ChanceConstraint, levels: FloatArray, avoided_kw: FloatArray) -> ChanceProblem:
        battery = self._battery
        load_kw = self._model.load_kw[self._open]
        prices = self._request.prices.convex()
        band = self._request.band[self._open]
        binding = binding_per_kwh(self._request, load_kw)
        ramp = 1e-3 ** np.maximum(1 - battery.step_h * np.arange(1, battery.steps + 1) / _PENALTY_RAMP_H, 0)
        range_kwh = (constraint.high_kwh - constraint.low_kwh).max()
        rating_kw = battery.power_min_kw[0], battery.power_max_kw[0]
        connection_kw = -band.export_kw - load_kw, band.import_kw - load_kw
        return ChanceProblem(
            step_h=battery.step_h,
            start_kwh=battery.energy_kwh[0],
            efficiency=battery.efficiency[0],
            retention=battery.retention[0],
            least_kwh=self._grid_kwh[0],
            most_kwh=self._grid_kwh[-1],
            load_kw=load_kw,
            import_per_kwh=prices.import_per_kwh[self._open],
            export_per_kwh=prices.export_per_kwh[self._open],
            import_per_kw2h=float(prices.import_per_kw2h),
            export_per_kw2h=float(prices.export_per_kw2h),
            target_kw=np.zeros(battery.steps),
            tracking_per_kw2h=_SMOOTHING * prices.largest / (battery.rated_kw[0] or 1.0),
            bands_kw=np.array([self._safe_power_kw, connection_kw, rating_kw]),
            beyond_per_kwh=binding * np.array([1e4, 1e6, 1e8]) / 10,
            dead_band_kw=battery.dead_band_kw[0],
            avoided_kw=avoided_kw,
            dead_per_kwh=binding * 1e4,
            low_kwh=constraint.low_kwh,
            high_kwh=constraint.high_kwh,
            logistics=np.array([constraint.error.weight, constraint.error.centre, constraint.error.scale]),
            level=levels,
            per_probability=_PER_PROBABILITY * binding * range_kwh * battery.step_h * ramp,
            wear_per_kwh=float(battery.wear_per_kwh[0]),
        )

    def _energy_error(self) -> TwoLogistics:
        """Fit the distribution of the energy that errors will have taken out of the battery: (3.24), with losses.

        In the inherited steps, errors can take no more than the battery holds, so those steps are simulated.
        """
        battery = self._battery
        drained_kwh = np.zeros(len(self._errors_kw))
        if self._open.start:
            _, estimate = self._simulate(self._grid_kwh[_GRID_POINTS // 2])
            drained_kwh = -estimate.surplus_kwh[:, self._open.start - 1]
        planned_kw = stored_kw(self._expected_kw, battery.efficiency, np.zeros(1))
        actual_kw = stored_kw(self._expected_kw - self._errors_kw, battery.efficiency, np.zeros(1))
        paths_kwh = []
        for drained_kw in (planned_kw - actual_kw).T:
            drained_kwh = battery.retention * drained_kwh + battery.step_h * drained_kw
            paths_kwh.append(drained_kwh)
        least_kwh = 1e-6 * (np.ptp(self._grid_kwh, axis=0).max() or 1.0)
        return TwoLogistics.fit(np.quantile(paths_kwh, PROBABILITIES, axis=1), PROBABILITIES, least_spread=least_kwh)

    @cached_property
    def _safe_power_kw(self) -> tuple[FloatArray, FloatArray]:
        """The power bounds (3.28) and (3.29), softened where the converter is too small. Zero is always allowed."""
        low_kw, high_kw = self._battery.power_min_kw[0], self._battery.power_max_kw[0]
        under_kw, over_kw = np.quantile(self._errors_kw, [_POWER_RISKS, 1 - _POWER_RISKS], axis=0)
        fits = over_kw - under_kw <= (1 - _FREE_POWER) * (high_kw - low_kw)
        fits[-1] = True
        least_risk = fits.argmax(axis=0), np.arange(len(low_kw))
        return np.minimum(low_kw + over_kw[least_risk], 0), np.maximum(high_kw + under_kw[least_risk], 0)

    def _avoided_kw(self, level: float) -> FloatArray:
        """Return the range of powers from which errors would land in the dead band too often. Shape (2, T)."""
        dead_band_kw = self._battery.dead_band_kw[0]
        tolerance_kw = self._request.tracking.tolerance_kw
        if dead_band_kw <= 2 * tolerance_kw:
            return np.zeros((2, self._battery.steps))
        power_kw = np.linspace(*self._safe_power_kw, _GRID_POINTS) / 2  # Further out, energy would run short in a step.
        magnitude_kw = np.abs(power_kw[:, None] - self._errors_kw)
        risky = ((magnitude_kw > tolerance_kw) & (magnitude_kw < dead_band_kw - tolerance_kw)).mean(axis=1) > 1 - level
        edges_kw = np.where(risky, power_kw, np.inf).min(axis=0), np.where(risky, power_kw, -np.inf).max(axis=0)
        return np.where(risky.any(axis=0), edges_kw, 0)

    def _with_coupled_costs(
        self, problem: ChanceProblem, path_kwh: FloatArray, low_kwh: FloatArray, high_kwh: FloatArray
    ) -> FloatArray:
        """Return the cheapest path within a corridor, with what couples steps: ramps (3.5b), their limit, and demand.

        The fleet solver finds it. The dynamic programme then follows its power as nearly as the dead band allows.
        """
        battery = self._battery
        path_kw = battery.power_between_kw(np.append(battery.energy_kwh, path_kwh[:-1])[None], path_kwh[None])
        in_corridor = replace(
            battery,
            power_min_kw=np.minimum(self._safe_power_kw[0], path_kw),
            power_max_kw=np.maximum(self._safe_power_kw[1], path_kw),
            energy_min_kwh=low_kwh[None],
            energy_max_kwh=high_kwh[None],
        )
        options = DeterministicOptions(ramp_per_kw2=self._options.ramp_per_kw2, smoothing=self._options.smoothing)
        coupled = fleet_problem(self._request, options, self._model.load_kw).from_step(self._open.start)
        target_kw = solve(LocalShards([Shard(tighten_energy_bounds(in_corridor))]), coupled).power_kw
        free = np.zeros(battery.steps)
        unpriced = problem._replace(import_per_kwh=free, export_per_kwh=free, import_per_kw2h=0.0, export_per_kw2h=0.0)
        tracking = unpriced._replace(least_kwh=low_kwh, most_kwh=high_kwh, per_probability=free, target_kw=target_kw)
        return cheapest_path(tracking._replace(wear_per_kwh=0.0))[0]

    def _simulate(self, path_kwh: FloatArray) -> tuple[FloatArray, ReliabilityEstimate]:
        """Return a path's power over the whole horizon, and its reliability if every class of units is equally full."""
        model = self._model
        classes = model.classes
        energy_kwh = np.append(model.inherited_kwh, path_kwh)
        power_kw = model.battery.power_between_kw(energy_kwh[None, :-1], energy_kwh[None, 1:])[0]

        def split_by_range(total: FloatArray, low: FloatArray, high: FloatArray) -> FloatArray:
            return low + (high - low) * ratio(total - low.sum(axis=0), (high - low).sum(axis=0), otherwise=0)

        margin = ReserveMargin(
            classes,
            split_by_range(power_kw, classes.power_min_kw, classes.power_max_kw),
            split_by_range(energy_kwh[1:], classes.energy_due_kwh, classes.energy_max_kwh),
        )
        unscheduled_kw = np.zeros(len(power_kw))
        unscheduled_kw[: self._open.start] = model.inherited_kw - (model.load_kw + power_kw)[: self._open.start]
        return power_kw, estimate_reliability(margin, self._request.ports, unscheduled_kw, self._request.tracking)
