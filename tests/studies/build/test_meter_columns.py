"""A wide file gives each row of a network its own power, and no column or row is passed over in silence."""

from zipfile import ZipFile

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import codispatch
from codispatch.studies.build.prepare import prepare
from tests.networks import runpp
from tests.scenes import LOAD, battery, local, warned

pytestmark = pytest.mark.usefixtures("check_only_extremes")

HOMES = ["Mill Lane 1", "Mill Lane 2", "Mill Lane 11"]


def lane():
    """Three loads along a cable, so that each one's place shows in the losses, with PV and a store at its end."""
    net = pp.create_empty_network()
    buses = pp.create_buses(net, 4, 0.4)
    pp.create_ext_grid(net, buses[0])
    for number, name in enumerate(HOMES):
        pp.create_line(net, buses[number], buses[number + 1], 0.1, "NAYY 4x150 SE")
        pp.create_load(net, buses[number + 1], 0.004, q_mvar=0.001 * number, scaling=0.5, name=name, index=10 + number)
    pp.create_sgen(net, buses[3], 0.005, name="roof", in_service=False)
    pp.create_storage(net, buses[2], 0.002, 0.01, name="store", in_service=False)
    return net


@pytest.fixture
def power_kw(scene):
    """A different series for each home. The last one exports at noon."""
    load_kw, pv_kw = scene.meters.load_kw, scene.meters.pv_kw
    return pd.DataFrame(
        dict(zip(HOMES, [load_kw / 5, load_kw[::-1].to_numpy() / 9, load_kw / 7 - pv_kw / 4], strict=True))
    )


def study(scene, table, *devices, net=None, more=(), columns=None, **keys):
    table.to_csv(scene.folder / "wide.csv")
    profiles = [{"table": "load", "columns": {"file": "wide.csv"} | (columns or {})}, *more]
    return codispatch.load_study(scene.write(*devices, net=net or lane(), profiles=profiles, **keys))


def in_kw(table):
    return table.add_suffix(" [kW]")


def assert_as_pandapower(results, net, **tables):
    """Solve some steps with the powers of `tables`, such as load_p, in kW or kvar for each row."""
    feeder = results.feeders.set_index("time")
    for time in feeder.index[5::10]:
        for key, values in tables.items():
            table, quantity = key.split("_")
            net[table][{"p": "p_mw", "q": "q_mvar"}[quantity]] = np.atleast_1d(values.loc[time]) / 1000
            net[table]["scaling"] = 1.0
        runpp(net)
        expected = 1000 * net.res_ext_grid.loc[0, ["p_mw", "q_mvar"]].to_numpy(float)
        assert_allclose(feeder.loc[time, ["actual_kw", "actual_kvar"]].to_numpy(float), expected, atol=1e-4)  # 0.1 W
    assert not warned(results, "pandapower")


def own_power_factor(power_kw):
    return power_kw * [0, 0.25, 0.5]


def test_each_column_replaces_its_rows_power_at_the_rows_power_factor(scene, power_kw):
    table = power_kw.iloc[:, ::-1].rename(columns=lambda name: f"{name.lower()}_kw")
    results = codispatch.run(study(scene, table))
    assert_as_pandapower(results, lane(), load_p=power_kw, load_q=own_power_factor(power_kw))
    assert_allclose(results.feeders.network_kw, power_kw.sum(axis=1)[results.feeders.time])


def test_reactive_power_generation_and_storage_come_from_one_file(scene, power_kw):
    net = lane()
    net.sgen["in_service"] = net.storage["in_service"] = True
    kvar = power_kw.iloc[::-1].set_axis(power_kw.index) - 6
    roof_kw, store_kw = scene.meters.pv_kw / 3, scene.meters.load_kw / 10 - 5
    others = pd.DataFrame({"roof kW": roof_kw, "roof kvar": -roof_kw / 2, "store (W)": 1000 * store_kw})
    table = pd.concat([in_kw(power_kw), (kvar / 2).add_suffix(" [kvarh]"), others], axis=1)
    more = [{"table": name, "columns": {"file": "wide.csv"}} for name in ("sgen", "storage")]
    results = codispatch.run(study(scene, table, net=net, more=more))
    assert_as_pandapower(
        results, net, load_p=power_kw, load_q=kvar, sgen_p=roof_kw, sgen_q=-roof_kw / 2, storage_p=store_kw
    )


