"""The report's parts on generators, updates, fallbacks and circuits."""

import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from codispatch.cli.terminal import summary_lines
from tests.report.run.test_page import EVENTS, REPLAN, START, Page, cars, feeder, first_steps, results

LIMITS = {"min_soc": 0.1, "max_soc": 0.9, "min_voltage_v": 500, "max_voltage_v": 800, "max_current_a": 600}


def circuit(name="b1", ticks=24, tick_s=3600, **columns):
    usual = {"time": pd.date_range(START, periods=ticks, freq=f"{tick_s}s"), "device": name, "soc": 0.5}
    usual |= {"current_a": 0.0, "lowest_v": 640.0, "highest_v": 660.0, "ramp_a_per_s": 1.0, "within_limits": True}
    return pd.DataFrame(usual | columns)


def with_circuits(usual, *circuits, limits=LIMITS):
    figures = {
        own.device[0]: limits | {"max_ramp_a_per_s": None, "over_limit_ticks": int((~own.within_limits).sum())}
        for own in circuits
    }
    return replace(usual, circuits=pd.concat(circuits), summary=usual.summary | {"circuits": figures})


def readouts(page):
    return [json.loads(attrs["data-readout"]) for _, attrs, _ in page.elements if "data-readout" in attrs]


def lanes(page):
    """The path within each."""
    pairs = zip(page.elements, page.elements[1:], strict=False)
    return [path[1]["d"] for (_, attrs, _), path in pairs if attrs.get("class") == "lane"]


def test_a_plain_study_hears_nothing_of_what_it_lacks():
    forecast = dict.fromkeys(["net_load_kw", "forecast_p10_kw", "forecast_p50_kw", "forecast_p90_kw"], 1.0)
    fleet = ["fleet_kw", "fleet_max_kw", "fleet_plan_kw", "fleet_min_kwh", "fleet_max_kwh", "fleet_plan_kwh"]
    rows = feeder(**forecast, **dict.fromkeys(fleet, 1.0))
    plain = results(rows)
    words = " ".join([*Page(plain).texts("main"), *Page(plain).texts("footer"), *summary_lines(plain.summary)])
    assert not re.findall(r"(?i)\bcars?\b|generat|fallback|tick|circuit|reference|update", words)
    assert "expected cars" in Page(results(rows, sessions=cars(20))).texts("main")[0]


def test_fuel_can_turn_a_saving_into_a_loss():
    run = results(feeder(generator_kw=-10.0, generation_cost=3.0))
    page = Page(run)
    assert "12.00 EUR more than without control." in page.texts("article")[1]  # 60 saved, for 72 in fuel.
    assert "Fuel and starts 72.00 0.00" in page.texts("article")[1]
    assert "They gave 240 kWh, for 72.00 EUR" in page.texts("figure")[1]
    assert "Generated: 240.0 kWh" in summary_lines(run.summary)


def test_updates_are_shown_with_their_cause_and_move_no_commitment():
    replan = REPLAN | {"every_s": None, "when": ["alert", "forecast"], "commitment": "keep"}
    run = results(feeder(reference_kw=first_steps(3, 120.0, 100)), study={"replan": replan})
    updates = [run.plans.assign(kind="update", cause="alert", issued=START + pd.Timedelta(hours=h)) for h in (6, 18)]
    page = Page(replace(run, plans=pd.concat([run.plans, *updates])))
    assert "Updates on an alert and on a new forecast; the commitment stays" in page.texts("header")[0]
    assert "Update on an alert 2 plans, first on 3 Jun at 06:00" in page.texts("figure")[1]
    assert lanes(page) == ["M2500 0H2917V1000H2500ZM7500 0H7917V1000H7500Z"]
    assert dict(readouts(page)[0]["lines"])["Reference"] == [120] * 3 + [None] * 21
    assert not re.search("e-dispatch|moved", " ".join([*page.texts("main"), *summary_lines(run.summary)]))


def test_a_single_tick_of_a_fallback_or_an_event_is_marked_and_counted():
    tick = np.arange(8640)
    ticks = pd.DataFrame({"time": pd.date_range(START, periods=8640, freq="10s"), "feeder": "North"})
    ticks = ticks.assign(fallback=3 * (tick == 4320), **dict.fromkeys(EVENTS, False) | {"timed_out": tick < 2})
    control = dict.fromkeys(EVENTS, 0) | {"ticks": 8640, "timed_out": 2, "fallbacks": [8639, 0, 0, 1]}
    run = results(study={"tick_s": 10, "track": "stochastic_mpc"}, control=control)
    page = Page(replace(run, ticks=ticks))
    assert "dropped 1 tick, on 3 Jun at 12:00 The solver ran out of time 2 ticks" in page.texts("figure")[1]
    assert [path.split()[0] for path in lanes(page)] == ["M5000", "M0"]
    assert "Fallback 3 ran in 1 tick. The solver ran out of time in 2 ticks." in page.texts("control")[0]
    assert "Error per step, with control kW" in page.texts("h3")
    assert "Fallbacks 1, 2 and 3 ran in 0, 0 and 1 of 8,640 ticks" in summary_lines(run.summary)


def test_thinning_keeps_the_one_tick_that_broke_a_limit():
    dip, noise = np.arange(25_920) == 12_345, np.random.default_rng(0).normal(0, 50, 25_920)
    rows = circuit("b1", 25_920, 10, current_a=noise, lowest_v=np.where(dip, 490, 640), within_limits=~dip)
    page = Page(with_circuits(results(feeder(steps=72), study={"tick_s": 10}), rows))
    assert page.grades == ["mixed", "mixed", "bad"]
    assert "No: a battery broke a limit of its circuit in 1 tick." in page.texts("article")[2]
    assert "490 to 660 500 to 800" in page.texts("circuits")[0]
    ((_, lows, highs),) = next(own for own in readouts(page) if own["unit"] == "V")["lines"]
    assert (min(lows), max(highs)) == (490, 660)
    assert ["Over a limit" in own for own in page.texts("figure")[-4:]] == [False, False, True, False]
    assert len(page.html) < 100_000


def test_of_many_batteries_the_nearest_to_a_limit_are_drawn():
    near = {"b3": {"soc": 0.89}, "b7": {"current_a": -570.0}, "<b>": {"highest_v": 770.0}}
    page = Page(with_circuits(results(), *(circuit(name, **near.get(name, {})) for name in ["a", "b", *near][::-1])))
    assert [own for own in page.texts("h2") if own.startswith("Battery")] == [f"Battery {name}" for name in near]
    assert page.grades == ["good", "good", "good"]


@pytest.mark.parametrize("min_voltage_v", [0, None])
def test_a_limit_that_is_not_set_is_not_drawn(min_voltage_v):
    limits = LIMITS | {"min_voltage_v": min_voltage_v, "max_voltage_v": None, "max_current_a": None}
    page = Page(with_circuits(results(), circuit(), limits=limits))
    assert page.texts("circuits")[0].count("no limit") == 3
    assert not re.search(r"\b(nan|None|inf)\b", page.html)
