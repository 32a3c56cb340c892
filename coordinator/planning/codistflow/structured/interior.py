"""A primal-dual interior-point method with Mehrotra's predictor-corrector steps.

References
----------
Mehrotra (1992), with one step length for all variables, and less trust in a predictor that was cut short.
"""

import numpy as np

from codispatch.coordinator.planning.codistflow.program import Minimum, Program, WarmStart
from codispatch.coordinator.planning.codistflow.structured import barrier
from codispatch.coordinator.planning.codistflow.structured.barrier import DUAL, EXCESS_DUAL
from codispatch.coordinator.planning.codistflow.structured.envelope import subtract
from codispatch.coordinator.planning.codistflow.structured.newton import Newton
from codispatch.coordinator.planning.codistflow.structured.penalties import PenaltyRows
from codispatch.model.arrays import FloatArray, find
from codispatch.model.solver_report import SolverReport

MAX_ITERATIONS = 150  # 15 to 45 are usual, and 5 to 15 from a warm start.
_TOLERANCE = 3e-7  # On the error of the objective, as a share of it.
_FINE_TOLERANCE = 1e-8  # The same, where rounding allows it.
_BOUND_TOLERANCE = 1e-7  # On any constraint.
_USUAL_COST = (0.1, 10.0)  # Per case. An objective outside this range says little about what the units can change.
_MAX_REFINEMENTS = 8
_WARM_START_ERROR = 1e-3  # Nearer to the boundary, a start cannot absorb the change from pass to pass.
_REGULARISATION = 1e-7  # Over the first μ, this caps a row's stiffness, so that the Newton matrix keeps some digits.
_TO_BOUNDARY = 0.99
_LEAST_MU = 100.0  # With less, hard cases stall at the boundary.


