import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import codispatch
from codispatch.agents.aggregator import AggregatorAgent
from codispatch.grid.library import quiet_pandapower
from tests.cities import PERFECT, TARIFF, central_cost, households, islands, substation
from tests.scenes import GARAGE, LOAD, PRICES, ROOF, Scene, assert_same_results, battery, local, warned

pytestmark = pytest.mark.usefixtures("check_only_extremes")

HOURLY = {"step": "1h", "tariff": TARIFF}


@pytest.fixture
def scene(tmp_path):
    return Scene.make(tmp_path, interval="1h")


def homes(*buses, seed=0):
    return households(buses, np.random.default_rng(seed))


def total(results, column):
    return results.feeders.groupby("time")[column].sum()


def test_nested_limits_cost_what_the_central_optimum_costs_and_are_never_passed(scene):
    devices = homes(1, 3, 5, 7)
    limits = {"import_kw": 170, "export_kw": 15, "shared": {"west": {"feeders": ["F0", "F2"], "import_kw": 88}}}
    results = scene.run(*devices, net=islands(4), limits=limits, **HOURLY, **PERFECT)
    central, free = (
        central_cost(results, devices[2::3], value, step_h=1)
        for value in ([(range(4), 170, 15), ([0, 2], 88, 1e4)], [])
    )
    city, shared = results.summary["city"], results.shared.set_index("name")
    assert central > 1.005 * free
    assert central - 1e-4 <= results.summary["schedule_cost"] <= (1 + city["gap"]) * central + 1e-4 <= 1.001 * central
    assert city["rounds"] > 1
    for column in ("plan_kw", "actual_kw"):
        assert_allclose(shared.loc["all feeders", column], total(results, column))
        assert (shared[column] <= shared.import_limit_kw + 1e-6).all()
        assert total(results, column).min() >= -15 - 1e-6
    assert results.summary["warnings"] == []


def test_a_limit_that_nothing_can_reach_changes_nothing(scene):
    alone, limited = (
        scene.run(*homes(1, 3), net=islands(2), limits=value, **HOURLY) for value in ({}, {"import_kw": 1e4})
    )
    pd.testing.assert_frame_equal(alone.feeders, limited.feeders)
    assert limited.summary["city"]["rounds"] == 0


def one_store():
    """Feeder 0 has all the storage."""
    store = battery(capacity_kwh=2000, max_power_kw=150, bus=1)
    return LOAD | {"bus": 1}, LOAD | {"name": "others", "bus": 3}, store


def test_a_feeder_with_storage_keeps_a_limit_that_anothers_unforeseen_load_would_break(scene):
    scene.meters.loc[local("2025-06-03 17:00") : local("2025-06-03 19:00"), "load_kw"] = 110
    results = scene.run(*one_store(), net=islands(2), limits={"import_kw": 140}, **HOURLY)
    assert total(results, "uncontrolled_kw").max() > 200
    assert total(results, "actual_kw").max() <= 140 + 1e-4
    assert results.summary["city"]["shared"]["all feeders"]["over_limit_steps"] == 0


def test_under_one_plan_a_feeder_with_storage_covers_for_one_without(scene):
    flat = {"step": "1h", "net": islands(2), "plan": {"ramp_per_kw2": 1e-4}, "tariff": {"imbalance_per_kwh": 1}}
    apart, as_one = (scene.run(*one_store(), city={"one_plan": value}, **flat).summary for value in (False, True))
    assert apart["feeders"]["F0"]["mismatch_kwh"] < 1e-3 < 10 < apart["city"]["as_one"]["mismatch_kwh"]
    assert as_one["city"]["as_one"]["mismatch_kwh"] < 1e-3
    assert as_one["city"]["as_one"]["tolerance_kw"] == pytest.approx(2 * as_one["tolerance_kw"])
    assert as_one["feeders"]["F0"]["mismatch_kwh"] == pytest.approx(as_one["feeders"]["F1"]["mismatch_kwh"], abs=1e-3)


def test_a_limit_that_the_load_alone_breaks_is_reported_and_no_car_adds_to_it(scene):
    scene.meters["load_kw"] = 40.0
    scene.meters.loc[scene.meters.index.hour == 12, "load_kw"] = 60.0
    scene.cars((local("2025-06-03 11:00"), local("2025-06-03 14:00"), 30, 11))
    devices = LOAD | {"bus": 1}, LOAD | {"name": "others", "bus": 3}, GARAGE | {"bus": 1}
    results = scene.run(*devices, net=islands(2), limits={"import_kw": 100}, **HOURLY, **PERFECT)
    assert total(results, "actual_kw").max() == pytest.approx(120, abs=1e-3)
    assert results.sessions.delivered_kwh.sum() == pytest.approx(22, abs=1e-3)
    assert warned(results, "all feeders: the plans pass the shared limit at 1 of 24 steps, by up to 20 kW")
    assert warned(results, "all feeders: a shared limit was broken at 1 of 24 steps")


