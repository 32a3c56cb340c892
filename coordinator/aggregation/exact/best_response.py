"""One unit's best response to a price that rises with its own power, by dynamic programming over the value of energy.

The unit minimises, within its bounds,

    step_h * Σ (price * p + curvature * p² / 2 + throughput * |p| + wear * max(−p, 0)) + Σ penalty * max(floor − e, 0)

If stored energy is worth v, each step's best power is a clipped ramp in v, so the energy after step t,

    E[t](v) = clip(retention * E[t − 1](v) + step_h * stored(p[t](v)), e_min[t], e_max[t]),

is piecewise linear and never falls. It is kept as sorted knots, each a value of v and the change of slope there. The
forward pass notes the values at which E is clipped; the backward pass starts from v = 0 and clips v to them.

With losses, a negative price makes a step's cost concave in the stored energy where the power changes sign. The cost
of the direction that the unit does not have at present is then overstated just enough to be convex. The response is
still physical and no worse than the present schedule, but may be only a local optimum.
"""

import numpy as np

from codispatch.coordinator.aggregation.exact.compiled import get, insert_high, insert_low, kernel, put
from codispatch.coordinator.aggregation.exact.packing import (
    ENERGY_MAX,
    ENERGY_MIN,
    POWER_MAX,
    POWER_MIN,
    Packed,
    Unit,
    unit_of,
)
from codispatch.model.arrays import FloatArray
from codispatch.model.compilation import compiled

Workspace = tuple[FloatArray, FloatArray, FloatArray]

_ROUNDING_KWH = 1e-13  # Tight bounds touch E all the time, and clipping so little off it would only take time.
_TOLERANCE_KWH = 1e-10  # An energy further out of its bounds than this is moved back.
# Columns of the notes on a step: the values at which charging starts and discharging ends, the power per unit of
# value, the values at which the energy is clipped, and the value of energy that results.
_CHARGE, _DISCHARGE, _KW_PER_VALUE, _LOWEST, _HIGHEST, _VALUE = range(6)


@compiled()
def workspace(steps: int) -> Workspace:
    """Allocate the knots, the notes on each step, and the value at which each floor is met."""
    return np.empty((6 * steps + 8, 2)), np.empty((steps, 6)), np.empty(steps + 1)


@kernel
def respond(
    unit: Unit,
    price: FloatArray,
    curvature: FloatArray,
    throughput: FloatArray,
    wear: float,
    penalty: FloatArray,
    work: Workspace,
    power_kw: FloatArray,
    short_kwh: FloatArray,
) -> None:
    """Write one unit's best response to `power_kw` and `short_kwh`. Arrays cover the unit's steps, or its floors."""
    knots, notes, met_at = work
    _thresholds(price, curvature, throughput, wear, unit.efficiency, power_kw, notes)
    _forward(unit, curvature, penalty, knots, notes, met_at)
    _backward(unit, penalty, notes, met_at)
    _powers(unit.efficiency, notes, power_kw)
    _clip_schedule(unit, power_kw, short_kwh)


@kernel
def _thresholds(
    price: FloatArray,
    curvature: FloatArray,
    throughput: FloatArray,
    wear: float,
    efficiency: float,
    power_kw: FloatArray,
    notes: FloatArray,
) -> None:
    """Note for each step the values of energy above which the unit charges, and below which it discharges."""
    inverse = 1 / efficiency
    for t in range(len(power_kw)):
        charge = (price[t] + throughput[t]) * inverse
        discharge = (price[t] - throughput[t] - wear) * efficiency
        if discharge > charge:
            charge = discharge = discharge if power_kw[t] < 0 else charge
        notes[t, _CHARGE], notes[t, _DISCHARGE], notes[t, _KW_PER_VALUE] = charge, discharge, 1 / curvature[t]


