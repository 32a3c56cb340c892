"""A feeder like that of Stai et al. (2020), section 6: 34 buses at 21 kV, without transformers."""

import pandapower as pp
import pandapower.networks

from codispatch.grid.library import PandapowerNet, quiet_pandapower

BATTERY_BUSES = (1, 23)
PV_BUSES = (8, 14, 21, 24, 30)  # 1 MWp each


def stai_feeder() -> PandapowerNet:
    """The ohms and loads of Baran and Wu's `case33bw`, with cable capacitance, ratings and 5 MWp of PV.

    Bus 0 is the substation, and a short cable leads from it to bus 1. Bus k + 1 is bus k of `case33bw`. The PV is at
    its peak. Batteries are not part of the network; they belong at `BATTERY_BUSES`.
    """
    with quiet_pandapower():
        source, net = pandapower.networks.case33bw(), pp.create_empty_network(name="stai_feeder")
        pp.create_buses(net, len(source.bus) + 1, vn_kv=21, min_vm_pu=0.9, max_vm_pu=1.1)
        pp.create_ext_grid(net, 0, name="substation")
        cable = {"length_km": 1, "c_nf_per_km": 250}
        pp.create_line_from_parameters(net, 0, 1, r_ohm_per_km=0.05, x_ohm_per_km=0.05, max_i_ka=0.6, **cable)
        for line in source.line[source.line.in_service].itertuples():
            ohms = {name: getattr(line, name) * line.length_km for name in ("r_ohm_per_km", "x_ohm_per_km")}
            pp.create_line_from_parameters(net, line.from_bus + 1, line.to_bus + 1, max_i_ka=0.4, **ohms, **cable)
        pp.create_loads(net, source.load.bus + 1, p_mw=source.load.p_mw, q_mvar=source.load.q_mvar)
        pp.create_sgens(net, PV_BUSES, p_mw=1.0, type="PV")
    return net
