"""A network's voltage and current limits in linear form, and the active set of those that a solver has to know.

A feeder has thousands of limits, and few of them ever bind. So the planners, the city coordinator and the safety
filter all use constraint generation: solve, add the limits that the solution violates, and solve again.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from codispatch.model.arrays import ArrayTable, BoolArray, FloatArray, IntArray, ratio
from codispatch.model.grid_model import LEAST_VOLTAGE_SHARE, GridModel
from codispatch.model.limits import Connection
from codispatch.model.ports import Ports

_SHARE_DECIMALS = 3  # What is rounded away comes back with the losses, as a correction.
_MAX_SECANT_GAIN = 4.0  # How many times faster than in the linear model a flow may be taken to near its limit.
_MAX_ADDED_AT_ONCE = 12
_MAX_SOLVES_PER_PASS = 8
_FREE_PASSES = 3  # Of the loss correction. Later passes may only tighten the limits.


@dataclass(frozen=True, eq=False)
class LinearisedLimits(ArrayTable):
    """K limits over C cases, as bounds on weighted sums of the M ports' active power.

        lowest_kw[k] ≤ share[k] @ power_kw ≤ highest_kw[k]

    Reactive power and losses are held constant. A voltage limit is expressed in kW at the port that moves it most.
    """

    share: FloatArray  # (K, M) from −1 to 1; negative only in a meshed or three-phase network
    lowest_kw: FloatArray  # (K, C)
    highest_kw: FloatArray  # (K, C)

    @classmethod
    def of_network(cls, grid: GridModel) -> "LinearisedLimits":
        """Linearise all voltage and current limits at a load flow.

        Limits with the same shares become one row. The rows and their order depend on the network alone.
        """
        min_pu, max_pu = grid.limits.min_voltage_pu[:, None], grid.limits.max_voltage_pu[:, None]
        voltages = _voltage_margins(grid, np.arange(len(min_pu)), min_pu, max_pu)
        margins = cls.join([voltages, _current_margins(grid)])
        margins = margins.take(np.isfinite(margins.highest_kw[:, 0]))
        share, row = np.unique(margins.share, axis=0, return_inverse=True)
        highest_kw = np.full((len(share), grid.point.shape[1]), np.inf)
        lowest_kw = -highest_kw
        np.maximum.at(lowest_kw, row, margins.lowest_kw)
        np.minimum.at(highest_kw, row, margins.highest_kw)
        flow_kw = np.einsum("km,mc->kc", share, grid.power_kw)
        return cls(share, flow_kw + np.minimum(lowest_kw, highest_kw), flow_kw + highest_kw)

    @classmethod
    def of_voltages(
        cls, grid: GridModel, nodes: IntArray, min_pu: FloatArray, max_pu: FloatArray
    ) -> "LinearisedLimits":
        """Linearise given voltage limits, shape (nodes, C), in place of the network's."""
        return _voltage_margins(grid, nodes, min_pu, max_pu).net_of_load(-grid.power_kw)

    @classmethod
    def of_groups(cls, ports: Ports, cases: int) -> "LinearisedLimits":
        """Return the import and export limits of the groups of devices, which are linear already."""
        zero = np.zeros((len(ports.limits), cases))
        return cls(ports.limits.share, zero - ports.limits.export_kw, zero + ports.limits.import_kw)

    @classmethod
    def of_groups_and_network(cls, ports: Ports, grid: GridModel) -> "LinearisedLimits":
        """Return the limits of the groups, and then the network's at a load flow. No share is negative."""
        return cls.join([cls.of_groups(ports, grid.point.shape[1]), cls.of_network(grid).unsigned(grid.power_kw)])

    @classmethod
    def of_connection(cls, connection: Connection, ports: Ports, load_kw: FloatArray) -> "LinearisedLimits":
        """Return what the grid connection's limits leave for all ports together, beside a load of shape (C,)."""
        load_kw = load_kw[None]
        return cls(np.ones((1, len(ports))), -connection.export_kw - load_kw, connection.import_kw - load_kw)

    def flow_kw(self, power_kw: FloatArray) -> FloatArray:
        """Return the flow through each limit, for the ports' power on the first axis."""
        return np.einsum("km,m...->k...", self.share, power_kw)

    def excess_kw(self, power_kw: FloatArray) -> FloatArray:
        """Return by how much each limit is violated, shape (K, C). It is negative inside the limits."""
        flow_kw = self.flow_kw(power_kw)
        return np.maximum(flow_kw - self.highest_kw, self.lowest_kw - flow_kw)

    def net_of_load(self, power_kw: FloatArray) -> "LinearisedLimits":
        """Return the limits that are left for further power, once the ports carry `power_kw`."""
        flow_kw = self.flow_kw(power_kw)
        return LinearisedLimits(self.share, self.lowest_kw - flow_kw, self.highest_kw - flow_kw)

    def unsigned(self, power_kw: FloatArray) -> "LinearisedLimits":
        """Return limits without negative shares, for rules that take more power at a port to mean more flow.

        A limit with shares of both signs becomes two, each of which holds the other's ports at `power_kw`.
        """
        if (self.share >= 0).all():
            return self
        mirrored = LinearisedLimits(-self.share, -self.highest_kw, -self.lowest_kw)
        both = self.join([self, mirrored.take(self.share.min(axis=1) < 0)])
        held_kw = np.einsum("km,mc->kc", np.minimum(both.share, 0), power_kw)
        return LinearisedLimits(np.maximum(both.share, 0), both.lowest_kw - held_kw, both.highest_kw - held_kw)

    def with_secant(self, idle: "LinearisedLimits", power_kw: FloatArray) -> "LinearisedLimits":
        """Move the bounds that `power_kw` violates to the secant between the `idle` limits and these.

        These limits must have been linearised at `power_kw`. Losses grow with the flow, so holding them constant would
        overstate the cut that is needed.
        """
        flow_kw = self.flow_kw(power_kw)

        def secant_kw(sign: int, bound_kw: FloatArray, idle_kw: FloatArray) -> FloatArray:
            gain = 1 + ratio(idle_kw - bound_kw, flow_kw, otherwise=0).clip(0, _MAX_SECANT_GAIN - 1)
            return np.where(sign * (flow_kw - bound_kw) > 0, flow_kw + (bound_kw - flow_kw) / gain, bound_kw)

        lowest_kw = secant_kw(-1, self.lowest_kw, idle.lowest_kw)
        highest_kw = secant_kw(1, self.highest_kw, idle.highest_kw)
        return LinearisedLimits(self.share, np.minimum(lowest_kw, highest_kw), highest_kw)

    def intersection(self, other: "LinearisedLimits") -> "LinearisedLimits":
        """Return the tighter bounds of two linearisations of the same limits. In a conflict the upper bound wins."""
        highest_kw = np.minimum(self.highest_kw, other.highest_kw)
        lowest_kw = np.maximum(self.lowest_kw, other.lowest_kw)
        return LinearisedLimits(self.share, np.minimum(lowest_kw, highest_kw), highest_kw)


