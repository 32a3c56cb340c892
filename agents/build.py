"""Build an island's agents. No result depends on which of them are Ray actors."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from codispatch.agents.aggregator import AggregatorAgent
from codispatch.agents.config import Feeder, RunConfig, coupled_feeders
from codispatch.agents.device import DeviceAgent
from codispatch.agents.device_set import DeviceSet, Member
from codispatch.agents.equivalent_circuit_battery import EquivalentCircuitBatteries
from codispatch.agents.generators import GeneratorSet
from codispatch.agents.grid_agent import GridAgent
from codispatch.agents.island import IslandAgent
from codispatch.agents.runtime.link import Link, Local
from codispatch.agents.shard import ShardAgent
from codispatch.agents.team import AgentHandles
from codispatch.agents.validation_sample import ValidationSample
from codispatch.agents.whole import Whole
from codispatch.model.device_protocol import Devices

if TYPE_CHECKING:
    from codispatch.agents.control.battery_controllers import CircuitDesk

Host = Callable[[str, Any], Link[Any]]
"""Gives an agent a home under a role's name, such as "Battery"."""


def here(role: str, agent: Any) -> Link[Any]:
    return Local(agent)


def island_of(feeders: Sequence[Feeder], control: RunConfig, host: Host = here, *, apart: bool = False) -> IslandAgent:
    teams, ticks = [_team(own, control, host, apart=apart) for own in feeders], control.timeline.refined(control.tick_s)
    evidence = [
        ValidationSample(team.grid, own.wiring.network, ticks) for own, team in zip(feeders, teams, strict=True)
    ]
    trunk, whole, coordinator = feeders[0].trunk, None, None
    if trunk:
        whole = Whole(trunk, feeders, ticks, partial(host if apart else here, "Grid"))
    if trunk and (control.city.one_plan or any(coupled_feeders(feeders))):
        from codispatch.agents.city import CityCoordinator

        coordinator = CityCoordinator(feeders, control.city)
    return IslandAgent(feeders, [AggregatorAgent(control, team) for team in teams], evidence, whole, coordinator)


def local_aggregator(feeder: Feeder, control: RunConfig) -> AggregatorAgent:
    """With all its agents in this process."""
    return AggregatorAgent(control, _team(feeder, control, here, apart=False))


def _team(feeder: Feeder, control: RunConfig, host: Host, *, apart: bool) -> AgentHandles:
    """Several shards each get a home. With `apart`, so do the grid and every single device."""
    own_home, ports = host if apart else here, feeder.wiring.ports

    def device_set(groups: Sequence[Devices]) -> DeviceSet:
        if apart:
            groups = [devices.select(np.array([index])) for devices in groups for index in range(devices.count)]
        return DeviceSet(
            tuple(Member(own_home(one.kind, DeviceAgent(one)), one.unit, one.may_refuse) for one in groups)
        )

    shard_home = host if len(feeder.shards) > 1 else here
    shards = [
        shard_home(
            "Shard",
            ShardAgent(device_set(own), ports, feeder.meter, control.disperse, control.hedging, _desk(own, control)),
        )
        for own in feeder.shards
    ]
    grid = own_home("Grid", GridAgent(feeder.wiring, None if feeder.trunk else feeder.reference))
    count = sum(devices.count for own in feeder.shards for devices in own)
    generators = GeneratorSet(device_set(feeder.generators), ports, feeder.meter)
    return AgentHandles(device_set(feeder.sources), tuple(shards), grid, ports, feeder.connection, count, generators)


def _desk(shard: Sequence[Devices], control: RunConfig) -> "CircuitDesk | None":
    groups = [devices for devices in shard if isinstance(devices, EquivalentCircuitBatteries)]
    if not groups:
        return None
    from codispatch.agents.control.battery_controllers import CircuitDesk

    return CircuitDesk({unit: own.circuit for own in groups for unit in own.unit.tolist()}, control.tick_s)
