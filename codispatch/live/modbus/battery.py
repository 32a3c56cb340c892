"""The state of a battery at a live site, with what it has shown that it can deliver."""

from dataclasses import dataclass
from math import inf

from codispatch.live.modbus.device import DeviceClient
from codispatch.live.safety.limit_ledger import LimitLedger
from codispatch.model.arrays import FloatArray
from codispatch.model.schema.devices import BatteryEntry

_MIN_DISCHARGE_KW = 1.0  # Below this, rounding hides how well a set-point is followed.
_MIN_DELIVERED_SHARE = 0.9  # A battery that delivers less has reached a limit of its own.
_DERATED_S = 300


@dataclass(eq=False)
class LiveBattery:
    """The state of a battery at a live site."""

    entry: BatteryEntry
    device: DeviceClient
    ledger: LimitLedger  # of its charging current
    a_per_kw: FloatArray  # (3,) on each phase
    set_kw: float | None = None  # the last set-point that it accepted
    soc: float | None = None  # the last state of charge that it reported
    set_s: float = -inf  # when its set-point last made a step
    delivered_share: float = 1.0  # of a set-point to discharge
    derated_kw: float = inf  # the most that it delivered, when it was last seen to fall well short
    derated_s: float = -inf

    def power_kw(self, now_s: float) -> float:
        """Return the measured power, or 0 if the battery is silent."""
        reading = self.device.reading(now_s)
        return reading.power_kw if reading else 0.0

    def accounted_kw(self, now_s: float) -> float:
        """Return the power, capped at what the safety loop counts for the battery. The rest is other load."""
        return min(self.power_kw(now_s), self.ledger.possible_a(now_s) / float(self.a_per_kw.max()))

    def learn_delivery(self, now_s: float) -> None:
        """Compare the discharge with its set-point, once that has had the time to settle."""
        reading = self.device.reading(now_s)
        if reading and (self.set_kw or 0) <= -_MIN_DISCHARGE_KW and reading.time_s >= self.set_s + self.ledger.settle_s:
            share = reading.power_kw / (self.set_kw or 1)
            falls_short = share < _MIN_DELIVERED_SHARE and reading.power_kw - (self.set_kw or 0) > _MIN_DISCHARGE_KW
            if not falls_short:
                self.delivered_share = min(max(share, _MIN_DELIVERED_SHARE), 1.0)
            elif abs(now_s - self.derated_s) >= _DERATED_S:
                self.derated_kw, self.derated_s = max(-reading.power_kw, 0.0), now_s

    def max_discharge_kw(self, now_s: float) -> float:
        """Return the rating, or for five minutes what the battery delivered when it fell well short."""
        return min(self.entry.max_power_kw, self.derated_kw if abs(now_s - self.derated_s) < _DERATED_S else inf)
