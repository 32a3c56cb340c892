"""An aggregator's links to the other agents of its feeder."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np

from codispatch.agents.device_set import DeviceSet, GeneratorSet
from codispatch.agents.grid_agent import GridAgent
from codispatch.agents.records import UnitTotals
from codispatch.agents.runtime.link import Link, PartLink, ask_all
from codispatch.agents.shard import ShardAgent, ShardDispatch, ShardPlanning
from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.flexibility import Flexibility
from codispatch.model.grid_model import GridModel
from codispatch.model.limits import Connection
from codispatch.model.ports import Ports
from codispatch.model.series import Series
from codispatch.model.timeline import Timeline

R = TypeVar("R")


class FeederView(Protocol):
    """The read-only part of `AgentHandles`, where its methods are described. A tracker gets only this."""

    @property
    def ports(self) -> Ports: ...

    def linearise(self, levels: FloatArray, point: FloatArray) -> GridModel: ...

    def latest_levels(self, ticks: Timeline, known_s: int) -> tuple[Series, ...]: ...

    def present_units(self, steps: Timeline, known_s: int) -> Flexibility: ...

    def present_batteries(self, steps: Timeline, known_s: int) -> Flexibility: ...


@dataclass(frozen=True, eq=False)
class AgentHandles:
    """The agents that an aggregator works with, and the feeder's fixed data."""

    sources: DeviceSet  # loads and PV
    generators: GeneratorSet
    shards: tuple[Link[ShardAgent], ...]
    grid: Link[GridAgent]
    ports: Ports
    connection: Connection
    device_count: int  # in all shards
    tap_count: int  # of tap changers under control

    @cached_property
    def shard_planning(self) -> list[Link[ShardPlanning]]:
        """The link to each shard's planning."""
        return [PartLink(shard, "planning") for shard in self.shards]

    @cached_property
    def shard_dispatch(self) -> list[Link[ShardDispatch]]:
        """The link to each shard's dispatch."""
        return [PartLink(shard, "dispatch") for shard in self.shards]

    def each(self, method: Callable[..., R], *args: Any) -> list[R]:
        """Call a method of every shard's solver. With this, the handles serve as the exact solver's `Shards`."""
        return ask_all([PartLink[Any](shard, "planning.solver") for shard in self.shards], method, *args)

    def expect_head_voltage(self, head_pu: FloatArray | None) -> None:
        """Tell the grid agent the voltage to assume at the feeder's head."""
        self.grid.send(GridAgent.expect_head_voltage, head_pu)()

    def move_taps(self, levels: FloatArray, totals: UnitTotals) -> IntArray:
        """Let the tap changers answer a tick. Return their positions with control and without, shape (K, 2)."""
        if not self.tap_count:
            return np.zeros((0, 2), dtype=np.int64)
        return self.grid.send(GridAgent.move_taps, levels, totals.point, totals.uncontrolled_point)()

    def linearise(self, levels: FloatArray, point: FloatArray) -> GridModel:
        """Return the load flow at given port powers, with its sensitivities."""
        return self.grid.send(GridAgent.linearise, levels, point)()

    def latest_levels(self, ticks: Timeline, known_s: int) -> tuple[Series, ...]:
        """Return each source's latest known measurement."""
        return self.sources.read(ticks, known_s).latest

    def present_units(self, steps: Timeline, known_s: int) -> Flexibility:
        """Return the flexibility of every battery and car that is here, over some steps from now."""
        return Flexibility.join(ask_all(self.shard_dispatch, ShardDispatch.present_units, steps, known_s))

    def present_batteries(self, steps: Timeline, known_s: int) -> Flexibility:
        """Return the `present_units` summed into one time-varying battery for each shard."""
        return Flexibility.join(ask_all(self.shard_dispatch, ShardDispatch.present_battery, steps, known_s))
