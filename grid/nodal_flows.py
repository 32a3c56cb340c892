"""The flows in a network's elements, from the voltages of its nodes. Arrays have shape (phases, nodes, C)."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from codispatch.grid.nodal_network import ZERO, NodalNetwork, in_flow_order
from codispatch.model.arrays import ComplexArray, FloatArray
from codispatch.model.grid_model import GridState

_A = np.exp(2j * np.pi / 3)
_TO_PHASES = np.array([[1, 1, 1], [_A**2, _A, 1], [_A, _A**2, 1]])  # From positive, negative and zero sequence.


class NodalFlows:
    """The sparse matrices from a network's voltages to the currents at both ends of its elements."""

    def __init__(self, network: NodalNetwork) -> None:
        self._network = network
        self.to_phases = _TO_PHASES[: network.phases, : network.phases]
        self.to_sequences = np.linalg.inv(self.to_phases)
        nodes, ends = len(network.parent), network.elements.ends.T
        rows = np.arange(ends.size)  # The upper ends, and then the lower ones.
        self._at_node = sparse.csr_array((np.tile(1.0 * network.conducts, 2), (ends.ravel(), rows)), (nodes, ends.size))
        positions = rows.repeat(2), np.tile(network.elements.ends, (2, 1)).ravel()
        self._to_currents = [
            sparse.csr_array((admittance.swapaxes(0, 1).ravel(), positions), (ends.size, nodes))
            for admittance in network.admittance
        ]
        shunts = sparse.diags_array(network.bus_shunt)
        self.admittance_matrices = [self._at_node @ to_currents + shunts for to_currents in self._to_currents]
        self._switches = _IdealSwitches(network) if network.is_ideal.any() else None

    def load_currents(self, power_kva: ComplexArray, voltage_pu: ComplexArray) -> ComplexArray:
        """Return the sequence currents that some consumption on each phase draws at given voltages."""
        return np.tensordot(self._network.phases * self.to_sequences, (power_kva / voltage_pu).conj(), 1)

    def state(self, voltage_pu: ComplexArray, power_kva: ComplexArray) -> GridState:
        """Return the grid state at the voltages that some consumption has led to."""
        flows_kva = self._flows_kva(voltage_pu, voltage_pu, self.load_currents(power_kva, voltage_pu))
        return _state(flows_kva, voltage_pu.real**2 + voltage_pu.imag**2)

    def change(self, no_load_pu: ComplexArray, change_pu: ComplexArray, power_kva: ComplexArray) -> GridState:
        """Return the first-order change of the state from no load, under a consumption that so changes the voltages."""
        by_currents = self._flows_kva(no_load_pu, change_pu, self.load_currents(power_kva, no_load_pu))
        by_voltages = self._flows_kva(change_pu, no_load_pu, 0 * no_load_pu)
        return _state(by_currents + by_voltages, 2 * (no_load_pu.conj() * change_pu).real)

    def _flows_kva(self, voltage_pu: ComplexArray, driving_pu: ComplexArray, loads: ComplexArray) -> ComplexArray:
        """Return each flow as V conj(I), with V from `voltage_pu`, and I from `driving_pu` and the loads' currents."""
        network = self._network
        slacks, ends = len(network.source_pu), network.elements.ends.T
        sequences_pu = np.tensordot(self.to_sequences, driving_pu, 1)
        currents = np.array([matrix @ part for matrix, part in zip(self._to_currents, sequences_pu, strict=True)])
        by_end = currents.reshape(network.phases, *ends.shape, currents.shape[2])  # A view.
        to_earth = loads + network.bus_shunt[:, None] * sequences_pu
        if self._switches:
            for sequence, current in enumerate(currents):
                through = self._switches.currents(to_earth[sequence] + self._at_node @ current)
                by_end[sequence][:, network.is_ideal] = through, -through
        from_slacks = to_earth[:, :slacks] + [self._at_node[:slacks] @ current for current in currents]
        import_kva = (voltage_pu[:, :slacks] * np.tensordot(self.to_phases, from_slacks, 1).conj()).sum(axis=(0, 1))
        by_end[:, 1] *= -1  # At the lower end, a flow counts out of its element.
        at_ends_kva = voltage_pu[:, ends] * np.tensordot(self.to_phases, by_end, 1).conj()
        neutral_kva = voltage_pu[0, ends[1]] * by_end[ZERO, 1].conj() if network.phases == 3 else import_kva[:0]
        return in_flow_order(import_kva[None] / network.phases, at_ends_kva / network.phases, neutral_kva)


class _IdealSwitches:
    """The currents of the switches without impedance, by Kirchhoff's current law. A ring of them shares equally."""

    def __init__(self, network: NodalNetwork) -> None:
        upper, lower = network.elements.ends[network.is_ideal].T
        identity = sparse.eye_array(len(network.parent), format="csr")
        # One node of each busbar takes up what the others leave: its slack, or its generator's, or else the first.
        balancing = np.unique(network.busbar, return_index=True)[1]
        balancing[network.busbar[network.held_node]] = network.held_node
        self._others = np.setdiff1d(np.arange(len(network.parent)), balancing)
        self._incidence = (identity[upper] - identity[lower])[:, self._others]
        laplacian = sparse.csc_array(self._incidence.T @ self._incidence, dtype=complex)
        self._factors = splu(laplacian) if len(self._others) else None

    def currents(self, outflow: ComplexArray) -> ComplexArray:
        """Return each switch's current from its upper node to its lower one, given all else that leaves each node."""
        potential = self._factors.solve(outflow[self._others]) if self._factors else outflow[:0]
        return -(self._incidence @ potential)


def _state(flows_kva: ComplexArray, voltage_squared: FloatArray) -> GridState:
    return GridState(np.concatenate([flows_kva.real, flows_kva.imag, *voltage_squared]), len(flows_kva))
