"""A fleet's bounds in the form that the compiled loops read: tightened, and only for the steps in which units act."""

from typing import NamedTuple

import numba
import numpy as np

from codispatch.coordinator.aggregation.exact.compiled import kernel
from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.compilation import compiled
from codispatch.model.flexibility import Flexibility

POWER_MIN, POWER_MAX, ENERGY_MIN, ENERGY_MAX = range(4)
"""The columns of `Packed.bounds`."""

DUE, FINAL = range(2)
"""The kinds of floor, in the order of their priority."""

_ROUNDING = 1e-12


class Packed(NamedTuple):
    """The bounds of N units as flat arrays, for the compiled loops.

    Unit j acts from step `first[j]` on, and owns the rows `row[j]:row[j + 1]` of `bounds`, one for each step.

    A floor is an energy that the unit should have after a step, unless a limit forbids it. Unit j owns the floors
    `floor[j]:floor[j + 1]`, in the order of their steps.
    """

    step_h: float
    start_kwh: FloatArray  # (N,)
    efficiency: FloatArray  # (N,)
    retention: FloatArray  # (N,)
    wear_per_kwh: FloatArray  # (N,) on discharging
    first: IntArray  # (N,)
    row: IntArray  # (N + 1,)
    bounds: FloatArray  # (rows, 4)
    floor: IntArray  # (N + 1,)
    floor_step: IntArray  # counted from the unit's first step
    floor_kind: IntArray
    floor_kwh: FloatArray


class Unit(NamedTuple):
    """One unit's part of `Packed`."""

    bounds: FloatArray
    step_h: float
    start_kwh: float
    efficiency: float
    retention: float
    floor_step: IntArray
    floor_kwh: FloatArray


@compiled(inline="always")
def unit_of(fleet: Packed, j: int) -> Unit:
    """Return a view of unit j."""
    bounds, floors = fleet.bounds[fleet.row[j] : fleet.row[j + 1]], slice(fleet.floor[j], fleet.floor[j + 1])
    start_kwh, efficiency, retention = fleet.start_kwh[j], fleet.efficiency[j], fleet.retention[j]
    return Unit(
        bounds, fleet.step_h, start_kwh, efficiency, retention, fleet.floor_step[floors], fleet.floor_kwh[floors]
    )


def pack(units: Flexibility) -> Packed:
    """Pack the units' bounds. Energy bounds that a unit cannot reach are relaxed to what it can."""
    step_h = float(units.step_h)
    start_kwh, efficiency, retention, final_kwh = (
        np.array(column, dtype=float)
        for column in (units.energy_kwh, units.efficiency, units.retention, units.final_kwh)
    )
    tables = units.power_min_kw, units.power_max_kw, units.energy_min_kwh, units.energy_max_kwh, units.energy_due_kwh
    low_kw, high_kw, low_kwh, high_kwh, due_kwh = (np.asarray(table, dtype=float) for table in tables)
    first, row = _windows(low_kw, high_kw, retention)
    bounds = np.empty((row[-1], 4))
    _tighten(bounds, first, row, step_h, start_kwh, efficiency, retention, low_kw, high_kw, low_kwh, high_kwh)
    floor, floors = _floors(bounds, first, row, step_h, efficiency, retention, due_kwh, final_kwh)
    step, kind = floors[:, 0].astype(np.int64), floors[:, 1].astype(np.int64)
    wear_per_kwh = np.array(units.wear_per_kwh, dtype=float)
    floor_kwh = floors[:, 2].copy()
    return Packed(
        step_h, start_kwh, efficiency, retention, wear_per_kwh, first, row, bounds, floor, step, kind, floor_kwh
    )


# Stated types let one compiled version serve plain arrays, broadcast views and read-only arrays alike.
_TABLE = numba.types.Array(numba.float64, 2, "A", readonly=True)
_BOUNDS, _REALS, _INDICES = numba.float64[:, ::1], numba.float64[::1], numba.int64[::1]
_LAYOUT = (_BOUNDS, _INDICES, _INDICES, numba.float64)


