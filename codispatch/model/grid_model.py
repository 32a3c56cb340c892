"""The linearised power-flow model of a network, and its voltage and current limits.

This is all that planners and trackers know of a network: the import, some voltages and flows with their limits, and the
sensitivity of each to the ports' powers. It has the same form whether the network is radial, meshed or three-phase.
"""

from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from codispatch.model.arrays import BoolArray, ComplexArray, FloatArray, IntArray

ANY_HEAD_PU = (0.5, 1.5)
"""A band of voltage at the feeder's head that is finite, but so wide that it never binds."""
LEAST_VOLTAGE_SHARE = 1e-4  # Of the sensitivity at the most sensitive node.


class LimitKind(Enum):
    """The kinds of a network's limits."""

    LOW_VOLTAGE = "low voltage"
    HIGH_VOLTAGE = "high voltage"
    CURRENT = "current"


@dataclass(frozen=True, eq=False)
class GridState:
    """F flows and V squared voltages in each of C cases.

    A flow is the power at one end of a branch, and flow 0 is the feeder's import. Voltage 0 is that of the slack. In a
    three-phase network, each phase has its own flows and voltages, and the import is the sum over the phases.
    """

    values: FloatArray  # (2F + V, C) the kW of every flow, then the kvar, then the squared voltages in per unit
    flows: int

    @property
    def flow_kw(self) -> FloatArray:
        """The active flows. Shape (F, C)."""
        return self.values[: self.flows]

    @property
    def flow_kvar(self) -> FloatArray:
        """The reactive flows. Shape (F, C)."""
        return self.values[self.flows : 2 * self.flows]

    @property
    def voltage_squared(self) -> FloatArray:
        """The squared voltages. Shape (V, C)."""
        return self.values[2 * self.flows :]

    @property
    def import_kva(self) -> ComplexArray:
        """The feeder's import, as kW + j kvar. Shape (C,)."""
        return self.values[0] + 1j * self.values[self.flows]

    @property
    def voltage_pu(self) -> FloatArray:
        """The voltage magnitudes. Shape (V, C)."""
        return np.sqrt(np.maximum(self.voltage_squared, 0))

    @property
    def apparent_kva(self) -> FloatArray:
        """The magnitude of each flow. Shape (F, C)."""
        return np.sqrt(self.flow_kw**2 + self.flow_kvar**2)


