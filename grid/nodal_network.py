"""A network of any topology, balanced or three-phase, as the admittances of its branches. This needs only numpy."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from codispatch.grid.network import Connections, Network
from codispatch.model.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from codispatch.model.grid_model import GridState

POSITIVE, NEGATIVE, ZERO = range(3)
"""The order of the symmetrical components. A balanced network has only the first."""
STIFF = 1e20
"""The admittance of an ideal source."""


def in_flow_order(of_import: NDArray[Any], at_ends: NDArray[Any], of_neutrals: NDArray[Any]) -> NDArray[Any]:
    """Join values for the flows of a `NodalNetwork`'s state. Any further axes follow those that are named here.

    The import comes first, shape (1,). Then come the flows of each phase, into each element at its upper end and out of
    it at its lower end, shape (phases, 2, E). With three phases, each element's neutral follows, shape (E,). That flow
    is a third of the neutral's current, as a power at the voltage of L1, and serves only to work out the losses.
    """
    phases, _, elements = at_ends.shape[:3]
    by_end = at_ends.reshape(phases * 2 * elements, *at_ends.shape[3:])
    return np.concatenate([of_import, by_end, of_neutrals][: 3 if phases == 3 else 2])


@dataclass(frozen=True, eq=False)
class NodalNetwork(Network):
    """A network whose first nodes are its slacks. It has as many sequences as phases.

    If some load depends on the voltage, each node has a second terminal for the network's own rows there.
    """

    admittance: ComplexArray  # (sequences, E, 2, 2) from the voltages at an element's ends to the currents into it
    conducts: BoolArray  # (E,) False for a switch whose row only repeats the branch behind it
    is_ideal: BoolArray  # (E,) True for a rated switch between two nodes. Its admittance is left at zero.
    busbar: IntArray  # (n,) the nodes that such switches join have one voltage, and the same number here
    bus_shunt: ComplexArray  # (n,) the same in every sequence
    source_pu: ComplexArray  # (slacks,) the voltage behind each slack
    source_admittance: ComplexArray  # (sequences, slacks)
    held_node: IntArray  # the voltage-controlled nodes ("PV buses"), at most one on each busbar
    held_pu: ComplexArray  # their set-points, at the angles that the transformers on the way from a slack give them
    # (2, 2, n) the ZIP model: the shares of constant current and of constant impedance, each in the kW and the kvar
    zip_shares: FloatArray | None
    zero_sequence_ratio: float | None  # that was taken for lines without such data; None if balanced

    @property
    def end_flows(self) -> IntArray:
        """The flow of the grid state at each end of each element; see `in_flow_order`. Shape (phases, 2, E)."""
        return 1 + np.arange(self.phases * 2 * len(self.elements)).reshape(self.phases, 2, len(self.elements))

    @property
    def receiving_flow(self) -> IntArray:
        """The flow of the grid state at each element's lower end. Shape (phases, E)."""
        return self.end_flows[:, 1]

    def loading(self, state: GridState) -> FloatArray:
        """Return each element's current as a share of its rating, at the worse end and phase. Shape (E, C)."""
        flows = self.end_flows
        current = state.apparent_kva[flows] / state.voltage_pu[self.limits.flow_voltage[flows]]
        return (self.phases * current / self.elements.rating_kva.T[:, :, None]).max(axis=(0, 1))

    def connections(self, buses: IntArray, phase: IntArray | int, *, in_tables: bool = False) -> Connections:
        """Connect an entry at each given bus and phase. Those `in_tables` depend on voltage as their bus's loads do."""
        terminal, entry, share = super().connections(buses, phase)
        if in_tables and self.zip_shares is not None:
            terminal = terminal + len(self.parent)
        return Connections(terminal, entry, share)

    def zip_factors(self, voltage_pu: FloatArray) -> FloatArray:
        """Return the factors on the kW and on the kvar of each node's voltage-dependent load. Shape (2, n, C)."""
        assert self.zip_shares is not None
        constant_current, constant_impedance = self.zip_shares[..., None]
        return 1 + constant_current * (voltage_pu - 1) + constant_impedance * (voltage_pu**2 - 1)
