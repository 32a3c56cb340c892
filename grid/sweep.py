"""The AC load flow of a radial network by backward/forward sweep on the DistFlow equations, for many cases at once.

References
----------
Stai et al. (2020), equations (1) to (4), with shunt conductances and transformer ratios added. They are exact for a
radial network. Each sweep sums the flows from the leaves to the root, then drops the voltages from root to leaves.
"""

import numpy as np

from codispatch.grid.radial_network import RECEIVE_KVAR, RECEIVE_KW, SEND_KVAR, SEND_KW, VOLTAGE_SQUARED, RadialNetwork
from codispatch.grid.solver import Solution
from codispatch.model.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from codispatch.model.compilation import compiled
from codispatch.model.grid_model import GridState

_BLOCK = 64  # Cases per pass over the tree: enough to vectorise, few enough to stay in the cache.
_TOLERANCE = 1e-12  # On the mean change of the squared voltages.
_MAX_SWEEPS = 300  # Five to ten are usual; the rest are for the edge of voltage collapse.


class Sweep:
    """The `LoadFlow` of a balanced radial network."""

    def __init__(self, network: RadialNetwork) -> None:
        self.network = network
        branches = np.stack([network.impedance, network.upper_shunt, network.lower_shunt, network.bus_shunt])
        self._tree = network.parent, network.ratio**-2, branches

    def solve(self, consumption: FloatArray, head_pu: FloatArray | None = None) -> Solution:
        """Solve the AC equations."""
        state, converged = self._sweep(consumption, head_pu, losses=True)
        if not converged.all():
            state.values[:, ~converged] = np.nan
        return Solution(state, converged, consumption[0].sum(axis=0))

    def lossless(self, consumption: FloatArray, head_pu: FloatArray | None = None) -> GridState:
        """Return the state without series losses (LinDistFlow), which is affine in the consumption."""
        return self._sweep(consumption, head_pu, losses=False)[0]

    def sensitivity(self, consumption: FloatArray) -> GridState:
        """Return the change of the lossless state that each column of `consumption` causes."""
        probe = 1e6  # The equations are linear, and a large probe leaves the tolerance far behind.
        state, _ = self._sweep(probe * consumption, 0.0, losses=False)
        return GridState(state.values / probe, state.flows)

    def _sweep(
        self, consumption: FloatArray, head_pu: FloatArray | float | None, *, losses: bool
    ) -> tuple[GridState, BoolArray]:
        _, nodes, cases = consumption.shape
        slack_squared = np.full(cases, (self.network.slack_voltage_pu if head_pu is None else head_pu) ** 2)
        power_kw, reactive_kvar = np.require(consumption, float, ["C", "W"])
        # The results are allocated here because numpy asks the system for large pages, which numba does not.
        state = np.empty((5, nodes, cases))
        converged = np.empty(cases, dtype=bool)
        _sweep_blocks(*self._tree, power_kw, reactive_kvar, slack_squared, losses, state, converged)
        return GridState(state.reshape(5 * nodes, cases), 2 * nodes), converged


@compiled(error_model="numpy")
def _sweep_blocks(
    parent: IntArray,
    gain: FloatArray,
    branches: ComplexArray,
    power_kw: FloatArray,
    reactive_kvar: FloatArray,
    slack_squared: FloatArray,
    losses: bool,
    result: FloatArray,
    converged: BoolArray,
) -> None:
    """Sweep each block of cases from a flat start until its voltages converge, and fill `result` and `converged`.

    `gain` is 1 / ratio² of each branch. The rows of `branches` are the impedance and the upper, lower and bus shunts.
    """
    nodes, cases = power_kw.shape
    most = min(_BLOCK, cases)
    state = np.empty((5, nodes, most))
    consumption = np.empty((2, nodes, most))
    drop = np.empty((nodes, most))
    for first in range(0, cases, _BLOCK):
        width = min(_BLOCK, cases - first)
        for node in range(nodes):
            _copy(power_kw[node, first:], consumption[0, node], width)
            _copy(reactive_kvar[node, first:], consumption[1, node], width)
            _copy(slack_squared[first:], state[VOLTAGE_SQUARED, node], width)
        change = np.empty(width)
        for _ in range(_MAX_SWEEPS):
            _backward_sweep(parent, gain, branches, consumption, width, losses, state, drop)
            _forward_sweep(parent, gain, drop, state, change)
            if not (change > _TOLERANCE).any():  # NaN compares false: a diverged case delays no other.
                break
        for node in range(nodes):
            for case in range(width):
                change[case] = np.nan if losses and not state[VOLTAGE_SQUARED, node, case] > 0 else change[case]
            for quantity in range(5):
                _copy(state[quantity, node], result[quantity, node, first:], width)
        for case in range(width):
            converged[first + case] = change[case] <= _TOLERANCE


@compiled(inline="always")
def _copy(source: FloatArray, target: FloatArray, count: int) -> None:
    """Copy the first `count` values, several times faster than numba's assignment to a slice."""
    for index in range(count):
        target[index] = source[index]


@compiled(error_model="numpy")
def _backward_sweep(
    parent: IntArray,
    gain: FloatArray,
    branches: ComplexArray,
    consumption: FloatArray,
    width: int,
    losses: bool,
    state: FloatArray,
    drop: FloatArray,
) -> None:
    """Sum the flows from the leaves to the root at the present voltages, and put each branch's drop of v² in `drop`."""
    nodes = len(parent)
    voltage = state[VOLTAGE_SQUARED]
    received_kw, received_kvar = state[RECEIVE_KW], state[RECEIVE_KVAR]
    sent_kw, sent_kvar = state[SEND_KW], state[SEND_KVAR]
    for node in range(nodes):
        shunt = branches[3, node]
        for case in range(width):
            received_kw[node, case] = consumption[0, node, case] + shunt.real * voltage[node, case]
            received_kvar[node, case] = consumption[1, node, case] - shunt.imag * voltage[node, case]
    for node in range(nodes - 1, 0, -1):
        up = parent[node]
        r, x = branches[0, node].real, branches[0, node].imag
        upper, lower = branches[1, node] * gain[node], branches[2, node]
        for case in range(width):
            p = received_kw[node, case] + lower.real * voltage[node, case]
            q = received_kvar[node, case] - lower.imag * voltage[node, case]
            current_squared = (p * p + q * q) / voltage[node, case] if losses else 0.0
            drop[node, case] = 2 * (r * p + x * q) + (r * r + x * x) * current_squared
            sent_kw[node, case] = p + r * current_squared + upper.real * voltage[up, case]
            sent_kvar[node, case] = q + x * current_squared - upper.imag * voltage[up, case]
        for case in range(width):
            received_kw[up, case] += sent_kw[node, case]
            received_kvar[up, case] += sent_kvar[node, case]
    for case in range(width):
        sent_kw[0, case], sent_kvar[0, case] = received_kw[0, case], received_kvar[0, case]


@compiled(error_model="numpy")
def _forward_sweep(parent: IntArray, gain: FloatArray, drop: FloatArray, state: FloatArray, change: FloatArray) -> None:
    """Update the squared voltages from the root to the leaves, and put each case's mean change in `change`."""
    nodes, width = len(parent), len(change)
    voltage = state[VOLTAGE_SQUARED]
    change[:] = 0.0
    for node in range(1, nodes):
        up = parent[node]
        for case in range(width):
            new = gain[node] * voltage[up, case] - drop[node, case]
            change[case] += abs(new - voltage[node, case]) / nodes
            voltage[node, case] = new
