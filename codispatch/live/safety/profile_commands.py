"""Put a safe current or a limit onto a charger, in a form that it takes, and verify that it is in force."""

import sqlite3
from contextlib import suppress
from dataclasses import replace
from math import floor

from codispatch.live.chargers.configuration import rate_units
from codispatch.live.chargers.connection import Answer, OcppConnection
from codispatch.live.chargers.connectors import Connector
from codispatch.live.chargers.ocpp_events import default_current_key
from codispatch.live.chargers.profiles import (
    default_profile,
    forms_to_try,
    limit_profile,
    own_profile_ids,
)
from codispatch.live.chargers.rpc import Fields, field_of
from codispatch.live.safety.limit_ledger import Lease, is_clearly_above
from codispatch.live.storage.database import Store, put_setting
from codispatch.live.storage.sessions import Session


async def install_safe_current(link: OcppConnection, safe_a: float, store: Store) -> Answer:
    """Make a current the charger's default, with no other backend's profile above it.

    Clearing other defaults clears ours too for a moment. So that is done only where ours cannot be relied on anyway:
    on the first contact, after the charger has been with another backend, or if its schedule shows a higher current.
    """
    station, record = link.station, link.station.record
    link.rate_units = link.rate_units or await rate_units(link)
    if record.is_cleared:
        answer = await _try_default_forms(link, safe_a)
        shown_a = await _idle_schedule_a(link) if answer == "accepted" else None
        if shown_a is None or shown_a == record.idle_limit_a or not is_clearly_above(shown_a, safe_a):
            return answer

    await _expect_no_default(link, store)
    cleared = await link.clear_profiles(purpose="TxDefaultProfile")
    answer = await _try_default_forms(link, safe_a)
    await clear_other_limits(link)  # Only now, so that no car is without a limit in between.
    record.is_cleared = cleared != "unanswered" and station.link is link
    record.idle_limit_a = await _idle_schedule_a(link)  # Some chargers leave the default out of that schedule.
    return answer


async def clear_other_limits(link: OcppConnection) -> None:
    """Clear all transaction profiles, which leaves the cars at the default current, and make ours due again."""
    link.station.has_other_limits = False
    await link.clear_profiles(purpose="TxProfile")
    for connector in link.station.connectors:
        connector.ledger.needs_renewal = True
        connector.is_limit_verified = False


async def set_limit(link: OcppConnection, connector: Connector, session: Session, lease: Lease, now_s: float) -> Answer:
    """Send a session's limit. Its unit is that of the safe current, so that a refusal by chance cannot change it."""
    station = link.station
    default_form = station.record.form
    known = station.limit_form or (default_form and replace(default_form, per_connector=False))
    answer: Answer = "refused"
    for form in forms_to_try(known, [default_form.unit] if default_form else link.rate_units):
        if answer == "refused" and not form.per_connector:
            period = _period(connector, lease.current_a, form.unit, single_phase=connector.needs_single_phase_watts)
            times = {"now_s": now_s, "expires_s": lease.expires_s, "offset_s": station.clock.limit_offset_s}
            if (answer := await link.set_profile(limit_profile(session, form, period, **times))) == "accepted":
                station.limit_form = form
    return answer


async def verify_limit(link: OcppConnection, connector: Connector, current_a: float, now_s: float) -> None:
    """Compare an accepted limit with the charger's composite schedule, once in a session and while they differ."""
    station, session = link.station, connector.session
    if connector.is_limit_verified or not is_clearly_above(station.spec.max_a, current_a):
        return
    shown_a = await _schedule_a(link, connector)
    if connector.session and session and connector.session.id == session.id:
        is_outranked = shown_a is not None and is_clearly_above(shown_a, max(current_a, station.safe_a))
        connector.is_limit_verified = not is_outranked
        connector.outranking_a = (shown_a or 0.0) if is_outranked else 0.0
        if is_outranked:
            station.suspect_other_limits(now_s)


async def clear_own_profiles(link: OcppConnection, store: Store) -> bool:
    """Clear every profile that we may have set, and return whether the charger has confirmed all of that."""
    station = link.station
    await _expect_no_default(link, store)
    for profile_id in own_profile_ids(station.spec.connectors):
        answer = await link.clear_profiles(profile_id=profile_id)
        if answer == "unanswered" or (answer == "refused" and station.record.form):
            return False
    station.record.is_cleared, station.record.is_released = False, True
    station.record.backend_profiles = []
    station.save_record()
    return True


async def _expect_no_default(link: OcppConnection, store: Store) -> None:
    """Count the charger at its rating until it accepts a default again, also if the server dies before that."""
    station = link.station
    station.accepted_safe_a, station.lacks_default = None, True
    station.reserve_rating_without_default(is_commanded=True)
    with suppress(sqlite3.Error):  # A full disk must not keep the safe current from the charger.
        await store.write(put_setting, default_current_key(station.spec.id), None)


async def _try_default_forms(link: OcppConnection, safe_a: float) -> Answer:
    """Try each form of the default profile until one is not refused, and remember the one that is accepted."""
    station = link.station
    answer: Answer = "refused"
    for form in forms_to_try(station.record.form, link.rate_units):
        period = _period(station.connectors[0], safe_a, form.unit, single_phase=False)
        for number in range(1, station.spec.connectors + 1) if form.per_connector else [0]:
            if (answer := await link.set_profile(default_profile(number, form, period))) != "accepted":
                break
        if answer == "accepted":
            station.record.form = form
        if answer != "refused":
            break
    return answer


def _period(connector: Connector, current_a: float, unit: str, *, single_phase: bool) -> Fields:
    """Return the limit of a schedule's period. One in watts says over how many phases they are spread."""
    spec = connector.station.spec
    if unit == "A":
        return {"limit": current_a}
    power_w = floor(round(1000 * current_a * connector.output_kw_per_a, 3))
    if spec.max_kw is not None:
        return {"limit": min(power_w, floor(1000 * spec.max_kw))}
    phases = 1 if single_phase else spec.phases
    return {"limit": power_w * phases // spec.phases, "numberPhases": phases}


async def _idle_schedule_a(link: OcppConnection) -> float | None:
    free = next((connector for connector in link.station.connectors if not connector.session), None)
    return await _schedule_a(link, free) if free else None


async def _schedule_a(link: OcppConnection, connector: Connector) -> float | None:
    """Return the current that the charger's composite schedule allows a connector now, or None if it does not tell."""
    station = link.station
    form = station.record.form or station.limit_form
    if not form or not link.offers_schedule or not station.spec.check_schedule:
        return None
    schedule = await link.composite_schedule(connector.number, form.unit)
    limit, unit = field_of(schedule, "chargingSchedulePeriod", "limit"), field_of(schedule, "chargingRateUnit")
    if not isinstance(limit, int | float) or (unit != "W" and station.spec.is_dc):
        return None
    return min(min(limit, 1e9) / (1000 * connector.output_kw_per_a if unit == "W" else 1), station.spec.max_a)
