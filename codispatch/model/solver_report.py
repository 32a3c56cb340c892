"""Which solver made a plan, and which fallbacks it needed."""

from dataclasses import dataclass
from enum import StrEnum


class Fallback(StrEnum):
    """A departure from the usual way of making a plan.

    Each is a boolean column of the plans table. Its value is its wording in the `solver` column.
    """

    STRUCTURED_FAILED = "after structured failed"  # Clarabel took over from the structured solver
    STRUCTURED_SLOWER = "as it is faster here"  # Clarabel was chosen for a problem of this size
    INACCURATE = "inaccurate"  # the solver stopped short of its full accuracy
    SOFTENED = "softened"  # the storage cannot cover the worst case, so its bounds became penalties
    OUT_OF_REACH = "out of reach"  # a plug-in planner asked for an import that the devices are far from reaching

    @property
    def column(self) -> str:
        """The name of the flag's column in the plans table."""
        return self.name.lower()


@dataclass(frozen=True)
class SolverReport:
    """A solver's name, and the fallbacks that it needed."""

    name: str
    fallbacks: frozenset[Fallback] = frozenset()

    def with_fallback(self, fallback: Fallback, *, when: bool = True) -> "SolverReport":
        """Return the report with one more fallback, if `when` is true."""
        return SolverReport(self.name, self.fallbacks | {fallback}) if when else self

    @property
    def label(self) -> str:
        """The text for people to read, such as "clarabel, inaccurate"."""
        return ", ".join([self.name, *(fallback for fallback in Fallback if fallback in self.fallbacks)])
