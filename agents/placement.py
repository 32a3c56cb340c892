"""Decide which agents are Ray actors. No result depends on it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from codispatch.agents.aggregator import AggregatorAgent
from codispatch.agents.device import DeviceAgent
from codispatch.agents.feeder import Control, Feeder
from codispatch.agents.fleet import Fleet, Member
from codispatch.agents.grid_agent import GridAgent
from codispatch.agents.link import Link, Local
from codispatch.model.devices.protocol import Devices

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
        yield [Local(_aggregator(feeder, control, feeder.devices, _here)) for feeder in feeders]
        return
    from codispatch.agents.cluster import ray_actors

    with ray_actors(address) as actors:
        aggregators: list[Link[AggregatorAgent]] = []
        for feeder in feeders:
            if placement == "packed":
                aggregators.append(actors.start("Feeder", _aggregator(feeder, control, feeder.devices, _here)))
            else:
                singles = [single for devices in feeder.devices for single in devices.split()]
                aggregators.append(actors.start("Aggregator", _aggregator(feeder, control, singles, actors.start)))
        actors.wait_until_ready()
        yield aggregators


def _here(role: str, agent: Any) -> Link[Any]:
    return Local(agent)


def _aggregator(feeder: Feeder, control: Control, groups: Sequence[Devices], host: Host) -> AggregatorAgent:
    members = [Member(host(devices.kind, DeviceAgent(devices)), devices.unit, devices.may_refuse) for devices in groups]
    grid = host("Grid", GridAgent(feeder.wiring, feeder.reference))
    ports = len(feeder.wiring.port_bus)
    return AggregatorAgent(control, feeder.connection, ports, feeder.meter, Fleet(tuple(members)), grid)
