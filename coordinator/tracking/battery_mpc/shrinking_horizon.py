"""The MPC's problem: the currents with which a battery takes a given energy in the n ticks left of a step.

In the equivalent-circuit model the ticks' mean voltages are affine in the currents i, v = idle + Ψ i, (31). Here `idle`
is the voltage without current, and Ψ holds the resistances. The sum of the ticks' DC powers, in watts, is then

    W(i) = v'i = idle'i + i'Ψi                                              (32)

which is convex, and proportional to the energy. To minimise (W − target)² would not be convex. But W rises with each
current, so maximising the charge under W ≤ target ends on the target, and is convex:

    maximise    Σ i − W(i) / μ̄                                              (34)
    subject to  W(i) ≤ target                                               (35)
                bounds on the current and on its change from tick to tick   (36), (37)
                bounds on the voltage at each tick's end                    (38), (39)
                bounds on the state of charge after each tick               (40), (41)

The most charge for a given energy is the path with the least loss. The term with the large constant μ̄ is ours. Where
the target binds, it is constant. Where the target is too high to reach, it picks the least loss among the many ways to
take the most charge. Where the target is too low, the paper's problem is infeasible, and we take the least W instead.

References
----------
Sossan et al. (2016), section IV-B and appendix B.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import toeplitz
from scipy.optimize import brentq

from codispatch.coordinator.tracking.solvers import solve_qp
from codispatch.model.arrays import FloatArray
from codispatch.model.circuit import ZeroOrderHold
from codispatch.model.events import Deadline, Event, UnsolvedError

MAX_CHARGE_VALUE = 4
"""μ̄, in multiples of the idle voltage. No ampere costs nearly that much power."""
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class TransitionMatrices:
    """The response of a circuit with B RC branches to the currents of n ticks, with its parameters held constant."""

    hold: ZeroOrderHold
    ticks: int

    @cached_property
    def decay(self) -> FloatArray:
        """The share of each branch's present voltage that is left when each tick starts. Shape (n, B)."""
        return self.hold.decay ** np.arange(self.ticks)[:, None]

    @cached_property
    def hessian(self) -> FloatArray:
        """Ψ + Ψ', the Hessian of W. It is positive definite, as the circuit is passive."""
        later_ohm = self.decay[:-1] @ (self.hold.mean_decay * self._charged_ohm)
        return toeplitz(np.append(2 * self.hold.mean_ohm, later_ohm))

    @cached_property
    def inverse(self) -> FloatArray:
        """The inverse of the Hessian."""
        return np.linalg.inv(self.hessian).astype(np.float64)

    @cached_property
    def rows(self) -> FloatArray:
        """The map from the currents to their n − 1 changes, the n rises of the voltage, and their n running sums."""
        identity = np.eye(self.ticks)
        end_ohm = np.tril(toeplitz(self.decay @ self._charged_ohm)) + self.hold.series_ohm * identity
        return np.vstack([np.diff(identity, axis=0), end_ohm, np.tri(self.ticks)], dtype=np.float64)

    @property
    def _charged_ohm(self) -> FloatArray:
        """The voltage that one ampere builds up across each branch in one tick."""
        return (1 - self.hold.decay) * self.hold.branch_ohm


class MpcProblem(NamedTuple):
    """The data of (34) to (41) in one tick."""

    matrices: TransitionMatrices
    idle_v: FloatArray  # (n,) the mean voltage of each tick without current
    target_w: float  # the wanted sum of the ticks' DC powers
    low: FloatArray  # (4n − 1,) bounds on the currents, and then on `matrices.rows`
    high: FloatArray

    def summed_power_w(self, current_a: FloatArray) -> float:
        """Return W(i), the sum of the ticks' DC powers."""
        return float(current_a @ (self.idle_v + self.matrices.hessian @ current_a / 2))


def fast_currents_a(problem: MpcProblem, deadline: Deadline) -> FloatArray | None:
    """Return the optimal currents, or None if the bounds cannot hold.

    By Lagrangian duality the optimum minimises W(i) − μ Σ i within the bounds, for the value μ of charge, in volts, at
    which W meets the target. With the Hessian H, and if no bound binds:

        i = H⁻¹ (μ 1 − idle)        μ² = (2 target + idle'H⁻¹ idle) / 1'H⁻¹ 1

    Only if these currents break a bound does a solver run.
    """
    matrices = problem.matrices
    a_per_v, idle_a = matrices.inverse.sum(axis=1), matrices.inverse @ problem.idle_v
    mu_squared = max((2 * problem.target_w + problem.idle_v @ idle_a) / a_per_v.sum(), 0)
    current_a = np.sqrt(mu_squared) * a_per_v - idle_a
    bounded = np.concatenate([current_a, matrices.rows @ current_a])
    if (problem.low <= bounded).all() and (bounded <= problem.high).all():
        deadline.raise_if_passed()
        return current_a
    return _bounded_currents_a(problem, mu_squared, deadline)


def _bounded_currents_a(problem: MpcProblem, guess: float, deadline: Deadline) -> FloatArray | None:
    """Find μ² by Brent's method, with one quadratic programme per trial. W is piecewise linear and rising in μ².

    A target out of reach ends at μ = 0, which gives the least W, or at μ̄.
    """
    matrices = problem.matrices
    largest = (MAX_CHARGE_VALUE * problem.idle_v[0]) ** 2

    @cache
    def currents_a(mu_squared: float) -> FloatArray | None:
        linear = problem.idle_v - np.sqrt(mu_squared)
        return solve_qp(matrices.hessian, linear, matrices.rows, problem.low, problem.high, deadline)

    def surplus_w(mu_squared: float) -> float:
        if (current_a := currents_a(mu_squared)) is None:
            raise UnsolvedError(Event.SOLVER_FAILED)
        return problem.summed_power_w(current_a) - problem.target_w

    guess = float(min(guess, largest))
    if currents_a(guess) is None:
        return None
    end = 0.0 if surplus_w(guess) > 0 else float(largest)
    if surplus_w(guess) * surplus_w(end) > 0:
        return currents_a(end)
    return currents_a(brentq(surplus_w, guess, end, xtol=_ROUNDING * largest, disp=False))