def _voltage_margins(grid: GridModel, nodes: IntArray, min_pu: FloatArray, max_pu: FloatArray) -> LinearisedLimits:
    """Return the voltage limits as bounds on the change of flow. Nodes that the ports hardly move are left out."""
    drop = -grid.sensitivity.voltage_squared[nodes, : grid.ports]
    movable = np.abs(drop).max(axis=1, initial=0) > LEAST_VOLTAGE_SHARE * grid.sensitivity.voltage_per_kw.max()
    drop, voltage_squared = drop[movable], grid.state.voltage_squared[nodes[movable]]
    lowest, highest = voltage_squared - max_pu[movable] ** 2, voltage_squared - min_pu[movable] ** 2
    return _normalised(drop, lowest, highest)


def _current_margins(grid: GridModel) -> LinearisedLimits:
    """Return the current limits as bounds on the change of flow: Stai et al. (2020), (6) and (7), solved for P."""
    flows = (grid.sensitivity.flow_per_kw > 0) & np.isfinite(grid.limits.rating_kva)
    active_kw, reactive_kvar = grid.state.flow_kw[flows], grid.state.flow_kvar[flows]
    max_kw = np.sqrt(np.maximum(grid.apparent_limit_kva()[flows] ** 2 - reactive_kvar**2, 0))
    return _normalised(grid.sensitivity.flow_share[flows], -max_kw - active_kw, max_kw - active_kw)


def _normalised(effect: FloatArray, lowest: FloatArray, highest: FloatArray) -> LinearisedLimits:
    """Scale the limits lowest ≤ effect @ power_kw ≤ highest, so that the share of largest magnitude is 1 in each."""
    rising, falling = effect.max(axis=1, initial=0, keepdims=True), effect.min(axis=1, initial=0, keepdims=True)
    scale = np.where(rising >= -falling, rising, falling)
    return LinearisedLimits(
        share=np.round(effect / scale, _SHARE_DECIMALS) + 0.0,  # Adding zero turns −0 into 0.
        lowest_kw=np.where(scale > 0, lowest, highest) / scale,
        highest_kw=np.where(scale > 0, highest, lowest) / scale,
    )


