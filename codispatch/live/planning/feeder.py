"""Build a backtest's feeder from the site's history, and put live devices in the place of the simulated ones."""

from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

import numpy as np

from codispatch.agents.battery import Batteries
from codispatch.agents.charger import Chargers
from codispatch.agents.config import Feeder, RunConfig
from codispatch.coordinator.planning.registry import method_of
from codispatch.files.time.intervals import HOLD_S
from codispatch.forecast.drivers import expectations
from codispatch.live.planning.devices import Board, LiveSource, LiveUnits
from codispatch.live.planning.history import SiteHistory, log_of, row_of
from codispatch.live.planning.messages import ConnectedCar
from codispatch.live.site import DATA_KEYS, LiveSite
from codispatch.live.storage.database import Database
from codispatch.model.arrays import IntArray
from codispatch.model.device_protocol import Devices
from codispatch.model.group_members import refers_to
from codispatch.model.limits import Connection
from codispatch.model.rounds import Round
from codispatch.model.schema.inputs import TableFile
from codispatch.model.schema.study import GroupLimits, Limits, Study
from codispatch.model.sessions import ChargingLog
from codispatch.model.timeline import DAY_S, END_OF_TIME_S, Timeline
from codispatch.studies.build.chargers import Cars
from codispatch.studies.build.prepare import prepare
from codispatch.studies.build.present import Present

FIRST_CAR = 10**9
"""A car's unit is this plus its session's id, and so the same in every plan."""

_FIRST_PAST_CAR = 10**6
_HISTORY_S, _STAYS_S, _MOST_STAYS = 400 * DAY_S, 13 * 7 * DAY_S, 20_000


class NoHistoryError(Exception):
    """A load or a PV plant has not been measured for a whole step yet."""


def study_of(site: LiveSite, day: date, days: int = 2) -> Study:
    """From a day on. Each entry names a file of its own, which is never opened."""
    devices = []
    for entry in site.study.devices:
        if key := DATA_KEYS.get(entry.kind):
            stand_in = type(getattr(entry, key)).model_construct(file=Path(f"{entry.name}, as recorded"))
            entry = entry.model_copy(update={key: stand_in})
        devices.append(entry)
    changes = {"start": day, "days": days, "devices": tuple(devices), "placement": "inline", "shards": 1}
    return site.study.model_copy(update=changes | {"limits": _limits(site)})


def _limits(site: LiveSite) -> Limits:
    """With the room that the safety loop leaves beside the reserve, unless that would overlap a group of the user's.

    Cars and charging batteries share it, and discharging adds nothing to the cars' part.
    """
    limits, room_a, charger_entries = site.study.limits, site.fuse_a - site.live.reserve_a, tuple(site.charger_entries)
    wanted = {}
    if charger_entries:
        wanted["(cars beside the reserve)"] = GroupLimits(devices=charger_entries, current_a=room_a)
    if site.batteries:
        charging = (*charger_entries, *site.batteries)
        wanted["(beside the reserve)"] = GroupLimits(devices=charging, import_kw=3 * room_a * site.kw_per_a)
    for name in (name for name, own in site.batteries.items() if own.phase):
        wanted[f"({name} beside the reserve)"] = GroupLimits(devices=(name,), import_kw=room_a * site.kw_per_a)
    fitting = {name: own for name, own in wanted.items() if _nests(site, set(own.devices))}
    takes_groups = method_of(site.study.plan, groups=True).takes_groups
    return limits.model_copy(update={"groups": limits.groups | fitting}) if takes_groups else limits


def _nests(site: LiveSite, entries: set[str]) -> bool:
    """Whether each of the user's groups lies inside some entries, around them, or apart."""
    for group in site.study.limits.groups.values():
        inside = [any(refers_to(item, entry) for entry in entries) for item in group.devices]
        if any(inside) and not all(inside) and not entries <= set(group.devices):
            return False
    return True


@dataclass(frozen=True, eq=False)
class _Garage:
    name: str
    port_of: dict[tuple[str, int], int]  # by charger and the car's phases
    past: ChargingLog


