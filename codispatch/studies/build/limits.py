"""Build the study's `limits`: those of nested groups of devices, each feeder's, and those that feeders share."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from math import inf

import numpy as np

from codispatch.agents.config import Feeder, coupled_feeders
from codispatch.agents.control.trackers import tracker_class
from codispatch.grid.wiring import Trunk
from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.errors import InputError
from codispatch.model.group_members import charger_pattern, selects
from codispatch.model.limits import POWER_TOLERANCE_KW, Connection, SharedLimit
from codispatch.model.nesting import Nesting, nest
from codispatch.model.ports import (
    ALL_PHASES,
    LESS_RESERVE,
    LESS_RESERVE_SUBSET,
    NONE,
    PHYSICAL,
    GroupLimitRows,
    Ports,
    phase_share,
)
from codispatch.model.schema import study as schema
from codispatch.model.schema.base import suggestion
from codispatch.model.schema.devices import ChargersEntry
from codispatch.model.schema.study import ConnectionLimits, Study
from codispatch.studies.build.assembly import Assembly
from codispatch.studies.build.diagnostics import Diagnostics
from codispatch.studies.build.series import charging_log

CONNECTION = "(connection)"
"""The group of everything, which `limits.current_a` or `limits.reserve_a` makes."""
ALL_FEEDERS = "all feeders"

_MOST_SEPARATE_ENTRIES = 3  # Of storage under one reserve. The number of rows doubles with each.


def groups_of(study: schema.Study) -> dict[str, schema.GroupLimits]:
    """Return the study's limited groups by name, with one of all devices if the connection has a limit by phase."""
    limits = study.limits
    groups = dict(limits.groups)
    names = tuple(entry.name for entry in study.devices)
    if _connection_key(study) and names:
        groups[CONNECTION] = schema.GroupLimits(devices=names, current_a=limits.current_a, reserve_a=limits.reserve_a)
    return groups


def _connection_key(study: schema.Study) -> str | None:
    """Return the key of `limits` that makes the connection a group, if any does."""
    return next((key for key in ("current_a", "reserve_a") if getattr(study.limits, key) is not None), None)


def less_reserve(group: str) -> str:
    """Return the name under which the results list a group's limit less its reserve."""
    return f"{group} less reserve"


def has_reserve(study: schema.Study) -> bool:
    """Return whether the connection or any group has a reserve for other load."""
    return any(group.reserve_a is not None for group in groups_of(study).values())


def groups_by_phase(study: schema.Study) -> list[schema.GroupLimits]:
    """Return the groups with a limit on the current of each phase."""
    return [group for name, group in groups_of(study).items() if group.current_a is not None or name == CONNECTION]


def nest_groups(diagnostics: Diagnostics) -> Nesting[str]:
    """Return how the groups lie inside one another. A member is an entry's name, or that and a charger's name."""
    key = _connection_key(diagnostics.study)
    if diagnostics.study.network and key:
        cause = "is for a site without a network. Put the devices behind the fuse into one of limits.groups."
        diagnostics.fault("limits", key, cause=cause)
        return nest({})
    members: dict[str, set[str | tuple[str, str]]] = {}
    for name, group in groups_of(diagnostics.study).items():
        members[name] = set()
        for device in group.devices:
            with diagnostics.at("limits", *([key] if key and name == CONNECTION else ["groups", name, "devices"])):
                members[name] |= _members(diagnostics, device)
    chargers = {member for group in members.values() for member in group if isinstance(member, tuple)}
    for group_members in members.values():  # A group with a whole entry has its chargers that others name singly.
        group_members |= {charger for charger in chargers if charger[0] in group_members}
    with diagnostics.at("limits", "groups"):
        return nest(members)
    return nest({})


def _members(diagnostics: Diagnostics, device: str) -> set[str | tuple[str, str]]:
    """Return the members that one item of a group's `devices` names: an entry, or some of its chargers."""
    entries = diagnostics.study.devices
    for index, entry in enumerate(entries):
        if entry.name == device:
            if entry.kind == "generator":
                raise InputError(f"the generator {device!r} cannot be under a limit of a group or of a phase.")
            return {device}
        if isinstance(entry, ChargersEntry) and (pattern := charger_pattern(device, entry.name)) is not None:
            names = None
            with diagnostics.at("devices", index, "sessions"):
                names = np.unique(charging_log(diagnostics, entry).charger).tolist()
            if names is None:  # The log has faults.
                return set()
            if selected := [name for name in names if selects(device, entry.name, name)]:
                return {(entry.name, name) for name in selected}
            raise InputError(f"the log of {entry.name!r} has no charger {pattern!r}. {suggestion(pattern, names)}")
    raise InputError(f"{device!r} is no entry of devices. {suggestion(device, [entry.name for entry in entries])}")


