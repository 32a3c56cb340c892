"""How the inner loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """For a function that creates no arrays. Counting references to those it is given would double its time."""
    return numba.njit(cache=True, error_model="numpy", _nrt=False, forceinline=True)(function)
