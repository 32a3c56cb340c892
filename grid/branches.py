"""Read the bus and branch model that pandapower derives from a network's tables.

Building on that model, rather than on the tables, brings switches, taps, the transformer's T model and every unit
conversion along exactly as `runpp` sees them.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandapower
import pandas as pd
from pandapower.pypower import idx_brch, idx_bus
from pandapower.pypower.makeYbus import branch_vectors

from codispatch.grid.library import PandapowerNet, quiet_pandapower
from codispatch.grid.subnet import part_in_service
from codispatch.grid.switches import RatedSwitches, SeriesSwitch, rated_switches
from codispatch.grid.unsupported import named
from codispatch.model.arrays import ArrayTable, BoolArray, ComplexArray, FloatArray, IntArray
from codispatch.model.errors import InputError

_PARAMETERS = [idx_brch.BR_R, idx_brch.BR_X, idx_brch.BR_G, idx_brch.BR_B, idx_brch.TAP]


@dataclass(frozen=True, eq=False)
class Branches(ArrayTable):
    """B branches in service, on a base of 1 kVA. Where there are two ends, the from-end comes first."""

    name: np.ndarray[tuple[int], np.dtype[np.str_]]
    ends: IntArray  # (B, 2)
    admittance: ComplexArray  # (B, 2, 2), without the phase shift, which changes no flow in a radial network
    tap: FloatArray  # at the from-end
    shift_degree: FloatArray
    rating_kva: FloatArray  # (B, 2)
    max_loading: FloatArray
    is_ideal: BoolArray  # A switch without impedance, whose admittance is only a stand-in.
    is_series_switch: BoolArray  # The row repeats a branch, with the name and the rating of a switch on it.


@dataclass(frozen=True, eq=False)
class BranchModel:
    """The buses and branches of a network as pandapower models them.

    Its inner buses differ from the user's: closed switches without a rating fuse buses, and open line ends add some.
    """

    branches: Branches
    inner_bus: dict[int, int]  # of each supplied bus of the network
    shunt: ComplexArray
    load_kva: ComplexArray
    faults: tuple[str, ...] = ()


def branch_model(net: PandapowerNet) -> BranchModel:
    """Let pandapower build its model of the network, and read it. Raise `InputError` if pandapower cannot."""
    try:
        net = part_in_service(net)
        switches = rated_switches(net)
        net.switch.loc[switches.ideal_branches, "z_ohm"] = 1.0  # Any impedance keeps their buses apart.
        # Only the model is wanted, and it is built before the first iteration.
        with quiet_pandapower(), suppress(pandapower.LoadflowNotConverged, FloatingPointError):
            pandapower.runpp(net, init="flat", max_iteration=1)
        return _read_model(net, switches)
    except Exception as error:  # pandapower raises whatever a faulty table happens to cause.
        raise InputError(
            f"pandapower cannot model the network ({type(error).__name__}: {error}). "
            "Check it with pandapower.diagnostic."
        ) from None


def _read_model(net: PandapowerNet, switches: RatedSwitches) -> BranchModel:
    """Read the supplied part of the model that `runpp` has left in the network."""
    bus = net._ppc["bus"]
    lookup = net._pd2ppc_lookups["bus"]
    supplied = bus[:, idx_bus.BUS_TYPE] != idx_bus.NONE
    branches = _branches(net, supplied, switches.ideal_branches)
    in_loops = (
        f"{named('switch', switches.in_loops)}: it joins parallel branches or switches, so a radial load flow cannot "
        "tell its current. Open it with `open_switches`, or empty its in_ka to leave its loading unchecked."
    )
    return BranchModel(
        branches=Branches.join([branches, _series_switches(branches, switches.in_series, bus[:, idx_bus.BASE_KV])]),
        inner_bus={int(b): int(lookup[b]) for b in net.bus.index[net.bus.in_service] if supplied[lookup[b]]},
        shunt=1000 * (bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]),
        load_kva=1000 * (bus[:, idx_bus.PD] + 1j * bus[:, idx_bus.QD]),
        faults=(in_loops,) if switches.in_loops else (),
    )


def _series_switches(branches: Branches, switches: list[SeriesSwitch], base_kv: FloatArray) -> Branches:
    """Return a copy of the branch behind each rated switch, with the switch's name and rating."""
    row_of = {name: row for row, name in enumerate(branches.name.tolist())}
    switches = [switch for switch in switches if switch.branch in row_of]
    rows = branches.take(np.array([row_of[switch.branch] for switch in switches], dtype=np.int64))
    rating_ka = np.array([np.where(switch.at_ends, switch.rating_ka, np.inf) for switch in switches]).reshape(-1, 2)
    return replace(
        rows,
        name=np.array([f"switch {switch.index}" for switch in switches], dtype=str),
        rating_kva=1000 * np.sqrt(3) * base_kv[rows.ends] * rating_ka,
        max_loading=np.ones(len(rows)),
        is_series_switch=np.ones(len(rows), dtype=bool),
    )


