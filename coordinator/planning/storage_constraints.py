"""Paths of time-varying batteries, as convex constraints that burn no energy.

Stored energy is concave in the power. So a floor under it is convex, but a ceiling is not, and the usual relaxation
keeps a ceiling by charging and discharging at once. Here the ceiling binds a tangent instead, which is never below the
true energy, and equals it where the power has the sign that the tangent was taken at.
"""

import cvxpy as cp
import numpy as np
from scipy import sparse

from codispatch.coordinator.aggregation.simulate import Trajectory, simulate_tracking, with_early_requirements
from codispatch.coordinator.planning.two_stage import CopperPlateModel, FirstStagePlan
from codispatch.model.arrays import FloatArray
from codispatch.model.flexibility import Flexibility

ROUNDING = 1e-6
"""In multiples of `unit_kw`."""


def unit_kw(pool: CopperPlateModel) -> float:
    """Problems are stated in multiples of this, so that a home and a substation look alike to the solver."""
    battery = pool.battery
    range_kw = (battery.energy_max_kwh - battery.energy_min_kwh).max() / battery.step_h
    return float(max(np.abs(pool.scenario_load_kw).max(), min(battery.rated_kw[0], range_kw))) or 1.0


def at_least_kwh(batteries: Flexibility, power_kw: cp.Expression) -> tuple[cp.Variable, list[cp.Constraint]]:
    """An energy that can be anything up to the true one, and the constraints that make it so."""
    energy_kwh, efficiency = cp.Variable(power_kw.shape), batteries.efficiency[:, None] * np.ones(power_kw.shape)
    stored_kw = _stored_kw(batteries, energy_kwh)
    return energy_kwh, [stored_kw <= cp.multiply(gain, power_kw) for gain in (efficiency, 1 / efficiency)]


def at_most_kwh(
    batteries: Flexibility, power_kw: cp.Expression, about_kw: FloatArray
) -> tuple[cp.Variable, list[cp.Constraint]]:
    """The tangent to the energy at an earlier power, and the constraints that make it so."""
    sign = np.sign(about_kw) * (np.abs(about_kw) > ROUNDING)
    energy_kwh, gain = cp.Variable(power_kw.shape), batteries.efficiency[:, None] ** sign
    return energy_kwh, [_stored_kw(batteries, energy_kwh) == cp.multiply(gain, power_kw)]


def within_bounds(batteries: Flexibility, power_kw: cp.Expression, known: Trajectory) -> list[cp.Constraint]:
    """The `known` paths always meet these: a bound that the sum's one efficiency puts out of reach yields to them."""
    least_kwh, least = at_least_kwh(batteries, power_kw)
    most_kwh, most = at_most_kwh(batteries, power_kw, known.power_kw)
    rating = [power_kw >= batteries.power_min_kw, power_kw <= batteries.power_max_kw]
    due = least_kwh >= np.minimum(batteries.energy_due_kwh, known.energy_kwh)
    capacity = most_kwh <= np.maximum(batteries.energy_max_kwh, known.energy_kwh)
    return [*least, *most, *rating, due, capacity]


def outline_of(pool: CopperPlateModel, open_kw: FloatArray, solver: str) -> FirstStagePlan:
    """For a commitment of the open steps, with no reserve.

    Where the mean forecast takes the sum past a limit of the connection, the outline passes it by as much. It is for
    the real units to settle that, by curtailing or by giving up due energy, and it must not count as an imbalance.
    """
    band, battery, first = pool.request.band, pool.battery, len(pool.inherited_kw)
    import_kw = np.append(pool.inherited_kw, band[first:].clip(open_kw))
    asked_kw = np.append(pool.inherited_kw, open_kw) - pool.load_kw
    power_kw = simulate_tracking(with_early_requirements(battery), asked_kw[None]).power_kw[0]
    actual_kw = pool.load_kw + power_kw
    import_kw[first:] += (actual_kw - band.clip(actual_kw))[first:]
    return FirstStagePlan(import_kw, power_kw, battery.energy_due_kwh[0], battery.energy_max_kwh[0], solver)


def _stored_kw(batteries: Flexibility, energy_kwh: cp.Variable) -> cp.Expression:
    steps, kept = batteries.steps, batteries.retention[:, None] * np.ones(energy_kwh.shape)
    before_kwh = energy_kwh @ sparse.eye_array(steps, k=1) + np.outer(batteries.energy_kwh, np.arange(steps) == 0)
    return (energy_kwh - cp.multiply(kept, before_kwh)) / batteries.step_h
