"""The tables of a charging site: how its drivers were served, and how its groups and phases were loaded."""

import pandas as pd

from codispatch.report import text
from codispatch.report.metrics import car_figures
from codispatch.report.tables import Cell, TextTable

_EARLY = pd.Timedelta(minutes=30)
_STAYS = {"Stayed under 2 h": (0, 2), "Stayed 2 to 6 h": (2, 6), "Stayed over 6 h": (6, float("inf"))}


def driver_table(sessions: pd.DataFrame) -> TextTable:
    """Tabulate how well drivers were served, by whether they kept their word and how long they stayed."""
    hours, stated = (sessions.departure - sessions.arrival) / pd.Timedelta(hours=1), sessions.stated_departure.notna()
    early = sessions.stated_departure - sessions.departure > _EARLY
    kinds = {
        "Left over 30 min before the stated time": early,
        "Kept the stated time, or stayed longer": stated & ~early,
        "Stated no time": ~stated,
        **{label: hours.between(*span, inclusive="left") for label, span in _STAYS.items()},
    }
    rows = []
    for label, cars in ((label, car_figures(sessions[selected])) for label, selected in kinds.items()):
        if cars["count"]:
            share = text.share(cars["delivered_kwh"] / cars["wanted_kwh"] if cars["wanted_kwh"] else 1)
            counts = (f"{cars[key]:,}" for key in ("short", "under_half", "empty"))
            rows.append(list(map(Cell, (label, f"{cars['count']:,}", share, *counts))))
    return TextTable(["Drivers", "Cars", "Delivered", "Short", "Under half", "With nothing"], rows, 1)


def group_table(groups: pd.DataFrame) -> TextTable:
    """Tabulate the peak of each group and phase beside its limit."""
    rows = []
    for (group, phase), steps in groups.groupby(["group", "phase"], sort=False):
        powers = text.alike(
            "kW",
            *(None if pd.isna(kw) else kw for kw in steps[["import_limit_kw", "power_kw", "uncontrolled_kw"]].max()),
        )
        current, broken = (
            text.MISSING if phase == "all" else f"{steps.current_a.max():,.1f}\u00a0A",
            (~steps.within_limits).sum(),
        )
        rows.append([*map(Cell, (group, phase, *powers, current)), Cell(f"{broken:,}", fault=broken > 0)])
    return TextTable(["Group", "Phase", "Limit", "Peak", "Without control", "Highest current", "Steps over"], rows, 2)
