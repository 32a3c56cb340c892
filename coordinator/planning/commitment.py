"""The `commitment` planner: unit commitment within the limits of the network, as one pass of the loss corrections."""

from dataclasses import replace
from functools import partial

import numpy as np

from codispatch.coordinator.aggregation.simulate import roll_out
from codispatch.coordinator.network_limits import ConstraintGeneration, LinearisedLimits
from codispatch.coordinator.planning.loss_correction import Iterate, tolerance_kw, with_margin
from codispatch.coordinator.planning.unit_commitment import Anchor, Switching, commit
from codispatch.model.arrays import BoolArray, FloatArray
from codispatch.model.grid_model import SEND_KVAR, SEND_KW, GridModel
from codispatch.model.plan import PlanRequest
from codispatch.model.schema.methods import CommitmentOptions

# Of the dearest price, on leaving the last pass's powers. It grows from pass to pass, so that ties stop swinging.
_FIRST_ANCHOR, _GROWTH = 1e-3, 4


class CommitmentPlanner:
    _draft: Iterate
    _others_kw: FloatArray

    def __init__(self, request: PlanRequest, options: CommitmentOptions, idle: GridModel) -> None:
        self._request, self._options, self._watch = (
            request,
            options,
            ConstraintGeneration(idle, partial(with_margin, request=request)),
        )
        self._groups = LinearisedLimits.of_groups(request.ports, request.timeline.steps)

    def draft(self, grid: GridModel) -> Iterate:
        port_kw, earlier = grid.point[: grid.ports], self._watch.passes
        self._others_kw = grid.load_and_losses_kw
        anchor = Anchor(port_kw, _FIRST_ANCHOR * _GROWTH**earlier * self._request.prices.largest) if earlier else None
        self._watch.solve_pass(grid, partial(self._attempt, grid, anchor))
        return self._draft

    def accepts(self, grid: GridModel) -> bool:
        moved_kw = grid.load_and_losses_kw - self._others_kw
        return bool(np.abs(moved_kw).max() < tolerance_kw(self._request)) and self._watch.limits_hold(grid)

    def _attempt(
        self, grid: GridModel, anchor: Anchor | None, network: LinearisedLimits
    ) -> tuple[FloatArray, BoolArray]:
        found = commit(
            self._request, self._options, self._others_kw, LinearisedLimits.join([network, self._groups]), anchor
        )
        gap = self._draft.optimality_gap if anchor else found.gap  # Later passes' cost includes the anchor.
        self._draft = replace(self._drafted(grid, found), optimality_gap=gap)
        return self._draft.delivered[: grid.ports], found.excess_kw[: len(network)] > tolerance_kw(self._request)

    def _drafted(self, grid: GridModel, found: Switching) -> Iterate:
        request = self._request
        schedule = roll_out(request.units, lambda room: found.power_kw[:, room.step])
        point = request.point(schedule.power_kw, schedule.reactive_kvar) + request.generator_point(found.generation)
        slack, none_kw = grid.predict(point)[:, 0], np.zeros(request.timeline.steps)
        plan_kva = slack[SEND_KW] + 1j * slack[SEND_KVAR]
        return Iterate(plan_kva, point, point, schedule, none_kw, "highs", generation=found.generation)
