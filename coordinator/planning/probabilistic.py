"""The cheapest plan that can be followed in a given share of steps.

References
----------
Appino's thesis, section 3.3. The departures from it are listed in docs/reliability.md.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from codispatch.coordinator.aggregation.bounds import tighten_energy_bounds
from codispatch.coordinator.aggregation.exact.shard import LocalShards, Shard
from codispatch.coordinator.aggregation.exact.solver import solve
from codispatch.coordinator.aggregation.summed_battery import ReserveMargin
from codispatch.coordinator.planning.chance_dp import ChanceConstraint, ChanceProblem, cheapest_path
from codispatch.coordinator.planning.deterministic import binding_per_kwh, task_of
from codispatch.coordinator.planning.reliability import SimulatedTracking, estimate_reliability
from codispatch.coordinator.planning.two_stage import CopperPlateModel, FirstStagePlan
from codispatch.forecast.logistic import TwoLogistics
from codispatch.model.arrays import FloatArray, ratio
from codispatch.model.flexibility import Flexibility, stored_kw
from codispatch.model.forecast import PROBABILITIES
from codispatch.model.schema.methods import DeterministicOptions, ProbabilisticOptions

_POWER_RISKS = np.arange(1, 51) / 100  # On each side. The least that leaves a share of the power range free is taken.
_FREE_POWER = 0.2
_PER_PROBABILITY = 15  # Appino's α, per hour, in units of the range of energy at a price that binds.
_SLACK_H = 3  # At first the price of a slack is less, and over this time it grows a thousandfold to α.
_SMOOTHING = 1e-3  # Of the dearest price, at rated power. It picks the gentlest among equally cheap paths.
_BISECTIONS, _SCAN = 5, 129


def outline(pool: CopperPlateModel, options: ProbabilisticOptions) -> FirstStagePlan:
    """Each step is planned for the level of security, or for more where a rehearsal shows that this is too little."""
    # The losses that errors cause depend on the power that they come on top of. A first plan tells that.
    first = _Planning(pool, options, np.zeros(pool.request.timeline.steps)).attempt(options.security)
    planning = _Planning(pool, options, first.outline.power_kw)
    asked = planning.attempt(options.security)
    if asked.ratio >= options.security:
        return asked.outline
    best = planning.attempt(1.0)
    if best.ratio < options.security:
        return max(asked, best, key=lambda attempt: attempt.ratio).outline
    too_low, enough = options.security, 1.0
    for _ in range(_BISECTIONS):
        level = (too_low + enough) / 2
        attempt = planning.attempt(level)
        too_low, enough, best = (
            (too_low, level, attempt) if attempt.ratio >= options.security else (level, enough, best)
        )
    return best.outline


@dataclass(frozen=True, eq=False)
class _Attempt:
    outline: FirstStagePlan
    ratio: float  # of the committed steps that are on plan, in rehearsal


@dataclass(frozen=True, eq=False)
class _Planning:
    """Paths and bounds cover the open steps, which follow the inherited ones."""

    pool: CopperPlateModel
    options: ProbabilisticOptions
    about_kw: FloatArray  # (T,) roughly the power that will be planned

    def attempt(self, level: float) -> _Attempt:
        odds, levels = self._odds.softened(level)
        problem = self._problem(odds, levels)._replace(shunned_kw=self._shunned_kw(level))
        path_kwh, solver = cheapest_path(problem)[0], "dynamic programme"
        low_kwh, high_kwh = odds.corridor(path_kwh, levels)
        if self.options.ramp_per_kw2 or self.pool.request.prices.demand_per_kw:
            aim_kw = self._with_coupled_costs(problem, path_kwh, low_kwh, high_kwh)
            nothing = {
                name: 0 * getattr(problem, name) for name in problem._fields if name.startswith(("import", "export"))
            }
            within = problem._replace(**nothing, least_kwh=low_kwh, most_kwh=high_kwh, per_probability=0 * aim_kw)
            path_kwh, solver = cheapest_path(within._replace(aim_kw=aim_kw))[0], f"{solver} and interval QP"
        opening_kwh, inherited_kw = self.pool.opening_kwh[1:], self.pool.inherited_kw
        power_kw, rehearsal = self._rehearsed(path_kwh)
        import_kw = np.append(inherited_kw, (self.pool.load_kw + power_kw)[self._open])
        found = FirstStagePlan(
            import_kw, power_kw, np.append(opening_kwh, low_kwh), np.append(opening_kwh, high_kwh), solver
        )
        return _Attempt(found, float(rehearsal.on_plan[self._open.start : self.pool.request.tracking.until].mean()))

    def _problem(self, odds: ChanceConstraint, levels: FloatArray) -> ChanceProblem:
        request, battery, load_kw = self.pool.request, self._battery, self.pool.load_kw[self._open]
        prices, limit, steps, step_h = request.prices.convex(), request.band[self._open], battery.steps, battery.step_h
        binding = binding_per_kwh(request, load_kw)
        eased = 1e-3 ** np.maximum(1 - step_h * np.arange(1, steps + 1) / _SLACK_H, 0)
        device_kw, limit_kw = (
            (battery.power_min_kw[0], battery.power_max_kw[0]),
            (-limit.export_kw - load_kw, limit.import_kw - load_kw),
        )
        return ChanceProblem(
            step_h=step_h,
            start_kwh=battery.energy_kwh[0],
            efficiency=battery.efficiency[0],
            retention=battery.retention[0],
            least_kwh=self._scan_kwh[0],
            most_kwh=self._scan_kwh[-1],
            load_kw=load_kw,
            import_per_kwh=prices.import_per_kwh[self._open],
            export_per_kwh=prices.export_per_kwh[self._open],
            import_per_kw2h=float(prices.import_per_kw2h),
            export_per_kw2h=float(prices.export_per_kw2h),
            aim_kw=np.zeros(steps),
            pull_per_kw2h=_SMOOTHING * prices.largest / (battery.rated_kw[0] or 1.0),
            bands_kw=np.array([self._safe_power_kw(), limit_kw, device_kw]),
            beyond_per_kwh=binding * np.array([1e4, 1e6, 1e8]) / 10,
            dead_band_kw=battery.dead_band_kw[0],
            shunned_kw=np.zeros((2, steps)),
            dead_per_kwh=binding * 1e4,
            low_kwh=odds.low_kwh,
            high_kwh=odds.high_kwh,
            logistics=np.array([odds.drain.weight, odds.drain.centre, odds.drain.scale]),
            level=levels,
            per_probability=_PER_PROBABILITY * binding * (odds.high_kwh - odds.low_kwh).max() * step_h * eased,
        )

    @cached_property
    def _open(self) -> slice:
        return slice(len(self.pool.inherited_kw), None)

    @cached_property
    def _battery(self) -> Flexibility:
        return self.pool.battery.from_step(self._open.start, self.pool.opening_kwh[-1:])

    @cached_property
    def _scan_kwh(self) -> FloatArray:
        """The energies that each step allows, finely."""
        due = self._battery.with_final_due()
        return np.linspace(due.energy_due_kwh[0], due.energy_max_kwh[0], _SCAN)

    @cached_property
    def _errors_kw(self) -> FloatArray:
        assert self.pool.request.tracking.errors_kw is not None
        return self.pool.request.tracking.errors_kw[:, self._open]

    @cached_property
    def _odds(self) -> ChanceConstraint:
        return ChanceConstraint(
            self._drain(), self._battery.energy_due_kwh[0], self._battery.energy_max_kwh[0], self._scan_kwh
        )

    def _drain(self) -> TwoLogistics:
        """The distribution of the energy that errors will have taken out of the battery: (3.24), with their losses.

        In the inherited steps they can take no more than the battery holds, so those are rehearsed.
        """
        battery, about_kw, errors_kw = self._battery, self.about_kw[self._open], self._errors_kw
        drained_kwh = np.zeros(len(errors_kw))
        if self._open.start:
            drained_kwh = -self._rehearsed(self._scan_kwh[_SCAN // 2])[1].surplus_kwh[:, self._open.start - 1]
        planned_kw, true_kw = (
            stored_kw(kw, battery.efficiency, np.zeros(1)) for kw in (about_kw, about_kw - errors_kw)
        )
        paths_kwh = [
            drained_kwh := battery.retention * drained_kwh + battery.step_h * kw for kw in (planned_kw - true_kw).T
        ]
        least_kwh = 1e-6 * (np.ptp(self._scan_kwh, axis=0).max() or 1.0)
        return TwoLogistics.fit(np.quantile(paths_kwh, PROBABILITIES, axis=1), PROBABILITIES, least_spread=least_kwh)

    def _safe_power_kw(self) -> tuple[FloatArray, FloatArray]:
        """(3.28) and (3.29), softened where the converter is too small. Standing still is always allowed."""
        low_kw, high_kw = self._battery.power_min_kw[0], self._battery.power_max_kw[0]
        under_kw, over_kw = np.quantile(self._errors_kw, [_POWER_RISKS, 1 - _POWER_RISKS], axis=0)
        fits = over_kw - under_kw <= (1 - _FREE_POWER) * (high_kw - low_kw)
        fits[-1] = True
        risk = fits.argmax(axis=0), np.arange(len(low_kw))
        return np.minimum(low_kw + over_kw[risk], 0), np.maximum(high_kw + under_kw[risk], 0)

    def _shunned_kw(self, level: float) -> FloatArray:
        """The powers at which errors would land in the dead band, and so miss the plan, more often than allowed."""
        band_kw, tolerance_kw = self._battery.dead_band_kw[0], self.pool.request.tracking.tolerance_kw
        if band_kw <= 2 * tolerance_kw:
            return np.zeros((2, self._battery.steps))
        power_kw = np.linspace(*self._safe_power_kw(), _SCAN) / 2  # Further out, energy would run short in a step.
        size_kw = np.abs(power_kw[:, None] - self._errors_kw)
        risky = ((size_kw > tolerance_kw) & (size_kw < band_kw - tolerance_kw)).mean(axis=1) > 1 - level
        edges_kw = np.where(risky, power_kw, np.inf).min(axis=0), np.where(risky, power_kw, -np.inf).max(axis=0)
        return np.where(risky.any(axis=0), edges_kw, 0)

    def _with_coupled_costs(
        self, problem: ChanceProblem, path_kwh: FloatArray, low_kwh: FloatArray, high_kwh: FloatArray
    ) -> FloatArray:
        """The cheapest power within a corridor, with the costs that tie steps together: ramp (3.5b) and demand."""
        request, battery, first = self.pool.request, self._battery, self._open.start
        path_kw = battery.power_between_kw(np.append(battery.energy_kwh, path_kwh[:-1])[None], path_kwh[None])[0]
        low_kw, high_kw = np.minimum(problem.bands_kw[0, 0], path_kw), np.maximum(problem.bands_kw[0, 1], path_kw)
        bounds = {
            "power_min_kw": low_kw,
            "power_max_kw": high_kw,
            "energy_min_kwh": low_kwh,
            "energy_max_kwh": high_kwh,
        }
        unit = tighten_energy_bounds(replace(battery, **{name: bound[None] for name, bound in bounds.items()}))
        task = task_of(request, DeterministicOptions(ramp_per_kw2=self.options.ramp_per_kw2), self.pool.load_kw)
        return solve(LocalShards([Shard(unit)]), task.from_step(first)).power_kw

    def _rehearsed(self, path_kwh: FloatArray) -> tuple[FloatArray, SimulatedTracking]:
        """Also gives the power over the whole horizon. Every class of units is taken to be equally full."""
        pool, battery, classes = self.pool, self.pool.battery, self.pool.classes
        energy_kwh = np.append(pool.opening_kwh, path_kwh)
        power_kw = battery.power_between_kw(energy_kwh[None, :-1], energy_kwh[None, 1:])[0]

        def shared(total: FloatArray, low: FloatArray, high: FloatArray) -> FloatArray:
            return low + (high - low) * ratio(total - low.sum(axis=0), (high - low).sum(axis=0), otherwise=0)

        leeway = ReserveMargin(
            classes,
            shared(power_kw, classes.power_min_kw, classes.power_max_kw),
            shared(energy_kwh[1:], classes.energy_due_kwh, classes.energy_max_kwh),
        )
        missing_kw = np.zeros(len(power_kw))
        missing_kw[: self._open.start] = pool.inherited_kw - (pool.load_kw + power_kw)[: self._open.start]
        return power_kw, estimate_reliability(leeway, pool.request.ports, missing_kw, pool.request.tracking)
