"""Find a device's points among its SunSpec models. Offsets count from the first register after a model's length."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

from codispatch.live.modbus.registers import DeviceError
from codispatch.model.schema.live import Register

MARKER = [0x5375, 0x6E53]
END = 0xFFFF
_BASES = (40000, 0, 50000)
_MOST_MODELS = 100

Point = tuple[int, str, int | None]
"""The offset, the type, and the offset of the scale factor."""

_CURRENTS, _POWERS = ("AphA", "AphB", "AphC"), ("WphA", "WphB", "WphC")
_METER: dict[str, Point] = {"W": (16, "int16", 20)}
_METER |= {name: (1 + n, "int16", 4) for n, name in enumerate(_CURRENTS)}
_METER |= {name: (17 + n, "int16", 20) for n, name in enumerate(_POWERS)}
_FLOAT_METER: dict[str, Point] = {"W": (26, "float32", None)}
_FLOAT_METER |= {name: (2 + 2 * n, "float32", None) for n, name in enumerate(_CURRENTS)}
_FLOAT_METER |= {name: (28 + 2 * n, "float32", None) for n, name in enumerate(_POWERS)}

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
    },
    713: {"SoC": (2, "uint16", 6)},
    802: {"SoC": (9, "uint16", 54)},
}
_METERS, _INVERTERS = (203, 204, 213, 214, 202, 212, 201, 211), (701, 103, 113, 102, 112, 101, 111)


@dataclass(frozen=True)
class Layout:
    """Where a device has what. Power is positive when it is consumed, and for PV when it is generated."""

    power_kw: Register
    current_a: tuple[Register, ...] = ()
    phase_kw: tuple[Register, ...] = ()  # for the sign of the currents
    soc: Register | None = None
    set_power_kw: Register | None = None
    revert_s: Register | None = None
    before: tuple[tuple[Register, float], ...] = ()  # written before each set-point
    after: tuple[tuple[Register, float], ...] = ()


def point(model: int, start: int, name: str, scale: float = 1) -> Register:
    offset, kind, factor = POINTS[model][name]
    fields: dict[str, Any] = {"type": kind, "scale_address": None if factor is None else start + factor}
    return Register(address=start + offset, scale=scale, **fields)


async def find_models(read: Callable[[int, int], Awaitable[list[int] | None]]) -> dict[int, int]:
    """Where the first of each model starts. `read` gives None for an address that the device refuses."""
    for base in _BASES:
        if await read(base, 2) == MARKER:
            break
    else:
        raise DeviceError("it has no SunSpec marker. Check `unit`, or give `registers`")
    models, address = dict[int, int](), base + 2
    for _ in range(_MOST_MODELS):
        if address > END - 2 or not (head := await read(address, 2)) or head[0] == END:
            break
        models.setdefault(head[0], address + 2)
        address += 2 + head[1]
    return models


def layout_of(models: dict[int, int], kind: str) -> Layout:
    """`kind` is that of the entry. The site's meter is a load."""

    def first(candidates: tuple[int, ...], what: str) -> tuple[int, int]:
        if (model := next((own for own in candidates if own in models), None)) is None:
            listed = ", ".join(map(str, sorted(candidates)))
            raise DeviceError(f"it has no SunSpec model for {what} ({listed}). Check `unit`, or give `registers`")
        return model, models[model]

    if kind == "load":
        meter = first(_METERS, "a meter")
        phases = {1: 1, 2: 2}.get(meter[0] % 10, 3)
        currents = tuple(point(*meter, name) for name in _CURRENTS[:phases])
        return Layout(point(*meter, "W", 1e-3), currents, tuple(point(*meter, own, 1e-3) for own in _POWERS[:phases]))
    if kind == "pv":
        return Layout(point(*first(_INVERTERS + _METERS, "an inverter"), "W", 1e-3))
    control, storage = first((704,), "a set-point that reverts"), first((713, 802, 124), "the state of charge")
    return Layout(
        power_kw=point(*first(_INVERTERS, "an inverter"), "W", -1e-3),
        soc=point(*storage, "ChaState" if storage[0] == 124 else "SoC", 0.01),
        set_power_kw=point(*control, "WSet", -1e-3),
        revert_s=point(*control, "WSetRvrtTms"),
        before=tuple(
            (point(*control, name), own) for name, own in (("WSetRvrt", 0), ("WSetEnaRvrt", 1), ("WSetMod", 1))
        ),
        after=((point(*control, "WSetEna"), 1),),
    )
