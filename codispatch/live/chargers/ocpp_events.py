"""What chargers' messages mean for the site, whichever version they came in."""

import hmac
from dataclasses import replace
from math import inf

from codispatch.live.chargers.connectors import DRAWING_A, Outlet, Station
from codispatch.live.chargers.samples import Values
from codispatch.live.clock import Clock, instant_s
from codispatch.live.safety.alarms import Alarms, printable
from codispatch.live.safety.limit_ledger import Account
from codispatch.live.site import Site, outlet_name
from codispatch.live.storage import sessions
from codispatch.live.storage.database import Database, Store, put_setting, setting
from codispatch.live.storage.sessions import NO_CONNECTOR, Report, Session
from codispatch.live.wiring import connectors_of, first_phase
from codispatch.model.timeline import DAY_S

_LONGEST_OFFLINE_S = 60 * DAY_S  # An older stamp is from a clock that was never set.
_MOST_CONNECTORS = 1000


def default_key(charger: str) -> str:
    """Of the setting that holds the safe current that a charger has accepted."""
    return f"default_a:{charger}"


class Desk:
    """A method returns only when what it was told is on the disk."""

    def __init__(self, site: Site, store: Store, clock: Clock, alarms: Alarms) -> None:
        self.site, self.clock, self.alarms, self._store = site, clock, alarms, store
        self.stations = {spec.id: Station(spec, offline_since_s=clock()) for spec in site.live.chargers}
        self.outlets: list[Outlet] = []
        self.messages = {"answered": 0, "error": 0}
        self.inherited_until_s = store.read(self._restore)
        # If the validity has been shortened, leases of the earlier length may be out for a while yet.
        store.post(put_setting, "leases", [site.live.validity.total_seconds(), self.inherited_until_s])

    def _restore(self, db: Database) -> float:
        """A charger that has never accepted a safe current may draw its most. So may a session, on an old lease."""
        site, now_s = self.site, self.clock()
        for spec, connector in connectors_of(site):
            default_a, station = max(setting(db, default_key(spec.id), spec.max_a), spec.safe_a), self.stations[spec.id]
            account, pilot = Account(default_a, site.live.settle.total_seconds()), site.entry_of(spec).pilot
            assert pilot is not None
            name, phase = outlet_name(spec, connector), first_phase(site, spec)
            self.outlets.append(Outlet(name, station, connector, phase, pilot.min_a, site.kw_per_a, account))
            station.outlets.append(self.outlets[-1])
        validity_s, until_s = setting(db, "leases", [0, 0])
        until_s = max(until_s, now_s + validity_s) if validity_s else now_s
        for session in sessions.open_sessions(db):
            if outlet := self.outlet(session.charger, session.connector):
                outlet.seat(session, now_s)
                outlet.account.inherit(outlet.station.spec.max_a, until_s)
        return until_s

    def outlet(self, charger: str, connector: int) -> Outlet | None:
        outlets = self.stations[charger].outlets if charger in self.stations else []
        return outlets[connector - 1] if 1 <= connector <= len(outlets) else None

    def authorises(self, tag: str | None) -> bool:
        if (tags := self.site.live.ocpp.id_tags) is None:
            return True
        given = (tag or "").upper().encode(errors="replace")
        return any(hmac.compare_digest(given, own.get_secret_value().upper().encode()) for own in tags)

    def boot(self, station: Station, vendor: str, model: str) -> None:
        station.model, station.default_due_s = printable(f"{vendor} {model}"), -inf
        self.alarms.note("boot", station.spec.id, station.model)

    async def status(self, station: Station, connector: int, status: str, stamp: str | None) -> None:
        if not (outlet := self._named(station, connector)):
            return
        time_s, session = self._time_s(stamp or ""), outlet.session
        if status != "Occupied" or session is None:  # 2.0.1 tells a session's state in its own messages.
            outlet.set_status(status)
        if status == "Available" and session and time_s > session.arrival_s:
            await self._store.write(sessions.vacate, station.spec.id, connector, time_s)
            outlet.seat(None, self.clock())

    async def start(
        self, station: Station, reference: str, connector: int, stamp: str, values: Values, *, authorised: bool
    ) -> tuple[Session, bool]:
        """Also says whether the session is new."""
        report = replace(self._report(station, connector, stamp, values), authorised=authorised)
        session, new = await self._store.write(sessions.start, station.spec.id, printable(reference), report)
        self._seat(station, session, values, report.time_s)
        return session, new

    def note_repeat(self, session: Session) -> None:
        self.alarms.note("repeated_start", session.charger, f"The start of session {session.id} came again.")

    async def update(
        self, station: Station, known_as: int | str | None, connector: int, stamp: str, values: Values, *, stops: bool
    ) -> None:
        """Without `known_as`, it is about the session at the connector, if there is one."""
        if known_as is None:
            if not (outlet := self._named(station, connector)) or not outlet.session:
                return
            known_as = outlet.session.id
        known_as = printable(known_as) if isinstance(known_as, str) else known_as
        report = replace(self._report(station, connector, stamp, values), stops=stops)
        if session := await self._store.write(sessions.update, station.spec.id, known_as, report):
            self._seat(station, session, values, report.time_s)
        elif stops:
            reading = "".join(f" Its meter read {own:.0f} Wh." for own in values.registers_wh[-1:])
            self.alarms.note("unknown_stop", station.spec.id, f"Transaction {known_as!r} is not known.{reading}")

    async def request(self, session_id: int, departure_s: float | None, energy_kwh: float | None) -> Session | None:
        session = await self._store.write(sessions.request, session_id, departure_s, energy_kwh)
        if session and session.charger in self.stations:
            self._seat(self.stations[session.charger], session, Values(), self.clock())
        return session

    def _named(self, station: Station, connector: int) -> Outlet | None:
        if connector > station.spec.connectors:
            station.stray_connector = min(connector, _MOST_CONNECTORS)
        return self.outlet(station.spec.id, connector)

    def _time_s(self, stamp: str) -> float:
        time_s, now_s = instant_s(stamp), self.clock()
        return time_s if time_s is not None and now_s - _LONGEST_OFFLINE_S <= time_s <= now_s else now_s

    def _report(self, station: Station, connector: int, stamp: str, values: Values) -> Report:
        self._named(station, connector)
        spec, drawing = station.spec, sum(own >= DRAWING_A for own in values.phase_a or ())
        return Report(
            time_s=self._time_s(stamp),
            rated_kw=spec.max_a * spec.phases * self.site.kw_per_a,
            registers_wh=values.registers_wh,
            power_kw=values.power_kw or sum(values.phase_a or ()) * self.site.kw_per_a,
            phases=None if not drawing else 1 if drawing == 1 else 3,
            connector=connector if 0 < connector <= _MOST_CONNECTORS else NO_CONNECTOR,
        )

    def _seat(self, station: Station, session: Session, values: Values, time_s: float) -> None:
        if not (outlet := self.outlet(station.spec.id, session.connector)):
            return
        if session.departure_s is not None:
            if outlet.session and outlet.session.id == session.id:
                outlet.seat(None, self.clock())
            return
        outlet.seat(session, self.clock())
        if values.stamp:
            # A current without a phase may be the sum of all three, so the power goes before it.
            unphased_a = outlet.on_its_phases(values.current_a or 0.0) if values.power_kw is None else None
            outlet.measure(self._time_s(values.stamp), values.phase_a or unphased_a, values.power_kw, self.clock())
        elif values.registers_wh:
            outlet.count(time_s, session.energy_kwh)
