"""The one loop. A round is a plan and the operation up to the next one. It is the unit of work, and of retry."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

from codispatch.agents.island import FeederError, IslandAgent
from codispatch.agents.records import Failure, RoundResult, Validation, marked
from codispatch.agents.runtime.island_pool import IslandPool
from codispatch.agents.runtime.link import ActorLostError
from codispatch.agents.state import Arrays
from codispatch.model.errors import ClusterError, CodispatchError, cause_of
from codispatch.model.rounds import Round
from codispatch.model.timeline import Timeline

ATTEMPTS = 4
"""At one round. Whatever ends an actor so often in a row, such as a lack of memory, will go on doing so."""

R = TypeVar("R")

Advance = Callable[[IslandPool, Round, Timeline], dict[int, list[RoundResult]]]
"""Takes the islands through a round and its steps, and ends with their `close`.

It is run again after a fault, with every island back at the round's start. So it keeps nothing between two calls.
"""


class IslandFailedError(Exception):
    """An island has raised in the middle of work that it shares with others. They must begin again without it."""


def advance_independently(islands: IslandPool, round_: Round, steps: Timeline) -> dict[int, list[RoundResult]]:
    """For islands that share nothing."""
    return islands.ask_all(IslandAgent.advance, round_, steps)


@dataclass(eq=False)
class RunPosition:
    """Where a run stands between two rounds. Keys are islands."""

    done: int = 0  # rounds
    states: dict[int, list[Arrays]] = field(default_factory=dict)  # of a failed island, the last good ones
    failures: dict[int, Failure] = field(default_factory=dict)


class Loop:
    def __init__(self, islands: IslandPool, position: RunPosition) -> None:
        """The position is kept up to date."""
        self._islands, self._position, self._in_place = islands, position, not position.states
        islands.errors = {island: CodispatchError(own.cause) for island, own in position.failures.items()}

    def run(
        self, timeline: Timeline, rounds: Sequence[Round], advance: Advance = advance_independently
    ) -> Iterator[tuple[Timeline, dict[int, list[RoundResult]]]]:
        """The steps of each round that is left, and the laps of the islands that got through it."""
        position, islands = self._position, self._islands
        if not position.states:
            position.states = self.run_with_recovery(partial(islands.ask_all, IslandAgent.checkpoint))
        ends_s = [*(round_.horizon.start_s for round_ in rounds[1:]), timeline.end_s]
        for round_, end_s in zip(rounds[position.done :], ends_s[position.done :], strict=True):
            steps = round_.horizon.window(0, round_.horizon.index(end_s))
            laps = self.run_with_recovery(partial(advance, islands, round_, steps), steps.start_s)
            self._note_failures(steps.start_s)
            position.states |= {island: [lap.state for lap in own] for island, own in laps.items()}
            position.done += 1
            yield steps, laps

    def validate(self, end_s: int) -> dict[int, list[Validation]]:
        """Islands that have failed are audited too, as far as they came."""
        islands, states = self._islands, self._position.states

        def work() -> dict[int, list[Validation]]:
            islands.ask(
                IslandAgent.restore, {island: (states[island],) for island in islands.errors if island in states}
            )
            return islands.ask(IslandAgent.validate, dict.fromkeys(states, ()))

        audits = self.run_with_recovery(work)
        self._note_failures(end_s)
        return audits

    def run_with_recovery(self, work: Callable[[], R], now_s: int | None = None) -> R:
        """Do some work from the position. If an actor is lost on the way, replace it and begin again.

        With `now_s`, a feeder that fails is switched off from then on, and the rest of its island goes on.
        """
        islands = self._islands
        while True:
            failed = set(islands.errors)
            with suppress(IslandFailedError):
                result = self._despite_losses(work)
                if not self._trip(now_s):
                    return result
            self._trip(now_s)
            self._in_place = False
            if not islands.working:
                raise next(error for island, error in islands.errors.items() if island not in failed)

    def _trip(self, now_s: int | None) -> bool:
        raised, states = self._islands.errors, self._position.states
        tripped = [island for island, error in raised.items() if isinstance(error, FeederError)]
        if now_s is None or not tripped:
            return False
        for island in tripped:
            cause, place = raised.pop(island).args
            states[island][place] = marked(states[island][place], Failure(cause, now_s))
        return True

    def _despite_losses(self, work: Callable[[], R]) -> R:
        islands, states, raised = self._islands, self._position.states, dict(self._islands.errors)
        for attempt in range(1, ATTEMPTS + 1):
            try:
                if not self._in_place:
                    islands.ask(IslandAgent.restore, {own: (states[own],) for own in islands.working if own in states})
                self._in_place = True
                return work()
            except ActorLostError as error:
                lost, self._in_place, islands.errors = error, False, dict(raised)
            if attempt < ATTEMPTS:
                logging.getLogger("codispatch").warning("%s It is replaced, and its round is done again.", lost)
                islands.mend()
        cure = "If memory ran out, fewer `workers`, or `placement: packed` or `inline`, need less."
        raise ClusterError(f"{lost} That is {ATTEMPTS} losses in one round, so the run gives up. {cure}")

    def _note_failures(self, from_s: int) -> None:
        """With no island left there is nothing to go on with, and the latest error is the run's."""
        failures, raised = self._position.failures, self._islands.errors
        new = [island for island in raised if island not in failures]
        if new and not self._islands.working:
            raise raised[new[0]]
        failures |= {island: Failure(cause_of(raised[island]), from_s) for island in new}
