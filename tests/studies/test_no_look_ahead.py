"""Changing what is not yet known changes no decision."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from tests.networks import chain
from tests.scenes import GARAGE, LOAD, PRICES, ROOF, Scene, battery, change_from, device, local

pytestmark = pytest.mark.usefixtures("check_only_extremes")


def run(scene, **keys):
    return scene.run(
        ROOF | {"bus": 2},
        GARAGE | {"bus": 3},
        battery(bus=1, capacity_kwh=2000, max_power_kw=300),
        net=chain((0.1, 0.1, 0.1)),
        profiles=[{"table": "load", "series": LOAD["series"], "peak_kw": 90}],  # The scale is no decision.
        tariff={"import_per_kwh": PRICES},
        **{"days": 2} | keys,
    )


def assert_same_until(one, other, time):
    for table in ("feeders", "devices"):
        before = [getattr(results, table).query("time < @time", local_dict={"time": time}) for results in (one, other)]
        pd.testing.assert_frame_equal(*before, check_exact=True)
    assert not device(one, "b1").power_kw.equals(device(other, "b1").power_kw)


def random_study(rng, published):
    """Devices and keys under the default methods, with or without each thing that they weigh."""

    def either(*choices):
        return choices[rng.integers(len(choices))]

    prices = PRICES | {"published": published}
    tariff = {
        "import_per_kwh": prices | {"plus_per_kwh": 0.05},
        "export_per_kwh": either(0, 0.15, prices),
        "imbalance_per_kwh": either(0, 0.02, 0.3),
        "demand_per_kw": either(0, 5),
    }
    devices = LOAD, ROOF | {"curtailable": either(True, False)}, GARAGE, battery()
    keys = {"days": 2, "step": "1h", "tariff": tariff, "plan": {"gate": either("0h", "6h", "12h")}}
    keys |= either({}, {"replan": {"every": "12h"}}, {"replan": {"when": "alert"}}) | either({}, {"tick": "30min"})
    return devices, keys | either({}, {"limits": {"import_kw": 70, "export_kw": 20}})


@settings(max_examples=8, phases=[Phase.generate])
@given(seed=st.integers(0, 10_000))
def test_no_decision_of_the_default_methods_reads_the_future(tmp_path_factory, seed):
    rng = np.random.default_rng(seed)
    scene = Scene.make(tmp_path_factory.mktemp("scene"), seed=seed, history_days=int(rng.choice([8, 21])))
    scene.sessions.loc[::3, ["stated_departure", "stated_kwh"]] = None
    published = str(rng.choice(["10:00", "13:00", "20:30"]))
    devices, keys = random_study(rng, published)
    before = scene.run(*devices, **keys)

    now = local("2025-06-03") + pd.Timedelta(hours=int(rng.integers(1, 37)))
    change_from(scene, now)
    to_come = pd.to_datetime(scene.sessions.arrival, utc=True) > now
    scene.sessions = scene.sessions[~to_come | (rng.random(len(to_come)) < 0.7)]
    known_days = 2 if now >= local(f"{now:%F} {published}") else 1
    unpublished = scene.meters.index >= now.normalize() + pd.Timedelta(days=known_days)
    scene.meters.loc[unpublished, "price_per_kwh"] = rng.uniform(-0.5, 2, unpublished.sum())
    after = scene.run(*devices, **keys)

    assert_same_until(before, after, now)
    issued = [results.issued[results.issued.issued <= now] for results in (before, after)]
    pd.testing.assert_frame_equal(*issued, check_exact=True)


@pytest.mark.parametrize(
    ("method", "gate", "issued"),
    [("hedged", "12h", "2025-06-03 12:00"), ("codistflow", "0h", "2025-06-04 00:00")],
)
def test_a_plan_knows_only_what_came_before_its_gate(scene, method, gate, issued):
    scene.sessions.loc[::2, ["stated_departure", "stated_kwh"]] = None
    plan = {"method": method, "gate": gate, "scenarios": 3}
    before = run(scene, plan=plan)
    change_from(scene, local(issued))
    scene.meters.loc["2025-06-04" if gate == "12h" else "2025-06-05" :, "price_per_kwh"] *= 3
    after = run(scene, plan=plan)
    columns = ["plan_kw", "plan_kvar", "uncontrolled_plan_kw"]
    pd.testing.assert_frame_equal(before.feeders[columns], after.feeders[columns], check_exact=True)
    assert_same_until(before, after, local(issued))


def test_the_first_plan_does_not_see_a_measurement_that_spans_its_gate(scene):
    keys = {"plan": {"gate": "15min"}, "step": "15min", "days": 1}
    before = run(scene, **keys)
    scene.meters.loc["2025-06-02 23:30", "load_kw"] *= 5  # It would also be the profile's peak.
    pd.testing.assert_series_equal(
        before.feeders.plan_kw[:96], run(scene, **keys).feeders.plan_kw[:96], check_exact=True
    )


@pytest.mark.parametrize("stated", [("2025-06-03 17:00", 30), ()], ids=["stated", "blank"])
def test_a_cars_true_need_and_departure_stay_hidden(scene, stated):
    history = scene.sessions[scene.sessions.arrival < "2025-06-03"]

    def with_car(departure, energy_kwh):
        scene.cars((local("2025-06-03 08:00").isoformat(), local(departure).isoformat(), energy_kwh, 11, *stated))
        scene.sessions = pd.concat([history, scene.sessions.dropna(axis=1)])
        return run(scene, days=1)

    # By 10:00 the car can have taken 22 kWh at most, so it has neither left nor filled up.
    assert_same_until(with_car("2025-06-03 10:10", 23), with_car("2025-06-03 19:00", 60), local("2025-06-03 10:00"))


@pytest.mark.parametrize("interval", ["5min", "15min"])
def test_a_tick_sees_no_measurement_before_its_interval_has_ended(tmp_path, interval):
    scene = Scene.make(tmp_path, interval=interval)
    keys = {"step": "15min", "tick": "5min", "tariff": {"imbalance_per_kwh": 1}}
    before = scene.run(LOAD, battery(capacity_kwh=2000), **keys)
    scene.meters.loc[local("2025-06-03 12:15") - pd.Timedelta(interval) :, "load_kw"] += 20
    after = scene.run(LOAD, battery(capacity_kwh=2000), **keys)
    same = device(before, "b1").power_kw == device(after, "b1").power_kw
    assert same[: local("2025-06-03 12:00")].all()
    assert not same[local("2025-06-03 12:15")]


@pytest.mark.parametrize("method", ["hedged", "codistflow"])
def test_a_replan_knows_neither_later_measurements_nor_prices_before_their_publication(scene, method):
    keys, now = {"plan": {"method": method, "scenarios": 2}, "replan": {"every": "6h"}}, local("2025-06-03 12:00")
    before = run(scene, **keys)
    change_from(scene, now)
    scene.meters.loc["2025-06-04":, "price_per_kwh"] *= 3
    after = run(scene, **keys)
    issued = [results.issued[results.issued.issued <= now] for results in (before, after)]
    assert issued[0].issued.max() == now
    pd.testing.assert_frame_equal(*issued, check_exact=True)
    assert_same_until(before, after, now)
