"""The grid agent: load flows, CoDistFlow and the check against pandapower, for one network island."""

from codispatch.agents.feeder import Reference
from codispatch.coordinator.correction import Corrected
from codispatch.coordinator.planners import PlanMethod, make_plan
from codispatch.grid.feeder_grid import FeederGrid
from codispatch.grid.wiring import Flows, Gap, Wiring
from codispatch.model.arrays import FloatArray
from codispatch.model.grid_model import GridModel
from codispatch.model.guide import Guide
from codispatch.model.plan import PlanRequest
from codispatch.model.schema.methods import PlanOptions


class GridAgent:
    """Levels have shape (S, C) and points (2M, C), for C cases."""

    def __init__(self, wiring: Wiring, reference: Reference | None) -> None:
        self._grid, self._reference = FeederGrid(wiring), reference

    def linearise(self, levels: FloatArray, point: FloatArray) -> GridModel:
        return self._grid.linearise(levels, point)

    def measure(self, levels: FloatArray, point: FloatArray) -> Flows:
        return self._grid.measure(levels, point)

    def plan(self, request: PlanRequest, options: PlanOptions) -> Corrected:
        return make_plan(request, options, self._grid.linearise)

    def guide(self, request: PlanRequest, options: PlanOptions, method: PlanMethod) -> Guide | None:
        assert method.guide is not None
        return method.guide(request, options, self._grid.linearise)

    def audit(self, levels: FloatArray, point: FloatArray, flows: Flows) -> tuple[Gap, list[str]]:
        """The gap to pandapower over a run's cases, and the worst limits that they broke."""
        if self._reference is None:
            return Gap(), []
        from codispatch.grid.validation import pandapower_gap, sample

        net, ext_grid = self._reference.net, self._reference.ext_grid
        cases, broken = sample(flows, len(net.bus), net.ext_grid.in_service.sum()), ~flows.within_limits
        return (
            pandapower_gap(net, ext_grid, self._grid, levels[:, cases], point[:, cases]),
            self._grid.broken_limits(levels[:, broken], point[:, broken]),
        )
