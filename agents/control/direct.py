"""The trackers `direct` and `schedule`. Every other tracker extends `direct`, and changes a part of it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from codispatch.agents.config import RunConfig
from codispatch.agents.control.observation import Decision, FleetState, Observation
from codispatch.agents.handles import FeederView
from codispatch.coordinator.aggregation.simulate import SolvedSchedule
from codispatch.coordinator.planning.reliability import estimate_reliability
from codispatch.model.arrays import FloatArray
from codispatch.model.device_protocol import SetPoints
from codispatch.model.forecast import History
from codispatch.model.grid_model import GridModel
from codispatch.model.plan import Plan, PlanRequest
from codispatch.model.timeline import Timeline

if TYPE_CHECKING:
    from codispatch.coordinator.tracking.economic.limit_reserve import LimitReserve


@dataclass(frozen=True, eq=False)
class TrackerInputs:
    """What a round of planning passes on to its tracker."""

    config: RunConfig
    issued_s: int
    history: History
    mean: PlanRequest  # for the mean of the scenarios
    solved: SolvedSchedule
    grid: GridModel  # the load flow of those schedules
    missing_kw: FloatArray  # (T,) by which the reference lies above the schedules' import
    reserve: "LimitReserve | None"


class Tracker:
    """The tracker `direct`: it asks the fleet for the whole difference between the target and the load, at once.

    A tracker is made for each plan. It only reads, returns what it chose, and keeps nothing from one call to the next.
    """

    follows_plan: ClassVar[bool] = True

    def __init__(self, inputs: TrackerInputs) -> None:
        self._options = inputs.config.track

    def on_plan_probability(self, inputs: TrackerInputs) -> FloatArray:
        """Return the probability that each step will be on plan. The forecast must have a spread."""
        mean = inputs.mean
        return estimate_reliability(inputs.solved.reserve_margin, mean.ports, inputs.missing_kw, mean.tracking).on_plan

    def look_ahead(self, feeder: FeederView, plan: Plan, ticks: Timeline) -> tuple[float, SetPoints | None]:
        """Return by how many kW a step's reference lies above the plan, and any targets for single units in it."""
        return 0.0, None

    def decide(self, observation: Observation, target_kva: complex) -> Decision:
        """Decide a tick. The target is the mean import wanted over the rest of its step."""
        return self.decide_directly(observation, target_kva)

    def decide_directly(self, observation: Observation, target_kva: complex) -> Decision:
        """Decide a tick without any MPC. Offers to the city coordinator rest on this."""
        return observation.dispatch(target_kva)

    def revise(self, observation: Observation, decision: Decision, fleet: FleetState, target_kva: complex) -> Decision:
        """Revise a decision for a fleet in which some cars have been fixed. The other units take the difference."""
        return observation.redispatch(decision, fleet)


class ScheduleTracker(Tracker):
    """The tracker `schedule`: every unit does as it was scheduled, whatever the load."""

    follows_plan = False

    def decide_directly(self, observation: Observation, target_kva: complex) -> Decision:
        """Aim at the import that the schedules lead to, in place of the target."""
        scheduled = observation.grid_under(observation.fleet.power_range.scheduled_command)
        return observation.dispatch(complex(scheduled.import_kva[0]))
