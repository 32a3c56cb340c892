"""Turn one set-point for a fleet into one for each unit."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from codispatch.coordinator.level_rule import level_rule
from codispatch.model.arrays import BoolArray, FloatArray
from codispatch.model.flexibility import Flexibility


@dataclass(frozen=True, eq=False)
class Aim:
    """What the plan has in mind for each unit in one step. All is zero for a unit that it does not know."""

    scheduled: BoolArray
    catch_up_kw: FloatArray  # leads from the present energy to the planned one
    power_kw: FloatArray
    reactive_kvar: FloatArray

    @classmethod
    def none(cls, units: int) -> "Aim":
        return cls(np.zeros(units, dtype=bool), *[np.zeros(units)] * 3)


@dataclass(frozen=True, eq=False)
class Room:
    """What each unit can do in one step, from the energy that it has."""

    units: Flexibility
    step: int
    energy_kwh: FloatArray
    floor_kw: FloatArray  # the least it can take
    low_kw: FloatArray  # the least that keeps its due energy within reach
    high_kw: FloatArray
    aim: Aim

    @classmethod
    def of(cls, units: Flexibility, step: int, energy_kwh: FloatArray) -> "Room":
        floor_kw, low_kw, high_kw = (
            units.power_to_reach_kw(step, energy_kwh, bound_kwh[:, step])
            for bound_kwh in (units.energy_min_kwh, units.energy_due_kwh, units.energy_max_kwh)
        )
        return cls(units, step, energy_kwh, floor_kw, low_kw, high_kw, Aim.none(len(units)))

    def pinned(self, rows: BoolArray, power_kw: FloatArray) -> "Room":
        """With some units held at a given power."""
        floor_kw, low_kw, high_kw = np.where(rows, power_kw, [self.floor_kw, self.low_kw, self.high_kw])
        return replace(self, floor_kw=floor_kw, low_kw=low_kw, high_kw=high_kw)

    def nearest_kw(self, total_kw: float, *, most_kw: float) -> float:
        """The total nearest to the one asked for. Due energy comes before that, and the limit `most_kw` before both."""
        total_kw = min(max(total_kw, self.low_kw.sum()), self.high_kw.sum(), most_kw)
        return max(total_kw, self.floor_kw.sum())


Rule = Callable[[Room, float], FloatArray]
"""Shares a total that lies between the sums of `low_kw` and `high_kw`."""


def disperse(rule: Rule, room: Room, total_kw: float) -> FloatArray:
    """Share by the rule. If a limit leaves too little for all that is due, the units share the cut evenly."""
    if total_kw < room.low_kw.sum():
        return level_rule(room.low_kw, room.units.rated_kw, room.floor_kw, room.low_kw, total_kw)
    return rule(room, total_kw)


def follow_plan(room: Room, total_kw: float) -> FloatArray:
    """Steer each unit to its planned energy. Cars without a schedule take what is left, by least laxity."""
    known, aim, rated_kw = room.aim.scheduled, room.aim, room.units.rated_kw
    power_kw = np.clip(aim.catch_up_kw, room.low_kw, room.high_kw)
    urgency_kw = rated_kw[~known] * (1 - room.units.laxity_h[~known] / room.units.step_h)
    power_kw[~known] = level_rule(
        urgency_kw, rated_kw[~known], room.low_kw[~known], room.high_kw[~known], total_kw - power_kw[known].sum()
    )
    total_kw -= power_kw[~known].sum()
    # No unit runs against the others further than the plan has it do: evening out energies only burns some.
    low_kw, high_kw, planned_kw = room.low_kw[known], room.high_kw[known], aim.power_kw[known]
    against_kw = np.clip(np.minimum(planned_kw, 0), low_kw, high_kw)
    along_kw = np.clip(np.maximum(planned_kw, 0), low_kw, high_kw)
    if total_kw >= against_kw.sum():
        low_kw = against_kw
    if total_kw <= along_kw.sum():
        high_kw = along_kw
    power_kw[known] = level_rule(aim.catch_up_kw[known], rated_kw[known], low_kw, high_kw, total_kw)
    return power_kw


def consistent(room: Room, total_kw: float) -> FloatArray:
    """Leave the fleet the most power, up and down, for the following step.

    A unit keeps its full range in that step if its power now lies between α and β. The cost (4.30) of Appino's thesis
    is each unit's distance from that interval, so its slope is −1, 0 and 1 on three stages, which fill in turn.
    """
    units = room.units
    following = min(room.step + 1, units.steps - 1)

    def power_before_kw(bound_kwh: FloatArray, power_kw: FloatArray) -> FloatArray:
        energy_kwh = (
            bound_kwh[:, following] - units.step_h * units.stored_kw(power_kw[:, following])
        ) / units.retention
        return units.power_between_kw(room.energy_kwh, energy_kwh)

    alpha_kw = power_before_kw(units.energy_due_kwh, units.power_min_kw)
    beta_kw = power_before_kw(units.energy_max_kwh, units.power_max_kw)
    inner_kw = np.clip(np.sort([alpha_kw, beta_kw], axis=0), room.low_kw, room.high_kw)
    stages_kw = np.vstack([room.low_kw, inner_kw, room.high_kw])
    sums_kw = stages_kw.sum(axis=1)
    stage = int(np.clip(np.searchsorted(sums_kw, total_kw), 1, 3))
    span_kw = sums_kw[stage] - sums_kw[stage - 1]
    filled = np.clip((total_kw - sums_kw[stage - 1]) / span_kw, 0, 1) if span_kw > 0 else 0
    return stages_kw[stage - 1] + filled * (stages_kw[stage] - stages_kw[stage - 1])


RULES: dict[str, Rule] = {"plan": follow_plan, "consistent": consistent}
