"""Decide which agents are Ray actors, and which islands share one. No result depends on it."""

import heapq
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

from threadpoolctl import threadpool_limits

from codispatch.agents.build import here, island_of
from codispatch.agents.config import Feeder, RunConfig
from codispatch.agents.runtime.island_pool import IslandPool
from codispatch.agents.runtime.link import Link, Local
from codispatch.agents.runtime.worker import Pack
from codispatch.model.errors import ClusterError

if TYPE_CHECKING:
    from codispatch.agents.runtime.supervisor import Crew, Crews

MOST_ACTORS_BY_DEFAULT = 20
MOST_ACTORS = 200  # An actor takes about 60 MB.

Island = Sequence[Feeder]


def actor_count(feeders: Sequence[Feeder]) -> int:
    """How many device actors the `actors` placement needs."""
    return sum(devices.count for feeder in feeders for devices in feeder.devices)


def default_placement(feeders: Sequence[Feeder]) -> str:
    return "actors" if actor_count(feeders) <= MOST_ACTORS_BY_DEFAULT else "packed"


@contextmanager
def place_islands(
    islands: Sequence[Island],
    control: RunConfig,
    placement: str,
    address: str | None = None,
    workers: int | None = None,
    memory_b: float = 0,
) -> Iterator[IslandPool]:
    """Actors start with the first call, and end on leaving. `memory_b` is what they need of a cluster at `address`."""
    if placement == "inline":
        pack = Pack({number: island_of(own, control) for number, own in enumerate(islands)})
        with threadpool_limits(1):  # As in an actor. On our small matrices, threads only wait for one another.
            yield IslandPool(_InProcess(pack), [range(len(islands))])
        return
    from codispatch.agents.runtime.ray_start import running_ray

    with running_ray(address):
        from ray.exceptions import RayError

        from codispatch.agents.runtime.nodes import Nodes
        from codispatch.agents.runtime.supervisor import Crews

        nodes, apart = Nodes(address), placement == "actors"
        nodes.require(workers=0 if apart else min(workers or 0, len(islands)), memory_b=memory_b)
        workers = workers or nodes.cpus()
        hands = deal([work_of(own) for own in islands], len(islands) if apart else workers)
        crews = Crews(nodes)
        try:
            yield IslandPool(_OnRay(crews, islands, control, hands, apart, spare=workers > len(islands)), hands)
            crews.read_meter()
        except RayError as error:  # Such as a full disk under its object store. Agents' errors arrive as themselves.
            raise ClusterError(f"Ray failed: {' '.join(str(getattr(error, 'cause', error)).split())}") from None
        finally:
            crews.end()


def work_of(island: Island) -> float:
    """In multiples of what any feeder costs, however small."""
    return sum(
        1 + len(feeder.wiring.network.ratio) / 50 + len(feeder.wiring.ports) / 10 + len(feeder.meter) / 300
        for feeder in island
    )


def deal(work: Sequence[float], workers: int) -> list[list[int]]:
    """The islands of each worker that gets any: the largest first, each to the one that has least so far."""
    hands: list[list[int]] = [[] for _ in range(min(workers, len(work)))]
    loads = [(0.0, hand) for hand in range(len(hands))]
    for island in sorted(range(len(work)), key=lambda own: -work[own]):
        load, hand = loads[0]
        hands[hand].append(island)
        heapq.heapreplace(loads, (load + work[island], hand))
    return [sorted(hand) for hand in hands]


@dataclass(frozen=True, eq=False)
class _InProcess:
    pack: Pack

    def links(self) -> Sequence[Link[Pack]]:
        return [Local(self.pack)]

    def mend(self) -> None:
        """There is no actor to lose."""


@dataclass(frozen=True, eq=False)
class _OnRay:
    crews: "Crews"
    islands: Sequence[Island]
    control: RunConfig
    hands: Sequence[Sequence[int]]
    apart: bool  # whether every device and grid is an actor
    spare: bool  # whether workers are left over, which a feeder's shards can use

    def links(self) -> Sequence[Link[Pack]]:
        return self.crews.manned(len(self.hands), self._start)

    def mend(self) -> None:
        self.crews.dismiss_broken()

    def _start(self, number: int, crew: "Crew") -> Link[Pack]:
        """One message holds the whole pack, so what its feeders share, such as the network, is sent once."""
        host, hand = crew.start if self.apart or self.spare else here, self.hands[number]
        pack = Pack({own: island_of(self.islands[own], self.control, host, apart=self.apart) for own in hand})
        return crew.lead("Aggregator", pack, calls=sum(len(self.islands[own]) for own in hand))
