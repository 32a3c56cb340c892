"""What the server tells the planner's process, and what it hears back."""

from dataclasses import dataclass, field

from codispatch.live.storage.records import CommittedPlan
from codispatch.live.storage.sessions import Session


@dataclass(frozen=True)
class ConnectedCar:
    session: Session
    phases: int
    max_power_kw: float
    full: bool


@dataclass(frozen=True)
class Snapshot:
    """The site as it is measured. What cannot be steered now is no car or battery here, but part of the load."""

    now_s: int
    sources_kw: dict[str, float]
    cars: tuple[ConnectedCar, ...]
    soc: dict[str, float]  # of every battery that has ever answered
    controllable: frozenset[str]  # the batteries that follow
    step_mean_kw: float  # the mean import of the step so far
    step_measured_s: float  # over how long
    import_kw: float  # the grid operator's limit; infinite without one


@dataclass(frozen=True)
class Advice:
    """Without a reference there is no plan in force, and `note` or `fault` says why."""

    time_s: int
    reference_kw: float | None = None
    cars_kw: dict[int, float] = field(default_factory=dict)  # by session
    batteries_kw: dict[str, float] = field(default_factory=dict)
    plans: list[CommittedPlan] = field(default_factory=list)  # new ones, which count once they are stored
    note: str = ""
    fault: str = ""
