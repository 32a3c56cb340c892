"""The agents that an aggregator works with."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from codispatch.agents.device_set import DeviceSet
from codispatch.agents.generators import GeneratorSet
from codispatch.agents.grid_agent import GridAgent
from codispatch.agents.runtime.link import Link, ask_all
from codispatch.agents.shard import ShardAgent
from codispatch.model.arrays import FloatArray
from codispatch.model.grid_model import GridModel
from codispatch.model.limits import Connection
from codispatch.model.ports import Ports

R = TypeVar("R")


@dataclass(frozen=True, eq=False)
class AgentHandles:
    sources: DeviceSet
    shards: tuple[Link[ShardAgent], ...]
    grid: Link[GridAgent]
    ports: Ports
    connection: Connection
    devices: int  # how many the shards hold
    generators: GeneratorSet

    def linearise(self, levels: FloatArray, point: FloatArray) -> GridModel:
        return self.grid.send(GridAgent.linearise, levels, point)()

    def expect(self, head_pu: FloatArray | None) -> None:
        self.grid.send(GridAgent.expect, head_pu)()

    def each(self, method: Callable[..., R], *args: Any) -> list[R]:
        """Call a method of every shard's solver. With this, a team serves as the exact solver's `Shards`."""
        return ask_all(self.shards, ShardAgent.call_solver, method.__name__, *args)
