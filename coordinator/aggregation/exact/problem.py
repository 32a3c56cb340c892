"""The scheduling problem: the costs and limits of a fleet's connection point, and the limits of groups behind it."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from codispatch.coordinator.aggregation.exact.paths import Paths, weighted_paths
from codispatch.coordinator.aggregation.exact.ramp_limit import within_ramp_limit
from codispatch.model.arrays import FloatArray
from codispatch.model.cost import energy_cost_per_h
from codispatch.model.errors import InputError

PerStep = FloatArray | float
"""Shape (T,), or one value for all steps."""

_WEIGHTS = (
    "import_per_kw2h",
    "export_per_kw2h",
    "ramp_per_kw2",
    "demand_per_kw",
    "tracking_per_kw2h",
    "deviation_per_kwh",
    "wear_per_kwh",
)
_PROFILES = ("load_kw", "import_per_kwh", "target_kw", "committed_kw", "peak_so_far_kw")


@dataclass(frozen=True, eq=False)
class GroupConstraints:
    """The limits of G groups. Group g is node g + 1, and its flow is its `load_kw` plus its share of the units."""

    paths: Paths
    import_kw: FloatArray  # (G, T) may be infinite
    export_kw: FloatArray  # (G, T) the flow stays above minus this
    load_kw: FloatArray  # (G, T) all fixed load behind the limit; it is not added to another's or the problem's
    penalty_price_per_kwh: PerStep = 0.0  # (G, T) on the flow; it steers the schedules, but is no part of the cost
    penalty_per_kw2h: PerStep = 0.0  # (G, T) the same per hour on the squared flow, such as the price of a line's loss
    excess_weight: PerStep = 1.0  # (G, 1) how many times an excess counts, against one at the connection point

    def __post_init__(self) -> None:
        if not np.isfinite(self.load_kw).all():
            raise InputError("The groups' load_kw must be finite.")
        _require_band("a group", self.import_kw, self.export_kw)


@dataclass(frozen=True, eq=False)
class FleetProblem:
    """Costs and limits of the import g = load + the fleet's power. With g⁺ = max(g, 0) and g⁻ = min(g, 0):

        cost = step_h * Σ [import_per_kwh * g⁺ + export_per_kwh * g⁻ + import_per_kw2h * g⁺² + export_per_kw2h * g⁻²
                           + tracking_per_kw2h * (g − target)² + deviation_per_kwh * |g − committed|]
               + ramp_per_kw2 * Σ (g[t] − g[t − 1])² + demand_per_kw * max(max g − peak_so_far, 0)

    The plan is g + imbalance. Under `max_ramp_kw`, it stays as near as it can to a profile that keeps that limit.

    References
    ----------
    Appino (2019), equations (3.5) and (3.34).
    """

    step_h: float
    load_kw: FloatArray  # (T,) all fixed load, that of the groups included
    import_per_kwh: PerStep = 0.0
    export_per_kwh: PerStep | None = None  # at most the import price, which is also the default
    import_per_kw2h: PerStep = 0.0
    export_per_kw2h: PerStep = 0.0
    ramp_per_kw2: float = 0.0
    previous_kw: float | None = None  # the import before step `ramp_from`, if the ramp from it counts
    demand_per_kw: float = 0.0
    peak_so_far_kw: float = 0.0
    target_kw: PerStep = 0.0
    tracking_per_kw2h: PerStep = 0.0
    committed_kw: PerStep = 0.0
    deviation_per_kwh: PerStep = 0.0
    wear_per_kwh: PerStep = 0.0  # on each unit's power either way; it steers like a price, but is no part of the cost
    import_kw: PerStep = np.inf
    export_kw: PerStep = np.inf  # the import stays above minus this
    groups: GroupConstraints | None = None
    ramp_from: int = 0  # the first step whose ramp counts
    max_ramp_kw: float = np.inf  # the most by which the plan may change from step to step
    imbalance_kw: PerStep = 0.0  # what is committed on top of the import

    def __post_init__(self) -> None:
        faults = [
            f"The problem's {name} has shape {np.shape(value)}. Give one value, or one for each of {self.steps} steps."
            for name, value in vars(self).items()
            if np.shape(value) not in ((), (self.steps,))
        ]
        faults += [
            f"The problem's {name} must be finite."
            for name in (*_PROFILES, *_WEIGHTS, "export_per_kwh", "previous_kw")
            if getattr(self, name) is not None and not np.isfinite(getattr(self, name)).all()
        ]
        faults += [
            f"The problem's {name} must not be negative." for name in _WEIGHTS if np.min(getattr(self, name)) < 0
        ]
        if faults:
            raise InputError(*faults)
        if (self.spread_per_kwh < 0).any():
            step = np.argmax(self.spread_per_kwh < 0)
            raise InputError(f"Export pays more than import costs in step {step}. Lower export_per_kwh.")
        _require_band("the connection point", self.import_kw, self.export_kw)

    @property
    def steps(self) -> int:
        """The number of steps, T."""
        return len(self.load_kw)

    @cached_property
    def spread_per_kwh(self) -> FloatArray:
        """How much more import costs than export pays. Shape (T,)."""
        return self.each_step(0.0 if self.export_per_kwh is None else self.import_per_kwh - self.export_per_kwh)

    def each_step(self, value: PerStep) -> FloatArray:
        """Return a value or a profile as a new array of shape (T,)."""
        return np.full(self.steps, value, dtype=float)

    def from_step(self, first: int) -> "FleetProblem":
        """Return the rest of a problem without groups, once its earlier steps have kept their commitment."""
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        tables: dict[str, Any] = {name: value[first:] for name, value in given.items() if np.ndim(value)}
        earlier_kw = self.each_step(self.committed_kw)[:first]
        previous_kw = earlier_kw[-1] if first > self.ramp_from else self.previous_kw
        peak_kw = earlier_kw.max(initial=self.peak_so_far_kw)
        ramp_from = max(self.ramp_from - first, 0)
        return replace(self, **tables, previous_kw=previous_kw, peak_so_far_kw=peak_kw, ramp_from=ramp_from)

    def within_ramp_limit(self, import_kw: FloatArray, threshold_kw: PerStep = 0.0) -> FloatArray:
        """Return the nearest import whose plan keeps the ramp limit. `ramp_limit.py` explains the threshold."""
        first, nearest_kw = self.ramp_from, import_kw.copy()
        if np.isfinite(self.max_ramp_kw):
            plan_kw = (import_kw + self.imbalance_kw)[first:]
            limited_kw = within_ramp_limit(
                plan_kw, self.max_ramp_kw, self.previous_kw, self.each_step(threshold_kw)[first:]
            )
            nearest_kw[first:] += limited_kw - plan_kw
        return nearest_kw

    def cost(self, import_kw: FloatArray) -> float:
        """Return the cost of an import profile, whether or not it keeps the limits."""
        export_per_kwh = self.import_per_kwh - self.spread_per_kwh
        per_h = (
            energy_cost_per_h(
                import_kw, self.import_per_kwh, export_per_kwh, self.import_per_kw2h, self.export_per_kw2h
            )
            + self.tracking_per_kw2h * (import_kw - self.target_kw) ** 2
            + self.deviation_per_kwh * np.abs(import_kw - self.committed_kw)
        )
        ramp_kw = np.diff(np.append([] if self.previous_kw is None else self.previous_kw, import_kw[self.ramp_from :]))
        peak_kw = max(import_kw.max() - self.peak_so_far_kw, 0)
        return float(self.step_h * per_h.sum() + self.ramp_per_kw2 * (ramp_kw**2).sum() + self.demand_per_kw * peak_kw)


@dataclass(frozen=True, eq=False)
class LimitNodes:
    """All limits in one table: the connection point as node 0, and group g as node g + 1. Shapes are (G + 1, T)."""

    paths: Paths
    load_kw: FloatArray
    lowest_kw: FloatArray
    highest_kw: FloatArray
    penalty_price_per_kwh: FloatArray
    penalty_per_kw2h: FloatArray
    excess_weight: FloatArray  # (G + 1, 1)

    @classmethod
    def of(cls, problem: FleetProblem) -> "LimitNodes":
        """Stack the limits of a problem's connection point and groups."""
        none = np.zeros((0, problem.steps))
        groups = problem.groups or GroupConstraints(weighted_paths(np.zeros((0, 0))), none, none, none)

        def stack(at_connection: PerStep, of_groups: PerStep) -> FloatArray:
            return np.vstack(
                [problem.each_step(at_connection), np.broadcast_to(of_groups, (groups.paths.nodes - 1, problem.steps))]
            )

        return cls(
            paths=groups.paths,
            load_kw=stack(problem.load_kw, groups.load_kw),
            lowest_kw=-stack(problem.export_kw, groups.export_kw),
            highest_kw=stack(problem.import_kw, groups.import_kw),
            penalty_price_per_kwh=stack(0.0, groups.penalty_price_per_kwh),
            penalty_per_kw2h=stack(0.0, groups.penalty_per_kw2h),
            excess_weight=stack(1.0, groups.excess_weight)[:, :1],
        )

    def __len__(self) -> int:
        return self.paths.nodes

    @cached_property
    def has_weighted_limits(self) -> bool:
        """Whether the places weigh on the limits each in its own way, as on a voltage, in a ring or across phases.

        A group's limits know only two shares: the whole of a unit's power, and a third of it on each phase.
        """
        limited = np.flatnonzero((np.isfinite(self.lowest_kw) | np.isfinite(self.highest_kw)).any(axis=1))
        share = self.paths.share[np.isin(self.paths.node, limited)]
        return bool((share < 0).any() or len(np.unique(share)) > 2)

    def widened(self) -> "LimitNodes":
        """Return the limits moved out to the load where that alone passes them; other nodes get none."""
        overloaded = self.excess_kw(self.load_kw).any(axis=1, keepdims=True)
        lowest_kw = np.where(overloaded, np.minimum(self.lowest_kw, self.load_kw), -np.inf)
        highest_kw = np.where(overloaded, np.maximum(self.highest_kw, self.load_kw), np.inf)
        return replace(self, lowest_kw=lowest_kw, highest_kw=highest_kw)

    def excess_kw(self, flow_kw: FloatArray) -> FloatArray:
        """Return how far each flow lies outside its limits, or zero."""
        return np.maximum(np.maximum(flow_kw - self.highest_kw, self.lowest_kw - flow_kw), 0)


def _require_band(place: str, import_kw: PerStep, export_kw: PerStep) -> None:
    if not np.all((import_kw >= -export_kw) & (import_kw > -np.inf) & (export_kw > -np.inf)):
        cure = "Keep the import limit at or above minus the export limit."
        raise InputError(f"The limits of {place} are crossed or not numbers. {cure}")