class LiveFeeder:
    """Lasts from one plan to the next. Raises `InputError` for faults in the study's data, as a backtest does."""

    def __init__(self, site: LiveSite, study: Study, history: SiteHistory, db: Database, round_: Round) -> None:
        self._site, now_s = site, round_.issued_s
        past = Timeline(round_.horizon.start_s - _HISTORY_S, site.step_s, _HISTORY_S // site.step_s, study.timezone)
        given: dict[TableFile, object] = {}
        for entry in study.devices:
            if entry.kind == "chargers":
                given[entry.sessions] = self._every_port(entry.name, now_s)
            elif entry.kind == "load" or entry.kind == "pv":
                given[entry.series] = series = history.series(db, entry.name, past, HOLD_S)
                if np.isnan(series.values).all():
                    raise NoHistoryError
        # Whatever its kind, this round is the only one, and is checked as a day's plan is.
        prepared = prepare(study.model_copy(update={"replan": None}), Present(replace(round_, kind="day")), given)
        self.control: RunConfig = prepared.control
        self._feeder, (assembly,) = prepared.feeders[0], prepared.assemblies
        self._batteries = [Batteries.join(assembly.batteries)] if assembly.batteries else []
        self.battery_units = {
            name: int(own.unit[0]) for name, own in zip(site.batteries, assembly.batteries, strict=True)
        }
        self._garages = []
        for name, log, chargers in zip(site.charger_entries, assembly.logs, assembly.chargers, strict=True):
            keys = zip(log.charger.tolist(), log.phases.astype(int).tolist(), strict=True)
            stays = history.stays(db, name, now_s - _STAYS_S)[0]
            stays = stays.take(np.flatnonzero(stays.departure_s <= now_s)[-_MOST_STAYS:])
            self._garages.append(_Garage(name, dict(zip(keys, chargers.sessions.port.tolist(), strict=True)), stays))

    def _every_port(self, entry: str, now_s: int) -> ChargingLog:
        """An empty stay for each way to charge, so that the feeder has a port for whichever car comes."""
        stay = {"arrival_s": now_s - 2, "departure_s": now_s - 1, "energy_kwh": 0, "max_power_kw": 1}
        chargers = self._site.chargers_of(entry)
        return log_of([{**stay, "charger": own.id, "phases": phases} for own in chargers for phases in {1, own.phases}])

    def with_devices(self, board: Board, import_kw: float) -> Feeder:
        """With the cars of the board's snapshot, and a further limit on the import."""
        feeder, cars = self._feeder, [self._chargers(index, board) for index in range(len(self._garages))]
        sources = zip(feeder.sources, self._site.source_signs, strict=True)
        models: list[Devices] = [*self._batteries, *cars]
        return replace(
            feeder,
            connection=Connection(min(feeder.connection.import_kw, import_kw), feeder.connection.export_kw),
            sources=tuple(LiveSource(source, board, name) for source, name in sources),
            shards=(tuple(LiveUnits(own, board) for own in models if len(own.unit)),),
        )

    def _chargers(self, index: int, board: Board) -> Chargers:
        garage, study, now_s = self._garages[index], self._site.study, board.snapshot.now_s
        here = sorted(
            (car for car in board.snapshot.cars if (car.session.charger, car.phases) in garage.port_of),
            key=lambda car: car.session.id,
        )
        log = ChargingLog.join([garage.past, log_of([_open_row(car, now_s) for car in here])])
        past_units = _FIRST_PAST_CAR + index * _MOST_STAYS + np.arange(len(garage.past))
        unit = np.append(past_units, [FIRST_CAR + car.session.id for car in here]).astype(np.int64)
        board.energy_kwh |= zip(past_units.tolist(), garage.past.energy_kwh.tolist(), strict=True)
        phases = np.nan_to_num(log.phases, nan=self._site.charger_entries[garage.name].phases or 3)
        expected = expectations(log, study.timezone, study.drivers.risk)
        kw_per_a, port = phases * self._site.kw_per_a, _ports(garage, log.charger.tolist(), phases.astype(int).tolist())
        cars = Cars(self._site.charger_entries[garage.name], log, expected, unit >= FIRST_CAR, 0, kw_per_a, port)
        return cars.chargers(unit, port)


def _open_row(car: ConnectedCar, now_s: int) -> dict[str, float | str | None]:
    """Its outcome is open, unless it has stopped drawing."""
    outcome = {"departure_s": END_OF_TIME_S, "energy_kwh": 0 if car.full else np.inf}
    return (
        row_of(car.session, car.phases, car.max_power_kw) | outcome | {"arrival_s": min(car.session.arrival_s, now_s)}
    )


def _ports(garage: _Garage, chargers: list[str], phases: list[int]) -> IntArray:
    """A stay from a file, at a charger that the site has not, counts at the first that fits."""
    first = {count: port for (_, count), port in reversed(garage.port_of.items())}
    ports = [garage.port_of.get(key, first.get(key[1], first[1])) for key in zip(chargers, phases, strict=True)]
    return np.array(ports, dtype=np.int64)
