"""A profile's scale is a property of its file, and it drives only what is switched on."""

import pandapower as pp
import pytest
from numpy.testing import assert_allclose

import codispatch
from codispatch.studies.build.prepare import prepare
from tests.scenes import LOAD, ROOF, local, warned

pytestmark = pytest.mark.usefixtures("check_only_extremes")

LOADS = {"table": "load", "series": LOAD["series"]}
ROOFS = {"table": "sgen", "series": ROOF["series"]}


def street(*, load_scaling=(1,), sgen_scaling=()):
    """One cable with loads of 100 kW and PV plants of 40 kW at its end."""
    net = pp.create_empty_network()
    head, end = pp.create_buses(net, 2, 20)
    pp.create_ext_grid(net, head)
    pp.create_line(net, head, end, 1, "NA2XS2Y 1x95 RM/25 12/20 kV")
    for scaling in load_scaling:
        pp.create_load(net, end, 0.1, scaling=scaling)
    for scaling in sgen_scaling:
        pp.create_sgen(net, end, 0.04, scaling=scaling)
    return net


def network_kw(results):
    return results.feeders.set_index("time").network_kw


def test_a_days_flows_do_not_depend_on_the_start_and_pv_stays_within_its_nameplate(scene):
    scene.meters.loc[: local("2025-06-03"), "pv_kw"] *= 0.2  # The history is dull.
    keys = {"net": street(load_scaling=(), sgen_scaling=(1,)), "profiles": [ROOFS]}
    early, late = network_kw(scene.run(**keys, days=2)), network_kw(scene.run(**keys, start="2025-06-04"))
    assert_allclose(late, early[late.index])
    assert_allclose(early, -40 * scene.meters.pv_kw[early.index] / scene.meters.pv_kw.max(), atol=1e-9)


@pytest.mark.parametrize("stamps", [["2025-05-20 03:00"], ["2025-05-20 03:00", "2025-06-05 11:00"]])
def test_isolated_spikes_do_not_set_the_scale(scene, stamps):
    peak_kw = scene.meters.load_kw.max()
    scene.meters.loc[list(map(local, stamps)), "load_kw"] = 4 * peak_kw
    results = scene.run(net=street(), profiles=[LOADS])
    assert_allclose(network_kw(results), 100 * scene.meters.load_kw[network_kw(results).index] / peak_kw)
    assert warned(results, "2025-05-20 03:00")


def test_pv_is_clipped_at_its_nameplate_where_peak_kw_is_too_low(scene):
    results = scene.run(net=street(load_scaling=(), sgen_scaling=(1,)), profiles=[ROOFS | {"peak_kw": 1}])
    assert network_kw(results).min() == pytest.approx(-40)


@pytest.mark.parametrize("keys", [{}, {"peak_kw": 80}])
def test_negative_generation_is_refused_until_its_sign_is_turned(scene, keys):
    scene.meters["pv_kw"] *= -1
    net = street(load_scaling=(), sgen_scaling=(1,))
    with pytest.raises(codispatch.InputError, match=r"mostly negative\. Add `scale: -1`"):
        scene.run(net=net, profiles=[ROOFS | keys])
    turned = ROOFS | keys | {"series": ROOF["series"] | {"scale": -1}}
    assert network_kw(scene.run(net=net, profiles=[turned])).max() <= 0


def test_a_profile_needs_a_unit_only_beside_peak_kw(scene):
    scene.meters["shape"] = scene.meters.load_kw
    profile = LOADS | {"series": LOAD["series"] | {"column": "shape"}}
    prepare(codispatch.load_study(scene.write(net=street(), profiles=[profile])))
    with pytest.raises(codispatch.InputError, match=r"'shape' has no unit\. Set `unit`"):
        scene.run(net=street(), profiles=[profile | {"peak_kw": 50}])


@pytest.mark.parametrize(("switch_on", "rated_kw"), [(False, 100), (True, 200)])
def test_a_row_with_scaling_0_stays_off(scene, switch_on, rated_kw):
    results = scene.run(net=street(load_scaling=(0.6, 0)), profiles=[LOADS | {"switch_on": switch_on}])
    shape = scene.meters.load_kw / scene.meters.load_kw.max()
    assert_allclose(network_kw(results), rated_kw * shape[network_kw(results).index])
    assert results.summary["pandapower_gap_kw"] < 1e-3


