"""Which limits a site has, in amperes, and which connectors and batteries draw on each."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from codispatch.model.arrays import FloatArray
from codispatch.model.group_members import selects
from codispatch.model.ports import PHASES
from codispatch.model.schema.base import suggestion
from codispatch.model.schema.live import Charger
from codispatch.model.schema.study import GroupLimits, Key

if TYPE_CHECKING:
    from codispatch.live.site import Faults, Site


@dataclass(frozen=True, eq=False)
class Circuits:
    """K limits on N takers: the connectors and then the batteries. The first three are the site's own phases."""

    keys: list[Key]
    weight: FloatArray  # (K, N) on how many of a limit's phases each taker draws
    limit_a: FloatArray
    reserve_a: FloatArray


def connectors_of(site: "Site") -> list[tuple[Charger, int]]:
    return [(charger, number + 1) for charger in site.live.chargers for number in range(charger.connectors)]


def first_phase(site: "Site", charger: Charger) -> int:
    """The site's phase at a charger's L1. Its others follow in order."""
    entry = site.entry_of(charger)
    return PHASES.index(entry.wiring.get(charger.id, entry.phase or "L1"))


def fuse_a(site: "Site") -> float:
    """Without `current_a`, each phase has a third of `import_kw`."""
    limits = site.study.limits
    return (limits.import_kw or 0) / 3 / site.kw_per_a if limits.current_a is None else limits.current_a


def circuits_of(site: "Site") -> Circuits:
    takers: list[tuple[str, str | None, int | None]] = [
        (site.entry_of(own).name, own.id, first_phase(site, own) if own.phases == 1 else None)
        for own, _ in connectors_of(site)
    ]
    takers += [(name, None, PHASES.index(own.phase) if own.phase else None) for name, own in site.batteries.items()]
    on = np.array([[own in (None, phase) for _, _, own in takers] for phase in range(3)], dtype=float)
    rows: list[tuple[Key, FloatArray, float, float]] = [
        (("live", "reserve_a"), phase, fuse_a(site), site.live.reserve_a) for phase in on
    ]
    for name, group in site.study.limits.groups.items():
        inside = on * [any(selects(pattern, *taker[:2]) for pattern in group.devices) for taker in takers]
        key, reserve_a = ("limits", "groups", name), site.live.group_reserve_a.get(name, 0.0)
        if group.current_a is not None:
            rows += [(key, phase, group.current_a, reserve_a) for phase in inside]
        if group.import_kw is not None:
            rows.append((key, inside.sum(axis=0), group.import_kw / site.kw_per_a, 3 * reserve_a))
    keys, weight, limit_a, reserves_a = zip(*rows, strict=True)
    return Circuits(list(keys), np.array(weight), np.array(limit_a), np.array(reserves_a))


def wiring_faults(site: "Site") -> "Faults":
    groups = site.study.limits.groups
    for name in site.live.group_reserve_a.keys() - groups.keys():
        cure = suggestion(name, list(groups)) if groups else "Remove it."
        yield ("live", "group_reserve_a", name), f"limits.groups has no such group. {cure}"
    for name, group in groups.items():
        yield from ((("limits", "groups", name, "devices"), cause) for cause in _member_faults(site, name, group))
    circuits = circuits_of(site)
    safe_a = [charger.safe_a for charger, _ in connectors_of(site)] + [0.0] * len(site.batteries)
    over = {
        key: f"the safe currents add up to {sum_a:g} A, and with the reserve of {reserve_a:g} A that is above the "
        f"limit of {limit_a:.4g} A. Lower the chargers' safe_a, or the reserve."
        for key, sum_a, reserve_a, limit_a in zip(
            circuits.keys, circuits.weight @ np.array(safe_a), circuits.reserve_a, circuits.limit_a, strict=True
        )
        if sum_a + reserve_a > limit_a + 1e-9
    }
    yield from over.items()


def _member_faults(site: "Site", name: str, group: GroupLimits) -> Iterator[str]:
    known: list[tuple[str, str | None]] = [(entry.name, None) for entry in site.study.devices]
    known += [(site.entry_of(charger).name, charger.id) for charger in site.live.chargers]
    plants = [own for own in group.devices if site.sources.get(own) == -1]
    if plants and site.batteries.keys() & set(group.devices):
        yield f"a group has no meter, so a battery could discharge on top of {plants[0]!r}. Take one of them out."
    for pattern in group.devices:
        if not any(selects(pattern, *member) for member in known):
            names = [entry if charger is None else f"{entry}/{charger}" for entry, charger in known]
            yield f"{pattern!r} is no entry of devices, and no charger of one. {suggestion(pattern, names)}"
        elif site.sources.get(pattern) == 1 and name not in site.live.group_reserve_a:
            yield f"the load {pattern!r} needs a reserve in this group. Set live.group_reserve_a.{name}."
