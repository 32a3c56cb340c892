"""Open a study's networks, change them as it says, and split them into feeders at their slacks or further down."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from codispatch.grid.controllers import controller_notes
from codispatch.grid.data_checks import data_faults, require_sound_tables
from codispatch.grid.importers.notes import import_warnings
from codispatch.grid.islands import Island, LimitOverrides, split_islands
from codispatch.grid.library import PandapowerNet, open_network
from codispatch.grid.options import enforce_generator_limits, option_faults
from codispatch.grid.partition import Cut, cut_island, trunk_above
from codispatch.grid.radial_network import RadialNetwork
from codispatch.grid.supply import (
    circulation_warnings,
    nominal_consumption,
    oversize_faults,
    total_unsupplied,
    unsupplied_warning,
)
from codispatch.grid.tap_control import saved_tap_controllers
from codispatch.grid.unbalanced import is_unbalanced, zero_sequence_warnings
from codispatch.grid.unsupported import idle_tap_warnings, in_service, listed, named, reactive_limit_warnings, refusals
from codispatch.grid.wiring import Trunk, Unsupplied, Wiring
from codispatch.model.errors import InputError
from codispatch.model.ports import Ports
from codispatch.model.schema.networks import SEPARATOR, Network, Source, as_networks
from codispatch.model.schema.profiles import Profile
from codispatch.model.schema.study import Limits, Study
from codispatch.studies.build.assembly import Assembly
from codispatch.studies.build.buses import GIVEN_SCALING, StudyGrid
from codispatch.studies.build.diagnostics import Diagnostics
from codispatch.studies.build.metered_rows import with_metered_elements
from codispatch.studies.build.network_profiles import missing_profile_warnings, rows_with_profile, set_power_aside
from codispatch.studies.build.network_rows import ASYMMETRIC, for_network
from codispatch.studies.build.phases import one_phase_entries

_UNBOUNDED_MW = 9999  # From here on, a slack's bound stands for "no limit".


@dataclass(frozen=True, eq=False)
class OpenedNetwork:
    """A checked pandapower network, with an island for each slack."""

    name: str
    net: PandapowerNet
    islands: list[Island]
    unsupplied: Unsupplied


def open_networks(diagnostics: Diagnostics) -> Iterator[OpenedNetwork]:
    """Yield the networks without faults. The rows that a profile drives count as no constant load."""
    study = diagnostics.study
    profiles = defaultdict(list)
    for profile in study.profiles:
        profiles[profile.network].append(profile)
    networks = as_networks(study.network)
    uses = Counter(network.source for network in networks)
    read: dict[Source, PandapowerNet] = {}
    one_phase = one_phase_entries(diagnostics)
    for index, network in enumerate(networks):
        key = ("network", index) if isinstance(study.network, tuple) else ("network",)
        with diagnostics.at(*key):
            if network.source not in read:
                read[network.source] = open_network(network.source)
            net = deepcopy(read[network.source]) if uses[network.source] > 1 else read[network.source]
            require_sound_tables(net)
            if faults := _switch_faults(net, network):
                for name, cause in faults.items():
                    diagnostics.fault(*key, name, cause=cause)
                continue
            _apply_changes(net, network)
            if _needs_split(study):
                _hold_taps(diagnostics, net)
            if network.phases is None:
                called = f"The network {network.label!r}" if len(networks) > 1 else "The network"
                if _default_phases(diagnostics, net, one_phase[network.label], called) == 3:
                    network = network.model_copy(update={"phases": 3})
            yield _checked_network(
                diagnostics, net, network, [*profiles[None], *profiles[network.label]], len(networks) > 1
            )


def _needs_split(study: Study) -> bool:
    """Return whether a study's limits may name feeders that exist only once its networks are split."""
    return study.split != "slack" and bool(study.limits.feeders or study.limits.shared)


def _hold_taps(diagnostics: Diagnostics, net: PandapowerNet) -> None:
    """Take the tap controllers out of service, since an island with one cannot be split, and say so."""
    if held := saved_tap_controllers(net).index.tolist():
        net.controller.loc[held, "in_service"] = False
        diagnostics.warnings.append(
            f"{named('controller', held)}: each tap stays at its tap_pos, since `limits` name feeders of a `split`, "
            "and an island with a tap controller cannot be split. To run it, remove `split` and put those limits on "
            "whole islands or on groups."
        )


