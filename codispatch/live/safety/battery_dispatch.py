"""Decide how much the batteries discharge: within the limits, and for the cars only as far as they get it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf

import numpy as np

from codispatch.live.modbus.battery import LiveBattery
from codispatch.live.modbus.plant import PowerBalance
from codispatch.live.site import LiveSite
from codispatch.live.wiring import CircuitLimits
from codispatch.model.arrays import BoolArray, FloatArray

_ROUNDING_KW = 0.1  # Registers and limits are rounded, and a car stops if it lacks any of its least current.


def permitted_discharge_kw(
    site: LiveSite,
    circuits: CircuitLimits,
    batteries: Sequence[LiveBattery],
    wanted_kw: FloatArray,
    balance: PowerBalance,
    now_s: float,
) -> FloatArray:
    """Return the part of each battery's wanted discharge that the limits allow.

    The margins are what the groups allow, and what the fuse and `limits.export_kw` leave by the latest reading.
    The batteries use them up in the order of the site file.
    """
    export_limit_kw = site.study.limits.export_kw
    fuse_margin_a = site.fuse_a + balance.currents_a - sum(item.power_kw(now_s) * item.a_per_kw for item in batteries)
    export_margin_kw = balance.meter.power_kw - sum(battery.power_kw(now_s) for battery in batteries)
    export_margin_kw += inf if export_limit_kw is None else export_limit_kw
    circuit_margin_a = circuits.limit_a
    weights = circuits.weight[:, circuits.weight.shape[1] - len(batteries) :].T
    permitted_kw = np.zeros(len(batteries))
    for index, (battery, weight) in enumerate(zip(batteries, weights, strict=True)):
        a_per_kw = battery.a_per_kw.max()
        circuit_a = (circuit_margin_a[weight > 0] / weight[weight > 0]).min()
        discharge_a = min(fuse_margin_a[battery.a_per_kw > 0].min(), circuit_a)
        permitted_kw[index] = power_kw = max(min(wanted_kw[index], discharge_a / a_per_kw, export_margin_kw), 0)
        fuse_margin_a = fuse_margin_a - power_kw * battery.a_per_kw
        export_margin_kw -= power_kw
        circuit_margin_a = circuit_margin_a - power_kw * a_per_kw * weight
    return permitted_kw


def scaled_to_cars_kw(
    requested_kw: FloatArray, is_advised: BoolArray, *, shortfall_kw: float, excess_kw: float
) -> FloatArray:
    """Scale the discharge that the planner has advised to what the cars get. All powers here are positive.

    `shortfall_kw` is what the planner has meant for the cars and they cannot have, and it stays stored. `excess_kw` is
    by how much the site would pass its limit on the import without batteries, and that is covered in any case.
    """
    if not (advised_kw := requested_kw[is_advised].sum()):
        return requested_kw
    needed_kw = excess_kw + _ROUNDING_KW - requested_kw[~is_advised].sum()
    return np.where(is_advised, requested_kw * max(advised_kw - shortfall_kw, needed_kw, 0) / advised_kw, requested_kw)


@dataclass(frozen=True, eq=False)
class Discharge:
    """What decides the batteries' discharge in one cycle. `is_advised` is false for a battery that is overridden."""

    site: LiveSite
    circuits: CircuitLimits
    batteries: Sequence[LiveBattery]
    balance: PowerBalance
    now_s: float
    requested_kw: FloatArray
    is_advised: BoolArray
    advised_cars_kw: FloatArray  # by connector
    other_excess_kw: float  # the other load less the limit on the import

    def set_points_kw(self, shares_kw: Callable[[float], FloatArray]) -> FloatArray:
        """Return each battery's discharge, given the cars' shares as a function of the total discharge.

        The cars are offered what the batteries can deliver for all that was advised. What they then get is covered.
        """
        most_kw = self._covering_kw(self.advised_cars_kw)
        return np.minimum(self._covering_kw(shares_kw(float(most_kw @ self._delivered_shares()))), most_kw)

    def _delivered_shares(self) -> FloatArray:
        return np.array([battery.delivered_share for battery in self.batteries])

    def _covering_kw(self, cars_kw: FloatArray) -> FloatArray:
        shortfall_kw = np.maximum(self.advised_cars_kw - cars_kw, 0).sum()
        excess_kw = self.other_excess_kw + cars_kw.sum()
        wanted_kw = scaled_to_cars_kw(
            self.requested_kw, self.is_advised, shortfall_kw=shortfall_kw, excess_kw=excess_kw
        )
        max_kw = [battery.max_discharge_kw(self.now_s) for battery in self.batteries]
        wanted_kw = np.where(self.is_advised, np.minimum(wanted_kw / self._delivered_shares(), max_kw), wanted_kw)
        return permitted_discharge_kw(self.site, self.circuits, self.batteries, wanted_kw, self.balance, self.now_s)
