"""Share the rest of a step between the fleet and the running generators, under chance constraints.

The unknowns are the mean deviations from the schedules: the fleet's power, and each generator's set-point, in every
tick that is left. Later ticks will answer the shocks by a linear feedback, whose spread tightens their bounds.

References
----------
Cominesi et al., (22) to (37), and algorithm 1. The departures are listed in docs/real-time.md.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from codispatch.coordinator.tracking.dense_qp import minimum
from codispatch.model.arrays import FloatArray
from codispatch.model.events import Deadline, Event, UnsolvedError
from codispatch.model.schema.methods import StochasticOptions

# The cost is a sum over the ticks of squared powers. An energy counts as the power that makes it up in this time.
_RECOVERY_H = 0.5
_TERMINAL = 1e3  # On the step's discrepancy, as a power in one tick.
_ROUNDING_KW = 1e-7
NO_BOUND_ON_DISCREPANCY = 3
"""The last of the fallbacks."""


@dataclass(frozen=True, eq=False)
class StochasticProblem:
    """n ticks, and G generators that run. Energies count as powers that last one tick."""

    tick_h: float
    excess_kw: FloatArray  # (n,) the expected import above its target, if all keep to their schedules
    scheduled_kw: float  # of the fleet
    low_kw: FloatArray  # (n,) the fleet's bounds
    high_kw: FloatArray
    below_kwh: FloatArray  # (n,) its bounds of energy, from what it has now
    above_kwh: FloatArray
    efficiency: float
    surplus_kwh: float  # over its planned energy
    down_kw: FloatArray  # (G,) how far each generator may go from its schedule
    up_kw: FloatArray
    response: FloatArray  # (G, n)
    impulse_kw: FloatArray  # (2, n) the net load's response to a shock of one standard deviation

    @property
    def ticks(self) -> int:
        return len(self.excess_kw)

    @property
    def shape(self) -> "_Shape":
        return _shape_of(self.tick_h, self.ticks, self.response.tobytes())

    def shock_response(self) -> FloatArray:
        """Of the unknowns and the rows, to each group's shock in each tick. Shape (unknowns + n + 1, 2, n)."""
        return self.shape.answered[:, None] * self.impulse_kw.cumsum(axis=1)[:, ::-1]


class _Shape(NamedTuple):
    """What depends only on the ticks that are left, and on the generators that run."""

    rows: FloatArray  # from the unknowns to the fleet's gain of energy after each tick, and to the discrepancy
    weights: FloatArray  # of the rows in the cost
    hessian: FloatArray
    answered: FloatArray  # (unknowns + n + 1, n) for each kW that a tick's shock adds to the discrepancy


@lru_cache(maxsize=256)
def _shape_of(tick_h: float, ticks: int, response: bytes) -> _Shape:
    """The feedback (22) is the finite-horizon LQR of this very cost: the best answer from the next tick on."""
    arrived = np.frombuffer(response).reshape(-1, ticks).cumsum(axis=1)[:, ::-1]  # Of a set-point, by the step's end.
    rows = np.vstack([np.pad(np.tri(ticks), ((0, 0), (0, arrived.size))), np.append(np.ones(ticks), -arrived)])
    weights = np.append(np.full(ticks, (tick_h / _RECOVERY_H) ** 2), _TERMINAL)
    hessian, moves = np.eye(rows.shape[1]) + rows.T @ (weights[:, None] * rows), np.zeros((rows.shape[1], ticks))
    for hit in range(ticks - 1):
        later = np.arange(len(moves)) % ticks > hit
        moves[later, hit] = -np.linalg.solve(hessian[later][:, later], _TERMINAL * rows[-1, later])
    answered = np.vstack([moves, rows @ moves])
    answered[-1] += 1
    return _Shape(rows, weights, hessian, answered)


class StochasticDecision(NamedTuple):
    """For the tick at hand."""

    fleet_kw: float  # on top of its schedule
    generator_kw: FloatArray  # (G,) on top of theirs
    fallback: int  # the step of algorithm 1 that gave them
    strained: bool  # whether it is the devices that force fallback 2 or 3, and not a tolerance under the noise


