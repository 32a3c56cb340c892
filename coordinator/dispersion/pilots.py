"""Round the cars' powers to discrete pilot signals: zero, or a least current and whole steps above it."""

from dataclasses import dataclass

import numpy as np

from codispatch.coordinator.dispersion.rules import urgency_kw
from codispatch.coordinator.dispersion.step_bounds import StepBounds
from codispatch.model.arrays import ArrayTable, FloatArray, IntArray, find, look_up
from codispatch.model.drivers import Pilots
from codispatch.model.ports import PHASES, Ports
from codispatch.model.timeline import HOUR_S, Timeline

_ROUNDING_KW = 1e-9
_NEGLIGIBLE_KW = 1e-4  # A lower bound below this does not switch a car on.
_CHARGING_BONUS = 0.15  # What being switched on adds to a car's priority.
_SHORT_TICK_S = 60  # In a longer tick, a car whose pilot is lowered has followed long before the tick's end.


@dataclass(frozen=True, eq=False)
class SentPilots(ArrayTable):
    """The pilots that were last sent, in order of unit."""

    unit: IntArray
    power_kw: FloatArray
    held_until_s: FloatArray  # until when the car stays on, or off

    @classmethod
    def none(cls) -> "SentPilots":
        """Return the state before any pilot has been sent."""
        return cls(np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros(0))

    def priority_bonus(self, bounds: StepBounds) -> FloatArray:
        """Return the extra priority of the cars that are charging, which keeps pilots from chattering. Shape (N,)."""
        return np.where(look_up(self.unit, self.power_kw, bounds.units.unit) > 0, _CHARGING_BONUS, 0.0)


def _rounded_down(power_kw: FloatArray, pilots: Pilots) -> FloatArray:
    """Return the power of the highest pilot at or below each car's power."""
    steps = np.floor((power_kw - pilots.min_kw + _ROUNDING_KW) / pilots.step_kw)
    pilot_kw = np.where(steps < 0, 0, pilots.min_kw + steps * pilots.step_kw)
    return np.where(power_kw + _ROUNDING_KW >= pilots.max_kw, pilots.max_kw, pilot_kw)


def _rounded_up(power_kw: FloatArray, pilots: Pilots) -> FloatArray:
    """Return the power of the lowest pilot at or above each car's power, up to the car's rating."""
    steps = np.ceil((power_kw - pilots.min_kw - _ROUNDING_KW) / pilots.step_kw).clip(0)
    return np.where(power_kw > _NEGLIGIBLE_KW, np.minimum(pilots.min_kw + steps * pilots.step_kw, pilots.max_kw), 0)


