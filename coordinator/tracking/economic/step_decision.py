"""The choice of one step: the batteries' power and the PV's curtailment with the least cost, now and later.

    minimise over p    step cost(load + p + curtailment) + cost-to-go(energy after p)

The step cost is linear between a few corners, such as zero import and the plan, but for small squared terms. The
cost-to-go is linear between the points of an energy grid. So the best power is found among the corners of the two,
whether or not the costs are convex.
"""

from typing import Any, NamedTuple

import numpy as np

from codispatch.coordinator.compiled_costs import energy_cost_per_h, imbalance_cost_per_h, wear_cost_per_h
from codispatch.coordinator.losses import stored_kw, terminal_kw
from codispatch.coordinator.tracking.limit_margin import USABLE_HEADROOM
from codispatch.model.arrays import FloatArray
from codispatch.model.compilation import compiled

FIXED_POWER, ON_PLAN, FIXED_ENERGY = range(3)
"""What settles a chosen power: a bound or a corner of the tariff, the plan, or the energy that it leads to."""

_TIE = 1e-9  # Of a step's cost at rated power. Of two choices that are closer, the one that is tried first stands.


PerStep = FloatArray | float
Step = Any
"""One row of `StepTerms.table()`."""


class StepTerms(NamedTuple):
    """The prices and limits of each of T steps, and the stationary batteries summed into one."""

    step_h: float
    import_per_kwh: PerStep
    export_per_kwh: PerStep
    import_per_kw2h: float
    export_per_kw2h: float
    above_per_kwh: PerStep  # the tariff's price on an import above the plan
    below_per_kwh: PerStep
    imbalance_per_kw2h: PerStep
    follow_per_kwh: PerStep  # what following the plan is worth to the batteries, beyond the tariff
    follow_per_kw2h: PerStep
    paid_peak_kw: float  # the month's peak so far, under a demand charge
    above_paid_peak_per_kwh: float  # small, since a higher peak is likely to come anyway
    expected_peak_kw: float  # the lowest peak that the batteries can be expected to hold
    above_expected_peak_per_kwh: float
    import_limit_kw: PerStep
    export_limit_kw: PerStep
    limit_per_kwh: float
    jump_kw: float  # by which the load may pass those limits before that is measured
    curtailable_kw: PerStep
    power_min_kw: PerStep
    power_max_kw: PerStep
    energy_min_kwh: PerStep
    reserve_kwh: PerStep  # the energy below which only a limit may take the batteries
    kept_for_peak_kwh: PerStep  # the same for a limit or the expected peak, but they need not charge up to it
    energy_max_kwh: PerStep
    efficiency: float
    retention: float
    wear_per_kwh: float
    grid_start_kwh: float  # the first point of the grid on which the cost-to-go is known
    grid_step_kwh: float

    def table(self) -> Any:
        """Return a record for each step, which compiled code can read by name."""
        return np.rec.fromarrays(np.broadcast_arrays(*self), dtype=[(name, float) for name in self._fields]).view(
            np.ndarray
        )


@compiled(error_model="numpy", inline="always")
def _import_cost_per_h(step: Step, import_kw: float, plan_kw: float) -> float:
    """Return the hourly cost of an import: energy, imbalance, demand charge, and the penalty on passing a limit."""
    return (
        energy_cost_per_h(
            import_kw, step.import_per_kwh, step.export_per_kwh, step.import_per_kw2h, step.export_per_kw2h
        )
        + imbalance_cost_per_h(import_kw - plan_kw, step.above_per_kwh, step.below_per_kwh, step.imbalance_per_kw2h)
        + step.above_paid_peak_per_kwh * max(import_kw - step.paid_peak_kw, 0.0)
        + step.above_expected_peak_per_kwh * max(import_kw - step.expected_peak_kw, 0.0)
        + step.limit_per_kwh * max(import_kw - step.import_limit_kw, -import_kw - step.export_limit_kw, 0.0)
    )


