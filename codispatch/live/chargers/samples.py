"""Read the meter values of either OCPP version."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from codispatch.live.chargers.rpc import Fields, objects
from codispatch.model.ports import PHASES

_REGISTER = "Energy.Active.Import.Register"
_CURRENT = "Current.Import"
_POWER = "Power.Active.Import"
_SOC = "SoC"
_BEGIN = "Transaction.Begin"
MEASURANDS = (_REGISTER, _CURRENT, _POWER)
DC_MEASURANDS = (_REGISTER, _POWER, _SOC)
_MAX_W_PER_A = 320  # Well above any phase voltage.
_MAX_PLAUSIBLE = {_REGISTER: 1e13, _CURRENT: 2e3, _POWER: 4e6, _SOC: 100}  # In Wh, A, W and %.


@dataclass(frozen=True)
class SampledValues:
    """The meter values of one message: all energy readings in order, and the latest current and power."""

    registers_wh: tuple[float, ...] = ()
    begin_wh: float | None = None  # the session's first reading, which may be repeated later, and rounded
    last_stamp: str = ""  # the time of the last entry
    stamp: str = ""  # the time of the current and power; empty if the message has neither
    phase_a: tuple[float, ...] | None = None  # where the charger tells the phases apart
    current_a: float | None = None  # where it names no phase
    power_kw: float | None = None
    soc: float | None = None  # the car's state of charge, from 0 to 1


def parse_meter_values(meter_values: Any) -> SampledValues:
    """Extract the energy readings, currents and power from a message's meter values, as far as they can be read.

    Entries with the same time count as one, since some chargers send each phase in an entry of its own.
    """
    by_stamp = dict[str, list[Fields]]()
    for group in objects(meter_values):
        by_stamp.setdefault(str(group.get("timestamp")), []).extend(objects(group.get("sampledValue")))
    registers_wh = []
    begin_wh = soc = None
    latest = dict[str, Any]()
    for stamp, sampled in by_stamp.items():
        first = [sample for sample in sampled if sample.get("context") == _BEGIN]
        begin_wh = _total(dict(_valid_samples(first)), _REGISTER) if begin_wh is None else begin_wh
        samples = dict(_valid_samples(sample for sample in sampled if sample.get("context") != _BEGIN))
        if (register_wh := _total(samples, _REGISTER)) is not None:
            registers_wh.append(register_wh)
        soc = samples[_SOC, ""] / 100 if (_SOC, "") in samples else soc
        phase_a = [samples.get((_CURRENT, phase)) for phase in PHASES]
        power_w = _total(samples, _POWER)
        by_phase = any(current_a is not None for current_a in phase_a)
        reported_a = [current_a for current_a in phase_a if current_a is not None]
        # A phase that is left out carries nothing, unless the power is more than the others can account for.
        missing_a = max(reported_a, default=0.0) if (power_w or 0) > _MAX_W_PER_A * sum(reported_a) else 0.0
        if by_phase or power_w is not None or (_CURRENT, "") in samples:
            latest = {
                "stamp": stamp,
                "phase_a": tuple(missing_a if item is None else item for item in phase_a) if by_phase else None,
                "current_a": samples.get((_CURRENT, "")),
                "power_kw": None if power_w is None else power_w / 1000,
            }
    return SampledValues(tuple(registers_wh), begin_wh, last_stamp=next(reversed(by_stamp), ""), soc=soc, **latest)


def _total(samples: dict[tuple[str, str], float], measurand: str) -> float | None:
    """Return the value that names no phase, or else the sum over the phases."""
    phases = [samples[measurand, phase] for phase in PHASES if (measurand, phase) in samples]
    return samples.get((measurand, ""), sum(phases) if phases else None)


def _valid_samples(sampled: Iterable[Fields]) -> Iterator[tuple[tuple[str, str], float]]:
    """Yield each value in Wh, A, W or %, with its measurand and phase.

    Values are skipped if they are cryptographically signed, malformed, implausible, or currents and powers in the car.
    """
    for sample in sampled:
        if sample.get("format") == "SignedData" or (sample.get("location") == "EV" and sample.get("measurand") != _SOC):
            continue
        with suppress(AttributeError, KeyError, OverflowError, TypeError, ValueError):
            measurand = sample.get("measurand", _REGISTER)
            unit = sample.get("unitOfMeasure", sample)
            value = float(sample["value"]) * 10.0 ** unit.get("multiplier", 0)
            value *= 1000 if unit.get("unit", "").lower().startswith("k") else 1
            if 0 <= value <= _MAX_PLAUSIBLE[measurand]:
                yield (measurand, sample.get("phase", "").removesuffix("-N")), value
