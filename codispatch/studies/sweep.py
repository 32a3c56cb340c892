"""Run many variants of a study side by side."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from codispatch.agents.runtime.tasks import Workers, workers
from codispatch.model.errors import InputError, SolveError
from codispatch.model.results import Results
from codispatch.model.schema.study import Study
from codispatch.studies.build.prepare import Prepared, prepare
from codispatch.studies.run import no_progress, run_prepared

Figures = TypeVar("Figures")


def prepare_variant(study: Study) -> Prepared:
    """Prepare a study to run inline, since a sweep spreads whole runs. Call it to find a variant's faults early."""
    return prepare(study.model_copy(update={"placement": "inline"}))


@dataclass(frozen=True)
class Sweep:
    """A pool of workers, each of which runs one study at a time."""

    workers: Workers

    def run(
        self, studies: Sequence[Study], summarise: Callable[[Results], Figures], on_run_end: Callable[[], None]
    ) -> list[Figures | SolveError]:
        """Return each study's summarised results, or the error of a solver that gave up. The other runs go on.

        The data is read here, so that no worker needs the files. `summarise` is a module-level function and runs in the
        worker, so that only what is needed travels back. `on_run_end` is called after each run.
        """
        outcomes = {}
        for position, outcome in self.finish(map(prepare_variant, studies), summarise):
            if isinstance(outcome, InputError):
                raise outcome
            outcomes[position] = outcome
            on_run_end()
        return [outcomes[position] for position in range(len(studies))]

    def finish(
        self, variants: Iterable[Prepared], summarise: Callable[[Results], Figures]
    ) -> Iterator[tuple[int, Figures | SolveError | InputError]]:
        """Run variants from `prepare_variant`, and yield each one's position and outcome as it ends."""
        return self.workers.finish(partial(_run, prepared, summarise) for prepared in variants)


@contextmanager
def sweep(study: Study, address: str | None) -> Iterator[Sweep]:
    """Start a sweep on Ray's workers, or in this process for `placement: inline`. It takes any number of batches."""
    with workers(inline=study.placement == "inline", address=address) as pool:
        yield Sweep(pool)


def common_warnings(summaries: Sequence[dict[str, Any]]) -> list[str]:
    """Return the warnings that every one of the runs has."""
    return [warning for warning in summaries[0]["warnings"] if all(warning in run["warnings"] for run in summaries)]


def _run(prepared: Prepared, summarise: Callable[[Results], Figures]) -> Figures | SolveError | InputError:
    try:
        results = run_prepared(prepared, None, no_progress)
        for name, failure in results.summary["failed"].items():  # Totals that lack a feeder compare with nothing.
            return SolveError(f"{name} failed: {failure['error']}")
        return summarise(results)
    except (SolveError, InputError) as error:  # Raised in a worker, it would arrive wrapped in a traceback.
        return error
