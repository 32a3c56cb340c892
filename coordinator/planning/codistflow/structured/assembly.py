"""Assemble the scenarios' Newton matrices from the rows. A sparse matrix is passed as its (indptr, indices, data)."""

import numpy as np
from scipy import sparse

from codispatch.coordinator.aggregation.exact.compiled import kernel
from codispatch.model.arrays import FloatArray, IntArray

Csr = tuple[IntArray, IntArray, FloatArray]


def csr_arrays(matrix: sparse.csr_array) -> Csr:
    """Return a sparse matrix's arrays with one type of index, so that a kernel is compiled once."""
    matrix.sort_indices()
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), np.ascontiguousarray(matrix.data)


@kernel
def widen_envelope(rows: Csr, first: IntArray) -> None:
    """Extend the envelope to hold the outer product of each row with itself."""
    starts, columns, _ = rows
    for row in range(len(starts) - 1):
        for entry in range(starts[row], starts[row + 1]):
            first[columns[entry]] = min(first[columns[entry]], columns[starts[row]])


@kernel
def add_linear_rows(rows: Csr, stiffness: FloatArray, origin: IntArray, values: FloatArray) -> None:
    """Add Σ stiffness * a aᵀ over the rows a to a matrix in envelope storage."""
    starts, columns, data = rows
    for row in range(len(starts) - 1):
        start = np.uintp(starts[row])
        for entry in range(start, np.uintp(starts[row + 1])):
            row_origin, scaled = origin[np.uintp(columns[entry])], stiffness[row] * data[entry]
            for earlier in range(start, entry + np.uintp(1)):
                values[np.uintp(row_origin + columns[earlier])] += scaled * data[earlier]


@kernel
def add_discs(
    first_rows: Csr, second_data: FloatArray, stiffness: FloatArray, origin: IntArray, values: FloatArray
) -> None:
    """Add Σ [a b] M [a b]ᵀ over the discs, whose coordinates a and b share their columns.

    `stiffness` holds M11, M12 and M22.
    """
    starts, columns, data = first_rows
    for disc in range(len(starts) - 1):
        start = np.uintp(starts[disc])
        for entry in range(start, np.uintp(starts[disc + 1])):
            row_origin = origin[np.uintp(columns[entry])]
            on_first = stiffness[0, disc] * data[entry] + stiffness[1, disc] * second_data[entry]
            on_second = stiffness[1, disc] * data[entry] + stiffness[2, disc] * second_data[entry]
            for earlier in range(start, entry + np.uintp(1)):
                values[np.uintp(row_origin + columns[earlier])] += (
                    on_first * data[earlier] + on_second * second_data[earlier]
                )
