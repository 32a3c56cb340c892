"""The site's Modbus devices, and the power balance that separates cars and batteries from the other load."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from math import inf

import numpy as np

from codispatch.live.chargers.connectors import IDLE_BELOW_A, Connector, Draw
from codispatch.live.clock import Clock
from codispatch.live.modbus.battery import LiveBattery
from codispatch.live.modbus.connection import Connections
from codispatch.live.modbus.device import DeviceClient, DeviceReading
from codispatch.live.modbus.meter_direction import MeterDirection, Powers
from codispatch.live.safety.limit_ledger import LimitLedger
from codispatch.live.site import LiveSite
from codispatch.live.storage.records import METER, Quantity
from codispatch.model.arrays import FloatArray
from codispatch.model.ports import PHASES

_PEAK_HOLD_SETTLES = 3  # The other load's peak is held for this many times `live.settle`.
_DUSK_KW = 0.5
_LONGEST_NIGHT_S = 18 * 3600
_POWER_FACTOR = 0.9  # That of other load whose current is not measured.


@dataclass(frozen=True, eq=False)
class PowerBalance:
    """One reading of the site's meter, divided among the devices."""

    meter: DeviceReading
    currents_a: FloatArray  # (3,) 0 on a phase that a meter misses; the mean if it tells no phases apart
    measured_phases: int  # 0 if it tells none apart
    sources_kw: dict[str, float]  # what each load consumes, and each PV plant generates
    other_a: FloatArray  # (3,) all but cars and batteries
    other_kw: float  # the same as a power
    assumed_a: FloatArray  # (3,) the part of the cars' draw that no sample bears out
    assumed_kw: float


def _total_a(draws: list[Draw]) -> FloatArray:
    return np.reshape([draw.currents_a for draw in draws], (-1, 3)).sum(axis=0)


