"""Start a run's actors, monitor them, and end them. The driver does all three, as an actor's children die with it."""

import pickle
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial
from statistics import median
from typing import Any, Concatenate, Generic

import ray

from codispatch.agents.runtime.actor import RemoteLink, actor_class
from codispatch.agents.runtime.link import A, ActorLostError, Link, P, R
from codispatch.agents.runtime.nodes import ClusterNodes, on_node
from codispatch.agents.runtime.usage import METER

HEARTBEAT_S = 5.0
"""How often every actor is asked for a sign of life, while the driver waits."""
SILENCE_S = 30.0
"""How long an actor that uses no CPU may stay silent before it counts as frozen."""
START_S = 300.0
"""How long an actor may take to give its first sign of life."""
DEADLINE_S = 3600.0
"""How long one feeder's round may take, even if its actors are alive."""
_TIMED_ROUND_TRIPS = 15


@dataclass(eq=False)
class _Actor:
    link: RemoteLink[Any]
    node: str
    needs_cpu: bool  # whether it keeps a CPU busy
    heartbeat: Any  # the call that is under way
    asked_s: float = field(default_factory=time.monotonic)
    pid: int | None = None  # from its first answer


@dataclass(eq=False)
class ActorGroup:
    """A worker's actor, and those that it calls. They are replaced together, so no stale call reaches a new one."""

    supervisor: "Supervisor"
    node: str
    actors: list[_Actor] = field(default_factory=list)
    calls: dict[Any, tuple[RemoteLink[Any], float]] = field(default_factory=dict)  # under way, with their deadlines
    leader: Link[Any] | None = None
    broken: bool = False

    def start(self, role: str, agent: A) -> RemoteLink[A]:
        """Start an actor. Shards go where CPUs are free; devices and grids stay beside the worker that calls them."""
        if role == "Shard":
            return self._start(role, agent, self.supervisor.free_nodes(1)[0], needs_cpu=True)
        return self._start(role, agent, self.node, needs_cpu=False)

    def start_leader(self, role: str, agent: A, *, feeders: int) -> Link[A]:
        """Start the actor that the driver calls. Its deadline grows with its feeders."""
        return _SupervisedLink(self, self._start(role, agent, self.node, needs_cpu=True), feeders * DEADLINE_S)

    def _start(self, role: str, agent: A, node: str, *, needs_cpu: bool) -> RemoteLink[A]:
        handle = self.supervisor.actor_class(role).options(scheduling_strategy=on_node(node)).remote()
        link: RemoteLink[A] = RemoteLink(role, handle)
        self.actors.append(_Actor(link, node, needs_cpu, handle.heartbeat.remote()))
        if meter := self.supervisor.meter:
            self.track(link, handle.warm_up.remote(pickle.dumps(meter.warm_up)), DEADLINE_S)
        self.track(link, link.install(agent), DEADLINE_S)
        return link

    def track(self, link: RemoteLink[Any], pending: Any, limit_s: float) -> Any:
        """Note a call that is under way and must end within some time, and return it."""
        self.calls[pending] = link, time.monotonic() + limit_s
        return pending

    def ask(self, actor: _Actor, method: str) -> Any:
        """Call a method of the actor itself, such as `heartbeat` or `usage`, and wait for the answer."""
        pending = self.track(actor.link, getattr(actor.link.handle, method).remote(), DEADLINE_S)
        return self.supervisor.wait(self, pending, actor.link.get)

    def end(self) -> None:
        """Kill the group's actors."""
        for actor in self.actors:
            ray.kill(actor.link.handle)


@dataclass(frozen=True)
class _SupervisedLink(Generic[A]):
    """The driver's link to a worker. While it waits for an answer, the supervisor monitors all actors."""

    group: ActorGroup
    link: RemoteLink[A]
    limit_s: float

    def send(self, method: Callable[Concatenate[A, P], R], *args: P.args, **kwargs: P.kwargs) -> Callable[[], R]:
        pending = self.group.track(self.link, self.link.post(method, args, kwargs), self.limit_s)
        return partial(self.group.supervisor.wait, self.group, pending, self.link.answer)


