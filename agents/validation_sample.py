"""The few ticks of a run that are kept for the check against pandapower, and for naming the worst violations."""

from dataclasses import fields

import numpy as np

from codispatch.agents.grid_agent import GridAgent
from codispatch.agents.runtime.link import Link
from codispatch.agents.state import Arrays
from codispatch.grid.network import RadialNetwork, by_quantity
from codispatch.grid.wiring import Flows, LoadFlowMismatch
from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.timeline import Timeline

_KEEP_ALL_UP_TO = 200  # Ticks in the run.
_EVENLY_SPACED = 40
_FLOW_FIELDS = [field.name for field in fields(Flows)]


class ValidationSample:
    """All ticks of a short run. Of a long one, an evenly spaced sample and the worst tick of each kind so far."""

    def __init__(self, grid: Link[GridAgent], network: RadialNetwork, ticks: Timeline) -> None:
        self._grid = grid
        self._network = network
        self._ticks = ticks
        self.cases: Arrays = {}  # with a row for each tick that is kept

    def add(self, start_s: int, levels: FloatArray, point: FloatArray, flows: Flows) -> None:
        """Take in consecutive ticks, a row for each, and drop those that are not worth keeping."""
        new = {"tick": self._ticks.index(start_s) + np.arange(len(flows)), "levels": levels, "point": point}
        new |= vars(flows)
        converged = ~np.isnan(flows.loss_kw)
        cases = {name: np.concatenate([self.cases.get(name, rows[:0]), rows[converged]]) for name, rows in new.items()}
        kept = self._worth_keeping(cases) if self._ticks.steps > _KEEP_ALL_UP_TO and len(cases["tick"]) else slice(None)
        self.cases = {name: rows[kept] for name, rows in cases.items()}

    def validate(self) -> tuple[LoadFlowMismatch, list[str]]:
        """Return the sample's mismatch to pandapower, and the worst limits that it violated."""
        if not len(self.cases.get("tick", ())):
            return LoadFlowMismatch(), []
        flows = Flows(*(self.cases[name] for name in _FLOW_FIELDS))
        return self._grid.send(GridAgent.validate, self.cases["levels"].T, self.cases["point"].T, flows)()

    def _worth_keeping(self, cases: Arrays) -> IntArray:
        wanted = np.linspace(0, self._ticks.steps - 1, _EVENLY_SPACED).astype(int)
        even = cases["tick"].searchsorted(wanted[wanted <= cases["tick"][-1]])  # The next, if one has diverged.
        import_kw = cases["import_kva"].real
        stresses = [import_kw, -import_kw, -cases["min_voltage_pu"]]
        stresses += [cases[name] for name in ("loss_kw", "max_voltage_pu", "max_loading")]
        return np.unique([*even, *map(np.argmax, stresses), *self._worst_violations(cases)])

    def _worst_violations(self, cases: Arrays) -> IntArray:
        """Return the ticks that pass a limit furthest. Limits differ by bus, so the lowest voltage need not be one."""
        if not len(violating := np.flatnonzero(~cases["within_limits"])):
            return violating
        inputs = (cases[name][violating].T for name in ("levels", "point", "head_pu"))
        state = self._grid.send(GridAgent.linearise, *inputs)().state
        low, high = self._network.limits.voltage_excess_pu(state.voltage_pu)
        overload = self._network.loading(by_quantity(state)) / self._network.elements.max_loading[:, None]
        return violating[[np.argmax(excess.max(axis=0, initial=-np.inf)) for excess in (low, high, overload)]]
