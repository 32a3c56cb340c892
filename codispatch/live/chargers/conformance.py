"""Tell the calls that bend OCPP's schemas from those that cannot be used."""

from typing import Any

from ocpp.messages import Call, get_validator

from codispatch.live.chargers.rpc import RpcError

_HARMLESS_RULES = ("additionalProperties", "enum", "format", "maxLength", "minItems", "multipleOf")
_METER_VALUES = ("meterValue", "transactionData")  # Their reader takes what it can, one value at a time.
_READINGS = ("meterStart", "meterStop")
_MAX_CHECKED_ENTRIES = 5
_ERROR_CODES = {"type": "TypeConstraintViolation", "required": "ProtocolError"}


def departures_from_schema(call: Call, version: str) -> tuple[list[str], RpcError | None]:
    """Return where a call breaks which rule of its schema, and the error to answer with if it cannot be used.

    The texts leave out the call's values and its unknown keys, since those may hold a driver's card.
    """
    payload = call.payload
    for key in _METER_VALUES if isinstance(payload, dict) else ():
        if isinstance(payload.get(key), list):  # Checking a whole day's would hold up all other chargers.
            payload = payload | {key: payload[key][:_MAX_CHECKED_ENTRIES]}
    errors = list(get_validator(call.message_type_id, call.action, version).iter_errors(payload))
    places = list(dict.fromkeys(map(_place, errors)))
    if fatal := next((error for error in errors if not _is_harmless(error)), None):
        return places, RpcError(_ERROR_CODES.get(fatal.validator, "FormatViolation"), f"Check {_place(fatal)}.")
    return places, None


def _place(error: Any) -> str:
    return f"{'.'.join(key for key in error.path if isinstance(key, str)) or 'the payload'} ({error.validator})"


def _is_harmless(error: Any) -> bool:
    key = next(iter(error.path), None)
    is_fraction = key in _READINGS and isinstance(error.instance, float)
    return error.validator in _HARMLESS_RULES or key in _METER_VALUES or is_fraction
