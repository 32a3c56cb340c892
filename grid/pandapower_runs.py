"""Run pandapower's own load flows on an island, with the devices added, for the check in `validation.py`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandapower

from codispatch.grid.library import PandapowerNet
from codispatch.grid.network import Network
from codispatch.grid.nodal_network import NodalNetwork
from codispatch.grid.unbalanced import ASYMMETRIC_SIGN, is_unbalanced, source_impedance, with_zero_sequence
from codispatch.model.arrays import ComplexArray, FloatArray, IntArray

LOADED_TABLES = ("line", "trafo", "trafo3w")  # The tables whose loading is compared.
_ONLY_POWERS_CHANGE = {"bus_pq": True, "trafo": False, "gen": False}
_THREE_PHASE_SIGN = {"load": 1, "sgen": -1} | ASYMMETRIC_SIGN  # The tables that `runpp_3ph` reads.


class PandapowerResult(NamedTuple):
    """pandapower's result for one case, in the order of its tables."""

    import_mva: complex
    voltage_pu: FloatArray  # (buses, phases)
    loading_percent: FloatArray  # of the tables in `LOADED_TABLES`, end to end


class BalancedRun:
    """pandapower's `runpp`. The devices are `storage` rows, since further loads would change a bus's load model."""

    def __init__(self, net: PandapowerNet, network: Network, device_buses: IntArray) -> None:
        self.net = net
        self._at_slacks = net.gen.bus.isin(_slack_buses(network)).to_numpy()
        self._own_mva = (net.storage.p_mw + 1j * net.storage.q_mvar).to_numpy(complex)
        if len(device_buses):
            pandapower.create_storages(net, device_buses, 0.0, 0.0)
        # Phase shifts change no flow in a radial network, and without them a flat start works.
        is_radial = not isinstance(network, NodalNetwork)
        self._options: dict[str, Any] = {"calculate_voltage_angles": False, "init": "flat"} if is_radial else {}
        # A recycled model starts from the last case, and may end just inside the tolerance. That is per unit of
        # `sn_mva`, and so fine enough only on a small base.
        self._may_recycle = is_radial and not network.tap_changers and net.sn_mva <= 1
        self._recycle: dict[str, bool] | None = None

    def run(self, device_mva: ComplexArray) -> PandapowerResult:
        """Solve for the devices' power, shape (1, buses)."""
        net = self.net
        storage_mva = np.append(self._own_mva, device_mva)
        net.storage["p_mw"], net.storage["q_mvar"] = storage_mva.real, storage_mva.imag
        recycle, self._recycle = self._recycle, None  # A run that fails leaves nothing to recycle.
        pandapower.runpp(net, max_iteration=30, recycle=recycle, **self._options)
        self._recycle = _ONLY_POWERS_CHANGE if self._may_recycle else None
        # A generator on a slack's busbar gets a part of its reactive power.
        reactive_mvar = np.append(net.res_ext_grid.q_mvar, net.res_gen.q_mvar.to_numpy()[self._at_slacks]).sum()
        return PandapowerResult(
            import_mva=complex(net.res_ext_grid.p_mw.to_numpy().sum(), reactive_mvar),
            voltage_pu=net.res_bus.vm_pu.to_numpy()[:, None],
            loading_percent=np.concatenate(
                [net[f"res_{table}"].loading_percent.to_numpy(float) for table in LOADED_TABLES]
            ),
        )


