"""Apply chargers' messages to the site's connectors and sessions, whichever OCPP version they came in."""

import hmac
from dataclasses import replace
from math import inf

from pydantic import TypeAdapter

from codispatch.live.backend.limits import bound_to
from codispatch.live.chargers.charger_clock import TOLERANCE_S, ChargerClock
from codispatch.live.chargers.connectors import IDLE_BELOW_A, Connector
from codispatch.live.chargers.needs import ChargingNeeds
from codispatch.live.chargers.rpc import Fields
from codispatch.live.chargers.samples import SampledValues
from codispatch.live.chargers.stations import HEARTBEAT_S, ChargingStation, StationRecord
from codispatch.live.clock import Clock, parse_time_s
from codispatch.live.safety.alarms import Alarms, printable
from codispatch.live.safety.limit_ledger import Lease, LimitLedger
from codispatch.live.site import LiveSite, connector_name
from codispatch.live.storage import outbox, sessions
from codispatch.live.storage.database import Database, Store, put_setting, setting
from codispatch.live.storage.sessions import NO_CONNECTOR, Session, SessionUpdate
from codispatch.model.schema.live import Charger
from codispatch.model.timeline import DAY_S

_MAX_OFFLINE_S = 60 * DAY_S  # An older timestamp is from a clock that was never set.
_MAX_CONNECTORS = 1000
_HAND_OVER = TypeAdapter(tuple[float, dict[str, tuple[list[Lease], Lease | None]]])
_RECORD = TypeAdapter(StationRecord)


def default_current_key(charger: str) -> str:
    """Return the name of the setting that stores the safe current which a charger has accepted."""
    return f"default_a:{charger}"


def chargers_with_safe_current(db: Database) -> set[str]:
    """Return the ids of all chargers that hold a safe current of ours, whether the site file lists them or not."""
    prefix = default_current_key("")
    rows = db.execute("SELECT name FROM settings WHERE name GLOB ? AND value != 'null'", (f"{prefix}*",))
    return {name.removeprefix(prefix) for (name,) in rows}


