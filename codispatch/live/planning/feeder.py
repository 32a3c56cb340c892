"""Build a backtest's feeder from the site's history, and put live devices in the place of the simulated ones."""

from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

import numpy as np

from codispatch.agents.battery import Batteries
from codispatch.agents.charger import Chargers
from codispatch.agents.config import Feeder, RunConfig
from codispatch.files.time.intervals import HOLD_S
from codispatch.forecast.drivers import expectations
from codispatch.live.planning.devices import LiveSource, LiveUnits, ProcessImage
from codispatch.live.planning.history import LogRow, SiteHistory, log_of, row_of
from codispatch.live.planning.messages import ConnectedCar
from codispatch.live.site import DATA_KEYS, LiveSite
from codispatch.live.storage.database import Database
from codispatch.model.arrays import IntArray
from codispatch.model.device_protocol import Devices
from codispatch.model.limits import Connection
from codispatch.model.rounds import Round
from codispatch.model.schema.inputs import TableFile
from codispatch.model.schema.study import Study
from codispatch.model.sessions import ChargingLog
from codispatch.model.timeline import DAY_S, END_OF_TIME_S, Timeline
from codispatch.studies.build.chargers import Cars
from codispatch.studies.build.prepare import prepare
from codispatch.studies.build.present import Present

FIRST_CAR = 10**9
"""A car's unit is this plus its session's id, and so the same in every plan."""

_FIRST_PAST_CAR = 10**6
_SERIES_HISTORY_S = 400 * DAY_S
_SESSION_HISTORY_S = 13 * 7 * DAY_S
_MAX_PAST_SESSIONS = 20_000


class NoHistoryError(Exception):
    """A load or a PV plant has not been measured for a whole step yet."""


def study_of(site: LiveSite, day: date, days: int = 2) -> Study:
    """Return the site as a study that starts on a day. Each entry names a placeholder file, which is never opened."""
    devices = []
    for entry in site.study.devices:
        if key := DATA_KEYS.get(entry.kind):
            placeholder = type(getattr(entry, key)).model_construct(file=Path(f"{entry.name}, as recorded"))
            entry = entry.model_copy(update={key: placeholder})
        devices.append(entry)
    changes = {"start": day, "days": days, "devices": tuple(devices), "placement": "inline", "shards": 1}
    groups = dict(site.study.limits.groups)
    for name, reserve_a in group_reserves_a(site).items():
        groups[name] = groups[name].model_copy(update={"reserve_a": reserve_a})
    limits = site.study.limits.model_copy(update={"reserve_a": site.fixed_reserve_a, "groups": groups})
    return site.study.model_copy(update=changes | {"limits": limits})


def group_reserves_a(site: LiveSite) -> dict[str, float]:
    """Return the `reserve_a` that a study of the site needs in its groups, by the group's name.

    The safety loop takes it as 0 where the site file gives none. That matters only in a group with PV or a battery.
    """
    others = {*site.source_signs, *site.batteries}
    groups = site.study.limits.groups
    return {name: 0.0 for name in groups if others.intersection(groups[name].devices)} | site.live.group_reserve_a


@dataclass(frozen=True, eq=False)
class _ChargerEntry:
    """An entry of the kind `chargers`, with its ports and its past sessions."""

    name: str
    port_of: dict[tuple[str, int], int]  # by charger and the car's phases
    past: ChargingLog


