"""From the powers that a rule gives cars to pilots that chargers can send: none, or the least and whole steps above."""

from dataclasses import dataclass

import numpy as np

from codispatch.coordinator.dispersion.rules import urgency_kw
from codispatch.coordinator.dispersion.step_bounds import StepBounds
from codispatch.model.arrays import ArrayTable, BoolArray, FloatArray, IntArray, find, look_up
from codispatch.model.drivers import Pilots
from codispatch.model.ports import Ports
from codispatch.model.timeline import HOUR_S, Timeline

_ROUNDING_KW = 1e-9
_NEGLIGIBLE_KW = 1e-4  # Of what is due.
_STICKINESS = 0.15  # What running adds to a car's priority.
_SHORT_TICK_S = 60  # In a longer one, cars that are lowered have followed long before its end.


@dataclass(frozen=True, eq=False)
class SentPilots(ArrayTable):
    """The pilots in force, in order of unit."""

    unit: IntArray
    power_kw: FloatArray
    held_until_s: FloatArray  # until when the car stays on, or off

    @classmethod
    def none(cls) -> "SentPilots":
        return cls(np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros(0))

    def priority_bonus(self, room: StepBounds) -> FloatArray:
        return np.where(look_up(self.unit, self.power_kw, room.units.unit) > 0, _STICKINESS, 0.0)


def rounded_down(power_kw: FloatArray, pilots: Pilots) -> FloatArray:
    steps = np.floor((power_kw - pilots.min_kw + _ROUNDING_KW) / pilots.step_kw)
    level_kw = np.where(steps < 0, 0, pilots.min_kw + steps * pilots.step_kw)
    return np.where(power_kw + _ROUNDING_KW >= pilots.max_kw, pilots.max_kw, level_kw)


def _rounded_up(power_kw: FloatArray, pilots: Pilots) -> FloatArray:
    steps = np.ceil((power_kw - pilots.min_kw - _ROUNDING_KW) / pilots.step_kw).clip(0)
    return np.where(power_kw > _NEGLIGIBLE_KW, np.minimum(pilots.min_kw + steps * pilots.step_kw, pilots.max_kw), 0)


