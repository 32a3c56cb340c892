"""A checked solve of a cvxpy problem."""

import warnings

import cvxpy as cp

from codispatch.model.errors import SolveError

_SETTINGS = {
    # One thread, so that a result does not depend on where it was computed.
    "clarabel": {"solver": cp.CLARABEL, "direct_solve_method": "qdldl", "tol_gap_rel": 1e-9, "tol_gap_abs": 1e-9},
    "scs": {"solver": cp.SCS, "eps_abs": 1e-6, "eps_rel": 1e-6, "linear_solver": "qdldl", "max_iters": 200_000},
}
_FEASIBLE = {"clarabel": {"tol_infeas_rel": 1e-15}, "scs": {"eps_infeas": 1e-15}}


def solve(problem: cp.Problem, solver: str = "clarabel", *, feasible: bool = False) -> str:
    """Solve, and say which solver did, and if not to full accuracy. The other takes over where one fails.

    If the problem is known to be `feasible`, they are kept from mistaking a huge cost for proof that it is not.
    """
    endings = []
    for name in sorted(_SETTINGS, key=lambda name: name != solver):
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                problem.solve(**_SETTINGS[name], **(_FEASIBLE[name] if feasible else {}))
        except (cp.SolverError, ValueError):  # SCS raises the second if it cannot factorise.
            endings.append(f"{name} failed")
            continue
        if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return name if problem.status == cp.OPTIMAL else f"{name}, inaccurate"
        endings.append(f"{name} ended as {problem.status}")
    raise SolveError(f"No plan was found: {' and '.join(endings)}. Check that sizes and prices are in kW and per kWh.")
