"""A program stated in cvxpy, for the general conic solvers Clarabel and SCS."""

from itertools import chain

import cvxpy as cp
import numpy as np
from scipy import sparse

from codispatch.coordinator.convex import solve
from codispatch.coordinator.planning.codistflow.costs import EXCESS_SCALE, LIMIT_PENALTY
from codispatch.coordinator.planning.codistflow.program import (
    Affine,
    Bound,
    Converter,
    Corridor,
    DiscLimit,
    Hinge,
    Minimum,
    Program,
    SoftLimit,
    Term,
)
from codispatch.model.arrays import FloatArray


def minimise(program: Program, solver: str) -> Minimum:
    """Minimise a program with the named solver."""
    x = cp.Variable(len(program.linear))
    cost = cp.quad_form(x, sparse.csc_array(program.quadratic), assume_PSD=True) + program.linear @ x
    costs, constraints = zip(*(_cost_and_constraints(term, x) for term in program.terms.values()), strict=True)
    problem = cp.Problem(cp.Minimize(cost + sum(costs)), list(chain(*constraints)))
    report = solve(problem, solver)
    multipliers = {
        name: np.ravel(rows[0].dual_value)
        for (name, term), rows in zip(program.terms.items(), constraints, strict=True)
        if isinstance(term, Bound | Hinge)
    }
    return Minimum(x.value, problem.value + program.constant, report, multipliers)


def limit_cost(excess: cp.Expression, weight: FloatArray) -> tuple[cp.Expression, list[cp.Constraint]]:
    """Return the exact penalty on violating some limits, and the constraints that define it."""
    violation = cp.Variable(len(weight), nonneg=True)
    return LIMIT_PENALTY * weight @ (violation + cp.square(violation) / (2 * EXCESS_SCALE)), [violation >= excess]


def _cost_and_constraints(term: Term, x: cp.Variable) -> tuple[cp.Expression | float, list[cp.Constraint]]:
    """Translate one term to cvxpy."""

    def expression(affine: Affine) -> cp.Expression:
        return affine.matrix @ x + affine.offset

    match term:
        case Bound(excess):
            return 0.0, [expression(excess) <= 0]
        case Hinge(excess, weight):
            positive = cp.Variable(len(excess), nonneg=True)
            return weight @ positive, [positive >= expression(excess)]
        case Corridor(value, low, high, weight):
            return weight @ cp.maximum(low - expression(value), expression(value) - high, 0), []
        case SoftLimit(excess, weight):
            return limit_cost(expression(excess), weight)
        case DiscLimit(active, reactive, radius, weight):
            return limit_cost(cp.norm(cp.vstack([expression(active), expression(reactive)]), axis=0) - radius, weight)
        case Converter(stored, reactive, charging, discharging, rating, weight):
            terminal = cp.Variable(len(stored))
            return weight @ terminal, [
                terminal >= expression(stored.scaled(charging)),
                terminal >= expression(stored.scaled(-discharging)),
                cp.SOC(rating, cp.vstack([terminal, expression(reactive)])),
            ]
