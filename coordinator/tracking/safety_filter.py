"""The safety filter: keep a tick within the network's limits, whatever the tracker asks.

Where the tracker's command would break a voltage or current limit, a second-order cone programme on the linearised
network moves active and reactive power between ports. The AC load flow checks the result, and the two repeat until
they agree. Limits are soft, with prices that rank the aims:

    1. the groups' limits
    2. the network's limits
    3. the connection's limits, and the feeder's share of those that it has in common with others
    4. required energy
    5. the margin under the network's limits, for load that is not yet measured
    6. curtailing no more PV, and not delaying cars that should charge early
    7. the import that the tracker chose, and then its reactive import
    8. the tracker's sharing between ports
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import clarabel
import numpy as np
from scipy import sparse

from codispatch.coordinator.dispersion.merit_order import PREFERRED, REQUIRED
from codispatch.coordinator.network_limits import ActiveSet, LinearisedLimits
from codispatch.coordinator.tracking.direct import PortCommand
from codispatch.coordinator.tracking.solvers import solve_conic
from codispatch.model.arrays import ArrayTable, ComplexArray, FloatArray, IntArray, ratio
from codispatch.model.events import Event, UnsolvedError
from codispatch.model.grid_model import GridModel, LimitKind, LimitRows
from codispatch.model.limits import Connection
from codispatch.model.ports import Ports

# The prices of the ranks, per kW. Leaving the tracker's sharing costs up to about 1.
_GROUP, _LIMIT, _CONNECTION, _REQUIRED_ENERGY, _LIMIT_MARGIN = 3e6, 3e5, 6e3, 3e3, 1e3
_LAST_RESORT, _IMPORT, _REACTIVE_IMPORT = 300.0, 15.0, 2.0
_TOLERANCE, _LARGEST_TOLERANCE_KW = 1e-6, 0.01  # The first is a share of the power that the ports can move.
_MARGIN = 5  # The programme aims this many tolerances inside the limits.
_MARGIN_ERROR = 0.05  # A margin for unmeasured load is met to this share, which saves most passes.
_MOST_PASSES = 20
_ROWS_AT_ONCE = 3  # How many violated limits of each kind join the active set at a time.


@dataclass(frozen=True, eq=False)
class PortPowerRange:
    """The range of each of M ports in one tick, which is all that the safety filter knows of the units."""

    breakpoints_kw: FloatArray  # (breakpoints, M) each port's power at each breakpoint of the merit order
    ports: Ports
    reactive_headroom_kvar: Callable[[FloatArray], FloatArray]
    """A function from each port's dispatch level to the reactive power that its converters can then give."""

    def with_fixed_active_power(self, grid: GridModel) -> "PortPowerRange":
        """Return the range with the active power fixed as in a load flow, so that only reactive power can move."""
        power_kw = grid.power_kw[:, 0]
        most_kvar = self.reactive_headroom_kvar(self.dispatch_levels(power_kw))
        return PortPowerRange(np.broadcast_to(power_kw, self.breakpoints_kw.shape), self.ports, lambda _: most_kvar)

    def dispatch_levels(self, power_kw: FloatArray) -> FloatArray:
        """Return the dispatch level at which each port takes the given power."""
        levels = np.arange(len(self.breakpoints_kw))
        ports = zip(power_kw, self.breakpoints_kw.T, strict=True)
        return np.array([np.interp(port_kw, breakpoints_kw, levels) for port_kw, breakpoints_kw in ports])


@dataclass(frozen=True, eq=False)
class _Moves(ArrayTable):
    """The unknowns. Each changes one port's active or reactive power in one direction, and costs

    price * x + (x − aim)² / (2 * range)
    """

    entry: IntArray  # of the ports' powers: active powers, then reactive ones
    sign: FloatArray
    least_kw: FloatArray
    most_kw: FloatArray
    aim_kw: FloatArray
    price: FloatArray
    range_kw: FloatArray  # of its port


