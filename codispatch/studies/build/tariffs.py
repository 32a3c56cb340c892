"""Turn the study's `tariff` into prices over time."""

from dataclasses import replace
from datetime import timedelta
from math import gcd

import numpy as np
import pandas as pd

from codispatch.files.series import read_prices
from codispatch.forecast.calendar import Calendar
from codispatch.model.schema.tariffs import MarketPrice, TimeOfUse
from codispatch.model.series import Series
from codispatch.model.tariff import ImbalancePrices, Tariff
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


def read_tariff(diagnostics: Diagnostics, run: Timeline) -> Tariff:
    """Return the study's tariff, with prices that cover the run."""
    section = diagnostics.study.tariff
    import_per_kwh, export_per_kwh = (_price(diagnostics, key, run) for key in _KEYS)
    if inverted := int((export_per_kwh.on(run) > import_per_kwh.on(run)).sum()):
        diagnostics.warnings.append(
            f"Export pays more than import costs at {inverted} steps. There, plans value export at the import price; "
            "the costs in the results use the tariff as given."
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
        known_in_advance=(isinstance(section.import_per_kwh, TimeOfUse), isinstance(section.export_per_kwh, TimeOfUse)),
        **section.model_dump(include={"demand_per_kw", "peak_so_far_kw", "import_per_kw2h", "export_per_kw2h"}),
    )


def _price(diagnostics: Diagnostics, key: str, run: Timeline) -> Series:
    """Return the import or the export price. It is NaN after a fault."""
    price = getattr(diagnostics.study.tariff, key)
    with diagnostics.at("tariff", key):
        if isinstance(price, TimeOfUse):
            return time_of_use(price, run.start_s - _AROUND_S, run.end_s + _AROUND_S, run.zone)
        if isinstance(price, MarketPrice):
            return _market_price(diagnostics, price, run)
        if key not in diagnostics.study.tariff.model_fields_set:
            diagnostics.assumptions.append(f"tariff.{key} is not given, and is taken as {price:g}.")
        return Series.constant(price)
    return Series.constant(np.nan)


def _market_price(diagnostics: Diagnostics, price: MarketPrice, run: Timeline) -> Series:
    series = require_coverage(diagnostics, diagnostics.read(read_prices, price), price, run)
    return replace(series, values=series.values + price.plus_per_kwh)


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
