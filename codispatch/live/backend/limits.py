"""A backend's charging profiles, which are kept here and can only lower the limits that the chargers are sent."""

from dataclasses import dataclass, replace
from math import inf

from codispatch.live.chargers.rpc import Fields, objects
from codispatch.live.clock import parse_time_s
from codispatch.live.storage.sessions import Session
from codispatch.model.timeline import DAY_S

_RECURRENCE_S = {"Daily": DAY_S, "Weekly": 7 * DAY_S}
_REMOTE_START_S = 900  # How long a profile that names no transaction waits for one to start.


@dataclass(frozen=True)
class BackendProfile:
    """A charging profile of either OCPP version. Its times are by our clock."""

    id: int
    connector: int  # 0 for all
    purpose: str  # TxProfile, TxDefaultProfile, or one for the whole charger
    stack_level: int
    unit: str
    periods: list[tuple[float, float, int]]  # each one's start in seconds, its limit, and its number of phases
    received_s: float
    transaction: int | str | None = None  # as the charger knows it
    start_s: float | None = None  # None counts from the session's start
    recurrence_s: float | None = None
    duration_s: float | None = None
    valid_from_s: float | None = None
    valid_to_s: float | None = None

    def covers(self, session: Session) -> bool:
        """Return whether the profile is meant for a session."""
        if self.purpose == "TxProfile":
            return self.transaction is not None and self.transaction in (session.transaction_id, session.reference)
        return self.connector in (0, session.connector)

    def period_at(self, arrival_s: float, now_s: float) -> tuple[float, float, int] | None:
        """Return the period that applies at a time, or None if the profile sets no limit then."""
        elapsed_s = now_s - (arrival_s if self.start_s is None else self.start_s)
        if elapsed_s >= 0 and self.recurrence_s:
            elapsed_s %= self.recurrence_s
        is_valid = (self.valid_from_s or -inf) <= now_s < (self.valid_to_s or inf)
        if not is_valid or (self.duration_s is not None and elapsed_s >= self.duration_s):
            return None
        return next((period for period in reversed(self.periods) if period[0] <= elapsed_s), None)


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
        periods=sorted(
            (period["startPeriod"], period["limit"], period.get("numberPhases") or 3)
            for period in schedule["chargingSchedulePeriod"]
        ),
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


def bound_to(profiles: list[BackendProfile], session: Session) -> list[BackendProfile]:
    """Give a session the transaction profiles that wait for one at its connector, such as that of a remote start."""

    def waits(profile: BackendProfile) -> bool:
        is_recent = session.arrival_s - profile.received_s <= _REMOTE_START_S
        is_unbound = profile.purpose == "TxProfile" and profile.transaction is None
        return is_unbound and is_recent and profile.connector in (0, session.connector)

    return [replace(profile, transaction=session.reference) if waits(profile) else profile for profile in profiles]


def backend_limit_a(
    profiles: list[BackendProfile],
    session: Session,
    now_s: float,
    *,
    watts_per_a: float,
    phases: int | None,
    sessions_at_charger: int,
) -> float:
    """Return the limit that the profiles set for a session, by OCPP's order of precedence, or infinity.

    `watts_per_a` holds on all of the charger's `phases`, of which a DC charger has none. The sessions at a charger get
    equal parts of a limit on the whole charger.
    """
    by_purpose = dict[str, float]()
    for profile in sorted(profiles, key=lambda item: (item.connector, item.stack_level)):  # The last one counts.
        if profile.covers(session) and (period := profile.period_at(session.arrival_s, now_s)):
            _, limit, used_phases = period
            used_share = min(max(used_phases, 1) / phases, 1) if phases else 1
            by_purpose[profile.purpose] = max(limit, 0) / (watts_per_a * used_share if profile.unit == "W" else 1)
    default_a = by_purpose.pop("TxDefaultProfile", inf)
    own_a = by_purpose.pop("TxProfile", default_a)
    return min(own_a, min(by_purpose.values(), default=inf) / sessions_at_charger)
