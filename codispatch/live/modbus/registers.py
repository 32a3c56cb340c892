"""Between numbers and Modbus registers."""

import struct
from collections.abc import Iterable, Mapping
from math import isfinite

from codispatch.model.schema.live import MOST_REGISTERS, Register

_CODES = {"int16": "h", "uint16": "H", "int32": "i", "uint32": "I", "float32": "f"}
_NOT_IMPLEMENTED = {"int16": -(2**15), "uint16": 2**16 - 1, "int32": -(2**31), "uint32": 2**32 - 1, "float32": None}

Words = Mapping[int, int]
"""By address."""


class DeviceError(Exception):
    """A device does not give or take what it should. The text is for the operator."""


def requests(registers: Iterable[Register]) -> list[tuple[str, range, list[Register]]]:
    """Each holds its registers' values and factors whole. None reaches into a gap, which a device may refuse."""
    found: list[tuple[str, range, list[Register]]] = []
    for own in sorted(registers, key=lambda own: (own.table, own.span.start)):
        if found:
            table, span, members = found[-1]
            joined = range(span.start, max(span.stop, own.span.stop))
            if table == own.table and own.span.start <= span.stop and len(joined) <= MOST_REGISTERS:
                found[-1] = table, joined, [*members, own]
                continue
        found.append((own.table, own.span, [own]))
    return found


def factor(register: Register, words: Words) -> float | None:
    """None if the device's own factor is marked as not implemented, or is beyond SunSpec's ±10."""
    if register.scale_address is None:
        return register.scale
    (exponent,) = struct.unpack(">h", struct.pack(">H", words[register.scale_address]))
    return register.scale * 10.0**exponent if abs(exponent) <= 10 else None


def decode(register: Register, words: Words) -> float | None:
    """None for the type's marker of a value that is not implemented."""
    own = [words[register.address + offset] for offset in range(register.size)]
    own = own if register.word_order == "big" else own[::-1]
    (content,) = struct.unpack(f">{_CODES[register.type]}", struct.pack(f">{len(own)}H", *own))
    scale = factor(register, words)
    missing = scale is None or content == _NOT_IMPLEMENTED[register.type] or not isfinite(content)
    return None if missing else content * scale


def encode(register: Register, value: float, words: Words) -> list[int]:
    """Rounds towards zero, so that a set-point is never larger than asked."""
    if (scale := factor(register, words)) is None:
        raise DeviceError(f"the scale factor at {register.scale_address} is not implemented")
    content = value / scale if register.type == "float32" else int(round(value / scale, 6))
    try:
        own = list(struct.unpack(f">{register.size}H", struct.pack(f">{_CODES[register.type]}", content)))
    except (struct.error, OverflowError):
        raise DeviceError(f"{value:g} does not fit the {register.type} at {register.address}") from None
    return own if register.word_order == "big" else own[::-1]
