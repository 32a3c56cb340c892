"""The per-device problem of a synthetic fleet, handed to general solvers as sparse matrices.

It is as lean as we could make it. A car has variables only during its stay, a car that cannot discharge has only its
last energy, and charging and discharging are split only where there are losses. Every solver stops at the same
relative gap as the sweeps. Its time leaves out building the matrices and the solver's own set-up.
"""

import time
from dataclasses import dataclass

import clarabel
import highspy
import numpy as np
import piqp
from scipy import sparse

from codispatch.coordinator.aggregation.exact.problem import FleetProblem
from codispatch.model.arrays import FloatArray
from codispatch.model.flexibility import Flexibility


@dataclass(frozen=True, eq=False)
class Programme:
    """Minimise x · squares · x / 2 + linear · x, with balance @ x = given and low ≤ x ≤ high."""

    squares: sparse.csc_matrix
    linear: FloatArray
    balance: sparse.csc_matrix
    given: FloatArray
    low: FloatArray
    high: FloatArray


def programme(units: Flexibility, task: FleetProblem) -> Programme:
    """The variables are powers, then discharging powers of units with losses, then energies, then the import."""
    unit, step = np.nonzero(units.power_max_kw > 0)
    last, two_way = np.diff(unit, append=-1) != 0, units.power_min_kw[unit, step] < 0
    split, kept = two_way & (units.efficiency[unit] < 1), two_way | last
    row, owner, steps = np.cumsum(kept) - kept, unit[kept], np.arange(task.steps)
    opens = np.diff(owner, prepend=-1) != 0

    def matrix(rows: np.ndarray, values: FloatArray | float, height: int) -> sparse.coo_array:
        return sparse.coo_array((values * np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(height, len(rows)))

    carried = sparse.eye_array(len(owner)) - sparse.diags_array(1.0 * ~opens[1:], offsets=-1)
    gained = matrix(row, -task.step_h * units.efficiency[unit], len(owner))
    lost = matrix(row[split], -task.step_h / units.efficiency[unit[split]], len(owner))
    summed = [matrix(step, -1, task.steps), matrix(step[split], -1, task.steps), None, matrix(steps, 1, task.steps)]
    least_kwh = np.maximum(units.energy_due_kwh[unit, step], last * units.final_kwh[unit])
    least_kw, others = units.power_min_kw[unit, step], np.zeros(len(unit) + split.sum() + len(owner))
    most = [units.power_max_kw[unit, step], np.zeros(split.sum()), units.energy_max_kwh[unit, step][kept]]
    squares = sparse.csc_matrix(
        sparse.diags_array(np.append(others, 2 * task.step_h * task.each_step(task.import_per_kw2h)))
    )
    squares.eliminate_zeros()
    return Programme(
        squares=squares,
        linear=np.append(others, task.step_h * task.import_per_kwh),
        balance=sparse.csc_matrix(sparse.block_array([[gained, lost, carried, None], summed])),
        given=np.append(opens * units.energy_kwh[owner], task.load_kw),
        low=np.concatenate([least_kw * ~split, least_kw[split], least_kwh[kept], -task.each_step(task.export_kw)]),
        high=np.concatenate([*most, task.each_step(task.import_kw)]),
    )


def with_piqp(problem: Programme, gap: float, limit_s: float) -> tuple[float, float]:
    """CPU seconds, infinite if it did not finish, and the cost. PIQP has no time limit, and needs none here."""
    solver = piqp.SparseSolver()
    solver.settings.eps_duality_gap_rel = solver.settings.eps_rel = solver.settings.eps_abs = gap
    solver.setup(problem.squares, problem.linear, problem.balance, problem.given, x_l=problem.low, x_u=problem.high)
    start_s = time.process_time()
    solved = solver.solve() == piqp.PIQP_SOLVED
    return time.process_time() - start_s if solved else np.inf, solver.result.info.primal_obj


def with_clarabel(problem: Programme, gap: float, limit_s: float) -> tuple[float, float]:
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit, settings.max_threads = False, limit_s, 1
    settings.tol_gap_rel = settings.tol_feas = gap
    settings.direct_solve_method, settings.iterative_refinement_enable = "qdldl", False  # Its fastest here.
    each, below, above = sparse.eye(len(problem.low), format="csr"), np.isfinite(problem.low), np.isfinite(problem.high)
    rows = sparse.vstack([problem.balance, -each[below], each[above]], format="csc")
    given = np.concatenate([problem.given, -problem.low[below], problem.high[above]])
    cones = [clarabel.ZeroConeT(len(problem.given)), clarabel.NonnegativeConeT(len(given) - len(problem.given))]
    solver = clarabel.DefaultSolver(problem.squares, problem.linear, rows, given, cones, settings)
    start_s = time.process_time()
    result = solver.solve()
    return time.process_time() - start_s if str(result.status) == "Solved" else np.inf, result.obj_val


def with_highs(problem: Programme, gap: float, limit_s: float, method: str = "choose") -> tuple[float, float]:
    model = highspy.HighsModel()
    lp, hessian = model.lp_, model.hessian_
    lp.num_row_, lp.num_col_ = problem.balance.shape
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = problem.linear, problem.low, problem.high
    lp.row_lower_ = lp.row_upper_ = problem.given
    for target, source in ((lp.a_matrix_, problem.balance), (hessian, problem.squares)):
        target.start_, target.index_, target.value_ = source.indptr, source.indices, source.data
    hessian.dim_ = lp.num_col_ if problem.squares.nnz else 0
    solver = highspy.Highs()
    options = {"output_flag": False, "threads": 1, "time_limit": limit_s, "solver": method, "run_crossover": "off"}
    for name, value in (options | {"ipm_optimality_tolerance": gap}).items():
        solver.setOptionValue(name, value)
    solver.passModel(model)
    start_s = time.process_time()
    solver.run()
    solved = solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return time.process_time() - start_s if solved else np.inf, solver.getObjectiveValue()


def with_highs_interior(problem: Programme, gap: float, limit_s: float) -> tuple[float, float]:
    return with_highs(problem, gap, limit_s, "ipm")


SOLVERS = {"PIQP": with_piqp, "Clarabel": with_clarabel, "HiGHS": with_highs, "HiGHS interior": with_highs_interior}
