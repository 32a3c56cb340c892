"""What commands would lead to in one tick, and the nearest command that keeps the network's limits."""

from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import TYPE_CHECKING

import numpy as np

from codispatch.agents.runtime.link import ask_all
from codispatch.agents.shard import ShardAgent
from codispatch.agents.team import AgentHandles
from codispatch.coordinator.tracking.direct import Command, PortCommand, PowerRange
from codispatch.model.arrays import FloatArray
from codispatch.model.events import UnsolvedError
from codispatch.model.grid_model import GridModel
from codispatch.model.limits import LOADING_TOLERANCE, NEGLIGIBLE_PU, Connection

if TYPE_CHECKING:
    from codispatch.coordinator.tracking.safety_filter import PortPowerRange


@dataclass(frozen=True, eq=False)
class Outlook:
    """At the levels and the generators' output that are expected. Points are the fleet's alone."""

    team: AgentHandles
    levels: FloatArray
    generated: FloatArray  # (2M,)

    def grid_at(self, point: FloatArray) -> GridModel:
        grid = self.team.linearise(self.levels[:, None], (point + self.generated)[:, None])
        return replace(grid, point=point[:, None]) if self.generated.any() else grid

    def grid_under(self, command: Command) -> GridModel:
        return self.grid_at(self._point(command))

    def guarded(
        self, asked: GridModel, span: PowerRange, planned_excess_kw: FloatArray, connection: Connection
    ) -> tuple[PortCommand, GridModel] | None:
        """Another command, if the one that was asked for breaks a limit of the network."""
        if (asked.excess_kw() <= 0).all():
            return None
        from codispatch.coordinator.tracking.safety_filter import SafetyFilter

        allowed_kw = self._allowed_kw(span, planned_excess_kw) if planned_excess_kw.any() else planned_excess_kw
        if (asked.excess_kw() <= allowed_kw).all():
            return None
        ports = self._port_span()
        return SafetyFilter(asked, ports, connection, allowed_kw).command(self.grid_at)

    def _allowed_kw(self, span: PowerRange, planned_kw: FloatArray) -> FloatArray:
        """A plan passes a limit only to save the fleet for a worse moment. That stands, as far as the load requires.

        It never stands where the units cause it, or where reactive power, which uses nothing up, can remove it.
        """
        from codispatch.coordinator.tracking.safety_filter import SafetyFilter

        scheduled = self.grid_under(span.scheduled_command)
        ports, none_kw = self._port_span(), 0 * planned_kw
        try:
            helped = SafetyFilter(scheduled, ports.with_fixed_active_power(scheduled), Connection(), none_kw).command(
                self.grid_at
            )
        except UnsolvedError:
            helped = None  # The other two bounds still hold.
        idle = self.grid_at(np.zeros(len(scheduled.point)))
        idle_kw = replace(idle, tree=idle.tree.tightened(NEGLIGIBLE_PU, 0)).excess_kw()
        least_kw = np.min([planned_kw, (helped[1] if helped else scheduled).excess_kw(), idle_kw], axis=0)
        return (1 + LOADING_TOLERANCE) * np.maximum(least_kw, 0)

    def _port_span(self) -> "PortPowerRange":
        from codispatch.coordinator.tracking.safety_filter import PortPowerRange

        breakpoints_kw = reduce(add, ask_all(self.team.shards, ShardAgent.breakpoints_kw))
        return PortPowerRange(
            breakpoints_kw, self.team.ports.net_of_load(self.levels[:, None]), self._reactive_room_kvar
        )

    def _reactive_room_kvar(self, position: FloatArray) -> FloatArray:
        return self._point(PortCommand(position, np.ones(len(position))))[len(position) :]

    def _point(self, command: Command | PortCommand) -> FloatArray:
        return reduce(add, ask_all(self.team.shards, ShardAgent.point, command))
