"""Start a run's actors, watch them, and end them. The driver does all three, since an actor's children die with it."""

import pickle
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from statistics import median
from typing import Any, Concatenate, Generic

import ray

from codispatch.agents.runtime.actor import Remote, actor_class
from codispatch.agents.runtime.link import A, ActorLostError, Link, P, R
from codispatch.agents.runtime.nodes import Nodes, on
from codispatch.agents.runtime.usage import METER, Usage

PULSE_S = 5.0
"""How often every actor is asked for a sign of life, while the driver waits."""
SILENCE_S = 30.0
"""After which an actor that uses no CPU either counts as frozen."""
START_S = 300.0
"""For an actor's first sign of life."""
DEADLINE_S = 3600.0
"""For one feeder's round, however lively its actors are."""
_ROUND_TRIPS = 15


@dataclass(eq=False)
class _Actor:
    link: Remote[Any]
    node: str
    works: bool  # whether it keeps a CPU busy
    pulse: Any = None  # the question that is under way
    asked_s: float = 0.0
    pid: int | None = None  # from its first answer


@dataclass(eq=False)
class Crew:
    """A pack's actor, and those that it calls. They are replaced together, so that no stale call reaches a new one."""

    crews: "Crews"
    node: str
    actors: list[_Actor] = field(default_factory=list)
    calls: dict[Any, tuple[Remote[Any], float]] = field(default_factory=dict)  # under way, with their deadlines
    leader: Link[Any] | None = None
    broken: bool = False

    def start(self, role: str, agent: A) -> Remote[A]:
        """Devices and grids stay beside the pack, which calls them at every tick. Shards go where CPUs are free."""
        if role == "Shard":
            return self._start(role, agent, self.crews.free_nodes(1)[0], works=True)
        return self._start(role, agent, self.node, works=False)

    def lead(self, role: str, agent: A, *, calls: int) -> Link[A]:
        """`calls` is how many feeders one call of it stands for."""
        return _Watched(self, self._start(role, agent, self.node, works=True), calls * DEADLINE_S)

    def _start(self, role: str, agent: A, node: str, *, works: bool) -> Remote[A]:
        link: Remote[A] = Remote(role, self.crews.class_of(role).options(scheduling_strategy=on(node)).remote())
        self.actors.append(_Actor(link, node, works, link.handle.pulse.remote(), time.monotonic()))
        if meter := self.crews.meter:
            self._expect(link, link.handle.warm_up.remote(pickle.dumps(meter.warm_up)))
        self._expect(link, link.install(agent))
        return link

    def _expect(self, link: Remote[Any], pending: Any) -> Any:
        self.calls[pending] = link, time.monotonic() + DEADLINE_S
        return pending

    def pid_of(self, actor: _Actor) -> int:
        return self.crews.answer(self, self._expect(actor.link, actor.link.handle.pulse.remote()), actor.link.get)

    def used(self, actor: _Actor) -> tuple[Usage, Usage]:
        return self.crews.answer(self, self._expect(actor.link, actor.link.handle.used.remote()), actor.link.get)

    def end(self) -> None:
        for actor in self.actors:
            ray.kill(actor.link.handle)


@dataclass(frozen=True)
class _Watched(Generic[A]):
    """The driver's link to a pack."""

    crew: Crew
    link: Remote[A]
    deadline_s: float

    def send(self, method: Callable[Concatenate[A, P], R], *args: P.args, **kwargs: P.kwargs) -> Callable[[], R]:
        pending = self.link.post(method.__name__, args, kwargs)
        self.crew.calls[pending] = self.link, time.monotonic() + self.deadline_s
        return partial(self.crew.crews.answer, self.crew, pending, self.link.answer)


