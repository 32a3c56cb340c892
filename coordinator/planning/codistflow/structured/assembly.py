"""Add the rows' curvature to the scenarios' matrices. A sparse matrix is passed as its (indptr, indices, data)."""

import numpy as np
from scipy import sparse

from codispatch.coordinator.aggregation.exact.compiled import kernel
from codispatch.model.arrays import FloatArray, IntArray

Csr = tuple[IntArray, IntArray, FloatArray]


def arrays_of(matrix: sparse.csr_array) -> Csr:
    """With one type of index, so that a kernel is compiled once."""
    matrix.sort_indices()
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), np.ascontiguousarray(matrix.data)


@kernel
def widen(rows: Csr, first: IntArray) -> None:
    """Extend the envelope to hold the outer product of each row with itself."""
    starts, columns, _ = rows
    for row in range(len(starts) - 1):
        for entry in range(starts[row], starts[row + 1]):
            first[columns[entry]] = min(first[columns[entry]], columns[starts[row]])


@kernel
def add_straight(rows: Csr, stiffness: FloatArray, origin: IntArray, values: FloatArray) -> None:
    """Σ stiffness * a aᵀ over the rows a."""
    starts, columns, data = rows
    for row in range(len(starts) - 1):
        start = np.uintp(starts[row])
        for one in range(start, np.uintp(starts[row + 1])):
            at, scaled = origin[np.uintp(columns[one])], stiffness[row] * data[one]
            for other in range(start, one + np.uintp(1)):
                values[np.uintp(at + columns[other])] += scaled * data[other]


@kernel
def add_discs(firsts: Csr, seconds: FloatArray, stiffness: FloatArray, origin: IntArray, values: FloatArray) -> None:
    """Σ [a b] M [a b]ᵀ, where a disc's coordinates a and b share their columns, and `stiffness` holds M11, M12, M22."""
    starts, columns, data = firsts
    for disc in range(len(starts) - 1):
        start = np.uintp(starts[disc])
        for one in range(start, np.uintp(starts[disc + 1])):
            at = origin[np.uintp(columns[one])]
            on_first = stiffness[0, disc] * data[one] + stiffness[1, disc] * seconds[one]
            on_second = stiffness[1, disc] * data[one] + stiffness[2, disc] * seconds[one]
            for other in range(start, one + np.uintp(1)):
                values[np.uintp(at + columns[other])] += on_first * data[other] + on_second * seconds[other]