@kernel
def _forward(
    unit: Unit, curvature: FloatArray, penalty: FloatArray, knots: FloatArray, notes: FloatArray, met_at: FloatArray
) -> None:
    """Build E step by step, and note the values at which the energy bounds clip it."""
    bounds, step_h, bottom, efficiency, retention, floor_step, floor_kwh = unit
    top, inverse, floor = bottom, 1 / efficiency, 0
    head = tail = 2 * (len(bounds) + len(floor_step))
    for t in range(len(bounds)):
        if retention != 1:
            for k in range(head, tail):
                value, change = get(knots, k)
                put(knots, k, (value / retention, change * retention**2))
        low_kw, high_kw = bounds[t, POWER_MIN], bounds[t, POWER_MAX]
        charge, discharge = notes[t, _CHARGE], notes[t, _DISCHARGE]
        start, end = discharge + low_kw * curvature[t] * efficiency, charge + high_kw * curvature[t] * inverse
        slope = step_h * notes[t, _KW_PER_VALUE]
        if efficiency == 1 and charge == discharge:
            head = insert_low(knots, head, tail, (start, slope))
            tail = insert_high(knots, head, tail, (end, -slope))
        else:
            if low_kw < 0:
                head = insert_low(knots, head, tail, (discharge, -slope * inverse**2))
                head = insert_low(knots, head, tail, (start, slope * inverse**2))
            if high_kw > 0:
                tail = insert_high(knots, head, tail, (charge, slope * efficiency**2))
                tail = insert_high(knots, head, tail, (end, -slope * efficiency**2))
        bottom, top = retention * bottom + step_h * inverse * low_kw, retention * top + step_h * efficiency * high_kw
        head, notes[t, _LOWEST] = _clip_below(knots, head, tail, bounds[t, ENERGY_MIN] - bottom)
        tail, notes[t, _HIGHEST] = _clip_above(knots, head, tail, top - bounds[t, ENERGY_MAX])
        bottom, top = max(bottom, bounds[t, ENERGY_MIN]), min(top, bounds[t, ENERGY_MAX])
        while floor < len(floor_step) and floor_step[floor] == t:
            head, met_at[floor] = _apply_floor(knots, head, tail, floor_kwh[floor] - bottom, penalty[floor])
            floor += 1


@kernel
def _find_rise(knots: FloatArray, head: int, tail: int, height_kwh: float) -> tuple[int, float, float]:
    """Find where E has risen by a positive height. Return the next knot, the value, and the slope there."""
    value, slope = get(knots, head)
    for k in range(head + 1, tail):
        knot, change = get(knots, k)
        rise_kwh = slope * (knot - value)
        if rise_kwh >= height_kwh:
            # Slopes that cancel only to rounding could put the value beyond its segment, and unsort the knots.
            return k, min(value + height_kwh / slope, knot), slope
        height_kwh -= rise_kwh
        value, slope = knot, slope + change
    return tail, value, 0.0


@kernel
def _clip_below(knots: FloatArray, head: int, tail: int, height_kwh: float) -> tuple[int, float]:
    """Cut a height off the bottom of E. Returns the new head, and the value below which E is now flat."""
    if height_kwh <= _ROUNDING_KWH or head == tail:
        return head, -np.inf
    head, value, slope = _find_rise(knots, head, tail, height_kwh)
    if head < tail:
        head -= 1
        put(knots, head, (value, slope))
    return head, value


@kernel
def _clip_above(knots: FloatArray, head: int, tail: int, height_kwh: float) -> tuple[int, float]:
    """Cut a height off the top of E. Returns the new tail, and the value above which E is then flat."""
    if height_kwh <= _ROUNDING_KWH or head == tail:
        return tail, np.inf
    value, descent = get(knots, tail - 1)
    for k in range(tail - 2, head - 1, -1):
        knot, change = get(knots, k)
        fall_kwh = descent * (knot - value)
        if fall_kwh >= height_kwh:
            value = max(value + height_kwh / descent, knot)
            put(knots, k + 1, (value, descent))
            return k + 2, value
        height_kwh -= fall_kwh
        value, descent = knot, descent + change
    return head, value


