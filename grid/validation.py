"""Check our load flow against pandapower's, on the user's own tables."""

import numpy as np

from codispatch.grid.feeder_grid import FeederGrid
from codispatch.grid.library import PandapowerNet, quiet_pandapower
from codispatch.grid.network import Network
from codispatch.grid.nodal_network import NodalNetwork
from codispatch.grid.pandapower_runs import LOADED_TABLES, BalancedRun, ThreePhaseRun
from codispatch.grid.subnet import part_in_service, subnet
from codispatch.grid.wiring import Cases, Flows, LoadFlowMismatch
from codispatch.model.arrays import ComplexArray, IntArray
from codispatch.model.grid_model import GridState
from codispatch.model.ports import ALL_PHASES, phase_share

_ALL_UP_TO = 200  # Cases; a pandapower run costs some tens of milliseconds.
_ALL_UP_TO_BUS_CASES = 20_000
_SAMPLE = 40
MOST_ISLANDS_SAMPLED = 20
_LEAST_REACTANCE = 1e-9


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
    our_pu, our_percent = ours.voltage_pu[voltages], 100 * grid.loading(ours, cases.taps)
    device_buses, device_kva = _device_kva(grid, cases, ours)
    gaps = []
    with quiet_pandapower():
        net = part_in_service(subnet(net, buses))
        own_rows, other_rows = (net.bus.index.get_indexer(part) for part in (buses, net.bus.index.difference(buses)))
        # pandapower starts from a DC load flow, which divides by the reactance.
        for table, column in (("line", "x_ohm_per_km"), ("impedance", "xft_pu"), ("impedance", "xtf_pu")):
            net[table][column] = net[table][column].replace(0, _LEAST_REACTANCE)
        check = (ThreePhaseRun if network.phases == 3 else BalancedRun)(net, network, device_buses)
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
    """Return the rows of the branches that both sides have: in `LOADED_TABLES` end to end, and in our elements."""
    names = np.array([f"{table} {index}" for table in LOADED_TABLES for index in net[table].index], dtype=str)
    _, theirs, ours = np.intersect1d(names, network.elements.name, return_indices=True)
    return theirs, ours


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
