"""Step units through a horizon so that they keep their bounds exactly, and sum their schedules for a plan."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from codispatch.coordinator.aggregation.summed_battery import CAR, ReserveMargin, kind_of
from codispatch.coordinator.dispersion.step_bounds import StepBounds
from codispatch.model.arrays import FloatArray, sum_by
from codispatch.model.flexibility import PLACEHOLDER, Flexibility
from codispatch.model.plan import FleetPlan, PortPlan, Schedule
from codispatch.model.ports import Ports

_NEGLIGIBLE_H = 1e-5  # At rated power.


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The powers and energies of N units over T steps."""

    power_kw: FloatArray  # (N, T)
    energy_kwh: FloatArray  # (N, T) at each step's end


def with_early_requirements(batteries: Flexibility) -> Flexibility:
    """Raise each step's required energy so that later requirements stay within reach.

    A time-varying battery and the cars' final energy leave that out.
    """
    due_kwh = batteries.energy_due_kwh.copy()
    gain_kwh = batteries.step_h * batteries.stored_kw(batteries.power_max_kw)
    for step in range(batteries.steps - 1, 0, -1):
        needed_kwh = (due_kwh[:, step] - gain_kwh[:, step]) / batteries.retention
        due_kwh[:, step - 1] = np.minimum(
            np.maximum(due_kwh[:, step - 1], needed_kwh), batteries.energy_max_kwh[:, step - 1]
        )
    return replace(batteries, energy_due_kwh=due_kwh)


def simulate_tracking(batteries: Flexibility, asked_kw: FloatArray) -> Trajectory:
    """Give the power asked for in each step, as far as the bounds and the required energy allow: Appino (3.9)."""
    trajectory = Trajectory(np.zeros(asked_kw.shape), np.zeros(asked_kw.shape))
    energy_kwh = batteries.energy_kwh
    for step in range(asked_kw.shape[1]):
        low_kw = batteries.power_to_reach_kw(step, energy_kwh, batteries.energy_due_kwh[:, step])
        high_kw = batteries.power_to_reach_kw(step, energy_kwh, batteries.energy_max_kwh[:, step])
        trajectory.power_kw[:, step] = np.clip(asked_kw[:, step], low_kw, high_kw)
        trajectory.energy_kwh[:, step] = energy_kwh = batteries.energy_after_kwh(
            energy_kwh, trajectory.power_kw[:, step]
        )
    return trajectory


def significant_shortfall_kwh(lacking_kwh: FloatArray, units: Flexibility) -> FloatArray:
    """Return the energy that each unit lacks, and zero where that is only a solver's tolerance."""
    return np.where(lacking_kwh > _NEGLIGIBLE_H * units.rated_kw, lacking_kwh, 0)


def roll_out(
    units: Flexibility, choose: Callable[[StepBounds], FloatArray], reactive_kvar: FloatArray | None = None
) -> Schedule:
    """Simulate the units over the horizon, and return a schedule that they can follow to the last digit.

    `choose` gives the wanted powers for each step's bounds. They are clipped to what is physically possible.
    """
    power_kw, energy_kwh = np.empty((len(units), units.steps)), np.empty((len(units), units.steps + 1))
    energy_kwh[:, 0] = units.energy_kwh
    for step in range(units.steps):
        bounds = StepBounds.of(units, step, energy_kwh[:, step])
        power_kw[:, step] = np.clip(choose(bounds), bounds.floor_kw, bounds.high_kw)
        energy_kwh[:, step + 1] = units.energy_after_kwh(bounds.energy_kwh, power_kw[:, step])
    most_kvar = units.reactive_headroom_kvar(power_kw)
    behind_kwh = (units.energy_due_kwh - energy_kwh[:, 1:]).max(axis=1)
    return Schedule(
        unit=units.unit,
        power_kw=power_kw,
        reactive_kvar=np.clip(0 if reactive_kvar is None else reactive_kvar, -most_kvar, most_kvar),
        energy_kwh=energy_kwh,
        given_up_kwh=significant_shortfall_kwh(behind_kwh, units),
    )


@dataclass(frozen=True, eq=False)
class SolvedSchedule:
    """The units' schedules, and the sums of them that a plan needs. Those of several shards add up."""

    schedule: Schedule  # of the real units, in order: each one's mean over the scenarios
    fleet: FleetPlan
    ports: PortPlan
    reserve_margin: ReserveMargin

    def __add__(self, other: "SolvedSchedule") -> "SolvedSchedule":
        schedule = Schedule.join([self.schedule, other.schedule])
        reserve_margin = ReserveMargin.join([self.reserve_margin, other.reserve_margin])
        return SolvedSchedule(schedule, self.fleet + other.fleet, self.ports + other.ports, reserve_margin)


def summarise_schedules(units: Flexibility, rows: Schedule, weight: FloatArray, ports: Ports) -> SolvedSchedule:
    """Average the schedules over the scenarios, and sum them by fleet, by port and by class of unit.

    `rows` has a row for each of `units`, and `weight` is the probability of each row's scenario.
    """
    real = units.unit != PLACEHOLDER
    storage_weight = weight * ~ports.curtails(units.port)
    unit, group = np.unique(units.unit[real], return_inverse=True)
    columns = (rows.power_kw, rows.reactive_kvar, rows.energy_kwh, rows.given_up_kwh)
    schedule = Schedule(unit, *(sum_by(group, (column[real].T * weight[real]).T, len(unit)) for column in columns))
    fleet = FleetPlan(
        power_kw=np.einsum("n,nt->t", storage_weight, rows.power_kw),
        energy_kwh=np.einsum("n,nt->t", storage_weight, rows.energy_kwh[:, 1:]),
        unmet_kwh=float((weight * real * (units.unmet_kwh + rows.given_up_kwh)).sum()),
        batteries_short_kwh=float((weight * units.stationary * rows.given_up_kwh).sum()),
    )
    power_kw, reactive_kvar = weight[:, None] * rows.power_kw, weight[:, None] * rows.reactive_kvar
    placeholders_kw = sum_by(units.port[~real], power_kw[~real], len(ports))
    cars = kind_of(units, ports) == CAR
    cars_kw = sum_by(units.port[cars], power_kw[cars], len(ports))
    port_plan = PortPlan(ports.point(units.port, power_kw, reactive_kvar), placeholders_kw, cars_kw)
    weighted = units if (weight == 1).all() else replace(units.scaled(weight), dead_band_kw=units.dead_band_kw)
    if len(ports.group_parent):
        low_kw, high_kw = ports.within_groups(units.port, power_kw, weighted.power_min_kw, weighted.power_max_kw)
        weighted = replace(weighted, power_min_kw=low_kw, power_max_kw=high_kw)
    reserve_margin = ReserveMargin(weighted, power_kw, weight[:, None] * rows.energy_kwh[:, 1:]).by_class(ports)
    return SolvedSchedule(schedule, fleet, port_plan, reserve_margin)
