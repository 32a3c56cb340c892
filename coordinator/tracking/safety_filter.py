"""Keep a tick within the network's limits, whatever the tracker asks.

Where the tracker's command would break a voltage or current limit, power is moved between ports until it holds. The
ranks are: the groups' limits, the other limits, due energy, curtailing no more PV, the import, the reactive import,
and the tracker's sharing.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import clarabel
import numpy as np
from scipy import sparse

from codispatch.coordinator.dispersion.merit_order import PREFERRED, REQUIRED
from codispatch.coordinator.network_limits import ActiveSet, LinearisedLimits
from codispatch.coordinator.tracking.direct import PortCommand
from codispatch.model.arrays import ArrayTable, FloatArray, IntArray, ratio
from codispatch.model.events import Event, UnsolvedError
from codispatch.model.grid_model import (
    FLOWS,
    HIGH_VOLTAGE,
    SEND_CURRENT,
    SEND_KVAR,
    SEND_KW,
    VOLTAGE_SQUARED,
    GridModel,
)
from codispatch.model.limits import Connection
from codispatch.model.ports import Ports

# Per kW. Leaving the tracker's sharing costs up to about 1.
_GROUP, _LIMIT, _DUE, _LAST_RESORT, _IMPORT, _REACTIVE_IMPORT = 3e6, 3e5, 3e3, 300.0, 15.0, 2.0
_SETTLED, _COARSEST_KW = 1e-6, 0.01  # Of the power that the ports can move, and at most.
_MARGIN = 5  # How many times as far inside the limits the aim lies.
_MOST_PASSES = 20
_ROWS_AT_ONCE = 3  # Of each kind of limit.


@dataclass(frozen=True, eq=False)
class PortPowerRange:
    """All that the guard needs to know of the units in one tick."""

    breakpoints_kw: FloatArray  # (R, M) the sums of their ladder's rungs
    ports: Ports
    reactive_room: Callable[[FloatArray], FloatArray]
    """From each port's position on the ladder to the kvar that its converters then have left."""

    def with_fixed_active_power(self, grid: GridModel) -> "PortPowerRange":
        """With the active power as it is, so that only reactive power can move."""
        power_kw = grid.point[: grid.ports, 0]
        room_kvar = self.reactive_room(self.positions(power_kw))
        return PortPowerRange(
            np.broadcast_to(power_kw, self.breakpoints_kw.shape), self.ports, lambda position: room_kvar
        )

    def positions(self, power_kw: FloatArray) -> FloatArray:
        rungs = np.arange(len(self.breakpoints_kw))
        return np.array(
            [np.interp(kw, own_kw, rungs) for kw, own_kw in zip(power_kw, self.breakpoints_kw.T, strict=True)]
        )


@dataclass(frozen=True, eq=False)
class _Moves(ArrayTable):
    """The unknowns. Each moves one entry of the point in one direction, at a price and with a square on top."""

    entry: IntArray
    sign: FloatArray
    least_kw: FloatArray
    most_kw: FloatArray
    aim_kw: FloatArray
    price: FloatArray
    reach_kw: FloatArray  # of its port