def ports_of(diagnostics: Diagnostics, nesting: Nesting[str], assemblies: Sequence[Assembly]) -> list[Ports]:
    """Return the ports of each feeder, with the limits of the groups on it. A group must lie on one feeder."""
    groups = groups_of(diagnostics.study)
    kw_per_a = diagnostics.study.voltage_v / 1000
    rows: list[tuple[int, int, float, float, int]] = []  # group, phase, most import, most export and kind
    for index, name in enumerate(nesting.names):
        group = groups[name]
        if group.import_kw is not None or group.export_kw is not None:
            import_kw, export_kw = (inf if kw is None else kw for kw in (group.import_kw, group.export_kw))
            rows.append((index, ALL_PHASES, import_kw, export_kw, PHYSICAL))
        if group.current_a is not None:
            phase_kw = kw_per_a * group.current_a
            rows += [(index, phase, phase_kw, phase_kw, PHYSICAL) for phase in range(3)]
        if group.reserve_a is not None:
            with diagnostics.at("limits", *([] if name == CONNECTION else ["groups", name]), "reserve_a"):
                available_kw = _available_kw(diagnostics.study, name, group, kw_per_a * group.reserve_a)
                rows += [(index, phase, kw, inf, LESS_RESERVE) for phase, kw in available_kw.items()]
        elif group.import_kw is None and group.export_kw is None and group.current_a is None:
            cause = "it limits nothing. Give import_kw, export_kw or current_a."
            diagnostics.fault("limits", "groups", name, cause=cause)
    by_feeder = [_feeder_ports(diagnostics, assembly, nesting, np.reshape(rows, (-1, 5))) for assembly in assemblies]
    for index, name in enumerate(nesting.names):
        if sum(index in ports.limits.group for ports in by_feeder) > 1:
            diagnostics.fault("limits", "groups", name, cause="its devices stand on several feeders. Split it.")
    return by_feeder


def _available_kw(study: Study, name: str, group: schema.GroupLimits, reserve_kw: float) -> dict[int, float]:
    """Return a group's limits less a reserve on each phase, by phase, as a live site's safety loop takes them."""
    available_kw = {}
    if group.import_kw is not None:
        available_kw[ALL_PHASES] = group.import_kw - 3 * reserve_kw
    if group.current_a is not None:
        available_kw |= dict.fromkeys(range(3), study.voltage_v / 1000 * group.current_a - reserve_kw)
    elif name == CONNECTION and study.limits.import_kw is not None:
        available_kw |= dict.fromkeys(range(3), study.limits.import_kw / 3 - reserve_kw)
    if not available_kw:
        raise InputError("there is no limit to take it from. Give current_a or import_kw beside it.")
    if min(available_kw.values()) < -POWER_TOLERANCE_KW:
        raise InputError(f"{group.reserve_a:g} A on each phase is more than the limit allows. Lower it.")
    return {phase: max(kw, 0.0) for phase, kw in available_kw.items()}


def _feeder_ports(diagnostics: Diagnostics, assembly: Assembly, nesting: Nesting[str], rows: FloatArray) -> Ports:
    """Return one feeder's ports, with those rows of the group limits in which a port or a source has a share.

    On a phase, a load counts with its apparent power, which is the most that it can add to the current. Loads and PV,
    curtailed or not, have no share in a limit less its reserve.
    """
    bus, group, phase, source, entry = np.array(list(assembly.port_of), dtype=np.int64).reshape(-1, 5).T
    source_group = np.array(assembly.source_groups, dtype=np.int64)
    # Only a profile has entries on different phases, and it is in no group.
    source_phase = np.array([np.ravel(allocation.phase)[0] for allocation in assembly.allocations], dtype=np.int64)
    ports = Ports(bus, group, source, nesting.parent, GroupLimitRows.none(len(bus)), phase)
    limited, on_phase, kind = rows.T[[0, 1, 4]].astype(np.int64)
    is_physical = kind[:, None] == PHYSICAL

    def share(groups: IntArray, phases: IntArray) -> FloatArray:
        inside = [replace(ports, group=groups).within(limited_group) for limited_group in limited.tolist()]
        return np.reshape(inside, (len(rows), len(groups))) * phase_share(on_phase, phases)

    power_kva = np.array([allocation.power_kva.sum() for allocation in assembly.allocations], dtype=complex)
    counted_kw = np.where(on_phase[:, None] == ALL_PHASES, power_kva.real, np.sign(power_kva.real) * np.abs(power_kva))
    kw_per_level = share(source_group, source_phase) * counted_kw * is_physical
    port_share = share(group, phase) * (is_physical | ports.stores)
    limits = GroupLimitRows(limited, on_phase, port_share, kw_per_level, rows[:, 2:3], rows[:, 3:4], kind)
    limits = _with_subsets(diagnostics, limits, entry)
    in_use = np.hstack([limits.share, limits.kw_per_level]).any(axis=1)
    return replace(ports, limits=limits.take(np.flatnonzero(in_use)))


