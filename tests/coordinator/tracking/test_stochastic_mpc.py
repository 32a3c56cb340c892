"""Cominesi's stochastic MPC, against its statement in cvxpy and against sampling."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.stats import binomtest

from codispatch.coordinator.tracking.stochastic_mpc.controller import (
    StochasticProblem,
    sample_count,
    solve_with_fallbacks,
    tightening_margins,
)
from codispatch.coordinator.tracking.stochastic_mpc.disturbance import HISTORY_TICKS, DisturbanceModel
from codispatch.model.events import Deadline
from codispatch.model.forecast import History, SourceHistory
from codispatch.model.schema.methods import StochasticOptions
from codispatch.model.series import Series
from codispatch.model.sessions import Sessions

N = 8
RESPONSE = np.array([[0.6, 0.4, *np.zeros(N - 2)]])
AMPLE = StochasticProblem(
    1 / 60, np.zeros(N), 0.0, np.full(N, -70.0), np.full(N, 70.0), np.full(N, -20.0), np.full(N, 20.0), 0.95, 0.0,
    np.array([-20.0]), np.array([20.0]), RESPONSE, np.outer([1.5, 0.5], 0.9 ** np.arange(N)),
)  # fmt: skip


def solved(problem, tolerance_kwh=0.1, **options):
    return solve_with_fallbacks(
        problem, tightening_margins(problem, StochasticOptions(**options), None), tolerance_kwh, Deadline()
    )


def stated(problem, sign, margin, tolerance_kwh):
    """The cost and the first moves in one mode."""
    fleet_kw, turbine_kw = cp.Variable(N), cp.Variable(N)
    power_kw, gained_kwh = problem.scheduled_kw + fleet_kw, cp.cumsum(fleet_kw) / 60
    stored_kwh = cp.cumsum(power_kw) * problem.efficiency**sign / 60
    discrepancy_kwh = (problem.excess_kw.sum() + cp.sum(fleet_kw - cp.convolve(RESPONSE[0], turbine_kw)[:N])) / 60
    fleet, turbine, energy, (end,) = np.split(margin, [N, 2 * N, 3 * N])
    energy = energy * problem.efficiency**sign / 60
    rows = [sign * power_kw >= 0, cp.abs(power_kw) <= 70 - fleet, cp.abs(turbine_kw) <= 20 - turbine]
    rows += [stored_kwh >= problem.below_kwh + energy, stored_kwh <= problem.above_kwh - energy]
    rows += [cp.abs(discrepancy_kwh) <= tolerance_kwh - end / 60] * bool(np.isfinite(tolerance_kwh))
    cost = cp.sum_squares(cp.hstack([fleet_kw, turbine_kw, (problem.surplus_kwh + gained_kwh) / 0.5]))
    value = cp.Problem(cp.Minimize((cost + 1e3 * (60 * discrepancy_kwh) ** 2) / 1e3), rows).solve(cp.CLARABEL)
    return (value, fleet_kw.value[0], turbine_kw.value[0]) if np.isfinite(value) else (np.inf,)


@settings(max_examples=25)
@given(seed=st.integers(0, 10_000))
def test_it_takes_the_cheaper_mode_of_the_first_fallback_that_is_feasible(seed):
    rng = np.random.default_rng(seed)
    energy_bounds = {"below_kwh": np.full(N, -rng.exponential(1)), "above_kwh": np.full(N, rng.exponential(1))}
    problem = replace(
        AMPLE, excess_kw=rng.normal(rng.normal(0, 25), 3, N), scheduled_kw=rng.normal(0, 8), **energy_bounds
    )
    problem = replace(problem, surplus_kwh=rng.normal(0, 3))
    ours, margin = solved(problem), tightening_margins(problem, StochasticOptions(), None)[0]
    chain = [(margin, 0.1), (np.append(0 * margin[1:], margin[-1]), 0.1), (0 * margin, 0.1), (0 * margin, np.inf)]
    optima = [min(stated(problem, sign, *step) for sign in (1, -1)) for step in chain[: ours.fallback + 1]]
    assert [np.isfinite(optimum[0]) for optimum in optima] == [False] * ours.fallback + [True]
    assert_allclose([ours.fleet_kw, *ours.generator_kw], optima[-1][1:], atol=0.02)


@pytest.mark.parametrize(
    ("changes", "tolerance_kwh", "fallback"),
    [
        ({}, 0.1, 0),
        ({"down_kw": np.zeros(1), "up_kw": np.full(1, 0.1)}, 0.1, 1),
        ({}, 0.02, 2),
        ({"excess_kw": np.full(N, 95.0)}, 0.1, 3),
    ],
)
def test_each_fallback_has_its_cause(changes, tolerance_kwh, fallback):
    assert solved(replace(AMPLE, **changes), tolerance_kwh).fallback == fallback


@pytest.mark.parametrize("tightening", ["gaussian", "cantelli", "scenarios"])
def test_the_margins_hold_when_the_controller_answers_sampled_shocks(tightening):
    """Far from its bounds the controller is linear, so its later moves are the feedback that the margins suppose."""
    rng, options = np.random.default_rng(0), StochasticOptions(tightening=tightening)
    problem = replace(AMPLE, scheduled_kw=30.0)
    samples = rng.standard_normal((2, N, sample_count(0.05))) if tightening == "scenarios" else None
    margin, paths = tightening_margins(problem, options, samples), []
    for shocks in rng.standard_normal((300, 2, N)):
        moves = np.zeros((2, N))
        for now in range(N):
            seen_kw = sum(
                np.convolve(values[:now], kw)[:N] if now else 0
                for values, kw in zip(shocks, problem.impulse_kw, strict=True)
            )
            excess_kw = seen_kw + moves[0] - np.convolve(moves[1], RESPONSE[0])[:N]
            tables = {
                name: values[..., : N - now] for name, values in vars(problem).items() if np.shape(values)[-1:] == (N,)
            }
            tables["excess_kw"] = np.full(N - now, excess_kw.sum() / (N - now))
            rest = replace(problem, **tables, surplus_kwh=moves[0].sum() / 60)
            answer = solve_with_fallbacks(rest, np.zeros((2, 3 * (N - now) + 1)), 9, Deadline())
            moves[:, now] = answer.fleet_kw, *answer.generator_kw
        load_kw = sum(np.convolve(values, kw)[:N] for values, kw in zip(shocks, problem.impulse_kw, strict=True))
        end = (load_kw + moves[0] - np.convolve(moves[1], RESPONSE[0])[:N]).sum()
        paths.append([*moves.ravel(), *moves[0].cumsum(), end])
    passed = np.concatenate([(np.array(paths) < -margin[0] - 1e-9).sum(0), (paths > margin[1] + 1e-9).sum(0)])
    assert binomtest(passed.max(), 300, 0.05, alternative="greater").pvalue > 0.01 / len(passed)
    if tightening == "gaussian":
        assert_allclose(1.645 * np.std(paths, axis=0), margin[0], rtol=0.12, atol=1e-9)  # Three standard errors.


def test_the_disturbance_model_recovers_a_known_process():
    shocks_kw = np.random.default_rng(0).normal(0, np.tile(np.repeat([1, 3], 720), 7))
    level_kw = 100 + lfilter([1], [1, -0.5], shocks_kw).cumsum()
    fine, coarse = Series(60 * np.arange(10_081), level_kw), Series(900 * np.arange(673), np.ones(672))
    history = History((SourceHistory("a", fine, False, 1.0), SourceHistory("b", coarse, True, -1.0)), Sessions.empty())
    model = DisturbanceModel.fit(history, 60, 7 * 86_400)
    assert_allclose(model.kw_per_level, [[1, 0], [0, 0]])
    assert_allclose(model.hourly_std_kw[0], np.repeat([1, 3], 12), rtol=0.12)
    assert_allclose(model.impulse(4)[0], [1, 1.5, 1.75, 1.875], rtol=0.05)
    recent = np.pad([[2.0], [0]], ((0, 0), (HISTORY_TICKS - 1, 0)))
    assert_allclose(model.expected_kw(recent, recent[:, -1], 3), [1, 1.5, 1.75], rtol=0.1)
