"""The Kalman filter that estimates the voltages of a battery's RC branches, which cannot be measured.

The state x holds the B branch voltages, and the error of the modelled voltage at rest E. With the current i:

    prediction     x ← decay * x + (1 − decay) * R * i       for the branches; the error of E stays
    measurement    v = E(soc) + Rs * i + Σ x

References
----------
Sossan et al. (2016), (55) to (59), with the feed-through term Rs * i that (57) omits. The state for the error of E is
ours. Table I's noise figures cannot be variances, so the process noise is a share of each tick's change.
"""

from dataclasses import dataclass, replace
from math import isfinite

import numpy as np

from codispatch.model.arrays import FloatArray
from codispatch.model.circuit import EquivalentCircuit, ZeroOrderHold
from codispatch.model.device_protocol import Telemetry

_RESISTANCE_STD = 0.1  # The relative uncertainty of each resistance.
# Standard deviations, as shares of the voltage: of the first estimate, of a tick's drift, and of the least noise.
_INITIAL_STD, _DRIFT_STD, _LEAST_NOISE_STD = 1e-2, 3e-5, 1e-5


@dataclass(frozen=True, eq=False)
class Estimate:
    """The estimated state of a battery at the start of a tick."""

    state_v: FloatArray  # (B + 1,) the branches, and the error of the voltage at rest
    covariance: FloatArray
    soc: float
    current_a: float  # of the tick before; once a set-point is given, the one that it should lead to

    @classmethod
    def at_rest(cls, circuit: EquivalentCircuit, soc: float) -> "Estimate":
        """Return the first estimate, which takes the branches as discharged."""
        states = circuit.branch_ohm.shape[1] + 1
        covariance = (_INITIAL_STD * circuit.rest_v(soc)) ** 2 * np.eye(states)
        return cls(state_v=np.zeros(states), covariance=covariance, soc=soc, current_a=0.0)

    @property
    def branch_v(self) -> FloatArray:
        """The voltages across the RC branches."""
        return self.state_v[:-1]

    def rest_v(self, circuit: EquivalentCircuit) -> float:
        """Return the voltage at rest: the model's, plus its estimated error."""
        return circuit.rest_v(self.soc) + float(self.state_v[-1])


def is_complete(measured: Telemetry) -> bool:
    """Return whether the state of charge, the current and the voltage were all measured."""
    return isfinite(measured.soc + measured.current_a + measured.voltage_v)


def kalman_step(
    before: Estimate, circuit: EquivalentCircuit, hold: ZeroOrderHold, tick_s: int, measured: Telemetry
) -> Estimate:
    """Predict the state one tick on, and correct it by the measured voltage.

    `hold` is the model of the tick that has passed. What was not measured is taken as it was predicted.
    """
    current_a = measured.current_a if isfinite(measured.current_a) else before.current_a
    soc = measured.soc if isfinite(measured.soc) else before.soc + circuit.soc_per_a(tick_s) * current_a
    rest_v = circuit.rest_v(soc)
    decay = np.append(hold.decay, 1.0)
    state_v = np.append(hold.after_v(before.branch_v, current_a), before.state_v[-1])
    process_noise = (_RESISTANCE_STD * (state_v - decay * before.state_v)) ** 2 + (_DRIFT_STD * rest_v) ** 2
    predicted = Estimate(state_v, decay[:, None] * before.covariance * decay + np.diag(process_noise), soc, current_a)
    if not isfinite(measured.voltage_v):
        return predicted
    drop_v = hold.series_ohm * current_a
    noise_v = max(circuit.voltage_noise_v, _LEAST_NOISE_STD * rest_v)
    cross_covariance = predicted.covariance.sum(axis=1)  # of the states with the voltage
    variance = cross_covariance.sum() + noise_v**2 + (_RESISTANCE_STD * drop_v) ** 2
    innovation_v = measured.voltage_v - rest_v - drop_v - state_v.sum()
    covariance = predicted.covariance - cross_covariance[:, None] * cross_covariance / variance
    return replace(predicted, state_v=state_v + cross_covariance / variance * innovation_v, covariance=covariance)
