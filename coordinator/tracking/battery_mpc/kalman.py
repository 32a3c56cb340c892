"""Estimate the voltages of a circuit's branches, which cannot be measured.

References
----------
Sossan et al. (2016), (55) to (59), with the feed-through term that (57) omits. One more state takes up the error of
the voltage at rest. Table I's noise figures cannot be variances, so the process noise is a share of each tick's change.
"""

from dataclasses import dataclass, replace
from math import isfinite

import numpy as np

from codispatch.model.arrays import FloatArray
from codispatch.model.circuit import EquivalentCircuit, ZeroOrderHold
from codispatch.model.device_protocol import Telemetry

_DOUBT = 0.1  # Of a resistance.
# As shares of the voltage: the doubt of the first estimate, its growth in a tick, and the least noise.
_FIRST, _DRIFT, _LEAST_NOISE = 1e-2, 3e-5, 1e-5


@dataclass(frozen=True, eq=False)
class Estimate:
    """At the start of a tick."""

    state_v: FloatArray  # (B + 1,) the branches, and the error of the voltage at rest
    covariance: FloatArray
    soc: float
    current_a: float  # of the tick before; once a set-point is given, the one that it should lead to

    @classmethod
    def at_rest(cls, circuit: EquivalentCircuit, soc: float) -> "Estimate":
        states = circuit.branch_ohm.shape[1] + 1
        return cls(np.zeros(states), (_FIRST * circuit.rest_v(soc)) ** 2 * np.eye(states), soc, 0.0)

    @property
    def branch_v(self) -> FloatArray:
        return self.state_v[:-1]

    def rest_v(self, circuit: EquivalentCircuit) -> float:
        return circuit.rest_v(self.soc) + float(self.state_v[-1])


def is_complete(seen: Telemetry) -> bool:
    return isfinite(seen.soc + seen.current_a + seen.voltage_v)


def filtered(
    before: Estimate, circuit: EquivalentCircuit, hold: ZeroOrderHold, tick_s: int, seen: Telemetry
) -> Estimate:
    """One tick on. `hold` is that of the tick that has passed. What was not measured is taken as it was predicted."""
    current_a = seen.current_a if isfinite(seen.current_a) else before.current_a
    soc = seen.soc if isfinite(seen.soc) else before.soc + circuit.soc_per_a(tick_s) * current_a
    rest_v, kept = circuit.rest_v(soc), np.append(hold.decay, 1.0)
    state_v = np.append(hold.after_v(before.branch_v, current_a), before.state_v[-1])
    noise = (_DOUBT * (state_v - kept * before.state_v)) ** 2 + (_DRIFT * rest_v) ** 2
    predicted = Estimate(state_v, kept[:, None] * before.covariance * kept + np.diag(noise), soc, current_a)
    if not isfinite(seen.voltage_v):
        return predicted
    drop_v, towards = hold.series_ohm * current_a, predicted.covariance.sum(axis=1)
    variance = towards.sum() + max(circuit.voltage_noise_v, _LEAST_NOISE * rest_v) ** 2 + (_DOUBT * drop_v) ** 2
    surprise_v = seen.voltage_v - rest_v - drop_v - state_v.sum()
    covariance = predicted.covariance - towards[:, None] * towards / variance
    return replace(predicted, state_v=state_v + towards / variance * surprise_v, covariance=covariance)