@pytest.mark.slow
def test_reactive_power_may_have_a_file_of_its_own_and_needs_its_own_unit(scene, power_kw):
    kvar = power_kw.abs() ** 0.5
    (kvar.set_axis([10, 11, 12], axis=1) / 1000).to_csv(scene.folder / "q.csv")
    table, columns = power_kw.set_axis([10, 11, 12], axis=1) / 1000, {"by": "index", "unit": "MW", "stamp": "end"}
    with pytest.raises(codispatch.InputError, match=r"q\.csv: column '10' has no unit\. Set `reactive\.unit`"):
        prepare(study(scene, table, columns=columns | {"reactive": {"file": "q.csv"}}))
    results = codispatch.run(study(scene, table, columns=columns | {"reactive": {"file": "q.csv", "unit": "Mvar"}}))
    assert_as_pandapower(results, lane(), load_p=power_kw.shift(-1), load_q=kvar.shift(-1))  # `stamp` holds for both.


@pytest.mark.parametrize(
    "method",
    ["regression", *(pytest.param(name, marks=pytest.mark.slow) for name in ("similar_days", "arma", "quantile"))],
)
def test_reactive_power_is_forecast_and_leaves_the_active_forecast_alone(scene, power_kw, method):
    if method == "quantile":
        scene = type(scene).make(scene.folder, history_days=70)
        power_kw = pd.DataFrame(dict.fromkeys(HOMES, scene.meters.load_kw / 5))
    by_night = np.where(power_kw.index.hour < 6, -3.0, 2.0)
    kvar = pd.DataFrame(dict.fromkeys(HOMES, by_night + np.random.default_rng(0).normal(0, 0.05, len(by_night))))
    table = pd.concat([in_kw(power_kw), kvar.set_axis(power_kw.index).add_suffix(" kvar")], axis=1)
    net = lane()
    net.line["length_km"] = 1e-4  # Without losses, a plan is the sum of the forecasts.
    plans = [codispatch.run(study(scene, each, net=net, forecast=method)).feeders for each in (table, in_kw(power_kw))]
    assert_allclose(plans[0].plan_kvar, 3 * np.where(np.arange(48) < 12, -3, 2), atol=0.3)  # Six times the noise.
    assert_allclose(plans[0].plan_kw, plans[1].plan_kw, atol=0.01)


def test_a_lookup_table_may_put_several_meters_on_a_row_and_patterns_choose_import_and_export(scene, power_kw):
    first, second, third = (power_kw[name] for name in HOMES)
    table = pd.DataFrame({"in_007": first / 4, "in_7": first * 3 / 4, "in_B": second, "in_C": third.clip(lower=0)})
    table = table.assign(out_C=-third.clip(upper=0), temperature=20.0)
    lookup = "EAN;Address\n007;Mill Lane 1\n7;Mill Lane 1\nB;mill lane 2\nC;Mill Lane 11\nD;Mill Lane 2\n"
    (scene.folder / "lookup.csv").write_text(lookup)
    columns = {"column": "in_*", "export_column": "out_*", "unit": "kW"}
    columns["lookup"] = {"file": "lookup.csv", "meter": "EAN", "element": "Address"}
    results = codispatch.run(study(scene, table, columns=columns))
    assert_as_pandapower(results, lane(), load_p=power_kw, load_q=own_power_factor(power_kw))
    assert warned(results, "lookup.csv lists 'D', for which wide.csv has no column")
    assert "wide.csv: no row takes 'temperature', which are left out." in results.summary["assumptions"]
    (scene.folder / "lookup.csv").write_text(lookup.replace("Lane 11", "Lane 111"))
    with pytest.raises(
        codispatch.InputError, match=r"no load for 'in_C', 'out_C'\. No load has the name 'Mill Lane 111'"
    ):
        prepare(study(scene, table, columns=columns))
    (scene.folder / "lookup.csv").write_text(lookup + "B;Mill Lane 1\n")
    with pytest.raises(codispatch.InputError, match=r"lookup\.csv, line 7: the meter 'B' belongs to both"):
        prepare(study(scene, table, columns=columns))


