"""The messages that await the backend, in order, and a receipt for each start and stop of a transaction.

A receipt outlasts its message. It tells a charger's repeat from a new message, and it pairs the transaction id that an
OCPP 1.6 charger was given with the one that the backend gave.
"""

import json
from dataclasses import dataclass, replace
from typing import Any
from uuid import uuid4

from codispatch.live.storage import sessions
from codispatch.live.storage.database import Database, log_event, put_setting, setting

_FIRST_PROVISIONAL_ID = 2_100_000_000  # That is above a backend's counter, and above today's Unix time.
_PROVISIONAL_IDS = 40_000_000  # So many fit 32 bits.


@dataclass(frozen=True)
class Message:
    """A call of a charger, for the backend."""

    charger: str
    version: str
    action: str
    payload: dict[str, Any]
    id: int | None = None
    message_id: str = ""  # the same on every attempt, so that the backend can recognise a repeat
    receipt: int | None = None
    failures: int = 0

    @property
    def reference(self) -> str | None:
        """The transaction of an OCPP 2.0.1 event, by the charger's name for it."""
        info = self.payload.get("transactionInfo")
        return str(info.get("transactionId")) if isinstance(info, dict) else None


def add(db: Database, message: Message, digest: str | None, now_s: float, *, with_receipt: bool) -> Message:
    """Queue a message, and return it with its ids. One that is not queued has no `id`.

    That is a repeat, as told by its `digest`. A charger repeats only what was not acknowledged, so without a receipt
    only its last digest is remembered. It is also one of a session that we numbered ourselves, before there was a
    backend: there, its id would be another transaction's.
    """
    charger = message.charger
    if known := db.execute("SELECT id FROM receipts WHERE charger = ? AND digest = ?", (charger, digest)).fetchone():
        return replace(message, receipt=known[0])
    if with_receipt:
        query = "INSERT INTO receipts (charger, digest, time_s) VALUES (?, ?, ?)"
        message = replace(message, receipt=db.execute(query, (charger, digest, now_s)).lastrowid)
    elif digest:
        if setting(db, key := f"last_reading:{charger}", None) == digest:
            return message
        put_setting(db, key, digest)
    if (given := _transaction_id_in(message)) is not None and not _start_of(db, charger, given):
        own = sessions.find(db, charger, given)
        if own and not own.stopped and not own.is_adopted:
            if message.receipt:
                log_event(db, now_s, "not_relayed", charger, f"Session {own.id} began before there was a backend.")
            return message
    row = charger, message.version, str(uuid4()), message.action, json.dumps(message.payload), message.receipt
    query = "INSERT INTO outbox (charger, version, message_id, action, payload, receipt) VALUES (?, ?, ?, ?, ?, ?)"
    return replace(message, id=db.execute(query, row).lastrowid)


def decide(db: Database, message: Message, offline_status: str) -> tuple[int | None, str | None]:
    """Fix what the charger is told of a start, and return it: the backend's answer, or else a provisional one."""
    provisional_id = _FIRST_PROVISIONAL_ID + (message.receipt or 0) % _PROVISIONAL_IDS
    db.execute(
        "UPDATE receipts SET transaction_id = coalesce(transaction_id, backend_transaction_id, ?), "
        "card_status = coalesce(card_status, ?) WHERE id = ?",
        (provisional_id if message.action == "StartTransaction" else None, offline_status, message.receipt),
    )
    return outcome(db, message.receipt)


def is_refused(db: Database, charger: str, transaction_id: int | None) -> bool:
    """Return whether the card of a transaction's start was refused."""
    query = "SELECT card_status FROM receipts WHERE charger = ? AND transaction_id = ? ORDER BY id DESC"
    return db.execute(query, (charger, transaction_id)).fetchone() not in (None, ("Accepted",))


def outcome(db: Database, receipt: int | None) -> tuple[int | None, str | None]:
    """Return the transaction id that the charger was given, and the status of the card."""
    query = "SELECT transaction_id, card_status FROM receipts WHERE id = ?"
    return db.execute(query, (receipt,)).fetchone() or (None, None)


