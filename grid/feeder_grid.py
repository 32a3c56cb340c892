"""The load flow of a feeder, as a function of its sources' levels and its ports' powers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from codispatch.grid.load_flow import load_flow, lossless_flow, sensitivity
from codispatch.grid.monitoring import ElementRecord
from codispatch.grid.network import SEND_KVAR, SEND_KW, VOLTAGE_SQUARED
from codispatch.grid.wiring import Flows, Wiring
from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.grid_model import GridModel, GridState, Sensitivity
from codispatch.model.limits import LOADING_TOLERANCE, VOLTAGE_TOLERANCE_PU
from codispatch.model.timeline import Timeline


@dataclass(frozen=True, eq=False)
class FeederGrid:
    """A feeder's network with its sources and ports.

    Every method takes the levels of S sources, shape (S, C), and the operating point of M ports, shape (2M, C).
    A feeder that is supplied by a trunk also takes the voltage at its head, shape (C,).
    """

    wiring: Wiring

    def linearise(self, levels: FloatArray, point: FloatArray, head_pu: FloatArray | None = None) -> GridModel:
        """Return the linear model about the AC load flow, or about the lossless flow in cases that diverge."""
        network = self.wiring.network
        power_kw, reactive_kvar = self.consumption(levels, point)
        state, converged = load_flow(network, power_kw, reactive_kvar, head_pu)
        if not converged.all():
            state[:, :, ~converged] = lossless_flow(network, power_kw, reactive_kvar, head_pu)[:, :, ~converged]
        rows = GridState(state.reshape(5 * len(network.parent), -1), 2 * len(network.parent))
        return GridModel(network.limits, point=point, state=rows, sensitivity=self._sensitivity, converged=converged)

    def state(self, levels: FloatArray, point: FloatArray, head_pu: FloatArray | None = None) -> FloatArray:
        """Return the grid state, shape (5, n, C), which is NaN where the load flow diverges."""
        power_kw, reactive_kvar = self.consumption(levels, point)
        return load_flow(self.wiring.network, power_kw, reactive_kvar, head_pu)[0]

    def measure(self, levels: FloatArray, point: FloatArray, head_pu: FloatArray | None = None) -> Flows:
        """Solve the load flow, and return the import, the losses, the extremes and whether all limits hold."""
        return self._measure(levels, point, head_pu)[0]

    def record(
        self, levels: FloatArray, point: FloatArray, head_pu: FloatArray | None, ticks: Timeline, steps: int | None
    ) -> tuple[Flows, ElementRecord]:
        """Measure consecutive ticks, and also record every bus and branch. See `ElementRecord.of` for `steps`."""
        flows, voltage_pu, loading = self._measure(levels, point, head_pu)
        network = self.wiring.network
        node, row = np.split(network.monitored.row, [len(network.node_of_bus)])
        percent = np.where(network.elements.is_rated[row], 100, np.nan)
        values = np.concatenate([voltage_pu[node], percent[:, None] * loading[row]])
        return flows, ElementRecord.of(network.monitored, values, ~np.isnan(flows.loss_kw), ticks, steps)

    def _measure(
        self, levels: FloatArray, point: FloatArray, head_pu: FloatArray | None
    ) -> tuple[Flows, FloatArray, FloatArray]:
        """Return the summary of the load flow, the voltage of each node, and the loading of each element."""
        network = self.wiring.network
        power_kw, reactive_kvar = self.consumption(levels, point)
        state, converged = load_flow(network, power_kw, reactive_kvar, head_pu)
        loading = network.loading(state)
        voltage_pu = np.sqrt(state[VOLTAGE_SQUARED])
        outside = network.limits.voltage_excess_pu(voltage_pu) > VOLTAGE_TOLERANCE_PU
        overloaded = loading > network.elements.max_loading[:, None] * (1 + LOADING_TOLERANCE)
        at_buses_pu = voltage_pu[self.wiring.bus_nodes]
        flows = Flows(
            import_kva=state[SEND_KW, 0] + 1j * state[SEND_KVAR, 0],
            loss_kw=state[SEND_KW, 0] - power_kw.sum(axis=0),
            min_voltage_pu=at_buses_pu.min(axis=0),
            max_voltage_pu=at_buses_pu.max(axis=0),
            max_loading=loading.max(axis=0, initial=0),
            within_limits=converged & ~outside.any(axis=(0, 1)) & ~overloaded.any(axis=0),
            head_pu=voltage_pu[0],
        )
        return flows, voltage_pu, loading

    def broken_limits(self, levels: FloatArray, point: FloatArray, head_pu: FloatArray | None = None) -> list[str]:
        """Describe in words the worst violation of each kind of limit over the cases."""
        network = self.wiring.network
        state = self.state(levels, point, head_pu)
        state = state[:, :, ~np.isnan(state[SEND_KW, 0])]
        if not state.size:
            return []
        bus_of_node = {node: bus for bus, node in reversed(network.node_of_bus.items())}
        voltage_pu = np.sqrt(state[VOLTAGE_SQUARED])
        violations = []
        limits_pu = (network.limits.min_voltage_pu, network.limits.max_voltage_pu)
        for excess_pu, limit_pu in zip(network.limits.voltage_excess_pu(voltage_pu), limits_pu, strict=True):
            node, case = divmod(int(np.argmax(excess_pu)), excess_pu.shape[1])
            if excess_pu[node, case] > VOLTAGE_TOLERANCE_PU:
                violations.append(
                    f"bus {bus_of_node[node]} at {voltage_pu[node, case]:.4f} pu (limit {limit_pu[node]:g})"
                )
        loading = network.loading(state).max(axis=1)
        allowed = network.elements.max_loading
        if (loading > allowed * (1 + LOADING_TOLERANCE)).any():
            worst = np.argmax(loading / allowed)
            name = network.elements.name[worst]
            violations.append(f"{name} at {100 * loading[worst]:.1f} % (limit {100 * allowed[worst]:g})")
        return violations

    @cached_property
    def _sensitivity(self) -> Sensitivity:
        by_node = sensitivity(self.wiring.network, self.port_nodes)
        return Sensitivity(np.concatenate(by_node), 2 * by_node.shape[1])

    @cached_property
    def port_nodes(self) -> IntArray:
        """The node of each port."""
        return self.wiring.network.nodes(self.wiring.ports.bus)

    @cached_property
    def _to_nodes(self) -> sparse.csr_array:
        """The matrix from the levels and the point, stacked, to the kW of each node and then its kvar."""
        allocations = self.wiring.allocations
        nodes = len(self.wiring.network.ratio)
        entries = 2 * len(self.port_nodes)  # Of the point.
        node = self.wiring.network.nodes(np.concatenate([np.zeros(0, np.int64), *(part.bus for part in allocations)]))
        power_kva = np.concatenate([np.zeros(0), *(part.power_kva for part in allocations)])
        source = np.repeat(np.arange(len(allocations)), [len(part.bus) for part in allocations])
        rows = np.concatenate([node, nodes + node, self.port_nodes, nodes + self.port_nodes])
        columns = np.concatenate([source, source, len(allocations) + np.arange(entries)])
        values = np.concatenate([power_kva.real, power_kva.imag, np.ones(entries)])
        return sparse.csr_array((values, (rows, columns)), shape=(2 * nodes, len(allocations) + entries))

    @cached_property
    def _fixed_load(self) -> FloatArray:
        """The kW and kvar of the network's own constant elements. Shape (2, n, 1)."""
        load_kva = self.wiring.network.load_kva
        return np.stack([load_kva.real, load_kva.imag])[:, :, None]

    def consumption(self, levels: FloatArray, point: FloatArray) -> FloatArray:
        """Return the kW and the kvar that are consumed at each node. Shape (2, n, C)."""
        consumption = self._to_nodes @ np.concatenate([levels, point])
        return consumption.reshape(*self._fixed_load.shape[:2], point.shape[1]) + self._fixed_load
