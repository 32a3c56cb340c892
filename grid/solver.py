"""The interface of a load flow, and the choice of one for each kind of network."""

from typing import NamedTuple, Protocol

from codispatch.grid.network import Network
from codispatch.grid.nodal_network import NodalNetwork
from codispatch.grid.radial_network import RadialNetwork
from codispatch.model.arrays import BoolArray, FloatArray
from codispatch.model.grid_model import GridState


class Solution(NamedTuple):
    """The AC load flow of C cases. A case that diverged is NaN throughout, and affects no other."""

    state: GridState
    converged: BoolArray
    consumed_kw: FloatArray  # (C,) by all terminals together


class LoadFlow(Protocol):
    """The load flow of one network. `consumption`, shape (2, terminals, C), is in kW and kvar.

    `head_pu`, shape (C,), replaces the slack's voltage. Only a feeder that was cut from a radial network has one.
    """

    @property
    def network(self) -> Network:
        """The network that it solves."""

    def solve(self, consumption: FloatArray, head_pu: FloatArray | None = None) -> Solution:
        """Solve the AC equations."""

    def lossless(self, consumption: FloatArray, head_pu: FloatArray | None = None) -> GridState:
        """Return the state of the equations linearised at no load, which always exists."""

    def sensitivity(self, consumption: FloatArray) -> GridState:
        """Return the change of the lossless state that each column of `consumption` causes."""


def load_flow_of(network: Network) -> LoadFlow:
    """Return the load flow for a network. Only its own libraries are imported."""
    if isinstance(network, RadialNetwork):
        from codispatch.grid.sweep import Sweep

        return Sweep(network)
    assert isinstance(network, NodalNetwork)
    if network.phases == 3:
        from codispatch.grid.three_phase_flow import ThreePhaseFlow

        return ThreePhaseFlow(network)
    from codispatch.grid.meshed_flow import MeshedFlow

    return MeshedFlow(network)
