"""The backend's past decisions on drivers' cards, by which the site decides while the backend is down."""

import hmac
from math import inf
from typing import Any

from codispatch.live.chargers.rpc import Fields, field_of
from codispatch.live.clock import Clock, parse_time_s
from codispatch.live.storage.database import Database, Store
from codispatch.model.timeline import DAY_S

INFO_KEY = {"1.6": "idTagInfo", "2.0.1": "idTokenInfo"}
"""The field of a reply that holds the decision on a card, by OCPP version."""

_MEMORY_S = 30 * DAY_S
_RECENT_S = 900  # A start follows the acceptance of its card within this time.


def tag_in(payload: Any) -> str | None:
    """Return the card that a message of either version names, if any."""
    tag = field_of(payload, "idTag") if "idTag" in payload else field_of(payload, "idToken", "idToken")
    return tag if isinstance(tag, str) else None


def info_in(reply: Any, version: str) -> Fields | None:
    """Return the decision on a card that a message holds, if it has a readable one."""
    info = field_of(reply, INFO_KEY[version])
    return info if isinstance(info, dict) and isinstance(info.get("status"), str) else None


def _stored(db: Database) -> dict[str, tuple[bool, float]]:
    return {digest: (bool(accepted), expires_s) for digest, accepted, expires_s in db.execute("SELECT * FROM cards")}


def _store_decision(db: Database, digest: str, accepted: bool, expires_s: float) -> None:
    db.execute("INSERT OR REPLACE INTO cards VALUES (?, ?, ?)", (digest, accepted, expires_s))


def _delete_accepted(db: Database, digest: str | None) -> None:
    db.execute("DELETE FROM cards WHERE accepted AND (?1 IS NULL OR digest = ?1)", (digest,))


class AuthorisationCache:
    """Remembers each decision for 30 days.

    A card is stored as a keyed hash. The key is not in the database, since short card numbers could all be tried.
    """

    def __init__(self, store: Store, clock: Clock, key: str, offline: str) -> None:
        self._store = store
        self._clock = clock
        self._key = key.encode()
        self._offline = offline
        self._decisions = store.read(_stored)
        self._accepted_s = dict[str, float]()

    def remember(self, tag: str, info: Fields, *, start_follows: bool = False) -> None:
        """Store a decision, until the expiry that it states if that is earlier."""
        if info["status"] == "ConcurrentTx":  # That says nothing against the card.
            return
        stated_s = parse_time_s(str(info.get("expiryDate") or info.get("cacheExpiryDateTime")))
        accepted = info["status"] == "Accepted"
        expires_s = min(self._clock() + _MEMORY_S, (accepted and stated_s) or inf)
        self._decisions[digest := self.digest(tag)] = accepted, expires_s
        self._store.post(_store_decision, digest, accepted, expires_s)
        self._accepted_s[digest] = self._clock() if start_follows else -inf

    def forget_accepted(self, tag: str | None = None) -> None:
        """Forget that a card has been accepted, or that any has. A refusal stays."""
        only = None if tag is None else self.digest(tag)
        self._decisions = {key: item for key, item in self._decisions.items() if not item[0] or only not in (None, key)}
        self._store.post(_delete_accepted, only)

    def offline_status(self, tag: str, *, is_start: bool) -> str:
        """Return the answer to a card by `live.ocpp.backend.offline`. A card that the backend has refused stays so.

        The start that follows a card's acceptance is accepted under any rule.
        """
        accepted, expires_s = self._decisions.get(digest := self.digest(tag), (False, -inf))
        if self._clock() >= expires_s:
            accepted = self._offline == "everyone"
        elif accepted and is_start and self._clock() - self._accepted_s.pop(digest, -inf) <= _RECENT_S:
            return "Accepted"
        return "Accepted" if accepted and self._offline != "nobody" else "Invalid"

    def digest(self, tag: str) -> str:
        """Return the keyed hash under which a card is stored."""
        return hmac.digest(self._key, tag.upper().encode(errors="replace"), "sha256").hex()