class PilotAllocator:
    """The choice of discrete pilots for one tick. Discharging stays continuous, since no pilot commands it."""

    def __init__(
        self, bounds: StepBounds, pilots: Pilots, sent: SentPilots, tick: Timeline, *, by_phase: bool = False
    ) -> None:
        """With `by_phase`, the network tells the phases apart, so rounding moves no power from one to another."""
        self._by_phase = by_phase
        self._pilots = pilots
        self._tick = tick
        self._rows = bounds.units.unit.searchsorted(pilots.unit)
        self._required_kw = bounds.required_kw[self._rows]
        self._before_kw = look_up(sent.unit, sent.power_kw, pilots.unit)
        self._held_until_s = look_up(sent.unit, sent.held_until_s, pilots.unit)
        self._on = self._before_kw > 0
        self._held = self._held_until_s > tick.start_s
        self._least_kw = np.minimum(pilots.min_kw, pilots.max_kw)

    def discretise_bounds(self, bounds: StepBounds) -> StepBounds:
        """Return the bounds rounded up to pilots, with each car kept on or off until its hold time has passed.

        A car also stays on if its laxity is too short to wait out a hold.
        """
        rows, pilots, units = self._rows, self._pilots, bounds.units
        bounds_kw = bounds.bounds_kw()
        cars_kw = bounds_kw[:, rows]  # The rows are the floor, the required power, the low and the high bound.
        # Bounds are means over the tick, and a pilot counts only while its car is plugged in.
        plugged_share = np.maximum(units.power_max_kw[rows, 0] / pilots.max_kw, _ROUNDING_KW)
        cars_kw[1:] = np.where(cars_kw[1:] > 0, _rounded_up(cars_kw[1:] / plugged_share, pilots), cars_kw[1:])
        stays_on = self._on & (cars_kw[3] > 0) & (self._held | (units.laxity_h[rows] * HOUR_S < pilots.hold_s))
        cars_kw[1:3] = np.where(stays_on, np.maximum(cars_kw[1:3], self._least_kw), cars_kw[1:3])
        bounds_kw[:, rows] = np.where(self._held & ~self._on, np.minimum(cars_kw, 0), cars_kw)
        return bounds.with_bounds(bounds_kw)

    def assign_pilots(self, bounds: StepBounds, power_kw: FloatArray, ports: Ports) -> tuple[StepBounds, SentPilots]:
        """Round the dispersed powers, shape (N,), to pilots. Return the bounds with the cars fixed, and the pilots.

        At no bus, or phase of a bus, do the cars together take more than in `power_kw`.
        """
        rows, pilots = self._rows, self._pilots
        wanted_kw = np.maximum(power_kw[rows], 0)
        high_kw = bounds.high_kw[rows] * (power_kw[rows] >= 0)
        share, budget_kw = self._budgets(bounds, power_kw, ports)
        pilot_kw = self._allocate(wanted_kw, high_kw, urgency_kw(bounds)[rows], share, budget_kw)
        if self._tick.step_s <= _SHORT_TICK_S:
            pilot_kw = self._lower_before_raising(pilot_kw, share, budget_kw)
        fixed_kw = power_kw.copy()
        fixed_kw[rows] = np.where(pilot_kw > 0, pilot_kw, np.minimum(power_kw[rows], 0))
        has_pilot = find(pilots.unit, bounds.units.unit)[0]
        return bounds.fixed_at(has_pilot, fixed_kw), self._sent(pilot_kw)

    def free_to_lower(self, fixed: StepBounds) -> StepBounds:
        """Return bounds in which the cars that were fixed at a pilot may draw less, if a limit needs that."""
        bounds_kw = fixed.bounds_kw()
        bounds_kw[0, self._rows] = np.minimum(fixed.high_kw[self._rows], 0)
        bounds_kw[1, self._rows] = np.clip(self._required_kw, bounds_kw[0, self._rows], fixed.high_kw[self._rows])
        return fixed.with_bounds(bounds_kw)

    def lower_pilots(
        self, fixed: StepBounds, sent: SentPilots, power_kw: FloatArray, ports: Ports
    ) -> tuple[StepBounds, SentPilots]:
        """Round anew the cars to which `power_kw` gives less than they were fixed at. The others keep their pilots."""
        rows = self._rows
        lowered = power_kw[rows] < fixed.high_kw[rows] - _NEGLIGIBLE_KW
        wanted_kw = np.maximum(power_kw[rows], 0) * lowered
        share = self._shares(fixed, ports)
        budget_kw = (share * wanted_kw).sum(axis=1)
        pilot_kw = self._allocate(wanted_kw, sent.power_kw * lowered, urgency_kw(fixed)[rows], share, budget_kw)
        fixed_kw = fixed.high_kw.copy()
        fixed_kw[rows[lowered]] = pilot_kw[lowered]
        bounds = fixed.fixed_at(fixed_kw != fixed.high_kw, fixed_kw)
        return bounds, self._sent(np.where(lowered, pilot_kw, sent.power_kw))

    def _sent(self, pilot_kw: FloatArray) -> SentPilots:
        """Return the record of these pilots, in which a car that they switch on or off starts its hold."""
        switched = (pilot_kw > 0) != self._on
        held_until_s = np.where(switched, self._tick.start_s + self._pilots.hold_s, self._held_until_s)
        return SentPilots(self._pilots.unit, pilot_kw, held_until_s)

    def _shares(self, bounds: StepBounds, ports: Ports) -> FloatArray:
        """Return the cars' shares in each bus, or each phase of a bus, and then in each limit of a group."""
        port = bounds.units.port[self._rows]
        node = (len(PHASES) + 1) * ports.bus[port] + self._by_phase * ports.phase[port]
        return np.vstack([np.unique(node)[:, None] == node, ports.limits.share[:, port]])

    def _budgets(self, bounds: StepBounds, power_kw: FloatArray, ports: Ports) -> tuple[FloatArray, FloatArray]:
        """Return the cars' `_shares`, and the power that they may have under each."""
        port, limits = bounds.units.port, ports.limits
        share = self._shares(bounds, ports)
        spare_kw = limits.import_kw[:, 0] - (limits.share[:, port] * power_kw).sum(axis=1)
        spare_kw = np.append(np.zeros(len(share) - len(limits)), spare_kw.clip(0))
        return share, (share * np.maximum(power_kw[self._rows], 0)).sum(axis=1) + spare_kw

    def _allocate(
        self, wanted_kw: FloatArray, high_kw: FloatArray, urgent_kw: FloatArray, share: FloatArray, left_kw: FloatArray
    ) -> FloatArray:
        """Share the budgets greedily, in five passes over the cars."""
        pilots, on = self._pilots, self._on
        can_charge = high_kw > 0
        given = _Allocation(pilots, share, left_kw, np.zeros(len(pilots)))
        # Where all else is equal, the car that has waited longest starts, and the one that has run longest stops.
        seniority = np.where(on, -self._held_until_s, self._held_until_s)
        order = np.lexsort([seniority, -urgent_kw, ~on, -wanted_kw.round(6)])
        # The least pilot for cars that are held on, and then each car's power rounded down.
        given.raise_to(self._least_kw * (on & can_charge & self._held), order)
        given.raise_to(_rounded_down(wanted_kw, pilots), order)
        # The least pilot for cars that were rounded down to zero, first for those that are on.
        on_first = np.append(order[on[order]], order[~on[order]])
        given.raise_to(self._least_kw * (can_charge & (on | (wanted_kw > 0))), on_first)
        # Round up by largest remainder, and give what is still left to any car that charges.
        by_remainder = np.argsort(given.power_kw - wanted_kw, kind="stable")
        given.raise_to(_rounded_up(wanted_kw, pilots) * (given.power_kw > 0), by_remainder)
        given.raise_to(high_kw * (given.power_kw > 0), order)
        return given.power_kw

    def _lower_before_raising(self, pilot_kw: FloatArray, share: FloatArray, budget_kw: FloatArray) -> FloatArray:
        """Return the pilots cut so that power taken from one car goes to another only in the next tick."""
        left_kw = budget_kw - (share * self._before_kw).sum(axis=1)
        given = _Allocation(self._pilots, share, left_kw, self._before_kw)
        given.raise_to(pilot_kw, np.arange(len(pilot_kw)))
        return np.minimum(pilot_kw, given.power_kw)


