"""Values that cannot belong to their series, such as a meter's error codes. docs/data-files.md gives the rules."""

from typing import Literal

import numpy as np

from codispatch.files.clock import Quantity
from codispatch.files.findings import Findings
from codispatch.files.stamps import Stamps
from codispatch.model.arrays import BoolArray, FloatArray, IntArray
from codispatch.model.schema.inputs import PriceFile, SeriesFile, WeatherFile
from codispatch.model.timeline import HOUR_S

_REGISTER_LIMITS = [2**bits + offset for bits in (15, 16, 23, 24, 31, 32) for offset in (-2, -1, 0)]
_FULL_REGISTERS = [limit / 10**decimals for limit in _REGISTER_LIMITS for decimals in range(4)]
_NINES = [(10 ** (whole + decimals) - 1) / 10**decimals for whole in range(3, 11) for decimals in range(4)]
_CODES = np.array([*_FULL_REGISTERS, *_NINES])
_WEATHER_CODES = (-99, -99.9, -99.99)

_FAR = 100
"""A value is far outside its series if it is this many times all lower values."""
_VERY_FAR = 1000
_RARE_SHARE = 0.25
_CHARGER_KW = 1e3
_GENERATOR_KW = 1e4
_POWER_STATION_KW = 1e6
_STANDBY_KW = 1
_IMPOSSIBLE = 1e9
"""No series has such a power in kW, or such a price per kWh."""
_PRICE_CAP_PER_KWH = 25
"""Above the cap of any wholesale market, in euros, dollars or pounds."""

_GAP = "is far outside the rest of the series, like an error code, and is treated as a gap."
_KEEP = "If it is real, set `valid_range` to include it."


def without_codes(values: FloatArray, lines: IntArray, name: str, spec: SeriesFile, findings: Findings) -> FloatArray:
    """Blank the values outside `valid_range` or, without one, the usual error codes. Values are as in the file.

    A code, such as 65535 or -9999, counts only if it is at least twice the other values of its sign.
    """
    if valid_range := spec.valid_range:
        outside = (values < valid_range[0]) | (values > valid_range[1])
        return _blanked(values, outside, lines, name, "is outside `valid_range`, and is treated as a gap.", findings)
    codes = np.isin(np.abs(values), _CODES)
    if isinstance(spec, WeatherFile):
        codes |= np.isin(values, _WEATHER_CODES)
    if isinstance(spec, PriceFile):  # Markets do clear at 999.99 and at 655.35.
        codes &= (values >= 9999) | (values <= -999)
    if not codes.any():
        return values
    for sign in (1, -1):
        signed = sign * values
        others = signed[~codes & (signed > 0)]
        # Another fault, far above the code, must not shield it.
        for code in np.unique(signed[codes & (signed > 0)]):
            margin = 10 if sign > 0 and 999 <= code < 1000 else 2
            near = (others > code / margin) & (others < code * _FAR)
            if near.any() or 2 * (others > code).sum() > len(others):
                codes &= signed != code
    return _blanked(values, codes, lines, name, f"{_GAP} {_KEEP}", findings)


def without_outliers(
    values: FloatArray,
    factor: float | None,
    quantity: Quantity,
    stamps: Stamps,
    name: str,
    spec: SeriesFile,
    findings: Findings,
) -> FloatArray:
    """Blank the rare values that are orders of magnitude above all others, and report those that may be real.

    `values` has shape (..., rows), and `factor` converts it to kW, kWh or a price per kWh. Each pass of the loop moves
    up by a factor of 100, so there are at most five.
    """
    if spec.valid_range:
        return values
    lines = np.broadcast_to(stamps.lines, values.shape)
    sizes = np.abs(values) * (factor or 1) * min(abs(spec.scale), 1) / (_step_h(stamps) if quantity == "energy" else 1)
    faulty = sizes > _IMPOSSIBLE
    known = sizes[sizes <= _IMPOSSIBLE]
    level = _PRICE_CAP_PER_KWH if isinstance(spec, PriceFile) else _CHARGER_KW
    while len(high := known[known > level]):
        rest = known[known <= level]
        is_apart = high.min() >= _FAR * rest.max(initial=0) and len(high) < _RARE_SHARE * len(known)
        verdict = _verdict(high, rest, spec) if is_apart else "real"
        if verdict == "fault":
            faulty |= sizes > level
            break
        if verdict == "unclear":
            _ask(values, (sizes > level) & ~faulty, sizes <= level, lines, name, findings)
            break
        level = _FAR * high.min()
    return _blanked(values, faulty, lines, name, f"{_GAP} {_KEEP}", findings)


def _step_h(stamps: Stamps) -> float:
    """Estimate the interval from the first stamps, which is close enough to judge an order of magnitude."""
    first_s = stamps.wall_s[:1000]
    distances_s = np.diff(np.unique(first_s[np.isfinite(first_s)]))
    return float(np.median(distances_s)) / HOUR_S if len(distances_s) else 1.0


def _verdict(high: FloatArray, rest: FloatArray, spec: SeriesFile) -> Literal["real", "fault", "unclear"]:
    """Judge rare sizes that are far above the rest of their series, and above what a charger or a market gives."""
    if not rest.any():
        return "real" if high.min() <= _POWER_STATION_KW else "unclear"
    is_standby = not isinstance(spec, PriceFile | WeatherFile) and rest.max() <= max(
        _STANDBY_KW, 3 * np.median(rest[rest > 0])
    )
    is_standby &= rest.max() <= _GENERATOR_KW / _FAR
    very_far = high.min() >= _VERY_FAR * rest.max()
    if is_standby and high.min() <= _GENERATOR_KW:
        return "real" if len(high) > 1 else "unclear"
    if high.min() > _POWER_STATION_KW and very_far:
        return "fault"
    varies = len(np.unique(high[:100])) > 3  # A code repeats itself, and a plant in operation does not.
    if very_far:
        return "unclear" if varies else "fault"
    return "fault" if len(high) == 1 and not isinstance(spec, PriceFile) else "unclear"


def _ask(values: FloatArray, high: BoolArray, rest: BoolArray, lines: IntArray, name: str, findings: Findings) -> None:
    def bounds(rows: BoolArray) -> str:
        return f"[{min(2 * values[rows].min(), 0):.6g}, {max(2 * values[rows].max(), 0):.6g}]"

    findings.fault(
        f"{values[high][0]:.12g} in column {name!r} is far outside the rest of the series, and may be real or a fault. "
        f"Set `valid_range`: to {bounds(rest)} to treat it as a gap, or to {bounds(rest | high)} to keep it.",
        np.sort(lines[high]),
    )


def _blanked(
    values: FloatArray, rows: BoolArray, lines: IntArray, name: str, text: str, findings: Findings
) -> FloatArray:
    """Blank some values, with a warning that continues a sentence about the first of them."""
    if not rows.any():
        return values
    findings.warn(f"{values[rows][0]:.12g} in column {name!r} {text}", np.sort(lines[rows]))
    return np.where(rows, np.nan, values)
