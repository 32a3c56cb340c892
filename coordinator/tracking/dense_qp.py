"""Small dense quadratic programmes, on DAQP's dual active-set method."""

import daqp
import numpy as np

from codispatch.model.arrays import FloatArray
from codispatch.model.events import Deadline, Event, UnsolvedError

_OPTIMAL, _INFEASIBLE, _TOO_MANY_ITERATIONS = 1, -1, -4
_MOST_ITERATIONS = 5000
_NO_BOUND = 1e30


def minimum(
    hessian: FloatArray, slope: FloatArray, rows: FloatArray, low: FloatArray, high: FloatArray, deadline: Deadline
) -> FloatArray | None:
    """Of x'Hx / 2 + slope'x, with low ≤ (x, rows @ x) ≤ high. None if that cannot hold."""
    deadline.left_s()
    if np.isnan(slope).any() or np.isnan(low).any() or np.isnan(high).any():
        raise UnsolvedError(Event.SOLVER_FAILED)
    if (low > high).any():
        return None
    bounds = np.minimum(high, _NO_BOUND), np.maximum(low, -_NO_BOUND)
    found, _, ending, _ = daqp.solve(hessian, slope, rows, *bounds, iter_limit=_MOST_ITERATIONS)
    if ending not in (_OPTIMAL, _INFEASIBLE):
        raise UnsolvedError(Event.TIMED_OUT if ending == _TOO_MANY_ITERATIONS else Event.SOLVER_FAILED)
    deadline.left_s()
    return found if ending == _OPTIMAL else None
