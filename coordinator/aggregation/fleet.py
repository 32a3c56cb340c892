"""Exact fleet scheduling without a study: arrays of bounds in, schedules out. docs/fleets.md is its manual."""

from collections.abc import Collection, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from codispatch.coordinator.aggregation.bounds import (
    as_curtailment,
    as_number,
    as_numbers,
    as_whole,
    checked,
    laxity_h,
    tighten_energy_bounds,
)
from codispatch.coordinator.aggregation.exact.deliverable import Verdict, check_deliverable
from codispatch.coordinator.aggregation.exact.paths import nested_paths
from codispatch.coordinator.aggregation.exact.problem import FleetProblem, GroupConstraints
from codispatch.coordinator.aggregation.exact.shard import LocalShards, Shard
from codispatch.coordinator.aggregation.exact.solver import solve
from codispatch.coordinator.aggregation.summed_battery import assumptions_hold, summed_battery
from codispatch.coordinator.dispersion.merit_order import dispatch_level_for
from codispatch.coordinator.dispersion.rules import RULES, merit_order_of
from codispatch.coordinator.dispersion.step_bounds import StepBounds
from codispatch.model.arrays import BoolArray, FloatArray, IntArray
from codispatch.model.errors import InputError
from codispatch.model.nesting import nest
from codispatch.model.plan import Schedule
from codispatch.model.ports import NONE, Ports
from codispatch.model.schema.base import suggestion

_LIMITS = ("import_limit_kw", "export_limit_kw")
_RULES = [rule for rule in RULES if rule != "battery_first"]  # Bounds do not tell batteries from cars.
_PORTS = replace(Ports.at(np.zeros(2, dtype=np.int64)), source=np.array([NONE, 0]))  # For storage, and for generators.


@dataclass(frozen=True, eq=False)
class Group:
    """A limit on the power of some devices, by index, plus all fixed load behind it, inner groups' included."""

    devices: Collection[int]
    _: KW_ONLY
    import_limit_kw: ArrayLike = np.inf
    export_limit_kw: ArrayLike = np.inf
    load_kw: ArrayLike = 0.0


@dataclass(frozen=True, eq=False)
class FleetSchedule:
    """The schedules of `Fleet.schedule`, their cost with its proved lower bound, and what they miss."""

    power_kw: FloatArray  # (N, T)
    energy_kwh: FloatArray  # (N, T), at the end of each step
    import_kw: FloatArray  # (T,) the load plus the fleet
    cost: float
    lower_bound: float  # proved: no schedules cost less
    gap: float  # cost − lower_bound, as a share of the cost, or of a floor where the cost is near zero
    converged: bool  # whether the gap is as small as was asked
    method: str  # "greedy", "sweeps", or "general" if a general solver took over
    excess_kw: FloatArray  # (T,) the most by which any limit is passed; zero if they can all be kept
    shortfall_kwh: FloatArray  # (N,) the most by which a device misses an energy bound


