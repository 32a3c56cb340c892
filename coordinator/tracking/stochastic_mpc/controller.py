"""Share the rest of a step between the fleet and the running generators, under chance constraints.

The unknowns are the mean deviations from the schedules: the fleet's power, and each generator's set-point, in every
tick that is left. The *discrepancy* is the step's energy above the plan. Later ticks will answer random shocks by a
linear feedback, and the spread of that answer tightens their bounds, which makes the problem a quadratic programme.

References
----------
Cominesi et al., (22) to (37), and algorithm 1. The departures are listed in docs/real-time.md.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from codispatch.coordinator.tracking.solvers import solve_qp
from codispatch.model.arrays import FloatArray
from codispatch.model.events import Deadline, Event, UnsolvedError
from codispatch.model.schema.methods import StochasticOptions

# The cost is a sum over the ticks of squared powers. An energy counts as the power that makes it up in this time.
_RECOVERY_H = 0.5
_TERMINAL_WEIGHT = 1e3  # On the step's discrepancy, as a power in one tick.
_ROUNDING_KW = 1e-7
NO_BOUND_ON_DISCREPANCY = 3
"""The last of the fallbacks."""


@dataclass(frozen=True, eq=False)
class StochasticProblem:
    """The data of one tick's problem, over the n ticks that are left of the step, with G generators that run."""

    tick_h: float
    excess_kw: FloatArray  # (n,) the expected import above its target, if all keep to their schedules
    scheduled_kw: float  # of the fleet
    low_kw: FloatArray  # (n,) the fleet's bounds
    high_kw: FloatArray
    below_kwh: FloatArray  # (n,) its bounds of energy, counted from what it has now
    above_kwh: FloatArray
    efficiency: float
    surplus_kwh: float  # over its planned energy
    down_kw: FloatArray  # (G,) how far each generator may go from its schedule
    up_kw: FloatArray
    response: FloatArray  # (G, n) each generator's impulse response from set-point to output
    impulse_kw: FloatArray  # (2, n) the net load's response to a shock of one standard deviation, in load and in PV

    @property
    def ticks(self) -> int:
        """The number of ticks that are left of the step."""
        return len(self.excess_kw)

    @property
    def matrices(self) -> "_Matrices":
        """The matrices of the cost, the constraints and the feedback, from a cache."""
        return _matrices_of(self.tick_h, self.ticks, self.response.tobytes())

    def shock_response(self) -> FloatArray:
        """Return how each unknown and row moves with each group's shock in each tick: (unknowns + n + 1, 2, n)."""
        return self.matrices.closed_loop[:, None] * self.impulse_kw.cumsum(axis=1)[:, ::-1]


class _Matrices(NamedTuple):
    """The parts of the problem that depend only on the ticks left and the generators that run.

    Energies count as powers that last one tick.
    """

    rows: FloatArray  # from the unknowns to the fleet's gain of energy after each tick, and to the discrepancy
    weights: FloatArray  # of the rows in the cost
    hessian: FloatArray
    closed_loop: FloatArray  # (unknowns + n + 1, n) their change per kW that a tick's shock adds to the discrepancy


@lru_cache(maxsize=256)
def _matrices_of(tick_h: float, ticks: int, response: bytes) -> _Matrices:
    """Form the matrices. The feedback (22) is the finite-horizon LQR of the same cost, acting from the next tick on."""
    # How much of each tick's set-point a generator has delivered by the step's end.
    delivered = np.frombuffer(response).reshape(-1, ticks).cumsum(axis=1)[:, ::-1]
    rows = np.vstack([np.pad(np.tri(ticks), ((0, 0), (0, delivered.size))), np.append(np.ones(ticks), -delivered)])
    weights = np.append(np.full(ticks, (tick_h / _RECOVERY_H) ** 2), _TERMINAL_WEIGHT)
    hessian = np.eye(rows.shape[1]) + rows.T @ (weights[:, None] * rows)
    feedback = np.zeros((rows.shape[1], ticks))
    for shock_tick in range(ticks - 1):
        later = np.arange(len(feedback)) % ticks > shock_tick
        feedback[later, shock_tick] = -np.linalg.solve(hessian[later][:, later], _TERMINAL_WEIGHT * rows[-1, later])
    closed_loop = np.vstack([feedback, rows @ feedback])
    closed_loop[-1] += 1
    return _Matrices(rows, weights, hessian, closed_loop)