@kernel
def _apply_floor(knots: FloatArray, head: int, tail: int, height_kwh: float, penalty: float) -> tuple[int, float]:
    """Move the part of E below a floor to lower values by the penalty, since energy there is worth that much more.

    Returns the new head, and the value at which the floor was met before the move.
    """
    if height_kwh <= 0 or head == tail:
        return head, -np.inf
    split, value, slope = _find_rise(knots, head, tail, height_kwh)
    for k in range(head, split):
        knot, change = get(knots, k)
        put(knots, k - 2, (knot - penalty, change))
    put(knots, split - 2, (value - penalty, -slope))
    put(knots, split - 1, (value, slope))
    return head - 2, value


@kernel
def _backward(unit: Unit, penalty: FloatArray, notes: FloatArray, met_at: FloatArray) -> None:
    """Note each step's value of energy, going back from zero after the last step."""
    steps, retention, floor_step = len(unit.bounds), unit.retention, unit.floor_step
    value, floor = 0.0, len(floor_step) - 1
    for t in range(steps - 1, -1, -1):
        while floor >= 0 and floor_step[floor] == t:
            value = min(max(met_at[floor], value), value + penalty[floor])
            floor -= 1
        value = max(min(value, notes[t, _HIGHEST]), notes[t, _LOWEST])
        notes[t, _VALUE] = value
        value *= retention


@kernel
def _powers(efficiency: float, notes: FloatArray, power_kw: FloatArray) -> None:
    """Write each step's best power at its value of energy."""
    inverse = 1 / efficiency
    for t in range(len(power_kw)):
        up, down = max(notes[t, _VALUE] - notes[t, _CHARGE], 0.0), min(notes[t, _VALUE] - notes[t, _DISCHARGE], 0.0)
        power_kw[t] = (up * efficiency + down * inverse) * notes[t, _KW_PER_VALUE]


@kernel
def _clip_schedule(unit: Unit, power_kw: FloatArray, short_kwh: FloatArray) -> None:
    """Clip the powers to their bounds, keep rounding from carrying the energy out of its own, and note shortfalls."""
    bounds, step_h, energy_kwh, efficiency, retention, floor_step, floor_kwh = unit
    gain_h, loss_h, floor = step_h * efficiency, step_h / efficiency, 0
    for t in range(len(bounds)):
        power = min(max(power_kw[t], bounds[t, POWER_MIN]), bounds[t, POWER_MAX])
        kept_kwh = retention * energy_kwh
        energy_kwh = kept_kwh + (gain_h * max(power, 0.0) + loss_h * min(power, 0.0))
        if max(bounds[t, ENERGY_MIN] - energy_kwh, energy_kwh - bounds[t, ENERGY_MAX]) > _TOLERANCE_KWH:
            energy_kwh = min(max(energy_kwh, bounds[t, ENERGY_MIN]), bounds[t, ENERGY_MAX])
            power = (energy_kwh - kept_kwh) / (gain_h if energy_kwh > kept_kwh else loss_h)
            power = min(max(power, bounds[t, POWER_MIN]), bounds[t, POWER_MAX])
        power_kw[t] = power
        while floor < len(floor_step) and floor_step[floor] == t:
            short_kwh[floor] = max(floor_kwh[floor] - energy_kwh, 0.0)
            floor += 1


@compiled()
def fit(fleet: Packed, power_kw: FloatArray, short_kwh: FloatArray) -> None:
    """Move nearly feasible schedules, shape (N, T), into their bounds, and overwrite the floors' shortfalls."""
    for j in range(len(power_kw)):
        _clip_schedule(unit_of(fleet, j), power_kw[j, fleet.first[j] :], short_kwh[fleet.floor[j] :])
