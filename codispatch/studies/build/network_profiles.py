"""Drive a network's rows by the profiles that it carries, as SimBench's networks do.

A row's `profile` names a column of factors on its `p_mw`. A load has two, NAME_pload and NAME_qload, of which the
second is on its `q_mvar`. The row's `scaling` applies too. That is what pandapower's time series gives with SimBench's
`get_absolute_values`.
"""

from collections.abc import Iterator, Mapping, Sequence
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from codispatch.agents.load import Load
from codispatch.agents.pv import PV
from codispatch.files.meters import counted
from codispatch.files.network_profiles import ZONE, read_factors, stored_factors
from codispatch.grid.wiring import BusAllocation
from codispatch.model.errors import InputError
from codispatch.model.schema.networks import Network, as_networks
from codispatch.model.schema.profiles import Profile
from codispatch.model.series import Series
from codispatch.model.timeline import DAY_S, HOUR_S, Timeline, local_text, same_clock_s
from codispatch.studies.build.assembly import Assembly
from codispatch.studies.build.buses import Buses, StudyGrid
from codispatch.studies.build.diagnostics import Diagnostics

SOURCE_PREFIX = "the network's profile"
WITHOUT_PROFILES = "`ignore_profiles: true` to keep its rows constant"
OUTSIDE_THE_YEAR = f"the network's `repeat_profiles: true` to use them in any year, or its {WITHOUT_PROFILES}"
"""The end of a cure for days that a network's profiles do not reach."""

_SUFFIXES = {"load": {"p_mw": "_pload", "q_mvar": "_qload"}, "sgen": {"p_mw": ""}, "storage": {"p_mw": ""}}
"""By table, the columns that a profile multiplies, and what follows the profile's name in the column of factors."""
_PROFILED = "profiled_"
"""In front of a column's name: the column that keeps a row's scaled power once the row is driven."""
_REPEATED_HISTORY_DAYS = 400  # More than a year, which is the most that any forecaster gains from.
_REPEATED_LOOKAHEAD_DAYS = 8


def rows_with_profile(net: Any, network: Network, profiles: Sequence[Profile]) -> dict[str, pd.Index]:
    """Return, by table, the rows that name one of the network's profiles, and that the study does not drive."""
    return _naming_rows(net, profiles) if _has_profiles(net, network) and not network.ignore_profiles else {}


def missing_profile_warnings(net: Any, network: Network, profiles: Sequence[Profile]) -> Iterator[str]:
    """Warn if rows name profiles that were not saved with the network, since they then stay at their peak."""
    if network.ignore_profiles or _has_profiles(net, network):
        return
    if count := sum(map(len, _naming_rows(net, profiles).values())):
        yield (
            f"{count:,} rows name a `profile`, but the network carries none, so they keep their full power at all "
            "times. Give the network's `profiles` as a file, or set its `ignore_profiles: true`."
        )


def _has_profiles(net: Any, network: Network) -> bool:
    stored = net.get("profiles")
    return bool(network.profiles or (isinstance(stored, Mapping) and stored))


def _naming_rows(net: Any, profiles: Sequence[Profile]) -> dict[str, pd.Index]:
    by_table = {}
    for name in _SUFFIXES:
        if "profile" in (table := net[name]):
            rows = table.index[table.in_service.eq(True) & table.profile.notna() & table.profile.ne("")]
            for profile in filter(lambda profile: profile.table == name, profiles):
                rows = rows[~rows.isin(profile.elements or rows)]
            by_table[name] = rows
    return {name: rows for name, rows in by_table.items() if len(rows)}


def set_power_aside(net: Any, rows_by_table: Mapping[str, pd.Index]) -> None:
    """Take the power that the network's profiles drive out of its constant power."""
    for name, rows in rows_by_table.items():
        table = net[name]
        for column in _SUFFIXES[name]:
            table[_PROFILED + column] = (table[column][rows] * table.scaling[rows]).astype(float)
            table.loc[rows, column] = 0.0


def profiled_rows(table: pd.DataFrame) -> pd.Series:
    """Return the power in MW, at a factor of 1, of those rows of a table that follow the network's profiles."""
    return table.get(f"{_PROFILED}p_mw", pd.Series(dtype=float)).dropna()


def add_network_profiles(diagnostics: Diagnostics, grid: StudyGrid, assemblies: list[Assembly], run: Timeline) -> None:
    """Add a source for each column of factors that is in use. Reactive power has sources of its own."""
    written = diagnostics.study.network
    for position, network in enumerate(as_networks(written)):
        net = grid.net_at(position)
        stored = net.pop("profiles", None)  # Every grid agent gets a copy of the network, and needs none of this.
        if not (uses := list(_uses(net))):
            continue
        with diagnostics.at(*(("network", position) if isinstance(written, tuple) else ("network",))):
            factors = _factors(diagnostics, network, stored, [(table, column) for table, column, _ in uses])
            of = f" of {network.label}" if len(grid.nets) > 1 else ""
            for table, column, rows in uses:
                solar = _is_solar(factors[table, column], rows.power_kva.to_numpy(complex))
                series = _for_the_run(diagnostics, network, factors[table, column], run, solar=solar)
                source = (PV if solar else Load)(f"{SOURCE_PREFIX} {column!r} for `{table}`{of}", series)
                buses = Buses.of(rows.bus, position)
                for feeder, places in grid.by_feeder(buses):
                    allocation = BusAllocation(buses.bus[places], rows.power_kva.to_numpy(complex)[places], table)
                    assemblies[feeder].add_source(source, allocation)
            diagnostics.assumptions += _assumptions(net, network, grid.called(position))


