"""The energy of time-varying batteries as convex constraints that burn no energy, for `scenario` and `offset`.

Stored energy is concave in the power. So a floor under it is convex, but a ceiling is not, and the usual relaxation
keeps a ceiling by charging and discharging at once. Here the ceiling binds a tangent instead, as in the convex-concave
procedure. The tangent is never below the true energy, and equals it where the power has the sign that it was taken at.
"""

import cvxpy as cp
import numpy as np
from scipy import sparse

from codispatch.coordinator.aggregation.simulate import Trajectory, simulate_tracking, with_early_requirements
from codispatch.coordinator.planning.two_stage import CopperPlateModel, FirstStagePlan
from codispatch.model.arrays import FloatArray
from codispatch.model.flexibility import Flexibility
from codispatch.model.solver_report import SolverReport

ROUNDING = 1e-6
"""A power that counts as zero, in multiples of the base power."""


def base_power_kw(model: CopperPlateModel) -> float:
    """Return the base of the per-unit system, in which a home and a substation look alike to the solver."""
    battery = model.battery
    range_kw = (battery.energy_max_kwh - battery.energy_min_kwh).max() / battery.step_h
    return float(max(np.abs(model.scenario_load_kw).max(), min(battery.rated_kw[0], range_kw))) or 1.0


def energy_lower_bound(batteries: Flexibility, power_kw: cp.Expression) -> tuple[cp.Variable, list[cp.Constraint]]:
    """Return an energy that can be anything up to the true one, and the constraints that make it so."""
    energy_kwh = cp.Variable(power_kw.shape)
    efficiency = batteries.efficiency[:, None] * np.ones(power_kw.shape)
    stored_kw = _stored_kw(batteries, energy_kwh)
    return energy_kwh, [stored_kw <= cp.multiply(gain, power_kw) for gain in (efficiency, 1 / efficiency)]


def energy_upper_bound(
    batteries: Flexibility, power_kw: cp.Expression, tangent_at_kw: FloatArray
) -> tuple[cp.Variable, list[cp.Constraint]]:
    """Return the tangent to the energy at an earlier power, and the constraints that define it."""
    sign = np.sign(tangent_at_kw) * (np.abs(tangent_at_kw) > ROUNDING)
    energy_kwh = cp.Variable(power_kw.shape)
    gain = batteries.efficiency[:, None] ** sign
    return energy_kwh, [_stored_kw(batteries, energy_kwh) == cp.multiply(gain, power_kw)]


def within_bounds(batteries: Flexibility, power_kw: cp.Expression, previous: Trajectory) -> list[cp.Constraint]:
    """Return the batteries' power and energy bounds, with the tangent taken at a previous trajectory.

    That trajectory always meets them: a bound that the sum's single efficiency puts out of reach yields to it.
    """
    lower_kwh, lower_balance = energy_lower_bound(batteries, power_kw)
    upper_kwh, upper_balance = energy_upper_bound(batteries, power_kw, previous.power_kw)
    rating = [power_kw >= batteries.power_min_kw, power_kw <= batteries.power_max_kw]
    due = lower_kwh >= np.minimum(batteries.energy_due_kwh, previous.energy_kwh)
    capacity = upper_kwh <= np.maximum(batteries.energy_max_kwh, previous.energy_kwh)
    return [*lower_balance, *upper_balance, *rating, due, capacity]


def plan_for_commitment(model: CopperPlateModel, open_kw: FloatArray, solver: SolverReport) -> FirstStagePlan:
    """Return the first-stage plan for an import in the open steps, with no reserve.

    Where the mean forecast takes the sum past a limit of the connection, the plan passes it by as much. The real units
    have to resolve that, by curtailing or by giving up due energy, and it must not count as an imbalance.
    """
    band = model.request.band
    first = len(model.inherited_kw)
    import_kw = np.append(model.inherited_kw, band[first:].clip(open_kw))
    set_point_kw = np.append(model.inherited_kw, open_kw) - model.load_kw
    power_kw = simulate_tracking(with_early_requirements(model.battery), set_point_kw[None]).power_kw[0]
    actual_kw = model.load_kw + power_kw
    import_kw[first:] += (actual_kw - band.clip(actual_kw))[first:]
    return model.plan_without_reserve(import_kw, power_kw, solver)


def _stored_kw(batteries: Flexibility, energy_kwh: cp.Variable) -> cp.Expression:
    """Return the rate of storing that a path of the energy implies."""
    steps = batteries.steps
    retention = batteries.retention[:, None] * np.ones(energy_kwh.shape)
    before_kwh = energy_kwh @ sparse.eye_array(steps, k=1) + np.outer(batteries.energy_kwh, np.arange(steps) == 0)
    return (energy_kwh - cp.multiply(retention, before_kwh)) / batteries.step_h
