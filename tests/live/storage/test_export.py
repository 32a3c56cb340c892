from contextlib import closing

import pandas as pd
import pytest

import codispatch
from codispatch.cli.main import main
from codispatch.live.demo.charger import Car
from codispatch.live.planning.planner_client import WORKER
from codispatch.live.storage import sessions
from codispatch.live.storage.database import connect
from codispatch.live.storage.records import put_measurements
from codispatch.studies.storage.lock import locked
from tests.live.rig import KW_PER_A, MONDAY_S, site_file


@pytest.mark.parametrize(("days", "method", "backtested"), [(1, "perfect", 1), (8, "regression", 1)])
def test_the_export_runs_as_it_is(tmp_path, capsys, days, method, backtested):
    garage = {"kind": "chargers", "name": "garage", "wiring": {"=1+1": "L2", "unused": "L3"}}
    path = site_file(
        tmp_path,
        chargers=[{"id": "=1+1", "connectors": 2}, {"id": "unused"}, {"id": "new", "entry": "yard"}],
        devices=[garage, {"kind": "chargers", "name": "yard"}],
        limits={
            "groups": {
                "a": {"devices": ["garage/=1+1"], "current_a": 16},
                "b": {"devices": ["garage/unused"], "current_a": 9},
            }
        },
        live={"reserve_a": 5, "group_reserve_a": {"a": 1, "b": 2}},
        tick="5min",
        start="2026-05-20",
        tariff={"peak_so_far_kw": 40},
    )
    path.write_text(path.read_text().replace('"max_a": 32', '"max_a": 32, "entry": "garage"', 2))
    with closing(connect(tmp_path / "site.db", writable=True)) as db, db:
        db.execute("BEGIN")
        minutes_s = [
            time_s for time_s in range(MONDAY_S - 600, MONDAY_S + days * 86400 + 600, 60) if time_s % 86400 >= 1800
        ]
        put_measurements(db, [(name, "power_kw", time_s, 3) for time_s in minutes_s for name in ("", "building")])
        for day in range(days):
            arrival_s = MONDAY_S + day * 86400 + 8 * 3600
            started = sessions.SessionUpdate(arrival_s, 22, (0,), connector=2)
            sessions.start(db, "=1+1", str(day), started, authorised=True, adopted=False)
            sessions.update(db, "=1+1", str(day), sessions.SessionUpdate(arrival_s + 7200, 22, (15_000,), stops=True))
    with locked(tmp_path / "out"):
        assert main(["export", str(path), "--out", str(tmp_path / "out")]) == 2
    assert "another run is writing there" in capsys.readouterr().err
    assert main(["export", str(path), "--out", str(tmp_path / "out")]) == 0
    assert set(pd.read_csv(tmp_path / "out" / "2-garage.csv").charger) == {"'=1+1:2"}
    assert "password" not in (tmp_path / "out" / "study.yaml").read_text()
    study = codispatch.load_study(tmp_path / "out" / "study.yaml", {"placement": "inline"})
    results = codispatch.run(study)
    assert (study.forecast.method, study.days, study.tariff.peak_so_far_kw) == (method, backtested, 0)
    assert results.feeders.actual_kw.sum() / 4 == pytest.approx(3 * 24 + 15)
    assert results.feeders.actual_kw.max() <= 3 + 15 * 0.69 + 1e-6
    assert (study.limits.reserve_a, study.limits.groups["a"].reserve_a) == (5, 1)
    assert main(["export", str(path), "--out", str(tmp_path / "out")]) == 2
    assert "not empty" in capsys.readouterr().err


@pytest.mark.anyio
@pytest.mark.parametrize("worker", [None, pytest.param(WORKER, marks=pytest.mark.slow)], ids=["equal_share", "plan"])
async def test_the_backtest_of_an_export_gives_the_cars_what_the_reserve_left_them(rig, worker):
    # Of the 40 A, the reserve leaves 20 A. The building takes 5 A, and so leaves enough for two cars at 16 A.
    rig.clock.now_s, rig.world.load_kw = MONDAY_S - 900, 5 * KW_PER_A
    with closing(connect(rig.folder / "site.db", writable=True)) as db, db:
        db.execute("BEGIN")
        past_s = range(MONDAY_S - 15 * 86400, MONDAY_S - 900, 900)
        put_measurements(db, [("building", "power_kw", time_s, rig.world.load_kw) for time_s in past_s])
    live = {"reserve_a": 20, "period": "5min", "validity": "1h"}
    await rig.start(worker, chargers=[{}, {}], limit_a=40, live=live, tick="5min")
    chargers = [await rig.connect("CP1", "1.6"), await rig.connect("CP2", "2.0.1")]
    cars = [Car(wanted_kwh=100, max_a=16) for _ in chargers]
    await rig.run(900 + 8 * 3600)
    # One car stays from 8 to 12, and the other from 9 to 13. The log has a car's power only if it has drawn that much.
    await chargers[0].plug_in(1, cars[0])
    await rig.run(3600, reports=True)
    await chargers[1].plug_in(1, cars[1])
    await rig.run(2 * 3600, reports=True)
    by_eleven_kwh = sum(car.taken_kwh for car in cars)
    assert (await rig.get("status"))["mode"] == ("plan" if worker else "equal_share")
    for charger in chargers:
        await rig.run(3600, reports=True)
        await charger.unplug(1)
    await rig.run(11 * 3600 + 900)
    await rig.stop()
    measured = rig.highest_a - 5, by_eleven_kwh, sum(car.taken_kwh for car in cars)

    out = rig.folder / "out"
    assert main(["export", str(rig.folder / "site.yaml"), "--out", str(out)]) == 0

    def backtest(**keys):
        results = codispatch.run(codispatch.load_study(out / "study.yaml", {"placement": "inline"} | keys))
        cars_a = results.groups.current_a[results.groups.group == "(connection)"].max() - 5
        cars_kwh = results.feeders.fleet_kw / 4
        return cars_a, cars_kwh[: 4 * 11].sum(), cars_kwh.sum()

    with_key, without_key = backtest(), backtest(**{"limits.reserve_a": None})
    print(f"Peak in A, kWh by 11:00 and in all: {measured} live, {with_key} with the key, {without_key} without.")
    assert with_key == pytest.approx(measured, rel=0.05)  # A period of 5 minutes is 2 % of a stay.
    assert without_key[0] > 1.5 * measured[0]
    assert without_key[1] > 1.2 * measured[1]