@dataclass(eq=False)
class _Allocation:
    """The pilots given to N cars so far, and what they leave of K budgets."""

    pilots: Pilots
    share: FloatArray  # (K, N)
    left_kw: FloatArray  # (K,)
    power_kw: FloatArray  # (N,)

    def raise_to(self, aim_kw: FloatArray, order: IntArray) -> None:
        """Raise the cars in turn to the highest pilot up to their aim that every budget allows."""
        asked_kw = np.maximum(aim_kw - self.power_kw, 0)
        if ((self.share * asked_kw).sum(axis=1) <= self.left_kw + _ROUNDING_KW).all():
            return self._add(asked_kw)
        waiting = asked_kw > 0
        while True:
            with np.errstate(divide="ignore"):
                free_kw = ((self.left_kw.clip(0)[:, None] + _ROUNDING_KW) / self.share).min(axis=0)
            more_kw = _rounded_down(np.minimum(self.power_kw + free_kw, aim_kw), self.pilots) - self.power_kw
            if not (can_rise := (waiting & (more_kw > _ROUNDING_KW))[order]).any():
                return None
            car = order[can_rise.argmax()]
            waiting[car] = False
            self._add(more_kw * (np.arange(len(more_kw)) == car))

    def _add(self, more_kw: FloatArray) -> None:
        self.power_kw = self.power_kw + more_kw
        self.left_kw = self.left_kw - (self.share * more_kw).sum(axis=1)
