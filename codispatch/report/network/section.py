"""The report's section on the buses and branches."""

from typing import Any

import pandas as pd

from codispatch.model.results import Results
from codispatch.report.network.maps import LEVELS, maps_of
from codispatch.report.network.stress import closes_loop, findings, with_stress, worst_first, worst_tables
from codispatch.report.network.voltage_profile import voltage_profiles
from codispatch.report.plots import maps, xy

_MOST_TAPS = 5


def network_section(results: Results, links: dict[str, str]) -> dict[str, Any] | None:
    """Return what data/network.html shows, or None if the results have no buses and branches.

    `links` has the page of each feeder, or "". Of several feeders, the voltage profile is that of the worst.
    """
    if results.extremes is None or results.extremes.limit.isna().all():
        return None
    rows = with_stress(results.extremes)
    limited = rows[rows.limit.notna()]
    areas, notes = maps_of(rows, results.geometry, links)
    profiled, profiles = None, []
    if len(links) == 1:
        profiles = voltage_profiles(rows)
    elif len(buses := limited[(limited.table == "bus") & limited.feeder.isin(links.keys())]):
        profiled = worst_first(buses).feeder.iloc[0]
        profiles = voltage_profiles(feeder_extremes(rows, profiled))
    return {
        "findings": findings(limited),
        "taps": [] if results.taps is None else _tap_sentences(results.taps),
        "tables": worst_tables(limited, links, results.summary["study"]["timezone"]),
        "maps": [maps.draw(map_) for area in areas for map_ in area],
        "map_notes": notes,
        "levels": LEVELS,
        "profiles": list(map(xy.sketch, profiles)),
        "profiled": profiled,
        "is_meshed": closes_loop(rows if profiled is None else rows[rows.feeder == profiled]).any(),
        "is_three_phase": rows.phase.any(),
    }


def _tap_sentences(taps: pd.DataFrame) -> list[str]:
    """Say how often the busiest tap changers moved from step to step, and between which positions."""
    by_transformer = taps.groupby(["feeder", "table", "index"])[["tap_pos", "uncontrolled_tap_pos"]]
    moves = by_transformer.agg(lambda position: position.dropna().diff().abs().sum())
    lowest, highest = by_transformer.min().tap_pos, by_transformer.max().tap_pos
    return [
        f"The tap of {key[1]} {key[2]}{f' in {key[0]}' if taps.feeder.nunique() > 1 else ''} stood between "
        f"{lowest[key]:g} and {highest[key]:g}. Its moves: {controlled:g} with control, and {uncontrolled:g} without."
        for key, controlled, uncontrolled in moves[lowest.notna()].nlargest(_MOST_TAPS, "tap_pos").itertuples()
    ]


def feeder_extremes(extremes: pd.DataFrame, feeder: str) -> pd.DataFrame:
    """Return a feeder's rows, and those of the trunk's bus at which it begins, without their limits."""
    is_own = extremes.feeder == feeder
    own = extremes[is_own]
    is_upstream = extremes["index"].isin(own.upstream_bus.dropna()) & extremes.network.isin(own.network.unique())
    return extremes[is_own | (is_upstream & (extremes.table == "bus"))].assign(limit=own.limit)
