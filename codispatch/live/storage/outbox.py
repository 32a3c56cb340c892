"""The messages that await the backend, in order, and a receipt for each start and stop of a transaction.

A receipt outlasts its message. It tells a charger's repeat from a new message, and it pairs the transaction id that an
OCPP 1.6 charger was given with the one that the backend gave.
"""

import json
from dataclasses import dataclass, replace
from typing import Any
from uuid import uuid4

from codispatch.live.storage import sessions
from codispatch.live.storage.database import Database, put_setting, setting

_FIRST_PROVISIONAL_ID = 2_100_000_000  # It fits 32 bits, and is above a backend's counter and above today's Unix time.


@dataclass(frozen=True)
class Message:
    """A call of a charger, for the backend."""

    charger: str
    version: str
    action: str
    payload: dict[str, Any]
    id: int = 0
    message_id: str = ""  # the same on every attempt, so that the backend can recognise a repeat
    receipt: int | None = None
    failures: int = 0


def add(db: Database, message: Message, digest: str | None, now_s: float, *, with_receipt: bool) -> Message:
    """Queue a message, and return it with its ids. A repeat, as told by its `digest`, is not queued and keeps id 0.

    A charger repeats only what was not acknowledged, so without a receipt only its last digest is remembered.
    """
    charger = message.charger
    if with_receipt:
        known = db.execute("SELECT id FROM receipts WHERE charger = ? AND digest = ?", (charger, digest)).fetchone()
        if known:
            return replace(message, receipt=known[0])
        query = "INSERT INTO receipts (charger, digest, time_s) VALUES (?, ?, ?)"
        message = replace(message, receipt=db.execute(query, (charger, digest, now_s)).lastrowid)
    elif digest:
        if setting(db, key := f"last_reading:{charger}", None) == digest:
            return message
        put_setting(db, key, digest)
    row = charger, message.version, str(uuid4()), message.action, json.dumps(message.payload), message.receipt
    query = "INSERT INTO outbox (charger, version, message_id, action, payload, receipt) VALUES (?, ?, ?, ?, ?, ?)"
    return replace(message, id=db.execute(query, row).lastrowid or 0)


def decision(db: Database, receipt: int, *, needs_id: bool) -> tuple[int | None, str | None]:
    """Return the transaction id for the charger, and the backend's status of the card if it has answered.

    The id is the backend's, or else a provisional one. Once given, it never changes.
    """
    if needs_id:
        query = (
            "UPDATE receipts SET transaction_id = coalesce(transaction_id, backend_transaction_id, ? + id) WHERE id = ?"
        )
        db.execute(query, (_FIRST_PROVISIONAL_ID, receipt))
    return db.execute("SELECT transaction_id, card_status FROM receipts WHERE id = ?", (receipt,)).fetchone()


def first(db: Database, charger: str) -> Message | None:
    """Return a charger's oldest message that can be sent, with the backend's transaction id in place of the charger's.

    A message whose start the backend has refused is set aside with it. One of a session that we started ourselves,
    before there was a backend, is dropped: there its id would be another transaction's.
    """
    query = (
        "SELECT version, action, payload, id, message_id, receipt, failures FROM outbox "
        "WHERE charger = ? AND set_aside = 0 ORDER BY id LIMIT 1"
    )
    while row := db.execute(query, (charger,)).fetchone():
        message = Message(charger, row[0], row[1], json.loads(row[2]), *row[3:])
        given = message.payload.get("transactionId")
        if not isinstance(given, int) or abs(given) >= 2**63:
            return message
        start = _latest(db, "backend_transaction_id", charger, "transaction_id", given)
        if start and start[0] is not None:
            return replace(message, payload=message.payload | {"transactionId": start[0]})
        if start:
            db.execute("UPDATE outbox SET set_aside = 1 WHERE id = ?", (message.id,))
        elif (own := sessions.find(db, charger, given)) and not own.is_adopted:
            remove(db, message)
        else:
            return message
    return None


def charger_transaction_id(db: Database, charger: str, backend_id: int) -> int:
    """Return the id by which an OCPP 1.6 charger knows one of the backend's transactions."""
    start = _latest(db, "transaction_id", charger, "backend_transaction_id", backend_id)
    return start[0] if start and start[0] is not None else backend_id


def _latest(db: Database, wanted: str, charger: str, column: str, value: int) -> tuple[int | None] | None:
    query = f"SELECT {wanted} FROM receipts WHERE charger = ? AND {column} = ? ORDER BY id DESC LIMIT 1"
    return db.execute(query, (charger, value)).fetchone()


def mark_delivered(db: Database, message: Message, backend_id: int | None, card_status: str | None) -> int | None:
    """Remove a message, and enter the backend's answer in its receipt. Return the id that the charger was given."""
    remove(db, message)
    query = "UPDATE receipts SET backend_transaction_id = ?, card_status = ? WHERE id = ?"
    db.execute(query, (backend_id, card_status, message.receipt))
    return None if message.receipt is None else decision(db, message.receipt, needs_id=False)[0]


def remove(db: Database, message: Message) -> None:
    """Remove a message from the queue."""
    db.execute("DELETE FROM outbox WHERE id = ?", (message.id,))


def mark_failed(db: Database, message: Message, *, set_aside: bool) -> None:
    """Count a failure. A message that is set aside is kept, but no longer holds up the later ones."""
    db.execute("UPDATE outbox SET failures = failures + 1, set_aside = ? WHERE id = ?", (set_aside, message.id))


def take_up_again(db: Database, charger: str) -> None:
    """Put the messages that were set aside back into a charger's queue."""
    db.execute("UPDATE outbox SET set_aside = 0 WHERE charger = ? AND set_aside = 1", (charger,))


def count_set_aside(db: Database, charger: str) -> int:
    """Return how many of a charger's messages are set aside."""
    return db.execute("SELECT count(*) FROM outbox WHERE charger = ? AND set_aside = 1", (charger,)).fetchone()[0]


def counts(db: Database) -> dict[str, int]:
    """Return the number of undelivered messages, by charger."""
    return dict(db.execute("SELECT charger, count(*) FROM outbox GROUP BY charger").fetchall())