class SafetyFilter:
    """For one tick. A limit becomes a row of its cone programme once a solution has broken it, and then stays."""

    def __init__(self, asked: GridModel, span: PortPowerRange, connection: Connection, allowed_kw: FloatArray) -> None:
        """`asked` is the grid under the tracker's command, and `allowed_kw`, shape (4, n, 1), excess that may stay."""
        self._asked, self._span, self._allowed_kw = asked, span, allowed_kw
        self._room_kvar = span.reactive_room(span.positions(asked.point[: asked.ports, 0]))
        self._size_kw = float((span.breakpoints_kw[-1] - span.breakpoints_kw[0] + self._room_kvar).sum())
        self._settled_kw = min(_SETTLED * self._size_kw, _COARSEST_KW)
        # Where the tracker has let the import pass its limit, that stands.
        import_kw = asked.import_kva[0].real
        self._band_kw = min(-connection.export_kw, import_kw), max(connection.import_kw, import_kw)
        self._active = ActiveSet(allowed_kw.shape[:2])

    def command(self, grid_at: Callable[[FloatArray], GridModel]) -> tuple[PortCommand, GridModel] | None:
        """Also gives the grid under it. None if nothing better than the tracker's command was found.

        Each pass solves on the load flow of the last. If they do not settle, the one with the least excess counts.
        Raises `UnsolvedError` if the solver fails before there is any.
        """
        grid, best, least_kw, ports = self._asked, None, self._total_excess_kw(self._asked), self._asked.ports
        for _ in range(_MOST_PASSES if self._size_kw else 0):
            if (point := self._solve(grid)) is None:
                if best is None:
                    raise UnsolvedError(Event.SOLVER_FAILED)
                break
            position, promised = self._span.positions(point[:ports]), grid.moved_to(point[:, None])
            left_kvar = self._span.reactive_room(position)
            command = PortCommand(position, ratio(point[ports:], left_kvar, otherwise=0).clip(-1, 1))
            # Room that was counted on and is gone stays gone. Else active and reactive power could take turns for ever.
            self._room_kvar = np.where(np.abs(point[ports:]) > left_kvar, left_kvar, self._room_kvar)
            radius_kva, grid = (
                grid.apparent_limit_kva(),
                grid_at(np.append(point[:ports], command.reactive_fill * left_kvar)),
            )
            if (excess_kw := self._total_excess_kw(grid)) <= least_kw:
                best, least_kw = (command, grid), excess_kw
            if self._agree(promised, radius_kva, grid):
                return command, grid
        return best

    def _agree(self, promised: GridModel, radius_kva: FloatArray, grid: GridModel) -> bool:
        """Whether the load flow is what the solve took it for, to well within the margin."""
        error, rated = np.abs(grid.state - promised.state), np.isfinite(radius_kva)
        errors_kw = (
            error[:VOLTAGE_SQUARED],
            ratio(error[VOLTAGE_SQUARED, :, 0], grid.voltage_sensitivity(), otherwise=0)[
                self._active.is_active[:SEND_CURRENT].any(axis=0)
            ],
            np.abs(grid.apparent_limit_kva()[rated] - radius_kva[rated])[
                self._active.is_active[SEND_CURRENT:, :, None][rated]
            ],
        )
        settled = all((error_kw < self._settled_kw).all() for error_kw in errors_kw)
        return settled and not self._watch(grid)

    def _total_excess_kw(self, grid: GridModel) -> float:
        return float(np.maximum(grid.excess_kw() - self._allowed_kw, 0).sum()) if grid.converged.all() else np.inf

    def _solve(self, grid: GridModel) -> FloatArray | None:
        """The point, shape (2M,), or None if the solver fails."""
        base, moves = self._moves()
        self._watch(grid)
        while (
            moved_kw := self._solve_watched(grid.moved_to(base[:, None]), grid.apparent_limit_kva(), moves)
        ) is not None:
            point = base + np.bincount(moves.entry, moves.sign * moved_kw, len(base))
            if not self._watch(grid.moved_to(point[:, None])):
                return point
        return None

    def _watch(self, grid: GridModel) -> bool:
        """Add the worst broken rows, and say whether there were any."""
        return self._active.add_worst((grid.excess_kw() - self._allowed_kw)[:, :, 0], _ROWS_AT_ONCE)

    def _moves(self) -> tuple[FloatArray, _Moves]:
        """The point from which they count: what units must have, and for PV what the tracker curtails."""
        ports, curtails, room_kvar = (
            self._asked.ports,
            self._span.ports.curtails(np.arange(self._asked.ports)),
            self._room_kvar,
        )
        asked_kw, asked_kvar = np.split(self._asked.point[:, 0], 2)
        floor_kw, due_kw, wanted_kw, top_kw = self._span.breakpoints_kw[[0, REQUIRED, PREFERRED, -1]]
        base_kw, port, zero = np.where(curtails, asked_kw, wanted_kw), np.arange(ports), np.zeros(ports)
        reach_kw = top_kw - floor_kw

        def active(*, sign: int, most_kw: FloatArray, price: FloatArray | float, aim_kw: FloatArray = zero) -> _Moves:
            return _Moves(port, zero + sign, zero, most_kw, aim_kw, zero + price, reach_kw)

        moves = _Moves.join(
            [
                active(sign=-1, most_kw=due_kw - floor_kw, price=_DUE),
                active(sign=-1, most_kw=base_kw - due_kw, price=np.where(curtails, 0, _LAST_RESORT)),
                active(
                    sign=1,
                    most_kw=top_kw - base_kw,
                    price=np.where(curtails, _LAST_RESORT, 0),
                    aim_kw=asked_kw - base_kw,
                ),
                _Moves(ports + port, zero + 1, -room_kvar, room_kvar, asked_kvar, zero, 2 * room_kvar + reach_kw),
            ]
        )
        return np.concatenate([base_kw, zero]), moves.take(moves.most_kw - moves.least_kw > 1e-12 * self._size_kw)

    def _solve_watched(self, base: GridModel, radius_kva: FloatArray, moves: _Moves) -> FloatArray | None:
        def state(quantity: int, node: int) -> FloatArray:
            return np.append(base.sensitivity[quantity, node, moves.entry] * moves.sign, base.state[quantity, node, 0])

        one, asked_kva, per_kw = (
            np.append(np.zeros(len(moves)), 1),
            self._asked.import_kva[0],
            base.voltage_sensitivity(),
        )
        margin_kw, discs = _MARGIN * self._settled_kw, []
        hinges = list(self._group_hinges(base, moves, margin_kw))
        for sign, limit_kw in zip((-1, 1), self._band_kw, strict=True):
            hinges.append((_IMPORT, sign * (state(SEND_KW, 0) - asked_kva.real * one)))
            hinges.append((_REACTIVE_IMPORT, sign * (state(SEND_KVAR, 0) - asked_kva.imag * one)))
            if np.isfinite(limit_kw):
                hinges.append((_LIMIT, sign * state(SEND_KW, 0) + (margin_kw - sign * limit_kw) * one))
        for kind, node in np.argwhere(self._active.is_active).tolist():
            eased_kw = self._allowed_kw[kind, node, 0] - margin_kw
            if kind in FLOWS:
                radius = (radius_kva[list(FLOWS).index(kind), node, 0] + eased_kw) * one
                discs.append([radius, *(state(quantity, node) for quantity in FLOWS[kind])])
            else:
                sign, limit_pu = (
                    (1, base.tree.max_voltage_pu) if kind == HIGH_VOLTAGE else (-1, base.tree.min_voltage_pu)
                )
                beyond = sign * (state(VOLTAGE_SQUARED, node) - limit_pu[node] ** 2 * one) / per_kw[node]
                hinges.append((_LIMIT, beyond - eased_kw * one))
        return _minimise(moves, hinges, discs, self._size_kw / base.ports)

    def _group_hinges(self, base: GridModel, moves: _Moves, margin_kw: float) -> Iterator[tuple[float, FloatArray]]:
        groups = LinearisedLimits.of_groups(self._span.ports, 1).net_of_load(base.point[: base.ports])
        shares = np.hstack([groups.share, 0 * groups.share])[:, moves.entry] * moves.sign
        for share, lowest_kw, highest_kw in zip(shares, groups.lowest_kw[:, 0], groups.highest_kw[:, 0], strict=True):
            inside_kw = min(margin_kw, (highest_kw - lowest_kw) / 2)
            for sign, limit_kw in ((-1, lowest_kw), (1, highest_kw)):
                if np.isfinite(limit_kw):
                    yield _GROUP, np.append(sign * share, inside_kw - sign * limit_kw)