class SafetyFilter:
    """The filter for one tick. A limit joins its active set once a solution has broken it, and then stays."""

    def __init__(
        self,
        asked: GridModel,
        fleet: PortPowerRange,
        connection: Connection,
        allowed_kw: FloatArray,
        aimed_kw: FloatArray,
    ) -> None:
        """Start from `asked`, the load flow under the tracker's command.

        `allowed_kw`, shape (L, 1), is excess to keep. `aimed_kw` is the same, or lower where a limit has a margin.
        """
        self._asked = asked
        self._fleet = fleet
        self._allowed_kw = allowed_kw
        self._aimed_kw = aimed_kw
        self._most_kvar = fleet.reactive_headroom_kvar(fleet.dispatch_levels(asked.power_kw[:, 0]))
        self._breakpoints_kw = fleet.breakpoints_kw  # between which the programme may move each port
        self._freed = np.zeros(asked.ports, dtype=bool)  # See `_free_converters`.
        self._size_kw = float((fleet.breakpoints_kw[-1] - fleet.breakpoints_kw[0] + self._most_kvar).sum())
        self._tolerance_kw = min(_TOLERANCE * self._size_kw, _LARGEST_TOLERANCE_KW)
        # Where the tracker has let the import pass its limit, the filter accepts that.
        import_kw = asked.import_kva[0].real
        self._band_kw = min(-connection.export_kw, import_kw), max(connection.import_kw, import_kw)
        self._active = ActiveSet(len(allowed_kw))

    def command(self, grid_at: Callable[[FloatArray], GridModel]) -> tuple[PortCommand, GridModel] | None:
        """Return a safe command and the load flow under it, or None if nothing is better than the tracker's command.

        `grid_at` runs the load flow for the ports' powers. Each pass is linearised at the load flow of the last.
        If the passes do not converge, the one with the least excess counts. Raises `UnsolvedError` if the solver fails
        before there is any.
        """
        grid = self._asked
        best, least_kw = None, self._total_excess_kw(grid)
        for _ in range(_MOST_PASSES if self._size_kw else 0):
            if (point := self._solve(grid)) is None:
                if best is None:
                    raise UnsolvedError(Event.SOLVER_FAILED)
                break
            power_kw, reactive_kvar = np.split(point, 2)
            levels = self._fleet.dispatch_levels(power_kw)
            most_kvar = self._fleet.reactive_headroom_kvar(levels)
            command = PortCommand(levels, ratio(reactive_kvar, most_kvar, otherwise=0).clip(-1, 1))
            # Reactive capacity that proves too small stays reduced, or active and reactive power could cycle for ever.
            self._most_kvar = np.where(np.abs(reactive_kvar) > most_kvar, most_kvar, self._most_kvar)
            linearised, grid = grid, grid_at(np.append(power_kw, command.reactive_fill * most_kvar))
            if (excess_kw := self._total_excess_kw(grid)) <= least_kw:
                best, least_kw = (command, grid), excess_kw
            converged = self._predicts(linearised, point, grid) and not self._activate_violated(grid)
            if converged and not self._free_converters(grid, most_kvar):
                return command, grid
        return best

    def _free_converters(self, grid: GridModel, headroom_kvar: FloatArray) -> bool:
        """Give reactive power back to the converters that the tracker's command had filled, if waiting is not enough.

        That is where a port has been stopped or reversed, or a limit stays violated. Each such port then shares its
        headroom between active and reactive power, once. Return whether there is any.
        """
        power_kw = grid.power_kw[:, 0]
        stopped = np.sign(self._asked.power_kw[:, 0]) * power_kw <= self._tolerance_kw
        violated = (grid.excess_kw() > self._allowed_kw + self._tolerance_kw).any()
        shared_kva = headroom_kvar / np.sqrt(2)
        frees = (stopped | violated) & ~self._freed & (shared_kva > self._most_kvar + self._tolerance_kw)
        self._freed |= frees
        self._most_kvar = np.where(frees, shared_kva, self._most_kvar)
        reach_kw = np.where(frees, shared_kva, np.inf)
        self._breakpoints_kw = self._breakpoints_kw.clip(power_kw - reach_kw, power_kw + reach_kw)
        return bool(frees.any())

    def _predicts(self, linearised: GridModel, point: FloatArray, grid: GridModel) -> bool:
        """Return whether the linear model's import and active limits at `point` match the load flow `grid`."""
        moved = point - linearised.point[:, 0]
        errors_kva = [np.abs(grid.import_kva - linearised.predict_import_kva(point[:, None]))]
        for (*_, before), (*_, after) in zip(self._active_rows(linearised), self._active_rows(grid), strict=True):
            predicted_kva = before.value_kva + (before.sensitivity * moved).sum(axis=1)
            errors_kva += [np.abs(after.value_kva - predicted_kva), np.abs(after.bound_kva - before.bound_kva)]
        return bool(np.concatenate(errors_kva).max() < max(self._tolerance_kw, self._harmless_error_kw(grid)))

    def _harmless_error_kw(self, grid: GridModel) -> float:
        """Return a share of the least margin in the active set, or zero if the load flow violates a limit."""
        least_kw, most_kw = self._band_kw
        if (grid.excess_kw() > self._allowed_kw).any() or not least_kw <= grid.import_kva[0].real <= most_kw:
            return 0.0
        margins_kw = (self._allowed_kw - self._aimed_kw)[self._active.is_active, 0]
        return _MARGIN_ERROR * float(min(margins_kw, default=0))

    def _total_excess_kw(self, grid: GridModel) -> float:
        """Return the sum of the violations, in which the use of a margin counts by its lower price."""
        if not grid.converged.all():
            return np.inf
        excess_kw = grid.excess_kw()
        in_margin_kw = np.clip(excess_kw, self._aimed_kw, self._allowed_kw) - self._aimed_kw
        return float((np.maximum(excess_kw - self._allowed_kw, 0) + _LIMIT_MARGIN / _LIMIT * in_margin_kw).sum())

    def _solve(self, grid: GridModel) -> FloatArray | None:
        """Return the best port powers, shape (2M,), on the linear model, or None if the solver fails."""
        base, moves = self._moves()
        self._activate_violated(grid)
        while (moved_kw := self._solve_active(grid, base, moves)) is not None:
            point = base + np.bincount(moves.entry, moves.sign * moved_kw, len(base))
            if not self._activate_violated(grid.moved_to(point[:, None])):
                return point
        return None

    def _activate_violated(self, grid: GridModel) -> bool:
        """Add the worst violated limits to the active set, and return whether there were any."""
        excess_kw = (grid.excess_kw() - self._aimed_kw)[:, 0]
        return self._active.add_worst(excess_kw, grid.limits.kinds.values(), _ROWS_AT_ONCE)

    def _active_rows(self, grid: GridModel) -> Iterator[tuple[float, LimitKind, LimitRows]]:
        """Yield the price, kind and rows of the active limits at a load flow, and then those of their margins."""
        active = self._active.is_active
        with_margin = active & (self._aimed_kw < self._allowed_kw)[:, 0]
        for price, chosen, excess_kw in (
            (_LIMIT, active, self._allowed_kw),
            (_LIMIT_MARGIN, with_margin, self._aimed_kw),
        ):
            for kind, part in grid.limits.kinds.items():
                if len(index := np.flatnonzero(chosen[part])):
                    rows = grid.rows(kind, index, 0 * index)
                    yield price, kind, replace(rows, bound_kva=rows.bound_kva + excess_kw[part][index, 0])

    def _moves(self) -> tuple[FloatArray, _Moves]:
        """Return the port powers from which moves count, and the moves.

        They count from the breakpoint PREFERRED for batteries and cars, and from the tracker's curtailment for PV.
        """
        port, zero = np.arange(self._asked.ports), np.zeros(self._asked.ports)
        curtails = self._fleet.ports.curtails(port)
        asked_kw, asked_kvar = np.split(self._asked.point[:, 0], 2)
        floor_kw, required_kw, preferred_kw, top_kw = self._breakpoints_kw[[0, REQUIRED, PREFERRED, -1]]
        base_kw = np.where(curtails, asked_kw, preferred_kw)
        range_kw, most_kvar = top_kw - floor_kw, self._most_kvar

        def active(sign: int, most_kw: FloatArray, price: FloatArray | float, aim_kw: FloatArray = zero) -> _Moves:
            return _Moves(port, zero + sign, zero, most_kw, aim_kw, zero + price, range_kw)

        below_required = active(-1, required_kw - floor_kw, _REQUIRED_ENERGY)
        down = active(-1, base_kw - required_kw, np.where(curtails, 0, _LAST_RESORT))
        up = active(1, top_kw - base_kw, np.where(curtails, _LAST_RESORT, 0), aim_kw=asked_kw - base_kw)
        reactive = _Moves(len(port) + port, zero + 1, -most_kvar, most_kvar, asked_kvar, zero, 2 * most_kvar + range_kw)
        moves = _Moves.join([below_required, down, up, reactive])
        return np.concatenate([base_kw, zero]), moves.take(moves.most_kw - moves.least_kw > 1e-12 * self._size_kw)

    def _solve_active(self, grid: GridModel, base: FloatArray, moves: _Moves) -> FloatArray | None:
        """Solve the cone programme with the limits of the active set, and return the size of each move from `base`."""

        def affine(value_kva: complex, sensitivity: ComplexArray) -> ComplexArray:
            at_base_kva = value_kva + (sensitivity * (base - grid.point[:, 0])).sum()
            return np.append(sensitivity[moves.entry] * moves.sign, at_base_kva)

        constant = np.append(np.zeros(len(moves)), 1)
        import_kva = affine(grid.import_kva[0], grid.sensitivity.import_kva)
        unasked_kva = import_kva - self._asked.import_kva[0] * constant
        margin_kw = _MARGIN * self._tolerance_kw
        hinges, discs = list(self._group_hinges(base, moves, margin_kw)), []
        for sign, limit_kw in zip((-1, 1), self._band_kw, strict=True):
            hinges += [(_IMPORT, sign * unasked_kva.real), (_REACTIVE_IMPORT, sign * unasked_kva.imag)]
            if np.isfinite(limit_kw):
                hinges.append((_CONNECTION, sign * import_kva.real + (margin_kw - sign * limit_kw) * constant))
        for price, kind, rows in self._active_rows(grid):
            for value_kva, sensitivity, bound_kva in zip(rows.value_kva, rows.sensitivity, rows.bound_kva, strict=True):
                value, bound = affine(value_kva, sensitivity), (bound_kva - margin_kw) * constant
                if kind is LimitKind.CURRENT:
                    discs.append((price, [bound, value.real, value.imag]))
                else:
                    hinges.append((price, value.real - bound))
        return _minimise(moves, hinges, discs, self._size_kw / grid.ports)

    def _group_hinges(self, base: FloatArray, moves: _Moves, margin_kw: float) -> Iterator[tuple[float, FloatArray]]:
        """Yield the price and the excess, affine in the moves, of each side of each group's limit."""
        groups = LinearisedLimits.of_groups(self._fleet.ports, 1).net_of_load(base[: self._asked.ports, None])
        shares = np.hstack([groups.share, 0 * groups.share])[:, moves.entry] * moves.sign
        for share, lowest_kw, highest_kw in zip(shares, groups.lowest_kw[:, 0], groups.highest_kw[:, 0], strict=True):
            inside_kw = min(margin_kw, (highest_kw - lowest_kw) / 2)
            for sign, limit_kw in ((-1, lowest_kw), (1, highest_kw)):
                if np.isfinite(limit_kw):
                    yield _GROUP, np.append(sign * share, inside_kw - sign * limit_kw)


