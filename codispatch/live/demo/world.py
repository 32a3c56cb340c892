"""The physics of the simulated site: the true currents, and what its meter, PV and battery show of them."""

from collections.abc import Callable, Sequence
from math import inf

import numpy as np

from codispatch.live.clock import Clock
from codispatch.live.demo.charger import SimulatedCharger
from codispatch.live.demo.registers import BuiltInImage, ModbusServer, RegisterImage
from codispatch.model.arrays import FloatArray

METER_UNIT = 1
PV_UNIT = 2
BATTERY_UNIT = 3
_KW_PER_A = 0.23
_CAPACITY_KWH = 60
_EFFICIENCY = 0.95


class World:
    """A simulated site with a load, a PV plant, a battery and chargers."""

    def __init__(self, clock: Clock, image: Callable[[Sequence[int]], RegisterImage] = BuiltInImage) -> None:
        self._clock = clock
        self.meter = image([203])
        self.pv = image([103])
        self.battery = image([701, 704, 713])
        units = {METER_UNIT: self.meter, PV_UNIT: self.pv, BATTERY_UNIT: self.battery}
        self.modbus = ModbusServer(units, self._written)
        self.chargers: dict[str, SimulatedCharger] = {}
        self.site_phases: dict[str, list[int]] = {}  # those at a charger's L1, L2 and L3, where they are rotated
        self.load_kw = 0.0
        self.pv_kw = 0.0
        self.soc = 0.5
        self._set_kw = 0.0
        self._reverts_s = -inf

    @property
    def battery_kw(self) -> float:
        """The battery's power: its set-point, unless that has reverted or the battery is full or empty."""
        power_kw = self._set_kw if self._clock() < self._reverts_s else 0.0
        return power_kw if (self.soc < 1 if power_kw > 0 else self.soc > 0) else 0.0

    def currents_a(self) -> FloatArray:
        """Return the true current on each phase of the grid connection."""
        currents_a = np.full(3, (self.load_kw - self.pv_kw + self.battery_kw) / 3 / _KW_PER_A)
        for name, charger in self.chargers.items():
            for connector, car in charger.cars.items():
                currents_a[self.site_phases.get(name, [0, 1, 2])[: car.phases]] += charger.current_a(connector)
        return currents_a

    def advance(self, seconds: float) -> None:
        """Let the present currents flow for a time. The caller then moves the clock."""
        stored_kw = self.battery_kw * (_EFFICIENCY if self.battery_kw > 0 else 1 / _EFFICIENCY)
        self.soc = min(max(self.soc + stored_kw * seconds / 3600 / _CAPACITY_KWH, 0), 1)
        for charger in self.chargers.values():
            charger.advance(seconds)

    def update_registers(self) -> None:
        """Write the present state into the devices' registers."""
        currents_a = self.currents_a().tolist()
        for phase, current_a in zip("ABC", currents_a, strict=True):
            self.meter.set(203, f"Aph{phase}", min(abs(current_a), 320))
            self.meter.set(203, f"Wph{phase}", min(1000 * _KW_PER_A * current_a, 1e5))
        self.meter.set(203, "W", min(1000 * _KW_PER_A * sum(currents_a), 3e5))
        self.pv.set(103, "W", 1000 * self.pv_kw)
        self.battery.set(701, "W", -1000 * self.battery_kw)
        self.battery.set(713, "SoC", 100 * self.soc)

    def _written(self, unit: int) -> None:
        """Take up the battery's set-point after a write, if it is enabled and in watts."""
        if unit == BATTERY_UNIT and self.battery.get(704, "WSetEna") == 1 and self.battery.get(704, "WSetMod") == 1:
            self._set_kw = -self.battery.get(704, "WSet") / 1000
            self._reverts_s = self._clock() + (self.battery.get(704, "WSetRvrtTms") or inf)
