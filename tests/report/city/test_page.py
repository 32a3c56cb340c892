"""The report of several feeders."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from codispatch.report.city.page import pages
from tests.report.run.test_page import LIMITS, START, Page, cars, feeder, first_steps, results

SECOND = "report-pages/feeder-2-b.html"


def with_city(usual, shared=None, **city):
    over = 0 if shared is None else int((~shared.within_limits).sum())
    figures = {} if shared is None else {"x": {"over_limit_steps": over, "uncontrolled": {"over_limit_steps": 0}}}
    whole = {"one_plan": False, "rounds": 0, "gap": None, "trunk_loss_kwh": 0.0, "shared": figures}
    as_one = results(feeder(plan_kw=200.0, actual_kw=200.0)).summary
    return replace(usual, summary=usual.summary | {"city": whole | {"as_one": as_one} | city}, shared=shared)


def shared_rows(name, **columns):
    usual = {"time": pd.date_range(START, periods=24, freq="h"), "name": name, "kind": "limit", "plan_kw": 200.0}
    usual |= {"actual_kw": 200.0, "uncontrolled_kw": 220.0, "within_limits": True, "uncontrolled_within_limits": True}
    stress = [
        p + own for p in ("", "uncontrolled_") for own in ("min_voltage_pu", "max_voltage_pu", "max_loading_percent")
    ]
    return pd.DataFrame(usual | dict.fromkeys(["import_limit_kw", "export_limit_kw", *stress], np.nan) | columns)


def test_feeders_are_ranked_by_mismatch_and_by_the_limit_that_they_come_nearest_to():
    page = Page(
        results(
            feeder("Calm", actual_kw=103.0),
            feeder("Sagging", actual_kw=101.0, min_voltage_pu=first_steps(1, 0.91, 1)),
            feeder("Loaded", max_loading_percent=80.0),
            feeder("Exporting", plan_kw=-140.0, actual_kw=-140.0),
            feeder("Broken", within_limits=first_steps(2, False, True)),
            limits=LIMITS | {"export_kw": 200.0},
        )
    )
    assert "Calm 72.0 kWh 120 kWh 75.0 % Sagging 24.0 kWh 120 kWh 25.0 %" in page.texts("by-mismatch")[0]
    assert (
        "Broken loading 60 % 60 % 2 Sagging voltage 0.910 pu 90 % 0 Loaded loading 80 % 80 % 0 "
        "Exporting export 140 kW 70 % 0 Calm loading 60 % 60 % 0"
    ) in page.texts("by-stress")[0]


def test_a_feeders_page_has_its_own_figures_cars_and_warnings_only():
    sessions, warnings = cars(20, 5, feeder=["A", "B"]), ["A: One thing.", "B: Another.", "Of all."]
    page = Page(results(feeder("A"), feeder("B", actual_kw=90.0), sessions=sessions, warnings=warnings), SECOND)
    assert page.texts("h1") == ["Feeder B"]
    assert "Steps on plan 0 % Without control 0 % Energy off plan 240 kWh 120 kWh" in page.texts("article")[0]
    assert page.texts("warnings") == ["1 warning Another."]
    assert "0 of 1 car left filled" in page.texts("cars")[0]
    assert {attrs["href"] for tag, attrs, _ in page.elements if tag == "a"} == {"../report.html"}


def test_names_stay_text_and_make_safe_and_distinct_files():
    names = ["../../x", "..\\..\\X", "CON", "<script>alert(1)</script>", "東", "Süd " * 99]
    usual = results(*map(feeder, names))
    files = dict(pages(usual))
    assert [path.removeprefix("report-pages/feeder-") for path in files] == [
        *("report.html", "1-x.html", "2-x.html", "3-con.html", "4-script-alert-1-script.html", "5.html"),
        f"6{'-sud' * 10}.html",
    ]
    assert not any("<script>alert" in page for page in files.values())
    assert set(re.findall(r'href="(report[^"]*)"', files.pop("report.html"))) == set(files)


def test_only_the_worst_of_both_rankings_get_a_page(monkeypatch):
    monkeypatch.setattr("codispatch.report.city.rankings.MAX_PAGES", 4)
    many = results(*(feeder(f"F{n}", actual_kw=100.0 + n, max_loading_percent=90.0 - n) for n in range(8)))
    assert [re.findall(r"-f(\d)", path) for path, _ in pages(many)] == [[], ["0"], ["1"], ["6"], ["7"]]
    assert "The 4 worst by mismatch and by stress have a page" in Page(many).texts("feeders")[0]


@pytest.mark.parametrize(("one_plan", "grade"), [(False, "bad"), (True, "good")])
def test_feeders_that_cover_for_each_other_are_judged_as_one_only_with_one_plan(one_plan, grade):
    usual = results(feeder("A", actual_kw=110.0), feeder("B", actual_kw=90.0))
    page = Page(with_city(usual, one_plan=one_plan, rounds=12, gap=3e-4))
    assert page.grades[0] == grade
    assert re.search("Feeder by feeder 0 % 0 % 480 kWh .* As one connection 100 % 0 % 0 kWh", page.texts("totals")[0])
    assert re.search("12 iterations .* within 0.030 % of the least cost", page.texts("coordination")[0])


def test_a_broken_shared_limit_comes_first_and_is_never_green():
    loose = shared_rows("Cable", import_limit_kw=400.0)
    over = shared_rows("Station", kind="trunk", max_loading_percent=120.0, within_limits=first_steps(3, False, True))
    page = Page(with_city(results(feeder("A"), feeder("B")), pd.concat([loose, over], ignore_index=True)))
    assert page.grades == ["mixed", "mixed", "bad"]
    assert re.search("shared limit was broken at 3 steps.* Highest loading 120.0 %", page.texts("article")[2])
    assert re.search("Station trunk .* 120.0 % 3 0 Cable limit 200 kW 220 kW 400 kW", page.texts("shared")[0])
    assert "Import limit 400 kW" in page.texts("shared")[0]


def test_a_feeder_without_figures_spoils_no_page():
    lost = feeder("B", actual_kw=np.nan, uncontrolled_kw=np.nan, plan_kw=np.nan, within_limits=False)
    usual = results(feeder("A"), lost.assign(min_voltage_pu=np.nan, max_voltage_pu=np.nan, max_loading_percent=np.nan))
    assert not any(re.search(r"\b(nan|NaN|None|inf)\b", page) for _, page in pages(usual))
    assert "B – – 0 24 unknown A" in Page(usual).texts("by-stress")[0]
