"""The Newton equations. Scenarios meet only in the plan, so their matrix is an arrow:

    | K₁        C₁ |
    |     K₂    C₂ |
    | C₁ᵀ C₂ᵀ   S₀ |

Each K is a narrow band, but for one long row for each peak and each unit's given-up energy.
"""

import numpy as np
from scipy import sparse

from codispatch.coordinator.planning.codistflow.structured import assembly, envelope, schur
from codispatch.coordinator.planning.codistflow.structured.penalties import PenaltyRows, Tangent
from codispatch.model.arrays import FloatArray, IntArray

_PROXIMAL = 1e-9  # On the diagonal, for unknowns that nothing else holds. It shortens a step and moves no minimum.


class Newton:
    def __init__(self, penalties: PenaltyRows) -> None:
        self._start = penalties.smooth.scenario_start
        self._own, self._straight = int(self._start[-1]), penalties.straight
        forms = penalties.forms.matrix[:, : self._own]
        self._rows = assembly.arrays_of(forms[: self._straight])
        discs = forms[self._straight : penalties.rows] + 1j * forms[penalties.rows :]
        starts, columns, coordinates = assembly.arrays_of(discs)
        self._discs = (starts, columns, coordinates.real.copy()), coordinates.imag.copy()
        self._lay_out(sparse.tril(penalties.smooth.quadratic[: self._own, : self._own], format="coo"))
        self._find_ties(forms, penalties.forms.matrix[:, self._own :].tocoo())

    def _lay_out(self, quadratic: sparse.coo_array) -> None:
        """Find the envelope, and fill in what never changes."""
        diagonal = np.arange(self._own)
        self._first = diagonal.copy()
        np.minimum.at(self._first, quadratic.row, quadratic.col.astype(np.int64))
        for rows in (self._rows, self._discs[0]):
            assembly.widen(rows, self._first)
        ends = np.cumsum(diagonal - self._first + 1)
        self._origin = ends - 1 - diagonal
        self._constant = np.zeros(ends[-1])
        self._constant[self._origin[quadratic.row] + quadratic.col] = 2 * quadratic.data
        self._constant[ends - 1] += _PROXIMAL
        self._factor = np.empty_like(self._constant)

    def _find_ties(self, forms: sparse.csr_array, on_plan: sparse.coo_array) -> None:
        """A tie is a row with an entry of the plan. Ties are sorted by scenario; those without an unknown go last."""
        tied = forms[on_plan.row]
        leading = np.where(np.diff(tied.indptr) > 0, np.append(tied.indices, 0)[tied.indptr[:-1]], self._own)
        order = np.argsort(leading, kind="stable")
        self._tie_start = np.searchsorted(leading[order], self._start)
        self._tie_row, self._tie_sign = on_plan.row[order], on_plan.data[order]
        self._entry, self._entries = on_plan.col[order].astype(np.int64), on_plan.shape[1]
        self._tied = tied[order]
        self._tied_transposed, self._ties = self._tied.T, assembly.arrays_of(self._tied)
        reach = np.zeros(self._own, dtype=np.int64)
        np.maximum.at(reach, self._ties[1], np.repeat(self._entry + 1, np.diff(self._ties[0])))
        self._reach = [np.maximum.accumulate(part) for part in np.split(reach, self._start[1:-1])]
        self._plan_envelope = np.zeros(self._entries, dtype=np.int64), self._entries * np.arange(self._entries)

    def factorise(self, tangent: Tangent, stiffness: FloatArray, dual: FloatArray) -> None:
        """For the matrix ∇²F + Σ (stiffness * ∇g ∇gᵀ + dual * ∇²g)."""
        (a, b), on_discs = tangent.normal, slice(self._straight, None)
        discs = stiffness[on_discs] * np.stack([a * a, a * b, b * b]) + dual[on_discs] * tangent.curvature
        self._factor[:] = self._constant
        assembly.add_straight(self._rows, stiffness, self._origin, self._factor)
        assembly.add_discs(*self._discs, discs, self._origin, self._factor)
        envelope.factorise(self._first, self._origin, self._factor)
        self._pull = self._tie_sign * stiffness[self._tie_row]
        diagonal: FloatArray = np.bincount(self._entry, self._tie_sign * self._pull, self._entries).astype(float)
        diagonal += _PROXIMAL
        self._plan = np.diag(diagonal)
        self._eliminate_scenarios()
        envelope.factorise_dense(self._plan, diagonal, np.empty(self._entries))

    def _eliminate_scenarios(self) -> None:
        most = int(np.diff(self._start).max())
        work, since = np.empty((most, self._entries)), np.empty(most, dtype=np.int64)
        starts, columns, data = self._ties
        bounds = zip(self._start[:-1], self._tie_start[:-1], self._tie_start[1:], self._reach, strict=True)
        for offset, low, high, reach in bounds:
            ties = (starts[low : high + 1], columns, data), self._entry[low:high], self._pull[low:high]
            schur.spread(*ties, offset, reach, work, since)
            schur.substitute(self._first, self._origin, self._factor, offset, reach, work, since)
            schur.gather(*ties, offset, work, self._plan)

    def solve(self, right: FloatArray) -> FloatArray:
        scenarios, plan = (self._first, self._origin, self._factor), (*self._plan_envelope, self._plan.ravel())
        alone = _solved(*scenarios, right[: self._own].copy())
        passed_on = np.bincount(self._entry, self._pull * (self._tied @ alone), self._entries)
        d_plan = _solved(*plan, right[self._own :] - passed_on)
        handed_back = _solved(*scenarios, self._tied_transposed @ (self._pull * d_plan[self._entry]))
        return np.concatenate([alone - handed_back, d_plan])


def _solved(first: IntArray, origin: IntArray, factor: FloatArray, right: FloatArray) -> FloatArray:
    envelope.forward(first, origin, factor, right)
    envelope.backward(first, origin, factor, right)
    return right
