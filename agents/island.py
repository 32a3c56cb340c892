"""The island agent: feeders that are simulated together, and so stay in one actor. The loop talks to no other."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

from codispatch.agents.aggregator import AggregatorAgent
from codispatch.agents.carried import Arrays, prefixed, under
from codispatch.agents.evidence import Evidence
from codispatch.agents.records import Audit, FeederState, Lap, Slot
from codispatch.agents.whole import Whole
from codispatch.coordinator.city.messages import Share
from codispatch.model.plan import Plan
from codispatch.model.rounds import Round
from codispatch.model.timeline import HOUR_S, Timeline

if TYPE_CHECKING:
    from codispatch.agents.city import CityCoordinator

R = TypeVar("R")

_SLOT_S = 6 * HOUR_S  # Of operation at a time, which bounds the load flows that are solved together.


def slots_of(steps: Timeline) -> list[Timeline]:
    per_slot = _SLOT_S // steps.step_s
    return [steps.window(first, min(per_slot, steps.steps - first)) for first in range(0, steps.steps, per_slot)]


class IslandAgent:
    """Answers have an item for each feeder. It writes down the plans and the slots, until `close`."""

    def __init__(
        self,
        aggregators: Sequence[AggregatorAgent],
        evidence: Sequence[Evidence],
        whole: Whole | None = None,
        coordinator: "CityCoordinator | None" = None,
    ) -> None:
        """An island that was cut has a `whole`, and a coordinator if its feeders share anything."""
        self._aggregators, self._evidence, self._whole, self._coordinator = aggregators, evidence, whole, coordinator
        self._forget()

    def advance(self, round_: Round, steps: Timeline) -> list[Lap]:
        """A whole round in one call, for an island that shares nothing with others."""
        self.plan(round_)
        for slot in slots_of(steps):
            self.operate(slot)
        return self.close()

    def plan(self, round_: Round) -> list[Plan]:
        if self._coordinator:
            return self.conclude(round_, self._coordinator.shares(self, round_))
        return self._noted(round_, [aggregator.plan(round_) for aggregator in self._aggregators])

    def operate(self, steps: Timeline) -> None:
        if self._coordinator:
            self._coordinator.operate(self, steps)
        else:
            for aggregator in self._aggregators:
                aggregator.run_through(steps)
        self.record(steps)

    def ask(self, method: Callable[..., R], arguments: Mapping[int, tuple[Any, ...]]) -> dict[int, R]:
        """With this, it serves as a coordinator's `Members`."""
        return {feeder: getattr(self._aggregators[feeder], method.__name__)(*own) for feeder, own in arguments.items()}

    def conclude(self, round_: Round, shares: Sequence[Share]) -> list[Plan]:
        return self._noted(round_, [own.conclude(share) for own, share in zip(self._aggregators, shares, strict=True)])

    def record(self, steps: Timeline) -> None:
        heads_pu: Any = [(None, None)] * len(self._aggregators)
        if self._whole:
            heads_pu = self._whole.heads_pu(steps.start_s, [aggregator.ticks() for aggregator in self._aggregators])
        for feeder, aggregator in enumerate(self._aggregators):
            slot = aggregator.record(steps, heads_pu[feeder])
            self._planned[feeder] += slot.alerts
            self._slots[feeder].append(slot)
            self._evidence[feeder].note(steps.start_s, slot.ticks.levels, slot.ticks.point, slot.flows)

    def close(self) -> list[Lap]:
        """End the round."""
        parts = zip(self._planned, self._slots, self.dump(), strict=True)
        laps = [Lap(planned, Slot.join(slots) if slots else None, state) for planned, slots, state in parts]
        self._forget()
        return laps

    def audit(self) -> list[Audit]:
        """The check of a whole island counts as its first feeder's."""
        parts = zip(self._aggregators, self._evidence, strict=True)
        first, *others = (Audit(*evidence.audit(), aggregator.energies_kwh()) for aggregator, evidence in parts)
        return [replace(first, gap=self._whole.evidence.audit()[0]) if self._whole else first, *others]

    def dump(self) -> list[Arrays]:
        """Between two rounds."""
        parts = zip(self._aggregators, self._evidence, strict=True)
        first, *others = (aggregator.carried() | prefixed("case", evidence.cases) for aggregator, evidence in parts)
        return [first | prefixed("island", self._whole.evidence.cases) if self._whole else first, *others]

    def load(self, states: Sequence[Arrays]) -> None:
        """Also drops a round that was begun."""
        for aggregator, evidence, state in zip(self._aggregators, self._evidence, states, strict=True):
            aggregator.restore(state)
            evidence.cases = under("case", state)
        if self._whole:
            self._whole.evidence.cases = under("island", states[0])
        self._forget()

    def in_full(self) -> list[FeederState]:
        """With the plans in force, and the devices' schedules."""
        return [aggregator.dump() for aggregator in self._aggregators]

    def _noted(self, round_: Round, plans: list[Plan]) -> list[Plan]:
        for planned, plan in zip(self._planned, plans, strict=True):
            planned.append((round_, plan))
        return plans

    def _forget(self) -> None:
        self._planned = [list[tuple[Round, Plan]]() for _ in self._aggregators]
        self._slots = [list[Slot]() for _ in self._aggregators]
