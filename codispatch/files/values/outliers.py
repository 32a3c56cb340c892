"""Find values that cannot belong to their series, such as a meter's error codes. docs/data-files.md has the rules."""

from typing import Literal

import numpy as np

from codispatch.files.findings import Findings
from codispatch.files.time.clock import Quantity
from codispatch.files.time.stamps import Stamps
from codispatch.model.arrays import BoolArray, FloatArray, IntArray
from codispatch.model.schema.inputs import PriceFile, SeriesFile, WeatherFile
from codispatch.model.timeline import HOUR_S

SeriesKind = Literal["power", "price", "weather"]

_REGISTER_LIMITS = [2**bits + offset for bits in range(15, 33) for offset in (-2, -1, 0)]
_FULL_REGISTERS = [limit / 10**decimals for limit in _REGISTER_LIMITS for decimals in range(4)]
_NINES = [(10 ** (whole + decimals) - 1) / 10**decimals for whole in range(3, 11) for decimals in range(4)]
_REPEATED_DIGITS = [int(digit * length) for digit in "12345678" for length in range(5, 11)]
_CODES = np.unique([*_FULL_REGISTERS, *_NINES, *_REPEATED_DIGITS])
_TOLERANCES = np.where(np.isin(_CODES, _FULL_REGISTERS), 2e-7 * _CODES, 0)
"""A full register may have lost its last digits in a 32-bit float. Nines that are rounded are just a round number."""
_WEATHER_CODES = (-99, -99.9, -99.99)

_FAR_FACTOR = 50
"""A value is far outside its series if it is this many times all lower values."""
_VERY_FAR_FACTOR = 1000
_RARE_SHARE = 0.25
_ENOUGH_ROWS = 20
_CHARGER_KW = 450
_LORRY_CHARGER_KW = 1e3
_GENERATOR_KW = 1e4
_POWER_STATION_KW = 1e6
_STANDBY_KW = 1
_IMPOSSIBLE = 1e9
"""No series has such a power in kW, or such a price per kWh."""
PRICE_CAP_PER_KWH = 25
"""Above the cap of any wholesale market, in euros, dollars or pounds."""
_GAP_WARNING = (
    "is far outside the rest of the series, like an error code, and is treated as a gap. "
    "If it is real, set `valid_range` to include it."
)


def without_codes(values: FloatArray, lines: IntArray, name: str, spec: SeriesFile, findings: Findings) -> FloatArray:
    """Blank the values outside `valid_range` or, without one, the usual error codes. Values are as in the file."""
    if spec.valid_range is None:
        return _blanked(values, error_codes(values, _kind(spec)), lines, name, _GAP_WARNING, findings)
    outside = (values < spec.valid_range[0]) | (values > spec.valid_range[1])
    return _blanked(values, outside, lines, name, "is outside `valid_range`, and is treated as a gap.", findings)


def without_outliers(
    values: FloatArray,
    factor: float | None,
    quantity: Quantity,
    stamps: Stamps,
    name: str,
    spec: SeriesFile,
    findings: Findings,
) -> FloatArray:
    """Blank the outliers among values of shape (..., rows), and ask about those that may be real.

    `factor` converts the values to kW, kWh or a price per kWh. The study's `scale` plays no part, so that every entry
    that reads a column finds the same outliers.
    """
    if spec.valid_range:
        return values
    lines = np.broadcast_to(stamps.lines, values.shape)
    sizes = np.abs(values) * (factor or 1) / (_step_h(stamps) if quantity == "energy" else 1)
    faulty, unclear = outliers(sizes, _kind(spec))
    if unclear.any():
        rest = np.isfinite(values) & ~faulty & ~unclear
        findings.fault(
            f"{values[unclear][0]:.12g} in column {name!r} is far outside the rest of the series, and may be real or a "
            f"fault. Set `valid_range`: to {_range_around(values[rest])} to treat it as a gap, or to "
            f"{_range_around(values[rest | unclear])} to keep it.",
            np.sort(lines[unclear]),
        )
    return _blanked(values, faulty, lines, name, _GAP_WARNING, findings)


def looks_like_code(values: FloatArray) -> BoolArray:
    """Mark the numbers that are a full register or one repeated digit, whether or not they are real."""
    sizes = np.abs(values)
    nearest = np.searchsorted(_CODES[:-1] + _TOLERANCES[:-1], sizes)
    return np.abs(sizes - _CODES[nearest]) <= _TOLERANCES[nearest]


