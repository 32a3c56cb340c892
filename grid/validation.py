"""Check our load flow against pandapower's, on the user's own tables."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandapower

from codispatch.grid.feeder_grid import FeederGrid
from codispatch.grid.library import PandapowerNet, quiet_pandapower
from codispatch.grid.network import Network
from codispatch.grid.nodal_network import NodalNetwork
from codispatch.grid.subnet import part_in_service, subnet
from codispatch.grid.unbalanced import ASYMMETRIC_SIGN, is_unbalanced, source_impedance, with_zero_sequence
from codispatch.grid.wiring import Cases, Flows, LoadFlowMismatch
from codispatch.model.arrays import ComplexArray, FloatArray, IntArray
from codispatch.model.grid_model import GridState
from codispatch.model.ports import ALL_PHASES, phase_share

_ALL_UP_TO = 200  # Cases; a pandapower run costs some tens of milliseconds.
_ALL_UP_TO_BUS_CASES = 20_000
_SAMPLE = 40
MOST_ISLANDS_SAMPLED = 20
_LEAST_REACTANCE = 1e-9
_LOADED = ("line", "trafo", "trafo3w")  # The tables whose loading is compared.
_THREE_PHASE_SIGN = {"load": 1, "sgen": -1} | ASYMMETRIC_SIGN  # The tables that `runpp_3ph` reads.


def sample(flows: Flows, buses: int, islands: int = 1) -> IntArray:
    """Choose the cases to check: all converged ones of a small run, or else an even sample and the extremes.

    `buses` and `islands` count the whole network. With very many islands, only the extreme cases are checked.
    """
    solved = np.flatnonzero(~np.isnan(flows.loss_kw))
    few_islands = islands <= MOST_ISLANDS_SAMPLED
    if len(solved) <= (min(_ALL_UP_TO, _ALL_UP_TO_BUS_CASES // buses) if few_islands else 0):
        return solved
    flows = flows.take(solved)
    import_kw = flows.import_kva.real
    stresses = (import_kw, -import_kw, flows.loss_kw, -flows.min_voltage_pu, flows.max_voltage_pu, flows.max_loading)
    even = np.linspace(0, len(solved) - 1, _SAMPLE if few_islands else 0).astype(int)
    return solved[np.unique([*even, *(np.argmax(stress) for stress in stresses)])]


def pandapower_gap(net: PandapowerNet, grid: FeederGrid, cases: Cases) -> LoadFlowMismatch:
    """Run pandapower on the island for every case, with the devices added, and return the largest differences.

    The buses just beyond the island have no voltage in our model, so any voltage that pandapower gives them counts too.
    """
    network = grid.wiring.network
    buses = list(network.node_of_bus)
    voltages = network.voltages_of(network.nodes(np.array(buses)))
    ours = grid.solve(cases).state
    our_pu, our_percent = ours.voltage_pu[voltages], 100 * grid.loading(cases)
    device_buses, device_kva = _device_kva(grid, cases, ours)
    gaps = []
    with quiet_pandapower():
        net = part_in_service(subnet(net, buses))
        own_rows, other_rows = (net.bus.index.get_indexer(part) for part in (buses, net.bus.index.difference(buses)))
        # pandapower starts from a DC load flow, which divides by the reactance.
        for table, column in (("line", "x_ohm_per_km"), ("impedance", "xft_pu"), ("impedance", "xtf_pu")):
            net[table][column] = net[table][column].replace(0, _LEAST_REACTANCE)
        check = (_ThreePhaseCheck if network.phases == 3 else _BalancedCheck)(net, grid, device_buses)
        their_row, our_row = _branch_rows(check.net, network)
        for case in range(cases.point.shape[1]):
            _set_tables(check.net, grid, cases.take(np.array([case])))
            try:
                import_mva, voltage_pu, loading_percent = check.run(device_kva[:, :, case] / 1000)
            except Exception:  # Beside not converging, it raises whatever a network that it cannot solve may cause.
                continue
            gap_kva = ours.import_kva[case] - 1000 * import_mva
            gap_pu = np.append(our_pu[:, :, case].T - voltage_pu[own_rows], np.nan_to_num(voltage_pu[other_rows]))
            gap_percent = np.nan_to_num(our_percent[our_row, case] - loading_percent[their_row])
            gaps.append([np.abs(gap).max(initial=0) for gap in ([gap_kva.real, gap_kva.imag], gap_pu, gap_percent)])
    largest = np.reshape(gaps, (-1, 3)).max(axis=0, initial=0).tolist()
    return LoadFlowMismatch(len(gaps), cases.point.shape[1] - len(gaps), *largest)


def _branch_rows(net: PandapowerNet, network: Network) -> tuple[IntArray, IntArray]:
    """Return the rows of the lines and transformers that both sides have: in `_LOADED` end to end, and in ours."""
    names = np.array([f"{table} {index}" for table in _LOADED for index in net[table].index], dtype=str)
    _, theirs, ours = np.intersect1d(names, network.elements.name, return_indices=True)
    return theirs, ours


class _Result(NamedTuple):
    """pandapower's result for one case, in the order of its tables."""

    import_mva: complex
    voltage_pu: FloatArray  # (buses, phases)
    loading_percent: FloatArray  # of the tables in `_LOADED`, end to end


