"""The problem of `shrinking_horizon`, stated in cvxpy and solved by SCS: the fast path's oracle and its fallback."""

import warnings

import cvxpy as cp
import numpy as np

from codispatch.coordinator.tracking.battery_mpc.shrinking_horizon import (
    MAX_CHARGE_VALUE,
    MpcProblem,
    TransitionMatrices,
)
from codispatch.model.arrays import FloatArray
from codispatch.model.events import Deadline, Event, UnsolvedError

_ACCURACY = 1e-6
_MOST_ITERATIONS = 100_000


class CvxpyMpc:
    """Sossan's (34) to (41), built once for a horizon, with each tick's data as parameters.

    The problem is in per unit: currents count in `base_a`, and voltages in the drop that this current causes.
    """

    def __init__(self, matrices: TransitionMatrices, base_a: float) -> None:
        self._base_a, self._base_v = base_a, base_a * matrices.hessian[0, 0]
        rows = np.vstack([np.eye(matrices.ticks), matrices.rows])
        self._row_size = np.abs(rows).sum(axis=1)
        self._current = current = cp.Variable(matrices.ticks)
        self._idle, self._target = cp.Parameter(matrices.ticks), cp.Parameter()
        self._low, self._high = cp.Parameter(len(rows)), cp.Parameter(len(rows))
        self._charge_value = cp.Parameter(nonneg=True)
        root = np.linalg.cholesky(matrices.hessian / matrices.hessian[0, 0]).T
        summed_power = self._idle @ current + cp.sum_squares(root @ current) / 2
        bounded = (rows / self._row_size[:, None]) @ current
        within_bounds = [self._low <= bounded, bounded <= self._high]
        objective = cp.Minimize(summed_power - self._charge_value * cp.sum(current))
        self._most_charge = cp.Problem(objective, [summed_power <= self._target, *within_bounds])
        self._least_power = cp.Problem(cp.Minimize(summed_power), within_bounds)

    def currents_a(self, problem: MpcProblem, deadline: Deadline) -> FloatArray | None:
        """Return the optimal currents, or None if the bounds cannot hold."""
        self._idle.value = problem.idle_v / self._base_v
        self._charge_value.value = MAX_CHARGE_VALUE * problem.idle_v[0] / self._base_v
        self._target.value = problem.target_w / self._base_v / self._base_a
        # No scaled row can exceed 1, so a bound further out is as good as none. Cutting it keeps the problem scaled.
        self._low.value = np.maximum(problem.low / self._row_size / self._base_a, -2)
        self._high.value = np.minimum(problem.high / self._row_size / self._base_a, 2)
        if _solve(self._most_charge, deadline) or _solve(self._least_power, deadline):
            return self._base_a * np.asarray(self._current.value)
        return None


def _solve(problem: cp.Problem, deadline: Deadline) -> bool:
    """Solve a problem, and return whether it is feasible. Raises `UnsolvedError` on a failure or a time-out."""
    left_s = deadline.left_s()
    settings = {"eps_abs": _ACCURACY, "eps_rel": _ACCURACY, "max_iters": _MOST_ITERATIONS, "linear_solver": "qdldl"}
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            # A warm start would make a result depend on what this process has solved before.
            problem.solve(cp.SCS, warm_start=False, time_limit_secs=left_s if np.isfinite(left_s) else 0, **settings)
    except cp.SolverError:
        deadline.raise_if_passed()
        raise UnsolvedError(Event.SOLVER_FAILED) from None
    deadline.raise_if_passed()
    if problem.status not in (cp.OPTIMAL, cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        raise UnsolvedError(Event.SOLVER_FAILED)
    return bool(problem.status == cp.OPTIMAL)