def error_codes(values: FloatArray, kind: SeriesKind = "power") -> BoolArray:
    """Mark the numbers that devices write for no value, such as 65535 or -9999, unless real values come near them."""
    codes = looks_like_code(values)
    if kind == "weather":
        codes |= np.isin(values, _WEATHER_CODES)
    if kind == "price":  # Markets do clear at 999.99 and at 655.35.
        codes &= (values >= 9999) | (values <= -999)
    candidates = codes.copy()
    for code in np.unique(values[candidates]):
        others = values[~candidates & (values * code > 0)] / code  # Those of its sign, as multiples of it.
        margin = 10 if 999 <= code < 1000 else 2
        # Another fault, far above the code, must not shield it.
        is_among_others = ((others > 1 / margin) & (others < _FAR_FACTOR)).any() or 2 * (others > 1).sum() > len(others)
        if is_among_others:
            codes &= values != code
    return codes


def outliers(sizes: FloatArray, kind: SeriesKind = "power") -> tuple[BoolArray, BoolArray]:
    """Mark the rare sizes that are orders of magnitude above all others: the faults, and those that may be real.

    Sizes are absolute values in kW, or per kWh. Each pass moves up by a factor of 50, so there are at most five.
    """
    impossible = sizes > _IMPOSSIBLE
    possible = sizes[sizes <= _IMPOSSIBLE]
    threshold = PRICE_CAP_PER_KWH if kind == "price" else _CHARGER_KW
    while len(high := possible[possible > threshold]):
        rest = possible[possible <= threshold]
        is_rare = len(high) < _RARE_SHARE * len(possible)
        is_stuck = high.min() == high.max() and np.count_nonzero(rest) >= _ENOUGH_ROWS  # A code may last for weeks.
        is_apart = high.min() >= _FAR_FACTOR * rest.max(initial=0) and (is_rare or is_stuck)
        verdict = _verdict(high, rest, kind) if is_apart else "real"
        if verdict == "fault":
            return sizes > threshold, np.zeros_like(impossible)
        if verdict == "unclear":
            return impossible, (sizes > threshold) & ~impossible
        threshold = _FAR_FACTOR * high.min()
    return impossible, np.zeros_like(impossible)


def _kind(spec: SeriesFile) -> SeriesKind:
    return "price" if isinstance(spec, PriceFile) else "weather" if isinstance(spec, WeatherFile) else "power"


def _step_h(stamps: Stamps) -> float:
    """Estimate the interval from the first stamps, which is close enough to judge an order of magnitude."""
    first_s = stamps.wall_s[:1000]
    distances_s = np.diff(np.unique(first_s[np.isfinite(first_s)]))
    return float(np.median(distances_s)) / HOUR_S if len(distances_s) else 1.0


def _verdict(high: FloatArray, rest: FloatArray, kind: SeriesKind) -> Literal["real", "fault", "unclear"]:
    """Judge rare sizes that are far above the rest of their series, and above what a charger or a market gives."""
    if not rest.any():
        return "real" if high.min() <= _POWER_STATION_KW else "unclear"
    is_flat = rest.max() <= max(_STANDBY_KW, 3 * np.quantile(rest[rest > 0], 0.1))
    if kind == "power" and is_flat and high.min() <= _GENERATOR_KW:
        # A plant varies, or holds a round set point. An odd value that never changes is more like a code.
        is_in_operation = high.min() < high.max() or (len(high) > 1 and round(high[0], 6) % 5 == 0)
        return "real" if is_in_operation else "unclear"
    if kind == "power" and high.min() <= _LORRY_CHARGER_KW:
        return "unclear"
    if high.min() < _VERY_FAR_FACTOR * rest.max():
        return "fault" if len(high) == 1 and kind != "price" else "unclear"
    varies = len(np.unique(high[:100])) > 3  # A code repeats itself, and a plant in operation does not.
    may_be_a_plant = varies or (kind == "power" and is_flat and len(high) > 1)
    return "unclear" if may_be_a_plant and high.min() <= _POWER_STATION_KW else "fault"


def _range_around(values: FloatArray) -> str:
    """Suggest a `valid_range` that holds the values with a wide margin."""
    return f"[{2 * values.min(initial=0):.6g}, {2 * values.max(initial=0):.6g}]"


def _blanked(
    values: FloatArray, rows: BoolArray, lines: IntArray, name: str, text: str, findings: Findings
) -> FloatArray:
    """Blank some values, with a warning that continues a sentence about the first of them."""
    if not rows.any():
        return values
    findings.warn(f"{values[rows][0]:.12g} in column {name!r} {text}", np.sort(lines[rows]))
    return np.where(rows, np.nan, values)
