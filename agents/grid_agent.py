"""The grid agent: load flows, CoDistFlow and the check against pandapower, for a feeder or a whole island."""

import numpy as np

from codispatch.agents.config import PandapowerReference
from codispatch.coordinator.planning.loss_correction import CorrectedPlan
from codispatch.coordinator.planning.registry import PlanMethod, make_plan
from codispatch.grid.feeder_grid import FeederGrid
from codispatch.grid.wiring import Flows, LoadFlowMismatch, Wiring
from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.grid_model import VOLTAGE_SQUARED, GridModel
from codispatch.model.plan import PlanRequest
from codispatch.model.reference_trajectory import ReferenceTrajectory
from codispatch.model.schema.methods import PlanOptions


class GridAgent:
    """Levels have shape (S, C) and points (2M, C), for C cases. `head_pu` is the voltage of a feeder's head."""

    def __init__(self, wiring: Wiring, reference: PandapowerReference | None) -> None:
        """With a reference, the wiring is that of a whole island."""
        self._grid, self._reference = FeederGrid(wiring), reference
        self._head_pu: FloatArray | None = None

    def expect(self, head_pu: FloatArray | None) -> None:
        """From now on, plan and track for this voltage in each step. None stands for the network's own."""
        self._head_pu = head_pu

    def linearise(self, levels: FloatArray, point: FloatArray, head_pu: FloatArray | None = None) -> GridModel:
        if head_pu is None and self._head_pu is not None:
            head_pu = np.resize(self._head_pu, point.shape[1])
        return self._grid.linearise(levels, point, head_pu)

    def measure(self, levels: FloatArray, point: FloatArray, head_pu: FloatArray | None = None) -> Flows:
        return self._grid.measure(levels, point, head_pu)

    def voltages_pu(self, levels: FloatArray, point: FloatArray, buses: IntArray) -> FloatArray:
        return np.sqrt(self._grid.state(levels, point)[VOLTAGE_SQUARED, self._grid.wiring.network.nodes(buses)])

    def plan(self, request: PlanRequest, options: PlanOptions) -> CorrectedPlan:
        return make_plan(request, options, self.linearise)

    def guide(self, request: PlanRequest, options: PlanOptions, method: PlanMethod) -> ReferenceTrajectory | None:
        assert method.first_stage is not None
        return method.first_stage(request, options, self.linearise)

    def audit(self, levels: FloatArray, point: FloatArray, flows: Flows) -> tuple[LoadFlowMismatch, list[str]]:
        """The gap to pandapower over a run's cases, and the worst limits that they broke."""
        broken = ~flows.within_limits
        worst = self._grid.broken_limits(levels[:, broken], point[:, broken], flows.head_pu[broken])
        if self._reference is None:
            return LoadFlowMismatch(), worst
        from codispatch.grid.validation import pandapower_gap, sample

        net, ext_grid = self._reference.net, self._reference.ext_grid
        cases = sample(flows, len(net.bus), net.ext_grid.in_service.sum())
        return pandapower_gap(net, ext_grid, self._grid, levels[:, cases], point[:, cases]), worst
