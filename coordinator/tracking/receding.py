"""The second stage of a charging station: at every step, schedule each unit anew against the commitment.

References
----------
Appino's thesis, problem (6.2). Its imbalance enters linearly, which is a misprint; here it is absolute, and a
little cheaper the later it comes, so that the plan holds for as long as it can. The batteries'
losses are held still and then corrected, since a relaxation would burn energy to meet the plan.
"""

from dataclasses import replace

import clarabel
import numpy as np
from scipy import sparse

from codispatch.model.arrays import FloatArray, ratio
from codispatch.model.events import Event, UnsolvedError
from codispatch.model.flexibility import Flexibility

IMBALANCE, SURPLUS = 1000.0, 0.03
"""Per kW in the first step, and per kWh² in the car that leaves last. That rises by as much for each earlier one."""
PATIENCE = 0.5
"""The share of its weight that an imbalance has lost by the horizon's end."""
EVENNESS = 1e-3
"""Per kW² of each unit. It picks the gentlest among equally good schedules."""
_MOST_PASSES, _SETTLED = 6, 1e-3


def imbalance_weights(steps: int) -> FloatArray:
    return IMBALANCE * (1 - PATIENCE * np.arange(steps) / steps)


def surplus_weights(units: Flexibility) -> FloatArray:
    """Zero for a unit without a reserve."""
    leaves = units.steps - (units.power_max_kw > 0)[:, ::-1].argmax(axis=1)
    later = np.unique(-leaves[units.reserve_kwh > 0]).searchsorted(-leaves)
    return SURPLUS * (1 + later) * (units.reserve_kwh > 0)


def with_curtailment(units: Flexibility, curtailable_kw: FloatArray) -> Flexibility:
    """PV that may be turned down, as one more reserve."""
    if not curtailable_kw.any():
        return units
    most_kw, nothing = curtailable_kw[None], np.zeros((1, units.steps))
    most_kwh = units.step_h * most_kw.cumsum(axis=1)
    spill = Flexibility.lossless(units.step_h, np.zeros(1), nothing, most_kw, nothing, most_kwh)
    return Flexibility.join([units, replace(spill, reserve_kwh=most_kwh[:, -1])])


def receding_powers(units: Flexibility, asked_kw: FloatArray) -> FloatArray:
    """The schedules, shape (N, T), that minimise

        Σ weight[t] |Σ p − asked| + Σ weight * max(final energy − need, 0)² + EVENNESS Σ p²

    The unknowns are the energies, the powers, the imbalances above and below, and the surpluses.
    """
    units = units.without_final_soc().with_final_due()
    (count, steps), size, eye = units.power_max_kw.shape, units.power_max_kw.size, sparse.eye_array
    kept = sparse.kron(sparse.diags_array(units.retention), eye(steps, k=-1))
    final = sparse.kron(eye(count), eye(1, steps, k=steps - 1))
    matrix = sparse.block_array(
        [
            [eye(size) - kept, -units.step_h * eye(size), None, None],
            [None, sparse.kron(np.ones((1, count)), eye(steps)), sparse.hstack([-eye(steps), eye(steps)]), None],
            [final, None, None, -eye(count)],
            [None, None, -eye(2 * steps), None],
            *([sign * eye(size), None, None, None] for sign in (1, -1)),
            *([None, sign * eye(size), None, None] for sign in (1, -1)),
        ],
        format="csc",
    )
    weights = np.concatenate([np.zeros(size), np.full(size, EVENNESS), np.zeros(2 * steps), surplus_weights(units)])
    price = np.concatenate([np.zeros(2 * size), *[imbalance_weights(steps)] * 2, np.zeros(count)])
    bounds = (units.energy_max_kwh, -units.energy_due_kwh, units.power_max_kw, -units.power_min_kw)
    upper = np.concatenate([units.need_kwh, np.zeros(2 * steps), *(bound.ravel() for bound in bounds)])
    cones, settings = (
        [clarabel.ZeroConeT(size + steps), clarabel.NonnegativeConeT(len(upper))],
        clarabel.DefaultSettings(),
    )
    settings.verbose, settings.direct_solve_method = False, "qdldl"
    square, loss_kw = sparse.diags_array(2 * weights, format="csc"), np.zeros((count, steps))
    for attempt in range(_MOST_PASSES):
        gain_kwh = -units.step_h * loss_kw
        gain_kwh[:, 0] += units.retention * units.energy_kwh
        offset = np.concatenate([gain_kwh.ravel(), asked_kw, upper])
        solution = clarabel.DefaultSolver(square, price, matrix, offset, cones, settings).solve()
        if solution.status not in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved):
            if not attempt:
                raise UnsolvedError(Event.SOLVER_FAILED)
            break  # The losses put a bound just out of reach.
        power_kw = np.reshape(solution.x[size : 2 * size], (count, steps))
        before_kw, loss_kw = loss_kw, power_kw - units.stored_kw(power_kw)
        if (ratio(np.abs(loss_kw - before_kw).max(axis=1), units.rated_kw, otherwise=0) <= _SETTLED).all():
            break
    return power_kw.clip(units.power_min_kw, units.power_max_kw)
