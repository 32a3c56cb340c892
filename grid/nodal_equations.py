"""The nodal equations Y V = I of a network, in symmetrical components, and their linearisation at no load.

Every element is alike on its three phases, so the sequence networks are coupled only by the loads. A balanced network
has the positive sequence alone. Voltages and currents have shape (phases, nodes, C).
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from codispatch.grid.nodal_network import POSITIVE, STIFF, ZERO, NodalNetwork
from codispatch.model.arrays import ComplexArray, FloatArray
from codispatch.model.grid_model import GridState

_A = np.exp(2j * np.pi / 3)
_TO_PHASES = np.array([[1, 1, 1], [_A**2, _A, 1], [_A, _A**2, 1]])  # From positive, negative and zero sequence.
_LEAKAGE = 1e-9  # To earth at every node. Without it, a winding that is open on one side has no zero-sequence voltage.


class NodalEquations:
    """A network's factorised admittance matrices. They give the linear model, and the flows at given voltages."""

    def __init__(self, network: NodalNetwork) -> None:
        self.network = network
        nodes, slacks = len(network.parent), len(network.source_pu)
        ends = network.elements.ends.T
        rows = np.arange(ends.size)
        self._to_phases = _TO_PHASES[: network.phases, : network.phases]
        self._to_sequences = np.linalg.inv(self._to_phases)
        self._at_node = sparse.csr_array((np.tile(1.0 * network.conducts, 2), (ends.ravel(), rows)), (nodes, ends.size))
        positions = rows.repeat(2), np.tile(network.elements.ends, (2, 1)).ravel()
        self._to_currents = [
            sparse.csr_array((admittance.swapaxes(0, 1).ravel(), positions), (ends.size, nodes))
            for admittance in network.admittance
        ]
        to_earth = network.bus_shunt + _LEAKAGE * (np.arange(network.phases) == ZERO)[:, None]
        to_earth[:, :slacks] += network.source_admittance
        matrices = [
            self._at_node @ to_currents + sparse.diags_array(diagonal)
            for to_currents, diagonal in zip(self._to_currents, to_earth, strict=True)
        ]
        driving = np.zeros(nodes, dtype=complex)
        driving[:slacks] = network.source_admittance[POSITIVE] * network.source_pu
        if len(network.held_node):
            matrices[POSITIVE] = _with_generators_as_shunts(matrices[POSITIVE], driving, network)
        self._factors = [_factorised(matrix) for matrix in matrices]
        positive = self._factors[POSITIVE].solve(driving)
        self.no_load_pu: ComplexArray = self._to_phases[:, POSITIVE, None, None] * positive[:, None]

    def voltage_drop(self, power_kva: ComplexArray, voltage_pu: ComplexArray) -> ComplexArray:
        """Return the drop below the no-load voltages that some consumption causes, if it is drawn at `voltage_pu`."""
        currents = np.tensordot(self.network.phases * self._to_sequences, (power_kva / voltage_pu).conj(), 1)
        drops = [factors.solve(current) for factors, current in zip(self._factors, currents, strict=True)]
        return np.tensordot(self._to_phases, drops, 1)

    def state(self, voltage_pu: ComplexArray, power_kva: ComplexArray) -> GridState:
        """Return the grid state at the voltages that some consumption has led to."""
        return self._state(self._flows_kva(voltage_pu, voltage_pu), power_kva, voltage_pu.real**2 + voltage_pu.imag**2)

    def linear_change(self, power_kva: ComplexArray) -> GridState:
        """Return the change of the state that some consumption causes, while generators hold their voltages."""
        no_load_pu = self.no_load_pu
        change_pu = -self.voltage_drop(self._with_generators(power_kva), no_load_pu)
        flows_kva = self._flows_kva(no_load_pu, change_pu) + self._flows_kva(change_pu, no_load_pu)
        return self._state(flows_kva, power_kva, 2 * (no_load_pu.conj() * change_pu).real)

    def linear_state(self, power_kva: ComplexArray) -> GridState:
        """Return the state that the equations give when they are linearised at no load. It always exists."""
        no_load = self.state(self.no_load_pu, 0 * self.no_load_pu)
        return GridState(no_load.values + self.linear_change(self._beyond_no_load(power_kva)).values, no_load.flows)

    def held_angles(self, power_kva: ComplexArray) -> FloatArray:
        """Return the linear model's angle at each node whose voltage a generator holds, in radians. Shape (G, C)."""
        change = self._relative_change(self._with_generators(self._beyond_no_load(power_kva)))
        return np.angle(self.network.held_pu)[:, None] + change.imag

    @cached_property
    def held_angle_per_kw(self) -> FloatArray:
        """The change of each of those angles per kW that is consumed at each of those nodes. Shape (G, G)."""
        return self._relative_change(self._with_generators(self._at_held_nodes)).imag

    def held_outflow_kw(self, voltage_pu: ComplexArray) -> FloatArray:
        """Return what flows from each of those nodes into the balanced network, at voltages of shape (n, C)."""
        node = self.network.held_node
        current = self._at_node[node] @ (self._to_currents[POSITIVE] @ voltage_pu)
        current += self.network.bus_shunt[POSITIVE, node, None] * voltage_pu[node]
        return (voltage_pu[node] * current.conj()).real

    @property
    def _at_held_nodes(self) -> ComplexArray:
        """A case for each held node, in which it consumes 1 kW."""
        return (np.arange(len(self.network.parent))[None, :, None] == self.network.held_node).astype(complex)

    def _beyond_no_load(self, power_kva: ComplexArray) -> ComplexArray:
        """Return a consumption less the active power that the generators take up in the no-load state."""
        beyond_kva = power_kva.copy()
        beyond_kva[0, self.network.held_node] += self.held_outflow_kw(self.no_load_pu[0])
        return beyond_kva

    def _relative_change(self, power_kva: ComplexArray) -> ComplexArray:
        """Return ΔV / V at the held nodes, whose parts are the relative change of magnitude and that of the angle."""
        return -(self.voltage_drop(power_kva, self.no_load_pu) / self.no_load_pu)[0, self.network.held_node]

    def _with_generators(self, power_kva: ComplexArray) -> ComplexArray:
        """Add to a consumption the reactive power with which generators keep their voltages from changing."""
        if not len(self.network.held_node):
            return power_kva
        reactive_kvar = np.linalg.solve(self._held_change_per_kvar, -self._relative_change(power_kva).real)
        total_kva = power_kva.copy()
        total_kva[0, self.network.held_node] += 1j * reactive_kvar
        return total_kva

    @cached_property
    def _held_change_per_kvar(self) -> FloatArray:
        return self._relative_change(1j * self._at_held_nodes).real

    def _flows_kva(self, voltage_pu: ComplexArray, driving_pu: ComplexArray) -> ComplexArray:
        """Return each flow as V conj(I), with V from `voltage_pu` and the currents that `driving_pu` drives.

        The import lacks what is consumed at the slacks themselves.
        """
        network = self.network
        slacks, ends = len(network.source_pu), network.elements.ends.T
        sequences_pu = np.tensordot(self._to_sequences, driving_pu, 1)
        currents = np.array([matrix @ part for matrix, part in zip(self._to_currents, sequences_pu, strict=True)])
        at_slacks = np.array([self._at_node[:slacks] @ current for current in currents])
        at_slacks += network.bus_shunt[:, :slacks, None] * sequences_pu[:, :slacks]
        import_kva = (voltage_pu[:, :slacks] * np.tensordot(self._to_phases, at_slacks, 1).conj()).sum(axis=(0, 1))
        currents[:, ends.shape[1] :] *= -1  # At the lower end, a flow counts out of its element.
        by_phase = voltage_pu[:, ends.ravel()] * np.tensordot(self._to_phases, currents, 1).conj()
        flows_kva = [import_kva[None] / network.phases, *by_phase / network.phases]
        if network.phases == 3:
            flows_kva.append(voltage_pu[0, ends[1]] * currents[ZERO, ends.shape[1] :].conj())
        return np.concatenate(flows_kva)

    def _state(self, flows_kva: ComplexArray, power_kva: ComplexArray, voltage_squared: FloatArray) -> GridState:
        flows_kva[0] += power_kva[:, : len(self.network.source_pu)].sum(axis=(0, 1))
        return GridState(np.concatenate([flows_kva.real, flows_kva.imag, *voltage_squared]), len(flows_kva))


def _factorised(matrix: sparse.sparray) -> SuperLU:
    """Factorise with pivots on the diagonal. Any other would carry a stiff source's admittance into further rows."""
    return splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


def _with_generators_as_shunts(matrix: sparse.sparray, driving: ComplexArray, network: NodalNetwork) -> sparse.sparray:
    """Add the shunts that bring each generator's node to its set-point at no load."""
    stiff, held_pu = np.zeros((2, len(driving)), dtype=complex)
    stiff[network.held_node], held_pu[network.held_node] = STIFF, network.held_pu
    voltage_pu = _factorised(matrix + sparse.diags_array(stiff)).solve(driving + stiff * held_pu)
    return matrix - sparse.diags_array((stiff != 0) * (matrix @ voltage_pu) / voltage_pu)
