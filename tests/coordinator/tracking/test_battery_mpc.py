"""Sossan's controller, against an integration of the circuit, its cvxpy statement, and (34) to (41) in SLSQP."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

from codispatch.coordinator.tracking import solvers
from codispatch.coordinator.tracking.battery_mpc import controller, cvxpy_model
from codispatch.coordinator.tracking.battery_mpc.controller import BatteryController
from codispatch.coordinator.tracking.battery_mpc.kalman import Estimate
from codispatch.coordinator.tracking.battery_mpc.shrinking_horizon import fast_currents_a
from codispatch.model.device_protocol import Telemetry
from codispatch.model.events import NO_EVENT, Deadline, Event, UnsolvedError
from tests.circuits import circuit

CIRCUIT = circuit()
CONTROL = BatteryController(CIRCUIT, 10)


def integrated(soc, branch_v, currents_a):
    """Each tick's mean voltage and its last, and the branches at the end. The voltage at rest stays."""
    row = CIRCUIT.range_of(soc)
    ohm, tau_s, voltages_v = CIRCUIT.branch_ohm[row], CIRCUIT.branch_s[row], []
    for current_a in currents_a:

        def change(_, state, current_a=current_a):
            return np.append((ohm * current_a - state[:3]) / tau_s, state[:3].sum() / 10)

        *branch_v, mean_v = solve_ivp(change, (0, 10), [*branch_v, 0], "LSODA", rtol=1e-9, atol=1e-9).y[:, -1]
        voltages_v.append(CIRCUIT.rest_v(soc) + CIRCUIT.series_ohm[row] * current_a + np.array([mean_v, sum(branch_v)]))
    return *np.transpose(voltages_v), np.array(branch_v)


def estimate(soc, branch_v=(0, 0, 0), current_a=0.0):
    return replace(Estimate.at_rest(CIRCUIT, soc), state_v=np.append(branch_v, 0.0), current_a=current_a)


@pytest.mark.parametrize(
    ("soc", "branch_v", "before_a", "mean_kw"),
    [(0.5, (10, 2, 0), 100, 120), (0.3, (-5, 1, 0), 200, -250), (0.9, (55, 2, 0), 300, 240), (0.1, (0, 0, 0), 0, -40)],
    ids=["free", "ramp", "voltage", "low"],
)
def test_it_takes_the_most_charge_for_the_energy(soc, branch_v, before_a, mean_kw):
    ours_a = fast_currents_a(CONTROL.problem(estimate(soc, branch_v, before_a), mean_kw, 6), Deadline())
    idle = np.array(integrated(soc, branch_v, np.zeros(6))[:2])
    per_a = np.stack([np.array(integrated(soc, branch_v, pulse_a)[:2]) - idle for pulse_a in np.eye(6)], axis=-1)

    def margins(current_a):
        mean_v, end_v = idle + per_a @ current_a
        ac_kw = mean_v @ current_a / 6e3 * 0.98 ** -np.sign(mean_kw)
        return np.concatenate([[mean_kw - ac_kw], 270 - np.abs(np.diff(current_a, prepend=before_a)), 801 - end_v])

    limits = {"bounds": [(-570, 570)] * 6, "constraints": {"type": "ineq", "fun": margins}}
    best = minimize(lambda current_a: -current_a.sum(), np.full(6, before_a), tol=1e-12, **limits)
    assert margins(ours_a).min() > -1e-3
    assert_allclose(ours_a, best.x, atol=1)  # The optimum is so flat that SLSQP gets no nearer.


@settings(max_examples=40)
@given(seed=st.integers(0, 10_000))
def test_the_fast_path_makes_the_first_move_of_the_cvxpy_model(seed):
    rng = np.random.default_rng(seed)
    soc, before_a = rng.choice([0.04, 0.053, 0.3, 0.85, 0.946]), rng.normal(0, 150)
    now = estimate(soc, rng.normal(0, [25, 2, 0.1]), before_a)
    asked = (now, rng.normal(0, rng.choice([30, 400])), int(rng.choice([2, 7, 30])))
    fast, stated = (CONTROL.move(*asked, solver, Deadline()) for solver in ("fast", "scs"))
    assert fast.events == stated.events == NO_EVENT
    assert_allclose(fast[:2], stated[:2], atol=0.72)  # 0.1 % of the rating.
    low_kw, high_kw = CONTROL.safe_range_kw(now)
    assert low_kw - 1e-9 <= fast.first_kw <= high_kw + 1e-9


@pytest.mark.parametrize(("mean_kw", "current_a"), [(700, 570), (-700, -570)])
def test_a_target_out_of_reach_gets_the_nearest_safe_move(mean_kw, current_a):
    move = CONTROL.move(estimate(0.5, current_a=0.9 * current_a), mean_kw, 3, "fast", Deadline())
    dc_kw = current_a * integrated(0.5, (0, 0, 0), [current_a])[0][0] / 1e3
    assert move.first_kw == pytest.approx(dc_kw * 0.98 ** -np.sign(mean_kw), rel=1e-6)


def test_scs_takes_over_from_the_fast_path_and_a_flat_power_from_both(monkeypatch):
    def fail(*_):
        raise UnsolvedError(Event.SOLVER_FAILED)

    now = estimate(0.5)
    good, most_kw = CONTROL.move(now, 100, 9, "fast", Deadline()), CONTROL.safe_range_kw(now)[1]
    monkeypatch.setattr(controller, "fast_currents_a", fail)
    stated = CONTROL.move(now, 100, 9, "fast", Deadline())
    assert (stated.first_kw, stated.events) == (pytest.approx(good.first_kw, abs=0.1), Event.SOLVER_FAILED)
    monkeypatch.setattr(cvxpy_model, "_MOST_ITERATIONS", 2)
    assert CONTROL.move(now, 300, 9, "fast", Deadline()) == (most_kw, most_kw, Event.SOLVER_FAILED)


def test_a_time_out_gives_the_flat_power(monkeypatch):
    assert CONTROL.move(estimate(0.5), 100, 9, "fast", Deadline(1e-12)) == (100, 100, Event.TIMED_OUT)
    monkeypatch.setattr(solvers, "_MOST_ITERATIONS", 1)
    assert CONTROL.move(estimate(0.5), 700, 9, "fast", Deadline()).events == Event.TIMED_OUT


def test_the_filter_finds_the_hidden_voltages_through_noise_and_gaps():
    rng, branch_v, now, errors_v = np.random.default_rng(0), np.array([20.0, 0, 0]), None, []
    for current_a in np.repeat(rng.choice([-300, 300], 20), 5):
        _, (end_v,), branch_v = integrated(0.5, branch_v, [current_a])
        measured = Telemetry(0, 0.5, current_a, end_v + rng.normal(0, 0.5))
        if now and rng.random() < 0.2:
            now, measured = replace(now, current_a=current_a), Telemetry(0, 0.5, np.nan, np.nan)
        now = CONTROL.observe(now, measured)
        errors_v.append(now.state_v.sum() - branch_v.sum())
    assert np.sqrt(np.mean(np.square(errors_v[10:]))) < 0.35  # Under the noise of one measurement.