@dataclass(frozen=True, eq=False)
class Sensitivity(GridState):
    """The change of a grid state per kW at each of M ports, and then per kvar. So it has 2M columns.

    Either sign occurs: in a ring, a load relieves some lines, and a load on one phase raises the voltage of another.
    """

    least_share: FloatArray  # (F,) a flow whose shares are all below this counts as beyond the ports' reach

    @cached_property
    def voltage_per_kw(self) -> FloatArray:
        """Each squared voltage's largest change per kW or kvar, or zero if no port affects it. Shape (V,)."""
        largest = np.abs(self.voltage_squared).max(axis=1, initial=0)
        return np.where(largest > LEAST_VOLTAGE_SHARE * largest.max(), largest, 0)

    @cached_property
    def flow_share(self) -> FloatArray:
        """The share of each port's active power in each flow. It is 0 or 1 in a radial network. Shape (F, M).

        Rounding to two digits of a flow's largest share takes off what shunts add as the voltage moves.
        """
        share = self.flow_kw[:, : self.values.shape[1] // 2]
        largest = np.abs(share).max(axis=1, initial=0)
        last_digit = 10 ** np.floor(np.log10(np.maximum(largest, self.least_share) / 20))[:, None]
        share = np.round(share / last_digit) * last_digit * (largest > self.least_share)[:, None]
        return share + 0.0  # Adding zero turns −0 into 0.

    @cached_property
    def flow_per_kw(self) -> FloatArray:
        """The largest magnitude of each flow's shares, which is zero if it carries no port's power. Shape (F,)."""
        return np.abs(self.flow_share).max(axis=1, initial=0)


@dataclass(frozen=True, eq=False)
class NetworkLimits:
    """The limits on a grid state's V voltages and F flows. A limit that does not apply is infinite.

    Together they are L = 2V + F limits, in the order of `LimitKind`.
    """

    min_voltage_pu: FloatArray
    max_voltage_pu: FloatArray
    rating_kva: FloatArray  # the allowed current of each flow, as a power at 1 pu
    flow_voltage: IntArray  # which of the voltages is at each flow's end of its branch
    resistance_per_kw: FloatArray  # The losses are about the sum of this times each flow's squared current.

    @property
    def kinds(self) -> dict[LimitKind, slice]:
        """The part of the L limits that each kind takes up."""
        voltages = len(self.min_voltage_pu)
        return {
            LimitKind.LOW_VOLTAGE: slice(0, voltages),
            LimitKind.HIGH_VOLTAGE: slice(voltages, 2 * voltages),
            LimitKind.CURRENT: slice(2 * voltages, 2 * voltages + len(self.rating_kva)),
        }

    def tightened(self, margin_pu: float, margin_kva: float) -> "NetworkLimits":
        """Return the limits tightened by safety margins. A current limit loses at most 1 %."""
        return replace(
            self,
            min_voltage_pu=self.min_voltage_pu + margin_pu,
            max_voltage_pu=self.max_voltage_pu - margin_pu,
            rating_kva=np.maximum(self.rating_kva - margin_kva, 0.99 * self.rating_kva),
        )

    def voltage_excess_pu(self, voltage_pu: FloatArray) -> FloatArray:
        """Return how far each voltage, shape (V, C), lies below its minimum and above its maximum. Shape (2, V, C)."""
        return np.stack([self.min_voltage_pu[:, None] - voltage_pu, voltage_pu - self.max_voltage_pu[:, None]])


@dataclass(frozen=True, eq=False)
class LimitRows:
    """K limits of one kind, each in one case. Each is scaled so that it reads in kW of the port that moves it most.

    A voltage limit is value ≤ bound. A current limit is |value| ≤ bound, and its value is complex.
    """

    value_kva: NDArray[np.inexact]  # (K,) at the model's operating point
    bound_kva: FloatArray  # (K,)
    sensitivity: NDArray[np.inexact]  # (K, 2M) of the value, per kW of each port and then per kvar


@dataclass(frozen=True, eq=False)
class GridModel:
    """The AC load flow of C cases, and its sensitivity to the power at M ports, with the losses held constant.

        state(u) = state + sensitivity @ (u - point)

    For a radial network, this is the corrected DistFlow model of Stai et al. (2020), section 5.1: the correction terms
    are the difference between the AC state and the lossless one, so they never have to be formed.
    """

    limits: NetworkLimits
    point: FloatArray  # (2M, C) the operating point: the kW of every port, then the kvar
    state: GridState
    sensitivity: Sensitivity
    converged: BoolArray  # (C,) where false, `state` is the lossless flow

    @property
    def ports(self) -> int:
        """The number of ports, M."""
        return len(self.point) // 2

    @property
    def power_kw(self) -> FloatArray:
        """The ports' active power. Shape (M, C)."""
        return self.point[: self.ports]

    @property
    def reactive_kvar(self) -> FloatArray:
        """The ports' reactive power. Shape (M, C)."""
        return self.point[self.ports :]

    @property
    def import_kva(self) -> ComplexArray:
        """The feeder's import in each case, as kW + j kvar."""
        return self.state.import_kva

    @property
    def load_and_losses_kw(self) -> FloatArray:
        """The import less the ports' power, in each case."""
        return self.import_kva.real - self.power_kw.sum(axis=0)

    def predict(self, point: FloatArray) -> GridState:
        """Return the state that the linear model gives at another operating point."""
        change = np.einsum("rm,mc->rc", self.sensitivity.values, point - self.point)
        return GridState(self.state.values + change, self.state.flows)

    def predict_import_kva(self, point: FloatArray) -> ComplexArray:
        """Return the import that the linear model gives at another operating point."""
        return self.import_kva + np.einsum("m,mc->c", self.sensitivity.import_kva, point - self.point)

    def moved_to(self, point: FloatArray) -> "GridModel":
        """Return the same linear model, expressed about another operating point."""
        return replace(self, point=point, state=self.predict(point))

    def tightened(self, margin_pu: float, margin_kva: float) -> "GridModel":
        """Return the model with its limits tightened by safety margins."""
        return replace(self, limits=self.limits.tightened(margin_pu, margin_kva))

    def excess_kw(self) -> FloatArray:
        """Return each limit's violation in kW of the port that moves it most, or −∞ if none does. Shape (L, C)."""
        limits, sensitivity = self.limits, self.sensitivity
        voltages = len(limits.min_voltage_pu)
        excess_kw = np.full((2 * voltages + self.state.flows, self.point.shape[1]), -np.inf)
        if voltages == 1:
            return excess_kw
        low_kw, high_kw, current_kw = (excess_kw[part] for part in limits.kinds.values())
        nodes = (sensitivity.voltage_per_kw > 0) & np.isfinite(limits.min_voltage_pu)
        squared_pu, per_kw = self.state.voltage_squared[nodes], sensitivity.voltage_per_kw[nodes, None]
        low_kw[nodes] = (limits.min_voltage_pu[nodes, None] ** 2 - squared_pu) / per_kw
        high_kw[nodes] = (squared_pu - limits.max_voltage_pu[nodes, None] ** 2) / per_kw
        flows = sensitivity.flow_per_kw > 0
        beyond_kva = (self.state.apparent_kva - self.apparent_limit_kva())[flows]
        current_kw[flows] = beyond_kva / sensitivity.flow_per_kw[flows, None]
        return excess_kw

    def rows(self, kind: LimitKind, index: IntArray, case: IntArray) -> LimitRows:
        """Return some limits of one kind, by their voltage's or flow's index and their case. Ports must move them."""
        state, sensitivity, limits = self.state, self.sensitivity, self.limits
        if kind is LimitKind.CURRENT:
            scale = 1 / sensitivity.flow_per_kw[index]
            voltage_pu = np.sqrt(np.maximum(state.voltage_squared[limits.flow_voltage[index], case], 0.01))
            return LimitRows(
                value_kva=scale * (state.flow_kw[index, case] + 1j * state.flow_kvar[index, case]),
                bound_kva=scale * limits.rating_kva[index] * voltage_pu,
                sensitivity=scale[:, None] * (sensitivity.flow_kw[index] + 1j * sensitivity.flow_kvar[index]),
            )
        sign, limit_pu = (1, limits.max_voltage_pu) if kind is LimitKind.HIGH_VOLTAGE else (-1, limits.min_voltage_pu)
        scale = sign / sensitivity.voltage_per_kw[index]
        return LimitRows(
            value_kva=scale * state.voltage_squared[index, case],
            bound_kva=scale * limit_pu[index] ** 2,
            sensitivity=scale[:, None] * sensitivity.voltage_squared[index],
        )

    def voltage_excess_pu(self) -> FloatArray:
        """Return how far each voltage lies below its minimum and above its maximum. Shape (2, V, C)."""
        return self.limits.voltage_excess_pu(self.state.voltage_pu)

    def head_band_pu(self) -> FloatArray:
        """Return the range of the slack's voltage that keeps all others within limits at these flows. Shape (2, C)."""
        drop = self.state.voltage_squared[0] - self.state.voltage_squared
        lowest = (self.limits.min_voltage_pu.clip(0)[:, None] ** 2 + drop).max(axis=0)
        highest = (self.limits.max_voltage_pu[:, None] ** 2 + drop).min(axis=0)
        return np.sqrt(np.clip([lowest, highest], *np.square(ANY_HEAD_PU)))

    def apparent_limit_kva(self) -> FloatArray:
        """Return the apparent power allowed for each flow: Stai et al. (2020), (6) and (7). Shape (F, C)."""
        voltage_pu = np.sqrt(np.maximum(self.state.voltage_squared, 0.01))
        return self.limits.rating_kva[:, None] * voltage_pu[self.limits.flow_voltage]
