"""Charging sessions in the database. Every change is idempotent, since chargers repeat their messages."""

from dataclasses import dataclass, fields, replace
from typing import Any

from codispatch.live.storage.database import Database
from codispatch.model.timeline import HOUR_S

NO_CONNECTOR = 0
_LARGEST_CAR_KWH = 200


@dataclass(frozen=True)
class Session:
    """One car's stay at a connector, as a row of the table `sessions`."""

    id: int
    charger: str
    reference: str  # by which the charger's messages are recognised
    connector: int
    arrival_s: float
    departure_s: float | None
    stopped: bool  # whether the charger said so; a session also ends when its connector is found free
    authorised: bool
    start_wh: float | None  # the first reading of the charger's energy meter
    energy_kwh: float
    peak_kw: float
    phases: int | None
    stated_departure_s: float | None
    stated_kwh: float | None
    transaction_id: int | None = None  # the number by which an OCPP 1.6 charger knows it
    is_adopted: bool = False  # whether it began under another backend
    is_arrival_late: bool = False  # whether it may have begun before `arrival_s`, which is then when we heard of it
    has_card: bool = False  # whether a card has been shown for it
    estimated_kwh: float | None = None  # the energy with which the car will be full, by its state of charge


@dataclass(frozen=True)
class SessionUpdate:
    """What one message says of a session."""

    time_s: float
    rated_kw: float  # of the charger, against which the readings are checked
    registers_wh: tuple[float, ...] = ()
    power_kw: float = 0.0
    phases: int | None = None
    connector: int = NO_CONNECTOR
    authorised: bool | None = None  # the answer to its card, if it has one
    is_time_known: bool = True  # If not, `time_s` is when the message came.
    in_use: bool = False  # whether the connector's status shows a car
    transaction_id: int | None = None
    stops: bool = False
    begin_wh: float | None = None  # the reading that the charger calls the session's first


_COLUMNS = [column.name for column in fields(Session)]
_SELECT = f"SELECT {', '.join(_COLUMNS)} FROM sessions"
_UPDATE = f"UPDATE sessions SET {', '.join(f'{name} = :{name}' for name in _COLUMNS[3:])} WHERE id = :id"


def _select(db: Database, clause: str, *values: Any) -> list[Session]:
    return [Session(*row) for row in db.execute(f"{_SELECT} {clause}", values)]


def open_sessions(db: Database) -> list[Session]:
    """Return the sessions that have not ended, the oldest first."""
    return _select(db, "WHERE departure_s IS NULL ORDER BY id")


def ended_sessions(db: Database, since_s: float) -> list[Session]:
    """Return the sessions that ended at or after `since_s`, in the order of arrival."""
    return _select(db, "WHERE departure_s >= ? ORDER BY arrival_s", since_s)


def latest_sessions(db: Database, before_id: int, count: int) -> list[Session]:
    """Return one page of sessions with ids below `before_id`, the newest first."""
    return _select(db, "WHERE id < ? ORDER BY id DESC LIMIT ?", before_id, count)


def find(db: Database, charger: str, transaction: int | str) -> Session | None:
    """Return a charger's session by its transaction id (a number) or by its reference (a text).

    Two backends may have given the same number. An open session then goes first, and otherwise the latest.
    """
    if isinstance(transaction, int) and abs(transaction) >= 2**63:
        return None
    column = "transaction_id" if isinstance(transaction, int) else "reference"
    clause = f"WHERE charger = ? AND {column} = ? ORDER BY departure_s IS NULL DESC, id DESC LIMIT 1"
    return next(iter(_select(db, clause, charger, transaction)), None)


def start(
    db: Database, charger: str, reference: str, message: SessionUpdate, *, authorised: bool, adopted: bool
) -> tuple[Session, bool]:
    """Start a session, or update it if its reference is known. Return the session and whether it is new.

    `authorised` and `adopted` count only for a new one. Its id is its transaction id too, unless a backend gives that.
    """
    if not (session := find(db, charger, reference)):
        columns = "charger, reference, connector, arrival_s, authorised, is_adopted, is_arrival_late"
        is_late = adopted or not message.is_time_known
        values = charger, reference, NO_CONNECTOR, message.time_s, authorised, adopted, is_late
        session_id = db.execute(f"INSERT INTO sessions ({columns}) VALUES (?, ?, ?, ?, ?, ?, ?)", values).lastrowid
        if message.transaction_id is None and not adopted:
            message = replace(message, transaction_id=session_id)
    updated = update(db, charger, reference, message)
    assert updated is not None
    return updated, session is None


