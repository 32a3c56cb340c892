"""Open each of a study's networks, change it as the study says, and split it at its slacks."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass

from codispatch.grid.islands import Island, LimitOverrides, split_islands
from codispatch.grid.library import PandapowerNet, open_network
from codispatch.grid.loops import switches_to_open
from codispatch.grid.supply import nominal_consumption, total_unsupplied, unsupplied_warning
from codispatch.grid.support import cautions, named
from codispatch.grid.wiring import Unsupplied
from codispatch.model.errors import InputError
from codispatch.model.schema.devices import Profile
from codispatch.model.schema.networks import SEPARATOR, Network, in_full
from codispatch.studies.findings import Findings
from codispatch.studies.site import GIVEN_SCALING


@dataclass(frozen=True, eq=False)
class OpenedNetwork:
    name: str
    net: PandapowerNet
    islands: list[Island]
    unsupplied: Unsupplied


def open_networks(findings: Findings) -> Iterator[OpenedNetwork]:
    """Yield the networks without faults. The rows that a profile drives count as no constant load."""
    study, limits, profiles = findings.study, findings.study.limits, defaultdict(list)
    overrides = LimitOverrides(limits.min_voltage_pu, limits.max_voltage_pu, limits.max_loading_percent)
    for profile in study.profiles:
        profiles[profile.network].append(profile)
    networks, read = in_full(study.network), dict[str, PandapowerNet]()
    uses = Counter(network.source for network in networks)
    for index, network in enumerate(networks):
        key = ("network", index) if isinstance(study.network, tuple) else ("network",)
        with findings.at(*key):
            if network.source not in read:
                read[network.source] = open_network(network.source)
            net = deepcopy(read[network.source]) if uses[network.source] > 1 else read[network.source]
            if unknown := [switch for switch in network.open_switches if switch not in net.switch.index]:
                findings.fault(*key, "open_switches", cause=_no_such_switch(net, unknown))
                continue
            consumption = nominal_consumption(net)
            _change(net, network, [*profiles[None], *profiles[network.label]])
            islands = _split(net, network, overrides)
            supplied = {bus for island in islands for bus in island.network.node_of_bus}
            cut_off = consumption[~consumption.bus.isin(supplied)]
            notes = cautions(net)
            if len(cut_off):
                notes.append(unsupplied_warning(net, cut_off, supplied))
            several = len(networks) > 1
            findings.warnings += [f"{network.label}: {note}" if several else note for note in notes]
            unsupplied = total_unsupplied(cut_off, network.label + SEPARATOR if several else "")
            yield OpenedNetwork(network.label, net, islands, unsupplied)


def _no_such_switch(net: PandapowerNet, unknown: list[int]) -> str:
    if net.switch.empty:
        return "the network has no switches. Remove this key."
    span = f"{net.switch.index.min()} to {net.switch.index.max()}"
    return f"the network has no {named('switch', unknown)}. Give indices of its table `switch`, which run from {span}."


def _change(net: PandapowerNet, network: Network, profiles: Sequence[Profile]) -> None:
    if network.open_switches:
        net.switch.loc[list(network.open_switches), "closed"] = False
    if network.slack_voltage_pu is not None:
        net.ext_grid["vm_pu"] = network.slack_voltage_pu
    for name in {profile.table for profile in profiles}:
        # pandapower ships mv_oberrhein in its load case, with all generation at 0. No user has switched that off.
        load_case = network.source.isidentifier() and not net[name].scaling.any()
        net[name][GIVEN_SCALING] = 1.0 if load_case else net[name].scaling
    for profile in profiles:
        table = net[profile.table]
        table.loc[table.index.isin(profile.elements or table.index), "scaling"] = 0.0


def _split(net: PandapowerNet, network: Network, overrides: LimitOverrides) -> list[Island]:
    try:
        return split_islands(net, overrides)
    except InputError as error:
        faults = list(error.faults)
    if loops := [index for index, fault in enumerate(faults) if "a loop" in fault]:
        with suppress(AttributeError, KeyError, TypeError, ValueError):  # Broken tables leave the faults as they are.
            faults[loops[0]] += _loop_cure(network, switches_to_open(net))
    raise InputError(*faults)


def _loop_cure(network: Network, switches: list[int] | None) -> str:
    if not switches:
        return " `open_switches` cannot do it alone here: in the network, set in_service to False for a branch."
    listed = ", ".join(map(str, sorted({*network.open_switches, *switches})))
    source = network.source if network.source.isidentifier() else "..."
    return f" This would do: {{source: {source}, open_switches: [{listed}]}}."