@compiled((_TABLE, _TABLE, _REALS))
def _windows(low_kw: FloatArray, high_kw: FloatArray, retention: FloatArray) -> tuple[IntArray, IntArray]:
    """Return `first` and `row`. Steps outside a stay are left out, unless self-discharge changes the energy in them."""
    units, steps = low_kw.shape
    first, row = np.zeros(units, np.int64), np.zeros(units + 1, np.int64)
    for j in range(units):
        start, end = 0, steps
        while retention[j] == 1 and start < end and low_kw[j, start] == high_kw[j, start]:
            start += 1
        while retention[j] == 1 and start < end and low_kw[j, end - 1] == high_kw[j, end - 1]:
            end -= 1
        first[j], row[j + 1] = start, row[j] + end - start
    return first, row


@kernel
def _narrow_powers(bounds: FloatArray, start_kwh: float, retention: float, gain_h: float, loss_h: float) -> None:
    """Cut the power bounds to what the band of energy allows, so that a relaxation can waste less energy."""
    least, most, in_per_h, out_per_h = start_kwh, start_kwh, 1 / gain_h, 1 / loss_h
    for i in range(len(bounds)):
        held_kwh, free_kwh = retention * most - bounds[i, ENERGY_MIN], bounds[i, ENERGY_MAX] - retention * least
        bounds[i, POWER_MIN] = max(bounds[i, POWER_MIN], -max(held_kwh, 0.0) * out_per_h)
        bounds[i, POWER_MAX] = min(bounds[i, POWER_MAX], max(free_kwh, 0.0) * in_per_h)
        least, most = bounds[i, ENERGY_MIN], bounds[i, ENERGY_MAX]


@compiled((*_LAYOUT, *[_REALS] * 3, *[_TABLE] * 4), error_model="numpy")
def _tighten(
    bounds: FloatArray,
    first: IntArray,
    row: IntArray,
    step_h: float,
    start_kwh: FloatArray,
    efficiency: FloatArray,
    retention: FloatArray,
    low_kw: FloatArray,
    high_kw: FloatArray,
    low_kwh: FloatArray,
    high_kwh: FloatArray,
) -> None:
    """Fill `bounds`. A forward pass keeps the reachable energies, a backward pass those that can meet later bounds."""
    for j in range(len(first)):
        table, retained = bounds[row[j] : row[j + 1]], retention[j]
        gain_h, loss_h = step_h * efficiency[j], step_h / efficiency[j]
        least, most = start_kwh[j], start_kwh[j]
        for i in range(len(table)):
            t = first[j] + i
            bottom, top = retained * least + loss_h * low_kw[j, t], retained * most + gain_h * high_kw[j, t]
            least, most = min(max(low_kwh[j, t], bottom), top), max(min(high_kwh[j, t], top), bottom)
            least = min(least, most)
            table[i, POWER_MIN], table[i, POWER_MAX] = low_kw[j, t], high_kw[j, t]
            table[i, ENERGY_MIN], table[i, ENERGY_MAX] = least, most
        for t in range(first[j] + len(table), low_kw.shape[1]):
            most = max(min(high_kwh[j, t], most), least)
            least = min(max(low_kwh[j, t], least), most)
        undo = 1 / retained
        for i in range(len(table) - 1, -1, -1):
            most = max(min(table[i, ENERGY_MAX], most), table[i, ENERGY_MIN])
            least = min(max(table[i, ENERGY_MIN], least), most)
            table[i, ENERGY_MIN], table[i, ENERGY_MAX] = least, most
            least, most = undo * (least - gain_h * table[i, POWER_MAX]), undo * (most - loss_h * table[i, POWER_MIN])
        _narrow_powers(table, start_kwh[j], retained, gain_h, loss_h)


