"""The messages of OCPP 1.6J."""

from dataclasses import replace
from typing import Any, ClassVar

from ocpp.routing import on
from ocpp.v16 import ChargePoint, call, call_result

from codispatch.live.chargers.connection import HEARTBEAT_S, OcppConnection
from codispatch.live.chargers.connectors import SAMPLE_INTERVAL_S, Answer
from codispatch.live.chargers.samples import MEASURANDS, Fields, SampledValues, parse_meter_values
from codispatch.live.clock import stamp
from codispatch.live.storage.sessions import NO_CONNECTOR, Session


def _plausible_wh(reading_wh: int) -> tuple[float, ...]:
    """Return a start's or stop's energy reading as a tuple, which is empty if the reading is implausible."""
    return (float(reading_wh),) if 0 <= reading_wh < 10**13 else ()


class Ocpp16Connection(OcppConnection, ChargePoint):  # type: ignore[misc]
    """A charger's connection in OCPP 1.6J. Each `on_*` method answers the call that its decorator names."""

    version = "1.6"
    error_codes: ClassVar = {"FormatViolation": "FormationViolation", "RpcFrameworkError": "FormationViolation"}

    async def send_profile(self, profile_id: int, profile: Fields, schedule: Fields, session: Session | None) -> Answer:
        """Send `SetChargingProfile`. In this version, the transaction's id is the session's id in the database."""
        profile = profile | {"charging_profile_id": profile_id, "charging_schedule": schedule}
        if session:
            profile["transaction_id"] = session.id
        return await self.command(call.SetChargingProfile(session.connector if session else 0, profile))

    async def ask_for_samples(self) -> None:
        """Set the interval and the measurands of the charger's `MeterValues`."""
        await self.command(call.ChangeConfiguration("MeterValueSampleInterval", str(SAMPLE_INTERVAL_S)))
        await self.command(call.ChangeConfiguration("MeterValuesSampledData", MEASURANDS))

    @on("BootNotification")
    def on_boot(self, charge_point_vendor: str, charge_point_model: str, **_: Any) -> Any:
        self.central_system.boot(self.station, charge_point_vendor, charge_point_model)
        return call_result.BootNotification(stamp(self.central_system.clock()), HEARTBEAT_S, "Accepted")

    @on("Authorize")
    def on_authorize(self, id_tag: str, **_: Any) -> Any:
        return call_result.Authorize(self.authorisation(id_tag))

    @on("StatusNotification")
    async def on_status(self, connector_id: int, status: str, timestamp: str | None = None, **_: Any) -> Any:
        await self.central_system.update_status(self.station, connector_id, status, timestamp)
        return call_result.StatusNotification()

    @on("StartTransaction")
    async def on_start(self, connector_id: int, id_tag: str, meter_start: int, timestamp: str, **_: Any) -> Any:
        """Start a session. The call has no id, so a repeat is recognised by its connector, time and meter."""
        reference = f"{connector_id}|{timestamp}|{meter_start}"
        values = SampledValues(_plausible_wh(meter_start))
        authorised = self.central_system.authorises(id_tag)
        session, is_new = await self.central_system.start_session(
            self.station, reference, connector_id, timestamp, values, authorised=authorised
        )
        if not is_new:
            self.central_system.note_repeat(session)
        return call_result.StartTransaction(session.id, self.authorisation(id_tag))

    @on("MeterValues")
    async def on_values(self, connector_id: int, meter_value: Any, transaction_id: int | None = None, **_: Any) -> Any:
        values = parse_meter_values(meter_value)
        if values.last_stamp and connector_id:
            await self.central_system.update_session(
                self.station, transaction_id, connector_id, values.last_stamp, values
            )
        return call_result.MeterValues()

    @on("StopTransaction")
    async def on_stop(self, transaction_id: int, meter_stop: int, timestamp: str, **rest: Any) -> Any:
        values = parse_meter_values(rest.get("transaction_data", []))
        values = replace(values, registers_wh=values.registers_wh + _plausible_wh(meter_stop))
        await self.central_system.update_session(
            self.station, transaction_id, NO_CONNECTOR, timestamp, values, stops=True
        )
        return call_result.StopTransaction(self.authorisation(rest["id_tag"]) if "id_tag" in rest else None)

    @on("DiagnosticsStatusNotification")
    def on_diagnostics(self, **_: Any) -> Any:
        return call_result.DiagnosticsStatusNotification()
