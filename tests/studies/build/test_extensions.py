import os
import sys
import tomllib
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pydantic import Field

import codispatch
from codispatch.agents.plugin_device import Stores, StoreTerms
from codispatch.model.device_protocol import SetPoints
from codispatch.model.timeline import Timeline
from codispatch.studies.storage.fingerprint import fingerprint
from tests.cities import substation
from tests.scenes import LOAD, PRICES, Scene, assert_same_results, battery, device, warned

EXAMPLE = Path(__file__).parents[3] / "examples" / "extension"
TANKS = {"kind": "water_heater", "name": "tanks", "count": 2, "power_kw": 1.5, "capacity_kwh": 6}
HOURLY = {"step": "1h", "tariff": {"import_per_kwh": PRICES}}
FAULTY = """
import enum
import codispatch

Mode = enum.Enum("Mode", {"ONE": "one"})

class Level(codispatch.Planner):
    target: float = 3
    security: str = "high"
    mode: Mode = Mode.ONE

    def plan(self, horizon):
        return self.target or horizon.price

class Short(codispatch.Planner):
    def plan(self, horizon):
        return horizon.load_kw[1:]

class Crossed(codispatch.Device):
    def initial_kwh(self, members):
        return 0

    def bounds(self, members, times):
        return codispatch.Bounds(power_max_kw=-1, energy_max_kwh=1)
"""


@pytest.fixture
def scene(tmp_path, monkeypatch):
    """With the example installed, as pip would leave it, beside some faulty extensions."""
    points = tomllib.loads((EXAMPLE / "pyproject.toml").read_text())["project"]["entry-points"]
    points["codispatch.planners"] |= {"short": "faulty:Short", "gone": "nowhere:Gone", "odd": "faulty:Crossed"}
    points["codispatch.planners"]["level"] = "faulty:Level"
    points["codispatch.devices"] |= {"crossed": "faulty:Crossed", "battery": "faulty:Crossed"}
    info = tmp_path / "site" / "example-1.0.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text("Name: example\nVersion: 1.0\n")
    lines = [f"[{group}]\n" + "".join(f"{k} = {v}\n" for k, v in pairs.items()) for group, pairs in points.items()]
    (info / "entry_points.txt").write_text("".join(lines))
    (info.parent / "faulty.py").write_text(FAULTY)
    for folder in (EXAMPLE, info.parent):
        monkeypatch.syspath_prepend(folder)
        monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
    yield Scene.make(tmp_path, interval="1h")
    sys.modules.pop("faulty", None)


def use_kw(times):
    return 2.0 * times.tz_convert("Europe/Berlin").hour.isin((6, 7, 19, 20))


def assert_tanks_serve(results):
    for name in ("tanks.1", "tanks.2"):
        tank = device(results, name)
        assert tank.power_kw.between(-1e-9, 1.5 + 1e-9).all()
        assert tank.energy_kwh.between(0.6 - 1e-6, 6 + 1e-6).all()
        assert_allclose(tank.energy_kwh, 3 + np.cumsum(tank.power_kw - use_kw(tank.index)), atol=1e-6)


def test_a_device_from_outside_gets_its_cheapest_schedule(scene):
    results = scene.run(LOAD, TANKS, forecast="perfect", plan={"lookahead": "0h"}, **HOURLY)
    rows, power_kw = results.feeders.set_index("time"), cp.Variable(24, nonneg=True)
    energy_kwh = 3 + cp.cumsum(power_kw - use_kw(rows.index))
    rules = [power_kw <= 1.5, energy_kwh >= 0.6, energy_kwh <= 6, energy_kwh[-1] >= 3]
    cost = rows.import_per_kwh.to_numpy() @ (rows.net_load_kw.to_numpy() + 2 * power_kw)
    assert results.summary["energy_cost"] == pytest.approx(cp.Problem(cp.Minimize(cost), rules).solve(cp.HIGHS), 1e-6)
    assert_allclose(rows.uncontrolled_kw - rows.net_load_kw, 2 * np.minimum(use_kw(rows.index), 1.5))
    assert results.summary["mismatch_kwh"] + results.summary["uncontrolled"]["mismatch_kwh"] < 1e-4
    assert_tanks_serve(results)


@pytest.mark.parametrize("method", ["codistflow", "scenario", "probabilistic", "offset", "commitment", "smooth"])
def test_it_works_under_every_planner(scene, method):
    plan = {"method": method, "scenarios": 3}
    assert_tanks_serve(scene.run(LOAD, TANKS, battery(), plan=plan, replan={"every": "12h"}, tick="30min", **HOURLY))


def test_a_planner_from_outside_has_its_plan_committed(scene):
    store, plan = battery(capacity_kwh=2000, efficiency=1), {"method": "smooth", "window_h": 5, "lookahead": "0h"}
    rows = scene.run(LOAD, store, forecast="perfect", plan=plan, **HOURLY).feeders
    assert_allclose(rows.plan_kw[2:-2], np.convolve(rows.net_load_kw, np.ones(5) / 5, "valid"), atol=1e-2)


def test_its_keys_are_its_own_and_its_version_is_part_of_the_study(scene, tmp_path):
    results = scene.run(
        LOAD, battery(capacity_kwh=9000, max_power_kw=200), plan="level", out=tmp_path / "out", **HOURLY
    )
    assert_allclose(results.feeders.plan_kw, 3, atol=0.05)
    study = codispatch.load_study(scene.folder / "study.yaml")
    before = fingerprint(study)
    (tmp_path / "site" / "example-1.0.dist-info" / "METADATA").write_text("Name: example\nVersion: 1.1\n")
    assert [key for key, digest in fingerprint(study).items() if digest != before[key]] == ["plan"]


