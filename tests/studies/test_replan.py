"""Re-dispatch, Stai et al. (2020), section 4."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import codispatch
from codispatch.model.rounds import Commitment, Replanning, daily_rounds
from codispatch.model.series import Series
from codispatch.model.tariff import Tariff
from codispatch.model.timeline import HOUR_S, Timeline
from tests.scenes import GARAGE, LOAD, PRICES, ROOF, ZONE, battery, local

pytestmark = pytest.mark.usefixtures("check_only_extremes")

PLANNERS = {
    "exact": {"method": "deterministic"},
    "summed": {"method": "deterministic", "aggregation": "summed"},
    "codistflow": {"method": "codistflow", "scenarios": 3},
}


@pytest.mark.parametrize("gate", ["0h", "12h"])
@pytest.mark.parametrize("planner", PLANNERS)
def test_the_last_commitment_counts_and_fixed_steps_stand(scene, planner, gate):
    keys = {"plan": PLANNERS[planner] | {"gate": gate}, "tariff": {"import_per_kwh": PRICES}, "days": 2}
    results = scene.run(LOAD, ROOF, GARAGE, battery(), replan={"every": "6h", "fixed": 2}, **keys)
    issued, feeders = results.issued, results.feeders
    committed = issued[issued.role == "committed"].groupby("time").plan_kw
    assert_array_equal(committed.last(), feeders.plan_kw)
    assert_array_equal(committed.first(), feeders.day_ahead_kw)
    assert (feeders.plan_kw != feeders.day_ahead_kw).mean() > 0.3

    standing = {}
    for row in issued.itertuples():
        if row.role == "inherited":
            assert standing[row.time] == (row.plan_kw, row.plan_kvar)
        elif row.role == "committed":
            standing[row.time] = (row.plan_kw, row.plan_kvar)
    replans = issued[issued.kind == "replan"].groupby("issued")
    assert set(replans.size()) == ({48} if gate == "0h" else {48, 60})  # At 18:00, to the end of the next day.
    assert set(replans.role.agg(lambda role: (role == "inherited").sum())) == {2}
    assert replans.ngroups == (6 if gate == "0h" else 8)


def test_replanning_recovers_from_a_wrong_forecast(scene):
    scene.meters.loc["2025-06-03":, "load_kw"] += 12
    devices = LOAD, battery(capacity_kwh=100)
    plan = {"method": "codistflow", "scenarios": 5}
    once, often = scene.run(*devices, plan=plan), scene.run(*devices, plan=plan, replan={"every": "1h"})
    assert_array_equal(often.feeders.day_ahead_kw, once.feeders.plan_kw)
    assert often.summary["mismatch_kwh"] < once.summary["mismatch_kwh"] / 3


def test_a_late_replan_takes_tomorrows_prices_from_the_whole_of_today():
    hours = Timeline(0, HOUR_S, 48, "UTC")
    price = Series.over(hours, np.arange(48.0))
    prices = Tariff(price, price, published_minute=(1380, 1380)).prices(hours.window(22, 24), known_s=22 * HOUR_S)
    assert_allclose(prices.import_per_kwh, [22, 23, *range(22)])


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.sampled_from(["2025-03-29", "2025-06-03", "2025-10-25"]), st.integers(0, 23), st.integers(1, 23), st.data())
def test_every_step_is_committed_before_it_begins_and_inside_the_latest_plan(start, gate_h, every_h, data):
    first, end = local(start), local(pd.Timestamp(start) + pd.Timedelta(days=3))
    run = Timeline(int(first.timestamp()), HOUR_S, (end - first) // pd.Timedelta("1h"), ZONE)
    fixed = data.draw(st.integers(1, min(every_h, 24 - every_h)))
    daily = daily_rounds(run, gate_s=gate_h * HOUR_S, lookahead_s=0)
    rounds, standing = (
        Replanning(daily, fixed).rounds(every_s=every_h * HOUR_S),
        Commitment.none(),
    )
    for round_, until_s in zip(rounds, [*(later.horizon.start_s for later in rounds[1:]), run.end_s], strict=True):
        horizon = round_.horizon
        assert len(standing.on(horizon.window(0, round_.inherited_steps))) == round_.inherited_steps
        standing = standing.revised(round_, np.ones(horizon.steps, dtype=complex))
        assert round_.issued_s <= horizon.start_s <= until_s <= round_.committed.end_s <= horizon.end_s


@pytest.mark.parametrize(
    ("replan", "words"),
    [
        ({"every": "45min"}, "whole steps of 30min"),
        ({"every": "0h"}, "one or more"),
        ({"every": "1h", "fixed": 3}, "at most the 2 steps"),
        ({"every": "1h", "fixed": 0}, "replan.fixed"),
        ({"every": "24h"}, "Leave replan out"),
    ],
)
def test_a_replan_that_cannot_work_is_refused(scene, replan, words):
    with pytest.raises(codispatch.InputError, match=words):
        codispatch.load_study(scene.write(LOAD, replan=replan))
