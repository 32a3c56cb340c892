"""Check our load flow against pandapower's, on the user's own tables."""

from typing import Any

import numpy as np
import pandapower
import pandas as pd

from codispatch.grid.feeder_grid import FeederGrid
from codispatch.grid.library import PandapowerNet, quiet_pandapower
from codispatch.grid.nodal_network import NodalNetwork
from codispatch.grid.subnet import part_in_service, subnet
from codispatch.grid.unbalanced import ASYMMETRIC_SIGN, source_impedance, with_zero_sequence
from codispatch.grid.wiring import Cases, Flows, LoadFlowMismatch
from codispatch.model.arrays import ComplexArray, IntArray
from codispatch.model.grid_model import GridState
from codispatch.model.ports import ALL_PHASES, phase_share

_ALL_UP_TO = 200  # Cases; a pandapower run costs some tens of milliseconds.
_ALL_UP_TO_BUS_CASES = 20_000
_SAMPLE = 40
MOST_ISLANDS_SAMPLED = 20
_LEAST_REACTANCE = 1e-9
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
    device_buses, device_kva = _device_kva(grid, cases, ours)
    power_gaps_kw, voltage_gaps_pu = [], []
    with quiet_pandapower():
        net = part_in_service(subnet(net, buses))
        # pandapower starts from a DC load flow, which divides by the reactance.
        for table, column in (("line", "x_ohm_per_km"), ("impedance", "xft_pu"), ("impedance", "xtf_pu")):
            net[table][column] = net[table][column].replace(0, _LEAST_REACTANCE)
        check = (_ThreePhaseCheck if network.phases == 3 else _BalancedCheck)(net, grid, device_buses)
        for case in range(cases.point.shape[1]):
            _set_tables(check.net, grid, cases.take(np.array([case])))
            our_pu = ours.voltage_pu[voltages, case]
            try:
                import_mva, voltage_pu = check.run(device_kva[:, :, case] / 1000, pd.DataFrame(our_pu.T, buses))
            except pandapower.LoadflowNotConverged:
                continue
            gap_kva = ours.import_kva[case] - 1000 * import_mva
            power_gaps_kw.append(np.max(np.abs([gap_kva.real, gap_kva.imag])))
            voltage_gaps_pu.append(np.abs(our_pu.T - voltage_pu.loc[buses].to_numpy()).max())
            voltage_gaps_pu += voltage_pu.drop(buses).max(axis=1).dropna().tolist()
    return LoadFlowMismatch(
        checked=len(power_gaps_kw),
        unchecked=cases.point.shape[1] - len(power_gaps_kw),
        power_kw=float(np.max(power_gaps_kw, initial=0)),
        voltage_pu=float(np.max(voltage_gaps_pu, initial=0)),
    )


class _BalancedCheck:
    """pandapower's `runpp`. The devices are `storage` rows, since further loads would change a bus's load model."""

    def __init__(self, net: PandapowerNet, grid: FeederGrid, device_buses: IntArray) -> None:
        self.net = net
        self._added = pandapower.create_storages(net, device_buses, 0.0, 0.0) if len(device_buses) else []
        # Phase shifts change no flow in a radial network, and without them a flat start works.
        is_radial = not isinstance(grid.wiring.network, NodalNetwork)
        self._options: dict[str, Any] = {"calculate_voltage_angles": False, "init": "flat"} if is_radial else {}

    def run(self, device_mva: ComplexArray, our_pu: pd.DataFrame) -> tuple[complex, pd.DataFrame]:
        """Return the import and each bus's voltage, for the devices' power, shape (1, buses)."""
        net = self.net
        net.storage.loc[self._added, ["p_mw", "q_mvar"]] = np.column_stack([device_mva[0].real, device_mva[0].imag])
        pandapower.runpp(net, max_iteration=30, **self._options)
        return complex(*net.res_ext_grid[["p_mw", "q_mvar"]].sum()), net.res_bus[["vm_pu"]]


