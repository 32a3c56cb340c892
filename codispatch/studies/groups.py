"""From the study's `limits.groups` to nested groups of entries."""

from collections.abc import Sequence
from math import inf

import numpy as np

from codispatch.model.arrays import FloatArray
from codispatch.model.nesting import Nesting, nest
from codispatch.model.ports import Ports
from codispatch.model.schema.base import suggestion
from codispatch.studies.assembly import Assembly
from codispatch.studies.findings import Findings


def nest_groups(findings: Findings) -> Nesting[str]:
    groups = findings.study.limits.groups
    allowed = [entry.name for entry in findings.study.devices if entry.kind in ("battery", "chargers")]
    for name, group in groups.items():
        for device in (device for device in group.devices if device not in allowed):
            cure = suggestion(device, allowed) if allowed else "Add one."
            findings.fault("limits", "groups", name, "devices", cause=f"{device!r} is no battery or chargers. {cure}")
    with findings.at("limits", "groups"):
        return nest({name: set(group.devices) for name, group in groups.items()})
    return nest({})


def ports_of(findings: Findings, nesting: Nesting[str], assemblies: Sequence[Assembly]) -> list[Ports]:
    """The ports of each feeder. A group must lie on one."""
    groups = [findings.study.limits.groups[name] for name in nesting.names]

    def limit_kw(key: str) -> FloatArray:
        return np.array([inf if (limit := getattr(group, key)) is None else limit for group in groups], dtype=float)

    by_feeder = []
    for assembly in assemblies:
        bus, group, source = np.array(list(assembly.port_of), dtype=np.int64).reshape(-1, 3).T
        by_feeder.append(Ports(bus, group, source, nesting.parent, limit_kw("import_kw"), limit_kw("export_kw")))
    for index, name in enumerate(nesting.names):
        if sum(ports.within(index).any() for ports in by_feeder) > 1:
            findings.fault("limits", "groups", name, cause="its devices stand on several feeders. Split it.")
    return by_feeder
