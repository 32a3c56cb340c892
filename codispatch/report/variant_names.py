"""Names for the variants of a study, and for groups of them."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

Choices = Mapping[str, str | float]
"""A variant's value of each varied key that applies to it: a number, or else YAML."""


def variant_name(choices: Choices, keys: Sequence[str]) -> str:
    """Name a variant by its values. `keys` are all the keys that are varied."""
    return ", ".join(_named(key, [choices[key]], keys) for key in keys if key in choices) or "the study"


def group_name(group: Sequence[Choices], everyone: Sequence[Choices], keys: Sequence[str]) -> str:
    """Name what sets a group of variants apart from all, or return "" if nothing does.

    A key that applies to only a part of the group is left out.
    """

    def values(variants: Sequence[Choices], key: str) -> list[str | float]:
        return list(dict.fromkeys(choices[key] for choices in variants if key in choices))

    shared = [key for key in keys if all(key in choices for choices in group)]
    narrowed = [key for key in shared if len(values(group, key)) < len(values(everyone, key))]
    return ", ".join(_named(key, values(group, key), keys) for key in narrowed)


def distinct(names: Iterable[str]) -> list[str]:
    """Make names unique by numbering those that come again."""
    seen, numbered = Counter[str](), []
    for name in names:
        seen[name] += 1
        numbered.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return numbered


def some(names: Sequence[str], most: int = 3) -> str:
    """List the first few names. They hold commas, so semicolons part them."""
    return "; ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def _named(key: str, values: Sequence[str | float], keys: Sequence[str]) -> str:
    """Write a key's values: a method by its name alone, and others after the shortest unique end of their key."""
    words = " or ".join(value if isinstance(value, str) else f"{value:.12g}" for value in values)
    if key.endswith(".method") and "null" not in values:
        return words
    ends = [key.split(".", start)[-1] for start in range(key.count("."), -1, -1)]
    unique_ends = (end for end in ends if not any(f".{other}".endswith(f".{end}") for other in keys if other != key))
    return f"{next(unique_ends, key)} {words}"
