"""The loop of a run. A round is a plan and the operation up to the next one. It is the unit of work, and of retry."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

from codispatch.agents.island import FeederError, IslandAgent
from codispatch.agents.records import Failure, RoundResult, Validation, with_failure
from codispatch.agents.runtime.island_pool import IslandPool
from codispatch.agents.runtime.link import ActorLostError
from codispatch.agents.state import Arrays
from codispatch.model.errors import ClusterError, CodispatchError, cause_of
from codispatch.model.rounds import Round
from codispatch.model.timeline import Timeline

ATTEMPTS = 4
"""The most attempts at one round. Whatever ends an actor so often in a row, such as a lack of memory, will go on."""

R = TypeVar("R")

Advance = Callable[[IslandPool, Round, Timeline], dict[int, list[RoundResult]]]
"""Takes the islands through a round and its steps, and ends with their `close_round`.

It is run again after a fault, with every island back at the round's start. So it keeps nothing between two calls.
"""


class IslandFailedError(Exception):
    """An island has raised in the middle of work that it shares with others. They must begin again without it."""


def advance_independently(islands: IslandPool, round_: Round, steps: Timeline) -> dict[int, list[RoundResult]]:
    """Take islands that share nothing through a round, in parallel."""
    return islands.ask_all(IslandAgent.advance, round_, steps)


@dataclass(eq=False)
class RunPosition:
    """Where a run stands between two rounds. The keys are islands."""

    done: int = 0  # rounds
    states: dict[int, list[Arrays]] = field(default_factory=dict)  # of a failed island, the last good ones
    failures: dict[int, Failure] = field(default_factory=dict)


class Loop:
    """Runs the rounds from a position, keeps that position up to date, and recovers from faults."""

    def __init__(self, islands: IslandPool, position: RunPosition) -> None:
        self._islands = islands
        self._position = position
        self._at_position = not position.states  # whether the islands are in the position's states
        islands.errors = {island: CodispatchError(failure.cause) for island, failure in position.failures.items()}

    def run(
        self, timeline: Timeline, rounds: Sequence[Round], advance: Advance = advance_independently
    ) -> Iterator[tuple[Timeline, dict[int, list[RoundResult]]]]:
        """Run the rounds that are left. Yield each one's steps, and the results of the islands that got through it."""
        position = self._position
        if not position.states:
            position.states = self.run_with_recovery(partial(self._islands.ask_all, IslandAgent.checkpoint))
        ends_s = [*(round_.horizon.start_s for round_ in rounds[1:]), timeline.end_s]
        for round_, end_s in zip(rounds[position.done :], ends_s[position.done :], strict=True):
            steps = round_.horizon.window(0, round_.horizon.index(end_s))
            results = self.run_with_recovery(partial(advance, self._islands, round_, steps), steps.start_s)
            self._note_failed_islands(steps.start_s)
            position.states |= {island: [feeder.state for feeder in feeders] for island, feeders in results.items()}
            position.done += 1
            yield steps, results

    def validate(self, end_s: int) -> dict[int, list[Validation]]:
        """Check every island against pandapower. One that has failed is checked as far as it came."""

        def validate_all() -> dict[int, list[Validation]]:
            self._restore(list(self._islands.errors))
            return self._islands.ask(IslandAgent.validate, dict.fromkeys(self._position.states, ()))

        validations = self.run_with_recovery(validate_all)
        self._note_failed_islands(end_s)
        return validations

    def run_with_recovery(self, work: Callable[[], R], now_s: int | None = None) -> R:
        """Do some work from the position. If an actor is lost on the way, replace it and begin again.

        With `now_s`, a feeder that fails is switched off from then on, and the rest of its island goes on.
        """
        islands = self._islands
        while True:
            failed_before = set(islands.errors)
            with suppress(IslandFailedError):
                result = self._retry_after_losses(work)
                if not self._switch_off_failed_feeders(now_s):
                    return result
            self._switch_off_failed_feeders(now_s)
            self._at_position = False
            if not islands.working:
                raise next(error for island, error in islands.errors.items() if island not in failed_before)

    def _switch_off_failed_feeders(self, now_s: int | None) -> bool:
        """Mark single feeders as failed in place of their islands, and return whether there were any."""
        errors = self._islands.errors
        affected = [island for island, error in errors.items() if isinstance(error, FeederError)]
        if now_s is None or not affected:
            return False
        for island in affected:
            cause, feeder = errors.pop(island).args
            states = self._position.states[island]
            states[feeder] = with_failure(states[feeder], Failure(cause, now_s))
        return True

    def _retry_after_losses(self, work: Callable[[], R]) -> R:
        errors_before = dict(self._islands.errors)
        for attempt in range(1, ATTEMPTS + 1):
            try:
                if not self._at_position:
                    self._restore(self._islands.working)
                self._at_position = True
                return work()
            except ActorLostError as error:
                loss = error
                self._at_position = False
                self._islands.errors = dict(errors_before)
            if attempt < ATTEMPTS:
                logging.getLogger("codispatch").warning("%s It is replaced, and its round is done again.", loss)
                self._islands.drop_lost_workers()
        cure = "If memory ran out, fewer `workers`, or `placement: packed` or `inline`, need less."
        raise ClusterError(f"{loss} That is {ATTEMPTS} losses in one round, so the run gives up. {cure}")

    def _restore(self, islands: Sequence[int]) -> None:
        states = self._position.states
        self._islands.ask(IslandAgent.restore, {island: (states[island],) for island in islands if island in states})

    def _note_failed_islands(self, from_s: int) -> None:
        """Enter new failures in the position. With no island left, the latest error ends the run."""
        errors = self._islands.errors
        new = [island for island in errors if island not in self._position.failures]
        if new and not self._islands.working:
            raise errors[new[0]]
        self._position.failures |= {island: Failure(cause_of(errors[island]), from_s) for island in new}
