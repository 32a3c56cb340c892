"""The messages of OCPP 2.0.1. What the site file calls a connector is an EVSE here."""

from typing import Any

from ocpp.v201.enums import Action

from codispatch.live.chargers.connection import Answer, Handler, OcppConnection, constant
from codispatch.live.chargers.profiles import Profile
from codispatch.live.chargers.rpc import Fields, field_of
from codispatch.live.chargers.samples import parse_meter_values
from codispatch.live.safety.alarms import printable
from codispatch.live.storage.sessions import NO_CONNECTOR

_NOTIFICATIONS = (
    "ClearedChargingLimit",
    "NotifyChargingLimit",
    "NotifyCustomerInformation",
    "NotifyDisplayMessages",
    "NotifyEvent",
    "NotifyMonitoringReport",
    "NotifyReport",
    "PublishFirmwareStatusNotification",
    "ReportChargingProfiles",
    "ReservationStatusUpdate",
)


def _variable(name: str) -> Fields:
    component, variable = name.split(".")
    return {"component": {"name": component}, "variable": {"name": variable}}


def _needed_kwh(needs: Fields) -> float | None:
    """Return the energy that a car still wants, as it states it or from its battery's size and state of charge."""
    given = needs.get("acChargingParameters") or needs.get("dcChargingParameters") or {}
    if "energyAmount" in given:
        return given["energyAmount"] / 1000
    if "evEnergyCapacity" in given and "stateOfCharge" in given:
        return given["evEnergyCapacity"] / 1000 * (given.get("fullSoC", 100) - given["stateOfCharge"]) / 100
    return None


