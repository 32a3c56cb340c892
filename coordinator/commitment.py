"""The `commitment` planner: unit commitment within the limits of the network, as one pass of the loss corrections."""

from dataclasses import replace

import numpy as np

from codispatch.coordinator.bottlenecks import Bottlenecks
from codispatch.coordinator.correction import Draft, tolerance_kw, with_margin
from codispatch.coordinator.schedules import roll_out
from codispatch.coordinator.unit_commitment import Anchor, Commitments, commit
from codispatch.model.arrays import BoolArray, FloatArray
from codispatch.model.grid_model import SEND_KVAR, SEND_KW, GridModel
from codispatch.model.plan import PlanRequest
from codispatch.model.schema.methods import CommitmentOptions

_MOST_SOLVES = 8  # In one pass.
# Of the dearest price, on leaving the last pass's powers. It grows from pass to pass, so that ties stop swinging.
_FIRST_ANCHOR, _GROWTH = 1e-3, 4
_STRIVING_PASSES = 3


class CommitmentPlanner:
    """A limit of the network enters the programme once a schedule has broken it, and then stays."""

    _overruled: BoolArray  # (K, T) where the schedules could not keep a limit of the network

    def __init__(self, request: PlanRequest, options: CommitmentOptions, idle: GridModel) -> None:
        self._request, self._options = request, options
        self._idle = self._network = Bottlenecks.of_network(with_margin(idle, request))
        self._groups = Bottlenecks.of_groups(request.ports, request.timeline.steps)
        self._watched, self._passes, self._others_kw = np.zeros(0, dtype=np.int64), 0, np.zeros(0)

    def draft(self, grid: GridModel) -> Draft:
        request, port_kw = self._request, grid.point[: grid.ports]
        self._others_kw = grid.import_kva.real - port_kw.sum(axis=0)
        network = Bottlenecks.of_network(with_margin(grid, request)).steadied(self._idle, port_kw)
        self._network = network.within(self._network) if self._passes >= _STRIVING_PASSES else network
        anchor = Anchor(port_kw, _FIRST_ANCHOR * _GROWTH**self._passes * request.prices.largest)
        broken = self._watched[:0]
        for _ in range(_MOST_SOLVES):
            watched = self._watched = np.append(self._watched, broken)
            limits = Bottlenecks.join([self._network.take(watched), self._groups])
            found = commit(request, self._options, self._others_kw, limits, anchor if self._passes else None)
            draft = self._drafted(grid, found)
            if not len(broken := self._network.to_watch(draft.delivered[: grid.ports], watched)):
                break
        self._overruled = self._network.lowest_kw == self._network.highest_kw
        self._overruled[watched] |= found.excess_kw[: len(watched)] > tolerance_kw(request)
        if not self._passes:
            self._gap = found.gap  # Later passes prove theirs for a cost that includes the anchor.
        self._passes += 1
        return replace(draft, optimality_gap=self._gap)

    def accepts(self, grid: GridModel) -> bool:
        port_kw: FloatArray = grid.point[: grid.ports]
        moved_kw = grid.import_kva.real - port_kw.sum(axis=0) - self._others_kw
        holds = (Bottlenecks.of_network(grid).excess_kw(port_kw) <= 0) | self._overruled
        return bool(np.abs(moved_kw).max() < tolerance_kw(self._request) and holds.all())

    def _drafted(self, grid: GridModel, found: Commitments) -> Draft:
        request = self._request
        schedule = roll_out(request.units, lambda room: found.power_kw[:, room.step])
        point = request.point(schedule.power_kw, schedule.reactive_kvar) + request.generator_point(found.generation)
        slack, none_kw = grid.predict(point)[:, 0], np.zeros(request.timeline.steps)
        plan_kva = slack[SEND_KW] + 1j * slack[SEND_KVAR]
        return Draft(plan_kva, point, point, schedule, none_kw, "highs", generation=found.generation)
