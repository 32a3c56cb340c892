"""The planner in this process, on a history that makes the right plan plain; and the care for its own process."""

import os
import signal
import sys
from contextlib import closing
from dataclasses import replace
from math import inf

import pytest

from codispatch.live.planning.messages import ConnectedCar, Snapshot
from codispatch.live.planning.planner import LivePlanner
from codispatch.live.planning.planner_client import PlannerClient
from codispatch.live.site_file import load_site
from codispatch.live.storage.database import Store, connect
from codispatch.live.storage.records import METER, put_measurements, put_plan
from codispatch.live.storage.sessions import Session
from tests.live.rig import BATTERY, KW_PER_A, MONDAY_S, site_file

HOUR_S, WEDNESDAY_S = 3600, MONDAY_S + 2 * 86400
EIGHT_S = WEDNESDAY_S + 8 * HOUR_S
DEAR_MORNING = {"import_per_kwh": {"periods": [{"hours": "06:00-12:00", "price": 0.5}], "otherwise": 0.2}}


class FakeServer:
    """Stands for the server. The building has drawn 6 kW since Monday."""

    def __init__(self, folder, since_s=MONDAY_S, **site):
        self.site = load_site(site_file(folder, **site))
        self.write(put_measurements, [("building", "power_kw", time_s, 6) for time_s in range(since_s, EIGHT_S, 900)])
        self.planner = LivePlanner(self.site)

    def write(self, job, *args):
        with closing(connect(self.site.live.database, writable=True)) as db, db:
            db.execute("BEGIN")
            job(db, *args)

    def ask(self, now_s, load_kw=6, soc=0.5, **changes):
        snapshot = Snapshot(now_s, {"building": load_kw}, (), {"store": soc}, frozenset({"store"}), 0, 0, inf)
        advice = self.planner.advise(replace(snapshot, **changes))
        for plan in advice.plans:
            self.write(put_plan, plan)
        return advice


def car(number, departure_s=None, energy_kwh=None):
    session = Session(number, "CP1", "", 1, EIGHT_S, None, False, True, 0, 0, 0, 3, departure_s, energy_kwh)
    return ConnectedCar(session, 3, 16 * KW_PER_A, False)


@pytest.mark.parametrize("since_s", [EIGHT_S, EIGHT_S - 30 * HOUR_S])
def test_with_too_little_history_there_is_no_plan_and_no_alarm(tmp_path, since_s):
    advice = FakeServer(tmp_path, since_s).ask(EIGHT_S)
    assert (advice.reference_kw, advice.plans, advice.fault) == (None, [], "")
    assert "too little history" in advice.note


def test_a_fault_in_the_data_is_passed_on(tmp_path):
    (tmp_path / "prices.csv").write_text("time,eur_per_kwh\n2020-01-01T00:00Z,0.2\n2020-01-01T01:00Z,0.3\n")
    advice = FakeServer(tmp_path, tariff={"import_per_kwh": {"file": "prices.csv"}}).ask(EIGHT_S)
    assert "prices.csv has no value for 64" in advice.fault


@pytest.mark.parametrize("track", ["direct", "reschedule", "receding"])
def test_the_battery_covers_the_forecasts_error_and_what_the_step_has_missed(tmp_path, track):
    server = FakeServer(tmp_path, devices=[BATTERY], track=track)
    assert server.ask(EIGHT_S).plans[0].power_kw == pytest.approx(
        [6] * 64, abs=1e-3
    )  # A flat price leaves nothing to gain.
    assert server.ask(EIGHT_S + 60, load_kw=9).batteries_kw["store"] == pytest.approx(-3, abs=1e-3)
    behind = server.ask(EIGHT_S + 300, step_mean_kw=8, step_measured_s=300)
    assert behind.batteries_kw["store"] == pytest.approx(-1, abs=1e-3)  # 2 kW for 5 minutes, made up in 10.
    assert server.ask(EIGHT_S + 360, import_kw=2).batteries_kw["store"] == pytest.approx(-4, abs=1e-3)
    assert server.ask(EIGHT_S + 420, load_kw=9, controllable=frozenset()).batteries_kw == {"store": 0}


