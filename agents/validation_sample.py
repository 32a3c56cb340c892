"""The few ticks of a run that are kept for the check against pandapower, and for naming the worst broken limits."""

from dataclasses import fields

import numpy as np

from codispatch.agents.grid_agent import GridAgent
from codispatch.agents.runtime.link import Link
from codispatch.agents.state import Arrays
from codispatch.grid.network import RadialNetwork
from codispatch.grid.wiring import Flows, LoadFlowMismatch
from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.grid_model import VOLTAGE_SQUARED
from codispatch.model.timeline import Timeline

_ALL_UP_TO, _EVEN = 200, 40
_FLOWS = [field.name for field in fields(Flows)]


class ValidationSample:
    """All ticks of a short run. Of a long one, an even sample and the worst of each kind so far."""

    def __init__(self, grid: Link[GridAgent], network: RadialNetwork, ticks: Timeline) -> None:
        self._grid, self._network, self._ticks = grid, network, ticks
        self.cases: Arrays = {}  # with a row for each tick that is kept

    def note(self, start_s: int, levels: FloatArray, point: FloatArray, flows: Flows) -> None:
        """With a row for each tick."""
        tick = self._ticks.index(start_s) + np.arange(len(flows))
        new = {"tick": tick, "levels": levels, "point": point, **vars(flows)}
        solved = ~np.isnan(flows.loss_kw)
        cases = {name: np.concatenate([self.cases.get(name, own[:0]), own[solved]]) for name, own in new.items()}
        kept = self._worth_keeping(cases) if self._ticks.steps > _ALL_UP_TO and len(cases["tick"]) else slice(None)
        self.cases = {name: own[kept] for name, own in cases.items()}

    def audit(self) -> tuple[LoadFlowMismatch, list[str]]:
        if not len(self.cases.get("tick", ())):
            return LoadFlowMismatch(), []
        flows = Flows(*(self.cases[name] for name in _FLOWS))
        return self._grid.send(GridAgent.audit, self.cases["levels"].T, self.cases["point"].T, flows)()

    def _worth_keeping(self, cases: Arrays) -> IntArray:
        import_kw, wanted = cases["import_kva"].real, np.linspace(0, self._ticks.steps - 1, _EVEN).astype(int)
        even = cases["tick"].searchsorted(wanted[wanted <= cases["tick"][-1]])  # The next, if one has diverged.
        rising = (cases[name] for name in ("loss_kw", "max_voltage_pu", "max_loading"))
        worst = [np.argmax(stress) for stress in (import_kw, -import_kw, -cases["min_voltage_pu"], *rising)]
        return np.unique([*even, *worst, *self._furthest_out(cases)])

    def _furthest_out(self, cases: Arrays) -> IntArray:
        """Limits differ from bus to bus, so the lowest voltage need not be the one that breaks its limit most."""
        if not len(broken := np.flatnonzero(~cases["within_limits"])):
            return broken
        network, inputs = self._network, (cases[name][broken].T for name in ("levels", "point", "head_pu"))
        state = self._grid.send(GridAgent.linearise, *inputs)().state
        low, high = network.tree.voltage_excess_pu(np.sqrt(state[VOLTAGE_SQUARED]))
        overload = network.loading(state) / network.elements.max_loading[:, None]
        return broken[[np.argmax(own.max(axis=0, initial=-np.inf)) for own in (low, high, overload)]]
