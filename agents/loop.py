"""The one loop: plan at every gate and every replan, operate in between, and audit the flows at the end."""

from collections.abc import Callable, Iterator, Sequence

from codispatch.agents.aggregator import AggregatorAgent
from codispatch.agents.link import Link, answers, ask_all
from codispatch.agents.records import FeederRecord, Slot
from codispatch.model.plan import Plan
from codispatch.model.rounds import Round
from codispatch.model.timeline import HOUR_S, Timeline, local_time

_SLOT_S = 6 * HOUR_S  # Of operation in one call.

Progress = Callable[[str, float], None]
"""Hears what is being done, and the share of the run that is behind."""


def run_loop(
    aggregators: Sequence[Link[AggregatorAgent]], timeline: Timeline, rounds: Sequence[Round], progress: Progress
) -> list[FeederRecord]:
    """Advance all feeders side by side."""
    planned, slots = [list[tuple[Round, Plan]]() for _ in aggregators], []
    ends_s = [*(round_.horizon.start_s for round_ in rounds[1:]), timeline.end_s]
    work = len(rounds) + 0.5
    for done, (round_, end_s) in enumerate(zip(rounds, ends_s, strict=True)):
        day = local_time(round_.scheduled_from_s, timeline.zone).date()
        progress(f"Planning {day}", done / work)
        for own, plan in zip(planned, ask_all(aggregators, AggregatorAgent.plan, round_), strict=True):
            own.append((round_, plan))
        windows = list(_slots(round_.horizon, end_s))
        for index, steps in enumerate(windows):
            progress(f"Following the plan for {day}", (done + 0.6 + 0.4 * index / len(windows)) / work)
            slots.append(ask_all(aggregators, AggregatorAgent.operate, steps))
            for own, slot in zip(planned, slots[-1], strict=True):
                own += slot.alerts
    progress("Checking the load flows", len(rounds) / work)
    runs = [Slot.join(own) for own in zip(*slots, strict=True)]
    audits = answers([link.send(AggregatorAgent.audit, run) for link, run in zip(aggregators, runs, strict=True)])
    return [
        FeederRecord([round_ for round_, _ in own], [plan for _, plan in own], run, audit)
        for own, run, audit in zip(planned, runs, audits, strict=True)
    ]


def _slots(horizon: Timeline, end_s: int) -> Iterator[Timeline]:
    steps, per_slot = horizon.index(end_s), _SLOT_S // horizon.step_s
    for first in range(0, steps, per_slot):
        yield horizon.window(first, min(per_slot, steps - first))