def test_a_profile_whose_rows_are_all_off_names_the_setting(scene):
    with pytest.raises(codispatch.InputError, match=r"every sgen .* has `scaling` 0.*`switch_on: true`"):
        scene.run(net=street(sgen_scaling=(0, 0)), profiles=[ROOFS])


def test_the_load_case_of_a_library_network_switches_nothing_off(scene):
    prepared = prepare(codispatch.load_study(scene.write(network="mv_oberrhein", profiles=[ROOFS])))
    driven_kw = sum(spread.power_kva.real.sum() for feeder in prepared.feeders for spread in feeder.wiring.allocations)
    assert -driven_kw == pytest.approx(1000 * prepared.feeders[0].reference.net.sgen.p_mw.sum())


@pytest.mark.parametrize("plan", ["deterministic", "scenario"])
def test_a_study_without_devices_is_its_own_uncontrolled_case(scene, plan):
    summary = scene.run(net=street(), profiles=[LOADS], plan=plan, tariff={"imbalance_per_kwh": 0.2}).summary
    assert summary["mismatch_kwh"] > 1
    assert summary["uncontrolled"] == {key: summary[key] for key in summary["uncontrolled"]}


@pytest.mark.parametrize("entry", [ROOF | {"bus": 1}, ROOFS])
def test_pv_whose_noon_is_hours_off_stops_a_study_until_its_zone_is_set(scene, entry):
    def prepare_with(entry):
        devices, profiles = ([], [entry]) if "table" in entry else ([entry], [])
        prepare(codispatch.load_study(scene.write(*devices, net=street(sgen_scaling=(1,)), profiles=profiles)))

    scene.meters["pv_kw"] = scene.meters.pv_kw.shift(8, fill_value=0)
    with pytest.raises(codispatch.InputError, match=r"h after solar noon .* `timezone`"):
        prepare_with(entry)
    prepare_with(entry | {"series": entry["series"] | {"timezone": "Europe/Berlin"}})


def test_a_lone_value_is_a_spike_from_one_and_a_half_times_the_peak(scene):
    peak_kw = scene.meters.load_kw.max()
    scene.meters.loc[local("2025-05-20 03:00"), "load_kw"] = 1.6 * peak_kw
    flow_kw = network_kw(scene.run(net=street(), profiles=[LOADS]))
    assert_allclose(flow_kw, 100 * scene.meters.load_kw[flow_kw.index] / peak_kw)


def test_a_cluster_far_above_the_rest_needs_peak_kw(scene):
    scene.meters.iloc[10:22, scene.meters.columns.get_loc("load_kw")] = 4 * scene.meters.load_kw.max()
    with pytest.raises(codispatch.InputError, match=r"12 values .* Set `peak_kw`"):
        scene.run(net=street(), profiles=[LOADS])
    flow_kw = network_kw(scene.run(net=street(), profiles=[LOADS | {"peak_kw": 50}]))
    assert_allclose(flow_kw, 2 * scene.meters.load_kw[flow_kw.index])


@pytest.mark.parametrize(("switch_on", "unsupplied_kw"), [(True, 30), (False, 0)])
def test_an_isolated_load_that_is_switched_on_is_unsupplied(scene, switch_on, unsupplied_kw):
    net = street()
    pp.create_load(net, pp.create_bus(net, 20), 0.03, scaling=0)
    results = scene.run(net=net, profiles=[LOADS | {"switch_on": switch_on}])
    assert results.summary["unsupplied_kw"] == unsupplied_kw


def test_a_slacks_bounds_are_named_until_the_study_sets_limits(scene):
    net = street()
    net.ext_grid[["max_p_mw", "min_p_mw"]] = 0.05, -0.02
    results = scene.run(net=net, profiles=[LOADS])
    assert warned(results, "`limits.import_kw` to 50")
    assert warned(results, "`limits.export_kw` to 20")
    net.ext_grid["min_p_mw"] = -1e9
    assert not warned(scene.run(net=net, profiles=[LOADS], limits={"import_kw": 500}), "optimal power flow")
