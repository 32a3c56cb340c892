"""A backend's charging profiles, which are kept here and can only lower the limits that the chargers are sent."""

from dataclasses import dataclass
from math import inf

from codispatch.live.chargers.rpc import Fields, objects
from codispatch.live.clock import parse_time_s
from codispatch.live.storage.sessions import Session
from codispatch.model.timeline import DAY_S

_RECURRENCE_S = {"Daily": DAY_S, "Weekly": 7 * DAY_S}
_REMOTE_START_S = 120  # A profile that names no transaction also covers one that starts this soon.


@dataclass(frozen=True)
class BackendProfile:
    """A charging profile of either OCPP version. Its times are by our clock."""

    id: int
    connector: int  # 0 for all
    purpose: str  # TxProfile, TxDefaultProfile, or one for the whole charger
    stack_level: int
    unit: str
    periods: list[tuple[float, float]]  # each one's start in seconds, and its limit
    received_s: float
    transaction: int | str | None = None  # as the charger knows it
    start_s: float | None = None  # None counts from the session's start
    recurrence_s: float | None = None
    duration_s: float | None = None
    valid_from_s: float | None = None
    valid_to_s: float | None = None

    def covers(self, session: Session) -> bool:
        """Return whether the profile is meant for a session."""
        if self.connector not in (0, session.connector):
            return False
        if self.purpose != "TxProfile":
            return True
        if self.transaction is not None:
            return self.transaction in (session.transaction_id, session.reference)
        waited_s = session.arrival_s - self.received_s
        return waited_s <= _REMOTE_START_S and (self.connector > 0 or waited_s >= -1)

    def limit(self, arrival_s: float, now_s: float) -> float | None:
        """Return the limit at a time, in the profile's unit, or None if the profile sets none then."""
        elapsed_s = now_s - (arrival_s if self.start_s is None else self.start_s)
        if elapsed_s >= 0 and self.recurrence_s:
            elapsed_s %= self.recurrence_s
        is_valid = (self.valid_from_s or -inf) <= now_s < (self.valid_to_s or inf)
        if not is_valid or (self.duration_s is not None and elapsed_s >= self.duration_s):
            return None
        return next((limit for start_s, limit in reversed(self.periods) if start_s <= elapsed_s), None)


def parse_profile(fields: Fields, connector: int, now_s: float) -> BackendProfile:
    """Read a profile that has passed OCPP's schema. Of the alternative schedules of 2.0.1, the first counts."""
    schedule = objects(fields["chargingSchedule"])[0]
    kind, purpose = fields["chargingProfileKind"], fields["chargingProfilePurpose"]
    start_s = None if kind == "Relative" else parse_time_s(schedule.get("startSchedule", ""))
    return BackendProfile(
        id=fields["chargingProfileId" if "chargingProfileId" in fields else "id"],
        connector=connector,
        purpose=purpose,
        stack_level=fields["stackLevel"],
        unit=schedule["chargingRateUnit"],
        periods=sorted((period["startPeriod"], period["limit"]) for period in schedule["chargingSchedulePeriod"]),
        received_s=now_s,
        transaction=fields.get("transactionId"),
        start_s=now_s if start_s is None and not purpose.startswith("Tx") else start_s,
        recurrence_s=_RECURRENCE_S.get(fields.get("recurrencyKind", "Daily")) if kind == "Recurring" else None,
        duration_s=schedule.get("duration"),
        valid_from_s=parse_time_s(fields.get("validFrom", "")),
        valid_to_s=parse_time_s(fields.get("validTo", "")),
    )


def with_profile(profiles: list[BackendProfile], new: BackendProfile) -> list[BackendProfile]:
    """Add a profile. It replaces the one with its id, and the one with its connector, purpose and stack level."""
    place = new.connector, new.purpose, new.stack_level
    kept = [old for old in profiles if old.id != new.id and (old.connector, old.purpose, old.stack_level) != place]
    return [*kept, new]


def backend_limit_a(
    profiles: list[BackendProfile], session: Session, now_s: float, *, watts_per_a: float, sessions_at_charger: int
) -> float:
    """Return the limit that the profiles set for a session, by OCPP's order of precedence, or infinity.

    The sessions at a charger get equal parts of a limit on the whole charger.
    """
    by_purpose = dict[str, float]()
    for profile in sorted(profiles, key=lambda item: (item.connector, item.stack_level)):  # The last one counts.
        if profile.covers(session) and (limit := profile.limit(session.arrival_s, now_s)) is not None:
            by_purpose[profile.purpose] = max(limit, 0) / (watts_per_a if profile.unit == "W" else 1)
    default_a = by_purpose.pop("TxDefaultProfile", inf)
    own_a = by_purpose.pop("TxProfile", default_a)
    return min(own_a, min(by_purpose.values(), default=inf) / sessions_at_charger)
