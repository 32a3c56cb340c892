"""A planner and a device kind that use nothing but codispatch's public names."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pydantic import Field

import codispatch


class Smooth(codispatch.Planner):
    """Commit the forecast's moving mean, and leave its peaks to the storage."""

    window_h: float = Field(default=6, gt=0)

    def plan(self, horizon: codispatch.Horizon) -> ArrayLike:
        steps = max(round(self.window_h / horizon.step_h), 1)
        due_kw = np.diff(horizon.energy_min_kwh, prepend=horizon.energy_min_kwh[0]) / horizon.step_h
        return pd.Series(horizon.load_kw + due_kw).rolling(steps, center=True, min_periods=1).mean()


class WaterHeater(codispatch.Device):
    """A tank from which hot water is drawn for two hours in the morning, and two in the evening."""

    power_kw: float = Field(gt=0)
    capacity_kwh: float = Field(gt=0)
    daily_kwh: float = Field(default=8, ge=0)

    def initial_kwh(self, members: np.ndarray) -> ArrayLike:
        return self.capacity_kwh / 2

    def bounds(self, members: np.ndarray, times: pd.DatetimeIndex) -> codispatch.Bounds:
        drawing = np.isin(times.hour, (6, 7, 19, 20))
        return codispatch.Bounds(
            power_max_kw=self.power_kw,
            energy_min_kwh=self.capacity_kwh / 10,
            energy_max_kwh=self.capacity_kwh,
            use_kw=drawing * self.daily_kwh / 4,
        )
