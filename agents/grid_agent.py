"""The grid agent: the network of a feeder, or of a whole island.

It offers load flows with their sensitivities, and runs the planners that need the network's model, such as CoDistFlow.
It takes the powers of loads and units. It reports the true flows, and their mismatch to pandapower's.
"""

import numpy as np

from codispatch.agents.config import PandapowerReference
from codispatch.coordinator.planning.loss_correction import CorrectedPlan
from codispatch.coordinator.planning.registry import PlanMethod, make_plan
from codispatch.grid.feeder_grid import FeederGrid
from codispatch.grid.monitoring import ElementRecord
from codispatch.grid.wiring import Cases, Flows, LoadFlowMismatch, Wiring
from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.grid_model import GridModel
from codispatch.model.plan import PlanRequest
from codispatch.model.reference_trajectory import ReferenceTrajectory
from codispatch.model.schema.methods import PlanOptions
from codispatch.model.timeline import Timeline


class GridAgent:
    """Solves C cases at once: levels have shape (S, C), and points (2M, C). Its state is where its taps stand."""

    def __init__(self, wiring: Wiring, reference: PandapowerReference | None) -> None:
        """With a reference, the wiring is that of a whole island."""
        self._grid = FeederGrid(wiring)
        self._reference = reference
        self._head_pu: FloatArray | None = None
        self._taps = np.zeros((wiring.network.tap_count, 2), dtype=np.int64)  # With control, and without.

    def expect_head_voltage(self, head_pu: FloatArray | None) -> None:
        """Plan and track for this voltage in each step, until the next call. None stands for the slack's set-point."""
        self._head_pu = head_pu

    def set_taps(self, taps: IntArray) -> None:
        """Put the tap changers at the positions that `move_taps` once returned."""
        self._taps = taps

    def move_taps(self, levels: FloatArray, point: FloatArray, uncontrolled_point: FloatArray) -> IntArray:
        """Let the tap changers answer one tick. Return their positions with control and without, shape (K, 2)."""
        cases = Cases(np.column_stack([levels, levels]), np.column_stack([point, uncontrolled_point]), taps=self._taps)
        self._taps = self._grid.settled(cases)[0]
        return self._taps

    def linearise(self, levels: FloatArray, point: FloatArray) -> GridModel:
        """Return the load flow with its sensitivities and limits, at the expected head voltage.

        In every case, the tap changers start from where they stand now.
        """
        head_pu = None if self._head_pu is None else np.resize(self._head_pu, point.shape[1])
        return self._grid.linearise(levels, point, head_pu, self._taps[:, :1])

    def measure(self, cases: Cases) -> Flows:
        """Return the true import, losses and extremes of voltage and loading."""
        return self._grid.measure(cases)

    def record(self, cases: Cases, ticks: Timeline, steps: int | None) -> tuple[Flows, ElementRecord]:
        """Measure consecutive ticks, and record every bus and branch. With `steps`, their values are kept by step."""
        return self._grid.record(cases, ticks, steps)

    def worst_cases(self, cases: Cases) -> IntArray:
        """Return the case that passes each kind of limit furthest."""
        return self._grid.worst_cases(cases)

    def voltages_pu(self, cases: Cases, buses: IntArray) -> FloatArray:
        """Return the voltage magnitudes of some buses of a balanced network, shape (buses, C)."""
        return self._grid.solve(cases).state.voltage_pu[self._grid.wiring.network.nodes(buses)]

    def plan(self, request: PlanRequest, options: PlanOptions) -> CorrectedPlan:
        """Run a planner here, beside the load flows that its correction loop needs."""
        return make_plan(request, options, self.linearise)

    def first_stage(self, request: PlanRequest, options: PlanOptions, method: PlanMethod) -> ReferenceTrajectory | None:
        """Run a two-stage planner's first stage, on the aggregates in the request."""
        assert method.first_stage is not None
        return method.first_stage(request, options, self.linearise)

    def validate(self, cases: Cases, flows: Flows) -> tuple[LoadFlowMismatch, list[str]]:
        """Return the mismatch to pandapower over a run's cases, and the worst limits that they violated."""
        worst = self._grid.broken_limits(cases.take(np.flatnonzero(~flows.within_limits)))
        if self._reference is None:
            return LoadFlowMismatch(), worst
        from codispatch.grid.validation import pandapower_gap, sample

        net = self._reference.net
        checked = sample(flows, len(net.bus), net.ext_grid.in_service.sum())
        return pandapower_gap(net, self._grid, cases.take(checked)), worst
