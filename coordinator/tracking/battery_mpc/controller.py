"""The controller of a battery with a circuit: what is safe in a tick, and the first move towards an energy."""

from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from codispatch.coordinator.tracking.battery_mpc.kalman import Estimate, filtered
from codispatch.coordinator.tracking.battery_mpc.shrinking_horizon import Horizon, Shrinking, fast_currents_a
from codispatch.model.arrays import FloatArray
from codispatch.model.circuit import EquivalentCircuit, ZeroOrderHold
from codispatch.model.device_protocol import Telemetry
from codispatch.model.events import NO_EVENT, Deadline, Event, UnsolvedError

if TYPE_CHECKING:
    from codispatch.coordinator.tracking.battery_mpc.cvxpy_model import Statement

_NOISE_DEVIATIONS = 3
_MOST_MARGIN = 0.25  # Of a range, on each side.
_MOST_SWING = 0.1  # Of the capacity. The problem holds the parameters still, so it suits no longer way.


class MpcMove(NamedTuple):
    """AC powers."""

    first_kw: float
    mean_kw: float  # over the rest of the step; the target, if that is within reach
    events: Event


class BatteryController:
    """It keeps the circuit's `margin` from every limit, for the errors of the model and of the converter.

    It holds no state but matrices that it has formed, so batteries of one kind can share it.
    """

    def __init__(self, circuit: EquivalentCircuit, tick_s: int) -> None:
        self.circuit, self._tick_s, self._per_a = circuit, tick_s, circuit.soc_per_a(tick_s)
        spare_a, ramp_a = circuit.margin * circuit.max_current_a, circuit.max_ramp_a_per_s * tick_s
        self._most_a = circuit.max_current_a - spare_a
        self._ramp_a = min(max(ramp_a - spare_a, ramp_a / 2), 2 * self._most_a)
        window_v = circuit.max_voltage_v - circuit.min_voltage_v
        spare_v = circuit.margin * window_v / 2 + _NOISE_DEVIATIONS * circuit.voltage_noise_v
        spare_v = min(spare_v, _MOST_MARGIN * window_v)
        self._limits_v = circuit.min_voltage_v + spare_v, circuit.max_voltage_v - spare_v
        # Room for the charge that still flows while the largest current is ramped down.
        stopping_a = np.arange(circuit.max_current_a - self._ramp_a, 0, -self._ramp_a).sum()
        spare = min(self._per_a * (stopping_a + spare_a), _MOST_MARGIN * (circuit.max_soc - circuit.min_soc))
        self._limits_soc = circuit.min_soc + spare, circuit.max_soc - spare
        self._holds = [circuit.hold(index, tick_s) for index in range(len(circuit.up_to_soc))]
        self._drift_ohm = self._per_a * circuit.steepest_v
        self._horizon, self._statement = cache(self._new_horizon), cache(self._new_statement)

    def __reduce__(self) -> tuple[type, tuple[EquivalentCircuit, int]]:
        return BatteryController, (self.circuit, self._tick_s)

    def observe(self, before: Estimate | None, seen: Telemetry) -> Estimate:
        before = before or Estimate.at_rest(self.circuit, seen.soc)
        return filtered(before, self.circuit, self._hold(before), self._tick_s, seen)

    def commanded(self, now: Estimate, power_kw: float) -> Estimate:
        dc_kw = self.circuit.dc_of(power_kw)
        return replace(now, current_a=self._hold(now).current_a(now.rest_v(self.circuit), now.branch_v, dc_kw))

    def safe_range_kw(self, now: Estimate) -> tuple[float, float]:
        """The least and the most AC power for this tick."""
        low_a, high_a = self._safe_a(now, now.rest_v(self.circuit))
        return self._power_kw(now, low_a), self._power_kw(now, high_a)

    def move(
        self, now: Estimate, mean_kw: float, ticks: int, solver: Literal["fast", "scs"], limit: Deadline
    ) -> MpcMove:
        """Towards a mean AC power over so many ticks. Without a solution, that power itself, as far as it is safe."""
        mean_kw = min(max(mean_kw, -self.circuit.max_power_kw), self.circuit.max_power_kw)
        problem, events = self.problem(now, mean_kw, ticks), NO_EVENT
        reach_a = min(abs(problem.target_w) / problem.idle_v[0], ticks * self._most_a)
        for name in ("fast", "scs")[solver == "scs" :] if reach_a * self._per_a <= _MOST_SWING else ():
            try:
                current_a = self._currents_a(name, problem, now, limit)
            except UnsolvedError as error:
                events |= error.event
                continue
            if current_a is None:
                break
            first_a = min(max(current_a[0], problem.low[0]), problem.high[0])
            first_kw = self._ac_kw(first_a * (problem.idle_v[0] + problem.horizon.hold.mean_ohm * first_a) / 1e3)
            return MpcMove(first_kw, self.circuit.ac_of(problem.taken_w(current_a) / ticks / 1e3), events)
        flat_kw = float(np.clip(mean_kw, *self.safe_range_kw(now)))
        return MpcMove(flat_kw, flat_kw, events)

    def problem(self, now: Estimate, mean_kw: float, ticks: int) -> Shrinking:
        horizon, rest_v = self._horizon(self.circuit.range_of(now.soc), ticks), now.rest_v(self.circuit)
        end_v, (low_a, high_a) = rest_v + horizon.decay @ (horizon.hold.decay * now.branch_v), self._safe_a(now, rest_v)
        (least_v, most_v), (least_a, most_a) = self._limits_v, self._charge_a(now)
        limits = [
            [low_a, -self._most_a, -self._ramp_a, least_v, least_a],
            [high_a, self._most_a, self._ramp_a, most_v, most_a],
        ]
        bounds = np.array(limits).repeat([1, ticks - 1, ticks - 1, ticks, ticks], axis=1)
        bounds[:, 2 * ticks - 1 : -ticks] -= end_v
        idle_v = rest_v + horizon.decay @ (horizon.hold.mean_decay * now.branch_v)
        return Shrinking(horizon, idle_v, 1e3 * ticks * self.circuit.dc_of(mean_kw), bounds[0], bounds[1])

    def _currents_a(self, solver: str, problem: Shrinking, now: Estimate, limit: Deadline) -> FloatArray | None:
        if solver == "fast":
            return fast_currents_a(problem, limit)
        limit.left_s()
        return self._statement(self.circuit.range_of(now.soc), problem.horizon.ticks).currents_a(problem, limit)

    def _safe_a(self, now: Estimate, rest_v: float) -> tuple[float, float]:
        """Where limits conflict, the current's comes first, then the ramp's, the voltage's and the charge's."""
        hold = self._hold(now)
        end_v, end_ohm = rest_v + float(hold.decay @ now.branch_v), hold.end_ohm + self._drift_ohm
        start_v, (least_v, most_v) = rest_v + float(now.branch_v.sum()), self._limits_v
        low_a, high_a = -self._most_a, self._most_a
        for least_a, most_a in (
            (now.current_a - self._ramp_a, now.current_a + self._ramp_a),
            ((least_v - end_v) / end_ohm, (most_v - end_v) / end_ohm),
            (min((least_v - start_v) / hold.series_ohm, 0), max((most_v - start_v) / hold.series_ohm, 0)),
            self._charge_a(now),
        ):
            low_a, high_a = min(max(least_a, low_a), high_a), min(max(most_a, low_a), high_a)
        return low_a, high_a

    def _charge_a(self, now: Estimate) -> tuple[float, float]:
        """Bounds on the sum of the currents. A battery outside its band moves no further out."""
        least, most = self._limits_soc
        return min(least - now.soc, 0) / self._per_a, max(most - now.soc, 0) / self._per_a

    def _power_kw(self, now: Estimate, current_a: float) -> float:
        return self._ac_kw(self._hold(now).dc_kw(now.rest_v(self.circuit), now.branch_v, current_a))

    def _ac_kw(self, dc_kw: float) -> float:
        return min(max(self.circuit.ac_of(float(dc_kw)), -self.circuit.max_power_kw), self.circuit.max_power_kw)

    def _hold(self, now: Estimate) -> ZeroOrderHold:
        return self._holds[self.circuit.range_of(now.soc)]

    def _new_horizon(self, index: int, ticks: int) -> Horizon:
        return Horizon(self._holds[index], ticks)

    def _new_statement(self, index: int, ticks: int) -> "Statement":
        from codispatch.coordinator.tracking.battery_mpc.cvxpy_model import Statement

        return Statement(self._horizon(index, ticks), self._most_a)
