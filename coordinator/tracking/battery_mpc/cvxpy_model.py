"""The problem of `shrinking`, stated in cvxpy and solved by SCS. It is the fast path's oracle, and its fallback."""

import warnings

import cvxpy as cp
import numpy as np

from codispatch.coordinator.tracking.battery_mpc.shrinking_horizon import DEAREST, Horizon, Shrinking
from codispatch.model.arrays import FloatArray
from codispatch.model.events import Deadline, Event, UnsolvedError

_ACCURACY = 1e-6
_MOST_ITERATIONS = 100_000


class Statement:
    """Built once for a horizon. Currents count in `unit_a`, and voltages in the drop that this causes."""

    def __init__(self, horizon: Horizon, unit_a: float) -> None:
        ticks, self._unit_a = horizon.ticks, unit_a
        self._unit_v = unit_a * horizon.hessian[0, 0]
        rows = np.vstack([np.eye(ticks), horizon.rows])
        self._row_size = np.abs(rows).sum(axis=1)
        self._current = current = cp.Variable(ticks)
        self._idle, self._target = cp.Parameter(ticks), cp.Parameter()
        self._low, self._high = cp.Parameter(len(rows)), cp.Parameter(len(rows))
        self._dearest = cp.Parameter(nonneg=True)
        root = np.linalg.cholesky(horizon.hessian / horizon.hessian[0, 0]).T
        taken = self._idle @ current + cp.sum_squares(root @ current) / 2
        bounded = (rows / self._row_size[:, None]) @ current
        within_bounds = [self._low <= bounded, bounded <= self._high]
        most_charge = cp.Minimize(taken - self._dearest * cp.sum(current))
        self._stated = cp.Problem(most_charge, [taken <= self._target, *within_bounds])
        self._least = cp.Problem(cp.Minimize(taken), within_bounds)

    def currents_a(self, problem: Shrinking, deadline: Deadline) -> FloatArray | None:
        """None if the bounds cannot hold."""
        self._idle.value = problem.idle_v / self._unit_v
        self._dearest.value = DEAREST * problem.idle_v[0] / self._unit_v
        self._target.value = problem.target_w / self._unit_v / self._unit_a
        # No row can pass one, so a bound further out is as good as none, and keeps the problem well scaled.
        self._low.value = np.maximum(problem.low / self._row_size / self._unit_a, -2)
        self._high.value = np.minimum(problem.high / self._row_size / self._unit_a, 2)
        for own in (self._stated, self._least):
            if _solved(own, deadline):
                return self._unit_a * np.asarray(self._current.value)
        return None


def _solved(problem: cp.Problem, deadline: Deadline) -> bool:
    """False if it is infeasible."""
    left_s = deadline.left_s()
    settings = {"eps_abs": _ACCURACY, "eps_rel": _ACCURACY, "max_iters": _MOST_ITERATIONS, "linear_solver": "qdldl"}
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            # A warm start would make a result depend on what this process has solved before.
            problem.solve(cp.SCS, warm_start=False, time_limit_secs=left_s if np.isfinite(left_s) else 0, **settings)
    except cp.SolverError:
        deadline.left_s()
        raise UnsolvedError(Event.SOLVER_FAILED) from None
    deadline.left_s()
    if problem.status not in (cp.OPTIMAL, cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        raise UnsolvedError(Event.SOLVER_FAILED)
    return bool(problem.status == cp.OPTIMAL)