class Fleet:
    """N devices over T steps. Positive power charges, and energy bounds apply at the end of each step.

    A bound has shape (N, T), or (N,) if it is constant, or is one number. `initial_kwh` has shape (N,). Charging
    multiplies by `efficiency`, and discharging divides by it. `steps` is needed if no bound has shape (N, T).
    A device that cannot consume and has infinite energy bounds is a generator, such as PV, that may be curtailed.
    Raises `InputError` for NaN or crossed bounds, naming each device by `names` or by its index.
    """

    def __init__(
        self,
        *,
        power_min_kw: ArrayLike,
        power_max_kw: ArrayLike,
        energy_min_kwh: ArrayLike,
        energy_max_kwh: ArrayLike,
        initial_kwh: ArrayLike,
        step_h: float,
        efficiency: ArrayLike = 1.0,
        steps: int | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        given = {
            "power_min_kw": power_min_kw,
            "power_max_kw": power_max_kw,
            "energy_min_kwh": energy_min_kwh,
            "energy_max_kwh": energy_max_kwh,
        }
        shapes = {name: _shape(bound) for name, bound in given.items()}
        if len(_shape(initial_kwh)) != 1:
            raise InputError("initial_kwh must list one number for each device.")
        if steps is None and not (steps := max((s[1] for s in shapes.values() if len(s) == 2), default=0)):
            raise InputError("A fleet needs either `steps` or a bound of shape (devices, steps).")
        (count,) = _shape(initial_kwh)
        steps = as_whole("steps", steps, least=1)
        if names is not None and len(names) != count:
            raise InputError(f"There are {len(names)} names for {count} devices. Give one for each.")
        bounds = {name: as_numbers(name, bound, (count, steps)) for name, bound in given.items()}
        self._given = checked(
            bounds,
            as_numbers("initial_kwh", initial_kwh, (count,)),
            as_numbers("efficiency", efficiency, (count,)),
            as_number("step_h", step_h, above=0),
            range(count) if names is None else list(map(str, names)),
        )
        unbounded = np.isinf(bounds["energy_min_kwh"]) & np.isinf(bounds["energy_max_kwh"])
        units, self._output_kw = as_curtailment(self._given, (unbounded & (bounds["power_max_kw"] == 0)).all(axis=1))
        self._units = tighten_energy_bounds(units)

    def __len__(self) -> int:
        return len(self._units)

    def schedule(
        self,
        *,
        load_kw: ArrayLike = 0.0,
        import_per_kwh: ArrayLike = 0.0,
        export_per_kwh: ArrayLike | None = None,
        import_per_kw2h: ArrayLike = 0.0,
        export_per_kw2h: ArrayLike = 0.0,
        ramp_per_kw2: float = 0.0,
        previous_kw: float | None = None,
        demand_per_kw: float = 0.0,
        peak_so_far_kw: float = 0.0,
        target_kw: ArrayLike | None = None,
        tracking_per_kw2h: ArrayLike = 1.0,
        import_limit_kw: ArrayLike = np.inf,
        export_limit_kw: ArrayLike = np.inf,
        groups: Sequence[Group] = (),
        gap: float = 1e-6,
        seed: int = 0,
    ) -> FleetSchedule:
        """Return the cheapest schedules. With g the load plus the fleet's power, g⁺ = max(g, 0) and g⁻ = min(g, 0):

            cost = step_h * Σ [import_per_kwh * g⁺ + export_per_kwh * g⁻ + import_per_kw2h * g⁺² + export_per_kw2h * g⁻²
                               + tracking_per_kw2h * (g − target_kw)²]
                   + ramp_per_kw2 * Σ (g[t] − g[t − 1])² + demand_per_kw * max(max g − peak_so_far_kw, 0)

        subject to −export_limit_kw ≤ g ≤ import_limit_kw and the groups' limits. `export_per_kwh` is the import price
        by default.
        """
        units = self._units
        group, limits = self._nested(groups)
        per_step = {
            "load_kw": self._per_step("load_kw", load_kw) + self._output_kw.sum(axis=0),
            "import_per_kwh": import_per_kwh,
            "export_per_kwh": import_per_kwh if export_per_kwh is None else export_per_kwh,
            "import_per_kw2h": import_per_kw2h,
            "export_per_kw2h": export_per_kw2h,
            "target_kw": 0 if target_kw is None else target_kw,
            "tracking_per_kw2h": 0 if target_kw is None else tracking_per_kw2h,
        }
        arrays: dict[str, Any] = {name: self._per_step(name, value) for name, value in per_step.items()}
        problem = FleetProblem(
            step_h=units.step_h,
            ramp_per_kw2=as_number("ramp_per_kw2", ramp_per_kw2),
            previous_kw=None if previous_kw is None else as_number("previous_kw", previous_kw),
            demand_per_kw=as_number("demand_per_kw", demand_per_kw),
            peak_so_far_kw=as_number("peak_so_far_kw", peak_so_far_kw),
            import_kw=self._per_step("import_limit_kw", import_limit_kw),
            export_kw=self._per_step("export_limit_kw", export_limit_kw),
            groups=limits,
            **arrays,
        )
        shard = Shard(units, group, as_whole("seed", seed, least=0))
        solution = solve(LocalShards([shard]), problem, gap=as_number("gap", gap, above=0))
        power_kw = shard.power_kw + self._output_kw
        return FleetSchedule(
            power_kw=power_kw,
            energy_kwh=units.energy_kwh[:, None] + units.step_h * np.cumsum(self._given.stored_kw(power_kw), axis=1),
            import_kw=problem.load_kw + solution.power_kw,
            cost=solution.cost,
            lower_bound=solution.lower_bound,
            gap=solution.gap,
            converged=solution.converged,
            method=solution.method,
            excess_kw=solution.excess_kw.max(axis=0),
            shortfall_kwh=units.unmet_kwh + shard.given_up_kwh,
        )

    def deliver(self, profile_kw: ArrayLike, *, tolerance_kw: float | None = None) -> Verdict:
        """Test whether the devices' powers can add up to a profile, and return schedules that do or a disproof."""
        profile_kw, output_kw = self._per_step("profile_kw", profile_kw), self._output_kw.sum(axis=0)
        if not np.isfinite(profile_kw).all():
            raise InputError("profile_kw must be finite.")
        tolerance_kw = None if tolerance_kw is None else as_number("tolerance_kw", tolerance_kw, above=0)
        verdict = check_deliverable(self._units, profile_kw - output_kw, tolerance_kw=tolerance_kw)
        if proof := verdict.proof:
            output_kwh = self._units.step_h * float(output_kw[proof.steps].sum())
            proof = replace(proof, asked_kwh=proof.asked_kwh + output_kwh, possible_kwh=proof.possible_kwh + output_kwh)
        power_kw = verdict.power_kw + self._output_kw
        return replace(verdict, power_kw=power_kw, nearest_kw=verdict.nearest_kw + output_kw, proof=proof)

    def disperse(
        self,
        total_kw: float,
        *,
        rule: Literal["plan", "consistent", "least_laxity", "equal_share"],
        step: int = 0,
        energy_kwh: ArrayLike | None = None,
        plan: FleetSchedule | None = None,
    ) -> FloatArray:
        """Share one step's set-point, as far as that keeps every energy bound within reach. Shape (N,).

        `energy_kwh` is what the devices hold now, by default their initial energy. The rule "plan" follows `plan`.
        """
        units = self._units
        if rule not in _RULES:
            raise InputError(f"{rule!r} is no rule for a fleet of bounds. {suggestion(rule, _RULES)}")
        fits = isinstance(plan, FleetSchedule) and plan.power_kw.shape == units.power_max_kw.shape
        if not fits and (rule == "plan" or plan is not None):
            raise InputError("`plan` must be a result of this fleet's `schedule`, and the rule 'plan' needs one.")
        step = as_whole("step", step, least=0, most=units.steps - 1)
        generates = _PORTS.curtails(units.port)
        now_kwh = units.energy_kwh if energy_kwh is None else as_numbers("energy_kwh", energy_kwh, (len(self),))
        if not np.isfinite(now_kwh).all():
            raise InputError("energy_kwh must be finite.")
        now_kwh = np.where(generates, units.energy_kwh, now_kwh)
        output_kw = self._output_kw[:, step]
        if rule == "least_laxity":
            units = replace(units, laxity_h=laxity_h(units, step, now_kwh))
        bounds = StepBounds.of(units, step, now_kwh)
        if plan is not None:
            power_kw, planned_kwh = (plan.power_kw[:, step] - output_kw)[:, None], plan.energy_kwh[:, [step, step]]
            bounds = bounds.with_schedule(
                Schedule(units.unit, power_kw, 0 * power_kw, planned_kwh, plan.shortfall_kwh), 0
            )
        order = merit_order_of(RULES[rule], bounds, _PORTS)
        level = dispatch_level_for(order.sums_kw, as_number("total_kw", total_kw) - output_kw.sum())
        return order.at(level) + output_kw

    def summed(self) -> "Fleet":
        """Return Appino's time-varying battery, (4.13): one device with the summed bounds. It may promise too much."""
        battery = summed_battery(self._given)
        return Fleet(
            power_min_kw=battery.power_min_kw,
            power_max_kw=battery.power_max_kw,
            energy_min_kwh=battery.energy_min_kwh,
            energy_max_kwh=battery.energy_max_kwh,
            initial_kwh=battery.energy_kwh,
            step_h=battery.step_h,
            efficiency=battery.efficiency,
        )

    def assumptions(self) -> BoolArray:
        """Return whether each device meets Appino's Assumption 1, and his Assumption 2. Shape (2, N)."""
        return assumptions_hold(self._given)

    def _per_step(self, name: str, value: ArrayLike) -> FloatArray:
        return as_numbers(name, value, (self._units.steps,)).copy()

    def _nested(self, groups: Sequence[Group]) -> tuple[IntArray, GroupConstraints]:
        """Return the innermost group of each device, and the groups' limits as a tree."""
        if not isinstance(groups, Sequence) or not all(isinstance(group, Group) for group in groups):
            raise InputError("groups must be a list of codispatch.Group.")
        members = {index: self._members(index, group) for index, group in enumerate(groups)}
        nesting = nest(members)
        import_kw, export_kw, load_kw = np.zeros((3, len(groups), self._units.steps))
        for row, index in enumerate(nesting.names):
            group = groups[index]
            import_kw[row], export_kw[row] = (self._per_step(key, getattr(group, key)) for key in _LIMITS)
            load_kw[row] = self._per_step("load_kw", group.load_kw) + self._output_kw[list(members[index])].sum(axis=0)
        innermost = np.array([nesting.innermost.get(device, NONE) for device in range(len(self))], dtype=np.int64)
        return innermost, GroupConstraints(nested_paths(nesting.parent), import_kw, export_kw, load_kw)

    def _members(self, index: int, group: Group) -> set[int]:
        devices = list(group.devices) if isinstance(group.devices, Collection) else []
        if not devices or not all(
            np.issubdtype(type(device), np.integer) and 0 <= device < len(self) for device in devices
        ):
            raise InputError(f"Group {index} must list devices by their index, from 0 to {len(self) - 1}.")
        return set(map(int, devices))


def _shape(values: ArrayLike) -> tuple[int, ...]:
    """Return the shape of an array or a list. A ragged list raises nothing here, as its fault is reported later."""
    return np.shape(np.array(values, dtype=object) if isinstance(values, list | tuple) else values)