def long_lease_key(connector: str) -> str:
    """Return the name of the setting that stores the current and the end of a lease beyond `live.validity`."""
    return f"long_lease:{connector}"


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
        self.stations = dict[str, ChargingStation]()
        self.connectors: list[Connector] = []
        self.needs = ChargingNeeds(self.connectors, store, clock)
        self.messages = {"answered": 0, "error": 0}
        validity_s, end_s = store.read(setting, "leases", [0, 0])
        self.old_leases_end_s: float = max(end_s, clock() + validity_s) if validity_s else clock()
        # If the validity has been shortened, leases of the earlier length may be active for a while yet.
        store.post(put_setting, "leases", [site.live.validity.total_seconds(), self.old_leases_end_s])
        self._stopped_s, self._handed_over = _HAND_OVER.validate_python(store.read(setting, "handed_over", [0, {}]))
        store.post(put_setting, "handed_over", [0, {}])
        self.apply_site(site)

    def hand_over(self) -> None:
        """Store each connector's leases at an orderly stop, so that the next run need not assume the worst."""
        occupied = [connector for connector in self.connectors if connector.session and not self.site.live.watch_only]
        leases = {connector.name: (connector.ledger.leases, connector.ledger.accepted) for connector in occupied}
        self._store.post(put_setting, "handed_over", _HAND_OVER.dump_python((self.clock(), leases)))

    def apply_site(self, site: LiveSite) -> None:
        """Bring the chargers and their connectors into line with a site file. Those that stay keep their state."""
        self.site = site
        before = dict(self.stations)
        self.stations.clear()
        self._store.read(self._restore, before)
        self.connectors[:] = [connector for station in self.stations.values() for connector in station.connectors]
        for name, station in before.items():
            if station.link and (name not in self.stations or station.link.password != station.spec.password):
                station.link.socket.transport.abort()

    def _restore(self, db: Database, before: dict[str, ChargingStation]) -> None:
        """Build the chargers and connectors that are new, from what the database remembers of them."""
        site, now_s = self.site, self.clock()
        open_sessions = {(session.charger, session.connector): session for session in sessions.open_sessions(db)}
        for spec in site.live.chargers:
            self.stations[spec.id] = station = before.get(spec.id) or self._restored_station(db, spec)
            station.spec = spec
            del station.connectors[spec.connectors :]
            for number in range(len(station.connectors) + 1, spec.connectors + 1):
                station.connectors.append(self._restored_connector(db, station, number, open_sessions))
                station.default_due_s, station.unknown_connector = -inf, None
            pilot = site.entry_of(spec).pilot
            assert pilot is not None
            for connector in station.connectors:
                connector.name = connector_name(spec, connector.number)
                connector.site_phases, connector.min_a = site.phases_at(spec), pilot.min_a
            self._reserve_default(db, station)
        for (charger, number), session in open_sessions.items():
            if charger in before and not self.connector(charger, number):
                self._store.post(sessions.vacate, session.charger, number, now_s)

    def _restored_station(self, db: Database, spec: Charger) -> ChargingStation:
        key = f"charger:{spec.id}"
        record = _RECORD.validate_python(setting(db, key, {}))
        record.has_connected |= setting(db, default_current_key(spec.id), None) is not None
        return ChargingStation(
            spec,
            record,
            save_record=lambda: self._store.post(put_setting, key, _RECORD.dump_python(record, mode="json")),
            clock=ChargerClock(record.clock_offset_s, record.clock_offset_s),
            offline_since_s=self.clock(),
            safe_a=spec.safe_a,
        )

    def _restored_connector(
        self, db: Database, station: ChargingStation, number: int, open_sessions: dict[tuple[str, int], Session]
    ) -> Connector:
        """Build a connector. After a crash, its open session may be drawing the rating on an old lease."""
        name = connector_name(station.spec, number)
        ledger = LimitLedger(0.0, self.site.live.settle.total_seconds())
        connector = Connector(name, station, number, (), 0.0, self.site.kw_per_a, ledger)
        connector.plug = setting(db, f"plug:{name}", 1)
        if session := open_sessions.get((station.spec.id, number)):
            connector.set_session(session, self.clock())
        if session and name in self._handed_over:
            ledger.resume(*self._handed_over.pop(name), paused_s=self.clock() - self._stopped_s)
        elif session:
            ledger.assume_lease(station.spec.max_a, self.old_leases_end_s + max(station.clock.offset_s, 0))
            ledger.assume_lease(*setting(db, long_lease_key(name), [0, 0]))
        return connector

    def _reserve_default(self, db: Database, station: ChargingStation) -> None:
        """Reserve a charger's safe current, and the default current that it has accepted, or else its rating."""
        stored_a = setting(db, default_current_key(station.spec.id), None)
        live = self.site.live
        may_be_outranked = live.ocpp.backend is not None and not live.watch_only and not station.record.is_cleared
        station.lacks_default = (stored_a is None or may_be_outranked) and station.accepted_safe_a is None
        for connector in station.connectors:
            connector.ledger.min_reserved_a = station.spec.safe_a if station.is_installed else 0.0
            connector.ledger.raise_default(stored_a or 0.0)
            if not station.is_installed:
                connector.ledger.default_a = 0.0
        station.reserve_rating_without_default(is_commanded=not live.watch_only)

    def connect(self, station: ChargingStation) -> None:
        """Make a charger's safe current due. One that was marked as not installed counts from now on."""
        station.default_due_s = -inf
        if not station.record.has_connected:
            station.record.has_connected = True
            station.save_record()
            for connector in station.connectors:
                connector.ledger.min_reserved_a = station.spec.safe_a

    def connector(self, charger: str, number: int) -> Connector | None:
        """Return a charger's connector, or None if the site file has no such one."""
        connectors = self.stations[charger].connectors if charger in self.stations else []
        return connectors[number - 1] if 1 <= number <= len(connectors) else None

    def authorises(self, tag: str | None) -> bool:
        """Return whether the site's own list lets a driver's card charge. Without a list, it refuses none."""
        if not isinstance(tags := self.site.live.ocpp.id_tags, tuple):
            return True
        given = (tag or "").upper().encode(errors="replace")
        return any(hmac.compare_digest(given, known.get_secret_value().upper().encode()) for known in tags)

    def boot(self, station: ChargingStation, payload: Fields, model: str) -> None:
        """Log a charger's boot, and make its safe current and its limits due again."""
        station.model = printable(model)
        station.default_due_s = -inf
        station.is_faulted = False
        station.record.boot, station.record.heartbeat_s = payload, HEARTBEAT_S
        station.record.is_boot_due = True
        station.save_record()
        for connector in station.connectors:
            connector.ledger.needs_renewal = True
        self.alarms.note("boot", station.spec.id, station.model)

    def observe_clock(self, station: ChargingStation, stamp: str, *, may_be_old: bool) -> None:
        """Measure a charger's clock by a timestamp. If it has jumped, its limits are sent anew.

        A clock that has gone back lets the present limits last longer, so they stay reserved for that much longer.
        """
        if (stamp_s := parse_time_s(stamp)) is None:
            return
        clock, now_s = station.clock, self.clock()
        before_s, proved_before_s, lagging_since_s = clock.limit_offset_s, clock.offset_s, clock.lagging_since_s
        clock.observe(stamp_s, now_s, may_be_old=may_be_old)
        for connector in station.connectors if clock.offset_s < proved_before_s else ():
            if (session := connector.session) and connector.started_s >= lagging_since_s:
                arrival_s = min(session.arrival_s + proved_before_s - clock.offset_s, connector.started_s)
                connector.session = replace(session, arrival_s=arrival_s)
                self._store.post(sessions.postpone_arrival, session.id, arrival_s)
        if clock.offset_s != station.record.clock_offset_s:
            station.record.clock_offset_s = clock.offset_s
            station.save_record()
        for connector in station.connectors if clock.limit_offset_s != before_s else ():
            connector.ledger.needs_renewal = True
            connector.ledger.changed_s = now_s  # The limit may not have applied, so samples tell nothing of the car.
            if lease := connector.ledger.accepted:
                connector.ledger.assume_lease(
                    lease.current_a, lease.expires_s + max(before_s - clock.limit_offset_s, 0)
                )

    async def update_status(self, station: ChargingStation, number: int, status: str, stamp: str) -> None:
        """Record a connector's status. If it has become available, end its session."""
        status = printable(status, 30)
        if number == 0:
            station.is_faulted = status == "Faulted"
        if not (connector := self._reported_connector(station, number)):
            return
        time_s = self._time_s(station, stamp)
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
        authorised: bool | None,
        adopted: bool = False,
        transaction_id: int | None = None,
    ) -> tuple[Session, bool]:
        """Start a session, or update it if its reference is known. Return the session and whether it is new.

        `authorised` is the answer to the message's card, if it has one. A new session without a card may charge if
        another backend has started it, or if the site has no list of cards.
        """
        update = self._session_update(station, number, stamp, values)
        update = replace(update, authorised=authorised, transaction_id=transaction_id)
        at_first = adopted or self.authorises(None) if authorised is None else authorised
        session, is_new = await self._store.write(
            sessions.start, station.spec.id, printable(reference), update, authorised=at_first, adopted=adopted
        )
        if is_new and adopted:
            self.alarms.note("adopted", station.spec.id, f"Session {session.id} began under another backend.")
            station.record.is_cleared, station.default_due_s = False, -inf
        if is_new and station.record.backend_profiles:
            station.record.backend_profiles = bound_to(station.record.backend_profiles, session)
            station.save_record()
        await self._update_connector(session, values, update.time_s)
        return session, is_new

    async def update_or_adopt(
        self, station: ChargingStation, transaction_id: int | None, number: int, values: SampledValues
    ) -> None:
        """Apply the meter values of OCPP 1.6 to their session. Adopt one that is not known while a car charges."""
        connector = self._reported_connector(station, number)
        present = connector.session if connector else None
        stamp = values.last_stamp
        if present and present.transaction_id is None:
            await self.start_session(
                station, present.reference, number, stamp, values, authorised=None, transaction_id=transaction_id
            )
            return
        session = await self.update_session(station, transaction_id, number, stamp, values)
        is_unknown = transaction_id is not None and session is None
        if connector and (connector.lacks_session(self.clock()) or (is_unknown and connector.is_in_use)):
            is_refused = await self._store.write(outbox.is_refused, station.spec.id, transaction_id)
            await self.start_session(
                station,
                f"{number}|{stamp}|adopted",
                number,
                stamp,
                values,
                authorised=not is_refused and (not present or bool(present.authorised)),
                adopted=True,
                transaction_id=transaction_id,
            )

    async def authorise(self, charger: str, transaction: int | str, *, authorised: bool) -> None:
        """Apply the backend's decision on the card of a session that has started already."""
        if session := await self._store.write(sessions.authorise, charger, transaction, authorised):
            await self._update_connector(session, SampledValues(), self.clock())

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
    ) -> Session | None:
        """Apply meter values to a session, and end it if `stops`. Return the session, if it is known.

        `transaction` is its transaction id or the charger's reference. None stands for the session at the connector.
        """
        if transaction is None:
            if not (connector := self._reported_connector(station, number)) or not connector.session:
                return None
            transaction = connector.session.reference
        elif isinstance(transaction, str):
            transaction = printable(transaction)
        update = replace(self._session_update(station, number, stamp, values), stops=stops)
        if session := await self._store.write(sessions.update, station.spec.id, transaction, update):
            await self._update_connector(session, values, update.time_s)
        elif stops:
            reading = f" Its meter read {values.registers_wh[-1]:.0f} Wh." if values.registers_wh else ""
            self.alarms.note("unknown_stop", station.spec.id, f"Transaction {transaction!r} is not known.{reading}")
        return session

    def _reported_connector(self, station: ChargingStation, number: int) -> Connector | None:
        """Return the connector that a message names. A number beyond the site file's is kept for an alarm."""
        if number > station.spec.connectors:
            station.unknown_connector = min(number, _MAX_CONNECTORS)
        return self.connector(station.spec.id, number)

    def _time_s(self, station: ChargingStation, stamp: str) -> float:
        """Return a charger's timestamp by our clock, or now if it is unreadable, in the future or far too old."""
        now_s = self.clock()
        time_s = inf if (stamp_s := parse_time_s(stamp)) is None else stamp_s - station.clock.offset_s
        return time_s if now_s - _MAX_OFFLINE_S <= time_s <= now_s else now_s

    def _session_update(
        self, station: ChargingStation, number: int, stamp: str, values: SampledValues
    ) -> SessionUpdate:
        connector = self._reported_connector(station, number)
        if station.spec.is_dc:  # Its current is that of the DC side.
            values = replace(values, phase_a=None)
        loaded_phases = sum(current_a >= IDLE_BELOW_A for current_a in values.phase_a or ())
        time_s = self._time_s(station, stamp)
        return SessionUpdate(
            time_s=time_s,
            is_time_known=abs(time_s + station.clock.offset_s - (parse_time_s(stamp) or 0)) <= TOLERANCE_S,
            rated_kw=station.spec.max_a * station.spec.phases * self.site.kw_per_a,
            begin_wh=values.begin_wh,
            registers_wh=values.registers_wh,
            power_kw=(values.power_kw or sum(values.phase_a or ()) * self.site.kw_per_a) / station.spec.output_share,
            phases=3 if loaded_phases > 1 else loaded_phases or None,
            connector=number if 0 < number <= _MAX_CONNECTORS else NO_CONNECTOR,
            in_use=connector is not None and connector.is_in_use,
        )

    async def _update_connector(self, session: Session, values: SampledValues, time_s: float) -> None:
        """Pass a stored session and its latest meter values on to its connector."""
        if not (connector := self.connector(session.charger, session.connector)):
            return
        if session.departure_s is not None:
            if connector.session and connector.session.id == session.id:
                connector.set_session(None, self.clock())
            return
        connector.set_session(session, self.clock())
        if values.stamp and (values.power_kw is not None or not connector.station.spec.is_dc):
            # A current without a phase may be the sum of all three, so it is used only if there is no power.
            unphased_a = connector.phase_currents_a(values.current_a or 0.0) if values.power_kw is None else None
            currents_a = values.phase_a or unphased_a
            sampled_s = self._time_s(connector.station, values.stamp)
            connector.record_sample(sampled_s, currents_a, values.power_kw, self.clock())
        elif values.registers_wh or values.begin_wh is not None:
            connector.record_energy(time_s, session.energy_kwh)
        await self.needs.update(connector, values.soc)
