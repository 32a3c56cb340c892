"""Decide which agents are Ray actors. No result depends on it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from codispatch.agents.aggregator import AggregatorAgent
from codispatch.agents.device import DeviceAgent
from codispatch.agents.device_set import DeviceSet, Member
from codispatch.agents.feeder import Control, Feeder
from codispatch.agents.generators import GeneratorSet
from codispatch.agents.grid_agent import GridAgent
from codispatch.agents.link import Link, Local
from codispatch.agents.shard_agent import ShardAgent
from codispatch.agents.team import Team
from codispatch.model.devices.circuit_battery import CircuitBatteries
from codispatch.model.devices.protocol import Devices

if TYPE_CHECKING:
    from codispatch.agents.circuit_desk import CircuitDesk

MOST_ACTORS_BY_DEFAULT = 20
MOST_ACTORS = 200  # An actor takes about 60 MB.

Host = Callable[[str, Any], Link[Any]]
"""Gives an agent a home under a role's name, such as "Battery"."""


def actor_count(feeders: Sequence[Feeder]) -> int:
    """How many device actors the `actors` placement needs."""
    return sum(devices.count for feeder in feeders for devices in feeder.devices)


def default_placement(feeders: Sequence[Feeder]) -> str:
    return "actors" if actor_count(feeders) <= MOST_ACTORS_BY_DEFAULT else "packed"


@contextmanager
def placed(
    feeders: Sequence[Feeder], control: Control, placement: str, address: str | None
) -> Iterator[list[Link[AggregatorAgent]]]:
    """Each feeder's aggregator, with its other agents behind it. All actors end on leaving."""
    if placement == "inline":
        yield [Local(_aggregator(feeder, control, _here, apart=False)) for feeder in feeders]
        return
    from codispatch.agents.cluster import ray_actors

    with ray_actors(address) as actors:
        apart = placement == "actors"
        aggregators: list[Link[AggregatorAgent]] = [
            actors.start("Aggregator", _aggregator(feeder, control, actors.start, apart=apart)) for feeder in feeders
        ]
        actors.wait_until_ready()
        yield aggregators


def _here(role: str, agent: Any) -> Link[Any]:
    return Local(agent)


def _aggregator(feeder: Feeder, control: Control, host: Host, *, apart: bool) -> AggregatorAgent:
    """Several shards each get a home. With `apart`, so do the grid and every single device."""
    own_home, ports = host if apart else _here, feeder.wiring.ports

    def device_set(groups: Sequence[Devices]) -> DeviceSet:
        if apart:
            groups = [devices.select(np.array([index])) for devices in groups for index in range(devices.count)]
        return DeviceSet(
            tuple(Member(own_home(one.kind, DeviceAgent(one)), one.unit, one.may_refuse) for one in groups)
        )

    shard_home = host if len(feeder.shards) > 1 else _here
    shards = [
        shard_home(
            "Shard",
            ShardAgent(device_set(own), ports, feeder.meter, control.disperse, control.fairness, _desk(own, control)),
        )
        for own in feeder.shards
    ]
    grid = own_home("Grid", GridAgent(feeder.wiring, feeder.reference))
    count = sum(devices.count for own in feeder.shards for devices in own)
    generators = GeneratorSet(device_set(feeder.generators), ports, feeder.meter)
    team = Team(device_set(feeder.sources), tuple(shards), grid, ports, feeder.connection, count, generators)
    return AggregatorAgent(control, team)


def _desk(shard: Sequence[Devices], control: Control) -> "CircuitDesk | None":
    groups = [devices for devices in shard if isinstance(devices, CircuitBatteries)]
    if not groups:
        return None
    from codispatch.agents.circuit_desk import CircuitDesk

    return CircuitDesk({unit: own.circuit for own in groups for unit in own.unit.tolist()}, control.tick_s)