@pytest.mark.parametrize(("leaves_h", "morning_kwh"), [(10, 0), (2, 20)])
def test_a_drivers_stated_departure_decides_whether_the_car_waits_for_the_cheap_hours(tmp_path, leaves_h, morning_kwh):
    server = FakeServer(tmp_path, tariff=DEAR_MORNING)
    advice = server.ask(EIGHT_S, cars=(car(7, EIGHT_S + leaves_h * HOUR_S, 20),))
    car_kwh = [(power_kw - 6) / 4 for power_kw in advice.plans[0].power_kw]
    assert (sum(car_kwh), sum(car_kwh[:16])) == pytest.approx((20, morning_kwh), abs=1e-2)
    assert (advice.cars_kw[7] > 0) == bool(morning_kwh)


def test_plans_come_at_the_gate_and_the_period_and_a_new_planner_keeps_the_commitment(tmp_path):
    server = FakeServer(tmp_path, devices=[BATTERY], tariff=DEAR_MORNING, plan={"gate": "15h"}, replan={"every": "5h"})
    (first,) = server.ask(EIGHT_S + 70).plans
    server.planner = LivePlanner(server.site)
    again = server.ask(EIGHT_S + 1000, soc=0.1)
    assert again.plans == []
    assert again.reference_kw == pytest.approx(first.power_kw[1], abs=1e-6)
    plans = [plan for step in range(2, 10) for plan in server.ask(EIGHT_S + 900 * step).plans]
    found = [(plan.cause, plan.issued_s - EIGHT_S, plan.start_s - WEDNESDAY_S) for plan in plans]
    assert found == [("gate", HOUR_S, 24 * HOUR_S), ("period", 2 * HOUR_S, 10.25 * HOUR_S)]


def test_a_replan_that_falls_on_the_gate_is_made_too(tmp_path):
    server = FakeServer(tmp_path, devices=[BATTERY], plan={"gate": "15h"}, replan={"every": "3h"})
    server.ask(EIGHT_S)
    revision, day = server.ask(EIGHT_S + HOUR_S, soc=0.1).plans
    assert (revision.cause, revision.start_s, len(revision.power_kw)) == ("period", EIGHT_S + HOUR_S + 900, 59)
    assert (day.cause, day.start_s) == ("gate", WEDNESDAY_S + 24 * HOUR_S)
    assert server.ask(EIGHT_S + HOUR_S + 900).reference_kw == pytest.approx(revision.power_kw[0])


def failing(server, monkeypatch, cause):
    plan = server.planner._plan
    monkeypatch.setattr(
        server.planner, "_plan", lambda *arguments: 1 / 0 if arguments[1].cause == cause else plan(*arguments)
    )


@pytest.mark.parametrize("mishap", ["failure", "restart"])
def test_a_replan_that_is_missed_is_made_at_the_next_step(tmp_path, monkeypatch, mishap):
    server = FakeServer(tmp_path, devices=[BATTERY], replan={"every": "3h"})
    server.ask(EIGHT_S)
    if mishap == "failure":
        failing(server, monkeypatch, "period")
    else:
        server.planner = LivePlanner(server.site)
    assert server.ask(EIGHT_S + HOUR_S).plans == []
    monkeypatch.undo()
    assert [len(server.ask(EIGHT_S + HOUR_S + later_s).plans) for later_s in (900, 1800)] == [1, 0]


def test_today_is_still_revised_while_tomorrows_plan_fails(tmp_path, monkeypatch):
    server = FakeServer(tmp_path, devices=[BATTERY], plan={"gate": "15h"}, replan={"every": "5h"})
    server.ask(EIGHT_S)
    failing(server, monkeypatch, "gate")
    advice = server.ask(EIGHT_S + 2 * HOUR_S)
    assert ([(plan.cause, len(plan.power_kw)) for plan in advice.plans], bool(advice.fault)) == ([("period", 55)], True)


