"""The unbalanced load flow of a radial or meshed network, by the implicit Z-bus Gauss method.

The loads' currents at the present voltages give new voltages through the three sequence networks, whose factors never
change. Voltages are those between phase and neutral.

References
----------
Chen et al. (1991), "Distribution system power flow analysis: a rigid approach", here in symmetrical components.
"""

import numpy as np

from codispatch.grid.nodal_equations import NodalEquations
from codispatch.grid.nodal_network import NodalNetwork
from codispatch.grid.solver import Solution
from codispatch.model.arrays import ComplexArray, FloatArray
from codispatch.model.grid_model import GridState

_BLOCK = 16  # Cases at a time, so that the work stays in the cache.
_TOLERANCE_PU = 1e-10
_MAX_ITERATIONS = 200  # About ten are usual; the rest are for the edge of voltage collapse.


class ThreePhaseFlow:
    """The `LoadFlow` of a three-phase network."""

    def __init__(self, network: NodalNetwork) -> None:
        self.network = network
        self._equations = NodalEquations(network)

    def solve(self, consumption: FloatArray, head_pu: FloatArray | None = None) -> Solution:
        """Solve the AC equations."""
        limits = self.network.limits
        flows = len(limits.rating_kva)
        values = np.empty((2 * flows + len(limits.min_voltage_pu), consumption.shape[2]))
        with np.errstate(all="ignore"):
            for first in range(0, values.shape[1], _BLOCK):
                power_kva = _by_phase(consumption[:, :, first : first + _BLOCK])
                state = self._equations.flows.state(self._voltages(power_kva), power_kva)
                values[:, first : first + _BLOCK] = state.values
        return Solution(GridState(values, flows), ~np.isnan(values[0]), consumption[0].sum(axis=0))

    def lossless(self, consumption: FloatArray, head_pu: FloatArray | None = None) -> GridState:
        """Return the state of the equations linearised at no load."""
        return self._equations.linear_state(_by_phase(consumption))

    def sensitivity(self, consumption: FloatArray) -> GridState:
        """Return the change of the lossless state that each column of `consumption` causes."""
        return self._equations.linear_change(_by_phase(consumption))

    def _voltages(self, power_kva: ComplexArray) -> ComplexArray:
        """Iterate each case from the no-load voltages until it has converged. One that does not is NaN."""
        no_load_pu = self._equations.no_load_pu
        result_pu = np.full(power_kva.shape, np.nan, dtype=complex)
        case, voltage_pu = np.arange(power_kva.shape[2]), no_load_pu
        for _ in range(_MAX_ITERATIONS):
            previous_pu, voltage_pu = voltage_pu, no_load_pu - self._equations.voltage_drop(power_kva, voltage_pu)
            change_pu = np.abs(voltage_pu - previous_pu).max(axis=(0, 1))
            goes_on = change_pu > _TOLERANCE_PU  # NaN compares false.
            if not goes_on.all():
                result_pu[:, :, case[~goes_on]] = voltage_pu[:, :, ~goes_on]
                case, voltage_pu, power_kva = case[goes_on], voltage_pu[:, :, goes_on], power_kva[:, :, goes_on]
            if not len(case):
                break
        return result_pu


def _by_phase(consumption: FloatArray) -> ComplexArray:
    return (consumption[0] + 1j * consumption[1]).reshape(3, consumption.shape[1] // 3, consumption.shape[2])
