"""Faults are named with their place and listed together, before Ray starts."""

import pytest

import codispatch
from codispatch import InputError
from tests.networks import chain
from tests.scenes import GARAGE, LOAD, ROOF, battery


@pytest.fixture(autouse=True)
def no_agents(monkeypatch):
    monkeypatch.setattr("codispatch.studies.run.place_islands", lambda *_: pytest.fail("the agents were started"))


def faults(path, overrides=None):
    with pytest.raises(InputError) as caught:
        codispatch.run(codispatch.load_study(path, overrides))
    return [fault.replace(f"{path.parent}/", "") for fault in caught.value.faults]


def test_the_schemas_faults_come_together_with_their_lines(tmp_path):
    (path := tmp_path / "s.yaml").write_text(
        "timezone: Europe/Berln\n"
        "start: 2019-06-31\n"
        "days: 3\n"
        "devices:\n"
        "  - {kind: battery, name: b, capacity_kwh: -1, max_power_kw: 3, efficency: 0.9}\n"
        "  - {kind: load, name: b, series: {file: gone.csv}}\n"
        "  - {kind: batery, name: c}\n"
        "limits: {feeders: {a: {imprt_kw: 3}}}\n"
        "tariff: {import_per_kwh: {file: s.yaml, colum: x}}\n"
        "plan:\n"
        "  method: codistflow\n"
        "  scenario: 3\n"
    )
    assert faults(path, {"step": "7min"}) == [
        "s.yaml:1: timezone: 'Europe/Berln' is no time zone. Did you mean 'Europe/Berlin'?",
        "s.yaml:2: start: must be a date such as 2019-06-03, not '2019-06-31'.",
        "--set step: must divide the hour and be at least 1min. Use 5min, 15min, 30min or 1h.",
        "s.yaml:5: devices[0].capacity_kwh: must be at least 0, not -1.",
        "s.yaml:5: devices[0].efficency: unknown key. Did you mean 'efficiency'?",
        "s.yaml:6: devices[1].series.file: there is no file gone.csv. Paths are relative to the study file.",
        "s.yaml:7: devices[2].kind: 'batery' is not known. Did you mean 'battery'?",
        "s.yaml:8: limits.feeders.a.imprt_kw: unknown key. Did you mean 'import_kw'?",
        "s.yaml:9: tariff.import_per_kwh.colum: unknown key. Did you mean 'column'?",
        "s.yaml:12: plan.scenario: unknown key. Did you mean 'scenarios'?",
        "s.yaml:6: devices[1].name: devices[0] is called 'b' too. Rename one.",
    ]


def test_the_faults_of_data_and_network_come_together(scene):
    scene.meters = scene.meters["2025-06-02":]
    wrong_column = ROOF | {"bus": 1, "series": {"file": "meters.csv", "column": "pv_kwh"}}
    path = scene.write(
        LOAD | {"bus": 2}, wrong_column, battery(bus=99), GARAGE, net=chain(), limits={"feeders": {"man": {}}}
    )
    found = "\n".join(faults(path))
    for place, cause in [
        ("devices[1].series", "'pv_kw'"),
        ("devices[2].bus", "no bus 99"),
        ("devices[3].bus", "needs a bus"),
        ("limits.feeders.man", "Did you mean 'main'?"),
        ("start", "too little history in 'homes' (meters.csv)"),
    ]:
        assert any(f": {place}: " in line and cause in line for line in found.splitlines()), place


@pytest.mark.parametrize(
    ("devices", "keys", "expected"),
    [
        (
            [LOAD],
            {"days": 30},
            "meters.csv has no value for 1248 of the run's 1440 steps, the first at 2025-06-07 00:00",
        ),
        ([battery(bus=3)], {}, "there is no network"),
        ([battery(min_soc=0.6, max_soc=0.4)], {}, "min_soc 0.6 is above max_soc 0.4"),
        ([battery(resistance_pu=0.1)], {}, "Keep one"),
        ([battery(capacity_kwh=True)], {}, "must be a number, not true"),
        ([battery(capacity_kwh=".nan")], {}, "capacity_kwh: must be"),
        ([battery(count=300)], {"placement": "actors"}, "300 actors would not fit"),
        ([ROOF | {"series": ROOF["series"] | {"scale": -1}}], {}, "mostly negative"),
        ([battery()], {"limits": {"groups": {"g": {"devices": ["b2"]}}}}, "Did you mean 'b1'?"),
        (
            [battery()],
            {"limits": {"groups": {"g": {"devices": ["b1"]}}}, "plan": {"aggregation": "summed"}},
            "not plan for groups",
        ),
        (
            [battery(name=name) for name in "abc"],
            {"limits": {"groups": {"g": {"devices": ["a", "b"]}, "h": {"devices": ["b", "c"]}}}},
            "groups 'g' and 'h' overlap",
        ),
        ([ROOF | {"curtailable": True}], {"plan": {"aggregation": "summed"}}, "cannot curtail PV"),
        ([], {"tick": "7.5s"}, "in whole seconds"),
        ([battery()], {"limits": {"groups": {"g": {"devices": ["b1"]}}}}, "it limits nothing"),
        ([ROOF | {"series": {"file": "~$meters.xlsx"}}], {}, "there is no file ~$meters.xlsx"),
        ([], {"plan": {"security": 0.9}}, "plan.security: this key is for the method probabilistic. Set plan.method"),
        ([], {"tick": "7min"}, "must divide the step of 30min"),
        ([], {"plan": {"gate": "10min"}}, "whole steps"),
        ([], {"format": 2}, "needs a newer codispatch"),
        ([], {"forecast": {"holidays": "Narnia"}}, "no holidays are known"),
        ([], {"profiles": [{"table": "load", "series": LOAD["series"]}]}, "Add `network`"),
        ([], {"network": {"source": "case9", "phases": 3}}, "gen 0, 1: a generator"),
    ],
)
def test_a_fault_is_named(scene, devices, keys, expected):
    assert expected in "\n".join(faults(scene.write(*devices, **keys)))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"", "a study is a mapping"),
        (b"days: 1\ndays: 2\n", "s.yaml:2: this is not valid YAML"),
        (b"devices: [\n", "not valid YAML"),
        (b"name: \x01\x02 and more\n", "not plain text"),
        (b"a: !!python/object/apply:os.getcwd []\n", "not valid YAML"),
    ],
)
def test_a_file_that_is_no_study_is_named(tmp_path, content, expected):
    (tmp_path / "s.yaml").write_bytes(content)
    assert expected in faults(tmp_path / "s.yaml")[0]


def test_overrides_reach_entries_by_name_or_index_and_none_restores_a_default(scene):
    path = scene.write(LOAD, battery(), plan="codistflow")
    overrides = {"devices.b1.capacity_kwh": 5, "devices[0].power_factor": 0.9, "plan.scenarios": 4, "step": None}
    study = codispatch.load_study(path, overrides)
    assert (study.devices[1].capacity_kwh, study.devices[0].power_factor) == (5, 0.9)
    assert (study.plan.method, study.plan.scenarios, study.step.seconds) == ("codistflow", 4, 900)
    assert faults(path, {"devices.b2.name": 1, "days.x": 1}) == [
        "--set devices.b2.name: there is no entry 'b2'. Did you mean 'b1'?",
        "--set days.x: days is a single value, and has no keys.",
    ]