class Ocpp201Connection(OcppConnection):
    """A charger's connection in OCPP 2.0.1."""

    VERSION = "2.0.1"
    ACTIONS = frozenset(action.value for action in Action)

    def own_handlers(self) -> dict[str, Handler]:
        """Return the handlers of this version's calls."""
        return dict.fromkeys(_NOTIFICATIONS, constant({})) | {
            "BootNotification": self._on_boot,
            "Authorize": self._on_authorize,
            "StatusNotification": self._on_status,
            "TransactionEvent": self._on_transaction,
            "MeterValues": self._on_meter_values,
            "NotifyEVChargingNeeds": self._on_charging_needs,
            "NotifyEVChargingSchedule": constant({"status": "Accepted"}),
        }

    async def set_profile(self, profile: Profile) -> Answer:
        """Send `SetChargingProfile`. In this version, the charger has chosen the transaction's id."""
        fields = profile.fields | {"id": profile.id, "chargingSchedule": [profile.schedule | {"id": profile.id}]}
        if profile.session:
            fields["transactionId"] = profile.session.reference
        return await self.command("SetChargingProfile", {"evseId": profile.connector, "chargingProfile": fields})

    async def clear_profiles(self, *, profile_id: int | None = None, purpose: str | None = None) -> Answer:
        """Send `ClearChargingProfile`."""
        by_purpose = {"chargingProfileCriteria": {"chargingProfilePurpose": purpose}}
        return await self.command("ClearChargingProfile", by_purpose if purpose else {"chargingProfileId": profile_id})

    async def composite_schedule(self, connector: int, unit: str) -> Any:
        """Send `GetCompositeSchedule`."""
        payload = {"evseId": connector, "duration": 60, "chargingRateUnit": unit}
        reply = await self.query("GetCompositeSchedule", payload)
        self.offers_schedule = reply is not None
        return field_of(reply, "schedule")

    async def read_setting(self, name: str) -> str | None:
        """Send `GetVariables`."""
        result = field_of(await self.query("GetVariables", {"getVariableData": [_variable(name)]}), "getVariableResult")
        is_known = field_of(result, "attributeStatus") == "Accepted"
        return str(field_of(result, "attributeValue") or "") if is_known else None

    async def write_setting(self, name: str, value: str) -> Any:
        """Send `SetVariables`."""
        reply = await self.query("SetVariables", {"setVariableData": [_variable(name) | {"attributeValue": value}]})
        return field_of(reply, "setVariableResult", "attributeStatus")

    async def ask_for_report(self, connector: int) -> None:
        """Trigger `TransactionEvent`."""
        await self.query("TriggerMessage", {"requestedMessage": "TransactionEvent", "evse": {"id": connector}})

    async def _on_boot(self, payload: Fields, decided: Fields | None) -> Fields:
        return self.accept_boot(payload, payload["chargingStation"]["vendorName"], payload["chargingStation"]["model"])

    async def _on_authorize(self, payload: Fields, decided: Fields | None) -> Fields:
        return {"idTokenInfo": self.card_info(payload["idToken"]["idToken"])}

    async def _on_status(self, payload: Fields, decided: Fields | None) -> Fields:
        """Record an EVSE's status. A free plug says nothing of the others, so only the one in use ends a session."""
        number, plug, status = payload["evseId"], payload["connectorId"], payload["connectorStatus"]
        connector = self.central_system.connector(self.station.spec.id, number)
        if connector and status == "Occupied":
            self.central_system.note_plug(connector, plug)
        if not (connector and (connector.session or connector.is_in_use)) or plug == connector.plug:
            await self.central_system.update_status(self.station, number, status, payload["timestamp"])
        return {}

    async def _on_transaction(self, payload: Fields, decided: Fields | None) -> Fields:
        """Start, update or end a session. An update without a start is of one that began under another backend."""
        central_system, station = self.central_system, self.station
        reference, time = payload["transactionInfo"]["transactionId"], payload["timestamp"]
        state = payload["transactionInfo"].get("chargingState")
        values = parse_meter_values(payload.get("meterValue", []))
        number = payload["evse"]["id"] if "evse" in payload else self._only_possible_evse()
        info = None
        if "idToken" in payload:
            info = decided["idTokenInfo"] if decided else self.card_info(payload["idToken"]["idToken"])
        if payload["eventType"] == "Ended":
            await central_system.update_session(station, reference, number, time, values, stops=True)
            return {"idTokenInfo": info} if info else {}
        session, is_new = await central_system.start_session(
            station,
            reference,
            number,
            time,
            values,
            authorised=info["status"] == "Accepted" if info else None,
            adopted=payload["eventType"] != "Started",
        )
        if payload["eventType"] == "Started" and not is_new:
            central_system.note_repeat(session)
        if (connector := central_system.connector(station.spec.id, session.connector)) and session.departure_s is None:
            central_system.note_plug(connector, field_of(payload, "evse", "connectorId") or connector.plug)
            sample = connector.sample
            connector.set_status(printable(state or connector.status, 30))
            if values.stamp:  # A change of status drops the sample, but this message's is of the new status.
                connector.sample = sample
        return {"idTokenInfo": info} if info else {}

    def _only_possible_evse(self) -> int:
        """Return the EVSE of an event that names none: the only one, or the only one that has long had no session."""
        connectors = self.station.connectors
        if len(connectors) > 1:
            connectors = [item for item in connectors if item.lacks_session(self.central_system.clock())]
        return connectors[0].number if len(connectors) == 1 else NO_CONNECTOR

    async def _on_meter_values(self, payload: Fields, decided: Fields | None) -> Fields:
        values = parse_meter_values(payload["meterValue"])
        await self.central_system.update_session(self.station, None, payload["evseId"], values.last_stamp, values)
        return {}

    async def _on_charging_needs(self, payload: Fields, decided: Fields | None) -> Fields:
        """Take what a car states over ISO 15118 as its driver's request."""
        needs = payload["chargingNeeds"]
        if not (connector := self.central_system.connector(self.station.spec.id, payload["evseId"])):
            return {"status": "Rejected"}
        await self.central_system.needs.state(connector, needs.get("departureTime", ""), _needed_kwh(needs))
        connector.ledger.needs_renewal = True  # The charger now expects a profile.
        return {"status": "Accepted"}
