import json
import re
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

from codispatch.model.results import Results
from codispatch.model.schema.study import TariffSection
from codispatch.report.city.page import pages
from codispatch.report.comparable_cost import ADJUSTMENTS, comparable_cost
from codispatch.report.metrics import car_figures, curtailment_figures, figures

START = pd.Timestamp("2025-06-02 22:00", tz="UTC")
NO_LIMITS = dict.fromkeys(["import_kw", "export_kw", "min_voltage_pu", "max_voltage_pu", "max_loading_percent"])
LIMITS = NO_LIMITS | {"min_voltage_pu": 0.9, "max_voltage_pu": 1.1, "max_loading_percent": 100.0}
STRESS = {"min_voltage_pu": 0.97, "max_voltage_pu": 1.02, "max_loading_percent": 60.0}
STRESS |= {f"uncontrolled_{name}": value for name, value in STRESS.items()}
SCORES = {"skill": 0.125, "coverage": 0.75, "energy_coverage": 0.5, "mae_kw": 3.0, "pinball_kw": 1.0}
NO_STRESS = dict.fromkeys(STRESS, np.nan)
EVENTS = ["out_of_reach", "measurement_missing", "solver_failed", "timed_out"]
REPLAN = {"every_s": 7200, "fixed": 1, "when": [], "commitment": "revise"}


class Page(HTMLParser):
    """Every element as its tag, its attributes and the pieces of text within it."""

    def __init__(self, results, path="report.html"):
        super().__init__()
        self.elements, self._open, self.html = [], [], next(page for own, page in pages(results) if own == path)
        self.feed(self.html)
        assert not self._open

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs), []))
        if tag not in ("meta", "link"):
            self._open.append(self.elements[-1])

    def handle_endtag(self, tag):
        assert self._open.pop()[0] == tag

    def handle_data(self, data):
        for _, _, pieces in self._open:
            pieces.append(data)

    def texts(self, wanted):
        """Of the elements with this tag or id."""
        found = [pieces for tag, attrs, pieces in self.elements if wanted in (tag, attrs.get("id"))]
        return [" ".join(" ".join(pieces).split()) for pieces in found]

    @property
    def grades(self):
        return [attrs["class"].split()[1] for tag, attrs, _ in self.elements if tag == "article"]


def feeder(name="North", steps=24, **columns):
    """Hourly steps at 100 kW as planned, against 110 kW without control."""
    usual = {
        "time": pd.date_range(START, periods=steps, freq="h"),
        "feeder": name,
        **{"plan_kw": 100.0, "day_ahead_kw": 100.0, "actual_kw": 100.0, "reference_kw": 100.0},
        **{"generator_kw": 0.0, "generation_cost": 0.0, "wear_cost": 0.0},
        **dict.fromkeys(["curtailed_kw", "curtailed_for_limit_kw", "curtailed_for_money_kw"], 0.0),
        **{"uncontrolled_kw": 110.0, "uncontrolled_plan_kw": 105.0},
        **dict.fromkeys(["on_plan_probability", "forecast_p10_kw", "forecast_p50_kw", "forecast_p90_kw"], np.nan),
        **{"fleet_min_kw": 0.0, "fleet_max_kw": 0.0},
        **{"stored_kwh": 50.0, "stored_min_kwh": 10.0, "stored_max_kwh": 90.0},
        **{"within_limits": True, "uncontrolled_within_limits": True, "import_per_kwh": 0.2, "export_per_kwh": 0.05},
    }
    return pd.DataFrame(usual | STRESS | columns)


def cars(*delivered_kwh, **columns):
    usual = {"arrival": START, "departure": START + pd.Timedelta(hours=8), "device": "Depot", "wanted_kwh": 20.0}
    usual |= {"stated_departure": usual["departure"], "feeder": "North"}
    chargers = [f"C{index}" for index in range(len(delivered_kwh))]
    return pd.DataFrame(usual | {"charger": chargers, "delivered_kwh": delivered_kwh, "ended": True} | columns)


