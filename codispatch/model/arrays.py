"""Array types, a table whose columns are arrays, and a few operations on arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.float64]
ComplexArray = NDArray[np.complex128]
IntArray = NDArray[np.int64]
BoolArray = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class ArrayTable:
    """A table stored by columns: every array field has one row per item on its first axis.

    Fields that are not arrays are common to all rows.
    """

    def _columns(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def __len__(self) -> int:
        return len(next(iter(self._columns().values())))

    def take(self, rows: IntArray | BoolArray) -> Self:
        """Return the table of the given rows."""
        fields = vars(self).items()
        return type(self)(**{name: value[rows] if isinstance(value, np.ndarray) else value for name, value in fields})

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Stack the rows of one or more tables."""
        if len(parts) == 1:
            return parts[0]
        columns = {name: np.concatenate([getattr(part, name) for part in parts]) for name in parts[0]._columns()}
        return replace(parts[0], **columns)


def sum_by(group: IntArray, values: FloatArray, groups: int) -> FloatArray:
    """Add up the rows of `values`, shape (N, ...), by group, into shape (groups, ...)."""
    if values.ndim == 1:
        return np.bincount(group, values, groups).astype(float)
    total = np.zeros((groups, *values.shape[1:]))
    order = np.argsort(group, kind="stable")
    present, first = np.unique(group[order], return_index=True)
    total[present] = np.add.reduceat(values[order], first)
    return total


def ratio(numerator: FloatArray, denominator: FloatArray | float, *, otherwise: float) -> FloatArray:
    """Divide, giving `otherwise` where the denominator is zero."""
    out = np.full(np.broadcast(numerator, denominator).shape, otherwise, dtype=float)
    return np.divide(numerator, denominator, out=out, where=denominator != 0)


def find(keys: IntArray, wanted: IntArray) -> tuple[BoolArray, IntArray]:
    """Return a mask of the `wanted` keys that are among the sorted `keys`, and their positions in `keys`."""
    if not len(keys):
        return np.zeros(len(wanted), dtype=bool), np.zeros(0, dtype=np.int64)
    position = keys.searchsorted(wanted)
    present = keys.take(position, mode="clip") == wanted
    return present, position[present]


def look_up(keys: IntArray, values: FloatArray, wanted: IntArray) -> FloatArray:
    """Return the value of each wanted key, or zero if it is not among the sorted `keys`."""
    if not len(keys):
        return np.zeros(len(wanted))
    position = keys.searchsorted(wanted)
    return np.where(keys.take(position, mode="clip") == wanted, values.take(position, mode="clip"), 0.0)
