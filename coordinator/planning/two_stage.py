"""The first stage of the planners that weigh uncertainty on the time-varying battery.

The sum promises too much and knows no network, so its plan is never committed. It sets a target and a reserve, and
the real units are then scheduled towards them, within every limit and with the losses corrected.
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

_MOST_PASSES = 3  # The real units' own loop corrects the losses to the last digit.


@dataclass(frozen=True, eq=False)
class CopperPlateModel:
    """A feeder as one bus with one battery."""

    request: PlanRequest
    load_kw: FloatArray  # (T,) the import without batteries and cars, for the mean forecast; losses included
    scenario_load_kw: FloatArray  # (D, T)

    @property
    def inherited_kw(self) -> FloatArray:
        return self.request.inherited_kva.real

    @cached_property
    def units(self) -> Flexibility:
        """The batteries and cars, with the expected cars at their mean size. Only the cars have a final energy."""
        return self._stores(self.request.mean().units_in(0))

    @cached_property
    def battery(self) -> Flexibility:
        return summed_battery(self.units)

    @cached_property
    def classes(self) -> Flexibility:
        return summed_by(self.units, class_of(self.units, self.request.ports))

    @cached_property
    def scenario_batteries(self) -> Flexibility:
        """D units: the sum in each scenario."""
        scenarios = range(len(self.request.weights))
        return Flexibility.join([summed_battery(self._stores(self.request.units_in(own))) for own in scenarios])

    @cached_property
    def opening_kwh(self) -> FloatArray:
        """The energy from now to the first step that is open, if the mean forecast comes true; Appino (3.37)."""
        asked_kw = self.inherited_kw - self.load_kw[: len(self.inherited_kw)]
        return np.append(self.battery.energy_kwh, simulate_tracking(self.battery, asked_kw[None]).energy_kwh)

    def _stores(self, units: Flexibility) -> Flexibility:
        """The batteries of a group share its limits by their ratings."""
        ports = self.request.ports
        units = units.take(~ports.curtails(units.port))
        own = units.stationary[:, None]
        low_kw, high_kw = ports.within_groups(units.port, 0, own * units.power_min_kw, own * units.power_max_kw)
        low_kw, high_kw = np.where(own, [low_kw, high_kw], [units.power_min_kw, units.power_max_kw])
        return replace(units, power_min_kw=low_kw, power_max_kw=high_kw)


@dataclass(frozen=True, eq=False)
class FirstStagePlan:
    """What a first stage decides, over the whole horizon. Shapes are (T,)."""

    import_kw: FloatArray  # to commit
    power_kw: FloatArray  # of the battery, for the mean forecast; it need not add up with the load to the commitment
    low_kwh: FloatArray  # between these its energy is to stay, for the mean forecast; the rest is reserve
    high_kwh: FloatArray
    solver: str


Stage = Callable[[CopperPlateModel, Any], FirstStagePlan]
"""From the pool and the planner's options."""


def pooled_guide(
    stage: Stage, request: PlanRequest, options: Any, linearise: Linearise, *, curtails: bool
) -> ReferenceTrajectory:
    """The request's units may be real ones, or their sums by port."""
    mean, ports = request.mean(), request.ports
    size_kw = sum_by(mean.units.port, mean.units.rated_kw * ~ports.curtails(mean.units.port), len(ports))
    mix = np.append(ratio(size_kw, size_kw.sum(), otherwise=0), np.zeros(len(ports)))

    # PV is turned off where import pays. Where export costs, only as much is curtailed as would be exported.
    prices, curtailable_kw = request.prices.convex(), _curtailable_kw(request) * curtails
    off_kw = curtailable_kw * (prices.import_per_kwh < 0)
    spare_kw = request.expected(curtailable_kw - off_kw) * (prices.export_per_kwh < 0)

    def load_kw(own: PlanRequest, power_kw: FloatArray) -> FloatArray:
        point = np.outer(mix, np.tile(power_kw, len(own.weights)))
        import_kw = linearise(own.case_levels, point).import_kva.real.reshape(len(own.weights), -1)
        return import_kw - mix.sum() * power_kw + (request.expected(off_kw) if own is mean else off_kw)

    power_kw = np.zeros(request.timeline.steps)
    for _ in range(_MOST_PASSES):
        mean_kw = load_kw(mean, power_kw)[0]
        export_per_kwh = np.where((spare_kw > 0) & (mean_kw + spare_kw >= 0), 0, prices.export_per_kwh)
        seen = replace(request, prices=replace(prices, export_per_kwh=export_per_kwh))
        pool = CopperPlateModel(seen, mean_kw, load_kw(request, power_kw))
        outline = stage(pool, options)
        power_kw = outline.power_kw
        if np.abs(load_kw(mean, power_kw)[0] - pool.load_kw).max() < tolerance_kw(request):
            break
    import_kw, pull_per_kwh = pool.load_kw + power_kw, binding_per_kwh(request, pool.load_kw)
    target_kw = import_kw + np.clip(-import_kw, 0, spare_kw)
    return ReferenceTrajectory(
        target_kw, pull_per_kwh, _reserve(pool, outline), outline.solver, outline.import_kw - import_kw
    )