def _with_subsets(diagnostics: Diagnostics, limits: GroupLimitRows, entry: IntArray) -> GroupLimitRows:
    """Repeat each limit less its reserve without each set of the entries of storage, which may be discharging.

    `entry` is that of each port of storage, and NONE for the others.
    """
    parts = [limits]
    for row in np.flatnonzero(limits.kind == LESS_RESERVE):
        whole = replace(limits.take(np.array([row])), kind=np.array([LESS_RESERVE_SUBSET]))
        entries = np.unique(entry[(limits.share[row] > 0) & (entry != NONE)]).tolist()
        sizes = range(1, len(entries) + 1)
        if len(entries) > _MOST_SEPARATE_ENTRIES:
            sizes = sizes[-1:]
            diagnostics.assumptions.append(
                f"More than {_MOST_SEPARATE_ENTRIES} entries of storage share a limit with a reserve_a, so they count "
                "by their sum: one may charge with what another discharges. Cars gain nothing by that."
            )
        for left_out in (subset for size in sizes for subset in combinations(entries, size)):
            parts.append(replace(whole, share=whole.share * ~np.isin(entry, left_out)))
    joined = GroupLimitRows.join(parts)
    return joined.take(np.argsort(joined.group, kind="stable"))


def feeder_limits(
    diagnostics: Diagnostics, names: Sequence[str], trunks: Sequence[Trunk | None]
) -> list[tuple[Connection, tuple[SharedLimit, ...]]]:
    """Return each feeder's connection limits, and the limits that it shares with others.

    A shared limit with a single member tightens that feeder's connection. A trunk's name stands for all its feeders.
    """
    limits = diagnostics.study.limits
    feeders_named: dict[str, list[int]] = {}
    for number, (name, trunk) in enumerate(zip(names, trunks, strict=True)):
        for alias in {name, trunk.name if trunk else name}:
            feeders_named.setdefault(alias, []).append(number)
    for name in limits.feeders.keys() - set(names):
        diagnostics.fault("limits", "feeders", name, cause=f"there is no such feeder. {suggestion(name, list(names))}")
    limits_on_sums = [(SharedLimit(ALL_FEEDERS, _connection(limits)), set(range(len(names))))]
    for name, entry in limits.shared.items():
        key = "limits", "shared", name
        if name == ALL_FEEDERS or any(trunk and trunk.name == name for trunk in trunks):
            diagnostics.fault(*key, cause="the results use this name for something else. Choose another.")
        if _connection(entry) == Connection():
            diagnostics.fault(*key, cause="it limits nothing. Give import_kw or export_kw.")
        for index, alias in enumerate(entry.feeders):
            if alias not in feeders_named:
                cause = f"there is no such feeder. {suggestion(alias, list(feeders_named))}"
                diagnostics.fault(*key, "feeders", index, cause=cause)
        members = {number for alias in entry.feeders for number in feeders_named.get(alias, [])}
        limits_on_sums.append((SharedLimit(name, _connection(entry)), members))
    by_feeder = []
    for number, name in enumerate(names):
        connection = _connection(limits.feeders.get(name, ConnectionLimits()))
        shared = []
        for limit, members in limits_on_sums:
            if members == {number}:
                connection &= limit.connection
            elif number in members and limit.connection != Connection():
                shared.append(limit)
        by_feeder.append((connection, tuple(shared)))
    return by_feeder


def _connection(limits: ConnectionLimits) -> Connection:
    return Connection(*(inf if limit_kw is None else limit_kw for limit_kw in (limits.import_kw, limits.export_kw)))


def couples_islands(study: Study, by_island: Sequence[Sequence[Feeder]]) -> bool:
    """Return whether any two islands share a limit or a plan."""
    limits = [limit for island in by_island for limit in {limit for feeder in island for limit in feeder.shared}]
    return len(set(limits)) < len(limits) or (study.city.one_plan and len(by_island) > 1)


def check_coupling(diagnostics: Diagnostics, feeders: Sequence[Feeder]) -> None:
    """Record a fault for each option that cannot work on feeders that share a transformer, a limit or a plan."""
    study = diagnostics.study
    one_plan = study.city.one_plan and len(feeders) > 1
    if one_plan and not tracker_class(study.track.method).follows_plan:
        cause = f"under {study.track.method}, no feeder covers for another. Use direct."
        diagnostics.fault("city", "one_plan", cause=cause)
    coupled = one_plan or any(coupled_feeders(feeders))
    if coupled and study.replan and "alert" in study.replan.when:
        cause = "feeders that share a transformer, a limit or a plan all replan together, and so not on one's alert."
        diagnostics.fault("replan", "when", cause=f"{cause} Use replan.every.")
