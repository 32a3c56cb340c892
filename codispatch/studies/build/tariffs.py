"""Turn the study's `tariff` into prices over time."""

from dataclasses import replace
from datetime import timedelta
from math import gcd

import numpy as np
import pandas as pd

from codispatch.files.series import read_prices
from codispatch.forecast.calendar import Calendar
from codispatch.model.errors import InputError
from codispatch.model.rounds import Round
from codispatch.model.schema.forecasts import PerfectOptions
from codispatch.model.schema.tariffs import MarketPrice, Price, TimeOfUse
from codispatch.model.series import Series
from codispatch.model.tariff import ImbalancePrices, Tariff, published_until_s
from codispatch.model.timeline import DAY_S, Timeline
from codispatch.studies.build.diagnostics import Diagnostics
from codispatch.studies.build.series import require_coverage

WHOLE_MONTH_NOTE = (
    "The run bears a whole month's demand charge for each month that it covers only in part. Over whole months, the "
    "peak weighs less beside the energy."
)
_KEYS = ("import_per_kwh", "export_per_kwh")
_WEEK = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_DAYS = {name: [day] for day, name in enumerate(_WEEK)} | {"weekdays": [0, 1, 2, 3, 4], "weekend": [5, 6]}
_AROUND_S = 9 * DAY_S  # More than any plan looks past the run.


def read_tariff(diagnostics: Diagnostics, run: Timeline, first: Round) -> Tariff:
    """Return the study's tariff, with prices that cover the run. `first` is the first planning round."""
    section = diagnostics.study.tariff
    import_per_kwh, export_per_kwh = (_price(diagnostics, key, run, first) for key in _KEYS)
    if inverted := int((export_per_kwh.on(run) > import_per_kwh.on(run)).sum()):
        diagnostics.assumptions.append(
            f"Export pays more than import costs at {inverted} steps. All export earns that price, also of energy "
            "that a battery has bought."
        )
    start = diagnostics.study.start
    whole_months = start.day == 1 and (start + timedelta(diagnostics.study.days)).day == 1
    if section.demand_per_kw and not diagnostics.present and not whole_months:
        diagnostics.assumptions.append(WHOLE_MONTH_NOTE)
    imbalance = ImbalancePrices(
        section.imbalance_per_kwh,
        section.imbalance_per_kw2h,
        section.up_regulation_per_kwh,
        section.down_regulation_per_kwh,
    )
    return Tariff(
        import_per_kwh,
        export_per_kwh,
        imbalance=imbalance,
        published_minute=(_published_minute(section.import_per_kwh), _published_minute(section.export_per_kwh)),
        **section.model_dump(include={"demand_per_kw", "peak_so_far_kw", "import_per_kw2h", "export_per_kw2h"}),
    )


def _price(diagnostics: Diagnostics, key: str, run: Timeline, first: Round) -> Series:
    """Return the import or the export price. It is NaN after a fault."""
    price = getattr(diagnostics.study.tariff, key)
    with diagnostics.at("tariff", key):
        if isinstance(price, TimeOfUse):
            return time_of_use(price, run.start_s - _AROUND_S, run.end_s + _AROUND_S, run.zone)
        if isinstance(price, MarketPrice):
            return _market_price(diagnostics, key, price, run, first)
        if key not in diagnostics.study.tariff.model_fields_set:
            diagnostics.assumptions.append(f"tariff.{key} is not given, and is taken as {price:g}.")
        return Series.constant(price)
    return Series.constant(np.nan)


def _published_minute(price: Price) -> int | None:
    return price.published_minute if isinstance(price, MarketPrice) else None


def _market_price(diagnostics: Diagnostics, key: str, price: MarketPrice, run: Timeline, first: Round) -> Series:
    """Read a file of prices. For one day's plan, it need only have those that are published by the gate."""
    series = diagnostics.read(read_prices, price)
    foresight = isinstance(diagnostics.study.forecast, PerfectOptions)
    known_until_s = published_until_s(price.published_minute, first.known_until_s(foresight=foresight), run.zone)
    needed = run.window(0, min(run.steps, run.index(known_until_s))) if diagnostics.present else run
    require_coverage(diagnostics, series, price, needed)
    if known_until_s < first.committed.end_s:
        day_before = run.window(run.index(known_until_s - DAY_S), DAY_S // run.step_s)
        _note_early_gate(diagnostics, key, price, knows_day_before=not np.isnan(series.on(day_before)).all())
    return replace(series, values=series.values + price.plus_per_kwh)


def _note_early_gate(diagnostics: Diagnostics, key: str, price: MarketPrice, *, knows_day_before: bool) -> None:
    """Say what plans assume if their gate comes before the publication. One day's plan cannot do without any price."""
    cause = f"The gate comes before the day's prices in {price.file.name} are published, at {price.published}"
    cure = f"If they are known by the gate, set tariff.{key}.published to an earlier time, or to always."
    if knows_day_before:
        diagnostics.assumptions.append(f"{cause}, so a day's plan takes those of the day before. {cure}")
    elif diagnostics.present:
        raise InputError(f"{cause}, and the file lacks the day before. Add that day, or shorten plan.gate. {cure}")
    else:
        diagnostics.warnings.append(
            f"{cause}, so a day's plan takes those of the day before. The file lacks the day before the run, and the "
            f"first plan takes a flat price. {cure}"
        )


def time_of_use(table: TimeOfUse, start_s: int, end_s: int, zone: str) -> Series:
    """Return a time-of-use tariff as a series.

    The first period that fits the local clock and date gives the price. A holiday counts as a Sunday.
    """
    resolution_s = 60 * gcd(15, *(minute for period in table.periods for minute in period.minutes))
    starts_s = np.arange(start_s // resolution_s * resolution_s, end_s, resolution_s)
    local = pd.to_datetime(starts_s, unit="s", utc=True).tz_convert(zone)
    calendar = Calendar(table.holidays)
    position, dates = pd.factorize(local.tz_localize(None).normalize())
    weekday = np.array([6 if calendar.is_holiday(day) else day.weekday() for day in dates.date])[position]
    minute = np.asarray(60 * local.hour + local.minute)
    fits = []
    for period in table.periods:
        first, last = period.minutes
        hours = (first <= minute) & (minute < last) if first < last else (first <= minute) | (minute < last)
        days = [day for name in period.days for day in _DAYS[name]]
        fits.append(hours & np.isin(weekday, days) & np.isin(local.month, period.months))
    prices = np.select(fits, [float(period.price) for period in table.periods], float(table.otherwise))
    changes = np.flatnonzero(np.diff(prices, prepend=np.nan))
    return Series(np.append(starts_s[changes], starts_s[-1] + resolution_s), prices[changes])
