"""Eliminate a scenario from the plan's equations: S ← S − Cᵀ K⁻¹ C.

Column j of C is `pull` times the row that ties the scenario to entry j of the plan. All columns are solved for
together, which vectorises. Only the lower triangle of S is wanted, so unknown i needs only the first `reach[i]`
columns: those that it, or an unknown before it, is tied to.
"""

from codispatch.coordinator.aggregation.exact.compiled import kernel
from codispatch.coordinator.planning.codistflow.structured.assembly import Csr
from codispatch.coordinator.planning.codistflow.structured.envelope import subtract
from codispatch.model.arrays import FloatArray, IntArray


@kernel
def spread(
    ties: Csr, entry: IntArray, pull: FloatArray, offset: int, reach: IntArray, work: FloatArray, since: IntArray
) -> None:
    """work ← C. `since` is left with each unknown's first column that is not zero."""
    starts, columns, data = ties
    for i in range(len(reach)):
        since[i] = reach[i]
        for column in range(reach[i]):
            work[i, column] = 0.0
    for tie in range(len(entry)):
        for at in range(starts[tie], starts[tie + 1]):
            i = columns[at] - offset
            work[i, entry[tie]] += pull[tie] * data[at]
            since[i] = min(since[i], entry[tie])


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
    since: IntArray,
) -> None:
    """work ← K⁻¹ work, for the scenario whose unknowns start at `offset`."""
    for i in range(len(reach)):
        row = origin[offset + i] + offset
        for j in range(first[offset + i] - offset, i):
            if factor[row + j] != 0:
                subtract(work[i, since[j] : reach[j]], factor[row + j], work[j, since[j] :])
                since[i] = min(since[i], since[j])
        _scale(work[i, since[i] : reach[i]], factor[row + i])
    for i in range(len(reach) - 1, -1, -1):
        row = origin[offset + i] + offset
        _scale(work[i, : reach[i]], factor[row + i])
        for j in range(first[offset + i] - offset, i):
            if factor[row + j] != 0:
                subtract(work[j, : reach[j]], factor[row + j], work[i])


@kernel
def gather(ties: Csr, entry: IntArray, pull: FloatArray, offset: int, work: FloatArray, plan: FloatArray) -> None:
    """plan ← plan − Cᵀ work"""
    starts, columns, data = ties
    for tie in range(len(entry)):
        for at in range(starts[tie], starts[tie + 1]):
            subtract(plan[entry[tie], : entry[tie] + 1], pull[tie] * data[at], work[columns[at] - offset])