class Crews:
    def __init__(self, nodes: Nodes) -> None:
        self._nodes, self._crews, self._classes = nodes, dict[int, Crew](), dict[str, Any]()
        self.meter = METER.get()

    def class_of(self, role: str) -> Any:
        if role not in self._classes:
            self._classes[role] = actor_class(role)
        return self._classes[role]

    def free_nodes(self, count: int) -> list[str]:
        busy = [actor.node for crew in self._crews.values() for actor in crew.actors if actor.works]
        return self._nodes.least_busy(busy, count)

    def manned(self, count: int, start: Callable[[int, Crew], Link[A]]) -> list[Link[A]]:
        """The leaders of the crews from 0 to `count`, of which those that are missing are started."""
        if missing := [number for number in range(count) if number not in self._crews]:
            for number, node in zip(missing, self.free_nodes(len(missing)), strict=True):
                crew = self._crews[number] = Crew(self, node)
                crew.leader = start(number, crew)
            begun_s = time.perf_counter()
            for crew in (self._crews[number] for number in missing):
                for pending, (link, _) in list(crew.calls.items()):  # Calls from different processes have no order.
                    self.answer(crew, pending, link.get)
                for actor in crew.actors:  # Once at work, it may be too busy to give even its first sign of life.
                    actor.pid = crew.pid_of(actor)
            if self.meter:
                self.meter.starts_s.append(time.perf_counter() - begun_s)
        return [leader for number in range(count) if (leader := self._crews[number].leader)]

    def answer(self, crew: Crew, pending: Any, read: Callable[[Any], R]) -> R:
        """Wait for a call. Raises `ActorLostError` as soon as any crew has lost an actor."""
        while not ray.wait([pending], timeout=PULSE_S, fetch_local=False)[0]:
            self._examine_all()
            link, deadline_s = crew.calls[pending]
            if time.monotonic() > deadline_s:
                crew.broken = True
                raise ActorLostError(f"An actor ({link.role}) took more than {DEADLINE_S:g} s a feeder for one call.")
        del crew.calls[pending]
        try:
            return read(pending)
        except ActorLostError:
            crew.broken = True
            raise

    def dismiss_broken(self) -> None:
        """Afterwards the others are idle."""
        while True:
            for number in [number for number, crew in self._crews.items() if crew.broken]:
                (lost := self._crews.pop(number)).end()
                self._nodes.doubt(actor.node for actor in lost.actors)
            if (crew := next((crew for crew in self._crews.values() if crew.calls), None)) is None:
                return
            pending, (link, _) = next(iter(crew.calls.items()))
            with suppress(ActorLostError):
                self.answer(crew, pending, link.get)

    def read_meter(self) -> None:
        """When the work is done."""
        if (meter := self.meter) is None:
            return
        actors, trips_s = [(crew, actor) for crew in self._crews.values() for actor in crew.actors], []
        warm, since = zip(*(crew.used(actor) for crew, actor in actors), strict=True)
        for crew, actor in actors[:1] * _ROUND_TRIPS:
            begun_s = time.perf_counter()
            crew.used(actor)
            trips_s.append(time.perf_counter() - begun_s)
        meter.actors, meter.idle_b = list(since), max(own.peak_b for own in warm)
        meter.round_trip_s, meter.cpus = median(trips_s), self._nodes.cpus()

    def end(self) -> None:
        for crew in self._crews.values():
            crew.end()

    def _examine_all(self) -> None:
        actors = [(crew, actor) for crew in self._crews.values() for actor in crew.actors]
        pulses = [actor.pulse for _, actor in actors]
        answered = set(ray.wait(pulses, num_returns=len(pulses), timeout=0)[0])
        for crew, actor in actors:
            try:
                self._examine(actor, answered=actor.pulse in answered)
            except ActorLostError:
                crew.broken = True
                raise

    def _examine(self, actor: _Actor, *, answered: bool) -> None:
        silent_s = time.monotonic() - actor.asked_s
        if answered:
            actor.pid = actor.link.get(actor.pulse)
            actor.pulse, actor.asked_s = actor.link.handle.pulse.remote(), time.monotonic()
        elif actor.pid is None:
            if silent_s > START_S:
                raise ActorLostError(f"An actor ({actor.link.role}) did not start within {START_S:g} s.")
        elif silent_s > SILENCE_S:
            if not self._nodes.is_working(actor.node, actor.pid) and not ray.wait([actor.pulse], timeout=0)[0]:
                raise ActorLostError(f"An actor froze ({actor.link.role}): it was silent for {silent_s:.0f} s.")
            actor.asked_s = time.monotonic()
