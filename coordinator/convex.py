"""What the convex planners share: the order of their penalties, and a checked solve."""

import warnings

import cvxpy as cp

from codispatch.model.arrays import FloatArray
from codispatch.model.errors import SolveError

# Prices are scaled so that the dearest energy costs this much, as w3 + w4 does in Stai et al. (2020), section 6.
DEAREST = 2.0
# Limits are exact penalties per kW and step on that scale, so that an impossible request still gets the best plan.
# The grid comes before due energy, and that before any commitment or price.
LIMIT_PENALTY = 500.0
DUE_PENALTY = 100.0
_EXCESS_SCALE = 10.0  # At an excess of this many times the largest unit's rating, its penalty has doubled.

_SETTINGS = {
    # One thread, so that a result does not depend on where it was computed.
    "clarabel": {"solver": cp.CLARABEL, "direct_solve_method": "qdldl", "tol_gap_rel": 1e-9, "tol_gap_abs": 1e-9},
    "scs": {"solver": cp.SCS, "eps_abs": 1e-6, "eps_rel": 1e-6, "linear_solver": "qdldl", "max_iters": 200_000},
}


def solve(problem: cp.Problem, solver: str = "clarabel") -> str:
    """Solve, and say which solver did, and if not to full accuracy. The other takes over where one fails."""
    endings = []
    for name in sorted(_SETTINGS, key=lambda name: name != solver):
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                problem.solve(**_SETTINGS[name])
        except cp.SolverError:
            endings.append(f"{name} failed")
            continue
        if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return name if problem.status == cp.OPTIMAL else f"{name}, inaccurate"
        endings.append(f"{name} ended as {problem.status}")
    raise SolveError(f"No plan was found: {' and '.join(endings)}. Check that sizes and prices are in kW and per kWh.")


def limit_cost(excess: cp.Expression, weight: FloatArray) -> tuple[cp.Expression, cp.Constraint]:
    """The square spreads an excess that cannot be avoided. Without it, prices could pile it up in one step."""
    beyond = cp.Variable(len(weight), nonneg=True)
    return LIMIT_PENALTY * weight @ (beyond + cp.square(beyond) / (2 * _EXCESS_SCALE)), beyond >= excess
