"""The messages of OCPP 1.6J."""

from dataclasses import replace
from typing import Any

from ocpp.v16.enums import Action

from codispatch.live.chargers.connection import Answer, Handler, OcppConnection, constant
from codispatch.live.chargers.profiles import Profile
from codispatch.live.chargers.rpc import Fields, field_of, objects
from codispatch.live.chargers.samples import SampledValues, parse_meter_values
from codispatch.live.storage.sessions import NO_CONNECTOR


def _plausible_wh(reading_wh: int) -> tuple[float, ...]:
    """Return a start's or stop's energy reading as a tuple, which is empty if the reading is implausible."""
    return (float(reading_wh),) if 0 <= reading_wh < 10**13 else ()


class Ocpp16Connection(OcppConnection):
    """A charger's connection in OCPP 1.6J."""

    VERSION = "1.6"
    ACTIONS = frozenset(action.value for action in Action)

    def own_handlers(self) -> dict[str, Handler]:
        """Return the handlers of this version's calls."""
        return {
            "BootNotification": self._on_boot,
            "Authorize": self._on_authorize,
            "StatusNotification": self._on_status,
            "StartTransaction": self._on_start,
            "MeterValues": self._on_meter_values,
            "StopTransaction": self._on_stop,
            "DiagnosticsStatusNotification": constant({}),
            "SignedFirmwareStatusNotification": constant({}),
        }

    async def set_profile(self, profile: Profile) -> Answer:
        """Send `SetChargingProfile`."""
        fields = profile.fields | {"chargingProfileId": profile.id, "chargingSchedule": profile.schedule}
        if profile.session and profile.session.transaction_id is not None:
            fields["transactionId"] = profile.session.transaction_id
        payload = {"connectorId": profile.connector, "csChargingProfiles": fields}
        return await self.command("SetChargingProfile", payload)

    async def clear_profiles(self, *, profile_id: int | None = None, purpose: str | None = None) -> Answer:
        """Send `ClearChargingProfile`."""
        payload = {"chargingProfilePurpose": purpose} if purpose else {"id": profile_id}
        return await self.command("ClearChargingProfile", payload)

    async def composite_schedule(self, connector: int, unit: str) -> Any:
        """Send `GetCompositeSchedule`."""
        payload = {"connectorId": connector, "duration": 60, "chargingRateUnit": unit}
        reply = await self.query("GetCompositeSchedule", payload)
        self.offers_schedule = reply is not None
        return field_of(reply, "chargingSchedule")

    async def read_setting(self, name: str) -> str | None:
        """Send `GetConfiguration`. Some chargers answer with all their keys."""
        reply = await self.query("GetConfiguration", {"key": [name]})
        entries = [entry for entry in objects(field_of(reply, "configurationKey")) if entry.get("key") == name]
        return None if (value := field_of(entries, "value")) is None else str(value)

    async def write_setting(self, name: str, value: str) -> Any:
        """Send `ChangeConfiguration`."""
        return field_of(await self.query("ChangeConfiguration", {"key": name, "value": value}), "status")

    async def ask_for_report(self, connector: int) -> None:
        """Trigger `MeterValues`."""
        await self.query("TriggerMessage", {"requestedMessage": "MeterValues", "connectorId": connector})

    async def _on_boot(self, payload: Fields, decided: Fields | None) -> Fields:
        return self.accept_boot(payload, payload["chargePointVendor"], payload["chargePointModel"])

    async def _on_authorize(self, payload: Fields, decided: Fields | None) -> Fields:
        return {"idTagInfo": self.card_info(payload["idTag"])}

    async def _on_status(self, payload: Fields, decided: Fields | None) -> Fields:
        number, status = payload["connectorId"], payload["status"]
        await self.central_system.update_status(self.station, number, status, payload.get("timestamp", ""))
        return {}

    async def _on_start(self, payload: Fields, decided: Fields | None) -> Fields:
        """Start a session. The call has no id, so a repeat is recognised by its connector, time and meter."""
        number, time, start_wh = payload["connectorId"], payload["timestamp"], payload["meterStart"]
        info = decided["idTagInfo"] if decided else self.card_info(payload["idTag"])
        session, is_new = await self.central_system.start_session(
            self.station,
            f"{number}|{time}|{start_wh}",
            number,
            time,
            SampledValues(_plausible_wh(start_wh)),
            authorised=info["status"] == "Accepted",
            transaction_id=decided["transactionId"] if decided else None,
        )
        if not is_new:
            self.central_system.note_repeat(session)
        return {"transactionId": session.transaction_id, "idTagInfo": info}

    async def _on_meter_values(self, payload: Fields, decided: Fields | None) -> Fields:
        values = parse_meter_values(payload["meterValue"])
        if values.last_stamp and (number := payload["connectorId"]):
            given = payload.get("transactionId", 0)  # A charger that has not been told the id gives 0 or -1.
            await self.central_system.update_or_adopt(
                self.station, given if 0 < given < 2**63 else None, number, values
            )
        return {}

    async def _on_stop(self, payload: Fields, decided: Fields | None) -> Fields:
        values = parse_meter_values(payload.get("transactionData", []))
        values = replace(values, registers_wh=values.registers_wh + _plausible_wh(payload["meterStop"]))
        await self.central_system.update_session(
            self.station, payload["transactionId"], NO_CONNECTOR, payload["timestamp"], values, stops=True
        )
        return {"idTagInfo": self.card_info(payload["idTag"])} if "idTag" in payload and not self.relay else {}
