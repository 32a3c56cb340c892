"""The controllers of a shard's batteries that have a circuit, and what they have estimated so far."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from codispatch.agents.state import Arrays, by_unit, merged, of_units
from codispatch.coordinator.dispersion.step_bounds import StepBounds
from codispatch.coordinator.tracking.battery_mpc.controller import BatteryController
from codispatch.coordinator.tracking.battery_mpc.kalman import Estimate, is_complete
from codispatch.model.arrays import BoolArray, FloatArray
from codispatch.model.circuit import EquivalentCircuit
from codispatch.model.device_protocol import SetPoints, Telemetry
from codispatch.model.events import NO_EVENT, Deadline, Event

_ESTIMATED = ("state_v", "covariance", "soc", "current_a")


class Effort(NamedTuple):
    solver: Literal["fast", "scs"]
    time_limit_s: float | None  # for all of a shard's circuits


@dataclass(frozen=True, eq=False)
class FirstMoves:
    room: StepBounds  # with the batteries held at them
    ahead_kw: float  # by which they exceed the mean power of the rest of the step
    events: Event


class CircuitDesk:
    def __init__(self, circuits: Mapping[int, EquivalentCircuit], tick_s: int) -> None:
        """By unit, in order."""
        shared = {circuit: BatteryController(circuit, tick_s) for circuit in set(circuits.values())}
        self._controls = {unit: shared[circuit] for unit, circuit in circuits.items()}
        self._units = np.array(list(circuits), dtype=np.int64)
        self.estimates: dict[int, Estimate] = {}

    def carried(self) -> Arrays:
        return merged(
            by_unit("filter", np.array([unit]), {name: np.array([getattr(own, name)], float) for name in _ESTIMATED})
            for unit, own in self.estimates.items()
        )

    def restore(self, arrays: Arrays) -> None:
        self.estimates = {}
        for unit in self._controls:
            state_v, covariance, soc, current_a = (
                of_units(arrays, f"filter.{name}", np.array([unit]))[1] for name in _ESTIMATED
            )
            if len(soc):
                self.estimates[unit] = Estimate(
                    state_v, covariance.reshape(len(state_v), -1), soc.item(), current_a.item()
                )

    def observe(self, telemetry: Sequence[Telemetry]) -> Event:
        for seen in telemetry:
            self.estimates[seen.unit] = self._controls[seen.unit].observe(self.estimates.get(seen.unit), seen)
        return NO_EVENT if all(map(is_complete, telemetry)) else Event.MEASUREMENT_MISSING

    def made_safe(self, room: StepBounds) -> StepBounds:
        """What a circuit allows in this tick takes the place of the plain battery's bounds."""
        rows, bounds_kw = room.units.unit.searchsorted(self._units), room.bounds_kw()
        low_kw, high_kw = np.transpose(
            [own.safe_range_kw(self.estimates[unit]) for unit, own in self._controls.items()]
        )
        # A battery outside its band is due back.
        high_kw = np.where(room.high_kw[rows] < 0, room.high_kw[rows].clip(low_kw, high_kw), high_kw)
        due_kw = np.where(room.required_kw[rows] > 0, room.required_kw[rows].clip(low_kw, high_kw), low_kw)
        bounds_kw[:, rows] = low_kw, due_kw, due_kw, high_kw
        return room.with_bounds(bounds_kw)

    def first_moves(
        self, room: StepBounds, mean_kw: FloatArray, free: BoolArray, ticks: int, effort: Effort
    ) -> FirstMoves:
        """Towards each `free` unit's mean power over the rest of the step. Shapes are those of the room."""
        bounds_kw, ahead_kw, events, deadline = room.bounds_kw(), 0.0, NO_EVENT, Deadline(effort.time_limit_s)
        for row, (unit, control) in zip(room.units.unit.searchsorted(self._units), self._controls.items(), strict=True):
            if free[row]:
                move = control.move(self.estimates[unit], mean_kw[row], ticks, effort.solver, deadline)
                bounds_kw[:, row] = first_kw = min(max(move.first_kw, room.low_kw[row]), room.high_kw[row])
                ahead_kw, events = ahead_kw + first_kw - move.mean_kw, events | move.events
        return FirstMoves(room.with_bounds(bounds_kw), ahead_kw, events)

    def commanded(self, set_points: SetPoints) -> None:
        for (unit, control), power_kw in zip(self._controls.items(), set_points.powers(self._units)[0], strict=True):
            self.estimates[unit] = control.commanded(self.estimates[unit], power_kw)

    def rated_kw(self, room: StepBounds) -> FloatArray:
        """Of each of the room's units; zero for those without a circuit."""
        rated_kw, rows = np.zeros(len(room.units)), room.units.unit.searchsorted(self._units)
        rated_kw[rows] = room.units.rated_kw[rows]
        return rated_kw
