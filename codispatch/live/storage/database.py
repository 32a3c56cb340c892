"""The site's SQLite file: its format, and a writer that answers only after a durable commit."""

import asyncio
import fcntl
import json
import sqlite3
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, closing
from pathlib import Path
from queue import SimpleQueue
from threading import Thread
from typing import Any, Concatenate, ParamSpec, TypeVar

from codispatch.model.errors import InputError

P = ParamSpec("P")
R = TypeVar("R")
Database = sqlite3.Connection

APPLICATION_ID = 0x434F4449
MIGRATIONS = (
    """
    CREATE TABLE sessions (
        id INTEGER PRIMARY KEY AUTOINCREMENT, charger TEXT NOT NULL, reference TEXT NOT NULL,
        connector INTEGER NOT NULL, arrival_s REAL NOT NULL, departure_s REAL, stopped INTEGER NOT NULL DEFAULT 0,
        authorised INTEGER NOT NULL, start_wh REAL, energy_kwh REAL NOT NULL DEFAULT 0,
        peak_kw REAL NOT NULL DEFAULT 0, phases INTEGER, stated_departure_s REAL, stated_kwh REAL,
        UNIQUE (charger, reference)
    );
    CREATE INDEX open_sessions ON sessions (charger, connector) WHERE departure_s IS NULL;
    CREATE TABLE measurements (
        device TEXT NOT NULL, quantity TEXT NOT NULL, start_s INTEGER NOT NULL, value REAL NOT NULL,
        PRIMARY KEY (device, quantity, start_s)
    ) WITHOUT ROWID;
    CREATE TABLE plans (
        id INTEGER PRIMARY KEY, issued_s INTEGER NOT NULL, cause TEXT NOT NULL, start_s INTEGER NOT NULL,
        end_s INTEGER NOT NULL, step_s INTEGER NOT NULL, power_kw TEXT NOT NULL, reactive_kvar TEXT NOT NULL
    );
    CREATE TABLE commands (
        time_s REAL NOT NULL, device TEXT NOT NULL, kind TEXT NOT NULL, value REAL NOT NULL, answer TEXT NOT NULL
    );
    CREATE INDEX commands_by_time ON commands (time_s);
    CREATE TABLE events (time_s REAL NOT NULL, kind TEXT NOT NULL, subject TEXT NOT NULL, text TEXT NOT NULL);
    CREATE INDEX events_by_time ON events (time_s);
    CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL);
    """,
    """
    ALTER TABLE sessions ADD COLUMN transaction_id INTEGER;
    ALTER TABLE sessions ADD COLUMN is_adopted INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE sessions ADD COLUMN is_arrival_late INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE sessions ADD COLUMN has_card INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE sessions ADD COLUMN estimated_kwh REAL;
    UPDATE sessions SET transaction_id = id, has_card = authorised;
    CREATE INDEX sessions_by_transaction ON sessions (charger, transaction_id);
    CREATE TABLE outbox (
        id INTEGER PRIMARY KEY AUTOINCREMENT, charger TEXT NOT NULL, version TEXT NOT NULL, message_id TEXT NOT NULL,
        action TEXT NOT NULL, payload TEXT NOT NULL, receipt INTEGER, failures INTEGER NOT NULL DEFAULT 0,
        set_aside INTEGER NOT NULL DEFAULT 0
    );
    CREATE INDEX outbox_by_charger ON outbox (charger, set_aside, id);
    CREATE TABLE receipts (
        id INTEGER PRIMARY KEY AUTOINCREMENT, charger TEXT NOT NULL, digest TEXT NOT NULL, time_s REAL NOT NULL,
        transaction_id INTEGER, backend_transaction_id INTEGER, card_status TEXT, UNIQUE (charger, digest)
    );
    CREATE INDEX receipts_by_transaction ON receipts (charger, transaction_id);
    CREATE TABLE cards (digest TEXT PRIMARY KEY, accepted INTEGER NOT NULL, expires_s REAL NOT NULL);
    """,
)
"""Script n leads from format n to format n + 1. A released one is never changed."""

_MAX_QUEUED_JOBS = 10_000


def connect(path: Path, *, writable: bool = False, migrations: Sequence[str] = MIGRATIONS) -> Database:
    """Open a site's database in the newest format. A writer migrates the file, and a reader a temporary copy."""
    uri = f"{path.absolute().as_uri()}?mode={'rwc' if writable else 'ro'}"
    try:
        with ExitStack() as on_failure:
            db = sqlite3.connect(uri, uri=True, isolation_level=None, check_same_thread=False)
            on_failure.callback(db.close)
            version = _known_version(db, path, len(migrations))
            if writable:
                db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = ON;")
            elif version < len(migrations):
                with closing(db) as stored:
                    db = on_failure.enter_context(closing(sqlite3.connect("", isolation_level=None)))
                    stored.backup(db)
            for reached, script in enumerate(migrations[version:], start=version + 1):
                pragmas = f"PRAGMA user_version = {reached}; PRAGMA application_id = {APPLICATION_ID};"
                db.executescript(f"BEGIN IMMEDIATE; {script}; {pragmas} COMMIT;")
            on_failure.pop_all()
    except sqlite3.Error as error:
        raise InputError(f"{path}: cannot open the database: {error}. Check live.database and its folder.") from None
    return db


def _known_version(db: Database, path: Path, newest: int) -> int:
    """Return the version of a database's format. Refuse another program's database, and a newer one."""
    version, application_id = db.execute("SELECT * FROM pragma_user_version, pragma_application_id").fetchone()
    if application_id != APPLICATION_ID and db.execute("SELECT 1 FROM sqlite_master").fetchone():
        raise InputError(f"{path} is another program's database. Set live.database to a new file.")
    if version > newest:
        raise InputError(f"{path} has format {version}, and this codispatch knows {newest}. Upgrade codispatch.")
    return version


