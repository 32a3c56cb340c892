"""Eliminate a scenario from the plan's equations, by the Schur complement S ← S − Cᵀ K⁻¹ C.

Column j of C is `gain` times the row that couples the scenario to entry j of the plan. All columns are solved for
together, which vectorises. Only the lower triangle of S is wanted, so unknown i needs only the first `reach[i]`
columns: those that it, or an unknown before it, is coupled to.
"""

from codispatch.coordinator.aggregation.exact.compiled import kernel
from codispatch.coordinator.planning.codistflow.structured.assembly import Csr
from codispatch.coordinator.planning.codistflow.structured.envelope import subtract
from codispatch.model.arrays import FloatArray, IntArray


@kernel
def scatter(
    coupling: Csr,
    entry: IntArray,
    gain: FloatArray,
    offset: int,
    reach: IntArray,
    work: FloatArray,
    first_nonzero: IntArray,
) -> None:
    """Write C into `work`, and each unknown's first column that is not zero into `first_nonzero`."""
    starts, columns, data = coupling
    for i in range(len(reach)):
        first_nonzero[i] = reach[i]
        for column in range(reach[i]):
            work[i, column] = 0.0
    for row in range(len(entry)):
        for at in range(starts[row], starts[row + 1]):
            i = columns[at] - offset
            work[i, entry[row]] += gain[row] * data[at]
            first_nonzero[i] = min(first_nonzero[i], entry[row])


@kernel
def _scale(values: FloatArray, factor: float) -> None:
    for index in range(len(values)):
        values[index] *= factor


@kernel
def substitute(
    first: IntArray,
    origin: IntArray,
    factor: FloatArray,
    offset: int,
    reach: IntArray,
    work: FloatArray,
    first_nonzero: IntArray,
) -> None:
    """Overwrite `work` with K⁻¹ work, for the scenario whose unknowns start at `offset`."""
    for i in range(len(reach)):
        row = origin[offset + i] + offset
        for j in range(first[offset + i] - offset, i):
            if factor[row + j] != 0:
                subtract(work[i, first_nonzero[j] : reach[j]], factor[row + j], work[j, first_nonzero[j] :])
                first_nonzero[i] = min(first_nonzero[i], first_nonzero[j])
        _scale(work[i, first_nonzero[i] : reach[i]], factor[row + i])
    for i in range(len(reach) - 1, -1, -1):
        row = origin[offset + i] + offset
        _scale(work[i, : reach[i]], factor[row + i])
        for j in range(first[offset + i] - offset, i):
            if factor[row + j] != 0:
                subtract(work[j, : reach[j]], factor[row + j], work[i])


@kernel
def gather(coupling: Csr, entry: IntArray, gain: FloatArray, offset: int, work: FloatArray, plan: FloatArray) -> None:
    """Subtract Cᵀ work from the plan's matrix."""
    starts, columns, data = coupling
    for row in range(len(entry)):
        for at in range(starts[row], starts[row + 1]):
            subtract(plan[entry[row], : entry[row] + 1], gain[row] * data[at], work[columns[at] - offset])
