"""Receding-horizon control of a charging station: at every step, schedule each unit anew against the commitment.

References
----------
Appino's thesis, problem (6.2). Its imbalance enters linearly, which is a misprint; here it is absolute, and a little
cheaper the later it comes, so that the plan holds for as long as it can. The batteries' losses are held constant and
then corrected, since a relaxation would burn energy to meet the plan.
"""

from dataclasses import replace

import clarabel
import numpy as np
from scipy import sparse

from codispatch.coordinator.tracking.solvers import solve_conic
from codispatch.model.arrays import FloatArray, ratio
from codispatch.model.events import Event, UnsolvedError
from codispatch.model.flexibility import Flexibility

_IMBALANCE_WEIGHT = 1000.0  # Per kW in the first step.
_IMBALANCE_DISCOUNT = 0.5  # The share of its weight that an imbalance has lost by the horizon's end.
_SURPLUS_WEIGHT = 0.03  # Per kWh² in the car that leaves last. It rises by as much for each earlier departure.
_POWER_WEIGHT = 1e-3  # Per kW² of each unit. It picks the smoothest among equally good schedules.
_MOST_PASSES = 6
_LOSS_TOLERANCE = 1e-3  # Of a unit's rating.


def with_curtailment(units: Flexibility, curtailable_kw: FloatArray) -> Flexibility:
    """Add the PV that may be turned down as one more unit, all of whose energy is a reserve."""
    if not curtailable_kw.any():
        return units
    most_kw, zeros = curtailable_kw[None], np.zeros((1, units.steps))
    most_kwh = units.step_h * most_kw.cumsum(axis=1)
    curtailment = Flexibility.lossless(units.step_h, np.zeros(1), zeros, most_kw, zeros, most_kwh)
    return Flexibility.join([units, replace(curtailment, reserve_kwh=most_kwh[:, -1])])


def receding_powers(units: Flexibility, asked_kw: FloatArray) -> FloatArray:
    """Return the schedules, shape (N, T), that minimise

        Σ imbalance weight * |Σ p − asked| + Σ surplus weight * max(final energy − need, 0)² + power weight * Σ p²

    The unknowns are, in this order, the energies, the powers, the imbalances above and below, and the surpluses.
    """
    units = units.without_final_soc().with_final_due()
    count, steps = units.power_max_kw.shape
    size = count * steps
    matrix, upper = _constraints(units)
    imbalance = _IMBALANCE_WEIGHT * (1 - _IMBALANCE_DISCOUNT * np.arange(steps) / steps)
    linear = np.concatenate([np.zeros(2 * size), imbalance, imbalance, np.zeros(count)])
    weights = [np.zeros(size), np.full(size, _POWER_WEIGHT), np.zeros(2 * steps), _surplus_weights(units)]
    hessian = sparse.diags_array(2 * np.concatenate(weights), format="csc")
    cones = [clarabel.ZeroConeT(size + steps), clarabel.NonnegativeConeT(len(upper))]
    loss_kw = np.zeros((count, steps))
    for attempt in range(_MOST_PASSES):
        gain_kwh = -units.step_h * loss_kw
        gain_kwh[:, 0] += units.retention * units.energy_kwh
        solution = solve_conic(hessian, linear, matrix, np.concatenate([gain_kwh.ravel(), asked_kw, upper]), cones)
        if solution is None:
            if not attempt:
                raise UnsolvedError(Event.SOLVER_FAILED)
            break  # The losses put a bound just out of reach.
        power_kw = solution[size : 2 * size].reshape(count, steps)
        before_kw, loss_kw = loss_kw, power_kw - units.stored_kw(power_kw)
        if (ratio(np.abs(loss_kw - before_kw).max(axis=1), units.rated_kw, otherwise=0) <= _LOSS_TOLERANCE).all():
            break
    return power_kw.clip(units.power_min_kw, units.power_max_kw)


def _constraints(units: Flexibility) -> tuple[sparse.csc_array, FloatArray]:
    """Return the matrix of all constraints, equalities first, and the right-hand side of the inequalities."""
    count, steps = units.power_max_kw.shape
    eye, identity = sparse.eye_array, sparse.eye_array(count * steps)
    retained = sparse.kron(sparse.diags_array(units.retention), eye(steps, k=-1))
    energy_balance = [identity - retained, -units.step_h * identity, None, None]
    power_balance = [None, sparse.kron(np.ones((1, count)), eye(steps)), sparse.hstack([-eye(steps), eye(steps)]), None]
    surplus = [sparse.kron(eye(count), eye(1, steps, k=steps - 1)), None, None, -eye(count)]
    imbalance_signs = [None, None, -eye(2 * steps), None]
    energy_bounds = [[sign * identity, None, None, None] for sign in (1, -1)]
    power_bounds = [[None, sign * identity, None, None] for sign in (1, -1)]
    rows = [energy_balance, power_balance, surplus, imbalance_signs, *energy_bounds, *power_bounds]
    bounds = units.energy_max_kwh, -units.energy_due_kwh, units.power_max_kw, -units.power_min_kw
    upper = np.concatenate([units.need_kwh, np.zeros(2 * steps), *(bound.ravel() for bound in bounds)])
    return sparse.block_array(rows, format="csc"), upper


def _surplus_weights(units: Flexibility) -> FloatArray:
    """Return the weight on each unit's squared surplus, which is zero for a unit without a reserve."""
    departure = units.steps - (units.power_max_kw > 0)[:, ::-1].argmax(axis=1)
    later_departures = np.unique(-departure[units.reserve_kwh > 0]).searchsorted(-departure)
    return _SURPLUS_WEIGHT * (1 + later_departures) * (units.reserve_kwh > 0)