class LiveFeeder:
    """The site as a feeder for one planning round, which is used until the next.

    Building it raises `InputError` for faults in the study's data, as a backtest does.
    """

    def __init__(self, site: LiveSite, study: Study, history: SiteHistory, db: Database, round_: Round) -> None:
        self._site = site
        now_s = round_.issued_s
        past_start_s = round_.horizon.start_s - _SERIES_HISTORY_S
        past = Timeline(past_start_s, site.step_s, _SERIES_HISTORY_S // site.step_s, study.timezone)
        given: dict[TableFile, object] = {}
        for entry in study.devices:
            if entry.kind == "chargers":
                given[entry.sessions] = self._placeholder_sessions(entry.name, now_s)
            elif entry.kind == "load" or entry.kind == "pv":
                given[entry.series] = series = history.series(db, entry.name, past, HOLD_S)
                if np.isnan(series.values).all():
                    raise NoHistoryError
        # Whatever its kind, this round is the only one, and is checked as a day's plan is.
        prepared = prepare(study.model_copy(update={"replan": None}), Present(replace(round_, kind="day")), given)
        self.config: RunConfig = prepared.config
        self._feeder = prepared.feeders[0]
        (assembly,) = prepared.assemblies
        self._batteries = [Batteries.join(assembly.batteries)] if assembly.batteries else []
        units = [int(battery.unit[0]) for battery in assembly.batteries]
        self.battery_units = dict(zip(site.batteries, units, strict=True))
        self._charger_entries = []
        for name, log, chargers in zip(site.charger_entries, assembly.logs, assembly.chargers, strict=True):
            keys = zip(log.charger.tolist(), log.phases.astype(int).tolist(), strict=True)
            stays = history.stays(db, name, now_s - _SESSION_HISTORY_S)[0]
            stays = stays.take(np.flatnonzero(stays.departure_s <= now_s)[-_MAX_PAST_SESSIONS:])
            port_of = dict(zip(keys, chargers.sessions.port.tolist(), strict=True))
            self._charger_entries.append(_ChargerEntry(name, port_of, stays))

    def _placeholder_sessions(self, entry: str, now_s: int) -> ChargingLog:
        """Return an empty session for each charger and number of phases, so that any car that comes has a port."""
        stay: LogRow = {"arrival_s": now_s - 2, "departure_s": now_s - 1, "energy_kwh": 0, "max_power_kw": 1}
        chargers = self._site.chargers_of(entry)
        return log_of([stay | {"charger": spec.id, "phases": count} for spec in chargers for count in {1, spec.phases}])

    def with_devices(self, image: ProcessImage, import_kw: float) -> Feeder:
        """Return the feeder with live devices, the snapshot's cars, and a further limit on the import."""
        feeder = self._feeder
        cars = [self._chargers(index, image) for index in range(len(self._charger_entries))]
        sources = zip(feeder.sources, self._site.source_signs, strict=True)
        models: list[Devices] = [*self._batteries, *cars]
        return replace(
            feeder,
            connection=Connection(min(feeder.connection.import_kw, import_kw), feeder.connection.export_kw),
            sources=tuple(LiveSource(source, image, name) for source, name in sources),
            shards=(tuple(LiveUnits(model, image) for model in models if len(model.unit)),),
        )

    def _chargers(self, index: int, image: ProcessImage) -> Chargers:
        """Return the model of one entry: its past sessions, from which drivers are forecast, and the present cars."""
        entry = self._charger_entries[index]
        study = self._site.study
        now_s = image.snapshot.now_s
        present = [car for car in image.snapshot.cars if (car.session.charger, car.phases) in entry.port_of]
        present.sort(key=lambda car: car.session.id)
        log = ChargingLog.join([entry.past, log_of([_open_session_row(car, now_s) for car in present])])
        past_units = _FIRST_PAST_CAR + index * _MAX_PAST_SESSIONS + np.arange(len(entry.past))
        unit = np.append(past_units, [FIRST_CAR + car.session.id for car in present]).astype(np.int64)
        image.energy_kwh |= zip(past_units.tolist(), entry.past.energy_kwh.tolist(), strict=True)
        phases = np.nan_to_num(log.phases, nan=self._site.charger_entries[entry.name].phases or 3)
        expected = expectations(log, study.timezone, study.drivers.risk)
        kw_per_a = phases * self._site.kw_per_a
        port = _ports(entry, log.charger.tolist(), phases.astype(int).tolist())
        chargers = self._site.charger_entries[entry.name]
        cars = Cars(chargers, log, expected, unit >= FIRST_CAR, 0, kw_per_a, phases == 1, port)
        return cars.chargers(unit, port)


def _open_session_row(car: ConnectedCar, now_s: int) -> LogRow:
    """Return a present car's row. Its departure is unknown, and so is its energy unless it is full."""
    row = row_of(car.session, car.phases, car.max_power_kw) | {"arrival_s": min(car.session.arrival_s, now_s)}
    row["stated_kwh"] = car.session.estimated_kwh if car.session.stated_kwh is None else car.session.stated_kwh
    return row | {"departure_s": END_OF_TIME_S, "energy_kwh": 0 if car.full else np.inf}


def _ports(entry: _ChargerEntry, chargers: list[str], phases: list[int]) -> IntArray:
    """Return each session's port. One at a charger that the site lacks gets the first port with as many phases."""
    first = {count: port for (_, count), port in reversed(entry.port_of.items())}
    ports = [entry.port_of.get(key, first.get(key[1], first[1])) for key in zip(chargers, phases, strict=True)]
    return np.array(ports, dtype=np.int64)