@pytest.mark.parametrize(("target", "far"), [(0.05, True), (50, False)])
def test_a_request_far_out_of_reach_is_a_warning(scene, target, far):
    results = scene.run(LOAD, battery(capacity_kwh=400), plan={"method": "level", "target": target}, **HOURLY)
    assert warned(results, "far out of the devices' reach") == far


def test_an_error_in_a_planner_names_its_line(scene):
    with pytest.raises(codispatch.SolveError, match=r"no attribute 'price', at \S+faulty\.py:13"):
        scene.run(LOAD, battery(), plan={"method": "level", "target": 0}, **HOURLY)


def test_our_keys_at_their_defaults_are_no_part_of_an_extensions_fingerprint(scene, monkeypatch):
    """So a later version can add one, and still resume."""
    study = codispatch.load_study(scene.write(LOAD, TANKS, plan="smooth"))
    before = fingerprint(study)
    for kind in (codispatch.Planner, type(study.plan)):
        monkeypatch.setitem(kind.model_fields, "later", Field(default=3))
    monkeypatch.setitem(vars(study.plan), "later", 3)
    assert fingerprint(study) == before


def test_both_run_on_ray(scene):
    devices = [entry | {"bus": 4} for entry in (LOAD, TANKS, battery())]
    keys = {"plan": "smooth", "net": substation(), **HOURLY}
    assert_same_results(scene.run(*devices, **keys), scene.run(*devices, **keys, placement="actors"))


def test_their_keys_can_be_compared(scene):
    study = codispatch.load_study(scene.write(LOAD, battery(), plan="smooth", track="direct", **HOURLY))
    runs = codispatch.compare(study, vary={"plan.window_h": [2, 12]}).runs
    assert runs[runs.kind == "variant"].peak_import_kw.diff().iloc[-1] < 0


@pytest.mark.parametrize(
    ("devices", "plan", "words"),
    [
        ([], {"method": "smooth", "windw_h": 1}, r"plan.windw_h: unknown key. Did you mean 'window_h'"),
        ([], "smoth", "Did you mean 'smooth'"),
        ([], "gone", r"nowhere:Gone does not load \(ModuleNotFoundError"),
        ([], "odd", "must be a subclass of codispatch.Planner that defines plan"),
        ([], "short", r"a finite import for each of 30 steps. It gave shape \(29,\)"),
        ([TANKS | {"power_kw": 0}], "deterministic", r"devices\[2\].power_kw: must be above 0"),
        ([{"kind": "crossed", "name": "x"}], "deterministic", r"devices\[2\]: the crossed 'x' fails .*≤ power_max_kw"),
    ],
)
def test_faults_are_named(scene, devices, plan, words):
    with pytest.raises(codispatch.CodispatchError, match=words):
        scene.run(LOAD, battery(), *devices, plan=plan, **HOURLY)


@settings(max_examples=30)
@given(st.integers(0, 10**6))
def test_a_store_that_keeps_to_its_offer_can_always_go_on(seed):
    rng, hours = np.random.default_rng(seed), Timeline(0, 3600, 12, "UTC")
    tables = np.stack([-rng.random((3, 60)).round(), 2 * rng.random((3, 60)), *np.sort(4 * rng.random((2, 3, 60)), 0)])
    use_kw, units = rng.random((3, 60)), np.arange(3)

    def terms_of(members, timeline):
        hours = slice(timeline.start_s // 3600, timeline.end_s // 3600)
        return StoreTerms(*tables[:, :, hours], use_kw[:, hours], np.full(3, 0.9))

    stores = Stores(units, units, units, 4 * rng.random(3), terms_of)
    offer, state = stores.read(stores.initial_state(), hours, 0).flexibility, stores.initial_state()
    energy_kwh = offer.energy_kwh
    for step in range(hours.steps):
        due_kwh, max_kwh = offer.energy_due_kwh[:, step], offer.energy_max_kwh[:, step]
        power_kw = offer.power_to_reach_kw(step, energy_kwh, np.where(rng.random(3) < 0.5, due_kwh, max_kwh))
        energy_kwh = offer.energy_after_kwh(energy_kwh, power_kw)
        assert (energy_kwh >= due_kwh - 1e-9).all()
        assert (energy_kwh <= max_kwh + 1e-9).all()
        state = stores.apply(state, hours.window(step, 1), SetPoints(units, power_kw, 0 * power_kw))[0]
        assert (state["energy_kwh"] >= -1e-9).all()


def test_a_run_does_not_go_on_from_a_checkpoint_of_a_planner_that_has_been_edited(scene, tmp_path, caplog):
    study = codispatch.load_study(scene.write(LOAD, battery(), plan="level", days=2, **HOURLY))

    def stop_on_the_second_day(doing, share):
        if doing.endswith("06-04"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        codispatch.run(study, out=tmp_path / "out", progress=stop_on_the_second_day)
    (tmp_path / "site" / "faulty.py").write_text(FAULTY.replace("self.target or", "2 * self.target or"))
    codispatch.run(study, out=tmp_path / "out")
    assert "the study is unchanged, but the code of Level came out differently" in caplog.text
