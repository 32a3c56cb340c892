"""The load flow of a feeder, as a function of its sources' levels and its ports' powers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from codispatch.grid.monitoring import ElementRecord
from codispatch.grid.solver import LoadFlow, Solution, load_flow_of
from codispatch.grid.wiring import Cases, Flows, Wiring
from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.grid_model import GridModel, GridState, Sensitivity
from codispatch.model.limits import LOADING_TOLERANCE, VOLTAGE_TOLERANCE_PU
from codispatch.model.ports import PHASES
from codispatch.model.timeline import Timeline

_KEPT_TAP_SETTINGS = 64  # Each has a load flow of its own.
# A port reaches a flow if it moves it by more than shunts could as they follow the voltage. A thin line beside a strong
# one may then count with a share of a thousandth, and a transformer's iron losses never do.
_SHUNT_SHARE = 0.05  # Of a branch's rating, per unit of the squared voltage.
_LEAST_SHARE_RANGE = 1e-6, 5e-3


@dataclass(frozen=True, eq=False)
class FeederGrid:
    """A feeder's network with its sources and ports."""

    wiring: Wiring

    def linearise(
        self, levels: FloatArray, point: FloatArray, head_pu: FloatArray | None = None, taps: IntArray | None = None
    ) -> GridModel:
        """Return the linear model about the AC load flow, or about the lossless flow in cases that diverge.

        In each case, the tap changers first settle from `taps`, shape (K, 1). The sensitivities are those at the
        tables' positions, so a tap's effect is a correction, as the losses are.
        """
        network = self.wiring.network
        cases = Cases(levels, point, head_pu, taps)
        state, converged, _ = self.settled(cases)[1] if network.tap_changers else self.solve(cases)
        if not converged.all():
            lossless = self._load_flow(()).lossless(self.consumption(levels, point), head_pu)
            state.values[:, ~converged] = lossless.values[:, ~converged]
        return GridModel(network.limits, point=point, state=state, sensitivity=self._sensitivity, converged=converged)

    def solve(self, cases: Cases) -> Solution:
        """Solve the AC load flow, with the taps held."""
        consumption = self.consumption(cases.levels, cases.point)
        if cases.taps is None or not cases.taps.any():
            return self._load_flow(()).solve(consumption, cases.head_pu)
        load_flows, groups = zip(*self._by_taps(cases.taps), strict=True)
        parts = [flow.solve(consumption[:, :, group]) for flow, group in zip(load_flows, groups, strict=True)]
        states, converged, consumed_kw = zip(*parts, strict=True)
        order = np.argsort(np.concatenate(groups))
        state = GridState(np.hstack([state.values for state in states])[:, order], states[0].flows)
        return Solution(state, np.concatenate(converged)[order], np.concatenate(consumed_kw)[order])

    def settled(self, cases: Cases) -> tuple[IntArray, Solution]:
        """Return the positions at which the tap changers come to rest, and the load flow there.

        They all step at once, starting from the cases' taps. Where a band is narrower than a step, they would swing
        between two settings, and so stop at the second.
        """
        network = self.wiring.network
        changers = network.tap_changers
        assert changers is not None
        taps = np.zeros((network.tap_count, cases.point.shape[1]), dtype=np.int64)
        taps += 0 if cases.taps is None else cases.taps
        last_steps = np.zeros_like(taps)
        solution = self.solve(Cases(cases.levels, cases.point, taps=taps))
        for _ in range(2 * np.ptp(changers.reach)):
            voltage_pu = np.sqrt(solution.state.voltage_squared[network.voltages_of(changers.node)]).mean(axis=0)
            steps = changers.steps(taps, voltage_pu)
            if not len(moving := np.flatnonzero(steps.any(axis=0) & (steps != -last_steps).any(axis=0))):
                break
            taps[:, moving] += steps[:, moving]
            last_steps[:, moving] = steps[:, moving]
            moved = self.solve(Cases(cases.levels, cases.point, taps=taps).take(moving))
            solution.state.values[:, moving] = moved.state.values
            solution.converged[moving], solution.consumed_kw[moving] = moved.converged, moved.consumed_kw
        return taps, solution

    def measure(self, cases: Cases) -> Flows:
        """Solve the load flow, and return the import, the losses, the extremes and whether all limits hold."""
        return self._measure(cases)[0]

    def loading(self, state: GridState, taps: IntArray | None) -> FloatArray:
        """Return each element's current as a share of its rating, in a state solved at these taps. Shape (E, C).

        The first row of a three-winding transformer has that of its worst winding.
        """
        elements = self.wiring.network.elements
        if taps is not None and taps.any():
            loading = np.empty((len(elements), taps.shape[1]))
            for load_flow, group in self._by_taps(taps):
                loading[:, group] = load_flow.network.loading(GridState(state.values[:, group], state.flows))
        else:
            loading = self.wiring.network.loading(state)
        for row in np.flatnonzero(elements.first_row != np.arange(len(elements))):
            loading[elements.first_row[row]] = np.maximum(loading[elements.first_row[row]], loading[row])
        return loading

    def record(self, cases: Cases, ticks: Timeline, steps: int | None) -> tuple[Flows, ElementRecord]:
        """Measure consecutive ticks, and also record every bus and branch. See `ElementRecord.of` for `steps`."""
        flows, voltage_pu, loading = self._measure(cases)
        network = self.wiring.network
        voltage, row = np.split(network.monitored.row, [network.phases * len(network.node_of_bus)])
        percent = np.where(network.elements.is_rated[row], 100, np.nan)
        values = np.concatenate([voltage_pu[voltage], percent[:, None] * loading[row]])
        return flows, ElementRecord.of(network.monitored, values, ~np.isnan(flows.loss_kw), ticks, steps)

    def worst_cases(self, cases: Cases) -> IntArray:
        """Return the case that goes furthest below a voltage limit, above one, and above a current limit."""
        return np.array([np.argmax(excess.max(axis=0, initial=-np.inf)) for excess in self._excess(cases)[1]])

    def broken_limits(self, cases: Cases) -> list[str]:
        """Describe in words the worst violation of each kind of limit over cases that converge."""
        if not cases.point.shape[1]:
            return []
        network = self.wiring.network
        (voltage_pu, loading), (low, high, overload) = self._excess(cases)
        bus_of_node = {node: bus for bus, node in reversed(network.node_of_bus.items())}
        violations = []
        for excess_pu, limit_pu in ((low, network.limits.min_voltage_pu), (high, network.limits.max_voltage_pu)):
            row, case = divmod(int(np.argmax(excess_pu)), excess_pu.shape[1])
            if excess_pu[row, case] > VOLTAGE_TOLERANCE_PU:
                phase, node = divmod(row, len(network.parent))
                place = f"bus {bus_of_node[node]}" + f" {PHASES[phase]}" * (network.phases == 3)
                violations.append(f"{place} at {voltage_pu[row, case]:.4f} pu (limit {limit_pu[row]:g})")
        if (overload > LOADING_TOLERANCE).any():
            worst = np.argmax(overload.max(axis=1))
            name, allowed = network.elements.name[worst], network.elements.max_loading[worst]
            violations.append(f"{name} at {100 * loading[worst].max():.1f} % (limit {100 * allowed:g})")
        return violations

    def consumption(self, levels: FloatArray, point: FloatArray) -> FloatArray:
        """Return the kW and the kvar that are consumed at each terminal. Shape (2, terminals, C)."""
        consumption = self._to_terminals @ np.concatenate([levels, point])
        return consumption.reshape(*self._fixed_load.shape[:2], point.shape[1]) + self._fixed_load

    @cached_property
    def port_nodes(self) -> IntArray:
        """The node of each port."""
        return self.wiring.network.nodes(self.wiring.ports.bus)

    def _measure(self, cases: Cases) -> tuple[Flows, FloatArray, FloatArray]:
        """Return the summary of the load flow, every voltage, and the loading of each element."""
        network = self.wiring.network
        state, converged, consumed_kw = self.solve(cases)
        taps = np.zeros((network.tap_count, len(converged)), dtype=np.int64) if cases.taps is None else cases.taps
        loading = self.loading(state, taps)
        voltage_pu = state.voltage_pu
        outside = network.limits.voltage_excess_pu(voltage_pu) > VOLTAGE_TOLERANCE_PU
        overloaded = loading > network.elements.max_loading[:, None] * (1 + LOADING_TOLERANCE)
        at_buses_pu = voltage_pu[self.wiring.bus_voltages]
        flows = Flows(
            import_kva=state.import_kva,
            loss_kw=state.flow_kw[0] - consumed_kw,
            min_voltage_pu=at_buses_pu.min(axis=0),
            max_voltage_pu=at_buses_pu.max(axis=0),
            max_loading=loading.max(axis=0, initial=0),
            within_limits=converged & ~outside.any(axis=(0, 1)) & ~overloaded.any(axis=0),
            head_pu=voltage_pu[0],
            taps=taps.T,
        )
        return flows, voltage_pu, loading

    def _excess(self, cases: Cases) -> tuple[tuple[FloatArray, FloatArray], list[FloatArray]]:
        """Return the voltages and loadings, and how far they pass their lower, upper and current limits."""
        network = self.wiring.network
        _, voltage_pu, loading = self._measure(cases)
        overload = loading / network.elements.max_loading[:, None] - 1
        return (voltage_pu, loading), [*network.limits.voltage_excess_pu(voltage_pu), overload]

    def _by_taps(self, taps: IntArray) -> Iterator[tuple[LoadFlow, IntArray]]:
        """Yield the load flow of each setting of the taps, with the cases that have it."""
        settings, setting_of_case = np.unique(taps, axis=1, return_inverse=True)
        for number, setting in enumerate(settings.T.tolist()):
            yield self._load_flow(tuple(setting) if any(setting) else ()), np.flatnonzero(setting_of_case == number)

    @cached_property
    def _load_flow(self) -> Callable[[tuple[int, ...]], LoadFlow]:
        """The load flow at a setting of the taps. No setting stands for the tables' positions."""
        network = self.wiring.network

        @lru_cache(_KEPT_TAP_SETTINGS)
        def at_taps(taps: tuple[int, ...]) -> LoadFlow:
            return load_flow_of(network.tap_changers.network_at(taps) if network.tap_changers and taps else network)

        return at_taps

    def __getstate__(self) -> dict[str, Wiring]:
        """Leave out the load flows, whose factorisations cannot be sent to another process."""
        return {"wiring": self.wiring}

    @cached_property
    def _sensitivity(self) -> Sensitivity:
        per_port = self._to_terminals[:, len(self.wiring.allocations) :].toarray()
        change = self._load_flow(()).sensitivity(np.stack(np.split(per_port, 2)))
        limits = self.wiring.network.limits
        voltage_per_kw = np.abs(change.voltage_squared[:, : len(self.port_nodes)]).max(axis=1, initial=0)
        by_shunts = np.nan_to_num(_SHUNT_SHARE * limits.rating_kva, posinf=1e30) * voltage_per_kw[limits.flow_voltage]
        return Sensitivity(change.values, change.flows, least_share=by_shunts.clip(*_LEAST_SHARE_RANGE))

    @cached_property
    def _to_terminals(self) -> sparse.csr_array:
        """The matrix from the levels and the point, stacked, to the kW of each terminal and then its kvar."""
        network, ports = self.wiring.network, self.wiring.ports
        terminals, sources = len(network.load_kva), len(self.wiring.allocations)
        terminal, port, share = network.connections(ports.bus, ports.phase)
        parts = [(terminal, sources + port, share), (terminals + terminal, sources + len(ports) + port, share)]
        for source, allocation in enumerate(self.wiring.allocations):
            in_tables = allocation.table is not None
            terminal, entry, share = network.connections(allocation.bus, allocation.phase, in_tables=in_tables)
            power_kva, column = share * allocation.power_kva[entry], np.full(len(entry), source)
            parts += [(terminal, column, power_kva.real), (terminals + terminal, column, power_kva.imag)]
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=(2 * terminals, sources + 2 * len(ports)))

    @cached_property
    def _fixed_load(self) -> FloatArray:
        """The kW and kvar of the network's own constant elements. Shape (2, terminals, 1)."""
        load_kva = self.wiring.network.load_kva
        return np.stack([load_kva.real, load_kva.imag])[:, :, None]
