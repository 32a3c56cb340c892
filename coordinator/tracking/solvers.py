"""The trackers' calls of solvers: DAQP for small dense quadratic programmes, Clarabel for sparse conic ones."""

import clarabel
import daqp
import numpy as np
from scipy import sparse

from codispatch.model.arrays import FloatArray
from codispatch.model.events import Deadline, Event, UnsolvedError

_OPTIMAL, _INFEASIBLE, _TOO_MANY_ITERATIONS = 1, -1, -4
_MOST_ITERATIONS = 5000
_NO_BOUND = 1e30


def solve_qp(
    hessian: FloatArray, linear: FloatArray, rows: FloatArray, low: FloatArray, high: FloatArray, deadline: Deadline
) -> FloatArray | None:
    """Return the x that minimises x'Hx / 2 + linear'x with low ≤ (x, rows @ x) ≤ high, or None if that is infeasible.

    DAQP is a dual active-set method. Raises `UnsolvedError` if it fails or the deadline passes.
    """
    deadline.raise_if_passed()
    if np.isnan(linear).any() or np.isnan(low).any() or np.isnan(high).any():
        raise UnsolvedError(Event.SOLVER_FAILED)
    if (low > high).any():
        return None
    bounds = np.minimum(high, _NO_BOUND), np.maximum(low, -_NO_BOUND)
    solution, _, status, _ = daqp.solve(hessian, linear, rows, *bounds, iter_limit=_MOST_ITERATIONS)
    if status not in (_OPTIMAL, _INFEASIBLE):
        raise UnsolvedError(Event.TIMED_OUT if status == _TOO_MANY_ITERATIONS else Event.SOLVER_FAILED)
    deadline.raise_if_passed()
    return solution if status == _OPTIMAL else None


def solve_conic(
    hessian: sparse.sparray, linear: FloatArray, matrix: sparse.sparray, offset: FloatArray, cones: list[object]
) -> FloatArray | None:
    """Return the x that minimises x'Hx / 2 + linear'x with offset − matrix @ x in the cones, or None on a failure."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.direct_solve_method = "qdldl"
    solution = clarabel.DefaultSolver(hessian, linear, matrix, offset, cones, settings).solve()
    if solution.status == clarabel.SolverStatus.InsufficientProgress:  # Its scaling can stall it near the optimum.
        settings.equilibrate_enable = False
        solution = clarabel.DefaultSolver(hessian, linear, matrix, offset, cones, settings).solve()
    solved = solution.status in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved)
    return np.array(solution.x) if solved else None