def minimise(program: Program, warm_start: WarmStart | None = None) -> Minimum | None:
    """Return the minimum, or None if no point passes the test of optimality.

    A warm start that leads nowhere is dropped for a cold start.
    """
    with np.errstate(all="ignore"):  # A breakdown shows as an error that is not finite.
        rows = PenaltyRows(program)
        newton = Newton(rows)
        mu = _first_mu(rows)
        if warm_start and (state := _resumed(rows, warm_start)) is not None:
            path = _CentralPath(rows, newton, warm_start.x, state, _REGULARISATION / mu)
            if minimum := _follow_path(path, MAX_ITERATIONS // 3):
                return minimum
        state = _centred(rows, program.guess, mu)
        return _follow_path(_CentralPath(rows, newton, program.guess, state, _REGULARISATION / mu), MAX_ITERATIONS)


def _follow_path(path: "_CentralPath", iterations: int) -> Minimum | None:
    """Iterate until a point passes the test of optimality, go on for a few iterations, and return the best.

    Going on matters most where an impossible limit swells the objective, so that its tolerance is coarse for all else.
    """
    lowest, highest = (cost * path.cases for cost in _USUAL_COST)
    best = warm_start = None
    least_error = np.inf
    refinements = 0
    for _ in range(iterations):
        error = path.error()
        scale = max(abs(path.objective), lowest)
        if warm_start is None and error < _WARM_START_ERROR * min(scale, highest):
            warm_start = path.warm_start()
        if error < min(_TOLERANCE * scale, least_error) and path.keeps_bounds():
            best = Minimum(path.x, path.objective, SolverReport("structured"), path.multipliers(), warm_start)
            least_error = error
        refinements += best is not None
        accurate = least_error < _FINE_TOLERANCE * min(scale, highest)
        if accurate or refinements > _MAX_REFINEMENTS or not np.isfinite(error):
            break
        path.advance()
    return best


class _CentralPath:
    """The iterate on the central path: x, and the barrier variables of every row."""

    def __init__(
        self, rows: PenaltyRows, newton: Newton, x: FloatArray, state: FloatArray, regularisation: float
    ) -> None:
        self._rows = rows
        self._newton = newton
        self._state = state
        self._regularisation = regularisation
        self.cases = rows.smooth.width.size
        self._step = np.zeros((4, rows.rows))
        self._targets = np.empty((2, rows.rows))
        self._stiffness = np.empty(rows.rows)
        self._dz = np.empty(rows.rows)
        self._move_to(x)

    def warm_start(self) -> WarmStart:
        """Return a copy of the iterate, from which the next pass's program can start."""
        by_block = _by_block(self._rows, np.vstack([self._state, self._rows.weight]))
        rows = {name: (label, by_block[name]) for name, label in self._rows.labels.items()}
        return WarmStart(self.x, self._gap / (2 * self._rows.rows), rows)

    def multipliers(self) -> dict[str, FloatArray]:
        """Return the dual variables of each term's first block of rows, by the term's name."""
        by_block = _by_block(self._rows, self._state[DUAL][None].copy())
        return {name.removesuffix(" 0"): dual[0] for name, dual in by_block.items() if name.endswith(" 0")}

    def error(self) -> float:
        """Estimate the objective's error: the duality gap, and the residuals' worth if no unknown has far to go."""
        return self._gap + barrier.infeasibility(self._state, self._at_x.excess) + 0.1 * np.abs(self._residual).sum()

    def keeps_bounds(self) -> bool:
        """Return whether every constraint holds."""
        return bool(self._at_x.excess[self._rows.hard].max() <= _BOUND_TOLERANCE)

    def advance(self) -> None:
        """Take one predictor-corrector step."""
        state = self._state
        step = self._step
        barrier.set_stiffness(state, self._rows.square, self._regularisation, self._stiffness)
        self._newton.factorise(self._at_x, self._stiffness, state[DUAL])
        self._direction(mu=0.0, corrector_share=0.0)
        predicted = barrier.longest_step(state, step, 1.0)
        shrink = barrier.gap_after(state, step, predicted) / self._gap
        mu = min(0.9, shrink * shrink) * self._gap / (2 * self._rows.rows)
        dx = self._direction(mu=mu, corrector_share=min(1.0, 3 * predicted))
        length = _TO_BOUNDARY * barrier.longest_step(state, step, 1 / _TO_BOUNDARY)
        subtract(state.ravel(), -length, step.ravel())
        self._move_to(self.x + length * dx)

    def _direction(self, *, mu: float, corrector_share: float) -> FloatArray:
        """Return Newton's step of x towards the path at μ. The step of the barrier variables is left in `_step`."""
        rows = self._rows
        at_x = self._at_x
        dz = self._dz
        barrier.set_targets(self._step, mu, corrector_share, self._targets)
        barrier.dual_step(self._state, rows.square, self._stiffness, at_x.excess, self._targets, dz)
        dx = self._newton.solve(-self._residual - rows.weighted_gradient(at_x, dz))
        dz += self._stiffness * rows.directional_derivative(at_x, dx)
        barrier.complete_step(self._state, rows.square, self._targets, dz, self._step)
        return dx

    def _move_to(self, x: FloatArray) -> None:
        smooth = self._rows.smooth
        self.x = x
        self._at_x = self._rows.evaluate(x)
        quadratic_x = smooth.quadratic @ x
        gradient = 2 * quadratic_x + smooth.linear
        penalty = self._rows.cost(self._at_x.excess)
        self.objective = float(((quadratic_x + smooth.linear) * x).sum()) + smooth.constant + penalty
        self._gap = np.float64(barrier.gap_after(self._state, self._step, 0.0))
        self._residual = gradient + self._rows.weighted_gradient(self._at_x, self._state[DUAL])


def _first_mu(rows: PenaltyRows) -> float:
    """Return a barrier parameter that outweighs the costs at first, also those of limits that are violated by far."""
    smooth = rows.smooth
    at_x = rows.evaluate(rows.smooth.guess)
    penalty = np.where((at_x.excess > 0) & ~rows.hard, rows.weight + rows.square * at_x.excess, 0)
    gradient = 2 * (smooth.quadratic @ smooth.guess) + smooth.linear + rows.weighted_gradient(at_x, penalty)
    return max(_LEAST_MU, float(np.abs(gradient).max()))


def _centred(rows: PenaltyRows, x: FloatArray, mu: float) -> FloatArray:
    return barrier.centred(rows.evaluate(x).excess, rows.weight, rows.square, rows.hard, mu)


def _resumed(rows: PenaltyRows, start: WarmStart) -> FloatArray | None:
    """Return each row's state at a warm start, with new rows centred.

    Return None if a new limit is violated there, since that start is too far off.
    """
    state = np.vstack([_centred(rows, start.x, start.mu), rows.weight])
    is_new = np.ones((1, rows.rows), dtype=bool)
    by_block = _by_block(rows, state)
    is_new_by_block = _by_block(rows, is_new)
    for name in rows.labels.keys() & start.rows.keys():
        label, before = start.rows[name]
        known, position = find(label, rows.labels[name])
        by_block[name][:, known], is_new_by_block[name][:, known] = before[:, position], False
    broken = is_new[0] & (rows.square > 0) & (rows.evaluate(start.x).excess > 0)
    # Newton's steps keep the sum of a row's two duals, so that sum must be the row's new weight.
    state, weight_before = state[:-1], state[-1]
    changed = weight_before != rows.weight
    for dual in (DUAL, EXCESS_DUAL):
        state[dual, changed] *= rows.weight[changed] / weight_before[changed]
    return None if broken.any() else state


def _by_block(rows: PenaltyRows, values: np.ndarray) -> dict[str, np.ndarray]:
    """Return views of the columns that belong to each block."""
    ends = np.cumsum([len(label) for label in rows.labels.values()])
    return dict(zip(rows.labels, np.split(values, ends[:-1], axis=1), strict=True))