@pytest.mark.parametrize(
    "header",
    [
        "time,Mu\u0308hlweg 1 [K W],Mill Lane 2 in kW,MILL-LANE-11/kW",
        "time,Mühlweg 1,Mill Lane 2,Mill Lane 11\n,kW,kW,kW",
        ",Mühlweg 1,Mill Lane 2,Mill Lane 11\ntime,Power [kW],Power [kW],Power [kW]",
    ],
)
@pytest.mark.slow
def test_headers_match_however_they_are_spelt_or_stacked(scene, power_kw, header):
    net = lane()
    net.load.loc[10, "name"] = "Mühlweg 1"
    written = study(scene, power_kw, net=net)
    (scene.folder / "wide.csv").write_text(f"{header}\n{power_kw.to_csv(header=False)}", encoding="utf-8")
    (feeder,) = prepare(written).feeders
    assert [allocation.bus.item() for allocation in feeder.wiring.allocations] == [1, 2, 3]
    assert_allclose([source.series.values for source in feeder.sources], power_kw.T)


def test_a_misspelt_column_and_its_row_are_both_named(scene, power_kw):
    table = in_kw(power_kw.rename(columns={"Mill Lane 2": "Mil Lane 2"}))
    with pytest.raises(codispatch.InputError) as error:
        prepare(study(scene, table))
    column, row = error.value.faults
    assert "no load has the name 'Mil Lane 2 [kW]'. Did you mean 'Mill Lane 2'?" in column
    assert "has no column for load 'Mill Lane 2'" in row
    results = codispatch.run(study(scene, table, columns={"other_columns": "ignore", "other_rows": "constant"}))
    assert_allclose(results.feeders.network_kw, 2 + power_kw[HOMES[::2]].sum(axis=1)[results.feeders.time])
    for name in ("'Mil Lane 2 [kW]', which are left out", "'Mill Lane 2', which stay constant"):
        assert any(name in note for note in results.summary["assumptions"])


def test_a_series_drives_the_rows_that_have_no_column(scene, power_kw):
    rest = {"table": "load", "series": LOAD["series"], "peak_kw": 100}
    results = codispatch.run(study(scene, in_kw(power_kw[HOMES[:2]]), more=[rest]))
    expected_kw = power_kw[HOMES[:2]].sum(axis=1) + 4 * scene.meters.load_kw / 100
    assert_allclose(results.feeders.network_kw, expected_kw[results.feeders.time])
    with pytest.raises(codispatch.InputError, match="load 10 has a profile already"):
        prepare(study(scene, in_kw(power_kw), more=[rest | {"elements": 10}]))


@pytest.mark.slow
def test_a_series_drives_storage_rows_too(scene):
    net = lane()
    net.storage["in_service"] = True
    results = scene.run(net=net, profiles=[{"table": "storage", "series": LOAD["series"], "peak_kw": 100}])
    assert_allclose(results.feeders.network_kw, 6 + 2 * scene.meters.load_kw[results.feeders.time] / 100)
    assert not warned(results, "pandapower")


