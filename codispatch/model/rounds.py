"""When plans are made, what each covers, and what stands committed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from codispatch.model.arrays import ComplexArray, IntArray, Rows, find
from codispatch.model.timeline import END_OF_TIME_S, Timeline


@dataclass(frozen=True)
class Round:
    """One plan. Its horizon holds the steps that it inherits, those that it commits, and a lookahead."""

    issued_s: int
    horizon: Timeline
    committed: Timeline
    kind: Literal["day", "replan"] = "day"

    def known_until_s(self, *, foresight: bool) -> int:
        """Up to when measurements and cars are known."""
        return END_OF_TIME_S if foresight else self.issued_s

    def priced_until_s(self, *, foresight: bool) -> int:
        return END_OF_TIME_S if foresight else self.committed.end_s

    @property
    def inherited_steps(self) -> int:
        return self.horizon.index(self.committed.start_s)

    @property
    def committed_steps(self) -> slice:
        return slice(self.inherited_steps, self.inherited_steps + self.committed.steps)


@dataclass(frozen=True, eq=False)
class Commitment(Rows):
    """The last word on each step, in order of time."""

    start_s: IntArray
    power_kva: ComplexArray

    @classmethod
    def none(cls) -> "Commitment":
        return cls(np.zeros(0, dtype=np.int64), np.zeros(0, dtype=complex))

    def on(self, timeline: Timeline) -> ComplexArray:
        """The power of those steps that are committed."""
        return self.power_kva[find(self.start_s, timeline.starts_s)[1]]

    def revised(self, round_: Round, horizon_kva: ComplexArray) -> "Commitment":
        """With a round's plan in force. Of the past, only the last step is kept."""
        steps, start_s = round_.committed, self.start_s
        before = (start_s >= round_.horizon.start_s - steps.step_s) & (start_s < steps.start_s)
        new = Commitment(steps.starts_s, horizon_kva[round_.committed_steps])
        return Commitment.join([self.take(before), new, self.take(start_s >= steps.end_s)])


def daily_rounds(run: Timeline, *, gate_s: int, lookahead_s: int) -> list[Round]:
    """A plan for each local day. The first is issued before the run, and finds the devices in their initial state."""
    rounds = []
    for _, day in run.days():
        issued_s = day.start_s - gate_s
        first = max(run.index(issued_s), 0)
        rounds.append(Round(issued_s, run.window(first, run.index(day.end_s + lookahead_s) - first), day))
    return rounds


def with_replans(daily: Sequence[Round], *, every_s: int, fixed: int, horizon_s: int) -> list[Round]:
    """Add the re-dispatch of Stai et al. (2020), section 4. At a gate, the replan comes before the next day's plan."""
    return sorted([*_replans(daily, every_s, fixed, horizon_s), *daily], key=lambda round_: round_.issued_s)


def _replans(daily: Sequence[Round], every_s: int, fixed: int, horizon_s: int) -> Iterator[Round]:
    """Counted from each midnight. A replan revises the days that have had their gate, and only looks at the next."""
    for index, today in enumerate(daily):
        day = today.committed
        for first in range(0, day.steps, every_s // day.step_s):
            horizon = day.window(first, horizon_s // day.step_s)
            issued = [own.committed.end_s for own in daily[index : index + 2] if own.issued_s < horizon.start_s]
            steps = horizon.index(min(max(issued, default=0), horizon.end_s)) - fixed
            if steps > 0:
                yield Round(horizon.start_s, horizon, horizon.window(fixed, steps), "replan")
