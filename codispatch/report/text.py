"""Numbers and times as the page writes them, whatever the locale."""

import math
from collections.abc import Sequence
from datetime import date, datetime

MISSING = "–"
MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_LARGER_UNIT = {"kW": "MW", "kWh": "MWh"}
_LARGER_FROM = 2000
_NO_BREAK = "\u00a0"


def number(value: float | None, decimals: int | None = None) -> str:
    """Format a number. By default it has three significant digits, every whole digit, and nothing finer than 0.001."""
    if value is None or not math.isfinite(value):
        return MISSING
    if decimals is None:
        decimals = 0 if round(value, 3) == 0 else min(3, max(0, 2 - math.floor(math.log10(abs(value)))))
    return f"{value:z,.{decimals}f}".replace("-", "−")


def unit_for(largest: float, unit: str) -> tuple[str, float]:
    """Return the unit in which to show values up to `largest`, and what to divide them by."""
    return (_LARGER_UNIT[unit], 1000.0) if unit in _LARGER_UNIT and largest >= _LARGER_FROM else (unit, 1.0)


def quantity(value: float | None, unit: str, decimals: int | None = None) -> str:
    """Format a number with its unit."""
    text = number(value, decimals)
    return text if text == MISSING or not unit else f"{text}{_NO_BREAK}{unit}"


def alike(unit: str, *values: float | None) -> list[str]:
    """Format values that are read side by side, all in the unit that suits the largest."""
    unit, divisor = unit_for(max((abs(value) for value in values if value is not None), default=0), unit)
    return [quantity(None if value is None else value / divisor, unit) for value in values]


def amount(value: float | None, unit: str) -> str:
    """Format a power or an energy, in MW or MWh if it is large."""
    return alike(unit, value)[0]


def money(currency: str, *values: float | None) -> list[str]:
    """Format sums of money that are read side by side, with cents only if all are small."""
    large = any(value is not None and abs(value) >= 1000 for value in values)
    return [quantity(value, currency, 0 if large else 2) for value in values]


def share(ratio: float | None) -> str:
    """Format a ratio as a percentage, which reads 0 or 100 only if it is exactly that."""
    if ratio is None or math.isnan(ratio):
        return MISSING
    if ratio in (0, 1):
        return quantity(100 * ratio, "%", 0)
    return ("<" if ratio < 0.0005 else "") + quantity(min(max(100 * ratio, 0.1), 99.9), "%", 1)


def count(items: int, noun: str) -> str:
    """Format a count with its noun, such as "1 car" or "3 cars"."""
    return f"{items:,} {noun}{'' if items == 1 else 's'}"


def listing(items: Sequence[str]) -> str:
    """Join items as in "a, b and c"."""
    return f"{', '.join(items[:-1])} and {items[-1]}" if len(items) > 1 else "".join(items)


def duration(seconds: float) -> str:
    """Format a duration in the largest unit that divides it."""
    if seconds % 86400 == 0:
        return count(int(seconds // 86400), "day")
    size, unit = next((pair for pair in ((3600, "h"), (60, "min")) if seconds % pair[0] == 0), (1, "s"))
    return f"{seconds / size:g}{_NO_BREAK}{unit}"


def day(when: date, *, year: bool = True) -> str:
    """Format a date as in "3 Jun 2025"."""
    return f"{when.day} {MONTHS[when.month - 1]}" + (f" {when.year}" if year else "")


def moment(when: datetime) -> str:
    """Format a local time as in "3 Jun 2025, 14:00"."""
    return f"{day(when)}, {when:%H:%M}"


def gap(value: float | None, unit: str) -> str:
    """Format a difference that may be many orders of magnitude below 1."""
    if value is None or value == 0 or not value < 0.01:
        return quantity(value, unit)
    mantissa, exponent = f"{value:.1e}".split("e")
    power = str(int(exponent)).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))
    return _NO_BREAK.join((mantissa, "×", f"10{power}", unit))
