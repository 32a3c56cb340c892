"""Check the clock of a PV series against the sun.

A day's noon is taken halfway between the start and the end of production. Diffuse light starts and ends it at about
sunrise and sunset on any roof, so an east- or west-facing plant, whose peak is hours from noon, has the same middle.
"""

from dataclasses import dataclass
from functools import cache
from importlib.resources import files

import numpy as np

from codispatch.files.findings import Findings
from codispatch.files.table import headers
from codispatch.files.time.clock import offsets_s
from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.timeline import DAY_S, HOUR_S

PV = r"pv\w*|solar\w*|photovolta\w+|generat\w+|production|yield|\w*erzeugung|ertrag|opwek\w*|inverter\w*"
LOAD = r"loads?|demand|consum\w+|\w*verbrauch|verbruik|last|lastgang"

_QUARTER_HOUR_S = 900
_QUARTERS_PER_DAY = DAY_S // _QUARTER_HOUR_S
_DARK_SHARE = 0.01  # Less than this share of a day's peak is no production.
_NEAR_CHANGE_DAYS = 21

_ANY_SITE_H = 1.75
"""No site in a zone has its noon further than this from that of the zone's city."""
_UTC_PLAIN_H = 1.4
"""From here on, an error that reading the stamps as UTC would remove is taken for that."""
_UTC_AT_NIGHT_H = 0.6
"""The same, for a plant that also produces while the sun is down."""
_NO_CITY_H = 3.5
"""A fixed offset names no place, and its meridian is only a rough estimate."""
_WEST_OF_CITY_H = {"Asia/Shanghai": 2.5, "Asia/Kolkata": 0.75}
"""These two clocks reach much further west of their city than any other."""


@dataclass(frozen=True, eq=False)
class SolarDays:
    """When production starts and ends on each day, in seconds on the clock of the series."""

    start_s: FloatArray
    end_s: FloatArray

    @property
    def noon_s(self) -> FloatArray:
        """The middle of each day's production."""
        return (self.start_s + self.end_s) / 2


def names_pv(name: str) -> bool:
    """Tell whether the name of a file or a column speaks of PV, and not of a load."""
    return headers.says(name, PV) and not headers.says(name, LOAD)


