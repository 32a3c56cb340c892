"""Schedule the real units of a fleet towards what its aggregates planned, and commit what they deliver."""

from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from codispatch.coordinator.aggregation.exact.shard import Shards
from codispatch.coordinator.planning.deterministic import ExactPlanner
from codispatch.coordinator.planning.loss_correction import Iterate
from codispatch.coordinator.planning.planning_shard import PlanningShard
from codispatch.model.arrays import ComplexArray, FloatArray
from codispatch.model.grid_model import GridModel
from codispatch.model.guide import Reserve
from codispatch.model.plan import PlanRequest
from codispatch.model.schema.methods import DeterministicOptions

_GAP = 1e-4


class GuidedPlanner(ExactPlanner):
    """The reserve is held, unless a limit or some due energy would then have to give way."""

    def __init__(self, mean: PlanRequest, idle: GridModel, shards: Shards) -> None:
        assert mean.guide is not None
        super().__init__(mean, DeterministicOptions(gap=_GAP), idle, shards)
        self._guide, self._idle_grid = mean.guide, idle
        self._start(mean.guide.reserve, hold=True)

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
