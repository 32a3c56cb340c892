"""The chargers of one log at several buses."""

from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest

import codispatch
from codispatch.model.sessions import ChargingLog
from codispatch.studies.build.chargers import assign_chargers
from tests.networks import chain, town
from tests.scenes import GARAGE, PRICES, battery, local

LAST = {"arrival": "2025-06-04T08:00+02:00", "departure": "2025-06-04T12:00+02:00", "stated_departure": None}
KEYS = {"step": "1h", "tariff": {"import_per_kwh": PRICES}}


@pytest.fixture(autouse=True)
def few_checks(monkeypatch):
    monkeypatch.setattr("codispatch.grid.validation._ALL_UP_TO", 0)
    monkeypatch.setattr("codispatch.grid.validation._SAMPLE", 1)


@pytest.mark.parametrize(("chargers", "places"), [(1, 1), (7, 3), (40, 40), (90, 1506)])
def test_the_assignment_is_even_keeps_chargers_whole_and_ignores_the_future(chargers, places):
    names = np.random.default_rng(0).integers(chargers, size=2000).astype(str)
    log = replace(ChargingLog(*[np.arange(2000.0)] * 9), charger=names)
    place = assign_chargers(log, places)
    pairs = pd.DataFrame({"charger": names, "place": place}).drop_duplicates()
    assert len(pairs) == chargers
    assert np.ptp(np.bincount(pairs.place, minlength=places)) <= 1
    assert np.diff([0, *np.sort(pairs.place), places]).max() <= 2 * places / chargers + 1
    for known in (3, 30, 300):
        assert assign_chargers(log.take(np.arange(known)), places).tolist() == place[:known].tolist()


def test_each_feeder_runs_as_with_a_log_of_its_own_chargers(scene):
    log = scene.sessions
    log["stated_departure"], log["stated_kwh"] = log.departure, log.energy_kwh  # Nothing to learn from other chargers.
    spread = scene.run(GARAGE | {"bus": "loads"}, net=town(1, 1), **KEYS)
    first = log.charger[pd.to_datetime(log.arrival, utc=True).sort_values().index].unique()
    entries = []
    for bus, names in ((1, first[::2]), (3, first[1::2])):
        log[log.charger.isin(names)].to_csv(scene.folder / f"{bus}.csv", index=False)
        entries.append(GARAGE | {"name": f"at{bus}", "bus": bus, "sessions": {"file": f"{bus}.csv"}})
    apart = scene.run(*entries, net=town(1, 1), **KEYS)
    pd.testing.assert_frame_equal(spread.feeders, apart.feeders)
    pd.testing.assert_frame_equal(*(run.sessions.drop(columns="device") for run in (spread, apart)))
    assert spread.devices.device.unique().tolist() == ["garage.1", "garage.2"]
    assert (spread.feeders.groupby("feeder").fleet_plan_kw.max() > 1).all()
    assert set(zip(spread.sessions.feeder, spread.sessions.bus, strict=True)) == {("f0", 1), ("f1", 3)}


@pytest.mark.parametrize("net", [chain((0.1,) * 6, rating_ka=0.018), town(1, 1, 1, 1)], ids=["one", "four"])
@pytest.mark.slow
def test_a_charger_that_is_first_used_later_changes_no_earlier_decision(scene, net):
    devices = GARAGE | {"bus": "loads"}, battery(bus=1)
    keys = KEYS | {"net": net, "plan": {"method": "codistflow", "scenarios": 2, "aggregate_above": 0, "zones": 2}}
    before, now = scene.run(*devices, **keys), local("2025-06-03 15:00")
    newcomer = {"arrival": now.isoformat(), "departure": local("2025-06-03 20:00").isoformat(), "charger": "A"}
    scene.sessions = pd.concat([scene.sessions, pd.DataFrame([newcomer | {"energy_kwh": 20, "max_power_kw": 11}])])
    after = scene.run(*devices, **keys)
    assert len(set(after.sessions.bus) - set(before.sessions.bus)) == 1
    earlier = (run.feeders[run.feeders.time < now] for run in (before, after))
    pd.testing.assert_frame_equal(*earlier, rtol=0, atol=1e-9)  # A round's load flows are iterated together.


def test_each_bus_lists_the_energy_of_its_own_cars(scene):
    scene.sessions.loc[::2, ["stated_departure", "stated_kwh"]] = None
    history = scene.sessions[scene.sessions.arrival < "2025-06-04"]
    scene.sessions = pd.concat([history, history[history.charger == history.charger.iloc[0]].tail(1).assign(**LAST)])
    results = scene.run(GARAGE | {"bus": [3, 1]}, net=chain((0.1,) * 3), **KEYS)
    by_bus = results.sessions.groupby("bus").delivered_kwh.sum()
    assert by_bus.index.tolist() == [1, 3]
    assert results.devices.groupby("bus").power_kw.sum().tolist() == pytest.approx(by_bus.tolist())


def test_a_days_plan_knows_what_the_car_on_each_feeder_has_taken(scene):
    leaves = local("2025-06-03 08:00").isoformat()
    scene.cars(
        *((local(f"2025-06-02 2{n}:00").isoformat(), None, kwh, 11, leaves, 30) for n, kwh in enumerate((5, 18)))
    )
    study = codispatch.load_study(scene.write(GARAGE | {"bus": [1, 3]}, net=town(1, 1), **KEYS))
    schedule = codispatch.plan(study, day=date(2025, 6, 3)).schedule
    night = schedule[schedule.time_utc < local("2025-06-03 08:00")]
    assert night.groupby("feeder").cars_kw.sum().tolist() == pytest.approx([25, 12], abs=1e-3)
