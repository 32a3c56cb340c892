"""Turn the study's `profiles` into sources that drive the network's loads, static generators and storage."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from codispatch.agents.load import Load
from codispatch.agents.pv import PV
from codispatch.files.series import read_power
from codispatch.grid.wiring import BusAllocation, Unsupplied
from codispatch.model.arrays import FloatArray
from codispatch.model.errors import InputError
from codispatch.model.schema.forecasts import FileOptions
from codispatch.model.schema.inputs import PowerFile, ShapeFile
from codispatch.model.schema.profiles import Profile
from codispatch.model.series import Series
from codispatch.model.timeline import DAY_S, Timeline, local_text
from codispatch.studies.build.assembly import Assembly
from codispatch.studies.build.buses import GIVEN_SCALING, Buses, StudyGrid
from codispatch.studies.build.diagnostics import Diagnostics
from codispatch.studies.build.forecasting import profile_key
from codispatch.studies.build.meters import MeterBuilder, Row
from codispatch.studies.build.network_profiles import add_network_profiles
from codispatch.studies.build.network_rows import ASYMMETRIC, for_network, phase_entries
from codispatch.studies.build.series import measured_series

_SPIKE_RATIO = 2.0
"""A value more than this many times above all the rest of a series is a spike, and does not count as its peak..."""
_SAMPLES_PER_SPIKE = 500
"""...and a long series may have one more such spike in so many samples..."""
_MOST_SPIKES = 5
"""...up to this number."""
_LONE_SPIKE_RATIO = 1.5
"""This ratio is enough for a single value, in a file with at least a day of values above 0."""
_CLUSTER_RATIO = 3.0
"""A few values that are too many for spikes, and this many times above all the rest, may be real or a fault."""


def add_profiles(
    diagnostics: Diagnostics, grid: StudyGrid | None, assemblies: list[Assembly], run: Timeline
) -> Unsupplied:
    """Add the sources that drive the networks' rows: the study's meters, its series, and the networks' own profiles.

    Return the unsupplied power that only the meters know of.
    """
    if grid is None:
        _add_series(diagnostics, grid, assemblies, run, metered=set())
        return Unsupplied()
    meters = MeterBuilder(diagnostics, grid, assemblies, run)
    metered = meters.build()
    meters.account_for_the_rest(metered | _add_series(diagnostics, grid, assemblies, run, metered))
    add_network_profiles(diagnostics, grid, assemblies, run)
    return meters.unsupplied


def _add_series(
    diagnostics: Diagnostics, grid: StudyGrid | None, assemblies: list[Assembly], run: Timeline, metered: set[Row]
) -> set[Row]:
    """Add a source for each profile with a `series`, whose value is the `scaling` of its rows. Return those rows."""
    driven: set[Row] = set()
    profiles_per_table = Counter(profile.table for profile in diagnostics.study.profiles)
    for index, profile in enumerate(diagnostics.study.profiles):
        if profile.series is None:
            continue
        rows_by_net = scaling = None
        with diagnostics.at("profiles", index):
            rows_by_net = _driven_rows(grid, profile, driven, metered) if grid else None
        with diagnostics.at("profiles", index, "series"):
            spec = _series_file(diagnostics, profile, profile.series, index)
            series = measured_series(diagnostics, spec, run, kind="sgen" if profile.is_generation else "load")
            if profile.is_generation and np.nansum(series.values) < 0:
                raise InputError(
                    f"an sgen profile is positive, but {spec.file.name} is mostly negative. Add `scale: -1`."
                )
            scaling_per_kw = profile.peak_scaling / (profile.peak_kw or _file_peak(diagnostics, profile, spec))
            scaling = series.scaled(scaling_per_kw)
            if profile.is_generation:
                scaling = _within_nameplate(diagnostics, profile, spec, scaling)
        if grid is None or rows_by_net is None or scaling is None:
            continue
        kind, sign = (PV, -1) if profile.is_generation else (Load, 1)
        alone = profiles_per_table[profile.table] == 1
        name = f"the {profile.table} profile{'' if alone else f' {index}'} ({profile.series.file.name})"
        source = kind(name, scaling)
        diagnostics.sources[profile_key(index)] = name, scaling_per_kw
        for (net, table), rows in rows_by_net.items():
            position, phase, power_kva = phase_entries(rows, table)
            buses, row = Buses.of(rows.bus.iloc[position], net), rows.index.to_numpy()[position]
            for feeder, entries in grid.by_feeder(buses):
                allocation = BusAllocation(
                    buses.bus[entries], sign * power_kva[entries], table, row[entries], phase[entries]
                )
                assemblies[feeder].add_source(source, allocation)
    return driven


def _series_file(diagnostics: Diagnostics, profile: Profile, spec: ShapeFile, index: int) -> PowerFile:
    """Return the profile's file, which needs a unit if it is compared with `peak_kw` or with a forecast in kW."""
    forecast = diagnostics.study.forecast
    has_forecast = isinstance(forecast, FileOptions) and profile_key(index) in forecast.sources
    return spec.with_unit() if profile.peak_kw or has_forecast else spec


