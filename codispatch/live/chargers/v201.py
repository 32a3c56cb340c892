"""The messages of OCPP 2.0.1. What the site file calls a connector is an EVSE here."""

from typing import Any

from ocpp.routing import on
from ocpp.v201 import ChargePoint, call, call_result

from codispatch.live.chargers.connection import HEARTBEAT_S, OcppConnection
from codispatch.live.chargers.connectors import SAMPLE_INTERVAL_S, Answer
from codispatch.live.chargers.samples import MEASURANDS, Fields, parse_meter_values
from codispatch.live.clock import stamp
from codispatch.live.safety.alarms import printable
from codispatch.live.storage.sessions import NO_CONNECTOR, Session


class Ocpp201Connection(OcppConnection, ChargePoint):  # type: ignore[misc]
    """A charger's connection in OCPP 2.0.1. Each `on_*` method answers the call that its decorator names."""

    version = "2.0.1"

    async def send_profile(self, profile_id: int, profile: Fields, schedule: Fields, session: Session | None) -> Answer:
        """Send `SetChargingProfile`. In this version, the charger has chosen the transaction's id."""
        profile = profile | {"id": profile_id, "charging_schedule": [schedule | {"id": profile_id}]}
        if session:
            profile["transaction_id"] = session.reference
        return await self.command(call.SetChargingProfile(session.connector if session else 0, profile))

    async def ask_for_samples(self) -> None:
        """Set the interval and the measurands of the charger's `TransactionEvent` updates."""
        settings = {"TxUpdatedInterval": str(SAMPLE_INTERVAL_S), "TxUpdatedMeasurands": MEASURANDS}
        for name, value in settings.items():
            setting = {"component": {"name": "SampledDataCtrlr"}, "variable": {"name": name}, "attribute_value": value}
            await self.command(call.SetVariables([setting]))

    @on("BootNotification")
    def on_boot(self, charging_station: Fields, **_: Any) -> Any:
        self.central_system.boot(self.station, charging_station["vendor_name"], charging_station["model"])
        return call_result.BootNotification(stamp(self.central_system.clock()), HEARTBEAT_S, "Accepted")

    @on("Authorize")
    def on_authorize(self, id_token: Fields, **_: Any) -> Any:
        return call_result.Authorize(self.authorisation(id_token["id_token"]))

    @on("StatusNotification")
    async def on_status(self, evse_id: int, connector_status: str, timestamp: str, connector_id: int, **_: Any) -> Any:
        """Record an EVSE's status. A free plug says nothing of the others, so only the one in use ends a session."""
        connector = self.central_system.connector(self.id, evse_id)
        if connector and connector_status == "Occupied":
            self.central_system.note_plug(connector, connector_id)
        if not (connector and connector.session) or connector_id == connector.plug:
            await self.central_system.update_status(self.station, evse_id, connector_status, timestamp)
        return call_result.StatusNotification()

    @on("TransactionEvent")
    async def on_transaction(self, event_type: str, timestamp: str, transaction_info: Fields, **rest: Any) -> Any:
        """Start, update or end a session. An update whose start was lost starts the session too."""
        reference = transaction_info["transaction_id"]
        values = parse_meter_values(rest.get("meter_value", []))
        tag = rest["id_token"]["id_token"] if rest.get("id_token") else None
        default_evse = 1 if self.station.spec.connectors == 1 else NO_CONNECTOR
        evse_id = rest["evse"]["id"] if "evse" in rest else default_evse
        if event_type == "Ended":
            await self.central_system.update_session(self.station, reference, evse_id, timestamp, values, stops=True)
        else:
            session, is_new = await self.central_system.start_session(
                self.station, reference, evse_id, timestamp, values, authorised=self.central_system.authorises(tag)
            )
            if event_type == "Started" and not is_new:
                self.central_system.note_repeat(session)
            if (connector := self.central_system.connector(self.id, session.connector)) and session.departure_s is None:
                self.central_system.note_plug(connector, rest.get("evse", {}).get("connector_id", connector.plug))
                sample = connector.sample
                connector.set_status(printable(transaction_info.get("charging_state", connector.status), 30))
                if values.stamp:  # A change of status drops the sample, but this message's is of the new status.
                    connector.sample = sample
        return call_result.TransactionEvent(id_token_info=None if tag is None else self.authorisation(tag))

    @on("MeterValues")
    async def on_meter(self, evse_id: int, meter_value: Any, **_: Any) -> Any:
        values = parse_meter_values(meter_value)
        await self.central_system.update_session(self.station, None, evse_id, values.last_stamp, values)
        return call_result.MeterValues()

    @on("NotifyEvent")
    def on_event(self, **_: Any) -> Any:
        return call_result.NotifyEvent()

    @on("NotifyReport")
    def on_report(self, **_: Any) -> Any:
        return call_result.NotifyReport()
