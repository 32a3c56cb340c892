"""The messages between the server and the planner's process."""

from dataclasses import dataclass, field

from codispatch.live.storage.records import CommittedPlan
from codispatch.live.storage.sessions import Session


@dataclass(frozen=True)
class ConnectedCar:
    """A car that is plugged in and can be controlled."""

    session: Session
    phases: int
    max_power_kw: float
    full: bool


@dataclass(frozen=True)
class Snapshot:
    """The site as it is measured. A car or battery that cannot be controlled now counts as part of the load."""

    now_s: int
    sources_kw: dict[str, float]  # what each load consumes, and each PV plant generates
    cars: tuple[ConnectedCar, ...]
    soc: dict[str, float]  # of every battery that has ever answered
    controllable: frozenset[str]  # the batteries that follow set-points now
    step_mean_kw: float  # the mean import of the step so far
    step_measured_s: float  # the time that this mean covers
    import_kw: float  # the grid operator's limit; infinite without one


@dataclass(frozen=True)
class Advice:
    """The planner's set-points for one tick. Without `reference_kw` no plan is active; `note` or `fault` says why."""

    time_s: int
    reference_kw: float | None = None  # the planned import of this step
    cars_kw: dict[int, float] = field(default_factory=dict)  # by the session's id
    batteries_kw: dict[str, float] = field(default_factory=dict)
    plans: list[CommittedPlan] = field(default_factory=list)  # new ones, which count once they are stored
    note: str = ""
    fault: str = ""  # raises the alarm `planner`
