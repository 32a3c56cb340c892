"""The methods of tracking. Each changes a part of `direct`, and the loop knows none of them by name."""

from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, ClassVar

from codispatch.agents.config import RunConfig
from codispatch.agents.team import AgentHandles
from codispatch.coordinator.aggregation.simulate import SolvedSchedule
from codispatch.model.arrays import FloatArray
from codispatch.model.forecast import History
from codispatch.model.plan import Plan, PlanRequest
from codispatch.model.timeline import Timeline

if TYPE_CHECKING:
    from codispatch.agents.control.tick import Decision, Tick

_HOMES = {
    "direct": ("trackers", "Tracker"),
    "schedule": ("trackers", "OnSchedule"),
    "reschedule": ("reschedule", "Rescheduler"),
    "receding": ("reschedule", "Receding"),
    "mpc": ("battery_mpc", "Mpc"),
    "stochastic_mpc": ("stochastic_mpc", "Stochastic"),
}


@dataclass(frozen=True, eq=False)
class Briefing:
    """What a round of planning has learnt."""

    control: RunConfig
    issued_s: int
    history: History
    mean: PlanRequest
    settled: SolvedSchedule
    missing_kw: FloatArray  # (T,) by which the reference lies above the schedules' import


class Tracker:
    """`direct`. One is made for each plan, and keeps nothing from one call to the next."""

    follows_plan: ClassVar[bool] = True

    def __init__(self, briefing: Briefing) -> None:
        self._options = briefing.control.track

    def offset_kw(self, team: AgentHandles, control: RunConfig, plan: Plan, ticks: Timeline) -> float:
        """How far a step's reference lies off the plan."""
        return 0.0

    def aim_kva(self, tick: "Tick", target_kva: complex) -> complex:
        """What a tick aims at, before anything is decided. The target is the mean for the rest of its step."""
        return target_kva

    def decide(self, tick: "Tick", target_kva: complex, recent_levels: FloatArray) -> "Decision":
        return tick.decide(tick.span, target_kva)


class OnSchedule(Tracker):
    """Every unit does as it was scheduled, whatever the load."""

    follows_plan = False

    def aim_kva(self, tick: "Tick", target_kva: complex) -> complex:
        return complex(tick.outlook.grid_under(tick.span.scheduled_command).import_kva[0])


def tracker_class(method: str) -> type[Tracker]:
    """A tracker's solvers are imported only where it runs."""
    module, name = _HOMES[method]
    return getattr(import_module(f"codispatch.agents.control.{module}"), name)