def priced(found):
    """The figures of a run in which cars lack nothing, and batteries end as they began."""
    for side in (found, found["uncontrolled"]):
        side |= dict.fromkeys([*ADJUSTMENTS, "undelivered_kwh", "outstanding_kwh"], 0.0)
        side["comparable_cost"] = comparable_cost(side)
    return found


def results(*feeders, sessions=None, limits=LIMITS, study=(), **summary):
    table, sessions = pd.concat(feeders or [feeder()], ignore_index=True), cars() if sessions is None else sessions
    terms = {"step_h": 1, "tolerance_kw": 1, "tariff": TariffSection(imbalance_per_kwh=0.1), "zone": "Europe/Berlin"}
    plans = pd.DataFrame(
        {"feeder": table.feeder.unique(), "issued": START, "start": START, "scenarios": 7, "passes": 2}
        | {"kind": "day", "cause": "gate", "solver": "sweeps", "optimality_gap": 1e-7}
        | {"converged": True, "gap_kw": 0.02, "undeliverable_kwh": 0.0, "unmet_kwh": 0.0, "over_limit_steps": 0}
    )
    description = (
        {"name": "Trial", "timezone": "Europe/Berlin", "start": "2025-06-03", "days": table.time.nunique() // 24}
        | {"step_s": 3600, "tick_s": 3600, "network": "town.json", "currency": "EUR"}
        | {"forecast": "perfect", "plan": "codistflow", "track": "direct", "disperse": "plan", "replan": None}
        | {"plan_before_money": True, "security": None, "unchecked_limits": []}
    )
    own = {"limits": limits, "stored_change_kwh": 0.0}
    usual = priced(figures(table, **terms)) | {
        "tolerance_kw": 1,
        **dict.fromkeys(["stored_change_kwh", "left_out_kwh", "unsupplied_kw", "unsupplied_generation_kw"], 0.0),
        **curtailment_figures(table, step_h=1),
        **{"generated_kwh": -table.generator_kw.sum(), "circuits": {}},
        "control": dict.fromkeys(EVENTS, 0) | {"ticks": len(table), "fallbacks": [len(table), 0, 0, 0]},
        **{"expected_tracking_ratio": None, "promised_tracking_ratio": None, "forecast": dict.fromkeys(SCORES)},
        "cars": car_figures(sessions),
        "baselines": None,
        "failed": {},
        **{"pandapower_gap_kw": 2e-6, "pandapower_gap_pu": 3e-11, "pandapower_steps": 24},
        "feeders": {name: priced(figures(rows, **terms)) | own for name, rows in table.groupby("feeder")},
        "study": description | dict(study),
        "warnings": [],
        "assumptions": [],
    }
    return Results(table, None, sessions, plans, pd.DataFrame(), usual | summary)


def first_steps(count, value, otherwise, steps=24):
    return np.where(np.arange(steps) < count, value, otherwise)


def test_the_cards_set_each_figure_beside_the_one_without_control():
    page = Page(results(stored_change_kwh=12.5))
    plan, cost, grid = page.texts("article")
    assert page.grades == ["good", "good", "good"]
    assert "Steps on plan 100 % Without control 0 % Energy off plan 0 kWh 120 kWh" in plan
    # 2400 kWh at 0.2, against 2640 kWh at 0.2 and 120 kWh of imbalance at 0.1.
    assert "60.00 EUR less than without control. Comparable cost in EUR 480.00 Without control 540.00" in cost
    assert "12.5 kWh more" in cost
    assert "Peak import 100 kW 110 kW Lowest voltage 0.970 pu" in grid


def test_the_page_says_what_was_run_and_checked():
    page = Page(results(warnings=["Mind the gap."], assumptions=["Prices repeat."]))
    assert "Trial 3 Jun 2025 · 1 day in steps of 1 h · Europe/Berlin time Network town.json" in page.texts("header")[0]
    assert page.texts("warnings") == ["1 warning Mind the gap."]
    assert page.texts("assumptions") == ["Assumptions Prices repeat."]
    assert "24 load flows. The largest difference was 2.0 × 10⁻⁶ kW" in page.texts("check")[0]
    assert "North 3 Jun 2025, 00:00 3 Jun 2025, 00:00 yes sweeps 1e-07 7 2 0.020 kW" in page.texts("plans")[0]


@pytest.mark.parametrize(
    ("columns", "grades"),
    [
        ({"actual_kw": 90.0}, "bad mixed good"),
        ({"actual_kw": first_steps(6, 90.0, 100)}, "mixed mixed good"),
        ({"actual_kw": first_steps(1, 0.0, 100)}, "mixed mixed good"),
        ({"actual_kw": first_steps(1, 98.0, 100)}, "good good good"),
        ({"actual_kw": first_steps(1, np.nan, 100)}, "mixed mixed bad"),
        ({"uncontrolled_kw": first_steps(1, np.nan, 110)}, "good mixed good"),
        ({"within_limits": first_steps(1, False, True)}, "mixed mixed bad"),
        ({"uncontrolled_kw": 80.0}, "good mixed good"),
    ],
)
def test_a_shortcoming_is_never_green(columns, grades):
    assert Page(results(feeder(**columns))).grades == grades.split()


@pytest.mark.parametrize(
    ("summary", "words"), [({}, "came to 24.00 EUR."), ({"imbalance_cost": 0.0}, "That cost nothing")]
)
def test_leaving_a_plan_that_need_not_be_held_is_no_failure(summary, words):
    page = Page(results(feeder(actual_kw=90.0), study={"plan_before_money": False}, **summary))
    assert page.grades == ["neutral", "good", "good"]
    assert "off plan at 100 % of the steps" in page.texts("article")[0]
    assert words in page.texts("article")[0]


@pytest.mark.parametrize(
    ("limit_kw", "money_kw", "words"),
    [
        (2.0, 0.0, "48.0 kWh of PV was curtailed to keep a limit."),
        (0.5, 1.5, "curtailed: 12.0 kWh to keep a limit and 36.0 kWh to save money."),
        (0.0, 0.5, "curtailed: 12.0 kWh to save money and 36.0 kWh to follow the plan."),
        (np.nan, np.nan, "48.0 kWh of PV was curtailed."),
    ],
)
def test_curtailed_pv_is_told_by_its_cause(limit_kw, money_kw, words):
    rows = feeder(curtailed_kw=2.0, curtailed_for_limit_kw=limit_kw, curtailed_for_money_kw=money_kw)
    assert words in Page(results(rows)).texts("article")[1]


def test_the_day_ahead_plan_is_shown_only_where_it_was_revised():
    revised = results(feeder(day_ahead_kw=first_steps(5, 104.0, 100)), study={"replan": REPLAN})
    page = Page(revised)
    assert "Re-dispatch every 2 h, 1 step fixed" in page.texts("header")[0]
    assert "re-dispatch moved it by 20.0 kWh" in page.texts("article")[0]
    assert "Day-ahead plan Last commitment" in page.texts("figure")[0]
    assert "Avoided by changing the commitment 20.0 kWh" in page.texts("imbalance")[0]
    assert not re.search("ay-ahead|e-dispatch", Page(results()).texts("body")[0])


def test_a_takeover_is_not_lost_among_many_plans():
    usual = results()
    plans = pd.concat([usual.plans.assign(kind="replan", cause="period")] * 900, ignore_index=True)
    plans.loc[700, "solver"] = "clarabel, as it is faster here"
    page = Page(replace(usual, plans=plans))
    assert "sweeps (899 plans); clarabel, as it is faster here (1 plan)." in page.texts("plans")[0]
    assert len(page.html) < 50_000


def test_steps_that_diverged_make_the_verdict_and_the_figures_unknown():
    grid = Page(results(feeder(actual_kw=first_steps(1, np.nan, 100)))).texts("article")[2]
    assert "Unknown: the load flow diverged at 1 step. Steps over a limit unknown Without control 0" in grid
    _, cost, grid = Page(results(feeder(uncontrolled_kw=first_steps(2, np.nan, 110)))).texts("article")
    assert "The saving is unknown" in cost
    assert "Steps over a limit 0 Without control unknown Peak import 100 kW ≥ 110 kW" in grid


@pytest.mark.parametrize(
    ("summary", "grade", "words"),
    [
        ({"unsupplied_kw": 1700.0}, "bad", "No: 1,700 kW of load has no supply."),
        ({"unsupplied_generation_kw": 40.0}, "mixed", "40.0 kW of generation is cut off"),
        ({"study": {"unchecked_limits": ["min_voltage_pu"]}}, "mixed", "min_voltage_pu cannot be checked"),
        ({"pandapower_gap_pu": 0.01}, "mixed", "Unknown: pandapower"),
    ],
)
def test_a_grid_that_was_not_checked_whole_is_not_green(summary, grade, words):
    page = Page(results(**summary))
    assert page.grades[2] == grade
    assert words in page.texts("article")[2]


def test_a_run_that_diverged_throughout_shows_no_figure():
    page = Page(results(feeder(actual_kw=np.nan, uncontrolled_kw=np.nan, within_limits=False, **NO_STRESS)))
    assert page.grades == ["bad", "bad", "bad"]
    assert page.texts("dd")[-6:] == ["–"] * 6
    assert not re.search(r"\b(nan|NaN|None|inf)\b", page.html)


def test_a_site_of_zeros_gets_only_the_charts_that_apply():
    zeros = {name: 0.0 for name in feeder() if name.endswith(("_kw", "_kwh")) and "forecast" not in name}
    site = results(feeder(**zeros, **NO_STRESS), limits=NO_LIMITS, study={"network": None, "name": None})
    page = Page(site)
    assert page.texts("h3") == ["Power at the connection kW", "Deviation from the plan kW"]
    assert page.grades == ["good", "neutral", "neutral"]
    assert not page.texts("cars") + page.texts("warnings")
    assert "None" not in page.html


def test_every_feeder_gets_five_charts_and_a_varying_tariff_one():
    prices = first_steps(12, 0.1, 0.3)
    titles = Page(results(feeder("A", import_per_kwh=prices), feeder("B", import_per_kwh=prices))).texts("h3")
    assert len(titles) == 12
    assert titles[0] == "Power of all feeders kW"
    assert titles[-1] == "Price of energy EUR per kWh"


def test_a_distant_power_limit_is_named_but_not_drawn():
    power = Page(results(limits=LIMITS | {"import_kw": 120.0, "export_kw": 5000.0})).texts("figure")[0]
    assert "Import limit 120 kW" in power
    assert "export limit of 5.00 MW lies far outside" in power


def test_the_shortest_cars_come_first():
    sessions = cars(20, 19, 12, 18, 17, 16, 15, 0, ended=[True] * 7 + [False])
    (section,) = Page(results(sessions=sessions)).texts("cars")
    assert "1 of 7 cars left filled, 6 short." in section
    assert "1 car still plugged in" in section
    assert re.findall(r"C\d", section) == ["C2", "C6", "C5", "C4", "C3"]


def test_users_text_stays_text():
    def named(words):
        return results(
            *(feeder(words + end, import_per_kwh=first_steps(12, 0.1, 0.3)) for end in "12"),
            sessions=cars(5, device=words, charger=[words]),
            study={"name": words, "network": words, "currency": words},
            warnings=[words],
            assumptions=[words],
        )

    words = "</script></svg></title><b id='x'>\"R&D\" {{ 1 }} <!--"
    page, plain = Page(named(words)), Page(named("plain"))
    assert [(tag, list(attrs)) for tag, attrs, _ in page.elements] == [(t, list(a)) for t, a, _ in plain.elements]
    assert page.texts("html") == [plain.texts("html")[0].replace("plain", words)]
    readouts = [json.loads(attrs["data-readout"]) for _, attrs, _ in page.elements if "data-readout" in attrs]
    assert readouts[-1]["unit"] == f"{words} per kWh"


def test_the_page_stands_alone_and_never_changes():
    page = Page(results(feeder("A"), feeder("B")))
    assert not re.search(r"https?:|url\(|@import|src=", page.html)
    links = {attrs["href"] for _, attrs, _ in page.elements if "href" in attrs}
    assert links == {"data:,", "#feeders", "report-pages/feeder-1-a.html", "report-pages/feeder-2-b.html"}
    assert page.html == Page(results(feeder("A"), feeder("B"))).html


def test_of_many_feeders_all_are_listed_and_the_worst_first():
    feeders = [feeder(f"F{index}", actual_kw=100 + index / 100) for index in range(60)]
    feeders[7] = feeder("F7", within_limits=False)
    many = results(*feeders)
    page = Page(replace(many, plans=many.plans.assign(converged=many.plans.feeder != "F50")))
    listed = re.findall(r"F\d+", page.texts("feeders")[0])
    assert (len(listed), listed[:4]) == (60, ["F7", "F59", "F58", "F57"])
    assert len(page.texts("figure")) == 1
    assert re.findall(r"F\d+", page.texts("plans")[0]) == ["F50", *(f"F{index}" for index in range(23))]


def test_one_feeder_that_strays_is_not_lost_among_many():
    feeders = [feeder(f"F{index}", actual_kw=100.0 if index else 102.0) for index in range(25)]
    assert "Mostly, but 1 feeder did not." in Page(results(*feeders)).texts("article")[0]


def test_a_long_run_stays_small_and_shows_its_worst_day():
    actual_kw = np.random.default_rng(0).normal(100, 1, 8760)
    actual_kw[24 * 30] = 400  # Local midnight, which is still the day before in UTC.
    page = Page(results(feeder(steps=8760, actual_kw=actual_kw)))
    assert "The day furthest from the plan: 3 Jul 2025 kW" in page.texts("h3")
    assert len(page.html) < 200_000


@pytest.mark.parametrize(
    ("misses", "promised", "grade", "words"),
    [
        (4, 0.8, "good", "Yes: on plan at 83.3 % of the steps, where 80.0 % was asked for."),
        (5, 0.8, "mixed", "Nearly"),
        (8, 0.8, "bad", "No: on plan at 66.7 %"),
        (8, 0.68, "mixed", "No, as the plans had announced"),
    ],
)
def test_a_study_with_a_security_is_judged_by_it(misses, promised, grade, words):
    rows, ratios = feeder(actual_kw=first_steps(misses, 50.0, 100)), {"promised_tracking_ratio": promised}
    page = Page(results(rows, study={"security": 0.8}, expected_tracking_ratio=promised, **ratios))
    assert page.grades[0] == grade
    assert words in page.texts("article")[0]
    assert "on it at 80 % of its steps" in page.texts("footer")[0]


def test_promises_and_the_forecast_stand_beside_what_came():
    band = {"net_load_kw": 110.0, "forecast_p10_kw": 90.0, "forecast_p50_kw": 105.0, "forecast_p90_kw": 120.0}
    rows = feeder(steps=48, actual_kw=first_steps(6, 50.0, 100, 48), on_plan_probability=0.9, **band)
    page = Page(results(rows, expected_tracking_ratio=0.9, promised_tracking_ratio=0.9, forecast=SCORES))
    (section,) = page.texts("forecast")
    assert "expected 90.0 % of the steps to be on plan. The run achieved 87.5 %." in section
    assert "perfect 12.5 % 75.0 % 50.0 % 3.00 kW 1.00 kW" in section
    readouts = [json.loads(attrs["data-readout"]) for _, attrs, _ in page.elements if "data-readout" in attrs]
    lines = dict(line for readout in readouts for line in readout["lines"])
    assert (lines["Achieved"], lines["Expected"]) == ([75] * 24 + [100] * 24, [90] * 48)
    assert (lines["Net load"], lines["Median"]) == ([110] * 48, [105] * 48)