def _default_phases(diagnostics: Diagnostics, net: PandapowerNet, one_phase: Sequence[str], called: str) -> int:
    """Return the phases of a network's load flow, given the entries on it that are on one phase, and note why.

    A three-phase network cannot be split, so limits on the feeders of a split keep a balanced one balanced.
    """
    study = diagnostics.study
    if is_unbalanced(net):
        reason = "it has asymmetric loads or generators"
    elif not one_phase:
        return 1
    elif _needs_split(study):
        diagnostics.warnings.append(
            f"{called} stays balanced, since `limits` name feeders of a `split`, and a three-phase network cannot be "
            "split. For `phases: 3`, remove `split` and put those limits on whole islands or on groups."
        )
        return 1
    else:
        reason = f"the study puts {listed(map(repr, one_phase))} on one phase"
    diagnostics.assumptions.append(
        f"{called} is solved in three phases, since {reason}. Its `phases: 1` gives a balanced load flow."
    )
    return 3


def _checked_network(
    diagnostics: Diagnostics, net: PandapowerNet, network: Network, profiles: Sequence[Profile], is_one_of_several: bool
) -> OpenedNetwork:
    """Check a network's data, split it into islands, and find what these do not supply."""
    limits = diagnostics.study.limits
    overrides = LimitOverrides(limits.min_voltage_pu, limits.max_voltage_pu, limits.max_loading_percent)
    profiles = [for_network(profile, net) for profile in profiles]
    undriven_warnings = list(_undriven_asymmetric_warnings(net, profiles))
    profiles = with_metered_elements(net, profiles)
    peak_scaling = _peak_scaling(net, profiles)
    profiled = rows_with_profile(net, network, profiles)
    driven = profiled | {table: rows.index.union(profiled.get(table, [])) for table, rows in peak_scaling.items()}
    controller_faults, warnings = controller_notes(net, driven)
    warnings += [*missing_profile_warnings(net, network, profiles), *undriven_warnings]
    if network.close_switches == "all" and net.switch.empty:
        warnings.append("`close_switches: all` has no effect, since the network has no switches.")
    if faults := [*data_faults(net, overrides), *option_faults(net), *controller_faults]:
        raise InputError(*faults, *refusals(net))
    enforce_generator_limits(net)
    _switch_on_driven_rows(net, network, profiles)
    consumption = nominal_consumption(net, {})
    at_peak = nominal_consumption(net, peak_scaling) if profiles else consumption
    set_power_aside(net, profiled)
    _zero_driven_rows(net, profiles)
    zero_sequence_ratio = network.zero_sequence_ratio if network.phases == 3 else None
    islands = split_islands(net, overrides, zero_sequence_ratio, to_be_cut=_needs_split(diagnostics.study))
    if faults := [fault for island in islands for fault in oversize_faults(island.network, at_peak)]:
        raise InputError(*faults)
    supplied = {bus for island in islands for bus in island.network.node_of_bus}
    cut_off = consumption[~consumption.bus.isin(supplied)]
    warnings += [*import_warnings(net), *idle_tap_warnings(net), *reactive_limit_warnings(net)]
    warnings += _phase_warnings(net, network)
    warnings += [warning for island in islands for warning in circulation_warnings(island.network)]
    if not network.is_from_pandapower and not network.is_from_simbench:
        warnings += _slack_bound_warnings(net, limits)
    if len(cut_off):
        warnings.append(unsupplied_warning(net, cut_off, supplied))
    diagnostics.warnings += [f"{network.label}: {warning}" if is_one_of_several else warning for warning in warnings]
    unsupplied = total_unsupplied(cut_off, network.label + SEPARATOR if is_one_of_several else "")
    return OpenedNetwork(network.label, net, islands, unsupplied)


def _phase_warnings(net: PandapowerNet, network: Network) -> Iterator[str]:
    """Say what a three-phase load flow assumes, or what a balanced one leaves out."""
    if network.phases == 3:
        yield from zero_sequence_warnings(net, network.zero_sequence_ratio)
        return
    if rows := [named(table, index) for table in ASYMMETRIC.values() if len(index := in_service(net, table).index)]:
        yield (
            f"With `phases: 1`, the load flow sums the phases of {' and '.join(rows)}. The worst phase's voltage and "
            "current are understated. Set `phases: 3` to see them."
        )
    if network.phases is None and "zero_sequence_ratio" in network.model_fields_set:
        yield "`zero_sequence_ratio` has no effect, since the load flow is balanced. Set the network's `phases: 3`."


