"""Schedule the real units of a fleet towards what its aggregates planned, and commit what they deliver."""

from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from codispatch.coordinator.correction import Draft
from codispatch.coordinator.deterministic import ExactPlanner
from codispatch.coordinator.exact.shard import Shards
from codispatch.coordinator.planning_shard import PlanningShard
from codispatch.model.grid_model import GridModel
from codispatch.model.plan import PlanRequest
from codispatch.model.schema.methods import DeterministicOptions

PULL = 1.0
_GAP = 1e-4


class GuidedPlanner(ExactPlanner):
    """The reserve is held, unless a limit or some due energy would then have to give way."""

    def __init__(self, mean: PlanRequest, shards: Shards) -> None:
        guide = mean.guide
        assert guide is not None
        pull = PULL * mean.prices.largest / (mean.size_kw or 1.0)
        options = DeterministicOptions(gap=_GAP, tracking_per_kw2h=pull)
        super().__init__(replace(mean, target_kw=guide.target_kw), options, shards)
        self._guide, self._holds = guide, True
        self._point = reduce(add, shards.each(PlanningShard.take_reserve, guide.reserve, True))

    def draft(self, grid: GridModel) -> Draft:
        # The first pass starts from idle units, without the reactive power that is already fixed.
        grid = grid.moved_to(np.concatenate([grid.point[: grid.ports], self._point[grid.ports :]]))
        draft = super().draft(grid)
        if self._holds and (self._solution.given_up_kwh or self._solution.excess_kw.any()):
            self._holds = False
            self._shards.each(PlanningShard.take_reserve, self._guide.reserve, False)
            draft = super().draft(grid)
        return replace(draft, solver=f"{draft.solver}, guided by {self._guide.solver}", optimality_gap=np.nan)
