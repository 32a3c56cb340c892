"""A study takes pandas objects and a pandapowerNet in place of files."""

import copy
import json
import pickle
from datetime import date, timedelta, timezone

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandapower.control import ConstControl, DiscreteTapControl
from pandapower.timeseries import DFData

import codispatch
from codispatch import InputError, Study
from codispatch.files.charging_log.reader import read_sessions
from codispatch.files.forecasts import read_forecast
from codispatch.files.series import read_power, read_prices, read_weather
from codispatch.model.schema.inputs import ForecastFile, PowerFile, PriceFile, SessionsFile, WeatherFile
from codispatch.studies.build.prepare import prepare
from codispatch.studies.storage import run_directory
from codispatch.studies.storage.fingerprint import fingerprint

ZONE = "Europe/Berlin"
TIMES = pd.date_range("2025-05-26", "2025-06-05", freq="h", tz=ZONE, inclusive="left")
EDGES_S = TIMES.as_unit("s").asi8
BATTERY = {"kind": "battery", "name": "store", "bus": 2, "capacity_kwh": 40, "max_power_kw": 20}


def load_kw(times=TIMES, name=None):
    return pd.Series(30 + 10 * np.sin(np.arange(len(times)) / 3.8), index=times, name=name)


@pytest.fixture(scope="module")
def shared_net():
    net = pp.create_empty_network()
    buses = [pp.create_bus(net, vn_kv) for vn_kv in (20, 0.4, 0.4)]
    pp.create_ext_grid(net, buses[0])
    pp.create_transformer(net, buses[0], buses[1], "0.25 MVA 20/0.4 kV")
    pp.create_line(net, buses[1], buses[2], 0.2, "NAYY 4x150 SE")
    pp.create_load(net, buses[2], 0.02)
    return net


@pytest.fixture
def net(shared_net):
    return copy.deepcopy(shared_net)


def study(network, series, **keys):
    site = {"kind": "load", "name": "site", "bus": 2, "series": series}
    calendar = {"timezone": ZONE, "start": "2025-06-02", "days": 1, "step": "1h", "placement": "inline"}
    methods = {"forecast": "perfect", "plan": "deterministic"}
    return Study(**calendar | methods | {"network": network, "devices": [site, BATTERY]} | keys)


def power(given):
    return read_power(PowerFile.model_validate(given), ZONE)


@pytest.mark.parametrize(
    "times",
    [
        TIMES,
        TIMES.tz_convert("UTC"),
        TIMES.tz_convert("America/St_Johns").as_unit("s"),
        TIMES.tz_convert(timezone(timedelta(hours=5.5))),
        TIMES.tz_localize(None),
        TIMES.tz_localize(None).to_period(),
        pd.Index(TIMES.to_pydatetime(), dtype=object),
        TIMES.astype(str),
    ],
)
def test_every_kind_of_index_gives_the_same_instants_and_exact_values(times):
    series, _ = power(load_kw(times))
    assert_array_equal(series.edges_s[:-1], EDGES_S)
    assert_array_equal(series.values, load_kw())


@pytest.mark.parametrize("name", [None, 0, "id", "time", "start", "export", ("site", 3), "load_kw", "Wallbox 11kW"])
@pytest.mark.parametrize("dtype", ["float32", "Int64", "object", "category", "double[pyarrow]"])
def test_any_name_and_type_of_values_is_read_as_kw(name, dtype):
    values = (load_kw(name=name) + 45000).round()  # As large as a spreadsheet's dates.
    assert_array_equal(power(values.astype(dtype))[0].values, values)


def test_a_naive_index_is_noted_and_must_follow_the_studys_clock():
    assert any(f"read as {ZONE} time" in note for note in power(load_kw(TIMES.tz_localize(None)))[1])
    through_the_change = load_kw(pd.date_range("2025-03-28", periods=120, freq="h"))
    with pytest.raises(InputError, match="`timezone`"):
        power(through_the_change)
    assert (
        power({"file": through_the_change, "timezone": "UTC"})[0].edges_s[0] == pd.Timestamp("2025-03-28").timestamp()
    )
    autumn = pd.date_range("2025-10-25", periods=72, freq="h", tz=ZONE)
    assert_array_equal(power(load_kw(autumn))[0].edges_s[:-1], autumn.as_unit("s").asi8)


