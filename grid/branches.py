"""Read the bus and branch model that pandapower derives from a network's tables.

Building on that model, rather than on the tables, brings switches, taps, the transformer's T model and every unit
conversion along exactly as `runpp` sees them.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandapower
import pandas as pd
from pandapower.pypower import idx_brch, idx_bus
from pandapower.pypower.makeYbus import branch_vectors
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from codispatch.grid.branch_model import Branches, BranchModel, Buses
from codispatch.grid.library import PandapowerNet, quiet_pandapower
from codispatch.grid.subnet import part_in_service
from codispatch.grid.switches import RatedSwitches, SeriesSwitch, rated_switches
from codispatch.grid.unbalanced import phase_load_kva, source_impedance, with_zero_sequence, zero_sequence_admittance
from codispatch.model.arrays import BoolArray, FloatArray
from codispatch.model.errors import InputError

_PARAMETERS = [idx_brch.BR_R, idx_brch.BR_X, idx_brch.BR_G, idx_brch.BR_B, idx_brch.TAP]
_WINDING_ENDS = (0, 1, 1)  # Where each winding of a three-winding transformer meets its bus; the other end is the star.


def branch_model(net: PandapowerNet, zero_sequence_ratio: float | None = None) -> BranchModel:
    """Let pandapower build its model of the network, and read it. Raise `InputError` if pandapower cannot.

    With a `zero_sequence_ratio`, the model has three phases.
    """
    try:
        net = part_in_service(net)
        switches = rated_switches(net)
        net.switch.loc[switches.ideal_branches, "z_ohm"] = 1.0  # Any impedance keeps their buses apart.
        # Only the model is wanted, and it is built before the first iteration.
        with quiet_pandapower(), suppress(pandapower.LoadflowNotConverged, FloatingPointError):
            pandapower.runpp(net, init="flat", max_iteration=1)
        return _read_model(net, switches, zero_sequence_ratio)
    except Exception as error:  # pandapower raises whatever a faulty table happens to cause.
        raise InputError(
            f"pandapower cannot model the network ({type(error).__name__}: {error}). "
            "Check it with pandapower.diagnostic."
        ) from None


def _read_model(net: PandapowerNet, switches: RatedSwitches, zero_sequence_ratio: float | None) -> BranchModel:
    """Read the supplied part of the model that `runpp` has left in the network."""
    lookup = net._pd2ppc_lookups["bus"]
    supplied = net._ppc["bus"][:, idx_bus.BUS_TYPE] != idx_bus.NONE
    base_kv = net._ppc["bus"][:, idx_bus.BASE_KV]
    branches = _branches(net, supplied, switches.ideal_branches)
    buses = _buses(net, branches)
    if zero_sequence_ratio is not None:
        net = with_zero_sequence(net, zero_sequence_ratio)
        branches = replace(branches, zero_admittance=zero_sequence_admittance(net, branches, base_kv))
        impedance = np.zeros((len(buses), 3), dtype=complex)
        impedance[lookup[net.ext_grid.bus]] = source_impedance(net)
        buses = replace(buses, load_kva=phase_load_kva(net, buses.load_kva[:, 0], lookup), source_impedance=impedance)
    return BranchModel(
        branches=Branches.join([branches, _series_switches(branches, switches.in_series, base_kv)]),
        buses=buses,
        inner_bus={int(b): int(lookup[b]) for b in net.bus.index[net.bus.in_service] if supplied[lookup[b]]},
        zero_sequence_ratio=zero_sequence_ratio,
    )


def _buses(net: PandapowerNet, branches: Branches) -> Buses:
    """Return the balanced model of every inner bus. An `xward` holds the voltage at the end of its own branch."""
    table, lookup = net._ppc["bus"], net._pd2ppc_lookups["bus"]
    generation_kw = np.bincount(lookup[net.gen.bus], 1000 * net.gen.p_mw * net.gen.scaling, len(table))
    held_pu = np.full(len(table), np.nan)
    held_pu[lookup[net.gen.bus]] = net.gen.vm_pu
    for row in np.flatnonzero(np.char.startswith(branches.name, "xward")):
        held_pu[branches.ends[row, 1]] = net.xward.vm_pu[int(branches.name[row].split()[1])]
    source_pu = np.full(len(table), np.nan, dtype=complex)
    angle = np.radians(net.ext_grid.va_degree) * bool(net._options["calculate_voltage_angles"])
    source_pu[lookup[net.ext_grid.bus]] = net.ext_grid.vm_pu * np.exp(1j * angle)
    switches = tuple(branches.ends[branches.is_ideal].T)
    _, busbar = connected_components(
        coo_array((np.ones(len(switches[0])), switches), (len(table),) * 2), directed=False
    )
    zip_shares = table[:, [[idx_bus.CID_P, idx_bus.CID_Q], [idx_bus.CZD_P, idx_bus.CZD_Q]]]
    zip_shares[~np.isnan(source_pu)] = 0  # pandapower's import takes a slack's own load at its nominal power.
    return Buses(
        busbar=busbar.astype(np.int64),
        shunt=1000 * (table[:, idx_bus.GS] + 1j * table[:, idx_bus.BS]),
        load_kva=1000 * (table[:, [idx_bus.PD]] + 1j * table[:, [idx_bus.QD]]),
        is_unbalanced=np.isin(np.arange(len(table)), lookup[[*net.asymmetric_load.bus, *net.asymmetric_sgen.bus]]),
        zip_shares=zip_shares,
        generation_kw=generation_kw.astype(float),
        held_pu=np.where(np.isnan(source_pu), held_pu, np.nan),
        source_pu=source_pu,
        source_impedance=np.zeros((len(table), 1), dtype=complex),
    )


def _series_switches(branches: Branches, switches: list[SeriesSwitch], base_kv: FloatArray) -> Branches:
    """Return a copy of the branch, or the winding, behind each rated switch, with the switch's name and rating."""
    supplied = set(branches.name.tolist())
    switches = [switch for switch in switches if switch.branch in supplied]
    rows = np.zeros(len(switches), dtype=np.int64)
    rating_ka = np.full((len(switches), 2), np.inf)
    for number, switch in enumerate(switches):
        own_rows = np.flatnonzero(branches.name == switch.branch)
        if switch.end is not None and len(own_rows) == len(_WINDING_ENDS):
            rows[number], rating_ka[number, _WINDING_ENDS[switch.end]] = own_rows[switch.end], switch.rating_ka
        else:
            rows[number], rating_ka[number, switch.end] = own_rows[0], switch.rating_ka
    return replace(
        branches.take(rows),
        name=np.array([f"switch {switch.index}" for switch in switches], dtype=str),
        rating_kva=1000 * np.sqrt(3) * base_kv[branches.ends[rows]] * rating_ka,
        max_loading=np.ones(len(rows)),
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
        rating_ka[first:last] = _rating_ka(kind, rows)
        rows = pd.concat([rows] * len(_WINDING_ENDS)) if kind == "trafo3w" else rows
        names[first:last] = [f"{kind} {index}" for index in rows.index]
        if "max_loading_percent" in rows:
            max_loading[first:last] = pd.to_numeric(rows.max_loading_percent, errors="coerce").to_numpy(float) / 100
    rating_kva = 1000 * np.sqrt(3) * net._ppc["bus"][ends, idx_bus.BASE_KV] * rating_ka
    branches = Branches(
        name=names.astype(str),
        conductor=names.astype(str),
        ends=ends,
        admittance=admittance,
        zero_admittance=np.zeros_like(admittance),
        tap=tap,
        shift_degree=shift_degree,
        rating_kva=np.where(rating_kva > 0, rating_kva, np.inf),
        max_loading=np.where((max_loading > 0) & np.isfinite(max_loading), max_loading, 1),
        is_ideal=np.isin(names.astype(str), [f"switch {index}" for index in ideal_switches]),
    )
    return branches.take((table[:, idx_brch.BR_STATUS] > 0) & supplied[ends].all(axis=1))


def _rating_ka(kind: str, rows: pd.DataFrame) -> FloatArray | float:
    """Return the rated current at the ends of a table's branches. Three-winding transformers come side by side."""
    if kind == "line":
        return (rows.max_i_ka * rows.df * rows.parallel).to_numpy(float)[:, None]
    if kind == "trafo":
        rated_mva = (rows.sn_mva * rows.df * rows.parallel).to_numpy(float)[:, None]
        return rated_mva / (np.sqrt(3) * rows[["vn_hv_kv", "vn_lv_kv"]].to_numpy(float))
    if kind == "trafo3w":
        rating_ka = np.full((len(_WINDING_ENDS), len(rows), 2), np.inf)
        for winding, (side, end) in enumerate(zip(("hv", "mv", "lv"), _WINDING_ENDS, strict=True)):
            rating_ka[winding, :, end] = rows[f"sn_{side}_mva"] / (np.sqrt(3) * rows[f"vn_{side}_kv"])
        return rating_ka.reshape(-1, 2)
    return rows.in_ka.to_numpy(float)[:, None] if kind == "switch" else np.inf
