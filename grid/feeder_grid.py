"""A radial network with its sources and ports: from levels and port powers to flows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from codispatch.grid.load_flow import load_flow, lossless_flow, sensitivity
from codispatch.grid.wiring import Flows, Wiring
from codispatch.model.arrays import FloatArray, IntArray, sum_by
from codispatch.model.grid_model import SEND_KVAR, SEND_KW, VOLTAGE_SQUARED, GridModel
from codispatch.model.limits import LOADING_SLACK, VOLTAGE_SLACK_PU


@dataclass(frozen=True, eq=False)
class FeederGrid:
    """Every method takes the levels of S sources, shape (S, C), and the point of M ports, shape (2M, C)."""

    wiring: Wiring

    def linearise(self, levels: FloatArray, point: FloatArray) -> GridModel:
        network, consumption = self.wiring.network, self.consumption(levels, point)
        state, converged = load_flow(network, *consumption)
        if not converged.all():
            state[:, :, ~converged] = lossless_flow(network, *consumption[:, :, ~converged])
        return GridModel(network.tree, point, state, self._slope, converged)

    def state(self, levels: FloatArray, point: FloatArray) -> FloatArray:
        """The grid state, which is NaN where the load flow diverges."""
        return load_flow(self.wiring.network, *self.consumption(levels, point))[0]

    def measure(self, levels: FloatArray, point: FloatArray) -> Flows:
        network, consumption = self.wiring.network, self.consumption(levels, point)
        state, converged = load_flow(network, *consumption)
        loading = network.loading(state)
        voltage_pu = np.sqrt(state[VOLTAGE_SQUARED])
        outside = network.tree.voltage_excess_pu(voltage_pu) > VOLTAGE_SLACK_PU
        overloaded = loading > network.elements.max_loading[:, None] * (1 + LOADING_SLACK)
        at_buses_pu = voltage_pu[self.wiring.bus_nodes]
        return Flows(
            import_kva=state[SEND_KW, 0] + 1j * state[SEND_KVAR, 0],
            loss_kw=state[SEND_KW, 0] - consumption[0].sum(axis=0),
            min_voltage_pu=at_buses_pu.min(axis=0),
            max_voltage_pu=at_buses_pu.max(axis=0),
            max_loading=loading.max(axis=0, initial=0),
            within_limits=converged & ~outside.any(axis=(0, 1)) & ~overloaded.any(axis=0),
        )

    def broken_limits(self, levels: FloatArray, point: FloatArray) -> list[str]:
        """The worst broken limit of each kind over the cases, in words."""
        network, state = self.wiring.network, self.state(levels, point)
        state = state[:, :, ~np.isnan(state[SEND_KW, 0])]
        if not state.size:
            return []
        bus_of_node = {node: bus for bus, node in reversed(network.node_of_bus.items())}
        voltage_pu, found = np.sqrt(state[VOLTAGE_SQUARED]), []
        limits_pu = (network.tree.min_voltage_pu, network.tree.max_voltage_pu)
        for excess_pu, limit_pu in zip(network.tree.voltage_excess_pu(voltage_pu), limits_pu, strict=True):
            node, case = divmod(int(np.argmax(excess_pu)), excess_pu.shape[1])
            if excess_pu[node, case] > VOLTAGE_SLACK_PU:
                found.append(f"bus {bus_of_node[node]} at {voltage_pu[node, case]:.4f} pu (limit {limit_pu[node]:g})")
        loading, allowed = network.loading(state).max(axis=1), network.elements.max_loading
        if (loading > allowed * (1 + LOADING_SLACK)).any():
            worst = np.argmax(loading / allowed)
            name = network.elements.name[worst]
            found.append(f"{name} at {100 * loading[worst]:.1f} % (limit {100 * allowed[worst]:g})")
        return found

    @cached_property
    def _slope(self) -> FloatArray:
        return sensitivity(self.wiring.network, self._port_nodes)

    @cached_property
    def _port_nodes(self) -> IntArray:
        return self.wiring.network.nodes(self.wiring.ports.bus)

    @cached_property
    def _per_level(self) -> FloatArray:
        """kW and kvar at each node for a unit of each source. Shape (2, n, S)."""
        network, spreads = self.wiring.network, self.wiring.spreads
        per_level = np.zeros((2, len(network.ratio), len(spreads)))
        for source, spread in enumerate(spreads):
            by_bus = np.stack([spread.power_kva.real, spread.power_kva.imag], axis=1)
            per_level[:, :, source] = sum_by(network.nodes(spread.bus), by_bus, len(network.ratio)).T
        return per_level

    @cached_property
    def _own(self) -> FloatArray:
        own_kva = self.wiring.network.load_kva
        return np.stack([own_kva.real, own_kva.imag])[:, :, None]

    def consumption(self, levels: FloatArray, point: FloatArray) -> FloatArray:
        """kW and kvar at each node. Shape (2, n, C)."""
        consumption = np.einsum("kns,sc->knc", self._per_level, levels) + self._own
        np.add.at(consumption, (slice(None), self._port_nodes), point.reshape(2, len(point) // 2, point.shape[1]))
        return consumption
