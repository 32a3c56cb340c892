"""A program in cvxpy, for the general solvers."""

import cvxpy as cp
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
    x = cp.Variable(len(program.linear))
    cost = cp.quad_form(x, sparse.csc_array(program.quadratic), assume_PSD=True) + program.linear @ x
    costs, constraints = zip(*(_stated(term, x) for term in program.terms.values()), strict=True)
    problem = cp.Problem(cp.Minimize(cost + sum(costs)), [one for several in constraints for one in several])
    solver = solve(problem, solver, feasible=True)
    return Minimum(x.value, problem.value + program.constant, solver)


def limit_cost(excess: cp.Expression, weight: FloatArray) -> tuple[cp.Expression, list[cp.Constraint]]:
    beyond = cp.Variable(len(weight), nonneg=True)
    return LIMIT_PENALTY * weight @ (beyond + cp.square(beyond) / (2 * EXCESS_SCALE)), [beyond >= excess]


def _stated(term: Term, x: cp.Variable) -> tuple[cp.Expression | float, list[cp.Constraint]]:
    """A term's cost and its constraints."""

    def of(affine: Affine) -> cp.Expression:
        return affine.matrix @ x + affine.offset

    match term:
        case Bound(excess):
            return 0.0, [of(excess) <= 0]
        case Hinge(excess, weight):
            return weight @ cp.pos(of(excess)), []
        case Corridor(value, low, high, weight):
            return weight @ cp.maximum(low - of(value), of(value) - high, 0), []
        case SoftLimit(excess, weight):
            return limit_cost(of(excess), weight)
        case DiscLimit(active, reactive, radius, weight):
            return limit_cost(cp.norm(cp.vstack([of(active), of(reactive)]), axis=0) - radius, weight)
        case Converter(stored, reactive, charging, discharging, rating, weight):
            terminal = cp.Variable(len(stored))
            return weight @ terminal, [
                terminal >= of(stored.scaled(charging)),
                terminal >= of(stored.scaled(-discharging)),
                cp.SOC(rating, cp.vstack([terminal, of(reactive)])),
            ]