@compiled((*_LAYOUT, _REALS, _REALS, _TABLE, _REALS))
def _floors(
    bounds: FloatArray,
    first: IntArray,
    row: IntArray,
    step_h: float,
    efficiency: FloatArray,
    retention: FloatArray,
    due_kwh: FloatArray,
    final_kwh: FloatArray,
) -> tuple[IntArray, FloatArray]:
    """Return where each unit's floors begin, and a row of step, kind and energy for each floor.

    A due energy is left out if the bounds or the next step's due energy imply it, so a car keeps only its last.
    """
    floor, count = np.zeros(len(first) + 1, np.int64), 0
    floors = np.empty((2 * len(first), 3))
    for j in range(len(first)):
        table, due = bounds[row[j] : row[j + 1]], due_kwh[j, first[j] :]
        last = len(table) - 1
        if count + len(table) >= len(floors):
            floors = np.concatenate((floors, np.empty((count + len(table) + 1, 3))))
        for i in range(len(table)):
            wanted = due[i] if i < last else due[last:].max()
            rounding = _ROUNDING * (1 + abs(wanted))
            if wanted == -np.inf or wanted <= table[i, ENERGY_MIN] + rounding:
                continue
            if (
                i < last
                and retention[j] * wanted + step_h * efficiency[j] * table[i + 1, POWER_MAX] <= due[i + 1] + rounding
            ):
                continue
            floors[count, 0], floors[count, 1], floors[count, 2] = i, DUE, min(wanted, table[i, ENERGY_MAX])
            count += 1
        if last >= 0 and final_kwh[j] > table[last, ENERGY_MIN]:
            floors[count, 0], floors[count, 1], floors[count, 2] = (
                last,
                FINAL,
                min(final_kwh[j], table[last, ENERGY_MAX]),
            )
            count += 1
        floor[j + 1] = count
    return floor, floors[:count]


@compiled()
def reach_kw(fleet: Packed, place: IntArray, places: int, steps: int) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the summed power bounds of the units at each place, shape (places, T), and each unit's largest power."""
    low_kw, high_kw, size_kw = np.zeros((places, steps)), np.zeros((places, steps)), np.zeros(len(place))
    for j in range(len(place)):
        table, size = fleet.bounds[fleet.row[j] : fleet.row[j + 1]], 0.0
        lows_kw, highs_kw = low_kw[place[j], fleet.first[j] :], high_kw[place[j], fleet.first[j] :]
        for i in range(len(table)):
            lows_kw[i] += table[i, POWER_MIN]
            highs_kw[i] += table[i, POWER_MAX]
            size = max(size, max(table[i, POWER_MAX], -table[i, POWER_MIN]))
        size_kw[j] = size
    return low_kw, high_kw, size_kw


def lacking_kwh(units: Flexibility, fleet: Packed, power_kw: FloatArray) -> FloatArray:
    """Return each unit's worst shortfall of required energy, and its shortfall of final energy. Shape (N, 2)."""
    due_kwh = np.asarray(units.energy_due_kwh, dtype=float)
    behind_kwh, end_kwh = _trace(power_kw, fleet.step_h, fleet.start_kwh, fleet.efficiency, fleet.retention, due_kwh)
    return np.column_stack([behind_kwh, np.maximum(units.final_kwh - end_kwh, 0)])


@compiled((_BOUNDS, numba.float64, *[_REALS] * 3, _TABLE))
def _trace(
    power_kw: FloatArray,
    step_h: float,
    start_kwh: FloatArray,
    efficiency: FloatArray,
    retention: FloatArray,
    due_kwh: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """Integrate the schedules, and return each unit's worst shortfall of required energy and its last energy."""
    behind_kwh, end_kwh = np.empty(len(power_kw)), np.empty(len(power_kw))
    for j in range(len(power_kw)):
        energy, behind, gain_h, loss_h = start_kwh[j], 0.0, step_h * efficiency[j], step_h / efficiency[j]
        for t in range(power_kw.shape[1]):
            energy = retention[j] * energy + (gain_h * max(power_kw[j, t], 0.0) + loss_h * min(power_kw[j, t], 0.0))
            behind = max(behind, due_kwh[j, t] - energy)
        behind_kwh[j], end_kwh[j] = behind, energy
    return behind_kwh, end_kwh