@pytest.mark.parametrize(("wired", "phases"), [({}, 3), ({"phase": "L2"}, 1)])
def test_a_plan_charges_no_faster_than_the_safety_loop_allows(tmp_path, wired, phases):
    tariff = {"import_per_kwh": {"periods": [{"hours": "08:00-09:00", "price": 0.1}], "otherwise": 0.5}}
    server = FakeServer(tmp_path, devices=[BATTERY | wired], tariff=tariff, limit_a=63, live={"reserve_a": 50})
    assert max(server.ask(EIGHT_S).plans[0].power_kw) == pytest.approx(6 + 13 * 0.23 * phases, abs=1e-3)


@pytest.mark.parametrize(
    ("site", "current_a"),
    [
        # The cars alone are no group that nests with this one.
        (
            {
                "limits": {"groups": {"g": {"devices": ["garage/CP1", "building"], "current_a": 32}}},
                "live": {"reserve_a": 22, "group_reserve_a": {"g": 9}},
            },
            10,
        ),
        (
            {
                "limits": {"groups": {"g": {"devices": ["garage/CP1", "building"], "current_a": 32}}},
                "live": {"reserve_a": 9, "group_reserve_a": {"g": 22}},
            },
            10,
        ),
        ({"live": {"reserve_a": 22, "load_management": "dynamic"}}, 16),
        ({"limit_a": None, "limits": {"import_kw": 32 * KW_PER_A}, "live": {"reserve_a": 22}}, 10),
    ],
)
def test_a_plan_and_its_advice_give_a_car_the_limit_less_the_reserve(tmp_path, site, current_a):
    advice = FakeServer(tmp_path, chargers=[{}, {}], **site).ask(EIGHT_S, cars=(car(7, EIGHT_S + 2 * HOUR_S, 40),))
    assert max(advice.plans[0].power_kw) == pytest.approx(6 + current_a * KW_PER_A, abs=1e-2)
    assert advice.cars_kw[7] == pytest.approx(current_a * KW_PER_A)


def test_a_site_whose_planner_knows_no_groups_still_plans(tmp_path):
    plan = {"method": "deterministic", "aggregation": "summed"}
    server = FakeServer(tmp_path, limit_a=None, limits={"import_kw": 32 * KW_PER_A}, live={"reserve_a": 22}, plan=plan)
    advice = server.ask(EIGHT_S, cars=(car(7, EIGHT_S + 2 * HOUR_S, 40),))
    assert (len(advice.plans), advice.fault) == (1, "")
    assert advice.cars_kw[7] == pytest.approx(10 * KW_PER_A)


def test_one_measured_minute_is_no_peak_of_a_step(tmp_path):
    server = FakeServer(tmp_path, tariff={"demand_per_kw": 10})
    whole = [(METER, "power_kw", WEDNESDAY_S + 60 * minute, 8) for minute in range(15)]
    server.write(put_measurements, [*whole, (METER, "power_kw", WEDNESDAY_S + HOUR_S, 40)])
    server.ask(EIGHT_S)
    assert server.planner._peak_kw == 8


def test_a_battery_that_drifts_brings_a_new_plan(tmp_path):
    server = FakeServer(tmp_path, devices=[BATTERY], replan={"when": "alert"})
    causes = [server.ask(EIGHT_S + 900 * n, soc=soc).plans for n, soc in enumerate([0.5, 0.5, 0.2, 0.2])]
    assert [[plan.cause for plan in plans] for plans in causes] == [["gate"], [], [], ["alert"]]


