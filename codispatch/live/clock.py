"""Time at a live site. A clock is a function that gives the seconds since 1970, such as `time.time`."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime

Clock = Callable[[], float]


@dataclass
class DrivenClock:
    """Stands still until its owner moves it."""

    now_s: float

    def __call__(self) -> float:
        return self.now_s


def stamp(time_s: float) -> str:
    return f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%dT%H:%M:%SZ}"


def instant_s(text: str) -> float | None:
    """None if the text is no time. Without an offset it is UTC."""
    try:
        time = datetime.fromisoformat(text)
        return time.replace(tzinfo=time.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return None