def _uses(net: Any) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """Yield a table, a column of factors, and the `bus` and consumed `power_kva` of the rows that it multiplies."""
    for name, suffixes in _SUFFIXES.items():
        table = net[name].loc[profiled_rows(net[name]).index]
        for column, suffix in suffixes.items() if len(table) else ():
            kva_per_mw = 1000 * (-1 if name == "sgen" else 1) * (1j if column == "q_mvar" else 1)
            rows = pd.DataFrame({"bus": table.bus, "power_kva": kva_per_mw * table[_PROFILED + column]})
            rows = rows[rows.power_kva != 0]
            for profile, group in rows.groupby(table.profile[rows.index].astype(str)):
                yield name, f"{profile}{suffix}", group


def _factors(
    diagnostics: Diagnostics, network: Network, stored: Any, wanted: list[tuple[str, str]]
) -> dict[tuple[str, str], Series]:
    """Return the series of each wanted table and column, from the study's file or else from the network."""
    try:
        if network.profiles:
            by_column, notes = read_factors(network.profiles, [column for _, column in wanted])
            diagnostics.note_on(network.profiles, *notes)
            factors = {(table, column): by_column[column] for table, column in wanted if column in by_column}
        else:
            factors = stored_factors(stored, wanted)
        if missing := [column for table, column in wanted if (table, column) not in factors]:
            holder = network.profiles.file.name if network.profiles else "the network's `profiles`"
            raise InputError(f"its rows name profiles that are not in {holder}: {counted(missing)}. Add them.")
    except InputError as error:
        raise InputError(*error.faults[:-1], f"{error.faults[-1]} Or set the network's {WITHOUT_PROFILES}.") from None
    return factors


def _is_solar(factors: Series, power_kva: np.ndarray) -> bool:
    """Tell whether a source only feeds in, and several times as much around German noon as around midnight."""
    hour = factors.edges_s[:-1] % DAY_S // HOUR_S
    noon, night = (np.nansum(factors.values[np.isin(hour, hours)]) for hours in ((10, 11), (22, 23)))
    return bool((power_kva.real < 0).all() and 0 <= 3 * night < noon)


def _for_the_run(diagnostics: Diagnostics, network: Network, factors: Series, run: Timeline, *, solar: bool) -> Series:
    """Return the factors as the run may use them. Raise `InputError` if they do not cover it."""
    if network.repeat_profiles:
        factors = _repeated(factors, run, solar=solar)
    if np.isnan(factors.on(run)).any():
        first, last = (local_text(int(time_s), ZONE) for time_s in factors.edges_s[[0, -1]])
        raise InputError(
            f"the network's own profiles run from {first} to {last}, and do not cover the study's days. "
            f"Change `start` or `days`, or set {OUTSIDE_THE_YEAR}."
        )
    return diagnostics.present.measured(factors, SOURCE_PREFIX) if diagnostics.present else factors


def _repeated(factors: Series, run: Timeline, *, solar: bool) -> Series:
    """Give each day the factors of the same weekday that is nearest to its date in the profiles' year.

    People keep to the clock when it changes, and the sun does not. A day's factors do not depend on the run.
    """
    first, end = pd.to_datetime(factors.edges_s[[0, -1]], unit="s", utc=True).tz_convert(ZONE).tz_localize(None)
    new_year = pd.Timestamp((first + timedelta(days=1)).year, 1, 1)
    if first > new_year or end < new_year.replace(year=new_year.year + 1):
        raise InputError(
            "`repeat_profiles` needs profiles of a whole calendar year. Complete them, or remove this key."
        )
    step_s = int(np.median(np.diff(factors.edges_s)))
    since_s = (run.start_s // DAY_S - _REPEATED_HISTORY_DAYS) * DAY_S
    edges_s = np.arange(since_s, run.end_s + _REPEATED_LOOKAHEAD_DAYS * DAY_S, step_s)
    days = pd.to_datetime(edges_s[:-1], unit="s", utc=True).tz_convert(ZONE).tz_localize(None).normalize()
    days_on = (days - new_year).days.to_numpy()
    weeks_back = np.round((days_on - (days.dayofyear.to_numpy() - 1)) / 7).astype(np.int64)
    day_of_year = days_on - 7 * weeks_back
    is_moved = days.year != new_year.year
    weeks_back += is_moved * ((day_of_year > 364).astype(int) - (day_of_year < 0))
    starts_s = edges_s[:-1] - 7 * DAY_S * weeks_back
    for weeks in () if solar else np.unique(weeks_back).tolist():
        starts_s[weeks_back == weeks] = same_clock_s(edges_s[:-1][weeks_back == weeks], -7 * weeks, ZONE)
    return Series(edges_s, factors.means(starts_s, step_s))


def _assumptions(net: Any, network: Network, called: str) -> Iterator[str]:
    counts = {name: len(profiled_rows(net[name])) for name in _SUFFIXES}
    rows = ", ".join(f"{count:,} of `{name}`" for name, count in counts.items() if count)
    zone = (network.profiles and network.profiles.timezone) or ZONE
    repeated = " Other years take the nearest same weekday, whatever the holidays." if network.repeat_profiles else ""
    yield f"Rows of {called} follow its own profiles, on the clock of {zone}: {rows}.{repeated}"
    if counts["storage"]:
        yield (
            "The storage rows follow their profiles, and are not controlled. In SimBench, such a row stands for a "
            "battery together with the PV that charges it, so to replace it by a battery alone loses that PV."
        )