def test_gaps_and_duplicates_are_treated_as_in_a_file():
    values = load_kw()
    values.iloc[5] = np.nan
    series, notes = power(values)
    assert series.values[5] == values.iloc[4]
    assert any("position 5" in note for note in notes)
    twice = pd.concat([load_kw(), load_kw().iloc[[7]] + 2])
    with pytest.raises(InputError, match="`duplicates`"):
        power(twice)
    assert power({"file": twice, "duplicates": "mean"})[0].values[7] == pytest.approx(load_kw().iloc[7] + 1)


def test_a_series_whose_name_has_another_unit_needs_the_setting():
    converted = load_kw(name="p_mw") / 1000 * 1000
    with pytest.raises(InputError, match=r"Series 'p_mw'.*Set `unit`"):
        power(converted)
    assert_allclose(power({"file": converted, "unit": "kW"})[0].values, load_kw())
    assert_allclose(power({"file": converted, "unit": "MW"})[0].values, 1000 * load_kw())
    with pytest.raises(InputError, match="Set `unit`"):
        read_prices(PriceFile.model_validate(load_kw(name="EUR/MWh")), ZONE)
    assert_allclose(read_prices(PriceFile.model_validate(load_kw(name="price") / 100), ZONE)[0].values, load_kw() / 100)
    assert any("per MWh" in note for note in read_prices(PriceFile.model_validate(5 * load_kw()), ZONE)[1])


def test_a_dataframes_headers_are_those_of_a_file():
    frame = pd.DataFrame({"a_mw": load_kw(), "b": load_kw()})
    assert_allclose(power({"file": frame.reset_index(), "column": "a_mw"})[0].values, 1000 * load_kw())
    with pytest.raises(InputError, match="has no unit"):
        power({"file": frame, "column": "b"})
    long = pd.concat({"north": load_kw(), "south": 2 * load_kw()}, names=["site", None])
    assert_allclose(power({"file": long, "where": {"site": "south"}})[0].values, 2 * load_kw())


def test_sessions_weather_and_forecasts():
    stays = pd.DataFrame(
        {"arrival": TIMES[[8, 32]], "duration": pd.to_timedelta(["90min", "26h"]), "energy_kwh": [5, 9]}
    )
    log, _ = read_sessions(SessionsFile(file=stays.set_index("arrival", drop=False), max_power_kw=11), ZONE)
    assert_array_equal(log.departure_s, EDGES_S[[8, 32]] + [5400, 93600])
    assert_array_equal(log.energy_kwh, [5, 9])
    assert_array_equal(read_weather(WeatherFile(file=load_kw(), known_ahead="0h"), ZONE)[0].values, load_kw())
    quantiles = pd.DataFrame({"p10": load_kw() - 1, "p50": load_kw(), "p90": load_kw() + 1})
    assert_allclose(read_forecast(ForecastFile(file=quantiles, unit="kW"), ZONE)[0].probabilities, [0.1, 0.5, 0.9])
    assert read_forecast(ForecastFile.model_validate(load_kw()), ZONE)[0].kind == "point"


@pytest.mark.parametrize(
    ("series", "message"),
    [
        (pd.Series([1.0, 2.0]), r"devices\[0\].series.file: the Series has no times"),
        ({"file": [load_kw(), load_kw()]}, "pandas.concat"),
        (np.ones(24), r"devices\[0\].series: must be a mapping"),
        (load_kw().iloc[:0], "no rows"),
        (pd.DataFrame(), "no rows"),
        (load_kw().iloc[:30], r"devices\[0\].series: Series has no value for 24"),
        (load_kw().astype(complex), "position"),
        (load_kw().replace(load_kw().iloc[3], np.inf), "position 3"),
        (load_kw().set_axis(TIMES.where(np.arange(len(TIMES)) != 4)), "position 4"),
    ],
)
def test_a_bad_object_is_an_input_error(net, series, message):
    with pytest.raises(InputError, match=message):
        prepare(study(net, series))


def test_a_study_made_in_python_is_checked_like_a_file(net):
    with pytest.raises(InputError, match=r"(?s)days: must be at least 1.*is called 'store' too"):
        study(net, None, days=0, devices=(BATTERY, BATTERY))
    with pytest.raises(InputError, match=r"both called 'network'\. Give one a name"):
        study([net, net], load_kw())


