"""Loads and generators that no slack supplies."""

import pandapower as pp
import pytest

from codispatch.grid.islands import split_islands
from codispatch.grid.supply import nominal_consumption, total_unsupplied, unsupplied_warning
from tests.networks import town


@pytest.mark.parametrize(
    ("table", "index", "column", "load_kw", "cause"),
    [
        ("line", 2, "in_service", 50 + 20, "line 2 is out of service"),
        ("switch", 6, "closed", 50 + 20, "switch 6 is open"),
        ("bus", 4, "in_service", 50 + 20, "bus 4 is out of service"),
        ("ext_grid", 1, "in_service", 100 + 50 + 20, "ext_grid 1 is out of service"),
    ],
)
def test_unsupplied_power_is_counted_and_its_cause_is_named(table, index, column, load_kw, cause):
    net = town(1, 2)  # Loads of 100 kW at bus 1, and at buses 3 and 4.
    net.load.loc[2, "scaling"] = 0.5
    pp.create_motor(net, 4, pn_mech_mw=0.018, cos_phi=0.9, efficiency_percent=90)
    pp.create_sgen(net, 4, 0.03)
    pp.create_load(net, 4, -0.01)
    pp.create_load(net, 4, 5, in_service=False)
    pp.create_switch(net, 3, 2, "l", index=6)
    net[table].loc[index, column] = False
    supplied = {bus for island in split_islands(net) for bus in island.network.node_of_bus}
    consumption = nominal_consumption(net, {})
    cut_off = consumption[~consumption.bus.isin(supplied)]
    total = total_unsupplied(cut_off, "")
    assert (total.load_kw, total.generation_kw) == pytest.approx((load_kw, 30 + 10))
    assert total.elements[-4:] == ("load 2", "load 3", "motor 0", "sgen 0")
    assert f"cause: {cause}." in unsupplied_warning(net, cut_off, supplied)
