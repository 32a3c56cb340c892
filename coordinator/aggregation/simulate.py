"""Time-varying batteries as the tracker drives them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from codispatch.coordinator.aggregation.summed_battery import ReserveMargin
from codispatch.coordinator.dispersion.step_bounds import StepBounds
from codispatch.model.arrays import FloatArray, sum_by
from codispatch.model.flexibility import PLACEHOLDER, Flexibility
from codispatch.model.plan import FleetPlan, PortPlan, Schedule
from codispatch.model.ports import Ports


@dataclass(frozen=True, eq=False)
class Trajectory:
    power_kw: FloatArray  # (N, T)
    energy_kwh: FloatArray  # (N, T) at each step's end


def with_early_requirements(batteries: Flexibility) -> Flexibility:
    """With the due energy raised in time for what is due later, which the sum and the cars' final energy leave out."""
    due_kwh, gain_kwh = batteries.energy_due_kwh.copy(), batteries.step_h * batteries.stored_kw(batteries.power_max_kw)
    for step in range(batteries.steps - 1, 0, -1):
        needed_kwh = (due_kwh[:, step] - gain_kwh[:, step]) / batteries.retention
        due_kwh[:, step - 1] = np.minimum(
            np.maximum(due_kwh[:, step - 1], needed_kwh), batteries.energy_max_kwh[:, step - 1]
        )
    return replace(batteries, energy_due_kwh=due_kwh)


def simulate_tracking(batteries: Flexibility, asked_kw: FloatArray) -> Trajectory:
    """Give what is asked in each step, as far as the bounds and the due energy allow; Appino (3.9)."""
    paths, energy_kwh = Trajectory(np.zeros(asked_kw.shape), np.zeros(asked_kw.shape)), batteries.energy_kwh
    for step in range(asked_kw.shape[1]):
        low_kw, high_kw = (
            batteries.power_to_reach_kw(step, energy_kwh, bound_kwh[:, step])
            for bound_kwh in (batteries.energy_due_kwh, batteries.energy_max_kwh)
        )
        paths.power_kw[:, step] = np.clip(asked_kw[:, step], low_kw, high_kw)
        paths.energy_kwh[:, step] = energy_kwh = batteries.energy_after_kwh(energy_kwh, paths.power_kw[:, step])
    return paths


_NEGLIGIBLE = 1e-5  # Of an hour at rated power.


def significant_shortfall_kwh(lacking_kwh: FloatArray, units: Flexibility) -> FloatArray:
    """What each unit lacks, and zero where that is only a solver's tolerance."""
    return np.where(lacking_kwh > _NEGLIGIBLE * units.rated_kw, lacking_kwh, 0)


def roll_out(
    units: Flexibility, choose: Callable[[StepBounds], FloatArray], reactive_kvar: FloatArray | None = None
) -> Schedule:
    """Step the units through the horizon. `choose` gives the powers for each step's room."""
    power_kw, energy_kwh = np.empty((len(units), units.steps)), np.empty((len(units), units.steps + 1))
    energy_kwh[:, 0] = units.energy_kwh
    for step in range(units.steps):
        room = StepBounds.of(units, step, energy_kwh[:, step])
        power_kw[:, step] = np.clip(choose(room), room.floor_kw, room.high_kw)
        energy_kwh[:, step + 1] = units.energy_after_kwh(room.energy_kwh, power_kw[:, step])
    room_kvar = units.reactive_headroom_kvar(power_kw)
    behind_kwh = (units.energy_due_kwh - energy_kwh[:, 1:]).max(axis=1)
    return Schedule(
        unit=units.unit,
        power_kw=power_kw,
        reactive_kvar=np.clip(0 if reactive_kvar is None else reactive_kvar, -room_kvar, room_kvar),
        energy_kwh=energy_kwh,
        given_up_kwh=significant_shortfall_kwh(behind_kwh, units),
    )


@dataclass(frozen=True, eq=False)
class SolvedSchedule:
    schedule: Schedule  # of the real units, in order: each one's mean over the scenarios
    fleet: FleetPlan
    ports: PortPlan
    reserve_margin: ReserveMargin

    def __add__(self, other: "SolvedSchedule") -> "SolvedSchedule":
        schedule, leeway = (
            Schedule.join([self.schedule, other.schedule]),
            ReserveMargin.join([self.reserve_margin, other.reserve_margin]),
        )
        return SolvedSchedule(schedule, self.fleet + other.fleet, self.ports + other.ports, leeway)


def summarise_schedules(units: Flexibility, rows: Schedule, weight: FloatArray, ports: Ports) -> SolvedSchedule:
    """`weight` is the probability of each row's scenario."""
    real, stores = units.unit != PLACEHOLDER, weight * ~ports.curtails(units.port)
    unit, group = np.unique(units.unit[real], return_inverse=True)
    columns = (rows.power_kw, rows.reactive_kvar, rows.energy_kwh, rows.given_up_kwh)
    schedule = Schedule(unit, *(sum_by(group, (column[real].T * weight[real]).T, len(unit)) for column in columns))
    fleet = FleetPlan(
        power_kw=np.einsum("n,nt->t", stores, rows.power_kw),
        energy_kwh=np.einsum("n,nt->t", stores, rows.energy_kwh[:, 1:]),
        unmet_kwh=float((weight * real * (units.unmet_kwh + rows.given_up_kwh)).sum()),
    )
    power_kw, reactive_kvar = weight[:, None] * rows.power_kw, weight[:, None] * rows.reactive_kvar
    placeholders_kw = sum_by(units.port[~real], power_kw[~real], len(ports))
    at_ports = PortPlan(ports.point(units.port, power_kw, reactive_kvar), placeholders_kw)
    weighed = units if (weight == 1).all() else replace(units.scaled(weight), dead_band_kw=units.dead_band_kw)
    if len(ports.group_parent):
        low_kw, high_kw = ports.within_groups(units.port, power_kw, weighed.power_min_kw, weighed.power_max_kw)
        weighed = replace(weighed, power_min_kw=low_kw, power_max_kw=high_kw)
    leeway = ReserveMargin(weighed, power_kw, weight[:, None] * rows.energy_kwh[:, 1:]).by_class(ports)
    return SolvedSchedule(schedule, fleet, at_ports, leeway)