def update(db: Database, charger: str, transaction: int | str, message: SessionUpdate) -> Session | None:
    """Apply a message to a session and return it, or None if there is no such session. A stopped one is not changed."""
    if (session := find(db, charger, transaction)) is None or session.stopped:
        return session
    if session.connector == NO_CONNECTOR and message.connector != NO_CONNECTOR:
        vacate(db, charger, message.connector, message.time_s)
        session = replace(session, connector=message.connector)
    if session.departure_s is not None and message.in_use and message.time_s > session.departure_s:
        later = "WHERE charger = ? AND connector = ? AND id > ? LIMIT 1"
        if not _select(db, later, charger, session.connector, session.id):  # The connector was wrongly reported free.
            session = replace(session, departure_s=None)
    if session.transaction_id is None:
        session = replace(session, transaction_id=message.transaction_id)
    if session.start_wh is None:
        session = replace(session, start_wh=message.begin_wh)
    for register_wh in message.registers_wh:
        session = _with_meter_reading(session, register_wh, message)
    if message.authorised is not None and not (session.has_card and session.authorised):  # A stranger's ends nothing.
        session = replace(session, authorised=message.authorised, has_card=True)
    session = replace(
        session,
        peak_kw=max(session.peak_kw, min(message.power_kw, message.rated_kw)),
        phases=max(session.phases or 0, message.phases or 0) or None,
    )
    if message.stops:
        session = replace(session, departure_s=max(message.time_s, session.arrival_s), stopped=True)
    db.execute(_UPDATE, vars(session))
    return session


def _with_meter_reading(session: Session, register_wh: float, message: SessionUpdate) -> Session:
    """Return the session with its energy brought up to a meter reading.

    A reading below the first is taken to count from the session's start, as some chargers' samples do. Energy that
    the charger cannot have delivered is ignored, as from a total that is rounded to just below the first reading.
    """
    if session.start_wh is None:
        return replace(session, start_wh=register_wh)
    max_kwh = 1.2 * message.rated_kw * max(message.time_s - session.arrival_s, 0) / HOUR_S
    if register_wh >= session.start_wh:
        energy_kwh = (register_wh - session.start_wh) / 1000
        max_kwh = max_kwh + _LARGEST_CAR_KWH
    else:
        energy_kwh = register_wh / 1000
        max_kwh = max_kwh + 1
    return replace(session, energy_kwh=energy_kwh) if session.energy_kwh < energy_kwh <= max_kwh else session


def vacate(db: Database, charger: str, connector: int, time_s: float) -> None:
    """End a connector's open session without a stop message. If that message comes later, its time and energy count."""
    db.execute(
        "UPDATE sessions SET departure_s = max(?, arrival_s) "
        "WHERE charger = ? AND connector = ? AND departure_s IS NULL",
        (time_s, charger, connector),
    )


def authorise(db: Database, charger: str, transaction: int | str, authorised: bool) -> Session | None:
    """Store the backend's decision on a session's card, and return the session if there is one."""
    if session := find(db, charger, transaction):
        db.execute("UPDATE sessions SET authorised = ? WHERE id = ?", (authorised, session.id))
    return session and replace(session, authorised=authorised)


def estimate(db: Database, session_id: int, energy_kwh: float) -> None:
    """Store the estimate of the energy with which a session's car will be full."""
    db.execute("UPDATE sessions SET estimated_kwh = ? WHERE id = ?", (energy_kwh, session_id))


def postpone_arrival(db: Database, session_id: int, arrival_s: float) -> None:
    """Correct the arrival of an open session whose charger's clock has turned out to be slow."""
    db.execute("UPDATE sessions SET arrival_s = ? WHERE id = ? AND departure_s IS NULL", (arrival_s, session_id))


def request(db: Database, session_id: int, departure_s: float | None, energy_kwh: float | None) -> Session | None:
    """Store a driver's stated departure and energy. Return the session, or None if no such session is open."""
    db.execute(
        "UPDATE sessions SET stated_departure_s = ?, stated_kwh = ? WHERE id = ? AND departure_s IS NULL",
        (departure_s, energy_kwh, session_id),
    )
    return next(iter(_select(db, "WHERE id = ? AND departure_s IS NULL", session_id)), None)
