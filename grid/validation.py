"""Check our load flow against pandapower's Newton-Raphson, on the user's own tables."""

from collections import defaultdict

import numpy as np
import pandapower

from codispatch.grid.feeder_grid import FeederGrid
from codispatch.grid.library import PandapowerNet, quiet_pandapower
from codispatch.grid.network import SEND_KVAR, SEND_KW, VOLTAGE_SQUARED
from codispatch.grid.subnet import part_in_service, subnet
from codispatch.grid.wiring import Flows, LoadFlowMismatch
from codispatch.model.arrays import ComplexArray, FloatArray, IntArray

_ALL_UP_TO = 200  # Cases; a pandapower run costs some tens of milliseconds.
_ALL_UP_TO_BUS_CASES = 20_000
_SAMPLE = 40
MOST_ISLANDS_SAMPLED = 20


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


def pandapower_gap(
    net: PandapowerNet, ext_grid: int, grid: FeederGrid, levels: FloatArray, point: FloatArray
) -> LoadFlowMismatch:
    """Run `runpp` on the island for every case, with the devices as loads, and return the largest differences.

    The buses just beyond the island have no voltage in our model, so any voltage that pandapower gives them counts too.
    """
    wiring = grid.wiring
    buses, nodes = list(wiring.network.node_of_bus), list(wiring.network.node_of_bus.values())
    net = part_in_service(subnet(net, buses, ext_grid))
    beyond = net.bus.index.difference(buses)
    device_kva = _device_kva(grid, levels, point)
    ours = grid.state(levels, point)
    power_gaps_kw, voltage_gaps_pu = [], []
    with quiet_pandapower():
        added = pandapower.create_loads(net, list(device_kva), p_mw=0.0) if device_kva else []
        for case in range(point.shape[1]):
            case_mva = np.array([power_kva[case] for power_kva in device_kva.values()], dtype=complex) / 1000
            net.load.loc[added, "p_mw"], net.load.loc[added, "q_mvar"] = case_mva.real, case_mva.imag
            for allocation, level in zip(wiring.allocations, levels[:, case], strict=True):
                if allocation.rows is not None:
                    net[allocation.table].loc[allocation.rows, "scaling"] = level
            try:
                # Phase shifts change no flow in a radial network. Without them a flat start works, and the
                # default start divides by zero on a line without reactance.
                pandapower.runpp(net, calculate_voltage_angles=False, init="flat", max_iteration=30)
            except pandapower.LoadflowNotConverged:
                continue
            slack_kva = 1000 * net.res_ext_grid.loc[ext_grid, ["p_mw", "q_mvar"]].to_numpy(float)
            power_gaps_kw.append(np.abs(ours[[SEND_KW, SEND_KVAR], 0, case] - slack_kva).max())
            voltage_pu = net.res_bus.vm_pu[buses].to_numpy()
            voltage_gaps_pu.append(np.abs(np.sqrt(ours[VOLTAGE_SQUARED, nodes, case]) - voltage_pu).max())
            voltage_gaps_pu += net.res_bus.vm_pu[beyond].dropna().tolist()
    return LoadFlowMismatch(
        checked=len(power_gaps_kw),
        unchecked=point.shape[1] - len(power_gaps_kw),
        power_kw=float(np.max(power_gaps_kw, initial=0)),
        voltage_pu=float(np.max(voltage_gaps_pu, initial=0)),
    )


def _device_kva(grid: FeederGrid, levels: FloatArray, point: FloatArray) -> dict[int, ComplexArray]:
    """Return what the devices consume at each bus in each case, with the sources whose level is no row's `scaling`."""
    by_bus: dict[int, ComplexArray] = defaultdict(lambda: np.zeros(point.shape[1], dtype=complex))
    for bus, power_kw, reactive_kvar in zip(grid.wiring.ports.bus.tolist(), *np.split(point, 2), strict=True):
        by_bus[bus] += power_kw + 1j * reactive_kvar
    for allocation, level in zip(grid.wiring.allocations, levels, strict=True):
        if allocation.rows is None:
            for bus, power_kva in zip(allocation.bus.tolist(), allocation.power_kva, strict=True):
                by_bus[bus] += power_kva * level
    return by_bus