class _BalancedCheck:
    """pandapower's `runpp`. The devices are `storage` rows, since further loads would change a bus's load model."""

    def __init__(self, net: PandapowerNet, grid: FeederGrid, device_buses: IntArray) -> None:
        self.net = net
        self._at_slacks = net.gen.bus.isin(_slack_buses(grid.wiring.network)).to_numpy()
        self._own_mva = (net.storage.p_mw + 1j * net.storage.q_mvar).to_numpy(complex)
        if len(device_buses):
            pandapower.create_storages(net, device_buses, 0.0, 0.0)
        # Phase shifts change no flow in a radial network, and without them a flat start works.
        is_radial = not isinstance(grid.wiring.network, NodalNetwork)
        self._options: dict[str, Any] = {"calculate_voltage_angles": False, "init": "flat"} if is_radial else {}

    def run(self, device_mva: ComplexArray) -> _Result:
        """Solve for the devices' power, shape (1, buses)."""
        net = self.net
        storage_mva = np.append(self._own_mva, device_mva)
        net.storage["p_mw"], net.storage["q_mvar"] = storage_mva.real, storage_mva.imag
        pandapower.runpp(net, max_iteration=30, **self._options)
        # A generator on a slack's busbar gets a part of its reactive power.
        reactive_mvar = np.append(net.res_ext_grid.q_mvar, net.res_gen.q_mvar.to_numpy()[self._at_slacks]).sum()
        return _Result(
            import_mva=complex(net.res_ext_grid.p_mw.to_numpy().sum(), reactive_mvar),
            voltage_pu=net.res_bus.vm_pu.to_numpy()[:, None],
            loading_percent=np.concatenate([net[f"res_{table}"].loading_percent.to_numpy(float) for table in _LOADED]),
        )


class _ThreePhaseCheck:
    """pandapower's `runpp_3ph`, on tables that are completed as it needs them.

    It passes over storage, motors, and rows whose `type` is neither wye nor delta.
    """

    def __init__(self, net: PandapowerNet, grid: FeederGrid, device_buses: IntArray) -> None:
        network = grid.wiring.network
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

    def run(self, device_mva: ComplexArray) -> _Result:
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
        return _Result(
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


def _set_tables(net: PandapowerNet, grid: FeederGrid, case: Cases) -> None:
    """Write one case's profile levels and tap positions into the tables."""
    scaling = {}
    for allocation, level in zip(grid.wiring.allocations, case.levels[:, 0], strict=True):
        if allocation.rows is not None:
            table = net[allocation.table]
            if allocation.table not in scaling:
                scaling[allocation.table] = table.scaling.to_numpy(float, copy=True)
            scaling[allocation.table][table.index.get_indexer(allocation.rows)] = level
    for name, column in scaling.items():
        net[name]["scaling"] = column
    if (changers := grid.wiring.network.tap_changers) and case.taps is not None:
        for name, position in zip(changers.name, changers.table_position + case.taps[:, 0], strict=True):
            kind, index = name.split()
            net[kind].loc[int(index), "tap_pos"] = position


def _device_kva(grid: FeederGrid, cases: Cases, ours: GridState) -> tuple[IntArray, ComplexArray]:
    """Return the buses with devices, or with sources whose level is no row's `scaling`, and their power.

    The power has shape (phases, buses, C). pandapower lets all power at a bus depend on voltage as its loads do, so a
    device's is divided by that factor.
    """
    wiring = grid.wiring
    network = wiring.network
    power_kw, reactive_kvar = np.split(cases.point, 2)
    entries = [(wiring.ports.bus, wiring.ports.phase, power_kw + 1j * reactive_kvar, True)]
    for allocation, level in zip(wiring.allocations, cases.levels, strict=True):
        if allocation.rows is None:
            phase = np.broadcast_to(allocation.phase, len(allocation.bus))
            entries.append((allocation.bus, phase, np.outer(allocation.power_kva, level), allocation.table is None))
    factor = None
    if isinstance(network, NodalNetwork) and network.zip_shares is not None:
        factor = network.zip_factors(ours.voltage_pu)
    buses = np.unique(np.concatenate([entry[0] for entry in entries]))
    total_kva = np.zeros((len(buses), network.phases, cases.point.shape[1]), dtype=complex)
    phases = np.arange(3) if network.phases == 3 else np.array([ALL_PHASES])
    for bus, phase, power_kva, is_device in entries:
        if is_device and factor is not None:
            on_kw, on_kvar = factor[:, network.nodes(bus)]
            power_kva = power_kva.real / on_kw + 1j * power_kva.imag / on_kvar
        np.add.at(total_kva, buses.searchsorted(bus), phase_share(phases, phase).T[:, :, None] * power_kva[:, None])
    return buses, total_kva.swapaxes(0, 1)