@pytest.mark.slow
def test_the_meter_of_a_row_that_is_off_gives_a_warning(scene, power_kw):
    net = lane()
    net.load.loc[10, "in_service"], net.load.loc[11, "scaling"] = False, 0.0
    results = codispatch.run(study(scene, in_kw(power_kw), net=net))
    assert_allclose(results.feeders.network_kw, power_kw[HOMES[2]][results.feeders.time])
    assert warned(results, "'Mill Lane 1' is left out, since the load is out of service")
    assert warned(results, "'Mill Lane 2' is left out, since the load is off")


def with_twins(table, net):
    net.load.loc[11, "name"] = HOMES[0]
    return in_kw(table)


def with_text(table, net):
    table = in_kw(table).astype(object)
    table.iloc[3, 1] = "broken"
    return table


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table, net: table, r"has no unit\. Set `unit`"),
        (with_twins, r"'Mill Lane 1' would count twice, since load 10 and 11 have the same name"),
        (with_text, r"wide\.csv, line 5: 'broken' in column 'Mill Lane 2 \[kW\]'"),
        (lambda table, net: in_kw(table).assign(**{"Mill Lane 1 kWh": 1.0}), r"both mean 'Mill Lane 1'"),
        (lambda table, net: table.set_axis(list("abc"), axis=1), r"The columns are 'a', 'b', 'c', and the rows have"),
        (
            lambda table, net: in_kw(table.assign(**{HOMES[1]: table[HOMES[1]][: local("2025-06-01")]})),
            r"no value for 48 of .* This concerns 'Mill Lane 2'",
        ),
    ],
)
def test_faults_name_the_column(scene, power_kw, change, message):
    net = lane()
    with pytest.raises(codispatch.InputError, match=message):
        prepare(study(scene, change(power_kw, net), net=net))


@pytest.mark.slow
def test_a_fault_of_hundreds_of_columns_takes_a_few_lines(scene):
    net = lane()
    names = [f"flat {number}" for number in range(200)]
    pp.create_loads(net, [1] * 200, 0.0, name=names)
    table = pd.DataFrame(dict.fromkeys([*HOMES, *names], scene.meters.load_kw / 100))
    for each, start in ((table, scene.start), (in_kw(table), "2025-05-14")):  # No unit, and then no history.
        with pytest.raises(codispatch.InputError, match=r"and \d+ more") as error:
            prepare(study(scene, each, net=net, start=start))
        assert len(str(error.value)) < 1000


@pytest.mark.slow
def test_one_forecast_cannot_stand_for_all_columns(scene, power_kw):
    forecast = {"method": "file", "sources": {"profile_0": LOAD["series"]}}
    with pytest.raises(codispatch.InputError, match="this profile has a series for each row"):
        prepare(study(scene, in_kw(power_kw), forecast=forecast))


def test_a_load_on_top_of_the_networks_own_gives_a_warning_unless_it_is_meant(scene, power_kw):
    def twice(prepared):
        return [warning for warning in prepared.warnings if "counted twice" in warning]

    def on_the_lane(**keys):
        return prepare(codispatch.load_study(scene.write(LOAD | keys, battery(bus=1), net=lane())))

    (warning,) = twice(on_the_lane(bus=[1, 2]))
    assert "on top of the 4 kW that the network has at the same bus (load 10, 11)" in warning
    assert not twice(on_the_lane(bus=0))
    assert not twice(on_the_lane(bus=1, additional=True))
    assert not twice(prepare(study(scene, in_kw(power_kw), LOAD | {"bus": 1})))


def lane_of(names):
    net = lane()
    net.load["name"] = names
    return net


def metered_kw(written):
    (feeder,) = prepare(written).feeders
    return np.array([source.series.values for source in feeder.sources]).T


