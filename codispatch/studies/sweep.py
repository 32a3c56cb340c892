"""Run many variants of a study side by side."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import partial
from math import nan
from typing import Any

from codispatch.agents.runtime.tasks import ParallelMap, parallel_map
from codispatch.model.errors import InputError, SolveError
from codispatch.model.results import Results
from codispatch.model.schema.study import Study
from codispatch.report.metrics import as_committed
from codispatch.studies.build.prepare import Prepared, prepare
from codispatch.studies.run import no_progress, run_prepared


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a worker sends back of a run. A run that failed has only its `error`."""

    figures: dict[str, Any] = field(default_factory=dict)  # its row of the command's table
    summary: dict[str, Any] = field(default_factory=dict)  # judged by what its feeders committed
    error: SolveError | InputError | None = None

    def figure(self, name: str) -> Any:
        """Return one of the figures, or NaN if the run lacks it."""
        return nan if self.figures.get(name) is None else self.figures[name]

    @property
    def warnings(self) -> list[str]:
        """The run's warnings, or the reason why it failed."""
        return [f"The run failed: {self.error}"] if self.error else self.summary.get("warnings", [])


Sweep = ParallelMap[Prepared, Outcome]
"""Runs variants from `prepare_variant`, and yields each one's position and outcome as it ends."""


def prepare_variant(study: Study) -> Prepared:
    """Prepare a study to run inline, since a sweep spreads whole runs. Its files are read here, and by no worker."""
    return prepare(study.model_copy(update={"placement": "inline"}))


def sweep(study: Study, address: str | None, figures_of: Callable[[Results], Any]) -> AbstractContextManager[Sweep]:
    """Start a sweep on Ray's workers, or in this process for `placement: inline`.

    `figures_of` is a module-level function. It runs in the worker, so that only what is needed travels back.
    """
    return parallel_map(partial(_run, figures_of), inline=study.placement == "inline", address=address)


def common_warnings(summaries: Sequence[dict[str, Any]]) -> list[str]:
    """Return the warnings that every one of the runs has."""
    return [warning for warning in summaries[0]["warnings"] if all(warning in run["warnings"] for run in summaries)]


def _run(figures_of: Callable[[Results], dict[str, Any]], prepared: Prepared) -> Outcome:
    try:
        results = run_prepared(prepared, None, no_progress)
        for name, failure in results.summary["failed"].items():  # Totals that lack a feeder compare with nothing.
            raise SolveError(f"{name} failed: {failure['error']}")
        return Outcome(figures_of(results), as_committed(results.summary))
    except (SolveError, InputError) as error:  # Raised in a worker, it would arrive wrapped in a traceback.
        return Outcome(error=error.with_traceback(None))  # The traceback would keep the run's tables in memory.
