"""The controller of a battery with an equivalent-circuit model: its safe power in a tick, and the MPC's first move."""

from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from codispatch.coordinator.tracking.battery_mpc.kalman import Estimate, kalman_step
from codispatch.coordinator.tracking.battery_mpc.shrinking_horizon import (
    MpcProblem,
    TransitionMatrices,
    fast_currents_a,
)
from codispatch.model.arrays import FloatArray
from codispatch.model.circuit import EquivalentCircuit, ZeroOrderHold
from codispatch.model.device_protocol import Telemetry
from codispatch.model.events import NO_EVENT, Deadline, Event, UnsolvedError

if TYPE_CHECKING:
    from codispatch.coordinator.tracking.battery_mpc.cvxpy_model import CvxpyMpc

_NOISE_DEVIATIONS = 3  # Of the voltage's measurement, added to the margin from its limits.
_MOST_MARGIN = 0.25  # Of a range, on each side.
_MOST_SOC_CHANGE = 0.1  # The problem holds the circuit's parameters constant, which suits no larger change.
_SOLVERS = {"fast": ("fast", "scs"), "scs": ("scs",)}  # For each choice, those that are tried in turn.


class MpcMove(NamedTuple):
    """The MPC's answer for one battery, in AC power."""

    first_kw: float  # the set-point for this tick
    mean_kw: float  # over the rest of the step; the target, if that is within reach
    events: Event  # failures and time-outs of the solvers