class Plant:
    """The site's meter, metered loads, PV plants and batteries, with the recent power balances."""

    def __init__(self, site: LiveSite, clock: Clock, connectors: Sequence[Connector], old_leases_end_s: float) -> None:
        """Until `old_leases_end_s`, each battery may be charging at its rating on an earlier run's set-point."""
        self.site = site
        self._connectors = connectors
        kinds = {entry.name: entry.kind for entry in site.study.devices}
        client = partial(DeviceClient, clock=clock, max_age_s=site.max_reading_age_s, connections=Connections())
        self.meter = client(site.live.meter, "meter") if site.live.meter else None
        self.devices = {name: client(spec, kinds[name]) for name, spec in site.live.modbus.items()}
        self.clients = [*filter(None, [self.meter]), *self.devices.values()]
        self._hold_s = _PEAK_HOLD_SETTLES * site.live.settle.total_seconds()
        self.direction = MeterDirection()
        self._asleep_until_s = dict[str, float]()
        self.batteries: list[LiveBattery] = []
        for name, entry in site.batteries.items():
            share = np.array([entry.phase == phase if entry.phase else 1 / 3 for phase in PHASES], dtype=float)
            a_per_kw = share / site.kw_per_a
            ledger = LimitLedger(0.0, site.live.settle.total_seconds())
            ledger.assume_lease(entry.max_power_kw * a_per_kw.max(), old_leases_end_s)
            self.batteries.append(LiveBattery(entry, self.devices[name], ledger=ledger, a_per_kw=a_per_kw))
        self._recent = deque[PowerBalance]()
        self._overloaded_since_s = inf
        self._step_start_s = 0
        self._step_energy_kws = self._step_measured_s = 0.0

    def balance(self, now_s: float) -> PowerBalance | None:
        """Return the power balance of the meter's latest reading, or None while the meter is silent or inverted."""
        if (reading := self.meter.reading(now_s) if self.meter else self._sum_of_devices(now_s)) is None:
            self._recent.clear()
            return None
        if not self._recent or self._recent[-1].meter is not reading:
            self._integrate(reading)
            self._recent.append(balance := self._disaggregate(reading, now_s))
            self._learn_from(balance, now_s)
            # Until each car has been sampled anew, a fall of the other load may really be a pause of that car.
            gaps_s = [item.unobserved_s(now_s) + self.site.period_s for item in self._connectors if item.session]
            while abs(reading.time_s - self._recent[0].meter.time_s) > max([self._hold_s, *gaps_s]):
                self._recent.popleft()
        return None if self.direction.is_inverted else self._recent[-1]

    def peak_other_load(self, *, for_raise: bool = False) -> tuple[FloatArray, float]:
        """Return the other load's highest current on each phase and its highest power, over the recent readings.

        Holding the peak makes a raise of the limits wait until the peak is over. Up to the reserve, a raise also waits
        for cars that are seldom sampled, and does not rely on what is only assumed of them.
        """
        last = self._recent[-1]
        held = [item for item in self._recent if abs(last.meter.time_s - item.meter.time_s) <= self._hold_s]
        other_a, other_kw = np.max([item.other_a for item in held], axis=0), max(item.other_kw for item in held)
        if not for_raise:
            return other_a, other_kw
        doubtful_a = np.max([last.other_a + last.assumed_a, *(item.other_a for item in self._recent)], axis=0)
        doubtful_kw = max(last.other_kw + last.assumed_kw, *(item.other_kw for item in self._recent))
        other_a = np.maximum(other_a, np.minimum(doubtful_a, self.site.live.reserve_a))
        return other_a, max(other_kw, min(doubtful_kw, self.site.reserve_kw))

    @property
    def has_car_without_session(self) -> bool:
        """Whether a car may be charging whose session is not known yet, so that it counts as other load."""
        return any(item.is_in_use and item.status != "Occupied" and not item.session for item in self._connectors)

    def step_so_far(self, now_s: float) -> tuple[float, float]:
        """Return the mean import of the present step in kW, and the seconds that it covers."""
        if not self._step_start_s <= now_s < self._step_start_s + self.site.step_s or not self._step_measured_s:
            return 0.0, 0.0
        return self._step_energy_kws / self._step_measured_s, self._step_measured_s

    def measured_import_kw(self, balance: PowerBalance, now_s: float) -> float | None:
        """Return the meter's power. Without a meter, return the sum of the devices if all of them are measured."""
        return balance.meter.power_kw if self.meter or self._knows_all_devices(now_s) else None

    def measured_sources_kw(self, balance: PowerBalance, now_s: float) -> dict[str, float]:
        """Return the power of the loads and PV plants that are measured. The residual load needs all the others."""
        is_known = {name: self._is_known(name, now_s) for name in self.devices}
        is_known[self.site.residual_load] = not self.meter or self._knows_all_devices(now_s)
        return {name: power_kw for name, power_kw in balance.sources_kw.items() if is_known[name]}

    def measurements(self, balance: PowerBalance, now_s: float) -> dict[Quantity, float]:
        """Return the values to record: the meter's and each entry's power, and each state of charge, if measured."""
        powers_kw = self.measured_sources_kw(balance, now_s)
        if (import_kw := self.measured_import_kw(balance, now_s)) is not None:
            powers_kw[METER] = import_kw
        cars_kw: dict[str, list[float | None]] = {name: [] for name in self.site.charger_entries}
        for connector in self._connectors:
            cars_kw[self.site.entry_of(connector.station.spec).name].append(connector.measured_kw(now_s))
        powers_kw |= {name: sum(filter(None, each_kw)) for name, each_kw in cars_kw.items() if None not in each_kw}
        values = {(name, "power_kw"): power_kw for name, power_kw in powers_kw.items()}
        for battery in self.batteries:
            if (reading := battery.device.reading(now_s)) and reading.soc is not None:
                values |= {(battery.entry.name, "power_kw"): reading.power_kw, (battery.entry.name, "soc"): reading.soc}
        return values

    def _integrate(self, reading: DeviceReading) -> None:
        """Add the energy since the meter's previous reading to the present step."""
        step_start_s = int(reading.time_s) // self.site.step_s * self.site.step_s
        if step_start_s != self._step_start_s:
            self._step_start_s = step_start_s
            self._step_energy_kws = self._step_measured_s = 0.0
        if self._recent:
            elapsed_s = max(reading.time_s - max(self._recent[-1].meter.time_s, step_start_s), 0)
            self._step_energy_kws += elapsed_s * reading.power_kw
            self._step_measured_s += elapsed_s

    def _learn_from(self, balance: PowerBalance, now_s: float) -> None:
        """Check the meter's direction and the batteries' delivery, and note which PV plants may be going to sleep."""
        unsampled = [connector for connector in self._connectors if not connector.valid_sample(now_s)]
        assumed_kw = sum(connector.estimated_draw(now_s).power_kw for connector in unsampled if connector.session)
        powers = Powers(now_s, balance.meter.power_kw, self._controlled_kw(now_s) - assumed_kw, assumed_kw)
        residual_kw = balance.sources_kw[self.site.residual_load] + assumed_kw
        self.direction.observe(powers, residual_kw)
        for battery in self.batteries:
            battery.learn_delivery(now_s)
        for name in (name for name, sign in self.site.source_signs.items() if sign < 0):
            if reading := self.devices[name].reading(now_s):
                self._asleep_until_s[name] = now_s + _LONGEST_NIGHT_S if reading.power_kw < _DUSK_KW else -inf
            elif residual_kw < -_DUSK_KW:
                self._asleep_until_s[name] = -inf

    def _is_known(self, name: str, now_s: float) -> bool:
        """Return whether a device answers, or is a PV plant that fell silent at dusk, as many inverters do."""
        return self.devices[name].reading(now_s) is not None or now_s < self._asleep_until_s.get(name, -inf)

    def _knows_all_devices(self, now_s: float) -> bool:
        are_cars_known = all(connector.is_draw_known(now_s) for connector in self._connectors if connector.session)
        return are_cars_known and all(self._is_known(name, now_s) for name in self.devices)

    def _controlled_kw(self, now_s: float) -> float:
        """Return the power of all cars and batteries."""
        cars_kw = sum(connector.estimated_draw(now_s).power_kw for connector in self._connectors if connector.session)
        return cars_kw + sum(battery.power_kw(now_s) for battery in self.batteries)

    def _metered_kw(self, now_s: float) -> tuple[dict[str, float], float]:
        """Return the power of each load and PV plant that has a meter, and their net load. A silent one counts as 0."""
        signs = self.site.source_signs
        readings = {name: device.reading(now_s) for name, device in self.devices.items() if name in signs}
        sources_kw = {name: reading.power_kw if reading else 0.0 for name, reading in readings.items()}
        return sources_kw, sum(signs[name] * power_kw for name, power_kw in sources_kw.items())

    def _sum_of_devices(self, now_s: float) -> DeviceReading:
        """Return what stands for the meter's reading at a site that has none."""
        return DeviceReading(now_s, self._controlled_kw(now_s) + self._metered_kw(now_s)[1], currents_a=(), soc=None)

    def _disaggregate(self, meter: DeviceReading, now_s: float) -> PowerBalance:
        """Subtract cars and batteries from the meter's reading, which leaves the other load.

        Where the phases are not measured, the other load counts at its worst within the reserve: all on one phase.
        """
        site = self.site
        phases_a = self._phase_currents_a(meter)
        currents_a = np.array([*phases_a, 0.0, 0.0][:3]) if phases_a else np.full(3, meter.power_kw / 3 / site.kw_per_a)
        self._overloaded_since_s = min(self._overloaded_since_s, now_s) if currents_a.max() > site.fuse_a else inf
        occupied = [connector for connector in self._connectors if connector.session]
        draws = [connector.accounted_draw(now_s, lagging=self._may_lag(connector, now_s)) for connector in occupied]
        proven = [connector.proven_draw(now_s) for connector in occupied]
        assumed_a = _total_a(draws) - _total_a(proven)
        assumed_kw = sum(draw.power_kw for draw in draws) - sum(draw.power_kw for draw in proven)
        own_a = _total_a(draws)
        other_kw = meter.power_kw - sum(draw.power_kw for draw in draws)
        for battery in self.batteries:
            if reading := battery.device.reading(now_s):
                battery.soc = reading.soc
            accounted_kw = battery.power_kw(now_s) if site.live.watch_only else battery.accounted_kw(now_s)
            own_a += accounted_kw * battery.a_per_kw
            other_kw -= accounted_kw
        sources_kw, metered_kw = self._metered_kw(now_s)
        other_a = currents_a - own_a
        if not self.meter:
            other_a, other_kw = np.full(3, site.live.reserve_a), site.reserve_kw
        elif not phases_a:
            pv_kw = sum(power_kw for name, power_kw in sources_kw.items() if site.source_signs[name] < 0)
            on_one_phase_a = (other_kw + pv_kw) / site.kw_per_a / _POWER_FACTOR
            samples = [connector.sample for connector in occupied]
            if on_one_phase_a < -IDLE_BELOW_A or not all(sample and sample.exact for sample in samples):
                on_one_phase_a = inf  # Unmetered PV, or a car that takes less than is assumed, may hide any load.
            other_a = np.full(3, max(other_kw / 3 / site.kw_per_a, min(on_one_phase_a, site.live.reserve_a)))
        elif not meter.currents_a:
            other_a = np.maximum(other_a, other_a / _POWER_FACTOR)
        sources_kw[site.residual_load] = meter.power_kw - self._controlled_kw(now_s) - metered_kw if self.meter else 0.0
        return PowerBalance(meter, currents_a, len(phases_a), sources_kw, other_a, other_kw, assumed_a, assumed_kw)

    def _may_lag(self, connector: Connector, now_s: float) -> bool:
        """Return whether a car may count as still following a reduction, so that its excess is no other load.

        In an overload, that holds only for the reduction that answers it, and only for the time to follow.
        """
        since_s = self._overloaded_since_s
        return since_s == inf or (
            connector.ledger.changed_s >= since_s and now_s - since_s <= connector.ledger.settle_s
        )

    def _phase_currents_a(self, meter: DeviceReading) -> tuple[float, ...]:
        """Return the measured currents, or else the active currents if the phases' powers add up to the total."""
        adds_up = abs(sum(meter.phase_power_kw) - meter.power_kw) <= 0.1 * abs(meter.power_kw) + 1
        return meter.currents_a or tuple(power_kw / self.site.kw_per_a for power_kw in meter.phase_power_kw if adds_up)
