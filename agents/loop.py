"""The one loop: plan at every gate, operate in between, and audit the flows at the end."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from codispatch.agents.aggregator import AggregatorAgent
from codispatch.agents.link import Link
from codispatch.agents.records import Commitment, FeederRecord, FeederState, Slot
from codispatch.model.rounds import Round
from codispatch.model.timeline import HOUR_S, Timeline

_SLOT_S = 6 * HOUR_S  # Of operation in one call.

Progress = Callable[[str, float], None]
"""Hears what is being done, and the share of the run that is behind."""


@dataclass(eq=False)
class _Running:
    aggregator: Link[AggregatorAgent]
    state: FeederState
    commitments: list[Commitment] = field(default_factory=list)
    slots: list[Slot] = field(default_factory=list)


def run_loop(
    aggregators: Sequence[Link[AggregatorAgent]], timeline: Timeline, rounds: Sequence[Round], progress: Progress
) -> list[FeederRecord]:
    """Advance all feeders side by side."""
    states = [link.send(AggregatorAgent.initial_state) for link in aggregators]
    feeders = [_Running(link, state()) for link, state in zip(aggregators, states, strict=True)]
    ends_s = [*(round_.horizon.start_s for round_ in rounds[1:]), timeline.end_s]
    for done, (round_, end_s) in enumerate(zip(rounds, ends_s, strict=True)):
        day = round_.committed.days()[0][0]
        progress(f"Planning {day}", done / (len(rounds) + 0.5))
        _plan(feeders, round_)
        slots = list(_slots(round_.horizon, end_s))
        for index, slot in enumerate(slots):
            progress(f"Following the plan for {day}", (done + 0.6 + 0.4 * index / len(slots)) / (len(rounds) + 0.5))
            _operate(feeders, slot)
    progress("Checking the load flows", len(rounds) / (len(rounds) + 0.5))
    whole = [Slot.join(feeder.slots) for feeder in feeders]
    audits = [f.aggregator.send(AggregatorAgent.audit, slot) for f, slot in zip(feeders, whole, strict=True)]
    return [FeederRecord(f.commitments, slot, *audit()) for f, slot, audit in zip(feeders, whole, audits, strict=True)]


def _slots(horizon: Timeline, end_s: int) -> Iterator[Timeline]:
    steps, per_slot = horizon.index(end_s), _SLOT_S // horizon.step_s
    for first in range(0, steps, per_slot):
        yield horizon.window(first, min(per_slot, steps - first))


def _plan(feeders: list[_Running], round_: Round) -> None:
    pending = [feeder.aggregator.send(AggregatorAgent.plan, feeder.state, round_) for feeder in feeders]
    for feeder, answer in zip(feeders, pending, strict=True):
        feeder.state = answer()
        assert feeder.state.plan is not None
        feeder.commitments.append(Commitment.of(feeder.state.plan, round_))


def _operate(feeders: list[_Running], steps: Timeline) -> None:
    pending = [feeder.aggregator.send(AggregatorAgent.operate, feeder.state, steps) for feeder in feeders]
    for feeder, answer in zip(feeders, pending, strict=True):
        feeder.state, slot = answer()
        feeder.slots.append(slot)
