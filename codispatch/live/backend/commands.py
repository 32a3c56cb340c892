"""Answer the backend's commands. Most go on to the charger; charging profiles become caps on our limits."""

import logging
from copy import deepcopy
from math import inf
from typing import TYPE_CHECKING, Any

from ocpp.messages import Call

from codispatch.live.backend.cards import AuthorisationCache, info_in, tag_in
from codispatch.live.backend.limits import bound_to, parse_profile, with_profile
from codispatch.live.chargers.configuration import HEARTBEAT_INTERVAL, SAMPLE_INTERVAL, SAMPLED_DATA, seconds_in
from codispatch.live.chargers.conformance import departures_from_schema
from codispatch.live.chargers.connection import ANSWER_TIMEOUT_S
from codispatch.live.chargers.ocpp_events import CentralSystem
from codispatch.live.chargers.profiles import own_profile_ids
from codispatch.live.chargers.rpc import NO_REPLY, Fields, RpcError, field_of, objects
from codispatch.live.chargers.stations import HEARTBEAT_S, ChargingStation
from codispatch.live.storage import outbox
from codispatch.live.storage.database import Store

if TYPE_CHECKING:
    from codispatch.live.chargers.connection import OcppConnection

_GRACE_S = 50  # A slow reply is still passed on, though our limits no longer wait for it.
_MAX_PROFILES = 100
_ID_OFFSET = 1_000_000_000
_PROFILE_KEY = {"1.6": "csChargingProfiles", "2.0.1": "chargingProfile"}
_WHOLE_CHARGER = {"1.6": "ChargePointMaxProfile", "2.0.1": "ChargingStationMaxProfile"}
_REMOTE_STARTS = ("RemoteStartTransaction", "RequestStartTransaction")
_INSPECTED = ("SetChargingProfile", "ClearChargingProfile", "ChangeConfiguration", "SetVariables", *_REMOTE_STARTS)
_PROTECTED_SETTINGS = (  # Each would cut the charger off from us, or lift our limits.
    "authorizationkey",
    "securityprofile",
    "securityctrlr.basicauthpassword",
    "securityctrlr.identity",
    "ocppcommctrlr.networkconfigurationpriority",
    "smartchargingctrlr.enabled",
)


def _name_of(variable: Fields) -> str:
    return f"{field_of(variable, 'component', 'name')}.{field_of(variable, 'variable', 'name')}".lower()


