"""What a run gives. docs/results.md describes every column and key."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

RESULTS_FORMAT = 1


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """The tables and the summary of a results folder. `devices` is None if the study turned it off.

    `ticks` is None if a step has one tick, `circuits` if no battery has a circuit, and `groups` if no group or
    phase has a limit.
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
