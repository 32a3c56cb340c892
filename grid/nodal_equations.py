"""The nodal equations Y V = I of a network, in symmetrical components, and their linearisation at no load.

Every element is alike on its three phases, so the sequence networks are coupled only by the loads. A balanced network
has the positive sequence alone. Voltages and currents have shape (phases, nodes, C).
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from codispatch.grid.nodal_flows import NodalFlows
from codispatch.grid.nodal_network import POSITIVE, STIFF, ZERO, NodalNetwork
from codispatch.model.arrays import ComplexArray, FloatArray
from codispatch.model.grid_model import GridState

_LEAKAGE = 1e-9  # To earth at every node. Without it, a winding that is open on one side has no zero-sequence voltage.


class NodalEquations:
    """A network's factorised admittance matrices, with a row for each busbar. They give the linear model."""

    def __init__(self, network: NodalNetwork) -> None:
        self.network = network
        self.flows = NodalFlows(network)
        nodes, slacks = len(network.parent), len(network.source_pu)
        self._by_busbar = sparse.csr_array((np.ones(nodes), (network.busbar, np.arange(nodes))))
        self._at_held_busbars = self._by_busbar[network.busbar[network.held_node]]
        to_earth = np.zeros((network.phases, nodes), dtype=complex)
        to_earth[ZERO:] = _LEAKAGE
        to_earth[:, :slacks] += network.source_admittance
        matrices = [
            self._by_busbar @ (matrix + sparse.diags_array(diagonal)) @ self._by_busbar.T
            for matrix, diagonal in zip(self.flows.admittance_matrices, to_earth, strict=True)
        ]
        driving = self._by_busbar[:, :slacks] @ (network.source_admittance[POSITIVE] * network.source_pu)
        if len(network.held_node):
            matrices[POSITIVE] = _with_generators_as_shunts(matrices[POSITIVE], driving, network)
        self._factors = [_factorised(matrix) for matrix in matrices]
        positive = self._factors[POSITIVE].solve(driving)[network.busbar]
        self.no_load_pu: ComplexArray = self.flows.to_phases[:, POSITIVE, None, None] * positive[:, None]

    def voltage_drop(self, power_kva: ComplexArray, voltage_pu: ComplexArray) -> ComplexArray:
        """Return the drop below the no-load voltages that some consumption causes, if it is drawn at `voltage_pu`."""
        by_sequence = zip(self._factors, self.flows.load_currents(power_kva, voltage_pu), strict=True)
        drops = [factors.solve(self._by_busbar @ current)[self.network.busbar] for factors, current in by_sequence]
        return np.tensordot(self.flows.to_phases, drops, 1)

    def linear_change(self, power_kva: ComplexArray) -> GridState:
        """Return the change of the state that some consumption causes, while generators hold their voltages."""
        change_pu = -self.voltage_drop(self._with_generators(power_kva), self.no_load_pu)
        return self.flows.change(self.no_load_pu, change_pu, power_kva)

    def linear_state(self, power_kva: ComplexArray) -> GridState:
        """Return the state that the equations give when they are linearised at no load. It always exists."""
        no_load = self.flows.state(self.no_load_pu, 0 * self.no_load_pu)
        return GridState(no_load.values + self.linear_change(self._beyond_no_load(power_kva)).values, no_load.flows)

    def held_angles(self, power_kva: ComplexArray) -> FloatArray:
        """Return the linear model's angle at each node whose voltage a generator holds, in radians. Shape (G, C)."""
        change = self._relative_change(self._with_generators(self._beyond_no_load(power_kva)))
        return np.angle(self.network.held_pu)[:, None] + change.imag

    @cached_property
    def held_angle_per_kw(self) -> FloatArray:
        """The change of each of those angles per kW that is consumed at each of those nodes. Shape (G, G)."""
        return self._relative_change(self._with_generators(self._at_held_nodes)).imag

    def held_shortfall_kw(self, voltage_pu: ComplexArray, power_kw: FloatArray | float) -> FloatArray:
        """Return the active power that those nodes' busbars lack at some voltages and consumption, of shape (n, C)."""
        outflow_kva = voltage_pu * (self.flows.admittance_matrices[POSITIVE] @ voltage_pu).conj()
        return self._at_held_busbars @ (outflow_kva.real + power_kw)

    @property
    def _at_held_nodes(self) -> ComplexArray:
        """A case for each held node, in which it consumes 1 kW."""
        return (np.arange(len(self.network.parent))[None, :, None] == self.network.held_node).astype(complex)

    def _beyond_no_load(self, power_kva: ComplexArray) -> ComplexArray:
        """Return a consumption less the active power that the generators take up in the no-load state."""
        beyond_kva = power_kva.copy()
        beyond_kva[0, self.network.held_node] += self.held_shortfall_kw(self.no_load_pu[0], 0.0)
        return beyond_kva

    def _relative_change(self, power_kva: ComplexArray) -> ComplexArray:
        """Return ΔV / V at the held nodes, whose parts are the relative change of magnitude and that of the angle."""
        return -(self.voltage_drop(power_kva, self.no_load_pu) / self.no_load_pu)[0, self.network.held_node]

    def _with_generators(self, power_kva: ComplexArray) -> ComplexArray:
        """Add to a consumption the reactive power with which generators keep their voltages from changing."""
        if not len(self.network.held_node):
            return power_kva
        reactive_kvar = -self._held_kvar_per_change @ self._relative_change(power_kva).real
        total_kva = power_kva.copy()
        total_kva[0, self.network.held_node] += 1j * reactive_kvar
        return total_kva

    @cached_property
    def _held_kvar_per_change(self) -> FloatArray:
        """The inverse of that change per kvar. Without any reactance there is none, and the load flow diverges."""
        return np.linalg.pinv(self._relative_change(1j * self._at_held_nodes).real).astype(float)


def _factorised(matrix: sparse.sparray) -> SuperLU:
    """Factorise with pivots on the diagonal. Any other would carry a stiff source's admittance into further rows."""
    return splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


def _with_generators_as_shunts(matrix: sparse.sparray, driving: ComplexArray, network: NodalNetwork) -> sparse.sparray:
    """Add the shunts that bring each generator's node to its set-point at no load."""
    stiff, held_pu = np.zeros((2, len(driving)), dtype=complex)
    busbar = network.busbar[network.held_node]
    stiff[busbar], held_pu[busbar] = STIFF, network.held_pu
    voltage_pu = _factorised(matrix + sparse.diags_array(stiff)).solve(driving + stiff * held_pu)
    return matrix - sparse.diags_array((stiff != 0) * (matrix @ voltage_pu) / voltage_pu)
