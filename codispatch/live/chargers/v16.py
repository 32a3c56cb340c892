"""OCPP 1.6J."""

from dataclasses import replace
from typing import Any, ClassVar

from ocpp.routing import on
from ocpp.v16 import ChargePoint, call, call_result

from codispatch.live.chargers.connection import (
    DEFAULT_PROFILE_ID,
    EARLY_S,
    FIRST_LIMIT_ID,
    HEARTBEAT_S,
    LONG_AGO_S,
    Connection,
)
from codispatch.live.chargers.connectors import SAMPLE_INTERVAL_S, Answer
from codispatch.live.chargers.samples import MEASURANDS, Fields, Values, read_values
from codispatch.live.clock import stamp
from codispatch.live.storage.sessions import NO_CONNECTOR, Session


def _register(reading_wh: int) -> tuple[float, ...]:
    return (float(reading_wh),) if 0 <= reading_wh < 10**13 else ()


def _profile(number: int, purpose: str, current_a: float, start_s: float, **schedule: int) -> Fields:
    return {
        "charging_profile_id": number,
        "stack_level": 0,
        "charging_profile_purpose": purpose,
        "charging_profile_kind": "Absolute",
        "charging_schedule": {
            "start_schedule": stamp(start_s),
            "charging_rate_unit": "A",
            "charging_schedule_period": [{"start_period": 0, "limit": current_a}],
            **schedule,
        },
    }


class Connection16(Connection, ChargePoint):  # type: ignore[misc]
    version = "1.6"
    error_codes: ClassVar = {"FormatViolation": "FormationViolation", "RpcFrameworkError": "FormationViolation"}

    async def set_default(self, current_a: float) -> Answer:
        profile = _profile(DEFAULT_PROFILE_ID, "TxDefaultProfile", current_a, LONG_AGO_S)
        return await self.command(call.SetChargingProfile(0, profile))

    async def set_limit(self, session: Session, current_a: float, now_s: float, expires_s: float) -> Answer:
        number, start_s = FIRST_LIMIT_ID + session.connector, int(now_s) - EARLY_S
        profile = _profile(number, "TxProfile", current_a, start_s, duration=int(expires_s) - start_s)
        profile |= {"transaction_id": session.id, "valid_to": stamp(expires_s)}
        return await self.command(call.SetChargingProfile(session.connector, profile))

    async def ask_for_samples(self) -> None:
        await self.command(call.ChangeConfiguration("MeterValueSampleInterval", str(SAMPLE_INTERVAL_S)))
        await self.command(call.ChangeConfiguration("MeterValuesSampledData", MEASURANDS))

    def _tag_info(self, tag: str) -> Fields:
        return {"status": "Accepted" if self.desk.authorises(tag) else "Invalid"}

    @on("BootNotification")
    def on_boot(self, charge_point_vendor: str, charge_point_model: str, **_: Any) -> Any:
        self.desk.boot(self.station, charge_point_vendor, charge_point_model)
        return call_result.BootNotification(stamp(self.desk.clock()), HEARTBEAT_S, "Accepted")

    @on("Heartbeat")
    def on_heartbeat(self) -> Any:
        return call_result.Heartbeat(stamp(self.desk.clock()))

    @on("Authorize")
    def on_authorize(self, id_tag: str) -> Any:
        return call_result.Authorize(self._tag_info(id_tag))

    @on("StatusNotification")
    async def on_status(self, connector_id: int, status: str, timestamp: str | None = None, **_: Any) -> Any:
        await self.desk.status(self.station, connector_id, status, timestamp)
        return call_result.StatusNotification()

    @on("StartTransaction")
    async def on_start(self, connector_id: int, id_tag: str, meter_start: int, timestamp: str, **_: Any) -> Any:
        reference, values = f"{connector_id}|{timestamp}|{meter_start}", Values(_register(meter_start))
        authorised = self.desk.authorises(id_tag)
        session, new = await self.desk.start(
            self.station, reference, connector_id, timestamp, values, authorised=authorised
        )
        if not new:
            self.desk.note_repeat(session)
        return call_result.StartTransaction(session.id, self._tag_info(id_tag))

    @on("MeterValues")
    async def on_values(self, connector_id: int, meter_value: list[Fields], transaction_id: int | None = None) -> Any:
        if meter_value and connector_id:
            values, last = read_values(meter_value), meter_value[-1]["timestamp"]
            await self.desk.update(self.station, transaction_id, connector_id, last, values, stops=False)
        return call_result.MeterValues()

    @on("StopTransaction")
    async def on_stop(self, transaction_id: int, meter_stop: int, timestamp: str, **rest: Any) -> Any:
        values = read_values(rest.get("transaction_data", []))
        values = replace(values, registers_wh=values.registers_wh + _register(meter_stop))
        await self.desk.update(self.station, transaction_id, NO_CONNECTOR, timestamp, values, stops=True)
        return call_result.StopTransaction(self._tag_info(rest["id_tag"]) if "id_tag" in rest else None)

    @on("DataTransfer")
    def on_data(self, **_: Any) -> Any:
        return call_result.DataTransfer("UnknownVendorId")

    @on("FirmwareStatusNotification")
    def on_firmware(self, **_: Any) -> Any:
        return call_result.FirmwareStatusNotification()

    @on("DiagnosticsStatusNotification")
    def on_diagnostics(self, **_: Any) -> Any:
        return call_result.DiagnosticsStatusNotification()

    @on("SecurityEventNotification")
    def on_security(self, type: str, **_: Any) -> Any:
        self.desk.alarms.note("security_event", self.id, type)
        return call_result.SecurityEventNotification()