def tightening_margins(layer: StochasticProblem, options: StochasticOptions, shocks: FloatArray | None) -> FloatArray:
    """By how much each unknown and row is to stay above its lower bound, and below its upper one: (29).

    The scenario variant takes the extremes over `shocks`, shape (2, n, K).
    """
    response = layer.shock_response()
    if shocks is not None:
        sampled = np.einsum("rgt,gtk->rk", response, shocks)
        return np.maximum([-sampled.min(axis=1), sampled.max(axis=1)], 0)
    risk = options.risk
    factor = -ndtri(risk) if options.tightening == "gaussian" else np.sqrt((1 - risk) / risk)
    return np.tile(factor * np.sqrt((response**2).sum(axis=(1, 2))), (2, 1))


def sample_count(risk: float, doubt: float = 1e-6) -> int:
    """The extreme of so many samples is passed with no more than this risk, but for the doubt."""
    return int(np.ceil(np.log(doubt) / np.log1p(-risk)))


def solve_with_fallbacks(
    layer: StochasticProblem, margin: FloatArray, tolerance_kwh: float, deadline: Deadline
) -> StochasticDecision:
    """Algorithm 1: drop the devices' margins, then the discrepancy's, and then its bound."""
    terminal = np.arange(margin.shape[1]) == margin.shape[1] - 1
    stages = [(margin, tolerance_kwh), (margin * terminal, tolerance_kwh), (0 * margin, tolerance_kwh)]
    for fallback, (own, allowed_kwh) in enumerate([*stages, (0 * margin, np.inf)]):
        found = [_in_mode(layer, sign, own, allowed_kwh, deadline) for sign in (1, -1)]
        if solved := [one for one in found if one is not None]:
            mean = min(solved, key=lambda one: one[1])[0]
            strained = fallback > 2 or (fallback == 2 and margin[:, -1].mean() * layer.tick_h <= tolerance_kwh)
            return StochasticDecision(float(mean[0]), mean[layer.ticks :: layer.ticks], fallback, bool(strained))
    raise UnsolvedError(Event.OUT_OF_REACH)


def _in_mode(
    layer: StochasticProblem, sign: int, margin: FloatArray, tolerance_kwh: float, deadline: Deadline
) -> tuple[FloatArray, float] | None:
    """The best means, and their cost, while the fleet only charges (1) or only discharges (−1): (32) to (36)."""
    ticks, excess_kw, allowed_kw = layer.ticks, layer.excess_kw.sum(), tolerance_kwh / layer.tick_h
    gain_h, scheduled_kw = layer.tick_h * layer.efficiency**sign, layer.scheduled_kw * np.arange(1, ticks + 1)
    low, high = (
        np.concatenate([kw - layer.scheduled_kw, np.repeat(room_kw, ticks), kwh / gain_h - scheduled_kw, [end_kw]])
        for kw, room_kw, kwh, end_kw in (
            (layer.low_kw, layer.down_kw, layer.below_kwh, -allowed_kw - excess_kw),
            (layer.high_kw, layer.up_kw, layer.above_kwh, allowed_kw - excess_kw),
        )
    )
    low, high = low + margin[0] - _ROUNDING_KW, high - margin[1] + _ROUNDING_KW
    # The bound between the modes has no margin. To cross it breaks nothing: the next tick takes the other mode.
    if sign > 0:
        low[:ticks] = np.maximum(low[:ticks], -layer.scheduled_kw - _ROUNDING_KW)
    else:
        high[:ticks] = np.minimum(high[:ticks], -layer.scheduled_kw + _ROUNDING_KW)
    rows, weights, hessian, _ = layer.shape
    slope = rows.T @ (weights * np.append(np.full(ticks, layer.surplus_kwh / layer.tick_h), excess_kw))
    mean = minimum(hessian, slope, rows, low, high, deadline)
    return None if mean is None else (mean, float(mean @ (hessian @ mean / 2 + slope)))