@pytest.mark.parametrize("names", [["MW Motors", "m3", "Block 3 W"], ["Rue du Var", "Wallbox 11 kW", "Cooling unit"]])
def test_a_meters_name_states_no_unit(scene, power_kw, names):
    table, net = power_kw.set_axis(names, axis=1), lane_of(names)
    with pytest.raises(codispatch.InputError) as error:
        prepare(study(scene, table, net=net))
    assert all(f"column {name!r} has no unit" in str(error.value) for name in names)
    assert_allclose(metered_kw(study(scene, table / 2, net=net, columns={"unit": "kWh"})), power_kw)
    both = pd.concat([(1000 * table).add_suffix(" [W]"), (table / 3).add_suffix(" kvar")], axis=1)
    read = metered_kw(study(scene, both, net=net))
    assert_allclose(read[:, ::2], power_kw)
    assert_allclose(read[:, 1::2], power_kw / 3)


def test_a_lookup_table_may_hold_whole_headers_with_their_units(scene, power_kw):
    headers = ["M1 [W]", "m2_w", "M3 kWh"]
    pd.DataFrame({"meter": headers, "load": HOMES}).to_csv(scene.folder / "lookup.csv", index=False)
    table = (power_kw * [1000, 1000, 0.5]).set_axis(headers, axis=1)
    assert_allclose(metered_kw(study(scene, table, columns={"lookup": {"file": "lookup.csv"}})), power_kw)


def test_a_column_is_not_taken_for_used_because_another_sheet_has_its_name(scene, power_kw):
    net = lane()
    net.storage["in_service"] = True
    with ZipFile(scene.folder / "book.zip", "w") as book:
        book.writestr("loads.csv", in_kw(power_kw.assign(store=1.0)).to_csv())
        book.writestr("stores.csv", in_kw(power_kw[[]].assign(store=2.0)).to_csv())
    more = [{"table": "storage", "columns": {"file": "book.zip", "sheet": "stores.csv"}}]
    with pytest.raises(codispatch.InputError, match=r"no load has the name 'store \[kW\]'"):
        prepare(study(scene, power_kw, net=net, columns={"file": "book.zip", "sheet": "loads.csv"}, more=more))


def test_a_power_factor_that_comes_from_a_placeholder_gives_a_warning(scene, power_kw):
    net = lane()
    net.load.loc[11, "p_mw"] = 1e-4
    (warning,) = (text for text in prepare(study(scene, in_kw(power_kw), net=net)).warnings if "q_mvar" in text)
    assert "the reactive power of 'Mill Lane 2' is up to 10.0 times the metered power" in warning


def test_an_unsupplied_row_whose_power_only_its_meter_gives_counts_as_unsupplied(scene, power_kw):
    net = lane()
    net.load.loc[12, ["p_mw", "q_mvar"]] = 0.0
    net.line.loc[1, "in_service"] = False
    unsupplied = prepare(study(scene, in_kw(power_kw), net=net)).unsupplied
    assert unsupplied.load_kw == pytest.approx(2 + power_kw[HOMES[2]].max())  # Load 11 has 2 kW in the network.
    assert unsupplied.generation_kw == pytest.approx(-power_kw[HOMES[2]].min())
    empty = in_kw(power_kw.assign(**{HOMES[2]: np.nan}))
    assert prepare(study(scene, empty, net=net)).unsupplied.load_kw == pytest.approx(2)


def test_a_column_that_drives_two_things_gives_a_warning(scene, power_kw):
    def twice(*devices, **keys):
        warnings = prepare(study(scene, in_kw(power_kw), *devices, **keys)).warnings
        return [warning for warning in warnings if "counts twice" in warning]

    net = lane()
    net.storage["name"], net.storage["in_service"] = HOMES[0], True
    (warning,) = twice(net=net, more=[{"table": "storage", "columns": {"file": "wide.csv"}}])
    assert "'Mill Lane 1 [kW]' counts twice, for a row of `load` and for one of `storage`" in warning
    shop = {"kind": "load", "name": "shop", "bus": 2, "series": {"file": "wide.csv", "column": "Mill Lane 2 [kW]"}}
    (warning,) = twice(shop)
    assert "'Mill Lane 2 [kW]' counts twice, for a row of `load` and for the load 'shop'" in warning
    assert not twice(shop | {"additional": True})
