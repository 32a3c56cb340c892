"""The flexibility of batteries and EVs: a storage model with time-varying bounds on power and energy."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from codispatch.model.arrays import ArrayTable, BoolArray, FloatArray, IntArray, sum_by
from codispatch.model.timeline import Timeline

PLACEHOLDER = -1
"""The `unit` of a car that is forecast to arrive, as opposed to a real one."""


def stored_kw(power_kw: FloatArray, efficiency: FloatArray, resistance_per_kw: FloatArray) -> FloatArray:
    """Return the rate at which terminal power p changes the stored energy. Units are on the first axis.

        stored = efficiency * max(p, 0) + min(p, 0) / efficiency - resistance * p**2

    The last term is the virtual line of Stai et al. (2020), section 3, taken at nominal voltage.
    """
    power = power_kw.T
    return (np.where(power > 0, power * efficiency, power / efficiency) - resistance_per_kw * power**2).T


def terminal_kw(gain_kw: FloatArray, efficiency: FloatArray, resistance_per_kw: FloatArray) -> FloatArray:
    """Return the terminal power that changes the stored energy at this rate: the inverse of `stored_kw`."""
    stored = gain_kw.T
    gain = np.where(stored > 0, efficiency, 1 / efficiency)
    return (2 * stored / (gain + np.sqrt(np.maximum(gain**2 - 4 * resistance_per_kw * stored, 0)))).T


def reactive_headroom_kvar(power_kw: FloatArray, apparent_kva: FloatArray) -> FloatArray:
    """Return the reactive power that a converter has left, sqrt(S² − P²): Stai et al. (2020), equation (10)."""
    return np.sqrt(np.maximum(apparent_kva**2 - power_kw.T**2, 0)).T


@dataclass(frozen=True, eq=False)
class Flexibility(ArrayTable):
    """The feasible power and energy of N units over T steps. A unit is a battery, or one stay of one car.

    Powers are at the terminals and energies at the end of each step. A car's energy counts from its arrival, and
    outside its stay both of its power bounds are zero. The bounds can always be met, the required energy included, and
    are tight: from any energy within them there is a feasible way to go on.
    """

    step_h: float
    unit: IntArray  # (N,) identifies the unit within its feeder
    port: IntArray  # (N,) where it connects; see `Ports`
    energy_kwh: FloatArray  # (N,) at the start
    power_min_kw: FloatArray  # (N, T)
    power_max_kw: FloatArray  # (N, T)
    energy_min_kwh: FloatArray  # (N, T)
    energy_max_kwh: FloatArray  # (N, T)
    energy_due_kwh: FloatArray  # (N, T) the required energy, such as a car's need; only a grid limit overrules it
    unmet_kwh: FloatArray  # (N,) the part of the request that is out of reach, and is left out of the bounds
    final_kwh: FloatArray  # (N,) the least energy after the last step; only some planners hold a battery to it
    need_kwh: FloatArray  # (N,) what a car is to have when it leaves, which may be after the last step
    reserve_kwh: FloatArray  # (N,) what a car can take on top of that
    laxity_h: FloatArray  # (N,) how long a car can still wait; infinite for a battery
    capacity_kwh: FloatArray  # (N,) zero for a car
    rated_kw: FloatArray  # (N,)
    apparent_kva: FloatArray  # (N,) the converter's rating; zero if the unit gives no reactive power
    dead_band_kw: FloatArray  # (N,) the least power other than zero; not convex, so most planners ignore it
    efficiency: FloatArray  # (N,)
    resistance_per_kw: FloatArray  # (N,)
    retention: FloatArray  # (N,) the share of its energy that an idle unit keeps over a step
    wear_per_kwh: FloatArray  # (N,) the cost of each kWh that the unit discharges at its terminals

    @classmethod
    def lossless(
        cls,
        step_h: float,
        energy_kwh: FloatArray,
        power_min_kw: FloatArray,
        power_max_kw: FloatArray,
        energy_min_kwh: FloatArray,
        energy_max_kwh: FloatArray,
    ) -> "Flexibility":
        """Return ideal storage units with the given bounds, all at port 0 and without reactive power."""
        zeros = np.zeros(len(energy_kwh))
        ones = np.ones(len(energy_kwh))
        return cls(
            step_h=step_h,
            unit=np.arange(len(zeros)),
            port=np.zeros(len(zeros), dtype=np.int64),
            energy_kwh=energy_kwh,
            power_min_kw=power_min_kw,
            power_max_kw=power_max_kw,
            energy_min_kwh=energy_min_kwh,
            energy_max_kwh=energy_max_kwh,
            energy_due_kwh=energy_min_kwh,
            unmet_kwh=zeros,
            final_kwh=energy_min_kwh[:, -1],
            need_kwh=zeros,
            reserve_kwh=zeros,
            laxity_h=np.full(len(zeros), np.inf),
            capacity_kwh=zeros,
            rated_kw=np.maximum(power_max_kw.max(axis=1), -power_min_kw.min(axis=1)),
            apparent_kva=zeros,
            dead_band_kw=zeros,
            efficiency=ones,
            resistance_per_kw=zeros,
            retention=ones,
            wear_per_kwh=zeros,
        )

    @classmethod
    def empty(cls, timeline: Timeline) -> "Flexibility":
        """Return a table without units, over the timeline's steps."""
        return cls.lossless(timeline.step_h, np.zeros(0), *[np.zeros((0, timeline.steps))] * 4)

    @property
    def steps(self) -> int:
        """The number of steps, T."""
        return self.power_max_kw.shape[1]

    @property
    def can_act(self) -> BoolArray:
        """Whether each unit has a choice of active or reactive power in each step. Shape (N, T)."""
        return (self.power_max_kw > self.power_min_kw) | (self.apparent_kva[:, None] > 0)

    def stored_kw(self, power_kw: FloatArray) -> FloatArray:
        """Return the rate at which each unit's terminal power changes its stored energy."""
        return stored_kw(power_kw, self.efficiency, self.resistance_per_kw)

    def terminal_kw(self, stored_kw: FloatArray) -> FloatArray:
        """Return the terminal power that changes each unit's stored energy at the given rate."""
        return terminal_kw(stored_kw, self.efficiency, self.resistance_per_kw)

    def efficiency_at(self, load: float) -> FloatArray:
        """Return the charging efficiency at this share of the rated power, resistive loss included."""
        return self.efficiency - self.resistance_per_kw * self.rated_kw * load

    def energy_after_kwh(self, energy_kwh: FloatArray, power_kw: FloatArray) -> FloatArray:
        """Return the energy after one step at this power: Stai et al. (2020), equation (8). Shapes are (N,)."""
        return self.retention * energy_kwh + self.step_h * self.stored_kw(power_kw)

    def path_kwh(self, power_kw: FloatArray) -> FloatArray:
        """Return the energy at the end of each step, without regard to the bounds. Shapes are (N, T)."""
        energy_kwh = [self.energy_kwh]
        for step_kw in power_kw.T:
            energy_kwh.append(self.energy_after_kwh(energy_kwh[-1], step_kw))
        return np.transpose(energy_kwh[1:])

    def power_between_kw(self, before_kwh: FloatArray, after_kwh: FloatArray) -> FloatArray:
        """Return the terminal power that leads from one energy to another in one step."""
        return self.terminal_kw((after_kwh - (self.retention * before_kwh.T).T) / self.step_h)

    def power_to_reach_kw(self, step: int, energy_kwh: FloatArray, target_kwh: FloatArray) -> FloatArray:
        """Return the power, within its bounds, that ends a step nearest to the target energy."""
        power_kw = self.power_between_kw(energy_kwh, target_kwh)
        return np.minimum(np.maximum(power_kw, self.power_min_kw[:, step]), self.power_max_kw[:, step])

    def reactive_headroom_kvar(self, power_kw: FloatArray) -> FloatArray:
        """Return the reactive power that each converter has left at this active power."""
        return reactive_headroom_kvar(power_kw, self.apparent_kva)

    @property
    def stationary(self) -> BoolArray:
        """Whether each unit is stationary storage: it has a capacity, or a converter with reactive power."""
        return (self.capacity_kwh > 0) | (self.apparent_kva > 0)

    def without_final_soc(self) -> "Flexibility":
        """Return the units without the batteries' final energy condition. That of the cars stays."""
        return replace(self, final_kwh=np.where(self.stationary, self.energy_min_kwh[:, -1], self.final_kwh))

    def with_final_due(self) -> "Flexibility":
        """Fold the final energy into the last step's required energy, for planners that read only the latter."""
        due_kwh = self.energy_due_kwh.copy()
        due_kwh[:, -1] = np.maximum(due_kwh[:, -1], np.minimum(self.final_kwh, self.energy_max_kwh[:, -1]))
        return replace(self, energy_due_kwh=due_kwh)

    def from_step(self, first: int, energy_kwh: FloatArray, steps: int | None = None) -> "Flexibility":
        """Return the flexibility from a later step on, for units that have the given energies by then."""
        window = slice(first, None if steps is None else first + steps)
        tables: dict[str, Any] = {name: value[:, window] for name, value in self._columns().items() if value.ndim == 2}
        return replace(self, energy_kwh=energy_kwh, **tables)

    def scaled(self, factor: FloatArray) -> "Flexibility":
        """Return each unit at a multiple of its size."""
        fields: dict[str, Any] = {name: (value.T * factor).T for name, value in self._extensive_columns().items()}
        fields["resistance_per_kw"] = self.resistance_per_kw / factor
        return replace(self, **fields)

    def aggregated(self, *keys: IntArray) -> "Flexibility":
        """Sum the bounds of the cars that share their port and all the keys, into one placeholder for each group."""
        _, first, group = np.unique([self.port, *keys], axis=1, return_index=True, return_inverse=True)
        sums: dict[str, Any] = {
            name: sum_by(group, value, len(first)) for name, value in self._extensive_columns().items()
        }
        return replace(self.take(first), unit=np.full(len(first), PLACEHOLDER), **sums)

    def _extensive_columns(self) -> dict[str, FloatArray]:
        """Return the powers and energies, which grow with a unit's size, unlike a price or a loss per kW."""
        return {
            name: value
            for name, value in self._columns().items()
            if name.endswith(("_kwh", "_kw", "_kva")) and "_per_" not in name
        }
