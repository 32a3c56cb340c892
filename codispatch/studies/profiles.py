"""From the study's `profiles` to sources that drive the network's own loads and generators."""

from collections import Counter
from typing import Any

import numpy as np

from codispatch.grid.wiring import Spread
from codispatch.model.devices.source import PV, Load
from codispatch.model.errors import InputError
from codispatch.model.schema.devices import Profile
from codispatch.model.series import Series
from codispatch.model.timeline import Timeline, local_text
from codispatch.studies.assembly import Assembly
from codispatch.studies.data import measured_series
from codispatch.studies.findings import Findings
from codispatch.studies.forecasting import profile_key
from codispatch.studies.site import Buses, Site


def add_profiles(
    findings: Findings, site: Site | None, assemblies: list[Assembly], run: Timeline, *, first_gate_s: int
) -> None:
    """A profile's level is its rows' `scaling`."""
    driven: set[tuple[int, str, int]] = set()
    of_table = Counter(profile.table for profile in findings.study.profiles)
    for index, profile in enumerate(findings.study.profiles):
        by_net = scaling = None
        with findings.at("profiles", index):
            by_net = _rows(site, profile, driven) if site else None
        with findings.at("profiles", index, "series"):
            series = measured_series(findings, profile.series, run)
            peak_kw = profile.peak_kw or _history_peak_kw(findings, profile, series, first_gate_s)
            scaling = series.scaled(profile.peak_scaling / peak_kw)
        if site is None or by_net is None or scaling is None:
            continue
        kind, sign = (PV, -1) if profile.table == "sgen" else (Load, 1)
        alone = of_table[profile.table] == 1
        name = f"the {profile.table} profile{'' if alone else f' {index}'} ({profile.series.file.name})"
        source, findings.sources[profile_key(index)] = kind(name, scaling), (name, profile.peak_scaling / peak_kw)
        for net, rows in by_net.items():
            power_kva = sign * 1000 * (rows.p_mw.to_numpy(float) + 1j * rows.q_mvar.to_numpy(float))
            buses = Buses.of(rows.bus, net)
            for feeder, own in site.by_feeder(buses):
                spread = Spread(buses.bus[own], power_kva[own], profile.table, rows.index.to_numpy()[own])
                assemblies[feeder].add_source(source, spread)


def _history_peak_kw(findings: Findings, profile: Profile, series: Series, first_gate_s: int) -> float:
    file, peak_kw = profile.series.file.name, float(np.nanmax(series.known_at(first_gate_s).values, initial=0))
    if peak_kw <= 0:
        raise InputError(
            f"too little history in {file}: a profile is divided by its peak before "
            f"{local_text(first_gate_s, findings.study.timezone)}, and there is no value above 0. "
            "Start later, or set peak_kw."
        )
    findings.assumptions.append(f"The {profile.table} profile is {file} divided by its peak so far, {peak_kw:,.6g} kW.")
    return peak_kw


def _rows(site: Site, profile: Profile, driven: set[tuple[int, str, int]]) -> dict[int, Any]:
    """The rows in service that a profile drives, by the position of their network."""
    if not site.nets:
        raise InputError("a profile drives a network's own elements. Add `network`, or make this an entry of devices.")
    nets = range(len(site.nets)) if profile.network is None else [site.position(profile.network)]
    if profile.elements and len(nets) > 1:
        raise InputError(
            f"`elements` are those of one network. Add its name, as in `network: {next(iter(site.nets))}`."
        )
    by_net = {}
    for net in nets:
        table = site.net_at(net)[profile.table]
        if unknown := ", ".join(str(element) for element in profile.elements or () if element not in table.index):
            raise InputError(f"{site.called(net)} has no {profile.table} {unknown}. Correct `elements`.")
        by_net[net] = table[table.index.isin(profile.elements or table.index) & table.in_service]
    own = {(net, profile.table, row) for net, rows in by_net.items() for row in rows.index.tolist()}
    if not own:
        raise InputError(f"there is no {profile.table} in service to drive. Remove this profile.")
    if twice := own & driven:
        net, _, row = min(twice)
        of, keys = (f" of {site.called(net)}", "`network` or `elements`") if len(site.nets) > 1 else ("", "`elements`")
        raise InputError(f"{profile.table} {row}{of} has a profile already. Give each its own {keys}.")
    driven |= own
    return by_net
