"""Make a solver's powers into a schedule that the units can follow to the last digit."""

from collections.abc import Callable

import numpy as np

from codispatch.coordinator.dispersion import Room
from codispatch.model.arrays import FloatArray
from codispatch.model.flexibility import Flexibility
from codispatch.model.plan import Schedule

_NEGLIGIBLE = 1e-5  # Of an hour at rated power.


def roll_out(
    units: Flexibility, choose: Callable[[Room], FloatArray], reactive_kvar: FloatArray | None = None
) -> Schedule:
    """Step the units through the horizon. `choose` gives the powers for each step's room."""
    power_kw, energy_kwh = np.empty((len(units), units.steps)), np.empty((len(units), units.steps + 1))
    energy_kwh[:, 0] = units.energy_kwh
    for step in range(units.steps):
        room = Room.of(units, step, energy_kwh[:, step])
        power_kw[:, step] = np.clip(choose(room), room.floor_kw, room.high_kw)
        energy_kwh[:, step + 1] = units.energy_after_kwh(room.energy_kwh, power_kw[:, step])
    room_kvar = units.reactive_room_kvar(power_kw)
    behind_kwh = (units.energy_due_kwh - energy_kwh[:, 1:]).max(axis=1)
    return Schedule(
        unit=units.unit,
        power_kw=power_kw,
        reactive_kvar=np.clip(0 if reactive_kvar is None else reactive_kvar, -room_kvar, room_kvar),
        energy_kwh=energy_kwh,
        given_up_kwh=np.where(behind_kwh > _NEGLIGIBLE * units.rated_kw, behind_kwh, 0),
    )
