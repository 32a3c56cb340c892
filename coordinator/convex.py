"""What the models written in cvxpy share: the tariff's cost as an expression, and a checked solve."""

import warnings

import cvxpy as cp
import numpy as np

from codispatch.model.arrays import FloatArray
from codispatch.model.errors import SolveError
from codispatch.model.solver_report import Fallback, SolverReport
from codispatch.model.tariff import Prices

_SETTINGS = {
    # qdldl runs on one thread, so that a result does not depend on where it was computed.
    "clarabel": {"solver": cp.CLARABEL, "direct_solve_method": "qdldl", "tol_gap_rel": 1e-9, "tol_gap_abs": 1e-9},
    "scs": {"solver": cp.SCS, "eps_abs": 1e-6, "eps_rel": 1e-6, "linear_solver": "qdldl", "max_iters": 200_000},
}
# These keep a solver from mistaking a huge cost for proof that the problem is infeasible.
_KNOWN_FEASIBLE = {"clarabel": {"tol_infeas_rel": 1e-15}, "scs": {"eps_infeas": 1e-15}}


def energy_cost_terms(
    prices: Prices, import_kw: cp.Expression, weights: FloatArray, base_kw: float = 1.0
) -> list[cp.Expression]:
    """Return the terms of the expected energy cost per hour, summed over the steps: Appino (3.34).

        sell * g + (buy − sell) * g⁺ + import_per_kw2h * g⁺² + export_per_kw2h * g⁻²

    The import g has shape (D, T), with a weight for each scenario, and covers the last T steps of the prices. It and
    the cost are in multiples of `base_kw`. The prices must be convex. `FleetProblem.cost` is the same for numbers.
    """
    steps = import_kw.shape[1]
    buy, sell = prices.import_per_kwh[-steps:], prices.export_per_kwh[-steps:]
    terms = [weights @ import_kw @ sell]
    if (buy > sell).any():
        terms.append(weights @ cp.pos(import_kw) @ (buy - sell))
    for per_kw2h, part in ((prices.import_per_kw2h, cp.pos), (prices.export_per_kw2h, cp.neg)):
        if per_kw2h:
            terms.append(per_kw2h * base_kw * cp.sum(weights @ cp.square(part(import_kw))))
    return terms


def solve(problem: cp.Problem, solver: str = "clarabel") -> SolverReport:
    """Solve a problem that is known to be feasible. If Clarabel or SCS fails, the other takes over."""
    endings = []
    for name in sorted(_SETTINGS, key=lambda name: name != solver):
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                problem.solve(**_SETTINGS[name], **_KNOWN_FEASIBLE[name])
        except (cp.SolverError, ValueError):  # SCS raises the second if it cannot factorise.
            endings.append(f"{name} failed")
            continue
        if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return SolverReport(name).with_fallback(Fallback.INACCURATE, when=problem.status != cp.OPTIMAL)
        endings.append(f"{name} ended as {problem.status}")
    raise SolveError(f"No plan was found: {' and '.join(endings)}. Check that sizes and prices are in kW and per kWh.")


def ramps(power_kw: cp.Expression, previous_kw: float | None) -> cp.Expression:
    """Return power[t] − power[t − 1] for a power of shape (T,). Without a previous power, step 0 has no ramp."""
    opening_kw = power_kw[:1] if previous_kw is None else np.array([previous_kw])
    return cp.diff(cp.hstack([opening_kw, power_kw]))


def squared_ramps(power_kw: cp.Expression, previous_kw: float | None) -> cp.Expression:
    """Return the sum of the squared `ramps`."""
    return cp.sum_squares(ramps(power_kw, previous_kw))
