"""The current limits of a site's circuits, and which connectors and batteries draw on each."""

from dataclasses import dataclass

import numpy as np

from codispatch.live.site import LiveSite
from codispatch.model.arrays import FloatArray
from codispatch.model.group_members import selects
from codispatch.model.ports import PHASES
from codispatch.model.schema.study import Key


@dataclass(frozen=True, eq=False)
class CircuitLimits:
    """K limits on N consumers, which are the connectors and then the batteries.

    The first three limits are the phases of the grid connection. The groups' limits follow.
    """

    keys: list[Key]  # the place in the site file that an error about the limit names
    weight: FloatArray  # (K, N) on how many of a limit's phases each consumer draws
    limit_a: FloatArray  # (K,)
    reserve_a: FloatArray  # (K,) the most that other load draws


def circuit_limits(site: LiveSite) -> CircuitLimits:
    """Return the site's limits. A group's `import_kw` becomes a limit on the sum of its three phase currents."""
    # Each consumer's entry, its charger's id, and its phase if it has only one.
    consumers: list[tuple[str, str | None, int | None]] = [
        (site.entry_of(charger).name, charger.id, site.phases_at(charger)[0] if charger.phases == 1 else None)
        for charger, _ in site.connectors
    ]
    for name, battery in site.batteries.items():
        consumers.append((name, None, PHASES.index(battery.phase) if battery.phase else None))
    on_phase = np.array([[wired in (None, phase) for _, _, wired in consumers] for phase in range(3)], dtype=float)
    rows: list[tuple[Key, FloatArray, float, float]] = [
        (("live", "reserve_a"), weight, site.fuse_a, site.live.reserve_a) for weight in on_phase
    ]
    for name, group in site.study.limits.groups.items():
        is_member = [any(selects(item, entry, charger) for item in group.devices) for entry, charger, _ in consumers]
        key = ("limits", "groups", name)
        reserve_a = site.live.group_reserve_a.get(name, 0.0)
        if group.current_a is not None:
            rows += [(key, weight, group.current_a, reserve_a) for weight in on_phase * is_member]
        if group.import_kw is not None:
            rows.append((key, (on_phase * is_member).sum(axis=0), group.import_kw / site.kw_per_a, 3 * reserve_a))
    keys, weights, limits_a, reserves_a = zip(*rows, strict=True)
    return CircuitLimits(list(keys), np.array(weights), limit_a=np.array(limits_a), reserve_a=np.array(reserves_a))
