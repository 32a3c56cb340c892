"""Charging sessions in the database. Every change can be repeated, since chargers repeat their messages."""

from dataclasses import dataclass, fields, replace
from typing import Any

from codispatch.live.storage.database import Database
from codispatch.model.timeline import HOUR_S

NO_CONNECTOR = 0
_LARGEST_CAR_KWH = 200


@dataclass(frozen=True)
class Session:
    id: int
    charger: str
    reference: str  # by which the charger's messages are recognised
    connector: int
    arrival_s: float
    departure_s: float | None
    stopped: bool  # whether the charger said so; a session also ends when its connector is found free
    authorised: bool
    start_wh: float | None
    energy_kwh: float
    peak_kw: float
    phases: int | None
    stated_departure_s: float | None
    stated_kwh: float | None


@dataclass(frozen=True)
class Report:
    """What one message says of a session."""

    time_s: float
    rated_kw: float
    registers_wh: tuple[float, ...] = ()
    power_kw: float = 0.0
    phases: int | None = None
    connector: int = NO_CONNECTOR
    authorised: bool = False
    stops: bool = False


_COLUMNS = [own.name for own in fields(Session)]
_SELECT = f"SELECT {', '.join(_COLUMNS)} FROM sessions"
_UPDATE = f"UPDATE sessions SET {', '.join(f'{name} = :{name}' for name in _COLUMNS[3:])} WHERE id = :id"


def _select(db: Database, clause: str, *values: Any) -> list[Session]:
    return [Session(*row) for row in db.execute(f"{_SELECT} {clause}", values)]


def open_sessions(db: Database) -> list[Session]:
    return _select(db, "WHERE departure_s IS NULL ORDER BY id")


def ended_sessions(db: Database, since_s: float) -> list[Session]:
    return _select(db, "WHERE departure_s >= ? ORDER BY arrival_s", since_s)


def latest_sessions(db: Database, before_id: int, count: int) -> list[Session]:
    return _select(db, "WHERE id < ? ORDER BY id DESC LIMIT ?", before_id, count)


def find(db: Database, charger: str, known_as: int | str) -> Session | None:
    """By our id, or by the charger's reference."""
    if isinstance(known_as, int) and not 0 < known_as < 2**63:
        return None
    column = "id" if isinstance(known_as, int) else "reference"
    return next(iter(_select(db, f"WHERE charger = ? AND {column} = ?", charger, known_as)), None)


def start(db: Database, charger: str, reference: str, report: Report) -> tuple[Session, bool]:
    """Also says whether the session is new."""
    if not (session := find(db, charger, reference)):
        columns = "charger, reference, connector, arrival_s, authorised"
        values = charger, reference, NO_CONNECTOR, report.time_s, report.authorised
        db.execute(f"INSERT INTO sessions ({columns}) VALUES (?, ?, ?, ?, ?)", values)
    updated = update(db, charger, reference, report)
    assert updated is not None
    return updated, session is None


def update(db: Database, charger: str, known_as: int | str, report: Report) -> Session | None:
    """None if there is no such session. One that is stopped stays as it is."""
    if (session := find(db, charger, known_as)) is None or session.stopped:
        return session
    if session.connector == NO_CONNECTOR and report.connector != NO_CONNECTOR:
        vacate(db, charger, report.connector, report.time_s)
        session = replace(session, connector=report.connector)
    for register_wh in report.registers_wh:
        session = _metered(session, register_wh, report)
    session = replace(
        session,
        authorised=session.authorised or report.authorised,
        peak_kw=max(session.peak_kw, min(report.power_kw, report.rated_kw)),
        phases=max(session.phases or 0, report.phases or 0) or None,
    )
    if report.stops:
        session = replace(session, departure_s=max(report.time_s, session.arrival_s), stopped=True)
    db.execute(_UPDATE, vars(session))
    return session


def _metered(session: Session, register_wh: float, report: Report) -> Session:
    """A reading below the first is taken to count from the session's start, as some chargers' samples do.

    One that the charger cannot have delivered is left out, such as a total that is rounded to just below the first.
    """
    if session.start_wh is None:
        return replace(session, start_wh=register_wh)
    most_kwh = 1.2 * report.rated_kw * max(report.time_s - session.arrival_s, 0) / HOUR_S
    if register_wh >= session.start_wh:
        energy_kwh, most_kwh = (register_wh - session.start_wh) / 1000, most_kwh + _LARGEST_CAR_KWH
    else:
        energy_kwh, most_kwh = register_wh / 1000, most_kwh + 1
    return replace(session, energy_kwh=energy_kwh) if session.energy_kwh < energy_kwh <= most_kwh else session


def vacate(db: Database, charger: str, connector: int, time_s: float) -> None:
    """End a session whose stop has not come. If it still does, its time and energy count."""
    db.execute(
        "UPDATE sessions SET departure_s = max(?, arrival_s) "
        "WHERE charger = ? AND connector = ? AND departure_s IS NULL",
        (time_s, charger, connector),
    )


def request(db: Database, session_id: int, departure_s: float | None, energy_kwh: float | None) -> Session | None:
    """Note a driver's word. None if no such session is open."""
    db.execute(
        "UPDATE sessions SET stated_departure_s = ?, stated_kwh = ? WHERE id = ? AND departure_s IS NULL",
        (departure_s, energy_kwh, session_id),
    )
    return next(iter(_select(db, "WHERE id = ? AND departure_s IS NULL", session_id)), None)
