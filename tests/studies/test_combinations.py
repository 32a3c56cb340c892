"""Every method with every other: each pair runs and keeps the invariants, or is refused with the reason.

A *choice* is a factor and one of its levels, such as ("plan", "offset"). The methods are read from the schema, so a new
one is combined with all others by itself.
"""

import random
from copy import deepcopy
from functools import cache
from itertools import combinations, product
from typing import get_args

import pandapower as pp
import pandas as pd
import pytest

import codispatch
from codispatch.grid import library, validation
from codispatch.model.schema.methods import ReplanOptions
from codispatch.studies.build import networks
from tests.cities import substation
from tests.scenes import GARAGE, LOAD, PRICES, ROOF, Scene, battery, change_from, local, warned


def methods(stage):
    declared = codispatch.Study.model_fields[stage].annotation
    sections = get_args(declared) or [declared]
    return {
        name: {"method": name} for section in sections for name in get_args(section.model_fields["method"].annotation)
    }


TRIGGERS = get_args(get_args(ReplanOptions.model_fields["when"].annotation)[0])
SOURCES = {"homes": {"file": "foretold.csv", "unit": "kW"}}
LEVELS = {  # The first of a factor goes with everything.
    "forecast": methods("forecast") | {"file": {"method": "file", "sources": SOURCES}},
    "plan": methods("plan")
    | {"summed": {"aggregation": "summed"}, "aggregates": {"method": "codistflow", "aggregate_above": 0}},
    "replan": {
        "never": None,
        **{commitment: {"every": "12h", "commitment": commitment} for commitment in ("revise", "keep")},
        **{trigger: {"when": trigger, "drift": 0.25} for trigger in TRIGGERS},
    },
    "track": methods("track"),
    "disperse": methods("disperse"),
    "network": {"bus": None, "network": "slack", "split": "feeder"},
    "tick": {"ideal": "1h", "short": "30min"},
    "gate": {"midnight": "0h", "evening": "5h"},
    "devices": {"convex": False, "detailed": True},
}
PLAINEST = {factor: next(iter(levels)) for factor, levels in LEVELS.items()}
REFUSED = {
    **{
        frozenset({("replan", "forecast"), ("forecast", method)}): "only the forecast `file` has times of issue"
        for method in LEVELS["forecast"]
        if method != "file"
    },
    frozenset({("replan", "alert"), ("network", "split")}): "all replan together, and so not on one's alert",
}
NOON = local("2025-06-03 12:00")
LIMIT_KW = 60  # Without it, most cases would import up to 100 kW.
CIRCUIT = {
    "ranges": [{"voltage_v": 600, "series_ohm": 0.2, "branches": [{"ohm": 0.1, "farad": 5000}]}],
    **{"min_voltage_v": 540, "max_voltage_v": 660, "max_current_a": 50},
}
TURBINE = {"kind": "generator", "name": "turbine", "min_power_kw": 5, "max_power_kw": 20, "cost_per_kwh": 0.1}


def pairs_of(case):
    return set(map(frozenset, combinations(case.items(), 2)))


def all_pairs():
    choices = [[(factor, level) for level in levels] for factor, levels in LEVELS.items()]
    return [frozenset(pair) for two in combinations(choices, 2) for pair in product(*two)]


def covering_cases():
    """Few cases that hold every allowed pair. Each grows from a missing pair, by the levels that add the most."""
    rng, missing, cases = random.Random(0), set(all_pairs()) - set(REFUSED), []

    def grown(case):
        for factor in rng.sample([other for other in LEVELS if other not in case], len(LEVELS) - 2):
            added = {level: {frozenset({(factor, level), other}) for other in case.items()} for level in LEVELS[factor]}
            allowed = [level for level, pairs in added.items() if pairs.isdisjoint(REFUSED)]
            case[factor] = max(allowed, key=lambda level: len(added[level] & missing) + rng.random())
        return {factor: case[factor] for factor in LEVELS}

    for pair in sorted(all_pairs(), key=lambda pair: -sum(len(LEVELS[factor]) for factor, _ in pair)):
        if pair in missing:
            cases.append(max((grown(dict(pair)) for _ in range(5)), key=lambda case: len(pairs_of(case) & missing)))
            missing -= pairs_of(cases[-1])
    return cases


CASES = covering_cases()
opened = cache(library.open_network)


@pytest.fixture(scope="module")
def grid_file(tmp_path_factory):
    pp.to_json(substation(feeders=2), path := str(tmp_path_factory.mktemp("grid") / "grid.json"))
    return path


@pytest.fixture(autouse=True)
def less_of_pandapower(monkeypatch):
    """It would take half the time. It reads the network once, and checks only each run's extreme ticks."""
    monkeypatch.setattr(networks, "open_network", lambda source: deepcopy(opened(source)))
    monkeypatch.setattr(validation, "MOST_ISLANDS_SAMPLED", 0)