def test_objects_give_the_results_of_their_files_and_stay_apart_from_the_study(net, tmp_path):
    series, prices = load_kw(name="load_kw"), load_kw() / 100
    pp.to_json(net, tmp_path / "grid.json")
    pd.DataFrame({"load_kw": series, "eur_per_kwh": prices}).to_csv(file := tmp_path / "data.csv")

    def keys(load, price):
        return {"tariff": {"import_per_kwh": price}, "profiles": [{"table": "load", "series": load}]}

    column = {"file": file, "column": "load_kw"}
    from_files = study(tmp_path / "grid.json", column, **keys(column, {"file": file, "column": "eur_per_kwh"}))
    before = pp.to_json(net)
    from_objects = study(net, series, **keys(series, prices), name="<b>")
    prepare(from_objects)
    assert pp.to_json(net) == before
    pd.testing.assert_series_equal(series, load_kw(name="load_kw"))

    series.iloc[:], prices.iloc[:], net.line["length_km"] = 0, 0, 5.0
    results = codispatch.run(pickle.loads(pickle.dumps(from_objects)), out=tmp_path / "out")
    pd.testing.assert_frame_equal(results.feeders, codispatch.run(from_files).feeders)
    stored = codispatch.load_results(tmp_path / "out")
    assert stored.summary["study"]["network"] == "pandapowerNet"
    assert (
        "tariff.import_per_kwh: Series: is read as per_kWh. Set `unit` if it is not." in stored.summary["assumptions"]
    )
    assert repr(stored).startswith("<Results of '<b>': 1 day from 2025-06-02, 1 feeder, ")
    assert f"{stored.summary['peak_import_kw']:.1f}" in stored._repr_html_()
    assert "<b>" not in stored._repr_html_()


def test_the_fingerprint_follows_the_content(net):
    first = fingerprint(study(net, load_kw()))
    pp.runpp(net, numba=False)
    assert fingerprint(study(copy.deepcopy(net), load_kw())) == first
    changed = load_kw()
    changed.iloc[70] += 1e-9
    for other in (changed, load_kw().shift(1, "h"), load_kw().tz_localize(None)):
        assert fingerprint(study(net, other))["devices"] != first["devices"]
    net.switch.loc[0] = {"bus": 1, "element": 0, "et": "l", "closed": True}
    assert fingerprint(study(net, load_kw()))["network"] != first["network"]


@pytest.mark.parametrize(
    ("labels", "keys"),
    [
        (["b", "a"], {}),
        ([1, 0], {"by": "index"}),
        (["y", "x"], {"lookup": pd.DataFrame({"meter": ["x", "y"], "load": ["a", "b"]})}),
    ],
)
def test_a_wide_dataframe_drives_the_networks_loads(net, labels, keys):
    pp.create_load(net, 1, 0.5)
    net.load["name"] = ["a", "b"]
    meters = pd.DataFrame(dict(zip(labels, (load_kw(), load_kw() / 2), strict=True)))
    profiles = [{"table": "load", "columns": {"file": meters, "unit": "kW", **keys}}]
    results = codispatch.run(study(net, None, devices=[], profiles=profiles))
    assert_allclose(results.feeders.net_load_kw, 1.5 * load_kw().loc["2025-06-02"])


def test_entries_share_one_copy_of_a_dataframe():
    frame = pd.DataFrame({"a_kw": load_kw(), "b_kw": load_kw()})
    devices = [{"kind": "load", "name": name, "series": {"file": frame, "column": name}} for name in frame]
    first, second = study(None, None, devices=devices).devices
    assert first.series.file is second.series.file


def test_an_objects_controllers_are_judged_like_those_of_a_file(net):
    DiscreteTapControl(net, 0, 0.99, 1.01)
    assert prepare(study(net, load_kw())).feeders[0].wiring.network.tap_count == 1
    ConstControl(net, "load", "p_mw", [0], [0], DFData(pd.DataFrame([0.01, 0.02])))
    with pytest.raises(InputError, match="ConstControl's time series is not read"):
        prepare(study(net, load_kw()))
    prepare(study({"source": net, "ignore_controllers": True}, load_kw()))
    assert net.controller.in_service.all()


