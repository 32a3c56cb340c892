"""Cholesky factorisation of symmetric matrices in envelope (skyline) storage.

Row i is stored from column `first[i]` to the diagonal, with entry (i, j) at `values[origin[i] + j]`. Factorising fills
nothing outside that envelope. A factor holds the reciprocal of its diagonal.
"""

import numpy as np

from codispatch.coordinator.aggregation.exact.compiled import kernel
from codispatch.model.arrays import FloatArray, IntArray

_LOST_PIVOT = 1e-15  # A pivot that is this small a share of its entry is only rounding.


@kernel
def _reciprocal_root(pivot: float, entry: float) -> float:
    """Return 1 / √pivot, or zero for a pivot lost to rounding, so that the step leaves that unknown alone."""
    return 1 / np.sqrt(pivot) if pivot > _LOST_PIVOT * entry else 0.0


@kernel
def subtract(target: FloatArray, factor: float, source: FloatArray) -> None:
    """Subtract a multiple of one vector from another, in place."""
    for index in range(len(target)):
        target[index] -= factor * source[index]


@kernel
def _minus_dot_product(
    start: float, left: FloatArray, left_at: int, right: FloatArray, right_at: int, count: int
) -> float:
    """Return `start` less the dot product of two slices. Unsigned indices spare the test for negative ones."""
    for index in range(count):
        start -= left[np.uintp(left_at + index)] * right[np.uintp(right_at + index)]
    return start


@kernel
def factorise(first: IntArray, origin: IntArray, values: FloatArray) -> None:
    """Overwrite a matrix in envelope storage with its Cholesky factor L."""
    for i in range(len(first)):
        row = origin[i]
        for j in range(first[i], i):
            k = max(first[i], first[j])
            rest = _minus_dot_product(values[row + j], values, row + k, values, origin[j] + k, j - k)
            values[row + j] = rest * values[origin[j] + j]
        pivot = _minus_dot_product(values[row + i], values, row + first[i], values, row + first[i], i - first[i])
        values[row + i] = _reciprocal_root(pivot, values[row + i])


@kernel
def factorise_dense(matrix: FloatArray, entries: FloatArray, column: FloatArray) -> None:
    """Do the same for a full lower triangle, in an order that vectorises. `entries` is the scale of its diagonal."""
    for k in range(len(matrix)):
        matrix[k, k] = _reciprocal_root(matrix[k, k], entries[k])
        for i in range(k + 1, len(matrix)):
            column[i] = matrix[i, k] = matrix[i, k] * matrix[k, k]
            subtract(matrix[i, k + 1 : i + 1], column[i], column[k + 1 :])


@kernel
def forward(first: IntArray, origin: IntArray, factor: FloatArray, x: FloatArray) -> None:
    """Overwrite x with L⁻¹ x, by forward substitution."""
    for i in range(len(first)):
        x[i] = _minus_dot_product(x[i], factor, origin[i] + first[i], x, first[i], i - first[i]) * factor[origin[i] + i]


@kernel
def backward(first: IntArray, origin: IntArray, factor: FloatArray, x: FloatArray) -> None:
    """Overwrite x with L⁻ᵀ x, by backward substitution."""
    for i in range(len(first) - 1, -1, -1):
        x[i] = solved = x[i] * factor[origin[i] + i]
        for j in range(first[i], i):
            x[np.uintp(j)] -= solved * factor[np.uintp(origin[i] + j)]
