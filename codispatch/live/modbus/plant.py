"""The site's Modbus devices, and what their readings and the chargers' say of the other load."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from codispatch.live.chargers.connectors import Outlet
from codispatch.live.clock import Clock
from codispatch.live.modbus.device import Device, Poll
from codispatch.live.safety.limit_ledger import Account
from codispatch.live.site import Site
from codispatch.live.storage.records import METER, Quantity
from codispatch.live.wiring import fuse_a
from codispatch.model.arrays import FloatArray
from codispatch.model.ports import PHASES
from codispatch.model.schema.devices import BatteryEntry

_HELD_SETTLINGS = 3


@dataclass(eq=False)
class Battery:
    entry: BatteryEntry
    device: Device
    account: Account  # of its charging current
    a_per_kw: FloatArray  # on each phase
    set_kw: float | None = None  # the last that it took
    soc: float | None = None  # the last that it told

    def power_kw(self, now_s: float) -> float:
        reading = self.device.reading(now_s)
        return reading.power_kw if reading else 0.0

    def accounted_kw(self, now_s: float) -> float:
        """Its power, up to what the safety loop counts for it. The rest has to count as other load."""
        return min(self.power_kw(now_s), self.account.possible_a(now_s) / float(self.a_per_kw.max()))


@dataclass(frozen=True, eq=False)
class Balance:
    """One reading of the meter, divided among those who draw."""

    meter: Poll
    currents_a: FloatArray  # (3,)
    cars_kw: float
    levels_kw: dict[str, float]
    other_a: FloatArray  # (3,) all but cars and batteries
    unsteered_kw: float  # all but cars and charging batteries


class Plant:
    def __init__(self, site: Site, clock: Clock, outlets: Sequence[Outlet], inherited_until_s: float) -> None:
        self._site, self._outlets = site, outlets
        kinds = {entry.name: entry.kind for entry in site.study.devices}
        self.meter = Device(site.live.meter, "load", clock, site.silence_s)
        self.devices = {name: Device(own, kinds[name], clock, site.silence_s) for name, own in site.live.modbus.items()}
        self.batteries: list[Battery] = []
        for name, entry in site.batteries.items():
            share = np.array([entry.phase == own if entry.phase else 1 / 3 for own in PHASES], dtype=float)
            account, a_per_kw = Account(0.0, site.live.settle.total_seconds()), share / site.kw_per_a
            account.inherit(entry.max_power_kw * a_per_kw.max(), inherited_until_s)
            self.batteries.append(Battery(entry, self.devices[name], account, a_per_kw))
        self._recent = deque[Balance]()
        self._step_s, self._step_kws, self._step_measured_s = 0, 0.0, 0.0

    def balance(self, now_s: float) -> Balance | None:
        """None while the meter is silent."""
        if (reading := self.meter.reading(now_s)) is None:
            self._recent.clear()
            return None
        if not self._recent or self._recent[-1].meter is not reading:
            self._count(reading)
            self._recent.append(self._divided(reading, now_s))
            held_s = _HELD_SETTLINGS * self._site.live.settle.total_seconds()
            while abs(reading.time_s - self._recent[0].meter.time_s) > held_s:
                self._recent.popleft()
        return self._recent[-1]

    def highest_other(self) -> tuple[FloatArray, float]:
        """Of the latest readings: the current on each phase, and the power. So a raise waits until a peak is over."""
        return np.max([own.other_a for own in self._recent], axis=0), max(own.unsteered_kw for own in self._recent)

    def step_so_far(self, now_s: float) -> tuple[float, float]:
        """The mean import in this step, and the seconds that it covers."""
        if not self._step_s <= now_s < self._step_s + self._site.step_s or not self._step_measured_s:
            return 0.0, 0.0
        return self._step_kws / self._step_measured_s, self._step_measured_s

    def measurements(self, balance: Balance, now_s: float) -> dict[Quantity, float]:
        powers_kw = {METER: balance.meter.power_kw, **balance.levels_kw} | dict.fromkeys(self._site.garages, 0.0)
        for outlet in (own for own in self._outlets if own.session):
            powers_kw[self._site.entry_of(outlet.station.spec).name] += outlet.draw(now_s)[1]
        values = {(name, "power_kw"): power_kw for name, power_kw in powers_kw.items()}
        for battery in self.batteries:
            if (reading := battery.device.reading(now_s)) and reading.soc is not None:
                values |= {(battery.entry.name, "power_kw"): reading.power_kw, (battery.entry.name, "soc"): reading.soc}
        return values

    def _count(self, reading: Poll) -> None:
        step_s = int(reading.time_s) // self._site.step_s * self._site.step_s
        if step_s != self._step_s:
            self._step_s, self._step_kws, self._step_measured_s = step_s, 0.0, 0.0
        if self._recent:
            span_s = max(reading.time_s - max(self._recent[-1].meter.time_s, step_s), 0)
            self._step_kws += span_s * reading.power_kw
            self._step_measured_s += span_s

    def _divided(self, meter: Poll, now_s: float) -> Balance:
        """A silent PV plant or load counts as part of the remainder."""
        site, currents_a = self._site, np.array([*meter.currents_a, 0.0, 0.0][:3])
        busy = [outlet for outlet in self._outlets if outlet.session]
        cars_kw = sum(outlet.draw(now_s)[1] for outlet in busy)
        # A car that is slow to follow is no other load. But above the fuse's rating, nothing has the benefit of doubt.
        lagging = bool(currents_a.max() <= fuse_a(site))
        draws = [outlet.accounted_draw(now_s, lagging=lagging) for outlet in busy]
        other_a = currents_a - np.reshape([own for own, _ in draws], (-1, 3)).sum(axis=0)
        unsteered_kw = meter.power_kw - sum(own for _, own in draws)
        for battery in self.batteries:
            reading = battery.device.reading(now_s)
            battery.soc = reading.soc if reading else battery.soc
            accounted_kw = battery.power_kw(now_s) if site.live.watch_only else battery.accounted_kw(now_s)
            other_a, unsteered_kw = other_a - accounted_kw * battery.a_per_kw, unsteered_kw - max(accounted_kw, 0)
        readings = {name: self.devices[name].reading(now_s) for name in site.sources if name != site.remainder}
        levels_kw = {name: own.power_kw if own else 0.0 for name, own in readings.items()}
        metered_kw = sum(site.sources[name] * own for name, own in levels_kw.items())
        stored_kw = sum(own.power_kw(now_s) for own in self.batteries)
        levels_kw[site.remainder] = meter.power_kw - cars_kw - stored_kw - metered_kw
        return Balance(meter, currents_a, cars_kw, levels_kw, other_a, unsteered_kw)