@compiled(error_model="numpy")
def curtailment_kw(step: Step, import_kw: float, plan_kw: float) -> float:
    """Return the PV that it pays to curtail at an import, or that the export limit requires."""
    best_kw = 0.0
    least_per_h = _import_cost_per_h(step, import_kw, plan_kw)
    highest_kw = min(step.import_limit_kw, step.expected_peak_kw)
    for corner_kw in (-step.export_limit_kw, 0.0, plan_kw, min(step.paid_peak_kw, highest_kw), highest_kw):
        curtailed_kw = min(corner_kw - import_kw, step.curtailable_kw)
        if curtailed_kw > 0:
            per_h = _import_cost_per_h(step, import_kw + curtailed_kw, plan_kw)
            if per_h < least_per_h - _TIE * step.limit_per_kwh * abs(curtailed_kw - best_kw):
                best_kw, least_per_h = curtailed_kw, per_h
    return best_kw


@compiled(error_model="numpy", inline="always")
def step_cost(step: Step, load_kw: float, power_kw: float, plan_kw: float) -> float:
    """Return the cost of a step in which the batteries draw `power_kw`, and PV is curtailed as far as that pays."""
    import_kw = load_kw + power_kw
    if step.curtailable_kw > 0:
        import_kw += curtailment_kw(step, import_kw, plan_kw)
    follow_per_h = imbalance_cost_per_h(
        import_kw - plan_kw, step.follow_per_kwh, step.follow_per_kwh, step.follow_per_kw2h
    )
    wear_per_h = wear_cost_per_h(power_kw, step.wear_per_kwh)
    return step.step_h * (_import_cost_per_h(step, import_kw, plan_kw) + follow_per_h + wear_per_h)


@compiled(error_model="numpy", inline="always")
def energy_after_kwh(step: Step, energy_kwh: float, power_kw: float) -> float:
    """Return the batteries' energy after a step at this power."""
    return step.retention * energy_kwh + step.step_h * stored_kw(power_kw, step.efficiency)


@compiled(error_model="numpy", inline="always")
def _power_to_kw(step: Step, energy_kwh: float, after_kwh: float) -> float:
    return terminal_kw((after_kwh - step.retention * energy_kwh) / step.step_h, step.efficiency)


@compiled(error_model="numpy", inline="always")
def interpolate(step: Step, values: FloatArray, energy_kwh: float) -> float:
    """Return the value at an energy, from those on the energy grid. Beyond its ends, the last slopes go on."""
    position = (energy_kwh - step.grid_start_kwh) / step.grid_step_kwh
    point = min(max(int(position), 0), len(values) - 2)
    return values[point] + (position - point) * (values[point + 1] - values[point])


@compiled(error_model="numpy", inline="always")
def power_range_kw(step: Step, energy_kwh: float, load_kw: float) -> tuple[float, float]:
    """Return the least and the most power that the batteries may take. They give up their reserve only for a limit."""
    for_limit_kw = min(_power_to_kw(step, energy_kwh, step.reserve_kwh), step.import_limit_kw - load_kw)
    for_peak_kw = least_beside_peak_kw(step, load_kw, _power_to_kw(step, energy_kwh, step.kept_for_peak_kwh))
    low_kw = max(for_limit_kw, for_peak_kw, _power_to_kw(step, energy_kwh, step.energy_min_kwh))
    high_kw = min(max(_power_to_kw(step, energy_kwh, step.energy_max_kwh), step.power_min_kw), step.power_max_kw)
    return clear_of_jumps(step, load_kw, min(max(low_kw, step.power_min_kw), high_kw), high_kw)


@compiled(error_model="numpy", inline="always")
def least_beside_peak_kw(step: Step, load_kw: float, to_kept_kw: float) -> float:
    """Return the batteries' least power, if `to_kept_kw` would leave them just the energy that is kept for the peak."""
    return min(to_kept_kw, 0.0, min(step.import_limit_kw, step.expected_peak_kw) - load_kw)


