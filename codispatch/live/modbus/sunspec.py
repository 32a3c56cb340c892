"""Locate a device's SunSpec points. Offsets count from the first register after a model's length."""

from collections.abc import Awaitable, Callable
from typing import Any

from codispatch.live.modbus.registers import DeviceError
from codispatch.model.schema.modbus import Constant, Register, Registers

MARKER = [0x5375, 0x6E53]
END = 0xFFFF
_BASES = (40000, 0, 50000)
_MAX_MODELS = 100
_MPPT_MODEL = 160
_DC_MODEL = 714
_FIRST_DC_PORT = 18  # Each port begins with its type.
_DC_PORT_LENGTH = 25
_PV_PORT = 0

Read = Callable[[int, int], Awaitable[list[int] | None]]
"""Reads a number of registers from an address, and returns None if the device refuses."""

Point = tuple[int, str, int | None]
"""The offset, the type, and the offset of the scale factor."""

_CURRENTS = ("AphA", "AphB", "AphC")
_POWERS = ("WphA", "WphB", "WphC")
_METER: dict[str, Point] = {"W": (16, "int16", 20)}
_METER |= {name: (1 + phase, "int16", 4) for phase, name in enumerate(_CURRENTS)}
_METER |= {name: (17 + phase, "int16", 20) for phase, name in enumerate(_POWERS)}
_FLOAT_METER: dict[str, Point] = {"W": (26, "float32", None)}
_FLOAT_METER |= {name: (2 + 2 * phase, "float32", None) for phase, name in enumerate(_CURRENTS)}
_FLOAT_METER |= {name: (28 + 2 * phase, "float32", None) for phase, name in enumerate(_POWERS)}

POINTS: dict[int, dict[str, Point]] = {
    **{model: {"W": (12, "int16", 13)} for model in (101, 102, 103)},
    **{model: {"W": (20, "float32", None)} for model in (111, 112, 113)},
    **dict.fromkeys((201, 202, 203, 204), _METER),
    **dict.fromkeys((211, 212, 213, 214), _FLOAT_METER),
    124: {"ChaState": (6, "uint16", 20)},
    701: {"W": (8, "int16", 114)},
    704: {
        "WSetEna": (20, "uint16", None),
        "WSetMod": (21, "uint16", None),
        "WSet": (22, "int32", 53),
        "WSetRvrt": (24, "int32", 53),
        "WSetEnaRvrt": (28, "uint16", None),
        "WSetRvrtTms": (29, "uint32", None),
        "WSetRvrtRem": (31, "uint32", None),
    },
    713: {"SoC": (2, "uint16", 6)},
    802: {"SoC": (9, "uint16", 54)},
}
_METERS = (203, 204, 213, 214, 202, 212, 201, 211)  # Both in the order of preference.
_INVERTERS = (701, 103, 113, 102, 112, 101, 111)
_REVERT_TO_ZERO = {"WSetRvrt": 0, "WSetEnaRvrt": 1, "WSetMod": 1}  # Mode 1 is a set-point in watts.
_RELEASE = ("WSetEnaRvrt", "WSetEna")  # In this order, so that no reversion enables the set-point again.


class RegisterMap(Registers, frozen=True):
    """The registers of one device. Power is positive when it is consumed, and for PV when it is generated."""

    revert_to_zero: tuple[tuple[Register, float], ...] = ()  # the settings that make a battery idle when it reverts
    remaining_s: Register | None = None  # the time left on the revert timer
    currents_optional: bool = False
    is_hybrid: bool = False  # The battery's power and set-point include PV.


def point(model: int, start: int, name: str, scale: float = 1) -> Register:
    """Return the register of a named point, in a model that begins at the address `start`."""
    offset, kind, factor = POINTS[model][name]
    fields: dict[str, Any] = {"type": kind, "scale_address": None if factor is None else start + factor}
    return Register(address=start + offset, scale=scale, **fields)


async def discover(read: Read, kind: str) -> RegisterMap:
    """Find the registers of a meter, load, PV plant or battery."""
    models = await _find_models(read)
    if kind == "battery":
        return _register_map(models, kind).model_copy(update={"is_hybrid": await _has_pv_input(read, models)})
    return _register_map(models, kind)


async def _find_models(read: Read) -> dict[int, int]:
    """Walk the device's chain of SunSpec models, and return the start address by model number.

    Where a model appears twice, the first counts.
    """
    for base in _BASES:
        if await read(base, 2) == MARKER:
            break
    else:
        raise DeviceError("it has no SunSpec marker. Check `unit`, or give `registers`")
    models = dict[int, int]()
    address = base + 2
    for _ in range(_MAX_MODELS):
        if address > END - 2 or not (header := await read(address, 2)) or header[0] == END:
            break
        models.setdefault(header[0], address + 2)
        address += 2 + header[1]
    return models


async def _has_pv_input(read: Read, models: dict[int, int]) -> bool:
    """Return whether an inverter has PV: by the types of its DC ports if it lists them, or else by its MPP trackers."""
    types = []
    if (start := models.get(_DC_MODEL)) and (length := await read(start - 1, 1)):
        ports = range(start + _FIRST_DC_PORT, min(start + length[0], END), _DC_PORT_LENGTH)
        types = [await read(address, 1) for address in ports]
    is_listed = bool(types) and all(port_type not in (None, [0xFFFF]) for port_type in types)
    return [_PV_PORT] in types or (not is_listed and _MPPT_MODEL in models)


def _register_map(models: dict[int, int], kind: str) -> RegisterMap:
    """Choose the registers for a meter, load, PV plant or battery among the device's models."""

    def preferred(candidates: tuple[int, ...], what: str) -> tuple[int, int]:
        if (model := next((number for number in candidates if number in models), None)) is None:
            listed = ", ".join(map(str, sorted(candidates)))
            raise DeviceError(f"it has no SunSpec model for {what} ({listed}). Check `unit`, or give `registers`")
        return model, models[model]

    if kind in ("meter", "load"):
        meter = preferred(_METERS, "a meter")
        phases = {1: 1, 2: 2}.get(meter[0] % 10, 3)
        currents = tuple(point(*meter, name) for name in _CURRENTS[:phases])
        powers = tuple(point(*meter, name, 1e-3) for name in _POWERS[:phases])
        return RegisterMap(
            power_kw=point(*meter, "W", 1e-3), current_a=currents, phase_power_kw=powers, currents_optional=True
        )
    if kind == "pv":
        return RegisterMap(power_kw=point(*preferred(_INVERTERS + _METERS, "an inverter"), "W", 1e-3))
    control = preferred((704,), "a set-point that reverts")
    storage = preferred((713, 802, 124), "the state of charge")
    return RegisterMap(
        power_kw=point(*preferred(_INVERTERS, "an inverter"), "W", -1e-3),
        soc=point(*storage, "ChaState" if storage[0] == 124 else "SoC", 0.01),
        set_power_kw=point(*control, "WSet", -1e-3),
        revert_s=point(*control, "WSetRvrtTms"),
        remaining_s=point(*control, "WSetRvrtRem"),
        revert_to_zero=tuple((point(*control, name), value) for name, value in _REVERT_TO_ZERO.items()),
        enable=(Constant(address=point(*control, "WSetEna").address, value=1),),
        release=tuple(Constant(address=point(*control, name).address, value=0) for name in _RELEASE),
    )
