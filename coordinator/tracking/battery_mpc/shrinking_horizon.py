"""The currents with which a circuit takes a given energy in the rest of a step.

With i the currents, and W(i) = idle'i + i'Ψi the sum of the ticks' DC powers in watts:

    maximise    Σ i − W(i) / μ̄
    subject to  W(i) ≤ target, and bounds on the current, its change, the voltage and the charge

Where the target binds, the second term is constant. Where it is out of reach, that term picks the least loss among
the many ways to take the most charge. If no currents stay below the target, those with the least W are taken.

References
----------
Sossan et al. (2016), (34) to (41).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import toeplitz
from scipy.optimize import brentq

from codispatch.coordinator.tracking.dense_qp import minimum
from codispatch.model.arrays import FloatArray
from codispatch.model.circuit import ZeroOrderHold
from codispatch.model.events import Deadline, Event, UnsolvedError

DEAREST = 4
"""μ̄, in multiples of the idle voltage. No ampere costs nearly that much power."""
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Horizon:
    """The transition matrices of appendix B, for n ticks."""

    hold: ZeroOrderHold
    ticks: int

    @cached_property
    def decay(self) -> FloatArray:
        """Shape (n, B): what is left of each branch's voltage when a tick starts."""
        return self.hold.decay ** np.arange(self.ticks)[:, None]

    @cached_property
    def hessian(self) -> FloatArray:
        """Ψ + Ψ', where Ψ gives the ticks' mean voltages. It is positive definite, as the circuit is passive."""
        later_ohm = self.decay[:-1] @ (self.hold.mean_decay * self._charged_ohm)
        return toeplitz(np.append(2 * self.hold.mean_ohm, later_ohm))

    @cached_property
    def inverse(self) -> FloatArray:
        return np.linalg.inv(self.hessian).astype(np.float64)

    @cached_property
    def rows(self) -> FloatArray:
        """From the currents to their changes, the rise of the voltage at each tick's end, and the charge."""
        same = np.eye(self.ticks)
        end_ohm = np.tril(toeplitz(self.decay @ self._charged_ohm)) + self.hold.series_ohm * same
        return np.vstack([np.diff(same, axis=0), end_ohm, np.tri(self.ticks)], dtype=np.float64)

    @property
    def _charged_ohm(self) -> FloatArray:
        return (1 - self.hold.decay) * self.hold.branch_ohm


class Shrinking(NamedTuple):
    horizon: Horizon
    idle_v: FloatArray  # (n,) the mean voltage of each tick without current
    target_w: float
    low: FloatArray  # bounds on the currents, and then on the horizon's rows
    high: FloatArray

    def taken_w(self, current_a: FloatArray) -> float:
        return float(current_a @ (self.idle_v + self.horizon.hessian @ current_a / 2))


def fast_currents_a(problem: Shrinking, deadline: Deadline) -> FloatArray | None:
    """None if the bounds cannot hold.

    The optimum minimises W(i) − μ Σ i for some voltage μ, and W rises with μ. If no bound binds, μ has a closed form.
    """
    horizon, idle_v = problem.horizon, problem.idle_v
    per_v, idle_a = horizon.inverse.sum(axis=1), horizon.inverse @ idle_v
    square = max((2 * problem.target_w + idle_v @ idle_a) / per_v.sum(), 0)
    current_a = np.sqrt(square) * per_v - idle_a
    bounded = np.concatenate([current_a, horizon.rows @ current_a])
    if (problem.low <= bounded).all() and (bounded <= problem.high).all():
        deadline.left_s()
        return current_a
    return _under_bounds_a(problem, square, deadline)


def _under_bounds_a(problem: Shrinking, guess: float, deadline: Deadline) -> FloatArray | None:
    """The search is over μ², in which W is piecewise linear."""
    horizon, dearest = problem.horizon, (DEAREST * problem.idle_v[0]) ** 2
    found: dict[float, FloatArray | None] = {}

    def at(square: float) -> FloatArray | None:
        if square not in found:
            slope = problem.idle_v - np.sqrt(square)
            found[square] = minimum(horizon.hessian, slope, horizon.rows, problem.low, problem.high, deadline)
        return found[square]

    def surplus_w(square: float) -> float:
        if (current_a := at(square)) is None:
            raise UnsolvedError(Event.SOLVER_FAILED)
        return problem.taken_w(current_a) - problem.target_w

    if at(guess := min(guess, dearest)) is None:
        return None
    end = 0.0 if surplus_w(guess) > 0 else dearest
    if surplus_w(guess) * surplus_w(end) > 0:
        return at(end)
    return at(brentq(surplus_w, guess, end, xtol=_ROUNDING * dearest, disp=False))