@pytest.mark.anyio
async def test_a_process_that_hangs_or_dies_is_reported_and_replaced(tmp_path):
    site = load_site(site_file(tmp_path, live={"solve_deadline": "1s"}))
    snapshot = Snapshot(0, {}, (), {}, frozenset(), 0, 0, inf)
    with closing(Store(site.live.database)) as store:
        hanging = PlannerClient(site, store, ["sleep", "600"])
        assert "no answer within 1 s" in (await hanging.ask(snapshot)).fault
        assert hanging.pid is None
        dying = PlannerClient(load_site(site_file(tmp_path)), store, [sys.executable, "-c", "pass"])
        faults = [(await dying.ask(replace(snapshot, now_s=now_s))).fault for now_s in (0, 30, 60)]
    assert faults == ["The planner has died, and is started anew."] * 3
    assert dying.starts == 2


@pytest.mark.slow
@pytest.mark.anyio
async def test_the_site_shares_equally_while_its_planner_is_dead_and_then_follows_the_same_plan(rig):
    from codispatch.live.planning.planner_client import WORKER

    FakeServer(rig.folder)
    rig.clock.now_s, rig.world.load_kw = EIGHT_S, 6
    await rig.start(WORKER, devices=[BATTERY], tariff=DEAR_MORNING, live={"reserve_a": 10, "period": "30s"})
    await rig.run(60)
    plan = await rig.get("plan")
    os.kill(rig.runtime.planner.pid, signal.SIGKILL)
    modes = []
    for _ in range(2):
        await rig.run(60)
        modes.append(((await rig.get("status"))["mode"], ("planner", "") in await rig.alarms()))
    assert modes == [("equal_share", True), ("plan", False)]
    assert [step["plan_kw"] for step in (await rig.get("plan"))["steps"]] == [step["plan_kw"] for step in plan["steps"]]
    assert plan["issued"] is not None


def test_prices_are_read_anew_for_each_plan(tmp_path):
    def publish(days):
        rows = [f"2026-06-{17 + day}T{hour:02}:00+02:00,0.2\n" for day in range(days) for hour in range(24)]
        (tmp_path / "prices.csv").write_text("time,eur_per_kwh\n" + "".join(rows))

    publish(1)
    tariff = {"import_per_kwh": {"file": "prices.csv", "published": "09:00"}}
    server = FakeServer(tmp_path, tariff=tariff, plan={"gate": "15h"})
    server.ask(EIGHT_S)
    assert "prices.csv has no value" in server.ask(EIGHT_S + HOUR_S).fault
    publish(2)
    assert [plan.start_s for plan in server.ask(EIGHT_S + HOUR_S + 900).plans] == [WEDNESDAY_S + 24 * HOUR_S]


def test_the_battery_fills_up_for_a_dear_night_as_soon_as_the_file_has_its_published_prices(tmp_path):
    def write_prices(days):
        hours = [(day, hour) for day in range(days) for hour in range(24)]
        rows = [f"2026-06-{17 + day}T{hour:02}:00+02:00,{2 if day and hour < 6 else 0.2}\n" for day, hour in hours]
        (tmp_path / "prices.csv").write_text("time,eur_per_kwh\n" + "".join(rows))

    def charging_kw(hours):
        advice = server.ask(WEDNESDAY_S + int(hours * HOUR_S))
        assert not advice.fault
        assert hours == 23 or not advice.plans
        return advice.batteries_kw["store"]

    write_prices(2)
    tariff = {"import_per_kwh": {"file": "prices.csv", "published": "23:30"}, "imbalance_per_kwh": 0.5}
    server = FakeServer(tmp_path, devices=[BATTERY], limit_a=63, tariff=tariff, plan={"lookahead": "0h"})
    planned_kw = charging_kw(23)
    assert charging_kw(23.25) <= planned_kw + 0.1  # The file has them, but they are not public yet.
    write_prices(1)
    assert charging_kw(23.5) <= planned_kw + 0.1
    write_prices(2)
    assert charging_kw(23.75) == pytest.approx(BATTERY["max_power_kw"], rel=0.01)
    assert planned_kw < 0.9 * BATTERY["max_power_kw"]
