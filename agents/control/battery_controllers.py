"""The Kalman filters and MPC controllers of a shard's equivalent-circuit batteries. They run in the shard."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from codispatch.coordinator.dispersion.step_bounds import StepBounds
from codispatch.coordinator.tracking.battery_mpc.controller import BatteryController
from codispatch.coordinator.tracking.battery_mpc.kalman import Estimate, is_complete
from codispatch.model.arrays import BoolArray, FloatArray, IntArray
from codispatch.model.circuit import EquivalentCircuit
from codispatch.model.device_protocol import SetPoints, Telemetry
from codispatch.model.events import NO_EVENT, Deadline, Event


class SolverOptions(NamedTuple):
    """How the batteries' MPC problems are solved."""

    solver: Literal["fast", "scs"]
    time_limit_s: float | None  # for all of a shard's batteries together


class BatteryControllers:
    """A controller for each battery, and its filter's latest estimate."""

    def __init__(self, circuits: Mapping[int, EquivalentCircuit], tick_s: int) -> None:
        """`circuits` holds each battery's model, by unit and in order. Equal models share a controller."""
        by_model = {circuit: BatteryController(circuit, tick_s) for circuit in set(circuits.values())}
        self._controllers = {unit: by_model[circuit] for unit, circuit in circuits.items()}
        self._units = np.array(list(circuits), dtype=np.int64)
        self.estimates: dict[int, Estimate] = {}

    def observe(self, telemetry: Sequence[Telemetry]) -> Event:
        """Update the estimates with the last tick's measurements, and report whether any was missing."""
        for measured in telemetry:
            unit = measured.unit
            self.estimates[unit] = self._controllers[unit].observe(self.estimates.get(unit), measured)
        return NO_EVENT if all(map(is_complete, telemetry)) else Event.MEASUREMENT_MISSING

    def safe_bounds(self, bounds: StepBounds) -> StepBounds:
        """Replace each battery's bounds by the powers that its voltage, current and charge allow in this tick."""
        rows = self._rows(bounds)
        ranges_kw = [controller.safe_range_kw(self.estimates[unit]) for unit, controller in self._controllers.items()]
        low_kw, high_kw = np.transpose(ranges_kw)
        # A battery outside its band of charge must still move back into it.
        high_kw = np.where(bounds.high_kw[rows] < 0, bounds.high_kw[rows].clip(low_kw, high_kw), high_kw)
        required_kw = np.where(bounds.required_kw[rows] > 0, bounds.required_kw[rows].clip(low_kw, high_kw), low_kw)
        bounds_kw = bounds.bounds_kw()
        bounds_kw[:, rows] = low_kw, required_kw, required_kw, high_kw
        return bounds.with_bounds(bounds_kw)

    def first_moves(
        self, bounds: StepBounds, mean_kw: FloatArray, free: BoolArray, ticks: int, options: SolverOptions
    ) -> tuple[StepBounds, float, Event]:
        """Solve the MPC of each `free` battery for a mean power over some ticks. Arrays have a row for each unit.

        Return the bounds with those batteries fixed at their first moves, the sum by which those moves exceed the
        mean powers of their paths, and the solvers' events.
        """
        bounds_kw = bounds.bounds_kw()
        ahead_kw = 0.0
        events = NO_EVENT
        deadline = Deadline(options.time_limit_s)
        for row, (unit, controller) in zip(self._rows(bounds), self._controllers.items(), strict=True):
            if free[row]:
                move = controller.move(self.estimates[unit], mean_kw[row], ticks, options.solver, deadline)
                bounds_kw[:, row] = first_kw = min(max(move.first_kw, bounds.low_kw[row]), bounds.high_kw[row])
                ahead_kw = ahead_kw + first_kw - move.mean_kw
                events |= move.events
        return bounds.with_bounds(bounds_kw), ahead_kw, events

    def note_set_points(self, set_points: SetPoints) -> None:
        """Tell the filters which power each battery was asked for."""
        for unit, power_kw in zip(self._controllers, set_points.powers(self._units)[0], strict=True):
            self.estimates[unit] = self._controllers[unit].commanded(self.estimates[unit], power_kw)

    def rated_kw(self, bounds: StepBounds) -> FloatArray:
        """Return the rating of each unit that has a controller here, and zero for the others."""
        rows = self._rows(bounds)
        rated_kw = np.zeros(len(bounds.units))
        rated_kw[rows] = bounds.units.rated_kw[rows]
        return rated_kw

    def _rows(self, bounds: StepBounds) -> IntArray:
        return bounds.units.unit.searchsorted(self._units)
