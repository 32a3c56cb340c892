"""The balanced load flow of any network, by the Newton-Raphson method of power-grid-model.

That library gets the branch model which pandapower has derived, as its `generic_branch`. It has no generator that
holds a voltage. So each is a source to it, and an outer loop turns that source's angle until its power is right.
"""

from typing import Any

import numpy as np
from power_grid_model import ComponentType, DatasetType, LoadGenType, PowerGridModel, initialize_array

from codispatch.grid.nodal_equations import NodalEquations
from codispatch.grid.nodal_network import POSITIVE, STIFF, NodalNetwork
from codispatch.grid.solver import Solution
from codispatch.model.arrays import ComplexArray, FloatArray
from codispatch.model.grid_model import GridState

_RATED_V = 1000.0  # Of every node, since ratios and impedances are per unit already.
_BASE_VA = 1000.0
_BASE_OHM = _RATED_V**2 / _BASE_VA
_MAX_ITERATIONS = 30
_GENERATOR_TOLERANCE_KW = 1e-5
_MAX_GENERATOR_ITERATIONS = 100


class MeshedFlow:
    """The `LoadFlow` of a network with loops, several slacks, generators or loads that depend on voltage."""

    def __init__(self, network: NodalNetwork) -> None:
        self.network = network
        self._equations = NodalEquations(network)
        self._model = PowerGridModel(_input_data(network))

    def solve(self, consumption: FloatArray, head_pu: FloatArray | None = None) -> Solution:
        """Solve the AC equations."""
        network = self.network
        constant, *dependent = self._by_node(consumption)
        loads = [constant]
        if network.zip_shares is not None:
            following = network.zip_shares[..., None] * dependent[0]
            loads = [constant + dependent[0] - following.sum(axis=0), *following]
        voltage_pu = self._held_voltages(np.array([_complex(load) for load in loads]))
        if network.zip_shares is not None:
            constant = constant + dependent[0] * network.zip_factors(np.abs(voltage_pu))
        with np.errstate(invalid="ignore"):
            state = self._equations.flows.state(voltage_pu[None], _complex(constant)[None])
        return Solution(state, ~np.isnan(state.values[0]), constant[0].sum(axis=0))

    def lossless(self, consumption: FloatArray, head_pu: FloatArray | None = None) -> GridState:
        """Return the state of the equations linearised at no load, with all load at constant power."""
        return self._equations.linear_state(_complex(np.sum(self._by_node(consumption), axis=0))[None])

    def sensitivity(self, consumption: FloatArray) -> GridState:
        """Return the change of the lossless state that each column of `consumption` causes."""
        return self._equations.linear_change(_complex(np.sum(self._by_node(consumption), axis=0))[None])

    def _by_node(self, consumption: FloatArray) -> list[FloatArray]:
        """Return the constant load, and the voltage-dependent load if there is any. Shapes are (2, n, C)."""
        return np.split(consumption, consumption.shape[1] // len(self.network.parent), axis=1)

    def _held_voltages(self, loads_kva: ComplexArray) -> ComplexArray:
        """Return the voltages, shape (n, C), once no generator gives more or less active power than it should.

        The start of each angle, and each correction to it, come from the linear model.
        """
        equations = self._equations
        if not len(self.network.held_node):
            return self._voltages(loads_kva, np.zeros((0, loads_kva.shape[2])))
        angles = equations.held_angles(loads_kva.sum(axis=0, keepdims=True))
        result_pu = np.full(loads_kva.shape[1:], np.nan, dtype=complex)
        case = np.arange(loads_kva.shape[2])
        for _ in range(_MAX_GENERATOR_ITERATIONS):
            voltage_pu = self._voltages(loads_kva[:, :, case], angles[:, case])
            by_type = [load.real * np.abs(voltage_pu) ** power for power, load in enumerate(loads_kva[:, :, case])]
            shortfall_kw = equations.held_shortfall_kw(voltage_pu, np.sum(by_type, axis=0))
            angles[:, case] += equations.held_angle_per_kw @ shortfall_kw
            goes_on = np.abs(shortfall_kw).max(axis=0) > _GENERATOR_TOLERANCE_KW  # NaN compares false.
            result_pu[:, case[~goes_on]] = voltage_pu[:, ~goes_on]
            if not len(case := case[goes_on]):
                break
        return result_pu

    def _voltages(self, loads_kva: ComplexArray, held_angles: FloatArray) -> ComplexArray:
        """Solve for the loads of each type at each node, shape (types, n, C). A case that diverges is NaN."""
        voltage_pu = np.full(loads_kva.shape[1:], np.nan, dtype=complex)
        known = np.flatnonzero(np.isfinite(loads_kva).all(axis=(0, 1)))  # To the library, NaN means "unchanged".
        if not len(known):
            return voltage_pu
        loads_va = _BASE_VA * np.concatenate(loads_kva)[:, known].T
        update = {"p_specified": loads_va.real.copy(order="C"), "q_specified": loads_va.imag.copy(order="C")}
        slack_angles = np.broadcast_to(np.angle(self.network.source_pu), (len(known), len(self.network.source_pu)))
        angles = {"u_ref_angle": np.hstack([slack_angles, held_angles[:, known].T]).copy(order="C")}
        result: Any = self._model.calculate_power_flow(
            update_data={ComponentType.sym_load: update, ComponentType.source: angles},
            output_component_types={ComponentType.node: ["u_pu", "u_angle"]},
            max_iterations=_MAX_ITERATIONS,
            continue_on_batch_error=True,
        )[ComponentType.node]
        solved = np.ones(len(known), dtype=bool)
        if self._model.batch_error is not None:
            solved[self._model.batch_error.failed_scenarios] = False  # Their rows hold arbitrary numbers.
        by_busbar = result["u_pu"][solved] * np.exp(1j * result["u_angle"][solved])
        voltage_pu[:, known[solved]] = by_busbar.T[self.network.busbar]
        return voltage_pu


def _complex(consumption: FloatArray) -> ComplexArray:
    return consumption[0] + 1j * consumption[1]


def _input_data(network: NodalNetwork) -> dict[ComponentType, Any]:
    """Describe a network's busbars to the library. A branch is a ratio and a series impedance. The rest is shunts."""
    busbar, is_branch = network.busbar, network.conducts & ~network.is_ideal
    nodes = np.unique(busbar)
    ends, admittance = busbar[network.elements.ends[is_branch]], network.admittance[POSITIVE, is_branch]
    shift = np.angle(admittance[:, 0, 1] / admittance[:, 1, 0]) / 2
    # A ratio is taken as the one that leaves the least in the shunts. Half a turn of the shift is the series' sign.
    ratio = np.sqrt(np.abs(admittance[:, 1, 1] / admittance[:, 0, 0]))
    series = -admittance[:, 0, 1] * ratio * np.exp(-1j * shift)
    is_turned = (series / admittance[:, 1, 1]).real < 0
    shift, series = shift + np.pi * is_turned, np.where(is_turned, -series, series)
    shunt = np.zeros(len(nodes), dtype=complex)
    np.add.at(shunt, busbar, network.bus_shunt)
    np.add.at(shunt, ends, np.column_stack([admittance[:, 0, 0] - series / ratio**2, admittance[:, 1, 1] - series]))
    is_loop = ends[:, 0] == ends[:, 1]  # Switches have joined its two buses.
    np.add.at(shunt, ends[is_loop, 0], (series * (1 + ratio**-2 - 2 * np.cos(shift) / ratio))[is_loop])
    impedance_ohm = _BASE_OHM / series[~is_loop]
    load_types = [LoadGenType.const_power, LoadGenType.const_current, LoadGenType.const_impedance]
    load_types = load_types[: 1 if network.zip_shares is None else 3]
    columns: dict[ComponentType, dict[str, Any]] = {
        ComponentType.node: {"u_rated": np.full(len(nodes), _RATED_V)},
        ComponentType.generic_branch: {
            "from_node": ends[~is_loop, 0],
            "to_node": ends[~is_loop, 1],
            "r1": impedance_ohm.real,
            "x1": impedance_ohm.imag,
            "k": ratio[~is_loop],
            "theta": shift[~is_loop],
            **dict.fromkeys(("from_status", "to_status", "sn"), 1),
            **dict.fromkeys(("g1", "b1"), 0),
        },
        ComponentType.shunt: {"node": nodes, "status": 1, "g1": shunt.real / _BASE_OHM, "b1": shunt.imag / _BASE_OHM},
        ComponentType.source: {
            "node": np.append(busbar[: len(network.source_pu)], busbar[network.held_node]),
            "status": 1,
            "u_ref": np.abs(np.append(network.source_pu, network.held_pu)),
            "sk": _BASE_VA * STIFF,
        },
        ComponentType.sym_load: {
            "node": np.tile(busbar, len(load_types)),
            "type": np.repeat(load_types, len(busbar)),
            **{"status": 1, "p_specified": 0, "q_specified": 0},
        },
    }
    data = {}
    next_id = 0  # The nodes come first, so their ids are their numbers.
    for component, values in columns.items():
        data[component] = table = initialize_array(DatasetType.input, component, len(next(iter(values.values()))))
        for name, column in (values | {"id": next_id + np.arange(len(table))}).items():
            table[name] = column
        next_id += len(table)
    return data
