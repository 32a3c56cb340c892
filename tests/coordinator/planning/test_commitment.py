"""Generators and the programme that commits them, against brute force over every signal."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal

from codispatch.agents.generator import Generators, GeneratorSetPoints, tick_response
from codispatch.coordinator.network_limits import LinearisedLimits
from codispatch.coordinator.planning.unit_commitment import solve_unit_commitment
from codispatch.model.schema.methods import CommitmentOptions
from codispatch.model.tariff import Prices
from tests.coordinator.planning.copper_plates import copper_plate
from tests.units import hours

EXACT = CommitmentOptions(gap=1e-9, band_margin=0)


def automaton(signals, hot, cold, cold_after, min_run):
    """Whether the generator runs in each step, from cold; None if the signals break a rule. Cominesi, III-A."""
    t_on, t_off, before, runs = cold, 99, 0, []
    for on in signals:
        if before and not on and t_on > -min_run:
            return None
        runs.append(bool(on and t_on <= 0))
        t_off = 0 if on else t_off + 1
        t_on, before = t_on - 1 if on else cold if t_off >= cold_after else hot, on
    return runs


def generators(rules, start_cost):
    rules, ones = 3600 * np.array(rules).T, np.ones(len(rules))
    ids = np.arange(len(ones))
    return Generators(ids, 0 * ids, 5 * ones, 10 * ones, 0.2 * ones, start_cost * ones, *rules, ones < 0, ones[:, None])


def driven(devices, signals):
    """The state after some steps' signals, shape (G, T), and the output in them."""
    state, outputs_kw = devices.initial_state(), []
    for on in np.transpose(signals):
        state, outcome = devices.apply(state, hours(1), GeneratorSetPoints(devices.unit, -7.0 * on, 0.0 * on, on > 0))
        outputs_kw.append(-outcome.delivery.power_kw)
    return state, np.transpose(outputs_kw)


def committed(load_kw, price, offer=None, battery=None, options=EXACT, **changes):
    request = copper_plate(
        [load_kw], battery, prices=Prices(price, np.minimum(price, 0.05)), generators=offer, **changes
    ).request
    return solve_unit_commitment(
        request, options, np.array(load_kw, dtype=float), LinearisedLimits.of_groups(request.ports, len(price)), None
    )


@settings(max_examples=60)
@given(seed=st.integers(0, 10_000))
def test_the_start_logic_equals_brute_force(seed):
    rng = np.random.default_rng(seed)
    count, steps = [(1, 8), (1, 8), (2, 4)][seed % 3]
    rules, start_cost = rng.integers(0, 4, (count, 4)), rng.uniform(0.01, 0.6)
    price, load_kw = rng.choice([0.02, 0.1, 0.5], steps) * rng.uniform(0.8, 1.2, steps), rng.uniform(2, 20, steps)
    pasts = [[past for past in product([0, 1], repeat=5) if automaton(past, *rule)] for rule in rules]
    pasts = [allowed[rng.integers(len(allowed))] for allowed in pasts]
    devices = generators(rules, start_cost)
    result = committed(load_kw, price, devices.read(driven(devices, pasts)[0], hours(steps), 0).generators[0])

    least = np.inf
    for signals in product(product([0, 1], repeat=steps), repeat=count):
        whole = [past + signal for past, signal in zip(pasts, signals, strict=True)]
        runs = [automaton(signal, *rule) for signal, rule in zip(whole, rules, strict=True)]
        if all(runs):
            running = np.sum(runs, axis=0)[5:]
            output_kw = np.clip([0 * load_kw, load_kw, 99 + load_kw], 5 * running, 10 * running)
            net_kw = load_kw - output_kw
            per_step = 0.2 * output_kw + np.where(net_kw > 0, price, np.minimum(price, 0.05)) * net_kw
            least = min(least, per_step.min(axis=0).sum() + start_cost * (np.diff(whole)[:, 4:] > 0).sum())
    assert result.cost == pytest.approx(least, abs=1e-6)
    # The simulated generator runs exactly when the plan has it run.
    output_kw = driven(devices, np.hstack([pasts, result.generation.on]))[1][:, 5:]
    assert ((output_kw > 0) == (result.generation.output_kw > 1)).all()


def test_a_generator_cannot_be_stopped_before_its_time():
    assert driven(generators([[1, 2, 2, 2]], 0), [[1, 0, 0, 0, 0, 1, 0, 0, 0]])[1].tolist() == [
        [0, 0, 5, 5, 0, 0, 5, 5, 0]
    ]


def test_a_full_battery_burns_nothing_at_a_negative_price():
    full = {"power_kw": 5, "capacity_kwh": 10, "energy_kwh": 10, "efficiency": 0.9}
    assert_allclose(committed([3], np.array([-0.1]), battery=full).power_kw, 0, atol=1e-9)
    assert_allclose(committed([9, 9], np.array([-0.1, -0.1]), battery=full).power_kw, [[-4.05, 5]], atol=1e-6)


def test_an_update_starts_a_generator_to_keep_the_commitment_whatever_the_price():
    offer = (devices := generators([[1, 1, 1, 1]], 0.5)).read(devices.initial_state(), hours(3), 0).generators[0]
    options = EXACT.model_copy(update={"deviation_per_kwh": 1})
    result = committed([18, 18, 10], np.full(3, 0.01), offer, options=options, inherited_kw=[10, 10, 10])
    assert_allclose(result.generation.output_kw, [[0, 8, 0]], atol=1e-6)
    assert result.cost == pytest.approx(8 + 0.5 + 0.2 * 8)


def test_a_price_on_variation_calms_the_battery():
    battery, price = {"power_kw": 5, "capacity_kwh": 10, "energy_kwh": 0}, np.array([0.1, 0.12, 0.1, 0.12])
    assert_allclose(committed([9] * 4, price, battery=battery).power_kw, [[5, -5, 5, -5]], atol=1e-6)
    calm = EXACT.model_copy(update={"variation_per_kwh": 0.02})
    assert_allclose(committed([9] * 4, price, battery=battery, options=calm).power_kw, 0, atol=1e-6)


@pytest.mark.parametrize("tick_s", [10, 60])
@pytest.mark.parametrize(("lags_s", "lead_s"), [((6.41, 1.36), 11.25), ((30, 30), 0), ((40,), 5)])
def test_the_response_is_that_of_the_transfer_function(tick_s, lags_s, lead_s):
    ours = tick_response(tick_s, delay_s=26.4, lags_s=lags_s, lead_s=lead_s)
    times_s = np.arange(0, tick_s * len(ours), 0.02)
    system = np.trim_zeros([lead_s, 1], "f"), np.poly(-1 / np.array(lags_s)) * np.prod(lags_s)
    stepped = np.interp(times_s + 0.01 - 26.4, times_s, signal.step(system, T=times_s)[1], left=0)
    assert_allclose(ours.cumsum(), stepped.reshape(len(ours), -1).mean(axis=1), atol=1e-3)


def test_the_offer_foretells_the_output():
    devices = replace(generators([[0, 0, 0, 0]], 0), response=np.array([[0.5, 0.3, 0.2]]))
    offer = devices.read(driven(devices, [[1, 1]])[0], hours(4), 0).generators[0]
    assert_allclose(offer.output_kw(np.array([5.0])), [[6, 5.4, 5, 5]])
