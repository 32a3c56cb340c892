"""The island agent: feeders that are simulated together, and so stay in one actor. The loop talks to no other."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

from codispatch.agents.aggregator import AggregatorAgent
from codispatch.agents.config import Feeder
from codispatch.agents.records import FeederState, RoundResult, StepBatch, Validation, failure_in
from codispatch.agents.state import Arrays, prefixed, unprefixed
from codispatch.agents.tripped import Tripped
from codispatch.agents.validation_sample import ValidationSample
from codispatch.agents.whole import Whole
from codispatch.coordinator.city.messages import Share
from codispatch.model.arrays import FloatArray
from codispatch.model.errors import ClusterError, CodispatchError, cause_of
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


class FeederError(CodispatchError):
    """One feeder of several has raised. Its arguments are the cause, and the feeder's place in its island."""

    def __str__(self) -> str:
        return str(self.args[0])


class IslandAgent:
    """It writes down the plans and the slots, until `close`. Lists have an item for each feeder."""

    def __init__(
        self,
        feeders: Sequence[Feeder],
        aggregators: Sequence[AggregatorAgent],
        evidence: Sequence[ValidationSample],
        whole: Whole | None = None,
        coordinator: "CityCoordinator | None" = None,
    ) -> None:
        """An island that was cut has a `whole`, and a coordinator if its feeders share anything."""
        self._aggregators, self._evidence, self._whole, self._coordinator = aggregators, evidence, whole, coordinator
        self._feeders, self._tripped = feeders, dict[int, Tripped]()
        self._forget()

    def advance(self, round_: Round, steps: Timeline) -> list[RoundResult]:
        """A whole round in one call, for an island that shares nothing with others."""
        self.plan(round_)
        for slot in slots_of(steps):
            self.operate(slot)
        return self.close()

    def plan(self, round_: Round) -> list[Plan]:
        """Of the feeders that work."""
        if self._coordinator:
            return self.conclude(round_, self._coordinator.shares(self, round_))
        return self._noted(round_, self.ask(AggregatorAgent.plan, dict.fromkeys(self._working, (round_,))))

    def operate(self, steps: Timeline) -> None:
        if self._coordinator:
            self._coordinator.operate(self, steps)
        else:
            self.ask(AggregatorAgent.run_through, dict.fromkeys(self._working, (steps,)))
        self.record(steps)

    def ask(self, method: Callable[..., R], arguments: Mapping[int, tuple[Any, ...]]) -> dict[int, R]:
        """With this, it serves as a coordinator's `Members`."""
        found = {}
        for feeder, own in arguments.items():
            try:
                found[feeder] = getattr(self._tripped.get(feeder) or self._aggregators[feeder], method.__name__)(*own)
            except Exception as error:
                if isinstance(error, ClusterError) or len(self._working) == 1:
                    raise
                raise FeederError(cause_of(error), feeder) from error
        return found

    def conclude(self, round_: Round, shares: Sequence[Share]) -> list[Plan]:
        return self._noted(round_, self.ask(AggregatorAgent.conclude, {own: (shares[own],) for own in self._working}))

    def record(self, steps: Timeline) -> None:
        heads_pu: Any = self._heads_pu(self._whole, steps) if self._whole else [(None, None)] * len(self._feeders)
        slots = self.ask(AggregatorAgent.record, {feeder: (steps, heads_pu[feeder]) for feeder in self._working})
        for feeder, slot in slots.items():
            self._planned[feeder] += slot.alerts
            self._slots[feeder].append(slot)
            self._evidence[feeder].note(steps.start_s, slot.ticks.levels, slot.ticks.point, slot.flows)

    def close(self) -> list[RoundResult]:
        """End the round."""
        parts = zip(self._planned, self._slots, self.checkpoint(), strict=True)
        laps = [
            RoundResult(planned, StepBatch.join(slots) if slots else None, state) for planned, slots, state in parts
        ]
        self._forget()
        return laps

    def validate(self) -> list[Validation]:
        """The check of a whole island counts as its first feeder's."""
        parts = zip(self._aggregators, self._evidence, strict=True)
        first, *others = (Validation(*evidence.audit(), aggregator.energies_kwh()) for aggregator, evidence in parts)
        return [replace(first, gap=self._whole.evidence.audit()[0]) if self._whole else first, *others]

    def checkpoint(self) -> list[Arrays]:
        """Between two rounds."""
        first, *others = map(self._carried, range(len(self._feeders)))
        return [first | prefixed("island", self._whole.evidence.cases) if self._whole else first, *others]

    def restore(self, states: Sequence[Arrays]) -> None:
        """Also drops a round that was begun."""
        for aggregator, evidence, state in zip(self._aggregators, self._evidence, states, strict=True):
            aggregator.restore(state)
            evidence.cases = unprefixed("case", state)
        self._tripped = {
            own: Tripped(self._feeders[own], state) for own, state in enumerate(states) if failure_in(state)
        }
        if self._whole:
            self._whole.evidence.cases = unprefixed("island", states[0])
        self._forget()

    def dump(self) -> list[FeederState]:
        """With the plans in force, and the devices' schedules."""
        return [aggregator.dump() for aggregator in self._aggregators]

    @property
    def _working(self) -> list[int]:
        return [feeder for feeder in range(len(self._feeders)) if feeder not in self._tripped]

    def _carried(self, feeder: int) -> Arrays:
        if feeder in self._tripped:
            return self._tripped[feeder].state
        return self._aggregators[feeder].carried() | prefixed("case", self._evidence[feeder].cases)

    def _heads_pu(self, whole: Whole, steps: Timeline) -> FloatArray:
        ticks = self.ask(AggregatorAgent.ticks, dict.fromkeys(self._working, ()))
        inputs = {feeder: (own.levels, own.point, own.uncontrolled_point) for feeder, own in ticks.items()}
        for feeder, tripped in self._tripped.items():
            levels, point = tripped.at_rest(len(ticks[self._working[0]]))
            inputs[feeder] = levels.T, point.T, point.T
        return whole.heads_pu(steps.start_s, [inputs[feeder] for feeder in sorted(inputs)])

    def _noted(self, round_: Round, plans: Mapping[int, Plan]) -> list[Plan]:
        for feeder, plan in plans.items():
            self._planned[feeder].append((round_, plan))
        return [*plans.values()]

    def _forget(self) -> None:
        self._planned = [list[tuple[Round, Plan]]() for _ in self._aggregators]
        self._slots = [list[StepBatch]() for _ in self._aggregators]
