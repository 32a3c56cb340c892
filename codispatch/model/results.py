"""The results of a run. docs/results.md describes every column and key."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from codispatch.model.results_display import headline, summary_html

if TYPE_CHECKING:
    import pandas as pd

RESULTS_FORMAT = 1


class LazyTable(ABC):
    """A table of `Results` that is read when it is first used."""

    @abstractmethod
    def frame(self) -> "pd.DataFrame":
        """Return the table."""


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """The tables and the summary of a results folder. `devices` is None if the study turned it off.

    `ticks` is None if a step has one tick, `circuits` if no battery has a circuit, `groups` if no group or phase has
    a limit, and `shared` if the feeders share no limit and no trunk. `violations` and `extremes` are None without a
    network, and in results of release 0.1.0. So are `buses` and `branches`, also if they are too long or turned off.
    A long table of a run is read from its file when it is first used.
    """

    feeders: "pd.DataFrame"
    devices: "pd.DataFrame | None"
    sessions: "pd.DataFrame"
    plans: "pd.DataFrame"
    issued: "pd.DataFrame"
    summary: dict[str, Any]
    ticks: "pd.DataFrame | None" = None
    circuits: "pd.DataFrame | None" = None
    groups: "pd.DataFrame | None" = None
    shared: "pd.DataFrame | None" = None
    geometry: "pd.DataFrame | None" = None  # if the network's lines have coordinates
    buses: "pd.DataFrame | None" = None
    branches: "pd.DataFrame | None" = None
    violations: "pd.DataFrame | None" = None
    extremes: "pd.DataFrame | None" = None
    taps: "pd.DataFrame | None" = None  # if a tap changer has a controller

    def __getattribute__(self, name: str) -> Any:
        value = object.__getattribute__(self, name)
        return value.frame() if isinstance(value, LazyTable) else value

    def __repr__(self) -> str:
        return f"<{headline(self.summary)}>"

    def _repr_html_(self) -> str:
        tables = [name for name, table in vars(self).items() if name != "summary" and table is not None]
        return summary_html(self.summary, tables)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in vars(self)}


def with_tables(results: Results, tables: Mapping[str, "pd.DataFrame | LazyTable"]) -> Results:
    """Return the results with some tables replaced. Unlike `dataclasses.replace`, this reads no lazy table."""
    return Results(**{**vars(results), **tables})
