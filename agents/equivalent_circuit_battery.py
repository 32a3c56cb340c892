"""Batteries that are simulated as an equivalent circuit, which differs from the one that their controller knows."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from codispatch.agents.battery import Batteries
from codispatch.model.arrays import FloatArray
from codispatch.model.circuit import EquivalentCircuit
from codispatch.model.device_protocol import Delivery, Electrics, Outcome, Reading, SetPoints, State, Telemetry
from codispatch.model.flexibility import reactive_headroom_kvar
from codispatch.model.timeline import DAY_S, Timeline

_VOLTAGE_SHARE = 0.1  # Of the parameter error, for the voltage at rest.
_MOST_DEVIATIONS = 3


@dataclass(frozen=True, eq=False)
class EquivalentCircuitBatteries(Batteries):
    """Their offer is the plain battery's. Nothing here keeps the circuit's limits: that is for the controller."""

    initial_soc: float
    circuit: EquivalentCircuit
    parameter_error: float
    actuation_error: float
    missing_share: float
    seed: int

    @cached_property
    def _true(self) -> list[EquivalentCircuit]:
        """Each resistance and time constant is off by up to `parameter_error`, the same way in all ranges."""
        circuits, model = [], self.circuit
        for unit in self.unit.tolist():
            rng = np.random.default_rng([self.seed % 2**64, unit])
            rest, series, *branches = self.parameter_error * rng.uniform(-1, 1, 2 + 2 * model.branch_ohm.shape[1])
            own = replace(
                model,
                capacity_kwh=model.capacity_kwh * (1 + _VOLTAGE_SHARE * rest),  # The same ampere-hours.
                voltage_v=model.voltage_v * (1 + _VOLTAGE_SHARE * rest),
                series_ohm=model.series_ohm * (1 + series),
                branch_ohm=model.branch_ohm * np.add(1, branches[::2]),
                branch_s=model.branch_s * np.add(1, branches[1::2]),
            )
            circuits.append(own)
        return circuits

    def initial_state(self) -> State:
        """At rest."""
        return {
            "soc": np.full(len(self), self.initial_soc),
            "branch_v": np.zeros((len(self), self.circuit.branch_ohm.shape[1])),
            "current_a": np.zeros(len(self)),
            "measured_v": np.array([own.rest_v(self.initial_soc) for own in self._true]),
        }

    def energy_kwh(self, state: State) -> FloatArray:
        return self.circuit.energy_kwh(state["soc"])

    def read(self, state: State, timeline: Timeline, known_s: int) -> Reading:
        measured_a = np.where(np.isnan(state["measured_v"]), np.nan, state["current_a"])
        columns = (column.tolist() for column in (self.unit, state["soc"], measured_a, state["measured_v"]))
        return Reading(self.flexibility(self.energy_kwh(state), timeline), (), tuple(map(Telemetry, *columns)))

    def apply(self, state: State, tick: Timeline, set_points: SetPoints) -> tuple[State, Outcome]:
        asked_kw, reactive_kvar = set_points.powers(self.unit)
        asked_kw, most_kw = asked_kw * (np.abs(asked_kw) >= self.dead_band_kw), self.circuit.max_power_kw
        after, power_kw, seen = {name: column.copy() for name, column in state.items()}, np.empty(len(self)), []
        for row, unit in enumerate(self.unit.tolist()):
            rng = np.random.default_rng([self.seed % 2**64, unit, tick.start_s % 2**64])
            error = self.actuation_error * min(max(rng.standard_normal(), -_MOST_DEVIATIONS), _MOST_DEVIATIONS)
            given_kw = min(max(asked_kw[row] * (1 + error), -most_kw), most_kw)
            power_kw[row], electrics = self._advance(after, row, tick.step_s, given_kw)
            noisy_v = electrics.voltage_v + self.circuit.voltage_noise_v * rng.standard_normal()
            after["measured_v"][row] = np.nan if rng.random() < self.missing_share else noisy_v
            seen.append(electrics)
        room_kvar = reactive_headroom_kvar(power_kw, self.apparent_kva)
        reactive_kvar = np.clip(reactive_kvar, -room_kvar, room_kvar)
        delivery = Delivery(self.unit, self.port, power_kw, reactive_kvar, self.energy_kwh(after), 0 * power_kw)
        return after, Outcome(delivery, np.zeros(0), tick.end_s, electrics=tuple(seen))

    def _advance(self, state: State, row: int, tick_s: int, power_kw: float) -> tuple[float, Electrics]:
        """Move one row of the state on, in place. Also gives the power, which is less if the cells run out."""
        circuit, soc, branch_v = self._true[row], float(state["soc"][row]), state["branch_v"][row]
        hold, per_a = circuit.hold(circuit.range_of(soc), tick_s), circuit.soc_per_a(tick_s)
        start_v, dc_kw = circuit.rest_v(soc), circuit.dc_of(power_kw)
        mean_v = circuit.rest_v(soc + per_a * hold.current_a(start_v, branch_v, dc_kw) / 2)
        current_a = min(max(hold.current_a(mean_v, branch_v, dc_kw), -soc / per_a), (1 - soc) / per_a)
        power_kw = circuit.ac_of(hold.dc_kw(mean_v, branch_v, current_a))
        soc = min(max(soc * (1 - self.self_discharge_per_day[row] * tick_s / DAY_S) + per_a * current_a, 0), 1)
        after_v, drop_v = hold.after_v(branch_v, current_a), hold.series_ohm * current_a
        ends_v = start_v + drop_v + branch_v.sum(), circuit.rest_v(soc) + drop_v + after_v.sum()
        ramp = abs(current_a - state["current_a"][row]) / tick_s
        state["soc"][row], state["branch_v"][row], state["current_a"][row] = soc, after_v, current_a
        return power_kw, Electrics(int(self.unit[row]), soc, current_a, ends_v[1], min(ends_v), max(ends_v), ramp)