class BackendCommands:
    """Answers the backend's commands for one charger."""

    def __init__(
        self, central_system: CentralSystem, station: ChargingStation, store: Store, cards: AuthorisationCache
    ) -> None:
        self._central_system = central_system
        self._station = station
        self._store = store
        self._cards = cards

    async def answer(self, call: Call, version: str) -> Any:
        """Return the reply to a command, or raise its error. While the site is only watched, profiles go on too."""
        link = self._station.link
        if link is None or link.version != version:
            raise RpcError("GenericError", "The charger is offline.")
        action, payload = call.action, call.payload
        if action in _INSPECTED and action in link.ACTIONS and (error := departures_from_schema(call, version)[1]):
            raise error
        if action not in link.ACTIONS or not isinstance(payload, dict):
            return await self._call_charger(link, action, payload)
        for fields in objects([payload, payload.get("csChargingProfiles")]) if version == "1.6" else ():
            if isinstance(backend_id := fields.get("transactionId"), int) and abs(backend_id) < 2**63:
                charger = self._station.spec.id
                fields["transactionId"] = await self._store.write(outbox.charger_transaction_id, charger, backend_id)
        owns_profiles = not self._central_system.site.live.watch_only
        if action in ("SetChargingProfile", "ClearChargingProfile"):
            return await self._change_profiles(link, action, payload, owns_profiles=owns_profiles)
        if action in _REMOTE_STARTS:
            return await self._start_remotely(link, action, payload, owns_profiles=owns_profiles)
        if action in ("ChangeConfiguration", "SetVariables"):
            return await self._change_settings(link, payload)
        if action == "SetNetworkProfile":
            return self._refuse(action)
        self._follow(action, payload, version)
        return await self._call_charger(link, action, payload)

    def _follow(self, action: str, payload: Fields, version: str) -> None:
        """Apply to the site what a command tells the charger of cards, and let the samples through that it asks for."""
        if action == "ClearCache" or (action, payload.get("updateType")) == ("SendLocalList", "Full"):
            self._cards.forget_accepted()
        for connector in self._station.connectors if action == "TriggerMessage" else ():
            connector.relayed_sample_s = -inf
        for entry in objects(payload.get("localAuthorizationList")):
            if (tag := tag_in(entry)) is not None and (info := info_in(entry, version)):
                self._cards.remember(tag, info)
            elif tag is not None:
                self._cards.forget_accepted(tag)

    async def _call_charger(self, link: "OcppConnection", action: str, payload: Any) -> Any:
        try:
            return await link.call(action, payload, timeout_s=ANSWER_TIMEOUT_S, grace_s=_GRACE_S)
        except NO_REPLY:
            raise RpcError("GenericError", "The charger does not answer.") from None

    def _refuse(self, what: str) -> Fields:
        text = f"The backend's change of {what} is refused, since the site would lose control of the charger."
        self._central_system.alarms.note("backend_command_refused", self._station.spec.id, text, logging.WARNING)
        return {"status": "Rejected"}

    async def _change_profiles(
        self, link: "OcppConnection", action: str, payload: Fields, *, owns_profiles: bool
    ) -> Any:
        """Keep or clear a profile here. The charger gets the command too, as far as that cannot touch our profiles."""
        passed = self._for_whole_charger(action, payload, link.version) if owns_profiles else payload
        try:
            reply = None if passed is None else await self._call_charger(link, action, passed)
        except RpcError:
            if not owns_profiles:
                raise
            reply = None
        is_taken = field_of(reply, "status") == "Accepted"
        self._station.record.is_cleared &= owns_profiles  # Otherwise ours may be gone, or outranked.
        if action == "ClearChargingProfile":
            own = self._clear_profiles(payload, link.version)
        elif is_taken or owns_profiles:
            own = self._keep_profile(
                payload[_PROFILE_KEY[link.version]], payload.get("connectorId") or payload.get("evseId", 0)
            )
        return reply if is_taken or not owns_profiles else own

    def _for_whole_charger(self, action: str, payload: Fields, version: str) -> Fields | None:
        """Return a command as far as it concerns limits on the whole charger, which can only lower ours, or else None.

        A profile whose id is one of ours gets another at the charger.
        """
        purpose, own_ids = _WHOLE_CHARGER[version], own_profile_ids(self._station.spec.connectors)
        passed = deepcopy(payload)
        fields = passed.get(_PROFILE_KEY[version], passed)
        if id_key := next((key for key in ("chargingProfileId", "id") if key in fields), None):
            fields[id_key] += _ID_OFFSET if fields[id_key] in own_ids else 0
        if action == "ClearChargingProfile" and id_key:
            return {id_key: fields[id_key]}
        if action == "ClearChargingProfile" and version != "1.6":
            fields = passed.setdefault("chargingProfileCriteria", {})
        return passed if fields.setdefault("chargingProfilePurpose", purpose) == purpose else None

    def _keep_profile(self, fields: Fields, connector: int) -> Fields:
        """Keep a profile as a cap on our limits. One in a DC charger's amperes says nothing of its power."""
        station, now_s = self._station, self._central_system.clock()
        if not objects(fields["chargingSchedule"]):
            return {"status": "Rejected"}
        profile = parse_profile(fields, connector, now_s)
        unexpired = [old for old in station.record.backend_profiles if (old.valid_to_s or inf) > now_s]
        profiles = with_profile(unexpired, profile)
        units = ["W"] if station.spec.is_dc else ["A", "W"]
        is_known = 0 <= connector <= station.spec.connectors and profile.unit in units
        if not is_known or len(profiles) > _MAX_PROFILES:
            return {"status": "Rejected"}
        if (present := self._central_system.connector(station.spec.id, connector)) and present.session:
            profiles = bound_to(profiles, present.session)
        station.record.backend_profiles = profiles
        station.save_record()
        return {"status": "Accepted"}

    def _clear_profiles(self, payload: Fields, version: str) -> Fields:
        """Clear the backend's own profiles that match, and none of ours."""
        criteria = payload if version == "1.6" else payload.get("chargingProfileCriteria", {})
        wanted = {
            "connector": criteria.get("connectorId", criteria.get("evseId")),
            "purpose": criteria.get("chargingProfilePurpose"),
            "stack_level": criteria.get("stackLevel"),
        }
        if (profile_id := payload.get("id", payload.get("chargingProfileId"))) is not None:
            wanted = {"id": profile_id}
        record = self._station.record
        before = record.backend_profiles
        record.backend_profiles = [
            old for old in before if any(value not in (None, getattr(old, key)) for key, value in wanted.items())
        ]
        self._station.save_record()
        return {"status": "Accepted" if len(record.backend_profiles) < len(before) else "Unknown"}

    async def _start_remotely(
        self, link: "OcppConnection", action: str, payload: Fields, *, owns_profiles: bool
    ) -> Any:
        """Pass a remote start on without its profile. The backend has thereby accepted the card."""
        fields = payload.pop("chargingProfile", None) if owns_profiles else payload.get("chargingProfile")
        reply = await self._call_charger(link, action, payload)
        if field_of(reply, "status") != "Accepted":
            return reply
        self._cards.remember(tag_in(payload) or "", {"status": "Accepted"}, start_follows=True)
        if fields:
            self._keep_profile(fields | {"transactionId": None}, payload.get("connectorId") or payload.get("evseId", 0))
        return reply

    async def _change_settings(self, link: "OcppConnection", payload: Fields) -> Any:
        """Pass on the changes of settings, except for the protected ones."""
        if link.version == "1.6":
            if (name := payload["key"].lower()) in _PROTECTED_SETTINGS:
                return self._refuse(payload["key"])
            reply = await self._call_charger(link, "ChangeConfiguration", payload)
            if field_of(reply, "status") == "Accepted":
                self._note_setting(link, name, payload["value"])
            return reply
        variables = payload["setVariableData"]
        allowed = [variable for variable in variables if _name_of(variable) not in _PROTECTED_SETTINGS]
        reply = (
            await self._call_charger(link, "SetVariables", payload | {"setVariableData": allowed}) if allowed else {}
        )
        results = objects(field_of(reply, "setVariableResult"))
        accepted = {_name_of(result) for result in results if result.get("attributeStatus") == "Accepted"}
        for variable in variables:
            if (name := _name_of(variable)) in accepted:
                self._note_setting(link, name, variable["attributeValue"])
            elif name in _PROTECTED_SETTINGS:
                named = {key: variable[key] for key in ("component", "variable")}
                results.append(named | {"attributeStatus": self._refuse(name)["status"]})
        return {"setVariableResult": results} if len(allowed) < len(variables) else reply

    def _note_setting(self, link: "OcppConnection", name: str, value: str) -> None:
        """Follow a changed setting. After one of the meter values, ours are added to it again."""
        station = self._station
        if name == HEARTBEAT_INTERVAL[link.version].lower():
            station.record.heartbeat_s = max(seconds_in(value) or 0, HEARTBEAT_S)
        if name == SAMPLE_INTERVAL[link.version].lower():
            station.record.sample_interval_s = None
        if name in (SAMPLE_INTERVAL[link.version].lower(), SAMPLED_DATA[link.version].lower()):
            link.is_sampling_set = False
        station.save_record()
