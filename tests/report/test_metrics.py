import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codispatch.model.schema.study import TariffSection
from codispatch.report.metrics import as_committed, as_one, days_kept, figures

# Down regulation is the dearer here, so that (17) as printed would pick the wrong price.
TARIFF = TariffSection(up_regulation_per_kwh=2, down_regulation_per_kwh=3, imbalance_per_kwh=0.5)
BERLIN = "Europe/Berlin"


def rows(error_kw, *, name="A", start="2025-06-03", zone=BERLIN, step="15min", **columns):
    """A plan of 100 kW. Without control, the errors are twice as large and of the other sign."""
    error_kw = np.array(error_kw, dtype=float)
    time = pd.date_range(pd.Timestamp(start, tz=zone).tz_convert("UTC"), periods=len(error_kw), freq=step)
    usual = {"time": time, "feeder": name, "plan_kw": 100.0, "day_ahead_kw": 100.0, "actual_kw": 100 + error_kw}
    usual |= {
        "generation_cost": 0.0,
        "wear_cost": 0.0,
        "uncontrolled_plan_kw": 100.0,
        "uncontrolled_kw": 100 - 2 * error_kw,
    }
    usual |= {"within_limits": True, "uncontrolled_within_limits": True, "import_per_kwh": 0.1, "export_per_kwh": 0.0}
    return pd.DataFrame(usual | columns)


def figures_of(*feeders, zone=BERLIN, step_h=0.25):
    return figures(pd.concat(feeders, ignore_index=True), step_h=step_h, tolerance_kw=1, tariff=TARIFF, zone=zone)


def test_stais_figures_by_hand():
    # The hours net to +2, −5 and 0 kWh, of 4, 5 and 6 kWh step by step. Three hours are an eighth of a day.
    found = figures_of(rows([8, -4, 4, 0, -20, 0, 0, 0, 12, 0, 0, -12]))
    cost = 2 * 2 + 3 * 5 + 0.5 * 15
    expected = {
        "mismatch_kwh": 15,
        "max_error_kw": 20,
        "up_regulation_kwh": 2,
        "down_regulation_kwh": 5,
        "daily_net_mismatch_kwh": 8 * 7,
        "hourly_net_mismatch_p98_kwh": 2 + 0.96 * (5 - 2),
        "imbalance_cost": cost,
        "daily_imbalance_cost": 8 * cost,
        "total_cost": 0.1 * 297 + cost,
    }
    assert {key: found[key] for key in expected} == pytest.approx(expected)
    assert found["uncontrolled"]["imbalance_cost"] == pytest.approx(2 * 10 + 3 * 4 + 0.5 * 30)


def test_feeders_do_not_cancel():
    found = figures_of(rows([4] * 4), rows([-4] * 4, name="B"))
    assert (found["up_regulation_kwh"], found["down_regulation_kwh"]) == (4, 4)
    assert found["daily_net_mismatch_kwh"] == pytest.approx(24 * 8)


@pytest.mark.parametrize("zone", ["Asia/Kolkata", "Asia/Kathmandu"])
def test_hours_are_those_of_the_local_clock(zone):
    assert figures_of(rows([4, 0, 0, -4, -8, 0, 0, 8], zone=zone), zone=zone)["daily_net_mismatch_kwh"] == 0


def test_the_hour_that_the_clock_repeats_is_two_hours():
    found = figures_of(rows([0, 0, 5, -5] + [0] * 21, start="2025-10-26", step="1h"), step_h=1)
    assert found["daily_net_mismatch_kwh"] == pytest.approx(10 * 24 / 25)


def test_a_diverged_step_counts_in_neither_the_sum_nor_the_time():
    found = figures_of(rows([4, np.nan, 4, 4] + [np.nan] * 4), rows([8] * 8, name="B"), rows([np.nan] * 8, name="C"))
    assert found["up_regulation_kwh"] == 3 + 16
    assert found["daily_net_mismatch_kwh"] == pytest.approx(24 * (4 + 8))


def test_what_changing_the_commitment_avoided():
    # The first revision met the outcome. The second moved away from it.
    found = figures_of(rows([0, 4], day_ahead_kw=[88, 104]))
    assert [found[f"{key}_kwh"] for key in ("day_ahead_mismatch", "avoided_mismatch", "revised")] == [3, 2, 4]


def test_a_day_is_kept_only_if_every_step_of_every_feeder_is():
    one, other = np.ones(4 * 24), np.zeros(4 * 24)
    one[24], other[3 * 24 - 1] = 1.1, np.nan  # The second day's first hour, which is the first day in UTC.
    both = pd.concat([rows(one, step="1h"), rows(other, step="1h", name="B")], ignore_index=True)
    assert days_kept(both, tolerance_kw=1, zone=BERLIN) == 2


@settings(max_examples=25)
@given(
    st.lists(st.tuples(*[st.floats(-500, 500)] * 4), min_size=1, max_size=30),
    st.sampled_from([BERLIN, "Australia/Lord_Howe", "America/St_Johns"]),
    st.sampled_from(["2025-03-30", "2025-04-06", "2025-10-05", "2025-10-26", "2025-11-02"]),
)
def test_netting_keeps_the_signed_sum_and_never_adds_mismatch(hours, zone, start):
    error_kw = np.ravel(hours)
    found = figures_of(rows(error_kw, start=start, zone=zone, day_ahead_kw=100 + error_kw[::-1]), zone=zone)
    up_kwh, down_kwh, slack = found["up_regulation_kwh"], found["down_regulation_kwh"], 1e-8  # Rounding.
    assert up_kwh - down_kwh == pytest.approx(error_kw.sum() / 4, abs=slack)
    assert up_kwh + down_kwh <= found["mismatch_kwh"] + slack
    assert found["daily_imbalance_cost"] * len(hours) / 24 == pytest.approx(found["imbalance_cost"], abs=slack)
    assert abs(found["avoided_mismatch_kwh"]) <= found["revised_kwh"] + slack


def test_feeders_with_one_plan_pay_for_their_sums_imbalance():
    feeders = pd.concat([rows([5] * 4), rows([-5] * 4, name="B")], ignore_index=True).assign(plan_issued=0)
    city = {"one_plan": True, "shared": {}, "as_one": figures_of(as_one(feeders))}
    apart = figures_of(feeders)
    judged = as_committed(apart | {"city": city})
    assert (apart["imbalance_cost"], judged["imbalance_cost"], judged["mismatch_kwh"]) == (30, 0, 0)
    assert judged["total_cost"] == apart["energy_cost"]


@pytest.mark.parametrize(("last_kw", "kept"), [(-5, 1), (5, 0), (np.nan, 0)])
def test_a_day_of_one_plan_is_kept_only_if_every_feeder_has_figures(last_kw, kept):
    feeders = pd.concat([rows([5, 5]), rows([-5, last_kw], name="B")], ignore_index=True)
    assert days_kept(feeders, tolerance_kw=6, zone=BERLIN, one_plan=True) == kept


def test_one_plan_without_a_converged_step_has_no_cost():
    feeders = pd.concat([rows([0], name=name, actual_kw=np.nan) for name in "AB"], ignore_index=True).assign(
        plan_issued=0
    )
    city = {"one_plan": True, "shared": {}, "as_one": figures_of(as_one(feeders))}
    assert as_committed(figures_of(feeders) | {"city": city})["uncontrolled"]["total_cost"] is None