def test_feeders_see_their_transformers_voltage_and_keep_its_rating(scene):
    net = substation(transformer_kva=150)
    results = scene.run(*homes(4, 6, 8), net=net, split="feeder", **HOURLY)
    assert list(results.summary["feeders"]) == ["line 1", "line 3", "line 5"]
    assert results.summary["pandapower_gap_kw"] < 1e-3 < results.summary["pandapower_steps"]
    assert results.summary["city"]["rounds"] > 1
    loads, trunk = pp.create_loads(net, [4, 6, 8], 0), results.shared.set_index("time")
    for time in trunk.max_loading_percent.nlargest(2).index:
        at_bus = results.devices[results.devices.time == time].groupby("bus")[["power_kw", "reactive_kvar"]].sum()
        net.load.loc[loads, ["p_mw", "q_mvar"]] = at_bus.to_numpy() / 1000
        with quiet_pandapower():
            pp.runpp(net)
        feeders = results.feeders[results.feeders.time == time]
        assert_allclose(feeders.actual_kw, 1000 * net.res_line.p_from_mw[[1, 3, 5]], atol=1e-3)
        assert_allclose(
            feeders.min_voltage_pu,
            np.minimum(*(net.res_bus.vm_pu[buses].to_numpy() for buses in ([3, 5, 7], [4, 6, 8]))),
            atol=1e-6,
        )
        assert trunk.actual_kw[time] == pytest.approx(1000 * net.res_ext_grid.p_mw[0], abs=1e-3)
        assert trunk.loss_kw[time] == pytest.approx(1000 * (net.res_trafo.pl_mw[0] + net.res_line.pl_mw[0]), abs=1e-3)
        assert 99 < net.res_trafo.loading_percent[0] <= 100
    assert trunk.within_limits.all()


def flat(scene, name, power_kw, bus):
    scene.meters[name] = power_kw
    return {"kind": "load", "name": name, "bus": bus, "series": {"file": "meters.csv", "column": name, "unit": "kW"}}


@pytest.mark.parametrize("keys", [PERFECT, {}], ids=["foreseen", "unforeseen"])
def test_a_battery_does_not_break_the_voltage_of_another_feeder(scene, keys):
    net, load_kw = substation(feeders=2), np.where(scene.meters.index < local("2025-06-03"), 30.0, 60.0)
    net.line.loc[2, "length_km"] = 0.4
    devices = flat(scene, "far", load_kw, 4), battery(capacity_kwh=300, max_power_kw=150, bus=6)
    keys = keys | {"step": "1h", "tariff": {"import_per_kwh": PRICES, "export_per_kwh": PRICES}}
    rows = scene.run(*devices, net=net, split="feeder", limits={"min_voltage_pu": 0.979}, **keys).feeders
    assert 0.979 - 1e-5 < rows.min_voltage_pu.min() < 0.9795 < rows.uncontrolled_min_voltage_pu.min()


def cars_on(scene, buses, *stay, **keys):
    scene.cars(*[(local(f"2025-06-03 {stay[0]}"), local(f"2025-06-03 {stay[1]}"), *stay[2:])] * len(buses))
    return GARAGE | {"bus": buses} | keys


def test_pilots_take_turns_under_a_limit_that_is_too_small_for_all(scene):
    cars = cars_on(scene, [1, 3, 5], "08:00", "20:00", 20, 11, pilot="discrete", phases=3)
    results = scene.run(flat(scene, "lamp", 1.0, 1), cars, net=islands(3), limits={"import_kw": 8}, **HOURLY, **PERFECT)
    # Even shares, of 2.3 kW, would give no car anything. Which of the equal cars goes last depends on rounding, and
    # it may be left with less than an hour of the least pilot, 6 A on three phases.
    assert results.sessions.delivered_kwh.min() > 20 - 3 * 6 * 0.23
    assert total(results, "actual_kw").max() <= 8 + 1e-3


def test_cars_that_arrive_within_a_step_share_the_limit(scene):
    devices = flat(scene, "lamp", 1.0, 1), cars_on(scene, [1, 3], "08:15", "10:15", 20, 11)
    ticks = scene.run(*devices, net=islands(2), limits={"import_kw": 8}, tick="15min", **HOURLY).ticks
    assert ticks.groupby("time").actual_kw.sum().max() == pytest.approx(8, abs=1e-3)