class _ThreePhaseCheck:
    """pandapower's `runpp_3ph`, on tables that are completed as it needs them.

    It passes over storage, motors, and rows whose `type` is neither wye nor delta. And it holds the positive sequence
    at a slack's own bus, so it is given ours there if the source has an impedance in that sequence.
    """

    def __init__(self, net: PandapowerNet, grid: FeederGrid, device_buses: IntArray) -> None:
        network = grid.wiring.network
        assert isinstance(network, NodalNetwork)
        assert network.zero_sequence_ratio is not None
        self.net = net = with_zero_sequence(net, network.zero_sequence_ratio)
        positive, negative, zero = source_impedance(net).T
        self._behind_impedance = net.ext_grid.index[positive != 0]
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
        slack_nodes = range(len(network.source_pu))
        self._at_slacks = [bus for bus, node in network.node_of_bus.items() if node in slack_nodes]
        net.sn_mva = 1.0
        net.switch["z_ohm"] *= 3  # It converts these with the three-phase base, and all else with that of a phase.

    def run(self, device_mva: ComplexArray, our_pu: pd.DataFrame) -> tuple[complex, pd.DataFrame]:
        """Return the import and each bus's three voltages, for the devices' power, shape (3, buses)."""
        net = self.net
        active, reactive = [f"p_{phase}_mw" for phase in "abc"], [f"q_{phase}_mvar" for phase in "abc"]
        net.asymmetric_load.loc[self._added, active + reactive] = np.vstack([device_mva.real, device_mva.imag]).T
        net.load.loc[self._storage, "scaling"] = net.storage.scaling.to_numpy()
        at_slacks_pu = our_pu.loc[net.ext_grid.bus[self._behind_impedance]].mean(axis=1)
        net.ext_grid.loc[self._behind_impedance, "vm_pu"] = at_slacks_pu.to_numpy()
        pandapower.runpp_3ph(net, max_iteration=60)
        if net.res_ext_grid_3ph.isna().any(axis=None):  # It takes a mismatch of NaN for convergence.
            raise pandapower.LoadflowNotConverged
        import_mva = complex(*(net.res_ext_grid_3ph[columns].to_numpy().sum() for columns in (active, reactive)))
        for table, sign in _THREE_PHASE_SIGN.items():
            rows = net[table][net[table].bus.isin(self._at_slacks)]
            totals = (rows.filter(regex=power).sum(axis=1) @ rows.scaling for power in ("^p_(._)?mw$", "^q_(._)?mvar$"))
            import_mva += sign * complex(*totals)
        return import_mva, net.res_bus_3ph[[f"vm_{phase}_pu" for phase in "abc"]]


def _set_tables(net: PandapowerNet, grid: FeederGrid, case: Cases) -> None:
    """Write one case's profile levels and tap positions into the tables."""
    for allocation, level in zip(grid.wiring.allocations, case.levels[:, 0], strict=True):
        if allocation.rows is not None:
            net[allocation.table].loc[allocation.rows, "scaling"] = level
    if (changers := grid.wiring.network.tap_changers) and case.taps is not None:
        for name, position in zip(changers.name, changers.table_position + case.taps[:, 0], strict=True):
            table, index = name.split()
            net[table].loc[int(index), "tap_pos"] = position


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
    if isinstance(network, NodalNetwork) and network.load_shares is not None:
        factor = network.load_factor(ours.voltage_pu)
    buses = np.unique(np.concatenate([entry[0] for entry in entries]))
    total_kva = np.zeros((len(buses), network.phases, cases.point.shape[1]), dtype=complex)
    phases = np.arange(3) if network.phases == 3 else np.array([ALL_PHASES])
    for bus, phase, power_kva, is_device in entries:
        if is_device and factor is not None:
            at_bus = factor[network.nodes(bus)]
            power_kva = power_kva.real / at_bus.real + 1j * power_kva.imag / at_bus.imag
        np.add.at(total_kva, buses.searchsorted(bus), phase_share(phases, phase).T[:, :, None] * power_kva[:, None])
    return buses, total_kva.swapaxes(0, 1)