class StochasticDecision(NamedTuple):
    """The controller's first move, and how it was found."""

    fleet_kw: float  # on top of its schedule
    generator_kw: FloatArray  # (G,) on top of theirs
    fallback: int  # the step of algorithm 1 that gave them
    strained: bool  # whether the devices forced fallback 2 or 3, and not a tolerance that is smaller than the noise


def tightening_margins(problem: StochasticProblem, options: StochasticOptions, shocks: FloatArray | None) -> FloatArray:
    """Return how far each unknown and row must stay above its lower bound, and below its upper one: (29).

    The margin is a multiple of the standard deviation, by the normal quantile or by Cantelli's inequality. The scenario
    variant takes the extremes over `shocks`, shape (2, n, samples). The result has shape (2, unknowns + n + 1).
    """
    response = problem.shock_response()
    if shocks is not None:
        sampled = np.einsum("rgt,gtk->rk", response, shocks)
        return np.maximum([-sampled.min(axis=1), sampled.max(axis=1)], 0)
    risk = options.risk
    factor = -ndtri(risk) if options.tightening == "gaussian" else np.sqrt((1 - risk) / risk)
    return np.tile(factor * np.sqrt((response**2).sum(axis=(1, 2))), (2, 1))


def sample_count(risk: float, failure_chance: float = 1e-6) -> int:
    """Return how many samples it takes for their extreme to be exceeded with at most this risk.

    That holds with a confidence of 1 − `failure_chance`.
    """
    return int(np.ceil(np.log(failure_chance) / np.log1p(-risk)))


def solve_with_fallbacks(
    problem: StochasticProblem, margin: FloatArray, tolerance_kwh: float, deadline: Deadline
) -> StochasticDecision:
    """Solve for charging and for discharging, and take the cheaper: algorithm 1.

    While neither is feasible, fall back: 1 drops the devices' margins, 2 also the discrepancy's, and 3 its bound.
    """
    terminal = np.arange(margin.shape[1]) == margin.shape[1] - 1
    margins = [margin, margin * terminal, 0 * margin, 0 * margin]
    for fallback, kept_margin in enumerate(margins):
        allowed_kwh = np.inf if fallback == NO_BOUND_ON_DISCREPANCY else tolerance_kwh
        modes = [_solve_mode(problem, sign, kept_margin, allowed_kwh, deadline) for sign in (1, -1)]
        if feasible := [mode for mode in modes if mode is not None]:
            mean, _ = min(feasible, key=lambda mode: mode[1])
            strained = fallback > 2 or (fallback == 2 and margin[:, -1].mean() * problem.tick_h <= tolerance_kwh)
            return StochasticDecision(float(mean[0]), mean[problem.ticks :: problem.ticks], fallback, bool(strained))
    raise UnsolvedError(Event.OUT_OF_REACH)


def _solve_mode(
    problem: StochasticProblem, sign: int, margin: FloatArray, tolerance_kwh: float, deadline: Deadline
) -> tuple[FloatArray, float] | None:
    """Return the best means and their cost while the fleet only charges (1) or only discharges (−1): (32) to (36)."""
    ticks, scheduled_kw = problem.ticks, problem.scheduled_kw
    excess_kw, allowed_kw = problem.excess_kw.sum(), tolerance_kwh / problem.tick_h
    gain_h = problem.tick_h * problem.efficiency**sign

    def bound(fleet_kw: FloatArray, generator_kw: FloatArray, energy_kwh: FloatArray, end_kw: float) -> FloatArray:
        gained_kw = energy_kwh / gain_h - scheduled_kw * np.arange(1, ticks + 1)
        return np.concatenate([fleet_kw - scheduled_kw, np.repeat(generator_kw, ticks), gained_kw, [end_kw]])

    low = bound(problem.low_kw, problem.down_kw, problem.below_kwh, -allowed_kw - excess_kw) + margin[0] - _ROUNDING_KW
    high = bound(problem.high_kw, problem.up_kw, problem.above_kwh, allowed_kw - excess_kw) - margin[1] + _ROUNDING_KW
    # The bound between the modes has no margin. To cross it breaks nothing: the next tick takes the other mode.
    if sign > 0:
        low[:ticks] = np.maximum(low[:ticks], -scheduled_kw - _ROUNDING_KW)
    else:
        high[:ticks] = np.minimum(high[:ticks], -scheduled_kw + _ROUNDING_KW)
    rows, weights, hessian, _ = problem.matrices
    linear = rows.T @ (weights * np.append(np.full(ticks, problem.surplus_kwh / problem.tick_h), excess_kw))
    mean = solve_qp(hessian, linear, rows, low, high, deadline)
    return None if mean is None else (mean, float(mean @ (hessian @ mean / 2 + linear)))