def _curtailable_kw(request: PlanRequest) -> FloatArray:
    """Shape (D, T)."""
    if not request.ports.curtails(request.units.port).any():
        return np.zeros(request.levels.shape[1:])
    by_scenario = map(request.units_in, range(len(request.weights)))
    return np.array([own.power_max_kw[request.ports.curtails(own.port)].sum(axis=0) for own in by_scenario])


def _reserve(pool: CopperPlateModel, outline: FirstStagePlan) -> Reserve:
    """Every battery holds back the share of its range that the sum does."""
    due_kwh, max_kwh = pool.battery.energy_due_kwh[0], pool.battery.energy_max_kwh[0]
    held_kwh = np.maximum([0 * due_kwh, outline.low_kwh - due_kwh, max_kwh - outline.high_kwh], 0)
    held_kwh[:, : len(pool.inherited_kw)] = 0
    return Reserve(
        *np.repeat(ratio(held_kwh, max_kwh - due_kwh, otherwise=0)[:, None], len(pool.request.ports), axis=1)
    )


_GAP = 1e-4


class GuidedPlanner(ExactPlanner):
    """The reserve is held, unless a limit or some due energy would then have to give way."""

    def __init__(self, mean: PlanRequest, idle: GridModel, shards: Shards) -> None:
        assert mean.reference is not None
        super().__init__(mean, DeterministicOptions(gap=_GAP), idle, shards)
        self._guide, self._idle_grid = mean.reference, idle
        self._start(mean.reference.reserve, hold=True)

    def draft(self, grid: GridModel) -> Iterate:
        draft = super().draft(self._with_reactive_power(grid))
        while reserve := self._eased(grid, draft.delivered):
            self._start(reserve, hold=False)
            draft = super().draft(self._with_reactive_power(grid))
        solver = f"{draft.solver}, guided by {self._guide.solver}"
        return replace(draft, plan_kva=self._committed(draft.plan_kva), solver=solver, optimality_gap=np.nan)

    def _committed(self, delivered_kva: ComplexArray) -> ComplexArray:
        """An imbalance that the guide expects carries the plan no further past a limit."""
        delivered_kw, limit = delivered_kva.real, self._request.band
        least_kw, most_kw = np.minimum(delivered_kw, -limit.export_kw), np.maximum(delivered_kw, limit.import_kw)
        return np.clip(delivered_kw + self._guide.imbalance_kw, least_kw, most_kw) + 1j * delivered_kva.imag

    def _start(self, reserve: Reserve, *, hold: bool) -> None:
        """The schedules start anew."""
        self._reserve, self._holds = reserve, hold
        self._at_rest = reduce(add, self._shards.each(PlanningShard.follow_guide, reserve, hold))
        self._watch.restart(self._idle_grid.moved_to(self._at_rest))

    def _with_reactive_power(self, grid: GridModel) -> GridModel:
        return grid.moved_to(np.concatenate([grid.point[: grid.ports], self._at_rest[grid.ports :]]))

    def _eased(self, grid: GridModel, point: FloatArray) -> Reserve | None:
        """What is left of the reserve if the schedules have had to give way, and None if it can stay as it is.

        On release, reactive power stays only in the steps in which it eases the nearest limit. It goes altogether
        where a limit is then still broken that idle units would keep.
        """
        solution, share = self._solution, self._reserve.reactive_share
        if self._holds and (solution.given_up_kwh or solution.final_short_kwh or solution.excess_kw.any()):
            active = np.concatenate([point[: grid.ports], np.zeros_like(point[grid.ports :])])
            with_kw, without_kw = (grid.moved_to(own).excess_kw().max(axis=(0, 1)) for own in (point, active))
            return replace(self._reserve, reactive_share=share * (with_kw <= without_kw))
        needless = (solution.excess_kw[1:].sum(axis=0) > 0) & (self._idle_grid.excess_kw().max(axis=(0, 1)) <= 0)
        return replace(self._reserve, reactive_share=share * ~needless) if share[:, needless].any() else None
