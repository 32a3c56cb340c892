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
from codispatch.grid.network import VOLTAGE_SQUARED
from codispatch.grid.wiring import Flows, LoadFlowMismatch, Wiring
from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.grid_model import GridModel
from codispatch.model.plan import PlanRequest
from codispatch.model.reference_trajectory import ReferenceTrajectory
from codispatch.model.schema.methods import PlanOptions
from codispatch.model.timeline import Timeline


class GridAgent:
    """Solves C cases at once: levels have shape (S, C), and points (2M, C). `head_pu` is the feeder head's voltage."""

    def __init__(self, wiring: Wiring, reference: PandapowerReference | None) -> None:
        """With a reference, the wiring is that of a whole island."""
        self._grid = FeederGrid(wiring)
        self._reference = reference
        self._head_pu: FloatArray | None = None

    def expect_head_voltage(self, head_pu: FloatArray | None) -> None:
        """Plan and track for this voltage in each step, until the next call. None stands for the slack's set-point."""
        self._head_pu = head_pu

    def linearise(self, levels: FloatArray, point: FloatArray, head_pu: FloatArray | None = None) -> GridModel:
        """Return the load flow with its sensitivities and limits, by default at the expected head voltage."""
        if head_pu is None and self._head_pu is not None:
            head_pu = np.resize(self._head_pu, point.shape[1])
        return self._grid.linearise(levels, point, head_pu)

    def measure(self, levels: FloatArray, point: FloatArray, head_pu: FloatArray | None = None) -> Flows:
        """Return the true import, losses and extremes of voltage and loading."""
        return self._grid.measure(levels, point, head_pu)

    def record(
        self, levels: FloatArray, point: FloatArray, head_pu: FloatArray | None, ticks: Timeline, steps: int | None
    ) -> tuple[Flows, ElementRecord]:
        """Measure consecutive ticks, and record every bus and branch. With `steps`, their values are kept by step."""
        return self._grid.record(levels, point, head_pu, ticks, steps)

    def voltages_pu(self, levels: FloatArray, point: FloatArray, buses: IntArray) -> FloatArray:
        """Return the voltage magnitudes of some buses, shape (buses, C)."""
        return np.sqrt(self._grid.state(levels, point)[VOLTAGE_SQUARED, self._grid.wiring.network.nodes(buses)])

    def plan(self, request: PlanRequest, options: PlanOptions) -> CorrectedPlan:
        """Run a planner here, beside the load flows that its correction loop needs."""
        return make_plan(request, options, self.linearise)

    def first_stage(self, request: PlanRequest, options: PlanOptions, method: PlanMethod) -> ReferenceTrajectory | None:
        """Run a two-stage planner's first stage, on the aggregates in the request."""
        assert method.first_stage is not None
        return method.first_stage(request, options, self.linearise)

    def validate(self, levels: FloatArray, point: FloatArray, flows: Flows) -> tuple[LoadFlowMismatch, list[str]]:
        """Return the mismatch to pandapower over a run's cases, and the worst limits that they violated."""
        violating = ~flows.within_limits
        worst = self._grid.broken_limits(levels[:, violating], point[:, violating], flows.head_pu[violating])
        if self._reference is None:
            return LoadFlowMismatch(), worst
        from codispatch.grid.validation import pandapower_gap, sample

        net = self._reference.net
        cases = sample(flows, len(net.bus), net.ext_grid.in_service.sum())
        return pandapower_gap(net, self._reference.ext_grid, self._grid, levels[:, cases], point[:, cases]), worst