@compiled(error_model="numpy", inline="always")
def clear_of_jumps(step: Step, load_kw: float, low_kw: float, high_kw: float) -> tuple[float, float]:
    """Narrow a range of the batteries' power, so that they leave room under the limits for a jump of the load."""
    if not step.jump_kw:
        return low_kw, high_kw
    to_import_kw, to_export_kw = step.import_limit_kw - load_kw, step.export_limit_kw + load_kw
    most_kw = max(to_import_kw - step.jump_kw, USABLE_HEADROOM * to_import_kw, -to_export_kw, 0.0)
    least_kw = -max(to_export_kw - step.jump_kw, USABLE_HEADROOM * to_export_kw, -to_import_kw, 0.0)
    return min(max(low_kw, least_kw), most_kw), min(max(high_kw, least_kw), most_kw)


@compiled(error_model="numpy")
def best_power(
    step: Step,
    cost_to_go: FloatArray,
    energy_kwh: float,
    load_kw: float,
    plan_kw: float,
    low_kw: float,
    high_kw: float,
    samples: int,
) -> tuple[float, int]:
    """Return the batteries' best power from `low_kw` to `high_kw`, and what settles it.

    `cost_to_go` is that of the energy at the step's end, on the energy grid. So many evenly spaced `samples` of the
    power are tried besides the corners, for the sake of the squared terms.
    """
    tie = _TIE * step.limit_per_kwh * step.step_h * (high_kw - low_kw)
    best_kw, settled_by, least = low_kw, FIXED_POWER, np.inf
    corners_kw = (plan_kw, 0.0, step.paid_peak_kw, step.expected_peak_kw, step.import_limit_kw, -step.export_limit_kw)
    corners = len(corners_kw) * (2 if step.curtailable_kw > 0 else 1)  # Each with no PV curtailed, and with all.
    for choice in range(corners + 3 + samples):
        if choice < corners:
            curtailed_kw = step.curtailable_kw if choice >= len(corners_kw) else 0.0
            power_kw = corners_kw[choice % len(corners_kw)] - curtailed_kw - load_kw
            cause = ON_PLAN if choice % len(corners_kw) == 0 else FIXED_POWER
        elif choice == corners:
            power_kw, cause = 0.0, FIXED_POWER
        elif choice == corners + 1:
            power_kw, cause = low_kw, FIXED_ENERGY if low_kw > step.power_min_kw else FIXED_POWER
        elif choice == corners + 2:
            power_kw, cause = high_kw, FIXED_ENERGY if high_kw < step.power_max_kw else FIXED_POWER
        else:
            power_kw, cause = low_kw + (high_kw - low_kw) * (choice - corners - 2) / (samples + 1), FIXED_POWER
        if low_kw <= power_kw <= high_kw:
            later = interpolate(step, cost_to_go, energy_after_kwh(step, energy_kwh, power_kw))
            total = step_cost(step, load_kw, power_kw, plan_kw) + later
            if total < least - tie:
                best_kw, settled_by, least = power_kw, cause, total
    first = int(np.ceil((energy_after_kwh(step, energy_kwh, low_kw) - step.grid_start_kwh) / step.grid_step_kwh))
    last = int(np.floor((energy_after_kwh(step, energy_kwh, high_kw) - step.grid_start_kwh) / step.grid_step_kwh))
    for point in range(max(first, 0), min(last + 1, len(cost_to_go))):
        power_kw = _power_to_kw(step, energy_kwh, step.grid_start_kwh + point * step.grid_step_kwh)
        total = step_cost(step, load_kw, power_kw, plan_kw) + cost_to_go[point]
        if total < least - tie:
            best_kw, settled_by, least = power_kw, FIXED_ENERGY, total
    return best_kw, settled_by
