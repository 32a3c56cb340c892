"""A network of any topology, balanced or three-phase, as the admittances of its branches. This needs only numpy."""

from dataclasses import dataclass

import numpy as np

from codispatch.grid.network import Connections, Network
from codispatch.model.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from codispatch.model.grid_model import GridState

POSITIVE, NEGATIVE, ZERO = range(3)
"""The order of the symmetrical components. A balanced network has only the first."""
STIFF = 1e20
"""The admittance of an ideal source."""


@dataclass(frozen=True, eq=False)
class NodalNetwork(Network):
    """A network whose first nodes are its slacks. It has as many sequences as phases.

    Its flows are the import; then, phase by phase, the power into each element at its upper end and out of each at its
    lower end; and with three phases, the zero-sequence power out of each, which counts only for the losses.

    If some load depends on the voltage, each node has a second terminal for the network's own rows there.
    """

    admittance: ComplexArray  # (sequences, E, 2, 2) from the voltages at an element's ends to the currents into it
    conducts: BoolArray  # (E,) False for a switch whose row only repeats the branch behind it
    bus_shunt: ComplexArray  # (sequences, n)
    source_pu: ComplexArray  # (slacks,) the voltage behind each slack
    source_admittance: ComplexArray  # (sequences, slacks)
    held_node: IntArray  # the nodes whose voltage a generator holds
    held_pu: ComplexArray  # its set-point, at the angle that the transformers on the way from a slack give it
    load_shares: ComplexArray | None  # (2, n) of constant current and of constant impedance; kW + j kvar
    zero_sequence_ratio: float | None  # that was taken for lines without such data; None if balanced

    @property
    def receiving_flow(self) -> IntArray:
        """The flow of the grid state at each element's lower end. Shape (phases, E)."""
        return 1 + np.arange(self.phases * 2 * len(self.elements)).reshape(self.phases, 2, -1)[:, 1]

    def loading(self, state: GridState) -> FloatArray:
        """Return each element's current as a share of its rating, at the worse end and phase. Shape (E, C)."""
        flows = slice(1, 1 + self.phases * 2 * len(self.elements))
        current = state.apparent_kva[flows] / state.voltage_pu[self.limits.flow_voltage[flows]]
        current = current.reshape(self.phases, 2, len(self.elements), current.shape[1]).max(axis=0)
        return (self.phases * current / self.elements.rating_kva.T[:, :, None]).max(axis=0)

    def connections(self, buses: IntArray, phase: IntArray | int, *, in_tables: bool = False) -> Connections:
        """Connect an entry at each given bus and phase. Those `in_tables` depend on voltage as their bus's loads do."""
        terminal, entry, share = super().connections(buses, phase)
        is_dependent = in_tables and self.load_shares is not None
        return Connections(terminal + is_dependent * len(self.parent), entry, share)

    def load_factor(self, voltage_pu: FloatArray) -> ComplexArray:
        """Return the factors on the kW and the kvar of each node's voltage-dependent load. Shapes are (n, C)."""
        assert self.load_shares is not None
        current, impedance = self.load_shares[:, :, None]
        return 1 + 1j + current * (voltage_pu - 1) + impedance * (voltage_pu**2 - 1)