def solar_days(
    starts_s: FloatArray | IntArray, length_s: FloatArray | IntArray, power: FloatArray, *, fewest_days: int = 2
) -> SolarDays | None:
    """Find each day's production, if the series is plainly solar: dark at night, and one arch in between."""
    if np.median(length_s) > HOUR_S:
        return None
    power = np.nan_to_num(power)
    power = np.clip(power, 0, np.quantile(power, 0.999, method="lower"))  # One error code must not set the scale.
    if not power.any():
        return None
    # Days are cut half a day from the circular mean of the production, so that no zone is assumed.
    centre = np.angle((power * length_s) @ np.exp(2j * np.pi * (starts_s % DAY_S) / DAY_S)) / (2 * np.pi)
    night_s = round((float(centre) - 0.5) * _QUARTERS_PER_DAY) * _QUARTER_HOUR_S
    midnights_s = night_s + DAY_S * np.unique((starts_s - night_s) // DAY_S)
    energy = np.cumsum(power * length_s)
    knots_s = np.column_stack([starts_s, starts_s + length_s]).ravel()
    knot_energy = np.column_stack([np.append(0, energy[:-1]), energy]).ravel()
    quarter_edges_s = (midnights_s[:, None] + _QUARTER_HOUR_S * np.arange(_QUARTERS_PER_DAY + 1)).astype(float)
    quarters = np.diff(np.interp(quarter_edges_s, knots_s, knot_energy))

    peak = quarters.max(axis=1, keepdims=True)
    lit = quarters > _DARK_SHARE * peak
    start_s = midnights_s + _QUARTER_HOUR_S * lit.argmax(axis=1)
    end_s = midnights_s + DAY_S - _QUARTER_HOUR_S * lit[:, ::-1].argmax(axis=1)
    complete = (peak[:, 0] > 0.05 * np.quantile(peak, 0.9)) & (start_s > knots_s[0]) & (end_s < knots_s[-1])
    if complete.sum() < fewest_days:
        return None
    days = SolarDays(start_s[complete], end_s[complete])
    noon_h = (days.noon_s - midnights_s[complete]) / HOUR_S
    daylight_h = (days.end_s - days.start_s) / HOUR_S
    steady = np.quantile(np.abs(noon_h - np.median(noon_h)), 0.75, method="higher") <= 1.25
    unbroken = np.median(lit[complete].sum(axis=1) * _QUARTER_HOUR_S / (days.end_s - days.start_s)) > 0.9
    arched = _is_arch((quarters[complete] / peak[complete]).mean(axis=0))
    return days if steady and unbroken and arched and 5 <= np.median(daylight_h) <= 20 else None


def _is_arch(mean_day: FloatArray) -> bool:
    """Tell whether the mean day rises and falls gradually. A plant that runs by a timer has a flat top."""
    lit = mean_day[mean_day > 5 * _DARK_SHARE * mean_day.max()] / mean_day.max()
    edge = max(len(lit) // 8, 1)
    return bool(max(lit[:edge].mean(), lit[-edge:].mean()) < 0.6 and lit.mean() < 0.8)


def noon_shift_h(days: SolarDays, zone: str) -> float:
    """Tell how much later noon is on summer time than on standard time, in the weeks around the clock changes.

    It is NaN if there are too few such days.
    """
    offset_s = offsets_s(days.noon_s, zone)
    changing = offsets_s(days.noon_s - _NEAR_CHANGE_DAYS * DAY_S, zone) != offset_s
    changing |= offsets_s(days.noon_s + _NEAR_CHANGE_DAYS * DAY_S, zone) != offset_s
    summer = offset_s > offset_s.min()
    if min((changing & summer).sum(), (changing & ~summer).sum()) < 2:
        return np.nan
    noon_h = (days.noon_s - _noon_and_half_day_s(days.noon_s, 0, 0)[0]) / HOUR_S
    noon_h = _within_half_a_day(noon_h - noon_h[0])
    return float(np.median(noon_h[changing & summer]) - np.median(noon_h[changing & ~summer]))


def check_noon(
    starts_s: IntArray, length_s: IntArray, power_kw: FloatArray, zone: str, findings: Findings, *, fewest_days: int
) -> None:
    """Stop if a plainly solar series, in UTC, does not have its noon where the study's zone has it."""
    days = solar_days(starts_s, length_s, power_kw, fewest_days=fewest_days)
    on_study_clock = findings.settings.get("timezone") == zone
    place = _city_position(zone)
    if not days or not (place or on_study_clock):
        return
    offset_h = offsets_s(days.noon_s, zone) / HOUR_S
    latitude, longitude = place or (0, 15 * offset_h.min())
    noon_s, half_day_s = _noon_and_half_day_s(days.noon_s, latitude, longitude)
    late_h = _within_half_a_day((days.noon_s - noon_s) / HOUR_S)
    error_h = float(np.median(late_h))
    allowed_h = _ANY_SITE_H + _WEST_OF_CITY_H.get(_main_name(zone), 0) * (error_h > 0) if place else _NO_CITY_H

    fits_utc = on_study_clock and abs(np.median(_within_half_a_day(late_h + offset_h))) < abs(error_h) / 2
    if fits_utc:
        # Production may begin anywhere within its first interval.
        beyond_s = (days.end_s - days.start_s - np.median(length_s)) / 2 + abs(error_h) * HOUR_S - half_day_s
        allowed_h = _UTC_AT_NIGHT_H if place and np.median(beyond_s) > 0 else _UTC_PLAIN_H
    if abs(error_h) > allowed_h:
        if fits_utc:
            cure = f"The stamps seem to be in UTC. Set `timezone` to UTC, or to {zone} if they are right."
        elif "timezone" in findings.settings:
            cure = f"Set `timezone` to the zone of the stamps, or to {zone} if they are right."
        else:
            cure = f"Correct the stamps' offsets or the study's zone, or set `timezone` to {zone} if they are right."
        side = "after" if error_h > 0 else "before"
        raise findings.error(f"the middle of the PV's day is {abs(error_h):.1f} h {side} solar noon in {zone}. {cure}")
    # Rows at a clock change have been checked already, but many inverters log nothing at night.
    logs_at_night = length_s.sum() > 0.9 * (starts_s[-1] - starts_s[0])
    if on_study_clock and not logs_at_night and noon_shift_h(days, zone) < -0.6:
        raise findings.error(
            f"the PV's noon does not move when the clocks change in {zone}, so the stamps are not on that clock. "
            f"Set `timezone` to UTC or a fixed zone such as Etc/GMT-1 (UTC+1), or to {zone} if they are right."
        )


def _within_half_a_day(hours: FloatArray) -> FloatArray:
    """Wrap a difference of times into the range from −12 h to 12 h."""
    return (hours + 12) % 24 - 12


def _noon_and_half_day_s(utc_s: FloatArray, latitude: float, longitude: float) -> tuple[FloatArray, FloatArray]:
    """Return the time of solar noon on each UTC date, and the time from it to sunset, to within a few minutes."""
    season = 2 * np.pi * (utc_s / DAY_S % 365.2422 - 79) / 365.2422  # From the March equinox.
    equation_of_time_s = 60 * (9.87 * np.sin(2 * season) - 7.53 * np.cos(season) - 1.5 * np.sin(season))
    noon_s = utc_s // DAY_S * DAY_S + (12 - longitude / 15) * HOUR_S - equation_of_time_s
    declination = np.radians(23.44) * np.sin(season)
    sunset_angle = np.arccos(np.clip(-np.tan(np.radians(latitude)) * np.tan(declination), -1, 1))
    return noon_s, sunset_angle / (2 * np.pi) * DAY_S


def _database_lines(name: str) -> list[list[str]]:
    """Return the fields of each line in a file of the time zone database."""
    return [line.split() for line in files("tzdata").joinpath("zoneinfo", name).read_text("utf-8").splitlines()]


@cache
def _main_name(zone: str) -> str:
    """Resolve another name of a zone, such as US/Eastern."""
    links = (fields for fields in _database_lines("tzdata.zi") if fields[:1] == ["L"])
    return next((target for _, target, name in links if name == zone), zone)


@cache
def _city_position(zone: str) -> tuple[float, float] | None:
    """Return the latitude and the longitude of the city that a zone is named for, in degrees."""
    positions = {fields[2]: fields[1] for fields in _database_lines("zone.tab") if not fields[0].startswith("#")}
    position = positions.get(zone) or positions.get(_main_name(zone))
    if not position:
        return None
    latitude = position[: len(position) // 2]  # As in +5230+01322: degrees, minutes and at times seconds.
    longitude = position[len(position) // 2 :]
    return (
        int(latitude[:3]) + int(latitude[0] + latitude[3:5]) / 60,
        int(longitude[:4]) + int(longitude[0] + longitude[4:6]) / 60,
    )
