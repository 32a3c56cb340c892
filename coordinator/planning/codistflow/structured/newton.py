"""The Newton equations. Scenarios are coupled only through the plan, so the matrix has an arrow shape:

    | K₁        C₁ |
    |     K₂    C₂ |
    | C₁ᵀ C₂ᵀ   S₀ |

Each K is a narrow band, but for one long row for each peak and each unit's given-up energy.
"""

import numpy as np
from scipy import sparse

from codispatch.coordinator.planning.codistflow.structured import assembly, envelope, schur
from codispatch.coordinator.planning.codistflow.structured.penalties import PenaltyRows, RowValues
from codispatch.model.arrays import FloatArray, IntArray

_PROXIMAL = 1e-9  # On the diagonal, for unknowns that nothing else holds. It shortens a step and moves no minimum.


class Newton:
    """The Newton matrix in block elimination: Cholesky for each scenario, and a Schur complement for the plan."""

    def __init__(self, penalties: PenaltyRows) -> None:
        self._start = penalties.smooth.scenario_start
        self._plan_start = int(self._start[-1])  # The plan's unknowns follow those of all scenarios.
        self._linear_rows = penalties.linear_rows
        affine = penalties.affine.matrix[:, : self._plan_start]
        self._rows = assembly.csr_arrays(affine[: self._linear_rows])
        discs = affine[self._linear_rows : penalties.rows] + 1j * affine[penalties.rows :]
        starts, columns, coordinates = assembly.csr_arrays(discs)
        self._discs = (starts, columns, coordinates.real.copy()), coordinates.imag.copy()
        self._lay_out(sparse.tril(penalties.smooth.quadratic[: self._plan_start, : self._plan_start], format="coo"))
        self._plan_curvature = 2 * penalties.smooth.quadratic[self._plan_start :, self._plan_start :].toarray()
        self._on_plan = penalties.affine.matrix[: self._linear_rows, self._plan_start :]
        self._find_coupling_rows(affine, self._on_plan.tocoo())

    def _lay_out(self, quadratic: sparse.coo_array) -> None:
        """Find the envelope, and fill in the entries that never change."""
        diagonal = np.arange(self._plan_start)
        self._first = diagonal.copy()
        np.minimum.at(self._first, quadratic.row, quadratic.col.astype(np.int64))
        for rows in (self._rows, self._discs[0]):
            assembly.widen_envelope(rows, self._first)
        ends = np.cumsum(diagonal - self._first + 1)
        self._origin = ends - 1 - diagonal
        self._constant = np.zeros(ends[-1])
        self._constant[self._origin[quadratic.row] + quadratic.col] = 2 * quadratic.data
        self._constant[ends - 1] += _PROXIMAL
        self._factor = np.empty_like(self._constant)

    def _find_coupling_rows(self, affine: sparse.csr_array, on_plan: sparse.coo_array) -> None:
        """Find the rows that involve an entry of the plan. Sort them by scenario, and those without one last."""
        coupling = affine[on_plan.row]
        leading = np.where(
            np.diff(coupling.indptr) > 0, np.append(coupling.indices, 0)[coupling.indptr[:-1]], self._plan_start
        )
        order = np.argsort(leading, kind="stable")
        self._coupling_start = np.searchsorted(leading[order], self._start)
        self._coupling_row = on_plan.row[order]
        self._coupling_sign = on_plan.data[order]
        self._entry = on_plan.col[order].astype(np.int64)
        self._entries = on_plan.shape[1]
        self._coupling = coupling[order]
        self._coupling_transposed = self._coupling.T
        self._coupling_arrays = assembly.csr_arrays(self._coupling)
        reach = np.zeros(self._plan_start, dtype=np.int64)
        np.maximum.at(reach, self._coupling_arrays[1], np.repeat(self._entry + 1, np.diff(self._coupling_arrays[0])))
        self._reach = [np.maximum.accumulate(part) for part in np.split(reach, self._start[1:-1])]
        self._plan_envelope = np.zeros(self._entries, dtype=np.int64), self._entries * np.arange(self._entries)

    def factorise(self, row_values: RowValues, stiffness: FloatArray, dual: FloatArray) -> None:
        """Factorise the matrix ∇²F + Σ (stiffness * ∇g ∇gᵀ + dual * ∇²g)."""
        a, b = row_values.normal
        on_discs = slice(self._linear_rows, None)
        discs = stiffness[on_discs] * np.stack([a * a, a * b, b * b]) + dual[on_discs] * row_values.curvature
        self._factor[:] = self._constant
        assembly.add_linear_rows(self._rows, stiffness, self._origin, self._factor)
        assembly.add_discs(*self._discs, discs, self._origin, self._factor)
        envelope.factorise(self._first, self._origin, self._factor)
        self._gain = self._coupling_sign * stiffness[self._coupling_row]
        of_rows = self._on_plan.T @ (self._on_plan * stiffness[: self._linear_rows, None])
        self._plan = of_rows.toarray(order="C") + self._plan_curvature + _PROXIMAL * np.eye(self._entries)
        diagonal = self._plan.diagonal().copy()
        self._eliminate_scenarios()
        envelope.factorise_dense(self._plan, diagonal, np.empty(self._entries))

    def _eliminate_scenarios(self) -> None:
        """Turn the plan's block into its Schur complement."""
        largest = int(np.diff(self._start).max())
        work = np.empty((largest, self._entries))
        first_nonzero = np.empty(largest, dtype=np.int64)
        starts, columns, data = self._coupling_arrays
        bounds = zip(self._start[:-1], self._coupling_start[:-1], self._coupling_start[1:], self._reach, strict=True)
        for offset, low, high, reach in bounds:
            coupling = (starts[low : high + 1], columns, data), self._entry[low:high], self._gain[low:high]
            schur.scatter(*coupling, offset, reach, work, first_nonzero)
            schur.substitute(self._first, self._origin, self._factor, offset, reach, work, first_nonzero)
            schur.gather(*coupling, offset, work, self._plan)

    def solve(self, right: FloatArray) -> FloatArray:
        """Solve the factorised equations for a right-hand side."""
        scenarios = (self._first, self._origin, self._factor)
        plan = (*self._plan_envelope, self._plan.ravel())
        uncoupled = _cholesky_solve(*scenarios, right[: self._plan_start].copy())
        plan_correction = np.bincount(self._entry, self._gain * (self._coupling @ uncoupled), self._entries)
        d_plan = _cholesky_solve(*plan, right[self._plan_start :] - plan_correction)
        scenario_correction = _cholesky_solve(
            *scenarios, self._coupling_transposed @ (self._gain * d_plan[self._entry])
        )
        return np.concatenate([uncoupled - scenario_correction, d_plan])


def _cholesky_solve(first: IntArray, origin: IntArray, factor: FloatArray, right: FloatArray) -> FloatArray:
    envelope.forward(first, origin, factor, right)
    envelope.backward(first, origin, factor, right)
    return right
