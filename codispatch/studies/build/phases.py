"""Find the devices that a study puts on one phase, and say where that has less effect than its user may expect."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from codispatch.model.errors import InputError
from codispatch.model.group_members import charger_pattern
from codispatch.model.limits import MOST_LOW_VOLTAGE_KV
from codispatch.model.schema.devices import LOAD_BUSES, AnyEntry, ChargersEntry
from codispatch.model.schema.extensions import Device, built_in_key
from codispatch.model.schema.networks import SEPARATOR, as_networks
from codispatch.model.schema.study import Study
from codispatch.studies.build.buses import Buses, StudyGrid
from codispatch.studies.build.diagnostics import Diagnostics
from codispatch.studies.build.limits import groups_by_phase
from codispatch.studies.build.series import charging_log


def names_a_phase(entry: AnyEntry | Device) -> bool:
    """Return whether an entry has a `phase` or a `wiring`."""
    return bool(built_in_key(entry, "phase") or built_in_key(entry, "wiring"))


def is_stated_one_phase(diagnostics: Diagnostics, index: int) -> bool:
    """Return whether the study or a log says that some device of an entry is on one phase.

    A car that is one-phase only by inference from its power does not count.
    """
    entry = diagnostics.study.devices[index]
    if isinstance(entry, ChargersEntry) and not names_a_phase(entry):
        with diagnostics.at("devices", index, "sessions"), suppress(InputError):  # Adding the entry reports the faults.
            return bool((np.nan_to_num(charging_log(diagnostics, entry).phases, nan=entry.phases or 3) == 1).any())
    return names_a_phase(entry)


def one_phase_entries(diagnostics: Diagnostics) -> dict[str, list[str]]:
    """Return, by network, the names of the entries on it that are stated to be on one phase."""
    by_network: dict[str, list[str]] = {network.label: [] for network in as_networks(diagnostics.study.network)}
    for index, entry in enumerate(diagnostics.study.devices):
        if is_stated_one_phase(diagnostics, index):
            named = {str(bus).partition(SEPARATOR)[0] for bus in entry.bus or ()}
            on_all = len(by_network) == 1 or LOAD_BUSES in (entry.bus or ())
            for network in by_network.keys() if on_all else by_network.keys() & named:
                by_network[network].append(entry.name)
    return by_network


def phase_warnings(diagnostics: Diagnostics, grid: StudyGrid, index: int, buses: Buses) -> Iterator[str]:
    """Warn if the phase of an entry's devices acts on no load flow, or on one above low voltage."""
    entry = diagnostics.study.devices[index]
    is_limited = _is_under_a_limit_by_phase(diagnostics.study, entry.name)
    if not grid.nets:
        if names_a_phase(entry) and not is_limited:
            yield (
                f"The phase of {entry.name!r} has no effect, since there is no network, and no limit on the current of "
                "a phase applies to it. To limit each phase, set `limits.current_a`."
            )
        return
    if not is_stated_one_phase(diagnostics, index):
        return
    for net in np.unique(buses.net).tolist():
        on_net = buses.take(buses.net == net)
        if not grid.is_three_phase(on_net).any():
            yield (
                f"{entry.name!r} is on one phase, but the load flow of {grid.called(net)} is balanced, so it takes a "
                f"third of that power on each phase{', and only the limits of groups see the phase' * is_limited}. "
                "The worst phase's voltage and current are understated. Set the network's `phases: 3` to see them."
            )
        elif (level_kv := grid.net_at(net).bus.vn_kv[on_net.bus].max()) > MOST_LOW_VOLTAGE_KV:
            yield (
                f"{entry.name!r} is on one phase at a bus of {level_kv:g} kV, and so counts as connected between that "
                f"phase and earth. If it stands behind a transformer that {grid.called(net)} leaves out, set the "
                "network's `phases: 1`."
            )


def _is_under_a_limit_by_phase(study: Study, name: str) -> bool:
    members = (member for group in groups_by_phase(study) for member in group.devices)
    return any(member == name or charger_pattern(member, name) is not None for member in members)
