"""The rules by which a site without plans runs its batteries: self-consumption, and peak shaving by threshold."""

from typing import NamedTuple

import numpy as np

from codispatch.coordinator.losses import stored_kw, terminal_kw
from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.compilation import compiled

PAST_DAYS = 28
"""How far back peak shaving looks."""
_BISECTIONS = 14


class Storage(NamedTuple):
    """The ratings of B batteries, and their energy at the start."""

    port: IntArray
    initial_kwh: FloatArray
    min_kwh: FloatArray
    max_kwh: FloatArray
    max_power_kw: FloatArray
    efficiency: FloatArray
    retention: FloatArray

    @classmethod
    def none(cls) -> "Storage":
        """Return a table without batteries."""
        return cls(np.zeros(0, dtype=np.int64), *np.zeros((6, 0)))


class BatteryRule(NamedTuple):
    """The batteries hold the import at a threshold: they discharge above it, and recharge below it.

    Self-consumption has the threshold zero. Peak shaving also discharges for any limit, and charges for any export
    limit. Arrays have a value for each step.
    """

    shaves_peaks: bool
    threshold_kw: FloatArray
    resting_share: FloatArray  # of its range, to which a battery returns while no limit needs it
    month: IntArray  # the threshold rises with the highest import of each month; negative if it does not
    peak_so_far_kw: float  # in the first month

    @classmethod
    def self_consumption(cls, steps: int) -> "BatteryRule":
        """Return the rule that stores any surplus, and covers any import."""
        return cls(False, np.zeros(steps), np.ones(steps), np.full(steps, -1), 0.0)


def thresholds_from_the_past(
    demand_kw: FloatArray, storage: Storage, first: int, day: int, step_h: float
) -> FloatArray:
    """Return, for the steps from `first` on, the lowest threshold that would have held over the last four weeks.

    It is renewed after every `day` steps. The batteries count as one.
    """
    usable_kwh = (storage.max_kwh - storage.min_kwh).sum()
    power_kw = storage.max_power_kw.sum()
    efficiency = storage.efficiency.mean()
    thresholds_kw = [
        _lowest_threshold_kw(past_kw, usable_kwh, power_kw, efficiency, step_h)
        for past_kw in _past_weeks(demand_kw, first, day)
    ]
    return np.repeat(thresholds_kw, day)[: len(demand_kw) - first]


def resting_shares(over_import_kw: FloatArray, over_export_kw: FloatArray, first: int, day: int) -> FloatArray:
    """Return, for the steps from `first` on, how full a battery rests, given by how much the demand passes the limits.

    It rests half full if both sides were passed in the last four weeks. Otherwise it rests empty if the export came
    nearer to its limit, and full if not.
    """
    import_kw, export_kw = (
        np.array([past_kw.max() for past_kw in _past_weeks(over_kw, first, day)])
        for over_kw in (over_import_kw, over_export_kw)
    )
    shares = np.where((import_kw > 0) & (export_kw > 0), 0.5, import_kw >= export_kw)
    return np.repeat(shares, day)[: len(over_import_kw) - first]


def _past_weeks(values: FloatArray, first: int, day: int) -> list[FloatArray]:
    """Return the values of the four weeks before each day from step `first` on."""
    return [values[max(step - PAST_DAYS * day, 0) : step] for step in range(first, len(values), day)]


@compiled(error_model="numpy")
def _lowest_threshold_kw(
    demand_kw: FloatArray, usable_kwh: float, power_kw: float, efficiency: float, step_h: float
) -> float:
    """Bisect for the lowest import that a battery which starts full can hold."""
    enough_kw = max(demand_kw.max(), 0.0)
    too_low_kw = max(enough_kw - power_kw, 0.0)
    for _ in range(_BISECTIONS):
        threshold_kw = (too_low_kw + enough_kw) / 2
        energy_kwh = usable_kwh
        for load_kw in demand_kw:
            gain_kwh = step_h * stored_kw(min(threshold_kw - load_kw, power_kw), efficiency)
            energy_kwh = min(energy_kwh + gain_kwh, usable_kwh)
            if energy_kwh < 0:
                break
        if energy_kwh < 0:
            too_low_kw = threshold_kw
        else:
            enough_kw = threshold_kw
    return enough_kw


@compiled(error_model="numpy")
def power_towards_kw(storage: Storage, energy_kwh: FloatArray, range_share: float, step_h: float) -> FloatArray:
    """Return the power that takes each battery nearest to a share of its range within a step."""
    power_kw = np.empty(len(energy_kwh))
    for j in range(len(energy_kwh)):
        target_kwh = storage.min_kwh[j] + range_share * (storage.max_kwh[j] - storage.min_kwh[j])
        wanted_kw = terminal_kw((target_kwh - storage.retention[j] * energy_kwh[j]) / step_h, storage.efficiency[j])
        power_kw[j] = min(max(wanted_kw, -storage.max_power_kw[j]), storage.max_power_kw[j])
    return power_kw


@compiled(error_model="numpy")
def hold_flow(
    power_kw: FloatArray, low_kw: FloatArray, high_kw: FloatArray, weight: FloatArray, least_kw: float, most_kw: float
) -> None:
    """Move the powers towards their bounds, each by the same share of the way, to bring a weighted sum into a range."""
    flow_kw = (weight * power_kw).sum()
    change_kw = min(max(flow_kw, least_kw), most_kw) - flow_kw
    way_kw = (high_kw if change_kw > 0 else low_kw) - power_kw
    possible_kw = (weight * way_kw).sum()
    if change_kw * possible_kw > 0:
        for j in range(len(power_kw)):
            if weight[j] > 0:
                power_kw[j] += min(change_kw / possible_kw, 1.0) * way_kw[j]
