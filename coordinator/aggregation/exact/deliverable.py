"""Whether a fleet can deliver a profile: schedules that do, or a set of steps that proves that none can.

In a set A of steps, unit j takes at least m_j(A) and at most b_j(A). So a profile p is deliverable only if

    Σ m_j(A) ≤ step_h * p(A) ≤ Σ b_j(A)    for every A.

Without losses and self-discharge the units' schedules form generalised polymatroids, for which the converse holds too,
and a set that fails is among those where the nearest profile errs most. With losses a set that fails is still a proof,
but a profile may be out of reach although no set shows it.
"""

from dataclasses import dataclass

import numpy as np

from codispatch.coordinator.aggregation.exact.problem import FleetProblem, LimitNodes
from codispatch.coordinator.aggregation.exact.shard import LocalShards, Shard
from codispatch.coordinator.aggregation.exact.solver import solve
from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.flexibility import Flexibility

_FLOOR_PENALTY = np.array([1e3, 1e3])  # Against prices of 1, so that due and final energy bind.
_BOUND_ACCURACY = 1e-7  # Of the units' power, in each step.


@dataclass(frozen=True, eq=False)
class Proof:
    """In these steps together, the profile asks for more than the most, or less than the least, that is possible."""

    steps: IntArray
    asked_kwh: float
    possible_kwh: float  # with losses, the most may be overstated, which leaves the proof sound


@dataclass(frozen=True, eq=False)
class Verdict:
    """`deliverable` is None if neither schedules nor a proof were found, as with losses, or at the very edge."""

    deliverable: bool | None
    power_kw: FloatArray  # (N, T) schedules that meet every request, and add up to `nearest_kw`
    nearest_kw: FloatArray  # (T,) in the sense of least squares; with losses, possibly only among those nearby
    shortfall_kwh: float  # step_h * Σ |profile − nearest|; without losses, no schedules have less
    proof: Proof | None  # with losses, a profile can be disproved by a positive bound on its error, without any set


def check_deliverable(
    units: Flexibility, profile_kw: FloatArray, *, tolerance_kw: float | None = None, seed: int = 0
) -> Verdict:
    """Test whether the units' summed power can follow a profile, within the tolerance, and meet every request.

    The default tolerance is a millionth of the most power that the units have together.
    """
    shard, step_h, no_load = Shard(units, None, seed), units.step_h, np.zeros(units.steps)
    squared = FleetProblem(step_h, no_load, target_kw=profile_kw, tracking_per_kw2h=1.0)
    absolute = FleetProblem(step_h, no_load, committed_kw=profile_kw, deviation_per_kwh=1.0)
    size_kw = float(shard.summarise(LimitNodes.of(squared).paths, units.steps).size_kw[0])
    tolerance_kw = 1e-6 * size_kw + 1e-12 if tolerance_kw is None else tolerance_kw
    # Squares rank the steps for a proof, but near a deliverable profile they pull too weakly to arrive.
    for problem, gap in ((squared, 1e-6), (absolute, 1e-5), (squared, 1e-10)):
        nearest = solve(LocalShards([shard]), problem, gap=gap)
        error_kw = profile_kw - nearest.power_kw
        best = shard.power_kw, nearest.power_kw, step_h * float(np.abs(error_kw).sum())
        if np.abs(error_kw).max() <= tolerance_kw:
            return Verdict(True, *best, proof=None)
        if problem is absolute:
            is_disproved = nearest.lower_bound > step_h * units.steps * (tolerance_kw + _BOUND_ACCURACY * size_kw)
        elif proof := _worst_set(shard, step_h, squared.each_step(profile_kw), error_kw, tolerance_kw):
            return Verdict(False, *best, proof=proof)
    return Verdict(False if is_disproved else None, *best, proof=None)


def _worst_set(
    shard: Shard, step_h: float, profile_kw: FloatArray, error_kw: FloatArray, tolerance_kw: float
) -> Proof | None:
    """Return the set of steps that the profile violates most, among those with the largest errors of one sign."""
    proof, worst_kwh = None, 0.0
    for sign in (1.0, -1.0):
        order, price = np.argsort(-sign * error_kw, kind="stable"), np.zeros((1, len(error_kw)))
        for count, step in enumerate(order[: (sign * error_kw > 0).sum()], start=1):
            price[0, step] = -sign
            asked_kwh = step_h * float(profile_kw[order[:count]].sum())
            possible_kwh = -sign * shard.least_payment(price, _FLOOR_PENALTY)
            beyond_kwh = sign * (asked_kwh - possible_kwh) - count * step_h * tolerance_kw
            if beyond_kwh > worst_kwh:
                proof, worst_kwh = Proof(np.sort(order[:count]), asked_kwh, possible_kwh), beyond_kwh
    return proof