def test_a_car_that_stops_drawing_leaves_no_export_behind(scene):
    scene.meters["pv_kw"] = 11.0
    cars = cars_on(scene, [3], "08:00", "12:00", 5, 11, local("2025-06-03 12:00"), 44)
    devices = ROOF | {"bus": 1, "curtailable": True}, cars
    results = scene.run(*devices, net=islands(2), limits={"export_kw": 0}, city={"max_rounds": 1}, **HOURLY)
    assert min(total(results, "actual_kw").min(), total(results, "plan_kw").min()) > -1e-3
    assert results.sessions.delivered_kwh.sum() == pytest.approx(5)


def test_a_generator_runs_on_top_of_a_battery_for_anothers_load(scene):
    load = flat(scene, "works", np.where(scene.meters.index.hour == 18, 100.0, 20.0), 3)
    generator = {"kind": "generator", "name": "diesel", "bus": 1, "max_power_kw": 50, "cost_per_kwh": 0.9}
    keys = PERFECT | {"plan": {"method": "commitment", "lookahead": "0h"}, "limits": {"import_kw": 40}}
    results = scene.run(load, battery(max_power_kw=20, bus=1), generator, net=islands(2), **keys, **HOURLY)
    assert total(results, "actual_kw").max() == pytest.approx(40, abs=1e-3)
    assert results.summary["generated_kwh"] == pytest.approx(40, abs=0.01)


@pytest.mark.slow
def test_comparisons_and_sizing_count_shared_limits_and_judge_one_plan(scene):
    keys = {"net": islands(2), "step": "1h", "city": {"one_plan": True}, "plan": {"ramp_per_kw2": 1e-4}}
    study = codispatch.load_study(scene.write(*one_store(), tariff={"imbalance_per_kwh": 1}, **keys))
    runs = codispatch.compare(study, vary={"limits.import_kw": [1, 1000], "city.max_rounds": [1]}).runs
    tight, wide = (row for _, row in runs[runs.kind == "variant"].iterrows())
    assert (tight.over_limit_steps > 10, wide.over_limit_steps, wide.tracking_ratio) == (True, 0, 1)
    assert codispatch.size(study, sizes_kwh=[2000], replan=["never"]).runs.days_kept.tolist() == [1]


def test_an_island_that_is_cut_is_the_same_network(scene):
    devices = LOAD | {"bus": [1, 2, 4, 6]}, ROOF | {"bus": 8}
    runs = {
        value: scene.run(*devices, net=substation(), split=value, **HOURLY)
        for value in ("slack", "transformer", "feeder")
    }
    assert list(runs["transformer"].summary["feeders"]) == ["bus 1", "trafo 0"]
    for split in ("transformer", "feeder"):
        assert_allclose(runs[split].shared.actual_kw, runs["slack"].feeders.actual_kw, atol=1e-6)
        assert_allclose(runs[split].feeders.groupby("time").min_voltage_pu.min(), runs["slack"].feeders.min_voltage_pu)


@pytest.mark.parametrize(
    "keys",
    [
        {"plan": {"method": "codistflow", "scenarios": 3}, "replan": {"every": "12h"}},
        {"plan": {"method": "scenario", "scenarios": 3}, "track": {"method": "reschedule"}},
        {"plan": {"method": "probabilistic"}, "forecast": {"method": "quantile"}},
        {"plan": {"method": "offset"}, "track": {"method": "schedule"}},
        {"plan": {"method": "commitment"}, "disperse": {"method": "equal_share"}},
        {"plan": {"aggregation": "summed", "gate": "6h"}, "days": 2},
    ],
    ids=lambda keys: next(iter(keys["plan"].values())),
)
def test_every_planner_keeps_to_its_share(scene, keys):
    stores = battery(capacity_kwh=600, max_power_kw=100, bus=[1, 3])
    results = scene.run(LOAD | {"bus": [1, 3]}, stores, net=islands(2), limits={"import_kw": 125}, **HOURLY, **keys)
    assert total(results, "uncontrolled_kw").max() > 130
    assert max(total(results, "plan_kw").max(), total(results, "actual_kw").max()) <= 125 + 1e-3


