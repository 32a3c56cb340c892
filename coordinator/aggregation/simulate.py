"""Time-varying batteries as the tracker drives them."""

from dataclasses import dataclass, replace

import numpy as np

from codispatch.model.arrays import FloatArray
from codispatch.model.flexibility import Flexibility


@dataclass(frozen=True, eq=False)
class Driven:
    power_kw: FloatArray  # (N, T)
    energy_kwh: FloatArray  # (N, T) at each step's end


def paced(batteries: Flexibility) -> Flexibility:
    """With the due energy raised in time for what is due later, which the sum and the cars' final energy leave out."""
    due_kwh, gain_kwh = batteries.energy_due_kwh.copy(), batteries.step_h * batteries.stored_kw(batteries.power_max_kw)
    for step in range(batteries.steps - 1, 0, -1):
        needed_kwh = (due_kwh[:, step] - gain_kwh[:, step]) / batteries.retention
        due_kwh[:, step - 1] = np.minimum(
            np.maximum(due_kwh[:, step - 1], needed_kwh), batteries.energy_max_kwh[:, step - 1]
        )
    return replace(batteries, energy_due_kwh=due_kwh)


def follow(batteries: Flexibility, asked_kw: FloatArray) -> Driven:
    """Give what is asked in each step, as far as the bounds and the due energy allow; Appino (3.9)."""
    paths, energy_kwh = Driven(np.zeros(asked_kw.shape), np.zeros(asked_kw.shape)), batteries.energy_kwh
    for step in range(asked_kw.shape[1]):
        low_kw, high_kw = (
            batteries.power_to_reach_kw(step, energy_kwh, bound_kwh[:, step])
            for bound_kwh in (batteries.energy_due_kwh, batteries.energy_max_kwh)
        )
        paths.power_kw[:, step] = np.clip(asked_kw[:, step], low_kw, high_kw)
        paths.energy_kwh[:, step] = energy_kwh = batteries.energy_after_kwh(energy_kwh, paths.power_kw[:, step])
    return paths