def test_overrides_take_objects(net, tmp_path):
    keys = {"timezone": ZONE, "start": "2025-06-02", "days": 1, "devices": [{"kind": "load", "name": "site", "bus": 2}]}
    (path := tmp_path / "study.yaml").write_text(json.dumps(keys))
    overrides = {"network": net, "network.slack_voltage_pu": 1.02, "devices.site.series": load_kw()}
    loaded = codispatch.load_study(path, overrides | {"devices.site.series.scale": 2})
    assert loaded.network.slack_voltage_pu == 1.02
    assert_allclose(read_power(loaded.devices[0].series, ZONE)[0].values, 2 * load_kw())


def test_compare_varies_objects(net, tmp_path):
    flat = pd.Series(10.0, TIMES)
    vary = {"devices.site.series": [flat, flat + 15, flat.copy()], "network.slack_voltage_pu": [1.01]}
    site = {"kind": "load", "name": "site", "bus": 2, "series": load_kw()}
    runs = codispatch.compare(study(net, None, devices=[site]), vary=vary, out=tmp_path).runs
    low_kw, high_kw = runs[runs.kind == "variant"].peak_import_kw
    assert high_kw - low_kw == pytest.approx(15, abs=0.6)  # The rest is losses.
    assert "Series, SHA-256" in json.loads((tmp_path / "summary.json").read_text())["varied"]["devices.site.series"][0]


def test_a_plan_takes_the_schedule_in_force_as_a_dataframe(net, tmp_path):
    with_gate = study(net, load_kw(), forecast="similar_days", plan={"method": "deterministic", "gate": "12h"})
    today = codispatch.plan(with_gate, out=tmp_path)
    plans = [
        codispatch.plan(with_gate, day=date(2025, 6, 3), in_force=in_force).schedule.plan_kw
        for in_force in (today.schedule, tmp_path / "schedule.csv")
    ]
    assert_allclose(*plans, atol=1e-3)  # The file has six decimals.


def test_a_run_resumes_with_equal_objects_and_with_no_others(net, tmp_path, monkeypatch):
    def stop_on_the_second_day(doing, share):
        if doing.endswith("06-03"):
            raise KeyboardInterrupt

    monkeypatch.setattr(run_directory, "MOST_APART_S", 0)
    with pytest.raises(KeyboardInterrupt):
        codispatch.run(study(net, load_kw(), days=2), out=tmp_path, progress=stop_on_the_second_day)
    with pytest.raises(InputError, match=r"has changed since the checkpoint .*: devices"):
        codispatch.run(study(net, load_kw() + 1, days=2), out=tmp_path, resume=True)
    resumed = codispatch.run(study(copy.deepcopy(net), load_kw(), days=2), out=tmp_path, resume=True)
    pd.testing.assert_frame_equal(resumed.feeders, codispatch.run(study(net, load_kw(), days=2)).feeders)


@pytest.mark.slow
def test_objects_on_ray(net):
    inline, on_ray = (study(net, load_kw(), placement=placement) for placement in ("inline", "actors"))
    pd.testing.assert_frame_equal(codispatch.run(on_ray).feeders, codispatch.run(inline).feeders)
    vary = {"devices.store.capacity_kwh": [20, 40]}
    costs = [codispatch.compare(each, vary=vary).runs.total_cost for each in (inline, on_ray)]
    assert_allclose(*costs)
    sizings = [codispatch.size(each, sizes_kwh=[20, 40], replan=["never"]).runs for each in (inline, on_ray)]
    pd.testing.assert_frame_equal(*sizings)


def metered(net, **columns):
    profiles = [{"table": "load", "columns": {"unit": "kW", "by": "index", **columns}}]
    keys = {"timezone": ZONE, "start": "2025-06-03", "days": 1, "step": "1h"}
    return prepare(Study(**keys, network=net, profiles=profiles, devices=[]))


def test_a_lookup_table_finds_a_meter_whose_number_an_empty_cell_has_made_a_float(net):
    lookup = pd.DataFrame({"meter": [50012345670, None], "load": [0, None]})
    (feeder,) = metered(net, file=load_kw(name=50012345670).to_frame(), lookup=lookup).feeders
    assert_allclose(feeder.sources[0].series.values, load_kw())


def test_notes_on_a_wide_dataframe_say_which_profile_has_it(net):
    frame = load_kw(name=0).to_frame().drop(TIMES[30])
    notes = metered(net, file=frame).assumptions
    assert any(note.startswith("profiles[0].columns: DataFrame, position") for note in notes)