def foretell(scene, late_error=1.0):
    """Three scenarios of the load, issued on the day before, in the morning and in the afternoon."""
    days_before = {f"s{days}": scene.meters.load_kw.shift(48 * days) for days in (3, 4, 7)}
    scenarios = pd.DataFrame(days_before)["2025-06-02":]
    errors = {"2025-06-02 12:00": 1.0, "2025-06-03 09:00": 1.1, "2025-06-03 15:00": late_error}
    issues = [(error * scenarios[issued:]).assign(issued=local(issued)) for issued, error in errors.items()]
    pd.concat(issues).to_csv(scene.folder / "foretold.csv")


def run(scene, case, grid_file):
    chosen = {factor: LEVELS[factor][level] for factor, level in case.items()}
    detailed = chosen["devices"]
    near = [LOAD, battery(capacity_kwh=120, max_power_kw=40, dead_band_kw=2 * detailed)]
    far = [
        ROOF | {"curtailable": detailed and case["plan"] != "summed"},
        GARAGE | ({"pilot": "discrete"} if detailed else {"vehicle_to_grid_kwh": 5}),
        battery(name="b2", capacity_kwh=60, max_power_kw=25, circuit=CIRCUIT if detailed else None),
        *[TURBINE] * (case["plan"] == "commitment"),
    ]
    keys = {stage: chosen[stage] for stage in ("forecast", "replan", "track", "disperse", "tick")}
    if chosen["network"]:
        keys |= {"network": grid_file, "split": chosen["network"]}
        near, far = ([entry | {"bus": bus} for entry in entries] for entries, bus in ((near, 4), (far, 6)))
    return scene.run(
        *near,
        *far,
        step="1h",
        plan=chosen["plan"] | {"scenarios": 3, "gate": chosen["gate"], "lookahead": "2h"},
        limits={"import_kw": LIMIT_KW},
        tariff={"import_per_kwh": PRICES},
        city={"gap": 0.02},
        **keys,
    )


def test_every_pair_is_in_a_case_that_runs_or_is_refused_itself():
    running = set().union(*map(pairs_of, CASES))
    assert running == set(all_pairs()) - set(REFUSED)
    assert {("plan", "codistflow"), ("disperse", "equal_share")} in running  # The schema has been read.
    for pair in REFUSED:  # Its case holds no other reason for a refusal.
        assert pairs_of(PLAINEST | dict(pair)) - running == {pair}


@pytest.mark.parametrize("pair", REFUSED, ids=lambda pair: "-".join(level for _, level in sorted(pair)))
def test_a_pair_that_cannot_work_is_refused_with_the_reason(scene, grid_file, pair):
    with pytest.raises(codispatch.InputError, match=rf"^\S*study\.yaml:\d+: .*{REFUSED[pair]}") as refusal:
        run(scene, PLAINEST | dict(pair), grid_file)
    assert len(refusal.value.faults) == 1


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=lambda case: "-".join(case.values()))
def test_a_combination_keeps_the_invariants_and_sees_no_future(tmp_path, grid_file, case):
    scene = Scene.make(tmp_path, history_days=42 if case["forecast"] == "quantile" else 21)
    foretell(scene)
    before = run(scene, case, grid_file)
    assert before.summary["failed"] == {}
    assert not warned(before, "the forecast is a plainer one")
    assert before.summary["control"]["solver_failed"] == before.summary["diverged_steps"] == 0
    assert before.summary["pandapower_gap_kw"] < 1e-3  # 1 W
    assert before.feeders[["plan_kw", "day_ahead_kw", "actual_kw"]].notna().all(axis=None)
    assert len(before.feeders) == 24 * (2 if case["network"] == "split" else 1)
    if before.feeders.groupby("time").actual_kw.sum().max() > LIMIT_KW + 0.01:
        assert warned(before, "limit")
        # The load is seen late, a circuit is noisy, or a tracker that keeps no reserve has emptied the batteries.
        ran_empty = case["track"] != "economic" and before.feeders.query("not within_limits").stored_kwh.max() < 0.01
        assert case["tick"] == "short" or case["devices"] == "detailed" or ran_empty
    if case["replan"] != "alert":
        assert (before.plans.query("cause != 'prices'").issued.nunique() > 1) == (case["replan"] != "never")
    if case["forecast"] == "perfect":
        return
    change_from(scene, NOON)
    scene.meters.loc["2025-06-04":, "price_per_kwh"] *= 3
    foretell(scene, late_error=1.5)
    after = run(scene, case, grid_file)
    for table, known in (("feeders", "time < @NOON"), ("devices", "time < @NOON"), ("issued", "issued <= @NOON")):
        one, other = (getattr(run, table).query(known).reset_index(drop=True) for run in (before, after))
        # Not exactly: a round's load flows are solved together, and iterate until the last has converged.
        pd.testing.assert_frame_equal(one, other, atol=1e-9, rtol=0)
    assert not before.feeders.actual_kw.equals(after.feeders.actual_kw)
