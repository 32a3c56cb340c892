"""Seeded synthetic profiles: a district's demand, its sun, market prices and a car park's log.

Demand is as hard to forecast as that of a measured substation: against the mean of the last four same weekdays, the
error is at least 8 % of the mean load, and on one day in twenty it adds up to over four hours of mean load.
"""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from codispatch.model.arrays import FloatArray


def _ar1_noise(rng: np.random.Generator, stamps: pd.DatetimeIndex, memory_h: float) -> FloatArray:
    """Return a first-order autoregressive path with a standard deviation of 1 and a time constant of `memory_h`."""
    correlation = np.exp(-(stamps[1] - stamps[0]).total_seconds() / 3600 / memory_h)
    return lfilter(
        [np.sqrt(1 - correlation**2)], [1, -correlation], rng.normal(size=len(stamps)), zi=[correlation * rng.normal()]
    )[0]


def _hour(stamps: pd.DatetimeIndex) -> FloatArray:
    return np.asarray(stamps.hour + stamps.minute / 60)


def _bump(hour: FloatArray, at_h: float, width_h: float) -> FloatArray:
    """Return a Gaussian bell of height 1 around a time of day."""
    return np.exp(-0.5 * (((hour - at_h + 12) % 24 - 12) / width_h) ** 2)


def demand_kw(rng: np.random.Generator, stamps: pd.DatetimeIndex, *, mean_kw: float) -> FloatArray:
    """Return a district's demand. Here and below, `stamps` are in the local zone."""
    hour, weekend = _hour(stamps), np.asarray(stamps.dayofweek >= 5)
    morning = np.where(weekend, 0.25 * _bump(hour, 10, 2), 0.35 * _bump(hour, 8, 1.5))
    shape = 0.55 + morning + np.where(weekend, 0.25, 0.4) * _bump(hour, 13, 3) + 0.55 * _bump(hour, 19, 2)
    weather, habits, noise = (_ar1_noise(rng, stamps, memory_h) for memory_h in (30, 3, 0.3))
    weather *= np.sqrt(np.abs(weather))  # Most days are ordinary, and a few are far off.
    return mean_kw * shape / shape.mean() * np.exp(0.11 * weather + 0.04 * habits + 0.025 * noise)


def pv_kw(rng: np.random.Generator, stamps: pd.DatetimeIndex, *, peak_kw: float) -> FloatArray:
    """Return the output of PV at 48° north and 8° east, under random cloud."""
    declination = np.radians(23.44) * np.sin(2 * np.pi * (np.asarray(stamps.dayofyear) - 81) / 365)
    hour_angle, latitude = np.radians(15 * (_hour(stamps.tz_convert("UTC")) - 12) + 8), np.radians(48)
    sin_elevation = np.sin(latitude) * np.sin(declination) + np.cos(latitude) * np.cos(declination) * np.cos(hour_angle)
    clearness = 1 / (1 + np.exp(-(0.8 + 1.3 * _ar1_noise(rng, stamps, 14) + 0.7 * _ar1_noise(rng, stamps, 0.7))))
    return peak_kw * np.maximum(sin_elevation, 0) ** 1.2 * (0.12 + 0.85 * clearness)


def price_per_kwh(rng: np.random.Generator, stamps: pd.DatetimeIndex) -> FloatArray:
    """Return market prices with a morning and an evening peak, and a dip at noon."""
    hour = _hour(stamps)
    shape = 0.085 + 0.035 * _bump(hour, 8, 1.5) - 0.05 * _bump(hour, 13.5, 2.2) + 0.06 * _bump(hour, 20, 1.8)
    return shape + 0.01 * _ar1_noise(rng, stamps, 8)


def charging_log(rng: np.random.Generator, days: pd.DatetimeIndex, *, chargers: int, power_kw: float) -> pd.DataFrame:
    """Return a workplace car park's log. Drivers overstate their need, and stay up to an hour longer than they say."""
    rows = []
    for day in days:
        for charger in np.flatnonzero(rng.random(chargers) < (0.3 if day.dayofweek >= 5 else 0.9)):
            arrival_h, stay_h = np.clip(rng.normal([8.3, 8], [1, 1.2]), [5, 3], [12, 11])
            energy_kwh = min(rng.gamma(5, 5), 0.7 * power_kw * stay_h)
            arrival, departure, stated = (
                (day + pd.Timedelta(hours=hours)).round("min")
                for hours in (arrival_h, arrival_h + stay_h, arrival_h + stay_h - rng.uniform(0, 1))
            )
            rows.append(
                {
                    "arrival": arrival.isoformat(),
                    "departure": departure.isoformat(),
                    "energy_kwh": round(energy_kwh, 2),
                    "max_power_kw": power_kw,
                    "charger": f"C{charger + 1}",
                    "stated_departure": stated.isoformat(),
                    "stated_kwh": np.ceil(energy_kwh * rng.uniform(1, 1.4)),
                }
            )
    return pd.DataFrame(rows)
