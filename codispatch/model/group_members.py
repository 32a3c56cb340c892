"""Match the items of a group's `devices` with the study's entries and their chargers.

An item is an entry's name (`garage`), or an entry's name with a charger's name or a shell pattern (`garage/B*`).
Backtests and live sites both read items with these functions, so a group has the same members in both.
"""

from fnmatch import fnmatchcase


def charger_pattern(item: str, entry: str) -> str | None:
    """Return the part of an item that follows `entry/`, or None if the item does not begin that way."""
    return item.removeprefix(f"{entry}/") if item.startswith(f"{entry}/") else None


def refers_to(item: str, entry: str) -> bool:
    """Return whether an item names the whole entry or any of its chargers."""
    return item == entry or charger_pattern(item, entry) is not None


def selects(item: str, entry: str, charger: str | None = None) -> bool:
    """Return whether an item puts a charger of an entry into the group. Without a charger, ask for the whole entry.

    A charger's exact name matches even if it holds characters that have a meaning in a pattern, such as `[`.
    """
    pattern = charger_pattern(item, entry)
    if pattern is None or charger is None:
        return item == entry
    return charger == pattern or fnmatchcase(charger, pattern)