def _slack_bound_warnings(net: PandapowerNet, limits: Limits) -> Iterator[str]:
    """Name the slacks' bounds on active power, unless the study limits that direction of flow itself.

    They are not enforced, since pandapower uses them only in an optimal power flow, and many are arbitrary.
    """
    slacks = in_service(net, "ext_grid").reindex(columns=["max_p_mw", "min_p_mw"])
    connections = (limits, *limits.feeders.values(), *limits.shared.values())
    for column, key, sign in (("max_p_mw", "import_kw", 1), ("min_p_mw", "export_kw", -1)):
        bounds_mw = pd.to_numeric(slacks[column], errors="coerce")
        bounds_mw = bounds_mw[(sign * bounds_mw).between(0, _UNBOUNDED_MW, inclusive="left")]
        if len(bounds_mw) and all(getattr(connection, key) is None for connection in connections):
            first_mw = bounds_mw.iloc[0]
            setting = f"limits.{key}" if len(slacks) == 1 else f"limits.feeders.NAME.{key}"
            yield (
                f"{named('ext_grid', bounds_mw.index)}: {column} is {first_mw:g}"
                f"{' in the first' if len(bounds_mw) > 1 else ''}. That is a bound for pandapower's optimal power "
                f"flow, which is neither kept nor checked here. If it limits the connection, set `{setting}` to "
                f"{1000 * abs(first_mw):.10g}."
            )


def _peak_scaling(net: PandapowerNet, profiles: Sequence[Profile]) -> dict[str, pd.Series]:
    """Return the factor on each driven row's power at its profile's peak, by table. It is 0 if `peak_kw` is set."""
    scaling: dict[str, dict[int, float]] = defaultdict(dict)
    for profile in profiles:
        rows = profile.elements or net[profile.table].index
        scaling[profile.table] |= dict.fromkeys(rows, 0.0 if profile.peak_kw else profile.peak_scaling)
    return {table: pd.Series(by_row, dtype=float) for table, by_row in scaling.items()}


def _undriven_asymmetric_warnings(net: PandapowerNet, profiles: Sequence[Profile]) -> Iterator[str]:
    """Warn if a profile drives all of `load` or `sgen`, and none drives the asymmetric rows beside them."""
    for balanced, table in ASYMMETRIC.items():
        drives_all = any(profile.table == balanced and not profile.elements for profile in profiles)
        rows = in_service(net, table).index
        if drives_all and len(rows) and all(profile.table != table for profile in profiles):
            yield (
                f"{named(table, rows)}: the power stays constant, since `table: {balanced}` drives only the balanced "
                f"rows. Add a profile with `table: {table}`."
            )


def _switch_faults(net: PandapowerNet, network: Network) -> dict[str, str]:
    """Return a fault for each of the network's keys that lists a switch which does not exist."""
    to_close = () if network.close_switches == "all" else network.close_switches
    return {
        key: _no_such_switch(net, unknown)
        for key, switches in (("open_switches", network.open_switches), ("close_switches", to_close))
        if (unknown := [switch for switch in switches if switch not in net.switch.index])
    }


def _no_such_switch(net: PandapowerNet, unknown: list[int]) -> str:
    if net.switch.empty:
        return "the network has no switches. Remove this key."
    indices = f"{net.switch.index.min()} to {net.switch.index.max()}"
    return (
        f"the network has no {named('switch', unknown)}. Give indices of its table `switch`, which run from {indices}."
    )


def _apply_changes(net: PandapowerNet, network: Network) -> None:
    if network.ignore_controllers:
        net.controller["in_service"] = False
    if network.close_switches:
        to_close = net.switch.index if network.close_switches == "all" else list(network.close_switches)
        net.switch.loc[to_close, "closed"] = True
    if network.open_switches:
        net.switch.loc[list(network.open_switches), "closed"] = False
    if network.slack_voltage_pu is not None:
        net.ext_grid["vm_pu"] = network.slack_voltage_pu


