"""The decorator that compiles inner loops, and the sorted list of pairs that they work on."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from codispatch.model.arrays import FloatArray
from codispatch.model.compilation import compiled

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile a function that creates no arrays, without the reference counting that would double its time."""
    return compiled(error_model="numpy", _nrt=False, forceinline=True)(function)


@kernel
def get(pairs: FloatArray, row: int) -> tuple[float, float]:
    """Return the pair in a row.

    An unsigned index spares the test for counting from the end, which costs a sorted list a fifth of its time.
    """
    return pairs[np.uintp(row), 0], pairs[np.uintp(row), 1]


@kernel
def put(pairs: FloatArray, row: int, pair: tuple[float, float]) -> None:
    """Write a pair to a row."""
    pairs[np.uintp(row), 0], pairs[np.uintp(row), 1] = pair


@kernel
def insert_low(pairs: FloatArray, head: int, tail: int, pair: tuple[float, float]) -> int:
    """Insert into the rows `head:tail`, sorted by their first column, from the low end. Returns the new head."""
    row = head
    while row < tail and get(pairs, row)[0] < pair[0]:
        put(pairs, row - 1, get(pairs, row))
        row += 1
    put(pairs, row - 1, pair)
    return head - 1


@kernel
def insert_high(pairs: FloatArray, head: int, tail: int, pair: tuple[float, float]) -> int:
    """Insert into the rows `head:tail`, sorted by their first column, from the high end. Returns the new tail."""
    row = tail
    while row > head and get(pairs, row - 1)[0] > pair[0]:
        put(pairs, row, get(pairs, row - 1))
        row -= 1
    put(pairs, row, pair)
    return tail + 1
