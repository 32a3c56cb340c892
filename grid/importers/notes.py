"""What all importers share: their optional packages, and the warnings that an imported network carries."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from codispatch.model.errors import InputError

WARNINGS = "import_warnings"
"""The key of a pandapower network under which an importer leaves its warnings."""

_MOST_SHOWN = 5


@contextmanager
def needing_extra(extra: str, package: str) -> Iterator[None]:
    """Turn the failed import of an optional package into an `InputError` that says how to install it."""
    try:
        yield
    except ImportError:
        raise InputError(
            f"this kind of file needs codispatch's extra `{extra}`. Install it with `pip install {package}`."
        ) from None


def import_warnings(net: Any) -> list[str]:
    """Return the warnings of the import that made a network, also if users ran `from_opendss` themselves."""
    warnings = _texts(net.get(WARNINGS))
    if isinstance(report := net.get("opendss_import"), dict):
        warnings += [f"The import from OpenDSS says: {text}." for text in shortened(_texts(report.get("warnings")))]
        if report.get("single_phase_lines") or report.get("two_phase_lines"):
            warnings.append(
                "The import from OpenDSS has made three-phase lines of lines with one or two phases. Their currents "
                "and voltage drops are too low, so that violations may be missed."
            )
    return warnings


def shortened(messages: list[str]) -> list[str]:
    """Return the first few of an importer's messages, and the number of the others."""
    more = len(messages) - _MOST_SHOWN
    return [*messages[:_MOST_SHOWN], *([f"{more:,} more messages are left out"] if more > 0 else [])]


def _texts(value: Any) -> list[str]:
    return [str(text)[:1000] for text in value] if isinstance(value, list) else []
