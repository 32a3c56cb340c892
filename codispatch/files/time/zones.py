"""Choose the zone of stamps without an offset: the one that the file states, or else the study's."""

from dataclasses import replace

import numpy as np

from codispatch.files.findings import Findings
from codispatch.files.table.cells import Column, Table
from codispatch.files.time.clock import FIXED_CLOCK_CURE, instants_s
from codispatch.files.time.clock_signs import ClockBehaviour, clock_behaviour
from codispatch.files.time.stamps import Stamps
from codispatch.files.time.zone_statements import (
    ZoneStatement,
    fixed_zone,
    row_zones,
    seasonal_offsets_s,
    zone_statements,
)
from codispatch.model.timeline import DAY_S

_CHANGING_ZONES = (
    "Europe/Brussels", "Europe/Helsinki", "America/New_York", "America/Chicago", "America/Denver",
    "America/Los_Angeles", "America/Anchorage", "America/Halifax", "Australia/Sydney", "Australia/Adelaide",
    "Pacific/Auckland", "Europe/London",
)  # fmt: skip
"""An offset that the study's zone never has may stand for the first of these that has it."""


def with_row_zones(
    stamps: Stamps, column: Column, table: Table, setting: str | None, study_zone: str, findings: Findings
) -> Stamps:
    """Give each stamp the offset of its row's zone, where zones differ by row and `timezone` does not overrule them."""
    if setting or not np.nansum(stamps.wall_s % DAY_S):  # Dates whose periods are numbered need the clock of the day.
        return stamps
    offset_s = stamps.offset_s.copy()
    for rows, statement in row_zones(column, table, study_zone):
        without_offset = rows & np.isnan(offset_s)
        if len(statement.offsets_s) == 1:
            offset_s[without_offset] = statement.offsets_s[0]
        elif len(statement.zones) == 1:
            offset_s[without_offset] = (stamps.wall_s - instants_s(stamps, statement.zones[0])[0])[without_offset]
        if without_offset.any():
            findings.note(f"each stamp is read in the zone that {statement.place} gives. Set `timezone` if it is not.")
    return replace(stamps, offset_s=offset_s)


def stamp_zone(
    column: Column,
    stamps: Stamps,
    table: Table,
    setting: str | None,
    study_zone: str,
    findings: Findings,
    *,
    is_series: bool,
) -> str:
    """Return the zone of the stamps in a column, or stop where the file leaves it open.

    Only the rows of a series follow one another closely enough to show whether their clock changes.
    """
    if setting:
        return setting
    stated = zone_statements(column, table, findings.name, study_zone)
    if stated:
        zone = _stated_zone(stated, stamps, table if is_series else None, study_zone, findings)
        if zone != "UTC" or stated[0].text != column.name:
            findings.note(f"stamps are read as {zone} time, as {stated[0].place} says. Set `timezone` if they are not.")
    else:
        zone = study_zone
        behaviour = clock_behaviour(stamps, table, zone) if is_series else None
        if behaviour is ClockBehaviour.FIXED:
            skipped = np.isfinite(stamps.wall_s) & np.isnan(instants_s(stamps, zone)[0])
            raise findings.error(
                f"a value in the hour that clocks skip in {zone}. {FIXED_CLOCK_CURE}", stamps.lines[skipped]
            )
        if behaviour is ClockBehaviour.UNCHANGED_STAMPS:
            raise findings.error(
                f"the stamps run straight through a change of the clocks in {zone}, so they may not be on that clock. "
                f"Set `timezone` to UTC, to a fixed zone such as Etc/GMT-1 (UTC+1), or to {zone} if the file "
                "gives every day the same hours."
            )
        findings.note(f"stamps without an offset are read as {zone} time. Set `timezone` if they are not.")
    findings.settings["timezone"] = zone
    return zone


def _stated_zone(
    stated: list[ZoneStatement], stamps: Stamps, series_table: Table | None, study_zone: str, findings: Findings
) -> str:
    """Take the zone that the statements can mean. Of several that differ, the clock changes in the rows decide."""
    for statement in stated:
        if statement.unknown:
            raise findings.error(f"{_quoted([statement])}, which names no known time zone. Set `timezone`.")
    zones = _possible_zones(stated, study_zone)
    if not zones or not all(zones):
        raise findings.error(f"{_quoted(stated)}, which fits no single time zone. Set `timezone`.")
    first_s = instants_s(stamps, zones[0])[0] if len(zones) > 1 else stamps.wall_s
    if all(np.array_equal(instants_s(stamps, zone)[0], first_s, equal_nan=True) for zone in zones[1:]):
        return zones[0]
    changing = [zone for zone in zones if len(set(seasonal_offsets_s(zone).values())) > 1]
    fixed = [zone for zone in zones if zone not in changing]
    if series_table and len(changing) == 1:
        behaviour = clock_behaviour(stamps, series_table, changing[0])
        if behaviour is ClockBehaviour.CHANGES:
            return changing[0]
        if behaviour is ClockBehaviour.FIXED and len(fixed) == 1:
            return fixed[0]
    choices = [f"{zone} (clocks change in summer)" for zone in changing] + [f"{zone} (all year)" for zone in fixed]
    raise findings.error(
        f"{_quoted(stated)}, and the rows do not show which clock that means. Set `timezone` to {' or '.join(choices)}."
    )


def _possible_zones(stated: list[ZoneStatement], study_zone: str) -> list[str]:
    """List the zones that the statements can mean. Publishers write EST or UTC+1 for a clock that changes, too."""
    named = list(dict.fromkeys(zone for statement in stated for zone in statement.zones))
    offsets_s = {offset_s for statement in stated for offset_s in statement.offsets_s}
    if any(statement.standard_time for statement in stated):
        standard_s = [min(seasonal_offsets_s(zone).values()) for zone in named or [study_zone]]
        return [fixed_zone(offset_s) for offset_s in sorted(offsets_s or set(standard_s))]
    if named:
        explained_s = {offset_s for zone in named for offset_s in seasonal_offsets_s(zone).values()}
        return named + [fixed_zone(offset_s) for offset_s in sorted(offsets_s - explained_s)]
    fitting = [zone for zone in (study_zone, *_CHANGING_ZONES) if offsets_s <= set(seasonal_offsets_s(zone).values())]
    if len(offsets_s) > 1:
        return fitting[:1]
    (offset_s,) = offsets_s
    if offset_s == 0:  # Outside Britain and its neighbours, GMT is a name for UTC.
        fitting = [zone for zone in fitting if zone == study_zone]
    return list(dict.fromkeys(filter(None, [*fitting[:1], fixed_zone(offset_s)])))


def _quoted(stated: list[ZoneStatement]) -> str:
    """Quote the first few statements with their places, for an error."""
    return ", and ".join(dict.fromkeys(f"{statement.place} says {statement.text!r}" for statement in stated[:3]))
