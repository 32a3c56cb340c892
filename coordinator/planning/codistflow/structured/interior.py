"""A predictor-corrector method that follows the central path of the penalties.

References
----------
Mehrotra (1992), with one step length for all variables, and less trust in a predictor that was cut short.
"""

import numpy as np

from codispatch.coordinator.planning.codistflow.program import Minimum, Program, WarmStart
from codispatch.coordinator.planning.codistflow.structured import barrier, start
from codispatch.coordinator.planning.codistflow.structured.barrier import DUAL
from codispatch.coordinator.planning.codistflow.structured.envelope import subtract
from codispatch.coordinator.planning.codistflow.structured.newton import Newton
from codispatch.coordinator.planning.codistflow.structured.penalties import PenaltyRows
from codispatch.model.arrays import FloatArray

MOST_ITERATIONS = 150  # 15 to 45 are usual, and 5 to 15 from a waypoint.
_TOLERANCE = 3e-7  # On the error of the objective, as a share of it.
_AIM = 1e-8  # The same, where rounding allows it.
_BOUND_TOLERANCE = 1e-7  # On any constraint.
_USUAL_COST = (0.1, 10.0)  # Per case. An objective outside this range says little about what the units can change.
_MOST_REFINEMENTS = 8
_WAYPOINT_ERROR = 1e-3  # Nearer to the boundary, a start leaves too little room for the change from pass to pass.
_GIVE = 1e-7  # Over the first μ, this caps a row's stiffness, so that the Newton matrix keeps some digits.
_TO_BOUNDARY = 0.99


def minimise(program: Program, waypoint: WarmStart | None = None) -> Minimum | None:
    """None if no point passed the test of optimality. A start from the waypoint that leads nowhere is dropped."""
    with np.errstate(all="ignore"):  # A breakdown shows as an error that is not finite.
        rows = PenaltyRows(program)
        newton, mu = Newton(rows), start.first_mu(rows)
        if waypoint and (state := start.resumed(rows, waypoint)) is not None:
            minimum = _follow(_Path(rows, newton, waypoint.x, state, _GIVE / mu), MOST_ITERATIONS // 3)
            if minimum:
                return minimum
        state = start.centred(rows, program.guess, mu)
        return _follow(_Path(rows, newton, program.guess, state, _GIVE / mu), MOST_ITERATIONS)


def _follow(path: "_Path", iterations: int) -> Minimum | None:
    """The search goes on for a few iterations after the first point that passes, and ends with the best. That matters
    most where an impossible limit swells the objective, so that its tolerance is coarse for all else."""
    lowest, highest = (cost * path.cases for cost in _USUAL_COST)
    best, waypoint, least_error, refinements = None, None, np.inf, 0
    for _ in range(iterations):
        error, scale = path.error(), max(abs(path.objective), lowest)
        if waypoint is None and error < _WAYPOINT_ERROR * min(scale, highest):
            waypoint = path.waypoint()
        if error < min(_TOLERANCE * scale, least_error) and path.keeps_bounds():
            best, least_error = Minimum(path.x, path.objective, "structured", waypoint), error
        refinements += best is not None
        if least_error < _AIM * min(scale, highest) or refinements > _MOST_REFINEMENTS or not np.isfinite(error):
            break
        path.advance()
    return best


class _Path:
    """The iterate: x, and the state of every row."""

    def __init__(self, rows: PenaltyRows, newton: Newton, x: FloatArray, state: FloatArray, give: float) -> None:
        self._rows, self._newton, self._state, self._give = rows, newton, state, give
        self.cases = rows.smooth.width.size
        self._step, self._targets = np.zeros((4, rows.rows)), np.empty((2, rows.rows))
        self._stiffness, self._dz = np.empty(rows.rows), np.empty(rows.rows)
        self._move_to(x)

    def waypoint(self) -> WarmStart:
        return start.waypoint(self._rows, self.x, self._gap / (2 * self._rows.rows), self._state)

    def error(self) -> float:
        """The duality gap, and what the unmet equations are worth if no unknown has far to go."""
        return self._gap + barrier.imbalance(self._state, self._tangent.excess) + 0.1 * np.abs(self._residual).sum()

    def keeps_bounds(self) -> bool:
        return bool(self._tangent.excess[self._rows.hard].max() <= _BOUND_TOLERANCE)

    def advance(self) -> None:
        state, step = self._state, self._step
        barrier.stiffen(state, self._rows.square, self._give, self._stiffness)
        self._newton.factorise(self._tangent, self._stiffness, state[DUAL])
        self._direction(mu=0.0, trust=0.0)
        predicted = barrier.longest(state, step, 1.0)
        shrink = barrier.gap_after(state, step, predicted) / self._gap
        mu = min(0.9, shrink * shrink) * self._gap / (2 * self._rows.rows)
        dx = self._direction(mu=mu, trust=min(1.0, 3 * predicted))
        length = _TO_BOUNDARY * barrier.longest(state, step, 1 / _TO_BOUNDARY)
        subtract(state.ravel(), -length, step.ravel())
        self._move_to(self.x + length * dx)

    def _direction(self, *, mu: float, trust: float) -> FloatArray:
        """Newton's step towards the path at μ. Gives that of x, and leaves the rows' in place of their last."""
        rows, tangent, dz = self._rows, self._tangent, self._dz
        barrier.aim(self._step, mu, trust, self._targets)
        barrier.push(self._state, rows.square, self._stiffness, tangent.excess, self._targets, dz)
        dx = self._newton.solve(-self._residual - rows.pull(tangent, dz))
        dz += self._stiffness * rows.along(tangent, dx)
        barrier.complete(self._state, rows.square, self._targets, dz, self._step)
        return dx

    def _move_to(self, x: FloatArray) -> None:
        smooth = self._rows.smooth
        self.x, self._tangent, half = x, self._rows.tangent(x), smooth.quadratic @ x
        self._gradient = 2 * half + smooth.linear
        penalty = self._rows.cost(self._tangent.excess)
        self.objective = float(((half + smooth.linear) * x).sum()) + smooth.constant + penalty
        self._gap = np.float64(barrier.gap_after(self._state, self._step, 0.0))
        self._residual = self._gradient + self._rows.pull(self._tangent, self._state[DUAL])
