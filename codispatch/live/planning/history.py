"""The site's past as series and charging logs: the database's, and before it that of the site file's own files."""

from collections.abc import Sequence
from dataclasses import fields
from functools import cached_property

import numpy as np

from codispatch.files.charging_log.reader import read_sessions
from codispatch.files.series import read_power, read_pv
from codispatch.live.site import DATA_KEYS, LiveSite
from codispatch.live.storage.database import Database
from codispatch.live.storage.records import means_kw
from codispatch.live.storage.sessions import Session, ended_sessions
from codispatch.model.arrays import FloatArray
from codispatch.model.schema.live import Charger
from codispatch.model.series import Series
from codispatch.model.sessions import ChargingLog
from codispatch.model.timeline import HOUR_S, Timeline
from codispatch.studies.build.diagnostics import Diagnostics

_UNDER_LIMIT = 0.9


def log_of(rows: Sequence[dict[str, float | str | None]]) -> ChargingLog:
    """What a row lacks is blank."""
    names = [own.name for own in fields(ChargingLog)]
    return ChargingLog(
        **{name: np.array([row.get(name) for row in rows], dtype=str if name == "charger" else float) for name in names}
    )


def row_of(session: Session, phases: int, max_power_kw: float) -> dict[str, float | str | None]:
    stated_s = session.stated_departure_s
    stated = {"stated_departure_s": stated_s if stated_s and stated_s > session.arrival_s else None}
    return vars(session) | stated | {"phases": phases, "max_power_kw": max_power_kw}


class SiteHistory:
    def __init__(self, site: LiveSite) -> None:
        self._site = site

    @cached_property
    def _earlier(self) -> dict[str, Series | ChargingLog]:
        study, findings, found = self._site.study, Diagnostics(self._site.study), dict[str, Series | ChargingLog]()
        for index, entry in enumerate(study.devices):
            if entry.name in self._site.entries_with_history:
                with findings.at("devices", index, key := DATA_KEYS[entry.kind]):
                    reader = read_sessions if key == "sessions" else read_pv if entry.kind == "pv" else read_power
                    found[entry.name] = reader(getattr(entry, key), study.timezone)[0]
        findings.raise_faults()
        return found

    def measured_kw(self, db: Database, name: str, steps: Timeline) -> FloatArray:
        """NaN in the steps that nothing covers."""
        earlier = self._earlier.get(name)
        values = earlier.means(steps.starts_s, steps.step_s) if isinstance(earlier, Series) else None
        values = np.full(steps.steps, np.nan) if values is None else values
        for start_s, power_kw in means_kw(db, name, steps.start_s, steps.end_s, steps.step_s).items():
            values[steps.index(start_s)] = power_kw
        return values

    def series(self, db: Database, name: str, steps: Timeline, hold_s: int) -> Series:
        """From its first value on. The last value is held into a gap, as it is in a file."""
        values = self.measured_kw(db, name, steps)
        known = ~np.isnan(values)
        last = np.maximum.accumulate(np.where(known, np.arange(steps.steps), 0))
        values = np.where((np.arange(steps.steps) - last) * steps.step_s <= hold_s, values[last], np.nan)
        first = int(known.argmax())
        return Series.over(steps.window(first, steps.steps - first), values[first:])

    def stays(self, db: Database, entry: str, since_s: float) -> tuple[ChargingLog, list[int]]:
        """Those that have ended, in order of arrival, and the connector of each; 0 for those from a file."""
        specs = {spec.id: spec for spec in self._site.chargers_of(entry)}
        own = [one for one in ended_sessions(db, since_s) if one.charger in specs and one.authorised]
        own = [one for one in own if (one.departure_s or 0) > one.arrival_s]
        log = log_of([self._row(one, specs[one.charger]) for one in own])
        connectors = [one.connector for one in own]
        if isinstance(earlier := self._earlier.get(entry), ChargingLog):
            before = earlier.take(
                (earlier.departure_s >= since_s) & (earlier.arrival_s < log.arrival_s.min(initial=np.inf))
            )
            log, connectors = ChargingLog.join([before, log]), [0] * len(before) + connectors
        return log, connectors

    def _row(self, session: Session, spec: Charger) -> dict[str, float | str | None]:
        """A car's own most is not known if our limits hid it. The highest power seen is the least that it can be."""
        phases = min(session.phases or 3, spec.phases)
        rated_kw = spec.max_a * phases * self._site.kw_per_a
        mean_kw = session.energy_kwh * HOUR_S / ((session.departure_s or 0) - session.arrival_s)
        seen_kw = max(session.peak_kw, mean_kw)
        return row_of(
            session, phases, seen_kw if 0 < session.peak_kw < _UNDER_LIMIT * rated_kw else max(rated_kw, seen_kw)
        )