def _branches(net: PandapowerNet, supplied: BoolArray, ideal_switches: list[int]) -> Branches:
    """Return the supplied branches with their admittances and ratings. A branch with invalid data gets NaN."""
    table = net._ppc["branch"].real.copy()
    ends = table[:, [idx_brch.F_BUS, idx_brch.T_BUS]].astype(np.int64)
    shift_degree = table[:, idx_brch.SHIFT].copy()
    table[:, idx_brch.SHIFT] = 0
    broken = ~np.isfinite(table[:, _PARAMETERS]).all(axis=1) | ~table[:, _PARAMETERS[:2]].any(axis=1)
    table[np.ix_(broken, _PARAMETERS)] = 1
    to_to, from_from, from_to, to_from = branch_vectors(table, len(table))
    admittance = 1000 * net._ppc["baseMVA"] * np.array([[from_from, from_to], [to_from, to_to]]).transpose(2, 0, 1)
    admittance[broken] = np.nan
    tap = np.where(table[:, idx_brch.TAP] == 0, 1, table[:, idx_brch.TAP])

    names = np.empty(len(table), object)
    rating_ka = np.full(ends.shape, np.inf)
    max_loading = np.ones(len(table))
    for kind, (first, last) in dict(net._pd2ppc_lookups["branch"]).items():
        rows = net[kind][net._impedance_bb_switches] if kind == "switch" else net[kind]
        names[first:last] = [f"{kind} {index}" for index in rows.index]
        if kind == "line":
            rating_ka[first:last] = (rows.max_i_ka * rows.df * rows.parallel).to_numpy(float)[:, None]
        if kind == "trafo":
            rated_mva = (rows.sn_mva * rows.df * rows.parallel).to_numpy(float)[:, None]
            rating_ka[first:last] = rated_mva / (np.sqrt(3) * rows[["vn_hv_kv", "vn_lv_kv"]].to_numpy(float))
        if kind == "switch":
            rating_ka[first:last] = rows.in_ka.to_numpy(float)[:, None]
        if "max_loading_percent" in rows:
            max_loading[first:last] = pd.to_numeric(rows.max_loading_percent, errors="coerce").to_numpy(float) / 100
    rating_kva = 1000 * np.sqrt(3) * net._ppc["bus"][ends, idx_bus.BASE_KV] * rating_ka
    branches = Branches(
        name=names.astype(str),
        ends=ends,
        admittance=admittance,
        tap=tap,
        shift_degree=shift_degree,
        rating_kva=np.where(rating_kva > 0, rating_kva, np.inf),
        max_loading=np.where((max_loading > 0) & np.isfinite(max_loading), max_loading, 1),
        is_ideal=np.isin(names.astype(str), [f"switch {index}" for index in ideal_switches]),
        is_series_switch=np.zeros(len(table), dtype=bool),
    )
    return branches.take((table[:, idx_brch.BR_STATUS] > 0) & supplied[ends].all(axis=1))
