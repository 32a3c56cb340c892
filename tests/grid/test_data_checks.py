"""Network data that cannot be right, and data that only looks unusual."""

from copy import deepcopy

import numpy as np
import pandapower as pp
import pytest

from codispatch import InputError
from codispatch.grid.data_checks import data_faults, require_sound_tables
from codispatch.grid.islands import LimitOverrides
from codispatch.grid.library import open_network
from codispatch.grid.options import option_faults
from codispatch.studies.synthetic.city import _network
from tests.networks import village

VILLAGE = village()


def faults(*changes, overrides=None):
    net = deepcopy(VILLAGE)
    for table, index, column, value in changes:
        net[table][column] = net[table][column].astype(object) if column in net[table] else None
        net[table].loc[index, column] = value
    require_sound_tables(net)
    return data_faults(net, overrides or LimitOverrides())


WRONG = {
    "trafo 0 has its 10 kV side on a 20 kV bus": ("trafo", 0, "vn_hv_kv", 10),
    "trafo 0: vkr_percent is 5, above vk_percent": ("trafo", 0, "vkr_percent", 5),
    "trafo 0: sn_mva is 400, too large": ("trafo", 0, "sn_mva", 400),
    "trafo 0: pfe_kw is 90000": ("trafo", 0, "pfe_kw", 90000),
    "trafo 0: shift_degree is 'Dyn5'": ("trafo", 0, "shift_degree", "Dyn5"),
    "trafo 0: df is 0": ("trafo", 0, "df", 0),
    "trafo 0: tap_pos is 3, outside": ("trafo", 0, "tap_pos", 3),
    "trafo 0: tap_side is 'HV', so tap_pos would have no effect": ("trafo", 0, "tap_side", "HV"),
    "trafo 0: tap_changer_type is 'ratio'": ("trafo", 0, "tap_changer_type", "ratio"),
    "trafo 0: max_loading_percent is 0.8": ("trafo", 0, "max_loading_percent", 0.8),
    "line 1: it joins bus 3 at 0.4 kV to bus 0 at 20 kV": ("line", 1, "to_bus", 0),
    "line 0: length_km is -1": ("line", 0, "length_km", -1),
    "line 1: length_km is 150, too long": ("line", 1, "length_km", 150),
    "line 0: max_i_ka is empty": ("line", 0, "max_i_ka", np.nan),
    "line 1: max_i_ka is 270, which no line carries": ("line", 1, "max_i_ka", 270),
    "line 0: c_nf_per_km is '0,2'": ("line", 0, "c_nf_per_km", "0,2"),
    "line 0: parallel is 0": ("line", 0, "parallel", 0),
    "line 0: df is 80": ("line", 0, "df", 80),
    "load 0: bus is 77, and there is no such bus": ("load", 0, "bus", 77),
    "load 0: p_mw is empty": ("load", 0, "p_mw", np.nan),
    "load 1: scaling is -1": ("load", 1, "scaling", -1),
    "ext_grid 0: vm_pu is 20": ("ext_grid", 0, "vm_pu", 20),
    "bus 1: max_vm_pu is 110": ("bus", 1, "max_vm_pu", 110),
    "bus 2: min_vm_pu is 0.36": ("bus", 2, "min_vm_pu", 0.36),
    "bus 3: min_vm_pu lies above max_vm_pu": ("bus", 3, "min_vm_pu", 1.2),
    "switch 0: it joins bus 1 at 0.4 kV to bus 0 at 20 kV": ("switch", 0, "element", 0),
    "switch 0: in_ka is 630": ("switch", 0, "in_ka", 630),
    "switch 1: bus is 1, which is at neither end of its line": ("switch", 1, "bus", 1),
}


def test_all_faults_are_named_at_once_and_nothing_else_is():
    found = faults(*WRONG.values())
    assert [text for text in WRONG if not any(fault.startswith(text) for fault in found)] == []
    assert len(found) == len(WRONG)


def test_a_transformer_the_wrong_way_round_is_refused():
    found = faults(("trafo", 0, "hv_bus", 1), ("trafo", 0, "lv_bus", 0))
    assert found[0].startswith("trafo 0 has its 20 kV side on a 0.4 kV bus")


def test_a_low_voltage_side_in_volts_is_refused():
    assert any(fault.startswith("trafo 0: vn_lv_kv is 400, above") for fault in faults(("trafo", 0, "vn_lv_kv", 400)))


def test_unusual_data_and_rows_out_of_service_pass():
    assert not faults(
        ("trafo", 0, "vn_hv_kv", 21),
        ("trafo", 0, "vn_lv_kv", 0.433),
        ("trafo", 0, "max_loading_percent", 0),
        ("trafo", 0, "tap_min", 2),
        ("trafo", 0, "tap_max", -2),
        ("line", 0, "r_ohm_per_km", 0),
        ("line", 0, "max_i_ka", 99999),
        ("line", 1, "in_service", False),
        ("line", 1, "length_km", np.nan),
        ("load", 0, "p_mw", -0.01),
        ("bus", 2, "min_vm_pu", 0),
        ("bus", 2, "max_vm_pu", 2),
    )


def test_the_limits_of_a_study_cure_faulty_ones():
    changes = ("bus", 2, "max_vm_pu", 0.44), ("bus", 3, "min_vm_pu", 1.2), ("line", 0, "max_loading_percent", -1)
    assert len(faults(*changes)) == 3
    assert not faults(*changes, overrides=LimitOverrides(0.9, 1.1, 100))


def test_a_doubled_index_a_missing_column_and_an_empty_flag_are_named():
    net = deepcopy(VILLAGE)
    net.load.index = [4, 4]
    net.trafo["in_service"] = np.nan
    del net.line["df"]
    with pytest.raises(InputError, match=r"(?s)line has no column df.*trafo 0: in_service.*load 4: the index is used"):
        require_sound_tables(net)


@pytest.mark.parametrize("name", ["simbench_lv_rural3_2", "case533mt_hi_converted"])
def test_published_files_have_no_fault(shared_data, name):
    assert not data_faults(open_network(str(shared_data / "networks" / f"{name}.json")), LimitOverrides())


def test_the_synthetic_city_has_no_fault_however_large_its_feeders():
    assert not data_faults(_network(np.random.default_rng(0), 1, rated_kva=300_000), LimitOverrides())


def test_each_stored_option_that_cannot_be_followed_is_named():
    net = deepcopy(VILLAGE)
    refused = {"trafo_loading": "power", "tdpf": True, "ac": False, "trafo_modle": "pi"}
    refused |= {"trafo_model": "T", "consider_line_temperature": True, "switch_rx_ratio": "2"}
    pp.set_user_pf_options(net, **refused, algorithm="bfsw", mode="pf", run_control=True, distributed_slack=True)
    assert {fault.split()[4] for fault in option_faults(net)} == {f"{key}={value!r}" for key, value in refused.items()}
