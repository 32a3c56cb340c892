"""Time at a live site. A clock is a function that gives the seconds since 1970, such as `time.time`."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime

Clock = Callable[[], float]


@dataclass
class DrivenClock:
    """A clock for simulations, which stands still until its owner changes `now_s`."""

    now_s: float

    def __call__(self) -> float:
        return self.now_s


def stamp(time_s: float) -> str:
    """Format a time as ISO 8601 in UTC, to the second."""
    return f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%dT%H:%M:%SZ}"


def parse_time_s(text: str) -> float | None:
    """Parse an ISO 8601 time, or return None if the text is no time. A time without an offset is in UTC."""
    try:
        time = datetime.fromisoformat(text)
        return time.replace(tzinfo=time.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return None
