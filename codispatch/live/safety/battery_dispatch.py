"""Decide how much the batteries discharge: within the limits, and for the cars only as far as they get it."""

from collections.abc import Sequence
from math import inf

import numpy as np

from codispatch.live.modbus.plant import LiveBattery, PowerBalance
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


def discharge_for_cars_kw(
    requested_kw: FloatArray, adjustable: BoolArray, *, shortfall_kw: float, excess_kw: float
) -> FloatArray:
    """Scale the discharge of the `adjustable` batteries to what the cars get. All powers here are positive.

    `shortfall_kw` is what the planner has meant for the cars and they cannot have, and it stays stored. `excess_kw` is
    by how much the site would pass its limit on the import without batteries, and that is covered in any case.
    """
    if not (advised_kw := requested_kw[adjustable].sum()):
        return requested_kw
    needed_kw = excess_kw + _ROUNDING_KW - requested_kw[~adjustable].sum()
    return np.where(adjustable, requested_kw * max(advised_kw - shortfall_kw, needed_kw, 0) / advised_kw, requested_kw)