def _minimise(
    moves: _Moves, hinges: list[tuple[float, FloatArray]], discs: list[list[FloatArray]], scale_kw: float
) -> FloatArray | None:
    """The moves' own cost, each hinge's price times its positive part, and the limits' price outside each disc.

    A hinge, and a disc's radius and two coordinates, are affine in the moves: their coefficients, then a constant.
    """
    count, slacks = len(moves), len(hinges) + len(discs)
    affine = np.array([*(-row for _, row in hinges), *(row for disc in discs for row in disc)])
    eased = np.zeros((len(affine), slacks))
    eased[[*range(len(hinges)), *range(len(hinges), len(affine), 3)], range(slacks)] = 1
    own = sparse.eye_array(count + slacks, format="csr")
    matrix = sparse.vstack([-own, own[:count], -sparse.csr_array(np.hstack([affine[:, :-1], eased]))], format="csc")
    offset = np.concatenate([-moves.least_kw, np.zeros(slacks), moves.most_kw, affine[:, -1]]) / scale_kw
    square = sparse.diags_array(np.append(scale_kw / moves.reach_kw, np.zeros(slacks)), format="csc")
    price = [*(moves.price - moves.aim_kw / moves.reach_kw), *(price for price, _ in hinges), *[_LIMIT] * len(discs)]
    cones = [clarabel.NonnegativeConeT(len(offset) - 3 * len(discs)), *[clarabel.SecondOrderConeT(3)] * len(discs)]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.direct_solve_method = False, "qdldl"
    solution = clarabel.DefaultSolver(square, np.array(price), matrix, offset, cones, settings).solve()
    if solution.status not in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved):
        return None
    return np.clip(scale_kw * np.array(solution.x[:count]), moves.least_kw, moves.most_kw)
