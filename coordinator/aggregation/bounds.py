"""Check a caller's arrays of bounds, and turn them into a `Flexibility` whose bounds are tight."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from codispatch.model.arrays import BoolArray, FloatArray, ratio
from codispatch.model.errors import InputError
from codispatch.model.flexibility import Flexibility

_FAULTS_OF_A_KIND = 3


def as_numbers(name: str, value: ArrayLike, shape: tuple[int, ...]) -> FloatArray:
    """Broadcast an argument to a shape, or raise `InputError`. For a table, a flat array is per device."""
    try:
        numbers = np.array(value, dtype=float)
        return np.broadcast_to(numbers[:, None] if numbers.ndim == 1 and len(shape) == 2 else numbers, shape)
    except (ValueError, TypeError):
        flat = f", or {shape[:1]}" if len(shape) == 2 else ""
        raise InputError(f"{name} must be one number, or numbers of shape {shape}{flat}.") from None


def as_number(name: str, value: object, *, above: float = -np.inf) -> float:
    """Return an argument as one finite float, or raise `InputError`."""
    if not isinstance(value, Real) or not above < value < np.inf:  # type: ignore[operator]
        raise InputError(f"{name} must be one finite number{'' if np.isinf(above) else f' above {above:g}'}.")
    return float(value)


def as_whole(name: str, value: object, *, least: int, most: float = np.inf) -> int:
    """Return an argument as an integer within its range, or raise `InputError`."""
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least}{'' if np.isinf(most) else f' to {most}'}.")
    return int(value)


def checked(
    bounds: dict[str, FloatArray],
    initial_kwh: FloatArray,
    efficiency: FloatArray,
    step_h: float,
    names: Sequence[object],
) -> Flexibility:
    """Return the units as given, or raise `InputError` with the faults in their bounds.

    Infinite energy bounds are replaced by finite ones that the unit can never pass.
    """
    low_kw, high_kw, low_kwh, high_kwh = bounds.values()
    checks: list[tuple[BoolArray, str]] = [(np.isnan(table), f"{name} is NaN") for name, table in bounds.items()]
    checks += [
        (np.isinf(low_kw) | np.isinf(high_kw), "a power bound is infinite"),
        (low_kw > high_kw, "power_min_kw is above power_max_kw"),
        (
            (low_kw <= high_kw) & ((low_kw > 0) | (high_kw < 0)),
            "the power bounds exclude 0; move the fixed part to load_kw",
        ),
        ((low_kwh > high_kwh) | (low_kwh == np.inf) | (high_kwh == -np.inf), "energy_min_kwh is above energy_max_kwh"),
        (~np.isfinite(initial_kwh), "initial_kwh is not a finite number"),
        (~((efficiency > 0) & (efficiency <= 1)), "efficiency must be above 0 and at most 1"),
    ]
    faults = []
    for wrong, cause in checks:
        devices = np.flatnonzero(wrong.any(axis=1) if wrong.ndim == 2 else wrong)
        for device in devices[:_FAULTS_OF_A_KIND]:
            step = f", step {np.argmax(wrong[device])}" if wrong.ndim == 2 else ""
            faults.append(f"Device {names[device]!r}{step}: {cause}.")
        if len(devices) > _FAULTS_OF_A_KIND:
            faults.append(f"So it is with {len(devices) - _FAULTS_OF_A_KIND} more devices.")
    if faults:
        raise InputError(*faults)
    if np.isinf(low_kwh).any() or np.isinf(high_kwh).any():
        reach_kwh = (step_h * (high_kw - low_kw).sum(axis=1) / efficiency)[:, None]
        low_kwh = np.where(np.isinf(low_kwh), np.minimum(initial_kwh[:, None] - reach_kwh, high_kwh), low_kwh)
        high_kwh = np.where(np.isinf(high_kwh), np.maximum(initial_kwh[:, None] + reach_kwh, low_kwh), high_kwh)
    return replace(Flexibility.lossless(step_h, initial_kwh, low_kw, high_kw, low_kwh, high_kwh), efficiency=efficiency)


def as_curtailment(units: Flexibility, generates: BoolArray) -> tuple[Flexibility, FloatArray]:
    """Turn generators into units that consume what is curtailed, so that zero power means full output.

    Return the units, and the uncurtailed output, shape (N, T), which added to their power gives the true one.
    """
    output_kw = np.where(generates[:, None], units.power_min_kw, 0)
    if not generates.any():
        return units, output_kw
    generator, start_kwh = generates[:, None], units.energy_kwh[:, None]
    floor_kwh = np.where(generator, start_kwh, units.energy_min_kwh)
    ceiling_kwh = np.where(generator, start_kwh - units.step_h * np.cumsum(output_kw, axis=1), units.energy_max_kwh)
    powers_kw = units.power_min_kw - output_kw, units.power_max_kw - output_kw
    curtailing = Flexibility.lossless(units.step_h, units.energy_kwh, *powers_kw, floor_kwh, ceiling_kwh)
    efficiency = np.where(generates, 1, units.efficiency)
    return replace(curtailing, port=generates.astype(np.int64), efficiency=efficiency), output_kw


def tighten_energy_bounds(units: Flexibility) -> Flexibility:
    """Narrow the energy bounds to those from which all later bounds can be met.

    A forward pass first relaxes the bounds that cannot be reached, and a backward pass then narrows them. A floor above
    the initial energy becomes required energy, which a limit may overrule.
    """
    low_kwh, high_kwh = (np.array(bound.T, order="C") for bound in (units.energy_min_kwh, units.energy_max_kwh))
    down_kwh, up_kwh = (units.step_h * units.stored_kw(power).T for power in (units.power_min_kw, units.power_max_kw))
    least_kwh = most_kwh = units.energy_kwh
    unmet_kwh = np.zeros(len(units))
    for step in range(units.steps):
        least_kwh, most_kwh = least_kwh + down_kwh[step], most_kwh + up_kwh[step]
        unmet_kwh = np.maximum.reduce([unmet_kwh, low_kwh[step] - most_kwh, least_kwh - high_kwh[step]])
        low_kwh[step], high_kwh[step] = np.minimum(low_kwh[step], most_kwh), np.maximum(high_kwh[step], least_kwh)
        least_kwh, most_kwh = np.maximum(least_kwh, low_kwh[step]), np.minimum(most_kwh, high_kwh[step])
    floor_kwh = np.minimum(low_kwh, units.energy_kwh)
    for step in reversed(range(1, units.steps)):
        for bound_kwh in (low_kwh, floor_kwh):
            bound_kwh[step - 1] = np.maximum(bound_kwh[step - 1], bound_kwh[step] - up_kwh[step])
        high_kwh[step - 1] = np.minimum(high_kwh[step - 1], high_kwh[step] - down_kwh[step])
    return replace(
        units,
        energy_min_kwh=floor_kwh.T,
        energy_max_kwh=high_kwh.T,
        energy_due_kwh=low_kwh.T,
        final_kwh=floor_kwh[-1],
        unmet_kwh=unmet_kwh,
    )


def laxity_h(units: Flexibility, step: int, energy_kwh: FloatArray) -> FloatArray:
    """Return how long each unit can stay idle from a step on, or infinity if it has all that will be required."""
    lacking_kwh = units.energy_due_kwh[:, step:] - energy_kwh[:, None]
    rows = np.arange(len(units))
    first_due = np.argmax(lacking_kwh > 0, axis=1)
    full_kwh = units.step_h * units.efficiency * units.power_max_kw[rows, step + first_due]
    share = ratio(lacking_kwh[rows, first_due], full_kwh, otherwise=1)
    return np.where(lacking_kwh[rows, first_due] > 0, units.step_h * (first_due + 1 - share), np.inf)
