"""Apply chargers' messages to the site's connectors and sessions, whichever OCPP version they came in."""

import hmac
from dataclasses import replace
from math import inf

from codispatch.live.chargers.connectors import IDLE_BELOW_A, ChargingStation, Connector
from codispatch.live.chargers.samples import SampledValues
from codispatch.live.clock import Clock, parse_time_s
from codispatch.live.safety.alarms import Alarms, printable
from codispatch.live.safety.limit_ledger import LimitLedger
from codispatch.live.site import LiveSite, connector_name
from codispatch.live.storage import sessions
from codispatch.live.storage.database import Database, Store, put_setting, setting
from codispatch.live.storage.sessions import NO_CONNECTOR, Session, SessionUpdate
from codispatch.model.timeline import DAY_S

_MAX_OFFLINE_S = 60 * DAY_S  # An older timestamp is from a clock that was never set.
_MAX_CONNECTORS = 1000


def default_current_key(charger: str) -> str:
    """Return the name of the setting that stores the safe current which a charger has accepted."""
    return f"default_a:{charger}"


class CentralSystem:
    """The site's side of OCPP, which holds the state of all chargers.

    A coroutine returns only when its change is on the disk, so no charger is acknowledged what could still be lost.
    In the arguments, `number` is a connector's number and `stamp` is the message's timestamp.
    """

    def __init__(self, site: LiveSite, store: Store, clock: Clock, alarms: Alarms) -> None:
        self.site = site
        self.clock = clock
        self.alarms = alarms
        self._store = store
        self.stations = {spec.id: ChargingStation(spec, offline_since_s=clock()) for spec in site.live.chargers}
        self.connectors: list[Connector] = []
        self.messages = {"answered": 0, "error": 0}
        self.old_leases_end_s = store.read(self._restore)
        # If the validity has been shortened, leases of the earlier length may be active for a while yet.
        store.post(put_setting, "leases", [site.live.validity.total_seconds(), self.old_leases_end_s])

    def _restore(self, db: Database) -> float:
        """Build the connectors with their open sessions, and return when an earlier run's last lease expires.

        A charger that has never accepted a safe current may draw its rating. So may an open session, on an old lease.
        """
        site = self.site
        now_s = self.clock()
        for spec, number in site.connectors:
            default_a = max(setting(db, default_current_key(spec.id), spec.max_a), spec.safe_a)
            pilot = site.entry_of(spec).pilot
            assert pilot is not None
            connector = Connector(
                name=connector_name(spec, number),
                station=self.stations[spec.id],
                number=number,
                first_phase=site.first_phase(spec),
                min_a=pilot.min_a,
                kw_per_a=site.kw_per_a,
                plug=setting(db, f"plug:{connector_name(spec, number)}", 1),
                ledger=LimitLedger(default_a, site.live.settle.total_seconds()),
            )
            self.connectors.append(connector)
            connector.station.connectors.append(connector)
        validity_s, end_s = setting(db, "leases", [0, 0])
        end_s = max(end_s, now_s + validity_s) if validity_s else now_s
        for session in sessions.open_sessions(db):
            if occupied := self.connector(session.charger, session.connector):
                occupied.set_session(session, now_s)
                occupied.ledger.assume_lease(occupied.station.spec.max_a, end_s)
        return end_s

    def connector(self, charger: str, number: int) -> Connector | None:
        """Return a charger's connector, or None if the site file has no such one."""
        connectors = self.stations[charger].connectors if charger in self.stations else []
        return connectors[number - 1] if 1 <= number <= len(connectors) else None

    def authorises(self, tag: str | None) -> bool:
        """Return whether a driver's tag may charge. Without `live.ocpp.id_tags`, every tag may."""
        if (tags := self.site.live.ocpp.id_tags) is None:
            return True
        given = (tag or "").upper().encode(errors="replace")
        return any(hmac.compare_digest(given, known.get_secret_value().upper().encode()) for known in tags)

    def boot(self, station: ChargingStation, vendor: str, model: str) -> None:
        """Log a charger's boot, and make its safe current due again."""
        station.model = printable(f"{vendor} {model}")
        station.default_due_s = -inf
        station.is_faulted = False
        self.alarms.note("boot", station.spec.id, station.model)

    async def update_status(self, station: ChargingStation, number: int, status: str, stamp: str | None) -> None:
        """Record a connector's status. If it has become available, end its session."""
        status = printable(status, 30)
        if number == 0:
            station.is_faulted = status == "Faulted"
        if not (connector := self._reported_connector(station, number)):
            return
        time_s = self._time_s(stamp or "")
        if status != "Occupied" or connector.session is None:  # OCPP 2.0.1 tells a session's state in other messages.
            connector.set_status(status)
        if status == "Available" and connector.session and time_s > connector.session.arrival_s:
            await self._store.write(sessions.vacate, station.spec.id, number, time_s)
            connector.set_session(None, self.clock())

    def note_plug(self, connector: Connector, plug: int) -> None:
        """Remember which plug of an EVSE is in use, also over a restart."""
        if plug != connector.plug:
            connector.plug = plug
            self._store.post(put_setting, f"plug:{connector.name}", plug)

    async def start_session(
        self,
        station: ChargingStation,
        reference: str,
        number: int,
        stamp: str,
        values: SampledValues,
        *,
        authorised: bool,
    ) -> tuple[Session, bool]:
        """Start a session, or update it if its reference is known. Return the session and whether it is new."""
        update = replace(self._session_update(station, number, stamp, values), authorised=authorised)
        session, is_new = await self._store.write(sessions.start, station.spec.id, printable(reference), update)
        self._update_connector(session, values, update.time_s)
        return session, is_new

    def note_repeat(self, session: Session) -> None:
        """Log that a charger has sent a session's start again."""
        self.alarms.note("repeated_start", session.charger, f"The start of session {session.id} came again.")

    async def update_session(
        self,
        station: ChargingStation,
        transaction: int | str | None,
        number: int,
        stamp: str,
        values: SampledValues,
        *,
        stops: bool = False,
    ) -> None:
        """Apply meter values to a session, and end it if `stops`.

        `transaction` is the session's id or the charger's reference. None stands for the session at the connector.
        """
        if transaction is None:
            if not (connector := self._reported_connector(station, number)) or not connector.session:
                return
            transaction = connector.session.id
        transaction = printable(transaction) if isinstance(transaction, str) else transaction
        update = replace(self._session_update(station, number, stamp, values), stops=stops)
        if session := await self._store.write(sessions.update, station.spec.id, transaction, update):
            self._update_connector(session, values, update.time_s)
        elif stops:
            reading = f" Its meter read {values.registers_wh[-1]:.0f} Wh." if values.registers_wh else ""
            self.alarms.note("unknown_stop", station.spec.id, f"Transaction {transaction!r} is not known.{reading}")

    async def set_driver_request(
        self, session_id: int, departure_s: float | None, energy_kwh: float | None
    ) -> Session | None:
        """Store a driver's stated departure and energy. Return the session, or None if no such session is open."""
        if session := await self._store.write(sessions.request, session_id, departure_s, energy_kwh):
            self._update_connector(session, SampledValues(), self.clock())
        return session

    def _reported_connector(self, station: ChargingStation, number: int) -> Connector | None:
        """Return the connector that a message names. A number beyond the site file's is kept for an alarm."""
        if number > station.spec.connectors:
            station.unknown_connector = min(number, _MAX_CONNECTORS)
        return self.connector(station.spec.id, number)

    def _time_s(self, stamp: str) -> float:
        """Return a charger's timestamp, or the present time if it is unreadable, in the future or far too old."""
        time_s = parse_time_s(stamp)
        now_s = self.clock()
        return time_s if time_s is not None and now_s - _MAX_OFFLINE_S <= time_s <= now_s else now_s

    def _session_update(
        self, station: ChargingStation, number: int, stamp: str, values: SampledValues
    ) -> SessionUpdate:
        self._reported_connector(station, number)
        loaded_phases = sum(current_a >= IDLE_BELOW_A for current_a in values.phase_a or ())
        return SessionUpdate(
            time_s=self._time_s(stamp),
            rated_kw=station.spec.max_a * station.spec.phases * self.site.kw_per_a,
            begin_wh=values.begin_wh,
            registers_wh=values.registers_wh,
            power_kw=values.power_kw or sum(values.phase_a or ()) * self.site.kw_per_a,
            phases=3 if loaded_phases > 1 else loaded_phases or None,
            connector=number if 0 < number <= _MAX_CONNECTORS else NO_CONNECTOR,
        )

    def _update_connector(self, session: Session, values: SampledValues, time_s: float) -> None:
        """Pass a stored session and its latest meter values on to its connector."""
        if not (connector := self.connector(session.charger, session.connector)):
            return
        if session.departure_s is not None:
            if connector.session and connector.session.id == session.id:
                connector.set_session(None, self.clock())
            return
        connector.set_session(session, self.clock())
        if values.stamp:
            # A current without a phase may be the sum of all three, so it is used only if there is no power.
            unphased_a = connector.phase_currents_a(values.current_a or 0.0) if values.power_kw is None else None
            currents_a = values.phase_a or unphased_a
            connector.record_sample(self._time_s(values.stamp), currents_a, values.power_kw, self.clock())
        elif values.registers_wh or values.begin_wh is not None:
            connector.record_energy(time_s, session.energy_kwh)