class ActiveSet:
    """The limits that a solver is told of. A limit enters once it is violated or nearly so, and never leaves.

    The limits form an array of any shape. Each `add_` method is one rule for choosing among them, and returns whether
    it added a limit that is violated.
    """

    def __init__(self, shape: int | tuple[int, ...]) -> None:
        self.is_active = np.zeros(shape, dtype=bool)
        self.rows = np.zeros(0, dtype=np.int64)  # The flat indices of the active limits, in the order of their entry.

    def __len__(self) -> int:
        return len(self.rows)

    def add_covering(self, limits: LinearisedLimits, power_kw: FloatArray) -> bool:
        """Add a few violated limits, shape (K,), such that keeping them is likely to keep the others too.

        Neighbouring voltages are violated together. So the choice is greedy, and counts the relief that each chosen
        limit brings to the rest.
        """
        excess_kw = limits.excess_kw(power_kw)
        excess_kw[self.rows] = 0
        chosen: list[int] = []
        while len(chosen) < _MAX_ADDED_AT_ONCE and (excess_kw > 0).any():
            worst = int(excess_kw.max(axis=1).argmax())
            chosen.append(worst)
            overlap = np.abs(limits.flow_kw(limits.share[worst]))
            excess_kw -= np.outer(overlap / overlap[worst], np.maximum(excess_kw[worst], 0))
        return self._add(np.array(chosen, dtype=np.int64))

    def add_worst(self, excess_kw: FloatArray, kinds: Iterable[slice], per_kind: int) -> bool:
        """Add the worst few of each kind among the violated limits that are not active yet. Shape (L,)."""
        excess_kw = np.where(self.is_active, 0, excess_kw)
        worst = np.concatenate([kind.start + np.argsort(-excess_kw[kind], kind="stable")[:per_kind] for kind in kinds])
        return self._add(worst[excess_kw[worst] > 0])

    def add_violated_and_near(
        self, excess_kw: FloatArray, kinds: Iterable[slice], *, tolerance_kw: float, near_kw: float
    ) -> bool:
        """Add every violated limit, and the nearest of each kind and case if it is near. Shape (L, C)."""
        any_violated = self._add(np.flatnonzero(excess_kw > tolerance_kw))
        for kind in kinds:
            case = np.flatnonzero(excess_kw[kind].max(axis=0) > -near_kw)
            nearest = kind.start + excess_kw[kind, case].argmax(axis=0)
            self._add(np.ravel_multi_index((nearest, case), excess_kw.shape))
        return any_violated

    def _add(self, rows: IntArray) -> bool:
        new_rows = rows[~self.is_active.flat[rows]]
        self.is_active.flat[new_rows] = True
        self.rows = np.append(self.rows, new_rows)
        return len(new_rows) > 0


SolveWithLimits = Callable[[LinearisedLimits], tuple[FloatArray, BoolArray]]
"""A solve under K limits. It returns the ports' power, shape (M, T), and where it violates them, shape (K, T)."""


class ConstraintGeneration:
    """The network's limits for a planner that moves active power only, over the passes of the loss correction."""

    _limits: LinearisedLimits  # as the last pass linearised them
    _infeasible: BoolArray  # (K, T) the limits that the last pass could not keep

    def __init__(self, idle: GridModel, with_margin: Callable[[GridModel], GridModel]) -> None:
        """Start from the load flow with idle units. `with_margin` tightens a grid's limits to those to plan for."""
        self._with_margin = with_margin
        self.restart(idle)
        self.active = ActiveSet(len(self._idle_limits))

    def restart(self, idle: GridModel) -> None:
        """Count the passes from zero again. The active set is kept."""
        self._idle_limits = LinearisedLimits.of_network(self._with_margin(idle))
        self.passes = 0

    @property
    def late_passes(self) -> int:
        """How many passes have only been allowed to tighten the limits.

        Without that rule, power could swing for ever to the steps that had no losses in the pass before.
        """
        return max(self.passes - _FREE_PASSES, 0)

    def solve_pass(self, grid: GridModel, solve: SolveWithLimits, unmodelled_kw: FloatArray | None = None) -> None:
        """Linearise the limits at a load flow, and solve again and again until no inactive limit is violated.

        `unmodelled_kw`, shape (M, T), is power at the ports that the solver does not know of.
        """
        self.passes += 1
        limits = LinearisedLimits.of_network(self._with_margin(grid))
        limits = limits.with_secant(self._idle_limits, grid.power_kw)
        if unmodelled_kw is not None:
            limits = limits.net_of_load(unmodelled_kw)
        self._limits = limits.intersection(self._limits) if self.late_passes else limits
        for solves in range(1, _MAX_SOLVES_PER_PASS + 1):
            power_kw, violated = solve(self._limits.take(self.active.rows))
            if solves == _MAX_SOLVES_PER_PASS or not self.active.add_covering(self._limits, power_kw):
                break
        self._infeasible = self._limits.lowest_kw == self._limits.highest_kw
        self._infeasible[self.active.rows] |= violated

    def limits_hold(self, grid: GridModel) -> bool:
        """Return whether a load flow keeps every limit that the last pass was able to keep."""
        excess_kw = LinearisedLimits.of_network(grid).excess_kw(grid.power_kw)
        return bool(((excess_kw <= 0) | self._infeasible).all())
