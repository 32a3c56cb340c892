"""The site's history as series and charging logs, from the database and from the site file's data files."""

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

_BELOW_RATING = 0.9  # A peak below this share of the charger's rating is taken as the car's own limit.

LogRow = dict[str, float | str | None]


def log_of(rows: Sequence[LogRow]) -> ChargingLog:
    """Return a charging log of these rows. A field that a row lacks is blank."""
    names = [column.name for column in fields(ChargingLog)]
    return ChargingLog(
        **{name: np.array([row.get(name) for row in rows], dtype=str if name == "charger" else float) for name in names}
    )


def row_of(session: Session, phases: int, max_power_kw: float) -> LogRow:
    """Return a session as a row of a charging log. A stated departure before the arrival is dropped."""
    stated_s = session.stated_departure_s
    stated = {"stated_departure_s": stated_s if stated_s and stated_s > session.arrival_s else None}
    return vars(session) | stated | {"phases": phases, "max_power_kw": max_power_kw}


class SiteHistory:
    """Reads a site's history. Where both the database and a data file cover a time, the database counts."""

    def __init__(self, site: LiveSite) -> None:
        self._site = site

    @cached_property
    def _from_files(self) -> dict[str, Series | ChargingLog]:
        """The contents of the site file's data files, by entry."""
        study = self._site.study
        diagnostics = Diagnostics(self._site.study)
        contents = dict[str, Series | ChargingLog]()
        for index, entry in enumerate(study.devices):
            if entry.name in self._site.entries_with_history:
                with diagnostics.at("devices", index, key := DATA_KEYS[entry.kind]):
                    reader = read_sessions if key == "sessions" else read_pv if entry.kind == "pv" else read_power
                    contents[entry.name] = reader(getattr(entry, key), study.timezone)[0]
        diagnostics.raise_faults()
        return contents

    def measured_kw(self, db: Database, name: str, steps: Timeline) -> FloatArray:
        """Return an entry's mean power in each step, and NaN where nothing is recorded."""
        from_file = self._from_files.get(name)
        values = from_file.means(steps.starts_s, steps.step_s) if isinstance(from_file, Series) else None
        values = np.full(steps.steps, np.nan) if values is None else values
        for start_s, power_kw in means_kw(db, name, steps.start_s, steps.end_s, steps.step_s).items():
            values[steps.index(start_s)] = power_kw
        return values

    def series(self, db: Database, name: str, steps: Timeline, hold_s: int) -> Series:
        """Return an entry's power from its first value on. A value is held for up to `hold_s` into a gap."""
        values = self.measured_kw(db, name, steps)
        known = ~np.isnan(values)
        last = np.maximum.accumulate(np.where(known, np.arange(steps.steps), 0))
        values = np.where((np.arange(steps.steps) - last) * steps.step_s <= hold_s, values[last], np.nan)
        first = int(known.argmax())
        return Series.over(steps.window(first, steps.steps - first), values[first:])

    def stays(self, db: Database, entry: str, since_s: float) -> tuple[ChargingLog, list[int]]:
        """Return an entry's ended sessions in the order of arrival, and each one's connector, or 0 if from a file."""
        specs = {spec.id: spec for spec in self._site.chargers_of(entry)}
        sessions = [session for session in ended_sessions(db, since_s) if session.charger in specs]
        sessions = [item for item in sessions if item.authorised and (item.departure_s or 0) > item.arrival_s]
        log = log_of([self._row(session, specs[session.charger]) for session in sessions])
        connectors = [session.connector for session in sessions]
        if not isinstance(from_file := self._from_files.get(entry), ChargingLog):
            return log, connectors
        first_recorded_s = log.arrival_s.min(initial=np.inf)
        earlier = from_file.take((from_file.departure_s >= since_s) & (from_file.arrival_s < first_recorded_s))
        return ChargingLog.join([earlier, log]), [0] * len(earlier) + connectors

    def _row(self, session: Session, spec: Charger) -> LogRow:
        """Return an ended session's row, with an estimate of the car's maximum power.

        The site's limits may have hidden that maximum, so the highest power seen is only a lower bound.
        """
        phases = min(session.phases or 3, spec.phases)
        rated_kw = spec.max_a * phases * self._site.kw_per_a
        mean_kw = session.energy_kwh * HOUR_S / ((session.departure_s or 0) - session.arrival_s)
        seen_kw = max(session.peak_kw, mean_kw)
        max_power_kw = seen_kw if 0 < session.peak_kw < _BELOW_RATING * rated_kw else max(rated_kw, seen_kw)
        return row_of(session, phases, max_power_kw)