class Store:
    """A running site's access to its database, which it locks against a second server.

    A job is a function whose first argument is the connection. Writes run on one thread, so that a slow disk delays
    only those who wait for them. Queued writes share a transaction (group commit). `fault` says why writing fails.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.fault = ""
        with ExitStack() as resources:
            try:
                lock = resources.enter_context(path.with_name(f"{path.name}.lock").open("a"))
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"{path} is in use by another `codispatch serve`. Stop that one first.") from None
            except OSError as error:
                raise InputError(f"{path}: cannot write here: {error.strerror}. Check live.database.") from None
            self._db = resources.enter_context(closing(connect(path, writable=True)))
            self._resources = resources.pop_all()
        self._jobs: SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = SimpleQueue()
        self._thread = Thread(target=self._write_batches, name="store", daemon=True)
        self._thread.start()

    async def write(self, job: Callable[Concatenate[Database, P], R], *args: P.args, **kwargs: P.kwargs) -> R:
        """Run a job that writes, and return its result once the change is on the disk."""
        done = Future[R]()
        done.set_running_or_notify_cancel()
        self._jobs.put((lambda: job(self._db, *args, **kwargs), done))
        return await asyncio.wrap_future(done)

    def post(self, job: Callable[Concatenate[Database, P], object], *args: P.args, **kwargs: P.kwargs) -> None:
        """Queue a job that writes, without waiting for it. It is dropped if the disk has stalled."""
        if self._jobs.qsize() < _MAX_QUEUED_JOBS:
            self._jobs.put((lambda: job(self._db, *args, **kwargs), Future()))
        else:
            self.fault = "the disk does not keep up"

    def read(self, job: Callable[Concatenate[Database, P], R], *args: P.args, **kwargs: P.kwargs) -> R:
        """Run a job that only reads, on a connection of its own. This blocks, and may be called from any thread."""
        with closing(connect(self.path)) as db:
            return job(db, *args, **kwargs)

    def close(self) -> None:
        """Finish the queued writes, and release the database."""
        self._jobs.put(None)
        self._thread.join()
        self._resources.close()

    def _write_batches(self) -> None:
        while True:
            batch = [self._jobs.get()]
            batch += [self._jobs.get() for _ in range(min(self._jobs.qsize(), 500))]
            if jobs := [job for job in batch if job]:
                self._commit(jobs)
            if None in batch:
                return

    def _commit(self, jobs: list[tuple[Callable[[], Any], Future[Any]]]) -> None:
        """Run jobs in one transaction, and pass each its result or the error."""
        changes = self._db.total_changes
        try:
            with self._db:
                self._db.execute("BEGIN IMMEDIATE")
                results = [job() for job, _ in jobs]
        except Exception as error:
            if len(jobs) > 1 and not isinstance(error, sqlite3.OperationalError):  # One job must not fail the rest.
                for job in jobs:
                    self._commit([job])
                return
            self.fault = str(error)
            for _, done in jobs:
                done.set_exception(error)
        else:
            self.fault = "" if self._db.total_changes > changes else self.fault
            for (_, done), result in zip(jobs, results, strict=True):
                done.set_result(result)


def setting(db: Database, name: str, default: Any) -> Any:
    """Return a stored setting, or the default if there is none."""
    row = db.execute("SELECT value FROM settings WHERE name = ?", (name,)).fetchone()
    return json.loads(row[0]) if row else default


def put_setting(db: Database, name: str, value: Any) -> None:
    """Store a setting as JSON."""
    db.execute("INSERT OR REPLACE INTO settings VALUES (?, ?)", (name, json.dumps(value)))


def log_command(db: Database, time_s: float, device: str, kind: str, value: float, answer: str) -> None:
    """Record a limit or a set-point that was sent, with the device's answer."""
    db.execute("INSERT INTO commands VALUES (?, ?, ?, ?, ?)", (time_s, device, kind, value, answer))


def log_event(db: Database, time_s: float, kind: str, subject: str, text: str) -> None:
    """Record an alarm or another event."""
    db.execute("INSERT INTO events VALUES (?, ?, ?, ?)", (time_s, kind, subject, text))


def prune(db: Database, *, data_before_s: float, logs_before_s: float) -> None:
    """Delete the data and the logs that are past their retention. Open sessions and undelivered messages stay."""
    later = "(device, quantity, start_s) > (?, ?, 1e18)"
    next_series = f"SELECT device, quantity FROM measurements WHERE {later} ORDER BY 1, 2 LIMIT 1"
    key = ("", "")
    while key := db.execute(next_series, key).fetchone():  # By the index: a scan would hold up chargers' messages.
        db.execute("DELETE FROM measurements WHERE device = ? AND quantity = ? AND start_s < ?", (*key, data_before_s))
    db.execute("DELETE FROM sessions WHERE departure_s < ?", (data_before_s,))
    db.execute(
        "DELETE FROM receipts WHERE time_s < ? AND charger NOT IN (SELECT charger FROM outbox) AND NOT EXISTS "
        "(SELECT 1 FROM sessions WHERE charger = receipts.charger AND transaction_id = receipts.transaction_id)",
        (data_before_s,),
    )
    db.execute("DELETE FROM cards WHERE expires_s < ?", (logs_before_s,))
    db.execute("DELETE FROM plans WHERE end_s < ?", (data_before_s,))
    db.execute("DELETE FROM commands WHERE time_s < ?", (logs_before_s,))
    db.execute("DELETE FROM events WHERE time_s < ?", (logs_before_s,))
