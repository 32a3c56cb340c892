"""The errors that prevent a quantile forecast, and the warnings about one that rests on poor data."""

from collections.abc import Iterator, Sequence

import numpy as np

from codispatch.forecast.daily import days_known, usual_interval_s
from codispatch.forecast.past import Past
from codispatch.forecast.quantile.paths import SamplePaths
from codispatch.forecast.quantile.regression import LONGEST_LEAD_DAYS
from codispatch.forecast.quantile.training import FEWEST_TRAINING_DAYS
from codispatch.model.errors import InputError
from codispatch.model.forecast import SourceHistory, source_names
from codispatch.model.timeline import DAY_S, HOUR_S, Timeline, local_text, same_clock_s
from codispatch.model.weather import Weather

RECENT_DAYS = 56
FEWEST_DAYS = 7  # Of those, on which every time of day must be known.
_ENOUGH_REPLAYS = 28
_MOST_GAPS = 0.1


def require_horizon(timeline: Timeline, issued_s: int) -> None:
    """Raise `InputError` if the timeline ends over 48 h after the issue, or 49 h when the clocks go back."""
    by_clock_s = int(same_clock_s(np.array([issued_s]), LONGEST_LEAD_DAYS, timeline.zone)[0])
    if timeline.end_s > max(by_clock_s, issued_s + LONGEST_LEAD_DAYS * DAY_S):
        raise InputError(
            f"quantile forecasts reach {24 * LONGEST_LEAD_DAYS} h ahead, but the one of "
            f"{local_text(issued_s, timeline.zone)} is asked for {(timeline.end_s - issued_s) / HOUR_S:g} h. "
            "Shorten plan.gate and plan.lookahead to 24h together, or choose another forecast.method."
        )


def require_history(sources: Sequence[SourceHistory], recent: Past, window: Timeline, issued_s: int) -> None:
    """Raise `InputError` if the net load is known on too few of the recent days, or a source on none of them.

    In the net load, a small source's gap is filled with its last measured day, which must not be of another season.
    """
    known = [days_known(source.series.on(window), recent.per_day) for source in sources]
    days = days_known(recent.net_kw, recent.per_day) if min(known) else 0
    if days >= FEWEST_DAYS:
        return
    short = [source for source, source_days in zip(sources, known, strict=True) if source_days < FEWEST_DAYS]
    raise InputError(
        f"too little history in {source_names(short or sources)}. "
        f"quantile needs every time of day on {FEWEST_DAYS} of the "
        f"{RECENT_DAYS} days before {local_text(issued_s, window.zone)}, and has it on {days}. Start later, add "
        "earlier data, or set forecast.method to similar_days or perfect."
    )


def history_warnings(
    sources: Sequence[SourceHistory], recent: Past, paths: SamplePaths, origin_s: int, known_s: int
) -> Iterator[str]:
    """Yield a warning if the history is flat or short, and one if it is stale or has many gaps."""
    net_kw = recent.between(recent.intervals.start_s, known_s).net_kw
    if paths.certain:
        yield "The net load has been flat or the same every day, so the quantile forecast repeats it with no spread."
    elif not paths.fitted:
        yield (
            f"The quantile regression needs {FEWEST_TRAINING_DAYS} days of varying history to learn from. "
            "Without them, the forecast is a plainer one: the usual day, with its recent errors."
        )
    elif paths.replays < _ENOUGH_REPLAYS:
        yield f"The quantile forecast was recalibrated on under {_ENOUGH_REPLAYS} days, so its spread is rough."
    if stale := [source for source in sources if _lacks_last_hours(source, origin_s, known_s)]:
        yield f"The latest measurements of {source_names(stale)} are missing, so the forecast rests on older ones."
    elif np.isnan(net_kw[np.isnan(net_kw).argmin() :]).mean() > _MOST_GAPS:
        yield f"Over {100 * _MOST_GAPS:.0f} % of the recent history is missing, so the forecast rests on fewer days."


def weather_warnings(
    weather: Sequence[Weather], past: Past, paths: SamplePaths, ahead: Timeline, issued_s: int
) -> Iterator[str]:
    """Yield a warning for weather that the forecast had to do without."""
    ends_s = past.intervals.ends_s
    for column, values in zip(weather, past.weather, strict=True):
        due_s = issued_s + column.known_ahead_s - usual_interval_s(column.known_at(issued_s))
        if np.isnan(values[(ends_s > min(due_s, ahead.start_s) - 3 * HOUR_S) & (ends_s <= due_s)]).any():
            yield f"Values of the weather column {column.name!r} are missing, so the forecast does without them."
    if paths.fitted and paths.weather_unused:
        yield "The weather columns have too little history to learn from, so the forecast does without them."


def _lacks_last_hours(source: SourceHistory, origin_s: int, known_s: int) -> bool:
    """Return whether a source has no recent value. A load's zeros after `origin_s` were taken for a meter's failure."""
    since_s = known_s - HOUR_S - usual_interval_s(source.series)
    values = source.series.values[np.searchsorted(source.series.edges_s[1:], since_s) :]
    dropped = origin_s < since_s and not source.follows_sun
    return bool((np.isnan(values) | (dropped & (values == 0))).all())