class ThreePhaseRun:
    """pandapower's `runpp_3ph`, on tables that are completed as it needs them.

    It passes over storage, motors, and rows whose `type` is neither wye nor delta.
    """

    def __init__(self, net: PandapowerNet, network: Network, device_buses: IntArray) -> None:
        assert isinstance(network, NodalNetwork)
        assert network.zero_sequence_ratio is not None
        self.net = net = with_zero_sequence(net, network.zero_sequence_ratio)
        self._source_lines = _move_sources_behind_lines(net) if is_unbalanced(net) else []
        _, negative, zero = source_impedance(net).T
        negative, zero = (np.where(negative == 0, 1e-15j, impedance) for impedance in (negative, zero))
        net.ext_grid["s_sc_max_mva"] = 1.1e-3 / np.abs(negative)  # pandapower applies a voltage factor of 1.1.
        net.ext_grid["rx_max"], net.ext_grid["x0x_max"] = negative.real / negative.imag, zero.imag / negative.imag
        net.ext_grid["r0x0_max"] = zero.real / zero.imag
        self._added = [pandapower.create_asymmetric_load(net, bus) for bus in device_buses]
        motors = net.motor
        motor_mw = motors.pn_mech_mw * motors.loading_percent / motors.efficiency_percent * motors.scaling
        for bus, power_mw, cos_phi in zip(motors.bus, motor_mw, motors.cos_phi, strict=True):
            pandapower.create_load(net, bus, power_mw, power_mw * np.tan(np.arccos(cos_phi)))
        self._storage = [pandapower.create_load(net, row.bus, row.p_mw, row.q_mvar) for row in net.storage.itertuples()]
        for table in _THREE_PHASE_SIGN:
            net[table]["type"] = "wye"
        # It leaves what is consumed at a slack's bus out of the import, and its tolerance is per unit of `sn_mva`.
        moved = [network.node_of_bus[bus] for bus in net.line.to_bus[self._source_lines]]
        self._at_slacks = _slack_buses(network, but_not=moved)
        net.sn_mva = 1.0
        net.switch["z_ohm"] *= 3  # It converts these with the three-phase base, and all else with that of a phase.
        for end in ("from_bus", "to_bus"):  # It fails on a line that ends at a bus out of service.
            for line, bus in net.line[end][~net.line[end].map(net.bus.in_service).astype(bool)].items():
                net.line.loc[line, end] = pandapower.create_bus(net, net.bus.vn_kv[bus])
                net.switch = net.switch[(net.switch.et != "l") | (net.switch.element != line) | (net.switch.bus != bus)]

    def run(self, device_mva: ComplexArray) -> PandapowerResult:
        """Solve for the devices' power, shape (3, buses)."""
        net = self.net
        active, reactive = [f"p_{phase}_mw" for phase in "abc"], [f"q_{phase}_mvar" for phase in "abc"]
        net.asymmetric_load.loc[self._added, active + reactive] = np.vstack([device_mva.real, device_mva.imag]).T
        net.load.loc[self._storage, "scaling"] = net.storage.scaling.to_numpy()
        pandapower.runpp_3ph(net, max_iteration=60)
        if net.res_ext_grid_3ph.isna().any(axis=None):  # It takes a mismatch of NaN for convergence.
            raise pandapower.LoadflowNotConverged
        import_mva = complex(*(net.res_ext_grid_3ph[columns].to_numpy().sum() for columns in (active, reactive)))
        in_sources = net.res_line_3ph.loc[self._source_lines]
        import_mva -= complex(*(in_sources.filter(regex=losses).to_numpy().sum() for losses in ("^pl_", "^ql_")))
        for table, sign in _THREE_PHASE_SIGN.items():
            rows = net[table][net[table].bus.isin(self._at_slacks)]
            totals = (rows.filter(regex=power).sum(axis=1) @ rows.scaling for power in ("^p_(._)?mw$", "^q_(._)?mvar$"))
            import_mva += sign * complex(*totals)
        return PandapowerResult(
            import_mva=import_mva,
            voltage_pu=net.res_bus_3ph[[f"vm_{phase}_pu" for phase in "abc"]].to_numpy(),
            loading_percent=np.append(net.res_line_3ph.loading_percent, net.res_trafo_3ph.loading_percent).astype(
                float
            ),
        )


def _slack_buses(network: Network, but_not: Sequence[int] = ()) -> list[int]:
    """Return the buses on the busbars of a network's slacks, but for some of those nodes."""
    busbar = network.busbar if isinstance(network, NodalNetwork) else np.arange(len(network.parent))
    slacks = np.setdiff1d(np.flatnonzero(network.parent == np.arange(len(busbar))), but_not)
    at_slack = np.isin(busbar, busbar[slacks])
    return [bus for bus, node in network.node_of_bus.items() if at_slack[node]]


def _move_sources_behind_lines(net: PandapowerNet) -> list[int]:
    """Make each slack with an impedance an ideal one, behind a line of that impedance. Return those lines.

    pandapower would hold the positive sequence at the slack's own bus.
    """
    lines = []
    for slack, (positive, _, zero) in zip(net.ext_grid.index, source_impedance(net), strict=True):
        if positive:
            bus = net.ext_grid.bus[slack]
            source, base_ohm = pandapower.create_bus(net, net.bus.vn_kv[bus]), 1000 * net.bus.vn_kv[bus] ** 2
            positive, zero = base_ohm * positive, base_ohm * zero
            zero_sequence = {"r0_ohm_per_km": zero.real, "x0_ohm_per_km": zero.imag, "c0_nf_per_km": 0}
            line = net, source, bus, 1.0, positive.real, positive.imag, 0.0, 1.0
            lines.append(pandapower.create_line_from_parameters(*line, temperature_degree_celsius=20, **zero_sequence))
            net.ext_grid.loc[slack, "bus"], net.ext_grid.loc[slack, "s_sc_max_mva"] = source, np.nan
    return lines
