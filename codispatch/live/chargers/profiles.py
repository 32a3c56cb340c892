"""Our charging profiles, in the forms that different chargers accept."""

from dataclasses import dataclass
from itertools import product

from codispatch.live.chargers.rpc import Fields
from codispatch.live.clock import stamp
from codispatch.live.storage.sessions import Session

DEFAULT_PROFILE_ID = 1  # The connector's number is added to both ids, and is 0 for the whole charger.
LIMIT_PROFILE_ID = 100
KINDS = ("Absolute", "Relative")
_BACKDATE_S = 300  # A limit starts this long ago, so that it applies at once whatever error of the clock is left.


def own_profile_ids(connectors: int) -> list[int]:
    """Return the ids of all profiles that we may set on a charger."""
    by_connector = product((DEFAULT_PROFILE_ID, LIMIT_PROFILE_ID), range(1, connectors + 1))
    return [DEFAULT_PROFILE_ID, *map(sum, by_connector)]


@dataclass(frozen=True)
class ProfileForm:
    """The form in which a charger takes profiles."""

    unit: str = "A"  # or W
    kind: str = "Absolute"  # or Relative, which counts from the start of the transaction
    per_connector: bool = False  # whether it refuses a default profile for the whole charger


def forms_to_try(known: ProfileForm | None, units: list[str]) -> list[ProfileForm]:
    """Return all forms in these units, in the order of preference, and first the one that has worked before."""
    forms = [ProfileForm(*choice) for choice in product(units, KINDS, (False, True))]
    return sorted(forms, key=lambda form: form != known)


@dataclass(frozen=True)
class Profile:
    """A charging profile of one constant limit, in the fields that both OCPP versions share."""

    id: int
    connector: int
    fields: Fields
    schedule: Fields
    session: Session | None = None


def default_profile(connector: int, form: ProfileForm, period: Fields) -> Profile:
    """Return a `TxDefaultProfile` that never ends. It starts in 1970, so that it holds after a clock's reset too."""
    schedule = _schedule(form, period) | ({"startSchedule": stamp(0)} if form.kind == "Absolute" else {})
    return Profile(DEFAULT_PROFILE_ID + connector, connector, _fields(form, "TxDefaultProfile"), schedule)


def limit_profile(
    session: Session, form: ProfileForm, period: Fields, *, now_s: float, expires_s: float, offset_s: float
) -> Profile:
    """Return a `TxProfile` that limits one session until `expires_s`, at a charger whose clock is `offset_s` ahead."""
    end_s = max(int(expires_s + offset_s), 1)
    schedule = _schedule(form, period)
    if form.kind == "Absolute":
        start_s = max(int(now_s + offset_s) - _BACKDATE_S, 0)
        schedule |= {"startSchedule": stamp(start_s), "duration": end_s - start_s}
    elif not session.is_arrival_late:  # Without the time of the start, `validTo` alone ends the limit.
        schedule |= {"duration": int(expires_s - session.arrival_s)}
    fields = _fields(form, "TxProfile") | {"validTo": stamp(end_s)}
    return Profile(LIMIT_PROFILE_ID + session.connector, session.connector, fields, schedule, session)


def _fields(form: ProfileForm, purpose: str) -> Fields:
    return {"stackLevel": 0, "chargingProfilePurpose": purpose, "chargingProfileKind": form.kind}


def _schedule(form: ProfileForm, period: Fields) -> Fields:
    return {"chargingRateUnit": form.unit, "chargingSchedulePeriod": [{"startPeriod": 0} | period]}
