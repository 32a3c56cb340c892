"""The island agent: feeders that are simulated together, and so stay in one actor. The loop talks to no other."""

from collections.abc import Sequence

from codispatch.agents.aggregator import AggregatorAgent
from codispatch.agents.carried import Arrays, prefixed, under
from codispatch.agents.evidence import Evidence
from codispatch.agents.records import Audit, FeederState, Lap, Slot
from codispatch.model.plan import Plan
from codispatch.model.rounds import Round
from codispatch.model.timeline import HOUR_S, Timeline

_SLOT_S = 6 * HOUR_S  # Of operation at a time, which bounds the load flows that are solved together.


class IslandAgent:
    """Every answer has an item for each feeder. It writes down what `plan` and `operate` give, until `close`."""

    def __init__(self, aggregators: Sequence[AggregatorAgent], evidence: Sequence[Evidence]) -> None:
        self._aggregators, self._evidence = aggregators, evidence
        self._forget()

    def advance(self, round_: Round, steps: Timeline) -> list[Lap]:
        """A whole round in one call, for an island that shares nothing with others."""
        self.plan(round_)
        per_slot = _SLOT_S // steps.step_s
        for first in range(0, steps.steps, per_slot):
            self.operate(steps.window(first, min(per_slot, steps.steps - first)))
        return self.close()

    def plan(self, round_: Round) -> list[Plan]:
        plans = [aggregator.plan(round_) for aggregator in self._aggregators]
        for planned, plan in zip(self._planned, plans, strict=True):
            planned.append((round_, plan))
        return plans

    def operate(self, steps: Timeline) -> list[Slot]:
        slots = [aggregator.operate(steps) for aggregator in self._aggregators]
        for feeder, slot in enumerate(slots):
            self._planned[feeder] += slot.alerts
            self._slots[feeder].append(slot)
            self._evidence[feeder].note(steps.start_s, slot)
        return slots

    def close(self) -> list[Lap]:
        """End the round."""
        parts = zip(self._planned, self._slots, self.dump(), strict=True)
        laps = [Lap(planned, Slot.join(slots) if slots else None, state) for planned, slots, state in parts]
        self._forget()
        return laps

    def audit(self) -> list[Audit]:
        parts = zip(self._aggregators, self._evidence, strict=True)
        return [Audit(*evidence.audit(), aggregator.energies_kwh()) for aggregator, evidence in parts]

    def dump(self) -> list[Arrays]:
        """Between two rounds."""
        parts = zip(self._aggregators, self._evidence, strict=True)
        return [aggregator.carried() | prefixed("case", evidence.cases) for aggregator, evidence in parts]

    def load(self, states: Sequence[Arrays]) -> None:
        """Also drops a round that was begun."""
        for aggregator, evidence, state in zip(self._aggregators, self._evidence, states, strict=True):
            aggregator.restore(state)
            evidence.cases = under("case", state)
        self._forget()

    def in_full(self) -> list[FeederState]:
        """With the plans in force, and the devices' schedules."""
        return [aggregator.dump() for aggregator in self._aggregators]

    def _forget(self) -> None:
        self._planned = [list[tuple[Round, Plan]]() for _ in self._aggregators]
        self._slots = [list[Slot]() for _ in self._aggregators]
