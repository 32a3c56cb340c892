"""When plans are made, and what each covers."""

from dataclasses import dataclass

from codispatch.model.timeline import DAY_S, END_OF_TIME_S, Timeline

REPLAN_HORIZON_S = DAY_S


@dataclass(frozen=True)
class Round:
    """One plan. Its horizon runs from the gate, through the steps that it commits, to the end of the lookahead."""

    issued_s: int
    horizon: Timeline
    committed: Timeline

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


def daily_rounds(run: Timeline, *, gate_s: int, lookahead_s: int) -> list[Round]:
    """A plan for each local day. The first is issued before the run, and finds the devices in their initial state."""
    rounds = []
    for _, day in run.days():
        issued_s = day.start_s - gate_s
        first = max(run.index(issued_s), 0)
        rounds.append(Round(issued_s, run.window(first, run.index(day.end_s + lookahead_s) - first), day))
    return rounds
