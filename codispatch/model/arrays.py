"""Array types, and tables whose columns are arrays."""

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
    """A table: every array field has one row per item on its first axis. Other fields are common to all rows."""

    def _columns(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def __len__(self) -> int:
        return len(next(iter(self._columns().values())))

    def take(self, rows: IntArray | BoolArray) -> Self:
        fields = vars(self).items()
        return type(self)(**{name: own[rows] if isinstance(own, np.ndarray) else own for name, own in fields})

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Stack one or more tables."""
        if len(parts) == 1:
            return parts[0]
        columns = {name: np.concatenate([getattr(part, name) for part in parts]) for name in parts[0]._columns()}
        return replace(parts[0], **columns)


def sum_by(group: IntArray, values: FloatArray, groups: int) -> FloatArray:
    """Add up the rows of `values`, shape (N, ...), by group, into shape (groups, ...)."""
    if values.ndim == 1:
        return np.bincount(group, values, groups).astype(float)
    total, order = np.zeros((groups, *values.shape[1:])), np.argsort(group, kind="stable")
    present, first = np.unique(group[order], return_index=True)
    total[present] = np.add.reduceat(values[order], first)
    return total


def ratio(numerator: FloatArray, denominator: FloatArray, *, otherwise: float) -> FloatArray:
    """Divide, giving `otherwise` where the denominator is zero."""
    out = np.full(np.broadcast(numerator, denominator).shape, otherwise, dtype=float)
    return np.divide(numerator, denominator, out=out, where=denominator != 0)


def find(keys: IntArray, wanted: IntArray) -> tuple[BoolArray, IntArray]:
    """Which of `wanted` are among the sorted `keys`, and the positions in `keys` of those that are."""
    if not len(keys):
        return np.zeros(len(wanted), dtype=bool), np.zeros(0, dtype=np.int64)
    position = keys.searchsorted(wanted)
    found = keys.take(position, mode="clip") == wanted
    return found, position[found]


def look_up(keys: IntArray, values: FloatArray, wanted: IntArray) -> FloatArray:
    """The value of each wanted key, and zero where it is not among the sorted `keys`."""
    if not len(keys):
        return np.zeros(len(wanted))
    position = keys.searchsorted(wanted)
    return np.where(keys.take(position, mode="clip") == wanted, values.take(position, mode="clip"), 0.0)
