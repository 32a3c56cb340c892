"""Tell the calls of a charger that bend OCPP's schemas from those that cannot be used."""

from typing import Any

from ocpp.messages import Call, get_validator

_HARMLESS_RULES = ("additionalProperties", "enum", "format", "maxLength", "minItems", "multipleOf")
_METER_VALUES = ("meterValue", "transactionData")  # Their reader takes what it can, one value at a time.


def departures_from_schema(call: Call, version: str) -> tuple[list[str], bool]:
    """Return where a call breaks which rule of its schema, and whether it can be used all the same.

    The texts leave out the call's values and its unknown keys, since those may hold a driver's card.
    """
    errors = list(get_validator(call.message_type_id, call.action, version).iter_errors(call.payload))
    places = [
        f"{'.'.join(key for key in error.path if isinstance(key, str)) or 'the payload'} ({error.validator})"
        for error in errors
    ]
    return list(dict.fromkeys(places)), all(map(_is_harmless, errors))


def _is_harmless(error: Any) -> bool:
    return error.validator in _HARMLESS_RULES or next(iter(error.path), None) in _METER_VALUES
