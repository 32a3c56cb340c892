"""From the study's `limits.groups` and `limits.current_a` to nested groups, and their limits on each feeder."""

from collections.abc import Sequence
from dataclasses import replace
from math import inf

import numpy as np

from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.errors import InputError
from codispatch.model.group_members import charger_pattern, selects
from codispatch.model.nesting import Nesting, nest
from codispatch.model.ports import ALL_PHASES, PHASES, GroupLimitRows, Ports, phase_share
from codispatch.model.schema import study as schema
from codispatch.model.schema.base import suggestion
from codispatch.model.schema.devices import ChargersEntry
from codispatch.studies.build.assembly import Assembly
from codispatch.studies.build.diagnostics import Diagnostics
from codispatch.studies.build.series import charging_log

CONNECTION = "(connection)"
"""The group of everything, which `limits.current_a` makes."""


def groups_of(study: schema.Study) -> dict[str, schema.GroupLimits]:
    groups, names = dict(study.limits.groups), tuple(entry.name for entry in study.devices)
    if study.limits.current_a is not None and names:
        groups[CONNECTION] = schema.GroupLimits(devices=names, current_a=study.limits.current_a)
    return groups


def has_phases(study: schema.Study) -> bool:
    return any(group.current_a is not None for group in groups_of(study).values())


def phase_index(study: schema.Study, phase: str | None) -> int:
    """Phases are told apart only where a limit does."""
    return PHASES.index(phase) if phase and has_phases(study) else ALL_PHASES


def nest_groups(diagnostics: Diagnostics) -> Nesting[str]:
    """A member is an entry's name, or that and the name of one of its chargers."""
    if diagnostics.study.network and diagnostics.study.limits.current_a is not None:
        cause = "is for a site without a network. Put the devices behind the fuse into one of limits.groups."
        diagnostics.fault("limits", "current_a", cause=cause)
        return nest({})
    members: dict[str, set[str | tuple[str, str]]] = {}
    for name, group in groups_of(diagnostics.study).items():
        members[name] = set()
        for device in group.devices:
            with diagnostics.at("limits", *(["current_a"] if name == CONNECTION else ["groups", name, "devices"])):
                members[name] |= _members(diagnostics, device)
    chargers = {member for own in members.values() for member in own if isinstance(member, tuple)}
    with diagnostics.at("limits", "groups"):
        return nest({name: own | {one for one in chargers if one[0] in own} for name, own in members.items()})
    return nest({})


def _members(diagnostics: Diagnostics, device: str) -> set[str | tuple[str, str]]:
    entries = diagnostics.study.devices
    for index, entry in enumerate(entries):
        if entry.name == device:
            if entry.kind == "generator":
                raise InputError(f"the generator {device!r} cannot be under a limit of a group or of a phase.")
            return {device}
        if isinstance(entry, ChargersEntry) and (pattern := charger_pattern(device, entry.name)) is not None:
            with diagnostics.at("devices", index, "sessions"):
                names = np.unique(charging_log(diagnostics, entry).charger).tolist()
                break
            return set()
    else:
        raise InputError(f"{device!r} is no entry of devices. {suggestion(device, [own.name for own in entries])}")
    if found := {name for name in names if selects(device, entry.name, name)}:
        return {(entry.name, name) for name in found}
    raise InputError(f"the log of {entry.name!r} has no charger {pattern!r}. {suggestion(pattern, names)}")


def ports_of(diagnostics: Diagnostics, nesting: Nesting[str], assemblies: Sequence[Assembly]) -> list[Ports]:
    """The ports of each feeder, with the limits of the groups that lie on it. A group must lie on one."""
    groups, kw_per_a = groups_of(diagnostics.study), diagnostics.study.voltage_v / 1000
    rows: list[tuple[int, int, float, float]] = []
    for index, group in enumerate(groups[name] for name in nesting.names):
        if group.import_kw is not None or group.export_kw is not None:
            import_kw, export_kw = (inf if kw is None else kw for kw in (group.import_kw, group.export_kw))
            rows.append((index, ALL_PHASES, import_kw, export_kw))
        if group.current_a is not None:
            rows += [(index, phase, kw_per_a * group.current_a, kw_per_a * group.current_a) for phase in range(3)]
        if group.import_kw is None and group.export_kw is None and group.current_a is None:
            cause = "it limits nothing. Give import_kw, export_kw or current_a."
            diagnostics.fault("limits", "groups", nesting.names[index], cause=cause)
    by_feeder = [_ports(assembly, nesting, np.reshape(rows, (-1, 4))) for assembly in assemblies]
    for index, name in enumerate(nesting.names):
        if sum(index in ports.limits.group for ports in by_feeder) > 1:
            diagnostics.fault("limits", "groups", name, cause="its devices stand on several feeders. Split it.")
    return by_feeder


def _ports(assembly: Assembly, nesting: Nesting[str], rows: FloatArray) -> Ports:
    """On a phase, a load counts with its apparent power, which is the most that it can add to the current."""
    bus, group, phase, source = np.array(list(assembly.port_of), dtype=np.int64).reshape(-1, 4).T
    source_group, source_phase = np.array(assembly.source_places, dtype=np.int64).reshape(-1, 2).T
    ports, (limited, on_phase) = (
        Ports(bus, group, source, nesting.parent, GroupLimitRows.none(len(bus))),
        rows.T[:2].astype(np.int64),
    )

    def share(groups: IntArray, phases: IntArray) -> FloatArray:
        inside = [replace(ports, group=groups).within(own) for own in limited.tolist()]
        return np.reshape(inside, (len(rows), len(groups))) * phase_share(on_phase, phases)

    power_kva = np.array([spread.power_kva.sum() for spread in assembly.allocations], dtype=complex)
    counted_kw = np.where(on_phase[:, None] == ALL_PHASES, power_kva.real, np.sign(power_kva.real) * np.abs(power_kva))
    kw_per_level = share(source_group, source_phase) * counted_kw
    limits = GroupLimitRows(limited, on_phase, share(group, phase), kw_per_level, rows[:, 2:3], rows[:, 3:])
    return replace(ports, limits=limits.take(np.flatnonzero(np.hstack([limits.share, kw_per_level]).any(axis=1))))