class BatteryController:
    """The controller of one kind of battery. Each tick calls `observe`, `safe_range_kw`, `move` and `commanded`.

    Only the tracker `mpc` calls `move`; the safe range holds under every tracker. The controller keeps the circuit's
    `margin` from every limit, for the errors of the model and of the converter. A battery's state is in its `Estimate`,
    so batteries with the same circuit share one controller and its cached matrices.
    """

    def __init__(self, circuit: EquivalentCircuit, tick_s: int) -> None:
        self.circuit = circuit
        self._tick_s = tick_s
        self._soc_per_a = circuit.soc_per_a(tick_s)
        margin_a, ramp_a = circuit.margin * circuit.max_current_a, circuit.max_ramp_a_per_s * tick_s
        self._most_a = circuit.max_current_a - margin_a
        self._ramp_a = min(max(ramp_a - margin_a, ramp_a / 2), 2 * self._most_a)
        window_v = circuit.max_voltage_v - circuit.min_voltage_v
        margin_v = circuit.margin * window_v / 2 + _NOISE_DEVIATIONS * circuit.voltage_noise_v
        margin_v = min(margin_v, _MOST_MARGIN * window_v)
        self._limits_v = circuit.min_voltage_v + margin_v, circuit.max_voltage_v - margin_v
        # This margin is for the charge that still flows while the largest current is ramped down.
        stopping_a = np.arange(circuit.max_current_a - self._ramp_a, 0, -self._ramp_a).sum()
        margin_soc = min(self._soc_per_a * (stopping_a + margin_a), _MOST_MARGIN * (circuit.max_soc - circuit.min_soc))
        self._limits_soc = circuit.min_soc + margin_soc, circuit.max_soc - margin_soc
        self._holds = [circuit.hold(soc_range, tick_s) for soc_range in range(len(circuit.up_to_soc))]
        self._drift_ohm = self._soc_per_a * circuit.steepest_v  # The most that a tick adds to the voltage at rest.
        self._matrices, self._cvxpy_model = cache(self._new_matrices), cache(self._new_cvxpy_model)

    def __reduce__(self) -> tuple[type, tuple[EquivalentCircuit, int]]:
        """Pickle the controller without its caches."""
        return BatteryController, (self.circuit, self._tick_s)

    def observe(self, before: Estimate | None, measured: Telemetry) -> Estimate:
        """Return the estimate after one tick of the Kalman filter. A battery without an estimate starts at rest."""
        before = before or Estimate.at_rest(self.circuit, measured.soc)
        return kalman_step(before, self.circuit, self._hold(before), self._tick_s, measured)

    def safe_range_kw(self, state: Estimate) -> tuple[float, float]:
        """Return the least and the most AC power that keep the battery's limits in this tick."""
        hold, rest_v = self._hold(state), state.rest_v(self.circuit)
        low_kw, high_kw = (hold.dc_kw(rest_v, state.branch_v, limit_a) for limit_a in self._safe_range_a(state, rest_v))
        return self._ac_kw(low_kw), self._ac_kw(high_kw)

    def move(
        self, state: Estimate, mean_kw: float, ticks: int, solver: Literal["fast", "scs"], deadline: Deadline
    ) -> MpcMove:
        """Solve the MPC for a mean AC power over the `ticks` that are left of the step, and return its first move.

        SCS takes over if the fast solver fails. The fallback is the mean power itself, cut to the safe range. It is
        taken if no solver answers, if the bounds cannot hold, or if the charge would change too much for the model.
        """
        mean_kw = self._within_rating_kw(mean_kw)
        problem = self.problem(state, mean_kw, ticks)
        soc_change = min(abs(problem.target_w) / problem.idle_v[0], ticks * self._most_a) * self._soc_per_a
        events = NO_EVENT
        for name in _SOLVERS[solver] if soc_change <= _MOST_SOC_CHANGE else ():
            try:
                current_a = self._currents_a(name, problem, state, deadline)
            except UnsolvedError as error:
                events |= error.event
                continue
            if current_a is None:
                break
            first_a = min(max(current_a[0], problem.low[0]), problem.high[0])
            first_kw = self._ac_kw(first_a * (problem.idle_v[0] + problem.matrices.hold.mean_ohm * first_a) / 1e3)
            return MpcMove(first_kw, self.circuit.ac_of(problem.summed_power_w(current_a) / ticks / 1e3), events)
        flat_kw = float(np.clip(mean_kw, *self.safe_range_kw(state)))
        return MpcMove(flat_kw, flat_kw, events)

    def commanded(self, state: Estimate, power_kw: float) -> Estimate:
        """Return the estimate with the current that a set-point should cause, in case that will not be measured."""
        dc_kw = self.circuit.dc_of(power_kw)
        return replace(state, current_a=self._hold(state).current_a(state.rest_v(self.circuit), state.branch_v, dc_kw))

    def problem(self, state: Estimate, mean_kw: float, ticks: int) -> MpcProblem:
        """Return the data of (34) to (41), with the circuit's parameters at the present state of charge."""
        matrices = self._matrices(self.circuit.range_of(state.soc), ticks)
        rest_v = state.rest_v(self.circuit)
        # The voltages without current: each tick's mean for the energy, and its last for the limits.
        idle_v = rest_v + matrices.decay @ (matrices.hold.mean_decay * state.branch_v)
        idle_end_v = rest_v + matrices.decay @ (matrices.hold.decay * state.branch_v)
        first_a, later_a = self._safe_range_a(state, rest_v), (-self._most_a, self._most_a)
        limits = [first_a, later_a, (-self._ramp_a, self._ramp_a), self._limits_v, self._charge_range_a(state)]
        bounds = np.transpose(limits).repeat([1, ticks - 1, ticks - 1, ticks, ticks], axis=1)
        bounds[:, 2 * ticks - 1 : -ticks] -= idle_end_v  # The voltage's rows give only its rise above that.
        low, high = np.ascontiguousarray(bounds)
        return MpcProblem(matrices, idle_v, target_w=1e3 * ticks * self.circuit.dc_of(mean_kw), low=low, high=high)

    def _currents_a(self, solver: str, problem: MpcProblem, state: Estimate, deadline: Deadline) -> FloatArray | None:
        if solver == "fast":
            return fast_currents_a(problem, deadline)
        deadline.raise_if_passed()
        return self._cvxpy_model(self.circuit.range_of(state.soc), problem.matrices.ticks).currents_a(problem, deadline)

    def _safe_range_a(self, state: Estimate, rest_v: float) -> tuple[float, float]:
        """Return the least and the most current for this tick.

        Where limits conflict, the current's comes first, then the ramp's, the voltage's and the charge's.
        """
        hold = self._hold(state)
        start_v, end_v = rest_v + float(state.branch_v.sum()), rest_v + float(hold.decay @ state.branch_v)
        end_ohm = hold.end_ohm + self._drift_ohm
        least_v, most_v = self._limits_v
        by_ramp = state.current_a - self._ramp_a, state.current_a + self._ramp_a
        by_end_voltage = (least_v - end_v) / end_ohm, (most_v - end_v) / end_ohm
        by_start_voltage = min((least_v - start_v) / hold.series_ohm, 0), max((most_v - start_v) / hold.series_ohm, 0)
        low_a, high_a = -self._most_a, self._most_a
        for least_a, most_a in (by_ramp, by_end_voltage, by_start_voltage, self._charge_range_a(state)):
            low_a, high_a = min(max(least_a, low_a), high_a), min(max(most_a, low_a), high_a)
        return low_a, high_a

    def _charge_range_a(self, state: Estimate) -> tuple[float, float]:
        """Return the bounds on the running sum of the currents. A battery outside its band moves no further out."""
        least, most = self._limits_soc
        return min(least - state.soc, 0) / self._soc_per_a, max(most - state.soc, 0) / self._soc_per_a

    def _ac_kw(self, dc_kw: float) -> float:
        return self._within_rating_kw(self.circuit.ac_of(float(dc_kw)))

    def _within_rating_kw(self, ac_kw: float) -> float:
        return min(max(ac_kw, -self.circuit.max_power_kw), self.circuit.max_power_kw)

    def _hold(self, state: Estimate) -> ZeroOrderHold:
        return self._holds[self.circuit.range_of(state.soc)]

    def _new_matrices(self, soc_range: int, ticks: int) -> TransitionMatrices:
        return TransitionMatrices(self._holds[soc_range], ticks)

    def _new_cvxpy_model(self, soc_range: int, ticks: int) -> "CvxpyMpc":
        from codispatch.coordinator.tracking.battery_mpc.cvxpy_model import CvxpyMpc  # cvxpy is slow to import.

        return CvxpyMpc(self._matrices(soc_range, ticks), self._most_a)