def _minimise(
    moves: _Moves, hinges: list[tuple[float, FloatArray]], discs: list[tuple[float, list[FloatArray]]], scale_kw: float
) -> FloatArray | None:
    """Minimise the moves' cost, plus each hinge's price times its positive part, and each disc's outside it.

    A hinge, and a disc's radius and two coordinates, are affine in the moves: their coefficients, then a constant.
    """
    count, slacks = len(moves), len(hinges) + len(discs)
    affine = np.array([*(-row for _, row in hinges), *(row for _, disc in discs for row in disc)])
    slack_columns = np.zeros((len(affine), slacks))
    slack_columns[[*range(len(hinges)), *range(len(hinges), len(affine), 3)], range(slacks)] = 1
    identity = sparse.eye_array(count + slacks, format="csr")
    matrix = sparse.vstack(
        [-identity, identity[:count], -sparse.csr_array(np.hstack([affine[:, :-1], slack_columns]))], format="csc"
    )
    offset = np.concatenate([-moves.least_kw, np.zeros(slacks), moves.most_kw, affine[:, -1]]) / scale_kw
    hessian = sparse.diags_array(np.append(scale_kw / moves.range_kw, np.zeros(slacks)), format="csc")
    price = [*(moves.price - moves.aim_kw / moves.range_kw), *(price for price, _ in (*hinges, *discs))]
    cones = [clarabel.NonnegativeConeT(len(offset) - 3 * len(discs)), *[clarabel.SecondOrderConeT(3)] * len(discs)]
    solution = solve_conic(hessian, np.array(price), matrix, offset, cones)
    return None if solution is None else np.clip(scale_kw * solution[:count], moves.least_kw, moves.most_kw)