def _file_peak(diagnostics: Diagnostics, profile: Profile, spec: PowerFile) -> float:
    """Return the peak of the profile's whole file, without isolated spikes.

    The scale defines the simulated world and is no decision, so it may draw on data after the run's start. That makes
    a day's flows the same in every run that contains the day.
    """
    series = diagnostics.read(read_power, spec)
    file = spec.file.name
    measured = series.values if series.held is None else np.where(series.held, np.nan, series.values)
    highest = np.sort(measured[measured > 0])[::-1]
    if not len(highest):
        raise InputError(f"a profile is divided by its peak, and {file} has no value above 0. Set peak_kw.")
    most_spikes = min(1 + len(highest) // _SAMPLES_PER_SPIKE, _MOST_SPIKES)
    spikes = _count_apart(highest, _SPIKE_RATIO, at_most=most_spikes)
    if not spikes and np.diff(series.edges_s)[measured > 0].sum() >= DAY_S:
        spikes = _count_apart(highest, _LONE_SPIKE_RATIO, at_most=1)
    when = local_text(int(series.edges_s[np.nanargmax(measured)]), diagnostics.study.timezone)
    # A dozen values are few unless the file is short, and so is one value in a hundred.
    largest_cluster = max(min(12, len(highest) // 8), len(measured) // 100)
    cluster = _count_apart(highest, _CLUSTER_RATIO, at_most=min(largest_cluster, len(highest) // 2))
    if cluster > most_spikes:
        raise InputError(
            f"{cluster} values of {file}, up to {highest[0]:,.6g} at {when}, stand far above all the others, and may "
            f"be a rare load or a fault. Set `peak_kw` to {highest[0]:.6g} if they are the profile's peak, or to "
            f"{highest[cluster]:.6g} if the others set it. The series' `valid_range` can leave them out."
        )
    peak = float(highest[spikes])
    diagnostics.assumptions.append(f"The {profile.table} profile is {file} divided by its peak, {peak:,.6g}.")
    if spikes:
        diagnostics.warnings.append(
            f"{file} has an isolated spike of {highest[0]:,.6g} at {when}, which does not count as the peak of the "
            f"{profile.table} profile. If it should, set peak_kw to it."
        )
    return peak


def _count_apart(descending: FloatArray, ratio: float, *, at_most: int) -> int:
    """Return the most leading values, up to `at_most`, that all exceed `ratio` times each of the others."""
    candidates = descending[: at_most + 1]
    drops = np.flatnonzero(candidates[:-1] > ratio * candidates[1:])
    return int(drops[-1]) + 1 if len(drops) else 0


def _within_nameplate(diagnostics: Diagnostics, profile: Profile, spec: PowerFile, scaling: Series) -> Series:
    """Clip a generation profile at the rows' rated power, or at the larger plant that `peak_scaling` asks for."""
    ceiling = max(1.0, profile.peak_scaling)
    if clipped := int((scaling.values > ceiling * (1 + 1e-9)).sum()):
        diagnostics.assumptions.append(
            f"{clipped:,} values of {spec.file.name} would drive the static generators above their rated "
            "power, and are clipped to it."
        )
    return replace(scaling, values=np.minimum(scaling.values, ceiling))


def _driven_rows(grid: StudyGrid, profile: Profile, driven: set[Row], metered: set[Row]) -> dict[tuple[int, str], Any]:
    """Return the rows that a profile drives, by their network's position and their table, and add them to `driven`."""
    if not grid.nets:
        raise InputError("a profile drives a network's own elements. Add `network`, or make this an entry of devices.")
    nets = range(len(grid.nets)) if profile.network is None else [grid.position(profile.network)]
    if profile.elements and len(nets) > 1:
        raise InputError(
            f"`elements` are those of one network. Add its name, as in `network: {next(iter(grid.nets))}`."
        )
    by_net: dict[tuple[int, str], Any] = {}
    for net in nets:
        name: str = for_network(profile, grid.net_at(net)).table
        table = grid.net_at(net)[name]
        if unknown := ", ".join(str(element) for element in profile.elements or () if element not in table.index):
            raise InputError(f"{grid.called(net)} has no {name} {unknown}. Correct `elements`.")
        elements = profile.elements or [row for row in table.index if (net, name, row) not in metered]
        by_net[net, name] = table[table.index.isin(elements) & table.in_service]
    named = {(net, name, row) for (net, name), rows in by_net.items() for row in rows.index.tolist()}
    if not named:
        left = " without a column" if metered else ""
        counterparts = ASYMMETRIC | {asymmetric: balanced for balanced, asymmetric in ASYMMETRIC.items()}
        other = None if metered else counterparts.get(profile.table)
        has_other = other and any(name != other and grid.net_at(net)[other].in_service.any() for net, name in by_net)
        cure = f"Set `table: {other}`" if has_other else "Remove this profile"
        raise InputError(f"there is no {profile.table} in service{left} to drive. {cure}.")
    if twice := named & (driven | metered):
        net, name, row = min(twice)
        of, keys = (f" of {grid.called(net)}", "`network` or `elements`") if len(grid.nets) > 1 else ("", "`elements`")
        raise InputError(f"{name} {row}{of} has a profile already. Give each its own {keys}.")
    driven |= named
    by_net = {key: rows[rows[GIVEN_SCALING] != 0] for key, rows in by_net.items()}
    if all(rows.empty for rows in by_net.values()):
        raise InputError(
            f"every {profile.table} that this profile names has `scaling` 0 in the network, and so is off. "
            "Add `switch_on: true` to drive them, or remove this profile."
        )
    return by_net