def _switch_on_driven_rows(net: PandapowerNet, network: Network, profiles: Sequence[Profile]) -> None:
    """Set `scaling` from 0 to 1 in the rows that a profile switches on, so that every check counts them."""
    # pandapower ships mv_oberrhein in its load case, with all generation at 0. No user has switched that off.
    load_cases = [name for name in ("load", "sgen") if network.is_from_pandapower and not net[name].scaling.any()]
    for profile in profiles:
        if profile.switch_on or profile.table in load_cases:
            table = net[profile.table]
            table.loc[table.index.isin(profile.elements or table.index) & (table.scaling == 0), "scaling"] = 1.0


def _zero_driven_rows(net: PandapowerNet, profiles: Sequence[Profile]) -> None:
    """Take the rows that the profiles drive out of the network's constant power."""
    for name in {profile.table for profile in profiles}:
        net[name][GIVEN_SCALING] = net[name].scaling
    for profile in profiles:
        table = net[profile.table]
        table.loc[table.index.isin(profile.elements or table.index), "scaling"] = 0.0


@dataclass(frozen=True, eq=False)
class Split:
    """A grid's islands, cut into the feeders that the study's `split` asks for. Every bus is in one feeder."""

    islands: StudyGrid  # with a feeder for each island
    grid: StudyGrid  # with a feeder for each cut
    island_of_feeder: list[int]
    cuts: list[Cut | None]  # None for an island that stays whole

    @classmethod
    def of(cls, islands: StudyGrid, split: Literal["transformer", "feeder"]) -> "Split":
        """Cut every island that can be cut. Unless the cuts' names are unique, each starts with that of its island."""
        parts: list[tuple[int, Cut | None]] = []
        for island, network in enumerate(islands.networks):
            if isinstance(network, RadialNetwork) and not network.tap_changers:
                parts += [(island, cut) for cut in cut_island(network, split)]
            else:
                parts.append((island, None))
        names = [cut.name if cut else islands.names[island] for island, cut in parts]
        if len(set(names)) < len(names):
            names = [islands.names[island] + (f"/{cut.name}" if cut else "") for island, cut in parts]
        grid = replace(
            islands,
            names=names,
            networks=[cut.network if cut else islands.networks[island] for island, cut in parts],
            references=[islands.references[island] for island, _ in parts],
        )
        return cls(islands, grid, island_of_feeder=[island for island, _ in parts], cuts=[cut for _, cut in parts])

    @property
    def warnings(self) -> list[str]:
        """A warning that names the islands which stay whole, if there are any."""
        whole = [repr(name) for name, cut in zip(self.grid.names, self.cuts, strict=True) if cut is None]
        cause = "`split` cuts only radial, balanced networks with one slack, fixed taps and loads of constant power"
        return [f"{cause}. So each of these stays one feeder: {listed(whole)}."] if whole else []

    def in_use(self, assemblies: Sequence[Assembly]) -> tuple[StudyGrid, list[Assembly], list[Trunk | None]]:
        """Return the feeders that have a load or a device, their assemblies and their trunks.

        The other feeders become part of the trunk. An island that has nothing at all keeps one feeder.
        """
        used: list[list[int]] = [[] for _ in self.islands.names]
        for feeder, (network, assembly) in enumerate(zip(self.grid.networks, assemblies, strict=True)):
            if assembly.sources or assembly.port_of or network.load_kva.any():
                used[self.island_of_feeder[feeder]].append(feeder)
        used = [feeders or [self.island_of_feeder.index(island)] for island, feeders in enumerate(used)]
        trunks = [self._trunk(island, feeders) for island, feeders in enumerate(used)]
        kept = [feeder for feeders in used for feeder in feeders]
        grid = replace(
            self.grid,
            names=[self.grid.names[feeder] for feeder in kept],
            networks=[self.grid.networks[feeder] for feeder in kept],
            references=[self.grid.references[feeder] for feeder in kept],
        )
        return grid, [assemblies[feeder] for feeder in kept], [trunks[self.island_of_feeder[n]] for n in kept]

    def _trunk(self, island: int, feeders: Sequence[int]) -> Trunk | None:
        """Return an island's network upstream of its feeders, with a port at each one's head; None if it is whole."""
        network = self.islands.networks[island]
        if not (cuts := [cut for feeder in feeders if (cut := self.cuts[feeder])]):
            return None
        assert isinstance(network, RadialNetwork)
        bus_of_node = {node: bus for bus, node in network.node_of_bus.items()}
        heads = Ports.at(np.array([bus_of_node[cut.head] for cut in cuts], dtype=np.int64))
        return Trunk(self.islands.names[island], network, Wiring(trunk_above(network, cuts), (), heads))