def next_to_send(db: Database, charger: str) -> Message | None:
    """Return a charger's oldest message that can be sent, with the backend's transaction id in place of the charger's.

    A message is set aside on the way if an earlier one of its transaction has been.
    """
    query = (
        "SELECT version, action, payload, id, message_id, receipt, failures FROM outbox "
        "WHERE charger = ? AND set_aside = 0 ORDER BY id LIMIT 1"
    )
    earlier = (
        "SELECT 1 FROM outbox AS aside JOIN outbox AS this USING (charger) WHERE this.id = ?1 AND aside.set_aside = 1 "
        "AND aside.id < ?1 AND json_extract(aside.payload, ?2) = json_extract(this.payload, ?2)"
    )
    while row := db.execute(query, (charger,)).fetchone():
        message = Message(charger, row[0], row[1], json.loads(row[2]), *row[3:])
        if start := _start_of(db, charger, _transaction_id_in(message)):
            if start[0] is not None:
                return replace(message, payload=message.payload | {"transactionId": start[0]})
        elif not db.execute(earlier, (message.id, "$.transactionInfo.transactionId")).fetchone():
            return message
        db.execute("UPDATE outbox SET set_aside = 1 WHERE id = ?", (message.id,))
    return None


def charger_transaction_id(db: Database, charger: str, backend_id: int) -> int:
    """Return the id by which an OCPP 1.6 charger knows one of the backend's transactions."""
    query = "SELECT transaction_id FROM receipts WHERE charger = ? AND backend_transaction_id = ? ORDER BY id DESC"
    start = db.execute(query, (charger, backend_id)).fetchone()
    return start[0] if start and start[0] is not None else backend_id


def open_under_provisional_ids(db: Database) -> list[str]:
    """Return the chargers with a session whose stop only we can translate for the backend."""
    query = (
        "SELECT DISTINCT charger FROM sessions JOIN receipts USING (charger, transaction_id) "
        "WHERE departure_s IS NULL AND backend_transaction_id IS NOT transaction_id"
    )
    return [charger for (charger,) in db.execute(query)]


def _transaction_id_in(message: Message) -> int | None:
    given = message.payload.get("transactionId")
    return given if isinstance(given, int) and abs(given) < 2**63 else None


def _start_of(db: Database, charger: str, transaction_id: int | None) -> tuple[int | None] | None:
    """Return the backend's id in the receipt of a transaction's start, or None if there is no such receipt."""
    query = "SELECT backend_transaction_id FROM receipts WHERE charger = ? AND transaction_id = ? ORDER BY id DESC"
    return db.execute(query, (charger, transaction_id)).fetchone()


def mark_delivered(db: Database, message: Message, backend_id: int | None, card_status: str) -> None:
    """Remove a message, and enter the backend's answer in its receipt."""
    remove(db, message)
    query = "UPDATE receipts SET backend_transaction_id = ?, card_status = ? WHERE id = ?"
    db.execute(query, (backend_id, card_status, message.receipt))


def remove(db: Database, message: Message) -> None:
    """Remove a message from the queue."""
    db.execute("DELETE FROM outbox WHERE id = ?", (message.id,))


def mark_failed(db: Database, message: Message, *, set_aside: bool) -> None:
    """Count a failure. A message that is set aside is kept, but no longer holds up the later ones."""
    db.execute("UPDATE outbox SET failures = failures + 1, set_aside = ? WHERE id = ?", (set_aside, message.id))


def queue_again(db: Database, charger: str) -> None:
    """Put the messages that were set aside back into a charger's queue."""
    db.execute("UPDATE outbox SET set_aside = 0 WHERE charger = ? AND set_aside = 1", (charger,))


def count_set_aside(db: Database, charger: str) -> int:
    """Return how many of a charger's messages are set aside."""
    return db.execute("SELECT count(*) FROM outbox WHERE charger = ? AND set_aside = 1", (charger,)).fetchone()[0]


def counts(db: Database) -> dict[str, int]:
    """Return the number of undelivered messages, by charger."""
    return dict(db.execute("SELECT charger, count(*) FROM outbox GROUP BY charger").fetchall())
