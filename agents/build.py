"""Build an island's agents. No result depends on which of them are Ray actors."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from codispatch.agents.aggregator import AggregatorAgent
from codispatch.agents.config import Feeder, RunConfig, coupled_feeders
from codispatch.agents.device import DeviceAgent
from codispatch.agents.device_set import DeviceHandle, DeviceSet, GeneratorSet
from codispatch.agents.equivalent_circuit_battery import EquivalentCircuitBatteries
from codispatch.agents.grid_agent import GridAgent
from codispatch.agents.handles import AgentHandles
from codispatch.agents.island import FullNetwork, IslandAgent
from codispatch.agents.runtime.link import Link, LocalLink
from codispatch.agents.shard import ShardAgent, ShardDispatch
from codispatch.agents.validation_sample import ValidationSample
from codispatch.grid.wiring import Wiring
from codispatch.model.device_protocol import Devices
from codispatch.model.ports import Ports

if TYPE_CHECKING:
    from codispatch.agents.control.battery_controllers import BatteryControllers

Host = Callable[[str, Any], Link[Any]]
"""Places an agent under the name of its role, such as "Battery", and returns the link to it."""


def in_process(role: str, agent: Any) -> Link[Any]:
    """The `Host` that leaves an agent in its caller's process."""
    return LocalLink(agent)


def build_island(
    feeders: Sequence[Feeder], config: RunConfig, host: Host = in_process, *, actor_per_device: bool = False
) -> IslandAgent:
    """Build an island's agents. The host gets a feeder's shards if it has several, and on request devices and grids."""
    ticks = config.timeline.refined(config.tick_s)
    aggregators = []
    samples = []
    for feeder in feeders:
        agents = _build_agents(feeder, config, host, actor_per_device=actor_per_device)
        aggregators.append(AggregatorAgent(config, agents))
        samples.append(ValidationSample(agents.grid, feeder.wiring.network.tap_count, ticks))
    full_network = coordinator = None
    if trunk := feeders[0].trunk:
        allocations = tuple(allocation for feeder in feeders for allocation in feeder.wiring.allocations)
        bus = np.concatenate([feeder.wiring.ports.bus for feeder in feeders])
        ports = Ports.at(bus, np.concatenate([feeder.wiring.ports.phase for feeder in feeders]))
        grid = GridAgent(Wiring(trunk.island, allocations, ports), feeders[0].reference)
        full_network = FullNetwork(host("Grid", grid) if actor_per_device else LocalLink(grid), trunk, ticks)
        if config.city.one_plan or any(coupled_feeders(feeders)):
            from codispatch.agents.city import CityCoordinator

            coordinator = CityCoordinator(feeders, config.city)
    return IslandAgent(feeders, aggregators, samples, full_network, coordinator)


def local_aggregator(feeder: Feeder, config: RunConfig) -> AggregatorAgent:
    """Build a feeder's aggregator, with all its agents in this process."""
    return AggregatorAgent(config, _build_agents(feeder, config, in_process, actor_per_device=False))


def _build_agents(feeder: Feeder, config: RunConfig, host: Host, *, actor_per_device: bool) -> AgentHandles:
    ports = feeder.wiring.ports
    device_host = host if actor_per_device else in_process
    shard_host = host if len(feeder.shards) > 1 else in_process

    def device_set(groups: Sequence[Devices]) -> DeviceSet:
        if actor_per_device:
            groups = [group.select(np.array([index])) for group in groups for index in range(group.count)]
        members = []
        for group in groups:
            members.append(DeviceHandle(device_host(group.kind, DeviceAgent(group)), group.unit, group.may_refuse))
        return DeviceSet(tuple(members))

    def shard_agent(groups: Sequence[Devices]) -> ShardAgent:
        controllers = _controllers(groups, config)
        network = feeder.wiring.network
        dispatch = ShardDispatch(
            device_set(groups),
            ports,
            feeder.meter,
            config.disperse,
            config.hedging,
            controllers,
            on_network=len(network.parent) > 1,
            by_phase=network.phases > 1,
        )
        return ShardAgent(dispatch)

    return AgentHandles(
        shards=tuple(shard_host("Shard", shard_agent(groups)) for groups in feeder.shards),
        grid=device_host("Grid", GridAgent(feeder.wiring, None if feeder.trunk else feeder.reference)),
        generators=GeneratorSet(device_set(feeder.generators), ports, feeder.meter),
        sources=device_set(feeder.sources),
        ports=ports,
        connection=feeder.connection,
        tap_count=feeder.wiring.network.tap_count,
        device_count=sum(group.count for shard in feeder.shards for group in shard),
    )


def _controllers(shard: Sequence[Devices], config: RunConfig) -> "BatteryControllers | None":
    """Build the controllers of a shard's equivalent-circuit batteries, if it has any."""
    groups = [group for group in shard if isinstance(group, EquivalentCircuitBatteries)]
    if not groups:
        return None
    from codispatch.agents.control.battery_controllers import BatteryControllers

    return BatteryControllers({unit: group.circuit for group in groups for unit in group.unit.tolist()}, config.tick_s)