class Supervisor:
    """The actor groups of one run, numbered from 0."""

    def __init__(self, nodes: ClusterNodes) -> None:
        self._nodes = nodes
        self._groups: dict[int, ActorGroup] = {}
        self.actor_class = cache(actor_class)
        self.meter = METER.get()

    def free_nodes(self, count: int) -> list[str]:
        """Choose a node for each of some more actors that keep a CPU busy."""
        return self._nodes.least_busy([actor.node for _, actor in self._actors() if actor.needs_cpu], count)

    def ensure_groups(self, count: int, start: Callable[[int, ActorGroup], Link[A]]) -> list[Link[A]]:
        """Start those of the first `count` groups that are missing, and return the link to each group's leader."""
        if missing := [number for number in range(count) if number not in self._groups]:
            for number, node in zip(missing, self.free_nodes(len(missing)), strict=True):
                group = self._groups[number] = ActorGroup(self, node)
                group.leader = start(number, group)
            begun_s = time.perf_counter()
            for group in (self._groups[number] for number in missing):
                for pending, (link, _) in list(group.calls.items()):  # Calls from different processes have no order.
                    self.wait(group, pending, link.get)
                for actor in group.actors:  # Once at work, it may be too busy to give even its first sign of life.
                    actor.pid = group.ask(actor, "heartbeat")
            if self.meter:
                self.meter.starts_s.append(time.perf_counter() - begun_s)
        return [leader for number in range(count) if (leader := self._groups[number].leader)]

    def wait(self, group: ActorGroup, pending: Any, read: Callable[[Any], R]) -> R:
        """Wait for a call, and read its answer. Raise `ActorLostError` as soon as any group has lost an actor."""
        while not ray.wait([pending], timeout=HEARTBEAT_S, fetch_local=False)[0]:
            self._check_heartbeats()
            link, deadline_s = group.calls[pending]
            if time.monotonic() > deadline_s:
                group.broken = True
                raise ActorLostError(f"An actor ({link.role}) took more than {DEADLINE_S:g} s a feeder for one call.")
        del group.calls[pending]
        try:
            return read(pending)
        except ActorLostError:
            group.broken = True
            raise

    def drop_broken_groups(self) -> None:
        """End the groups that have lost an actor, and wait until the others are idle."""
        while True:
            for number in [number for number, group in self._groups.items() if group.broken]:
                lost = self._groups.pop(number)
                lost.end()
                self._nodes.check_alive(actor.node for actor in lost.actors)
            if (busy := next((group for group in self._groups.values() if group.calls), None)) is None:
                return
            pending, (link, _) = next(iter(busy.calls.items()))
            with suppress(ActorLostError):
                self.wait(busy, pending, link.get)

    def read_usage(self) -> None:
        """Enter the actors' usage in the meter, if there is one. Call it when the work is done."""
        if (meter := self.meter) is None:
            return
        actors = self._actors()
        at_start, at_work = zip(*(group.ask(actor, "usage") for group, actor in actors), strict=True)
        round_trips_s = []
        for group, actor in actors[:1] * _TIMED_ROUND_TRIPS:
            begun_s = time.perf_counter()
            group.ask(actor, "usage")
            round_trips_s.append(time.perf_counter() - begun_s)
        meter.actors = list(at_work)
        meter.idle_b = max(used.peak_b for used in at_start)
        meter.round_trip_s = median(round_trips_s)
        meter.cpus = self._nodes.cpus()

    def end(self) -> None:
        """Kill all actors."""
        for group in self._groups.values():
            group.end()

    def _actors(self) -> list[tuple[ActorGroup, _Actor]]:
        return [(group, actor) for group in self._groups.values() for actor in group.actors]

    def _check_heartbeats(self) -> None:
        heartbeats = [actor.heartbeat for _, actor in self._actors()]
        answered = set(ray.wait(heartbeats, num_returns=len(heartbeats), timeout=0)[0])
        for group, actor in self._actors():
            try:
                self._check_heartbeat(actor, answered=actor.heartbeat in answered)
            except ActorLostError:
                group.broken = True
                raise

    def _check_heartbeat(self, actor: _Actor, *, answered: bool) -> None:
        silent_s = time.monotonic() - actor.asked_s
        if answered:
            actor.pid = actor.link.get(actor.heartbeat)
            actor.heartbeat = actor.link.handle.heartbeat.remote()
            actor.asked_s = time.monotonic()
        elif actor.pid is None:
            if silent_s > START_S:
                raise ActorLostError(f"An actor ({actor.link.role}) did not start within {START_S:g} s.")
        elif silent_s > SILENCE_S:
            if not self._nodes.uses_cpu(actor.node, actor.pid) and not ray.wait([actor.heartbeat], timeout=0)[0]:
                raise ActorLostError(f"An actor froze ({actor.link.role}): it was silent for {silent_s:.0f} s.")
            actor.asked_s = time.monotonic()
