"""OCPP 2.0.1. What the site file calls a connector is an EVSE here."""

from typing import Any, ClassVar

from ocpp.routing import on
from ocpp.v201 import ChargePoint, call, call_result

from codispatch.live.chargers.connection import (
    DEFAULT_PROFILE_ID,
    EARLY_S,
    FIRST_LIMIT_ID,
    HEARTBEAT_S,
    LONG_AGO_S,
    Connection,
)
from codispatch.live.chargers.connectors import SAMPLE_INTERVAL_S, Answer
from codispatch.live.chargers.samples import MEASURANDS, Fields, read_values
from codispatch.live.clock import stamp
from codispatch.live.storage.sessions import NO_CONNECTOR, Session


def _profile(number: int, purpose: str, current_a: float, start_s: float, **schedule: int) -> Fields:
    period = {"start_period": 0, "limit": current_a}
    common = {"id": number, "start_schedule": stamp(start_s), "charging_rate_unit": "A"}
    return {
        "id": number,
        "stack_level": 0,
        "charging_profile_purpose": purpose,
        "charging_profile_kind": "Absolute",
        "charging_schedule": [common | schedule | {"charging_schedule_period": [period]}],
    }


class Connection201(Connection, ChargePoint):  # type: ignore[misc]
    version = "2.0.1"
    error_codes: ClassVar = {}

    async def set_default(self, current_a: float) -> Answer:
        profile = _profile(DEFAULT_PROFILE_ID, "TxDefaultProfile", current_a, LONG_AGO_S)
        return await self.command(call.SetChargingProfile(0, profile))

    async def set_limit(self, session: Session, current_a: float, now_s: float, expires_s: float) -> Answer:
        number, start_s = FIRST_LIMIT_ID + session.connector, int(now_s) - EARLY_S
        profile = _profile(number, "TxProfile", current_a, start_s, duration=int(expires_s) - start_s)
        profile |= {"transaction_id": session.reference, "valid_to": stamp(expires_s)}
        return await self.command(call.SetChargingProfile(session.connector, profile))

    async def ask_for_samples(self) -> None:
        wanted = {"TxUpdatedInterval": str(SAMPLE_INTERVAL_S), "TxUpdatedMeasurands": MEASURANDS}
        for name, value in wanted.items():
            own = {"component": {"name": "SampledDataCtrlr"}, "variable": {"name": name}, "attribute_value": value}
            await self.command(call.SetVariables([own]))

    def _token_info(self, token: Fields) -> Fields:
        return {"status": "Accepted" if self.desk.authorises(token["id_token"]) else "Invalid"}

    @on("BootNotification")
    def on_boot(self, charging_station: Fields, **_: Any) -> Any:
        self.desk.boot(self.station, charging_station["vendor_name"], charging_station["model"])
        return call_result.BootNotification(stamp(self.desk.clock()), HEARTBEAT_S, "Accepted")

    @on("Heartbeat")
    def on_heartbeat(self, **_: Any) -> Any:
        return call_result.Heartbeat(stamp(self.desk.clock()))

    @on("Authorize")
    def on_authorize(self, id_token: Fields, **_: Any) -> Any:
        return call_result.Authorize(self._token_info(id_token))

    @on("StatusNotification")
    async def on_status(self, evse_id: int, connector_status: str, timestamp: str, connector_id: int, **_: Any) -> Any:
        # One plug of an EVSE that is free says nothing of its others, so only its first can end a session.
        outlet = self.desk.outlet(self.id, evse_id)
        if connector_id == 1 or not (outlet and outlet.session):
            await self.desk.status(self.station, evse_id, connector_status, timestamp)
        return call_result.StatusNotification()

    @on("TransactionEvent")
    async def on_transaction(self, event_type: str, timestamp: str, transaction_info: Fields, **rest: Any) -> Any:
        desk, station, token = self.desk, self.station, rest.get("id_token")
        reference, values = transaction_info["transaction_id"], read_values(rest.get("meter_value", []))
        connector = rest["evse"]["id"] if "evse" in rest else 1 if station.spec.connectors == 1 else NO_CONNECTOR
        if event_type == "Ended":
            await desk.update(station, reference, connector, timestamp, values, stops=True)
        else:  # An update whose start was lost begins the session too.
            authorised = desk.authorises(token and token["id_token"])
            session, new = await desk.start(station, reference, connector, timestamp, values, authorised=authorised)
            if event_type == "Started" and not new:
                desk.note_repeat(session)
            if (outlet := desk.outlet(self.id, session.connector)) and session.departure_s is None:
                sample = outlet.sample
                outlet.set_status(transaction_info.get("charging_state", outlet.status))
                outlet.sample = sample if values.stamp else outlet.sample  # This message's own is of the new state.
        return call_result.TransactionEvent(id_token_info=token and self._token_info(token))

    @on("MeterValues")
    async def on_meter(self, evse_id: int, meter_value: list[Fields], **_: Any) -> Any:
        last = meter_value[-1]["timestamp"]
        await self.desk.update(self.station, None, evse_id, last, read_values(meter_value), stops=False)
        return call_result.MeterValues()

    @on("DataTransfer")
    def on_data(self, **_: Any) -> Any:
        return call_result.DataTransfer("UnknownVendorId")

    @on("FirmwareStatusNotification")
    def on_firmware(self, **_: Any) -> Any:
        return call_result.FirmwareStatusNotification()

    @on("NotifyEvent")
    def on_event(self, **_: Any) -> Any:
        return call_result.NotifyEvent()

    @on("NotifyReport")
    def on_report(self, **_: Any) -> Any:
        return call_result.NotifyReport()

    @on("SecurityEventNotification")
    def on_security(self, type: str, **_: Any) -> Any:
        self.desk.alarms.note("security_event", self.id, type)
        return call_result.SecurityEventNotification()
