"""Run many variants of a study side by side."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from codispatch.agents.runtime.tasks import Workers, workers
from codispatch.model.errors import InputError, SolveError
from codispatch.model.results import Results
from codispatch.model.schema.study import Study
from codispatch.studies.build.prepare import Prepared, prepare
from codispatch.studies.run import run_prepared

Digest = TypeVar("Digest")


def prepare_variant(study: Study) -> Prepared:
    """As a sweep runs it: inline, since the runs are what is spread. Call it to find a variant's faults early."""
    return prepare(study.model_copy(update={"placement": "inline"}))


@dataclass(frozen=True)
class Sweep:
    workers: Workers

    def run(
        self, studies: Sequence[Study], digest: Callable[[Results], Digest], ended: Callable[[], None]
    ) -> list[Digest | SolveError]:
        """For each study, the digest of its results, or the error of a solver that gave up: the others go on.

        The data is read here, so that no worker needs the files. `digest` is a module's function and runs in the
        worker, so that only what is needed travels back. `ended` is called after each run.
        """
        outcomes = {}
        for position, outcome in self.finish(map(prepare_variant, studies), digest):
            if isinstance(outcome, InputError):
                raise outcome
            outcomes[position] = outcome
            ended()
        return [outcomes[position] for position in range(len(studies))]

    def finish(
        self, variants: Iterable[Prepared], digest: Callable[[Results], Digest]
    ) -> Iterator[tuple[int, Digest | SolveError | InputError]]:
        """The position and the outcome of each of `prepare_variant`'s runs, in the order in which they end."""
        return self.workers.finish(partial(_run, prepared, digest) for prepared in variants)


@contextmanager
def sweep(study: Study, address: str | None) -> Iterator[Sweep]:
    """On Ray's workers, unless the study says `placement: inline`. One sweep takes any number of batches."""
    with workers(inline=study.placement == "inline", address=address) as hands:
        yield Sweep(hands)


def _run(prepared: Prepared, digest: Callable[[Results], Digest]) -> Digest | SolveError | InputError:
    try:
        results = run_prepared(prepared, None, lambda doing, share: None)
        for name, failure in results.summary["failed"].items():  # Totals that lack a feeder compare with nothing.
            return SolveError(f"{name} failed: {failure['error']}")
        return digest(results)
    except (SolveError, InputError) as error:  # Raised in a worker, it would arrive wrapped in a traceback.
        return error
