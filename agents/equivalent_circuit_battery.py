"""Batteries that are simulated by an equivalent-circuit model, which differs from the one that their controller knows.

Such a battery offers and takes what a plain one does. It also reports its state of charge, current and terminal
voltage, with noise and gaps.
"""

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
_MOST_DEVIATIONS = 3  # Standard deviations, of the actuation error.


@dataclass(frozen=True, eq=False)
class EquivalentCircuitBatteries(Batteries):
    """Batteries of one model. Nothing here keeps the limits of voltage and current: that is for their controller."""

    initial_soc: float
    circuit: EquivalentCircuit
    parameter_error: float
    actuation_error: float
    missing_share: float
    seed: int

    @cached_property
    def _true(self) -> list[EquivalentCircuit]:
        """The true models. Each resistance and time constant is off by up to `parameter_error`, alike in all ranges."""
        model = self.circuit
        circuits = []
        for unit in self.unit.tolist():
            rng = np.random.default_rng([self.seed % 2**64, unit])
            rest, series, *branches = self.parameter_error * rng.uniform(-1, 1, 2 + 2 * model.branch_ohm.shape[1])
            circuit = replace(
                model,
                capacity_kwh=model.capacity_kwh * (1 + _VOLTAGE_SHARE * rest),  # The same ampere-hours.
                voltage_v=model.voltage_v * (1 + _VOLTAGE_SHARE * rest),
                series_ohm=model.series_ohm * (1 + series),
                branch_ohm=model.branch_ohm * np.add(1, branches[::2]),
                branch_s=model.branch_s * np.add(1, branches[1::2]),
            )
            circuits.append(circuit)
        return circuits

    def initial_state(self) -> State:
        """Return the state at rest."""
        return {
            "soc": np.full(len(self), self.initial_soc),
            "branch_v": np.zeros((len(self), self.circuit.branch_ohm.shape[1])),
            "current_a": np.zeros(len(self)),
            "measured_v": np.array([circuit.rest_v(self.initial_soc) for circuit in self._true]),
        }

    def energy_kwh(self, state: State) -> FloatArray:
        """Return the stored energy, by the state of charge."""
        return self.circuit.energy_kwh(state["soc"])

    def read(self, state: State, timeline: Timeline, known_s: int) -> Reading:
        """Offer the plain battery's flexibility, with the measurements at the end of the last tick."""
        measured_a = np.where(np.isnan(state["measured_v"]), np.nan, state["current_a"])
        columns = (column.tolist() for column in (self.unit, state["soc"], measured_a, state["measured_v"]))
        return Reading(self.flexibility(self.energy_kwh(state), timeline), (), tuple(map(Telemetry, *columns)))

    def apply(self, state: State, tick: Timeline, set_points: SetPoints) -> tuple[State, Outcome]:
        """Follow the set-points with a random error, simulate each battery's cells, and measure its voltage."""
        asked_kw, reactive_kvar = set_points.powers(self.unit)
        asked_kw = asked_kw * (np.abs(asked_kw) >= self.dead_band_kw)
        most_kw = self.circuit.max_power_kw
        after = {name: column.copy() for name, column in state.items()}
        power_kw = np.empty(len(self))
        by_battery = []
        for row, unit in enumerate(self.unit.tolist()):
            rng = np.random.default_rng([self.seed % 2**64, unit, tick.start_s % 2**64])
            error = self.actuation_error * min(max(rng.standard_normal(), -_MOST_DEVIATIONS), _MOST_DEVIATIONS)
            given_kw = min(max(asked_kw[row] * (1 + error), -most_kw), most_kw)
            power_kw[row], electrics = self._advance(after, row, tick.step_s, given_kw)
            noisy_v = electrics.voltage_v + self.circuit.voltage_noise_v * rng.standard_normal()
            after["measured_v"][row] = np.nan if rng.random() < self.missing_share else noisy_v
            by_battery.append(electrics)
        headroom_kvar = reactive_headroom_kvar(power_kw, self.apparent_kva)
        reactive_kvar = np.clip(reactive_kvar, -headroom_kvar, headroom_kvar)
        wear_cost = self.wear_cost(power_kw, tick)
        delivery = Delivery(
            self.unit, self.port, power_kw, reactive_kvar, self.energy_kwh(after), 0 * power_kw, wear_cost
        )
        return after, Outcome(delivery, np.zeros(0), tick.end_s, electrics=tuple(by_battery))

    def _advance(self, state: State, row: int, tick_s: int, power_kw: float) -> tuple[float, Electrics]:
        """Move one row of the state through a tick, in place. The power returned is less if the cells run out."""
        circuit = self._true[row]
        soc = float(state["soc"][row])
        branch_v = state["branch_v"][row]
        hold = circuit.hold(circuit.range_of(soc), tick_s)
        per_a = circuit.soc_per_a(tick_s)
        start_v = circuit.rest_v(soc)
        dc_kw = circuit.dc_of(power_kw)
        # The midpoint rule: take the open-circuit voltage half way through the tick.
        mean_v = circuit.rest_v(soc + per_a * hold.current_a(start_v, branch_v, dc_kw) / 2)
        current_a = min(max(hold.current_a(mean_v, branch_v, dc_kw), -soc / per_a), (1 - soc) / per_a)
        power_kw = circuit.ac_of(hold.dc_kw(mean_v, branch_v, current_a))
        soc = min(max(soc * (1 - self.self_discharge_per_day[row] * tick_s / DAY_S) + per_a * current_a, 0), 1)
        after_v = hold.after_v(branch_v, current_a)
        drop_v = hold.series_ohm * current_a
        ends_v = start_v + drop_v + branch_v.sum(), circuit.rest_v(soc) + drop_v + after_v.sum()
        ramp = abs(current_a - state["current_a"][row]) / tick_s
        state["soc"][row] = soc
        state["branch_v"][row] = after_v
        state["current_a"][row] = current_a
        return power_kw, Electrics(int(self.unit[row]), soc, current_a, ends_v[1], min(ends_v), max(ends_v), ramp)
