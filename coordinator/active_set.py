"""Which of a network's limits a planner has to heed. One enters once a schedule has broken it, and then stays."""

from collections.abc import Callable

import numpy as np

from codispatch.coordinator.network_limits import LinearisedLimits
from codispatch.coordinator.planning.loss_correction import with_margin
from codispatch.model.arrays import BoolArray, FloatArray
from codispatch.model.grid_model import GridModel
from codispatch.model.plan import PlanRequest

Attempt = Callable[[LinearisedLimits], tuple[FloatArray, BoolArray]]
"""Solves under K limits. Gives the ports' power, shape (M, T), and where it could not keep them, shape (K, T)."""

_MOST_SOLVES = 8  # In one pass.
_STRIVING_PASSES = 3


class ActiveSet:
    _network: LinearisedLimits
    _overruled: BoolArray

    def __init__(self, request: PlanRequest, idle: GridModel) -> None:
        self._request, self._watched = request, np.zeros(0, dtype=np.int64)
        self.restart(idle)

    def __len__(self) -> int:
        return len(self._watched)

    def restart(self, idle: GridModel) -> None:
        """Count the passes anew. The limits that were found stay watched."""
        self._idle, self.passes = self._drawn_in(idle), 0

    @property
    def late_passes(self) -> int:
        """These only tighten the limits. Else power could swing for ever to the steps that had no losses."""
        return max(self.passes - _STRIVING_PASSES, 0)

    def make_pass(self, grid: GridModel, attempt: Attempt, unseen_kw: FloatArray | None = None) -> None:
        """Solve, and again with more limits as long as some are broken. `unseen_kw` is power that the solver lacks."""
        self.passes += 1
        network = self._drawn_in(grid).steadied(self._idle, grid.point[: grid.ports])
        network = network if unseen_kw is None else network.beside(unseen_kw)
        self._network, broken = network.within(self._network) if self.late_passes else network, self._watched[:0]
        for _ in range(_MOST_SOLVES):
            self._watched = np.append(self._watched, broken)
            power_kw, not_kept = attempt(self._network.take(self._watched))
            if not len(broken := self._network.to_watch(power_kw, self._watched)):
                break
        self._overruled = self._network.lowest_kw == self._network.highest_kw
        self._overruled[self._watched] |= not_kept

    def holds(self, grid: GridModel) -> bool:
        """Whether a load flow keeps every limit that the last solve could."""
        return bool(
            ((LinearisedLimits.of_network(grid).excess_kw(grid.point[: grid.ports]) <= 0) | self._overruled).all()
        )

    def _drawn_in(self, grid: GridModel) -> LinearisedLimits:
        return LinearisedLimits.of_network(with_margin(grid, self._request))
