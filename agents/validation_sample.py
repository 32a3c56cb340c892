"""The few ticks of a run that are kept for the check against pandapower, and for naming the worst violations."""

from dataclasses import fields

import numpy as np

from codispatch.agents.grid_agent import GridAgent
from codispatch.agents.runtime.link import Link
from codispatch.agents.state import Arrays
from codispatch.grid.wiring import Cases, Flows, LoadFlowMismatch
from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.timeline import Timeline

_KEEP_ALL_UP_TO = 200  # Ticks in the run.
_EVENLY_SPACED = 40
_FLOW_FIELDS = [field.name for field in fields(Flows)]


class ValidationSample:
    """All ticks of a short run. Of a long one, an evenly spaced sample and the worst tick of each kind so far."""

    def __init__(self, grid: Link[GridAgent], tap_count: int, ticks: Timeline) -> None:
        self._grid = grid
        self._tap_count = tap_count
        self._ticks = ticks
        self.cases: Arrays = {}  # with a row for each tick that is kept

    def restore(self, cases: Arrays) -> None:
        """Go back to the ticks of a checkpoint. In one without `taps`, they stood as in the network's tables."""
        self.cases = {"taps": np.zeros((len(cases["tick"]), self._tap_count), dtype=np.int64)} | cases if cases else {}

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
        return self._grid.send(GridAgent.validate, _inputs(self.cases), flows)()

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
        return violating[self._grid.send(GridAgent.worst_cases, _inputs(cases).take(violating))()]


def _inputs(cases: Arrays) -> Cases:
    return Cases(cases["levels"].T, cases["point"].T, cases["head_pu"], cases["taps"].T)