class PilotAllocator:
    """The cars with discrete pilots, through one tick. Discharging stays continuous, since no pilot commands it."""

    def __init__(self, room: StepBounds, pilots: Pilots, sent: SentPilots, tick: Timeline) -> None:
        self._pilots, self._tick, self._rows = pilots, tick, room.units.unit.searchsorted(pilots.unit)
        self._before_kw = look_up(sent.unit, sent.power_kw, pilots.unit)
        self._held_until_s = look_up(sent.unit, sent.held_until_s, pilots.unit)
        self._held = self._held_until_s > tick.start_s
        self._least_kw = np.minimum(pilots.min_kw, pilots.max_kw)

    def discretise_bounds(self, room: StepBounds) -> StepBounds:
        """With bounds that pilots can give. A car that could not wait out the hold is not switched off."""
        rows, pilots, units, bounds_kw = self._rows, self._pilots, room.units, room.bounds_kw()
        on, own_kw = self._before_kw > 0, bounds_kw[:, rows]
        # Bounds are means over the tick, and a pilot counts only while its car is there.
        there = np.maximum(units.power_max_kw[rows, 0] / pilots.max_kw, _ROUNDING_KW)
        own_kw[1:] = np.where(own_kw[1:] > 0, _rounded_up(own_kw[1:] / there, pilots), own_kw[1:])
        stays_on = on & (own_kw[3] > 0) & (self._held | (units.laxity_h[rows] * HOUR_S < pilots.hold_s))
        own_kw[1:3] = np.where(stays_on, np.maximum(own_kw[1:3], self._least_kw), own_kw[1:3])
        bounds_kw[:, rows] = np.where(self._held & ~on, np.minimum(own_kw, 0), own_kw)
        return room.with_bounds(bounds_kw)

    def assign_pilots(self, room: StepBounds, power_kw: FloatArray, ports: Ports) -> tuple[StepBounds, SentPilots]:
        """The room with the cars held at their pilots. At no bus do they take more than in `power_kw`, shape (N,)."""
        rows, pilots = self._rows, self._pilots
        wish_kw = np.maximum(power_kw[rows], 0)
        share, left_kw = self._budgets(room, power_kw, ports)
        new_kw = self._dealt(
            wish_kw, room.high_kw[rows] * (power_kw[rows] >= 0), urgency_kw(room)[rows], share, left_kw
        )
        if self._tick.step_s <= _SHORT_TICK_S:
            new_kw = self._lowered_first(new_kw, share, left_kw)
        switched = (new_kw > 0) != (self._before_kw > 0)
        held_until_s = np.where(switched, self._tick.start_s + pilots.hold_s, self._held_until_s)
        pinned_kw = power_kw.copy()
        pinned_kw[rows] = np.where(new_kw > 0, new_kw, np.minimum(power_kw[rows], 0))
        return room.fixed_at(find(pilots.unit, room.units.unit)[0], pinned_kw), SentPilots(
            pilots.unit, new_kw, held_until_s
        )

    def _budgets(self, room: StepBounds, power_kw: FloatArray, ports: Ports) -> tuple[FloatArray, FloatArray]:
        """For each bus and each limit of a group: the cars' shares in it, and the power that they may have there."""
        port, limits, wish_kw = room.units.port, ports.limits, np.maximum(power_kw[self._rows], 0)
        bus = ports.bus[port[self._rows]]
        share = np.vstack([np.unique(bus)[:, None] == bus, limits.share[:, port[self._rows]]])
        spare_kw = limits.import_kw[:, 0] - (limits.share[:, port] * power_kw).sum(axis=1)
        spare_kw = np.append(np.zeros(len(share) - len(limits)), spare_kw.clip(0))
        return share, (share * wish_kw).sum(axis=1) + spare_kw

    def _dealt(
        self, wish_kw: FloatArray, high_kw: FloatArray, urgent_kw: FloatArray, share: FloatArray, left_kw: FloatArray
    ) -> FloatArray:
        """First the least for cars that must stay on, then each wish rounded down, then the rest a step at a time."""
        pilots, on, can = self._pilots, self._before_kw > 0, high_kw > 0
        deal = _Deal(pilots, share, left_kw, np.zeros(len(pilots)))
        # With equal wishes, the car that has waited longest starts, and the one that has run longest stops.
        order = np.lexsort([np.where(on, -self._held_until_s, self._held_until_s), -urgent_kw, ~on, -wish_kw.round(6)])
        deal.give(order, self._least_kw * (on & can & self._held))
        deal.give(order, rounded_down(wish_kw, pilots))
        deal.give(np.append(order[on[order]], order[~on[order]]), self._least_kw * (can & (on | (wish_kw > 0))))
        deal.give(
            np.argsort(deal.power_kw - wish_kw, kind="stable"), _rounded_up(wish_kw, pilots) * (deal.power_kw > 0)
        )
        deal.give(order, high_kw * (deal.power_kw > 0))
        return deal.power_kw

    def _lowered_first(self, new_kw: FloatArray, share: FloatArray, left_kw: FloatArray) -> FloatArray:
        """What is taken from one car stays reserved through the tick, and goes to another in the next."""
        deal = _Deal(self._pilots, share, left_kw - (share * self._before_kw).sum(axis=1), self._before_kw.copy())
        deal.give(np.arange(len(new_kw)), new_kw)
        return np.minimum(new_kw, deal.power_kw)


@dataclass(eq=False)
class _Deal:
    pilots: Pilots
    share: FloatArray  # (K, N)
    left_kw: FloatArray  # (K,)
    power_kw: FloatArray  # (N,)

    def give(self, order: IntArray, aim_kw: FloatArray) -> None:
        """Raise the cars in turn to the highest pilot up to their aim that every budget allows."""
        asked_kw = np.maximum(aim_kw - self.power_kw, 0)
        if ((self.share * asked_kw).sum(axis=1) <= self.left_kw + _ROUNDING_KW).all():
            return self._add(asked_kw)
        waiting: BoolArray = asked_kw > 0
        while True:
            with np.errstate(divide="ignore"):
                free_kw = ((self.left_kw.clip(0)[:, None] + _ROUNDING_KW) / self.share).min(axis=0)
            more_kw = rounded_down(np.minimum(self.power_kw + free_kw, aim_kw), self.pilots) - self.power_kw
            if not (able := (waiting & (more_kw > _ROUNDING_KW))[order]).any():
                return None
            car = order[able.argmax()]
            waiting[car] = False
            self._add(more_kw * (np.arange(len(more_kw)) == car))

    def _add(self, more_kw: FloatArray) -> None:
        self.power_kw, self.left_kw = self.power_kw + more_kw, self.left_kw - (self.share * more_kw).sum(axis=1)
