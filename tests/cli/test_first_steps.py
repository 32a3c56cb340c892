"""`inspect`, `init` and the published schema, as a new user meets them."""

import json
from pathlib import Path

import jsonschema
import numpy as np
import pandas as pd
import pytest

import codispatch
from codispatch.cli.main import main
from codispatch.files.study import parse_file
from tests.files import exports
from tests.scenes import GARAGE, LOAD, PRICES, ROOF, ZONE, battery

ROOT = Path(__file__).parents[2]
SCHEMA = ROOT / "docs" / "study.schema.json"
BASE = {"timezone": "UTC", "start": "2024-01-01", "days": 1, "devices": []}


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_inspect_names_the_setting_and_then_takes_it(capsys):
    Path("meter.csv").write_text("time;energy\n01/02/2024 00:00;250\n01/02/2024 00:15;\n01/02/2024 00:30;500\n")
    assert main(["inspect", "meter.csv"]) == 2
    assert "`date_order`" in capsys.readouterr().err
    command = ["inspect", "meter.csv", "--timezone", ZONE, "--set", "time_format=%d/%m/%Y %H:%M", "--set", "unit=Wh"]
    assert main([*command, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert [found[key] for key in ("kind", "count", "total_kwh", "filled_kwh", "dropped")] == [
        "series",
        2,
        0.75,
        0.25,
        {},
    ]
    assert (found["first"], found["last"]) == ("2024-01-31T23:00:00Z", "2024-01-31T23:30:00Z")

    assert main(command) == 0
    Path("entry.yaml").write_text(capsys.readouterr().out.partition("explicit:\n")[2])
    assert parse_file(Path("entry.yaml"))[0] == {"series": found["settings"]}


@pytest.mark.parametrize(
    ("header", "second", "kind", "figure"),
    [
        ("Start,End,Consumption (kWh)", "@00:30,@01:00,3", "series", {"total_kwh": 4}),
        ("Start,End,Consumption (kWh)", "@07:10,@09:55,3", "sessions", {"total_kwh": 4}),
        ("Start,End,EUR/MWh", "@00:30,@01:00,3", "series", {"mean": 0.002}),
        ("Start,End,GHI W/m2", "@00:30,@01:00,3", "series", {"mean": 2}),
    ],
)
def test_inspect_tells_what_a_file_holds(capsys, header, second, kind, figure):
    Path("file.csv").write_text(f"{header}\n@00:00,@00:30,1\n{second}".replace("@", "2024-01-13 "))
    assert main(["inspect", "file.csv", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found.items() >= ({"kind": kind, "count": 2} | figure).items()
    assert ("total_kwh" in found) == ("total_kwh" in figure)


def write_exports(scene):
    """The scene's data as a German utility, a PV portal, an exchange and a charging back end would hand it out."""
    meters, log = scene.meters, scene.sessions
    edges = [*meters.index.to_pydatetime(), (meters.index[-1] + pd.Timedelta("30min")).to_pydatetime()]
    header, *rows = exports.table(edges, meters.load_kw, "ends to 24:00", "Wh")
    for name, part in (("lastgang-1.csv", rows[:500]), ("lastgang-2.csv", rows[480:])):
        Path(name).write_bytes(exports.CONTAINERS["german"]([header, *part]))
    total_kwh = 4000 + np.append(0, meters.pv_kw.cumsum() / 2)
    readings = [[edge.replace(tzinfo=None), kwh] for edge, kwh in zip(edges, total_kwh.tolist(), strict=True)]
    Path("portal.xlsx").write_bytes(exports.workbook({"Plant": [["Time", "PV yield (kWh)"], *readings]}))
    prices = [
        {"start_timestamp": 1000 * int(time.timestamp()), "marketprice": 1000 * price, "unit": "Eur/MWh"}
        for time, price in meters.price_per_kwh.items()
    ]
    Path("spot.json").write_text(json.dumps({"data": prices[::-1]}))
    names = {"arrival": "Plug in", "departure": "Plug out", "energy_kwh": "Total kWh", "charger": "CP ID"}
    log.rename(columns=names).to_csv("stays.csv.gz", sep=";", decimal=",", date_format="%d/%m/%Y %H:%M:%S", index=False)
    return ["lastgang-1.csv", "lastgang-2.csv", "portal.xlsx", "spot.json", "stays.csv.gz"]


def test_a_study_gives_the_same_results_from_publishers_files(scene):
    write_exports(scene)
    clean = scene.run(LOAD, ROOF, battery(), GARAGE, tariff={"import_per_kwh": PRICES})
    devices = LOAD | {"series": {"file": "lastgang-*.csv"}}, ROOF | {"series": {"file": "portal.xlsx"}}, battery()
    garage = GARAGE | {"sessions": {"file": "stays.csv.gz"}}
    varied = scene.run(*devices, garage, tariff={"import_per_kwh": {"file": "spot.json"}})
    for table in ("feeders", "devices", "sessions"):  # To a watt: the solver meets the files' rounding.
        pd.testing.assert_frame_equal(getattr(clean, table), getattr(varied, table), atol=1e-3)


def test_init_writes_a_study_that_runs(scene, capsys):
    files = write_exports(scene)
    assert main(["init", *files, "--timezone", ZONE, "--out", "site/study.yaml"]) == 0
    assert "To decide" not in capsys.readouterr().out
    path = Path("site/study.yaml")
    assert path.read_text().startswith("# yaml-language-server: $schema=study.schema.json\n")
    jsonschema.validate(parse_file(path)[0], json.loads(path.with_name("study.schema.json").read_text()))
    study = codispatch.load_study(path, {"days": 1})
    assert [entry.kind for entry in study.devices] == ["load", "pv", "chargers", "battery"]
    devices = codispatch.run(study).devices
    load_kw = devices[devices.device == study.devices[0].name].set_index("time").power_kw
    np.testing.assert_allclose(load_kw, scene.meters.load_kw[load_kw.index])
    assert main(["init", *files, "--timezone", ZONE, "--out", "site/study.yaml"]) == 2


def test_init_marks_what_it_cannot_decide_and_keeps_names_as_text(capsys):
    name = "a: [b] #c.csv"
    Path(name).write_text('time,"x\ndays: 9",y\n2024-01-13 00:00,1,2\n2024-01-13 01:00,1,2\n')
    assert main(["init", name, "--timezone", ZONE]) == 0
    assert "Choose one with `column`" in capsys.readouterr().out
    assert "# TO DECIDE:" in Path("study.yaml").read_text()
    study = codispatch.load_study("study.yaml")
    assert (study.days, study.devices[0].series.file.name) == (1, name)


def test_a_unit_that_no_file_states_must_be_decided(capsys):
    hours = pd.date_range("2024-01-13", periods=240, freq="h")
    pd.DataFrame({"time": hours, "substation": 1 + hours.hour % 5}).to_csv("meter.csv", index=False)
    assert main(["inspect", "meter.csv"]) == 2
    assert "--set unit=" in capsys.readouterr().err
    assert main(["init", "meter.csv", "--timezone", ZONE]) == 0
    with pytest.raises(codispatch.InputError, match=r"unit.*TO DECIDE"):
        codispatch.load_study("study.yaml")
    Path("study.yaml").write_text(Path("study.yaml").read_text().replace("unit: TO DECIDE", "unit: MW"))
    study = codispatch.load_study("study.yaml")
    assert (str(study.start), study.days, study.devices[0].series.unit) == ("2024-01-20", 3, "MW")


def test_names_from_files_stay_text_in_the_report(scene):
    scene.sessions = scene.sessions.rename(columns={"charger": "Station <img src=x>"})
    scene.run(LOAD, GARAGE, out=Path("out"))
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "Station &lt;img src=x&gt;" in page
    assert "<img src=x>" not in page


def test_the_published_schema_is_current(capsys):
    assert main(["init", "--schema"]) == 0
    assert capsys.readouterr().out == SCHEMA.read_text(), "Renew it: python docs/generate.py"


@pytest.fixture(scope="module")
def validator():
    return jsonschema.Draft202012Validator(json.loads(SCHEMA.read_text()))


def test_the_schema_accepts_the_examples(validator):
    validator.check_schema(validator.schema)
    keys = {path: parse_file(path)[0].keys() for path in (ROOT / "examples").rglob("*.yaml")}
    studies = [path for path, names in keys.items() if "devices" in names and "live" not in names]
    assert len(studies) > 5
    for path in (*studies, ROOT / "codispatch/studies/data/demo.yaml"):
        validator.validate(parse_file(path)[0])


@pytest.mark.parametrize(
    ("keys", "valid"),
    [
        ({"step": "15min", "plan": {"gate": 0, "lookahead": "1.5 h"}, "name": 2024, "seed": "3"}, True),
        ({"plan": "codistflow", "disperse": "equal_share", "track": {}, "replan": {"when": "alert"}}, True),
        ({"plan": {"method": "probabilistic", "security": 0.7}, "results": {"devices": "yes"}}, True),
        ({"devices": [battery(bus=3), battery(name="b2", bus=[3, "north"])]}, True),
        ({"devices": [LOAD | {"series": {"file": ["s.yaml"], "column": ["a", 7], "where": {"site": 1}}}]}, True),
        ({"network": {"source": "cigre_lv", "open_switches": 3}}, True),
        ({"network": ["cigre_lv", {"source": "cigre_lv", "name": "b", "slack_voltage_pu": 1}]}, True),
        ({"network": [{"name": "b"}]}, False),
        ({"step": "PT15M"}, False),
        ({"plan": "codist"}, False),
        ({"plan": {"security": 0.7}}, False),
        ({"days": 0}, False),
        ({"devices": [battery(efficiency=1.2)]}, False),
        ({"devices": [battery(capacity=3)]}, False),
    ],
)
def test_the_schema_agrees_with_the_loader(validator, keys, valid):
    Path("s.yaml").write_text(json.dumps(BASE | keys))
    assert validator.is_valid(BASE | keys) == valid
    if valid:
        codispatch.load_study("s.yaml")
    else:
        with pytest.raises(codispatch.InputError):
            codispatch.load_study("s.yaml")


def test_inspect_says_which_columns_of_a_log_it_read(tmp_path, capsys):
    rows = "arrival,departure,Energy (kWh),max_power_kw,note\n2025-06-03T08:00Z,2025-06-03T12:00Z,9,11,blue\n"
    (tmp_path / "log.csv").write_text(rows)
    assert main(["inspect", str(tmp_path / "log.csv")]) == 0
    assert "arrival, departure, energy_kwh (Energy (kWh)), max_power_kw\n" in capsys.readouterr().out
