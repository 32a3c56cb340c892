"""The unknowns of the reduced form, numbered so that the Newton matrix of each scenario is a narrow band."""

import numpy as np
from scipy import sparse

from codispatch.coordinator.planning.codistflow.program import Affine
from codispatch.model.arrays import BoolArray, IntArray
from codispatch.model.flexibility import Flexibility
from codispatch.model.plan import PlanRequest


def cells_of(units: Flexibility) -> BoolArray:
    """Return the steps at which each unit can act, or has to. Shape (N, T)."""
    return units.can_act | (units.power_max_kw != 0)


class Unknowns:
    """The layout of the vector x. A *cell* is a step at which a unit can act. Cells are listed by unit, then by step.

    The `converter` cells are those of units with reactive power, and the `due` cells those in which energy is due.

    Each attribute that is an `Affine` picks its unknowns out of x:

        energy    of each cell, at the step's end
        reactive  of each cell in `converter`
        given_up  of each unit in `due_units`: the most by which it falls behind its due energy
        peak      of each scenario, if there is a demand charge
        plan      kW and kvar of each step in turn; a row of an inherited step is empty
    """

    def __init__(self, request: PlanRequest, *, with_peak: bool) -> None:
        units = request.units
        steps = request.timeline.steps
        scenarios = len(request.weights)
        self.cells = cells_of(units)
        self.unit, self.step = np.nonzero(self.cells)
        self.is_first = np.diff(self.unit, prepend=-1) != 0
        self.case = request.scenario[self.unit] * steps + self.step
        self.converter = np.flatnonzero(units.apparent_kva[self.unit] > 0)
        self.width = np.bincount(np.r_[self.case, self.case[self.converter]], None, request.cases).reshape(-1, steps)
        self.due = np.flatnonzero((units.energy_due_kwh > units.energy_min_kwh)[self.cells])
        self.due_units, self.due_unit_of_cell = np.unique(self.unit[self.due], return_inverse=True)

        # An unknown is placed at the last step that involves it. An energy also enters its unit's next power.
        energy_until = np.where(np.roll(self.is_first, -1), self.step + 1, np.roll(self.step, -1))
        given_up_until = np.zeros(len(self.due_units), dtype=np.int64)
        np.maximum.at(given_up_until, self.due_unit_of_cell, energy_until[self.due])
        peaks = np.arange(scenarios if with_peak else 0)
        until = [self.step[self.converter], energy_until, given_up_until, np.full(len(peaks), steps)]
        scenario = np.concatenate(
            [request.scenario[np.r_[self.unit[self.converter], self.unit, self.due_units]], peaks]
        )
        position = np.argsort(np.lexsort([np.concatenate(until), scenario]))
        self.scenario_start = np.append(0, np.cumsum(np.bincount(scenario, minlength=scenarios)))

        inherited = 2 * len(request.inherited_kva)
        self.count = len(position) + 2 * steps - inherited
        parts = np.split(position, np.cumsum([len(part) for part in until])[:-1])
        self.reactive, self.energy, self.given_up, self.peak = (self._pick(part) for part in parts)
        self.plan = self._pick(np.arange(len(position), self.count), empty_rows=inherited)

    def _pick(self, position: IntArray, empty_rows: int = 0) -> Affine:
        """Return the map that picks some entries out of x, after some rows of zeros."""
        starts = np.append(np.zeros(empty_rows, dtype=np.int64), np.arange(len(position) + 1))
        matrix = sparse.csr_array((np.ones(len(position)), position, starts), shape=(len(starts) - 1, self.count))
        return Affine(matrix, np.zeros(len(starts) - 1))