def test_the_daily_plan_is_the_runs_first(scene):
    study = codispatch.load_study(scene.write(*homes(1, 3), net=islands(2), limits={"import_kw": 80}, **HOURLY))
    plan = codispatch.plan(study)
    assert_allclose(plan.schedule.plan_kw, codispatch.run(study).feeders.plan_kw)
    assert plan.summary["city"]["rounds"] > 1
    tight = codispatch.plan(codispatch.load_study(scene.folder / "study.yaml", {"limits.import_kw": 5}))
    assert any(warning.startswith("all feeders: the plans pass") for warning in tight.summary["warnings"])


@pytest.mark.parametrize(
    ("buses", "keys", "name"),
    [((1, 3, 5), {"net": islands(3)}, "F1"), ((4, 6, 8), {"net": substation(), "split": "feeder"}, "line 3")],
    ids=["an island", "a part of one"],
)
def test_when_a_feeder_fails_the_others_go_on_sharing(scene, monkeypatch, buses, keys, name):
    usual = AggregatorAgent.offer_tick

    def offer_tick(self, order):
        if self._agents.ports.bus[0] == buses[1] and self._step.ticks.start_s >= local("2025-06-03 17:00").timestamp():
            raise codispatch.CodispatchError("no answer")
        return usual(self, order)

    monkeypatch.setattr(AggregatorAgent, "offer_tick", offer_tick)
    path = scene.write(*homes(*buses), **keys, replan={"every": "8h"}, limits={"import_kw": 120}, **HOURLY)
    results = codispatch.run(codispatch.load_study(path))
    assert results.summary["failed"] == {name: {"from": "2025-06-03T14:00:00+00:00", "error": "no answer"}}
    assert results.feeders.groupby("feeder").actual_kw.count().tolist() == [24, 16, 24]
    assert total(results, "actual_kw").max() <= 120 + 1e-3
    assert results.summary["pandapower_gap_kw"] < 1e-3


def test_a_load_that_the_island_cannot_carry_costs_only_its_steps(scene):
    scene.meters.loc[local("2025-06-03 12:00"), "load_kw"] = 1e5
    real = {"valid_range": [0, 1e6]}
    devices = [entry | {"series": entry["series"] | real} if "series" in entry else entry for entry in homes(4, 6)]
    results = scene.run(*devices, net=substation(), split="feeder", city={"one_plan": True}, **HOURLY)
    assert (results.summary["diverged_steps"], results.summary["failed"]) == (2, {})
    assert results.shared.actual_kw.count() == 23


@pytest.mark.slow
def test_no_share_depends_on_what_comes_later(scene):
    keys = {"net": substation(transformer_kva=150), "split": "feeder", "city": {"one_plan": True}, "tick": "30min"}
    before, cut = scene.run(*homes(4, 6, 8), **keys, **HOURLY).feeders, local("2025-06-03 12:00")
    scene.meters.loc[cut:, "load_kw"] *= 1.5
    after = scene.run(*homes(4, 6, 8), **keys, **HOURLY).feeders
    pd.testing.assert_frame_equal(before[before.time < cut], after[after.time < cut])
    assert not np.allclose(before.actual_kw, after.actual_kw)


@pytest.mark.slow
def test_results_do_not_depend_on_placement(scene, monkeypatch):
    monkeypatch.undo()  # Ray's actors check all load flows, and so must the run that they are compared with.
    net = substation(transformer_kva=110, feeders=2)
    slack, bus = pp.create_buses(net, 2, 20)
    pp.create_ext_grid(net, slack, name="south")
    pp.create_line(net, slack, bus, 1, "NA2XS2Y 1x95 RM/25 12/20 kV")
    keys = {"net": net, "split": "feeder", "limits": {"import_kw": 125}, "city": {"one_plan": True}, **HOURLY}
    inline = scene.run(*homes(4, 6, int(bus)), **keys)
    assert_same_results(inline, scene.run(*homes(4, 6, int(bus)), **keys | {"placement": "packed", "workers": 2}))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"limits": {"shared": {"a": {"feeders": ["F0", "F9"], "import_kw": 1}}}}, r"a.feeders\[1\]: there is no such"),
        ({"limits": {"shared": {"a": {"feeders": ["F0", "F1"]}}}}, "it limits nothing"),
        ({"limits": {"import_kw": 9}, "replan": {"when": ["alert"]}}, "replan.when: feeders that share"),
        ({"city": {"one_plan": True}, "track": {"method": "schedule"}}, "no feeder covers for another"),
        ({"net": None, "split": "feeder"}, "there is no network to split"),
    ],
)
def test_what_cannot_be_shared_is_refused(scene, keys, words):
    with pytest.raises(codispatch.InputError, match=words):
        scene.run(LOAD | {"bus": 1}, **{"net": islands(2)} | keys)
