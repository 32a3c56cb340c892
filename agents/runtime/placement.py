"""Decide which agents are Ray actors, and which islands share one. No result depends on it."""

import heapq
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from threadpoolctl import threadpool_limits

from codispatch.agents.build import build_island, in_process
from codispatch.agents.config import Feeder, RunConfig
from codispatch.agents.runtime.island_pool import IslandPool, IslandWorker
from codispatch.agents.runtime.link import Link, LocalLink
from codispatch.model.errors import ClusterError

MOST_ACTORS_BY_DEFAULT = 20
MOST_ACTORS = 200  # An actor takes about 60 MB.

Island = Sequence[Feeder]


def actor_count(feeders: Sequence[Feeder]) -> int:
    """Return how many device actors the `actors` placement needs."""
    return sum(devices.count for feeder in feeders for devices in feeder.devices)


def default_placement(feeders: Sequence[Feeder]) -> str:
    """Return `actors` for a study with few devices, and `packed` otherwise."""
    return "actors" if actor_count(feeders) <= MOST_ACTORS_BY_DEFAULT else "packed"


@contextmanager
def place_islands(
    islands: Sequence[Island],
    config: RunConfig,
    placement: str,
    address: str | None = None,
    workers: int | None = None,
    memory_b: float = 0,
) -> Iterator[IslandPool]:
    """Provide the islands' agents within the block. Actors start with the first call, and end on leaving.

    `memory_b` is what the actors need of a cluster at `address`.
    """
    if placement == "inline":
        worker = IslandWorker({number: build_island(feeders, config) for number, feeders in enumerate(islands)})
        with threadpool_limits(1):  # As in an actor. On our small matrices, threads only wait for one another.
            yield IslandPool([range(len(islands))], lambda: [LocalLink(worker)])
        return
    from codispatch.agents.runtime.ray_start import running_ray

    with running_ray(address):
        from ray.exceptions import RayError

        from codispatch.agents.runtime.nodes import ClusterNodes
        from codispatch.agents.runtime.supervisor import ActorGroup, Supervisor

        nodes = ClusterNodes(address)
        actor_per_device = placement == "actors"
        nodes.require(workers=0 if actor_per_device else min(workers or 0, len(islands)), memory_b=memory_b)
        workers = workers or nodes.cpus()
        partition = partition_islands(list(map(work_of, islands)), len(islands) if actor_per_device else workers)
        spare_workers = workers > len(islands)  # A feeder's shards can use them.

        def start_worker(number: int, group: ActorGroup) -> Link[IslandWorker]:
            """Start a worker. One message holds all its islands, so a network that they share is sent once."""
            host = group.start if actor_per_device or spare_workers else in_process
            agents = {
                island: build_island(islands[island], config, host, actor_per_device=actor_per_device)
                for island in partition[number]
            }
            feeders = sum(len(islands[island]) for island in agents)
            return group.start_leader("Island", IslandWorker(agents), feeders=feeders)

        supervisor = Supervisor(nodes)
        links = partial(supervisor.ensure_groups, len(partition), start_worker)
        try:
            yield IslandPool(partition, links, supervisor.drop_broken_groups)
            supervisor.read_usage()
        except RayError as error:  # Such as a full disk under its object store. Agents' errors arrive as themselves.
            raise ClusterError(f"Ray failed: {' '.join(str(getattr(error, 'cause', error)).split())}") from None
        finally:
            supervisor.end()


def work_of(island: Island) -> float:
    """Estimate an island's CPU time, in multiples of what even the smallest feeder takes."""
    return sum(
        1 + len(feeder.wiring.network.parent) / 50 + len(feeder.wiring.ports) / 10 + len(feeder.meter) / 300
        for feeder in island
    )


def partition_islands(work: Sequence[float], workers: int) -> list[list[int]]:
    """Return the islands of each worker that gets any, by the rule of the longest processing time first."""
    partition: list[list[int]] = [[] for _ in range(min(workers, len(work)))]
    loads = [(0.0, worker) for worker in range(len(partition))]
    for island in sorted(range(len(work)), key=lambda island: -work[island]):
        load, worker = loads[0]
        partition[worker].append(island)
        heapq.heapreplace(loads, (load + work[island], worker))
    return [sorted(islands) for islands in partition]
