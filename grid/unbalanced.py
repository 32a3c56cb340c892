"""What a three-phase load flow needs beyond the balanced model: zero-sequence data, and the load on each phase.

Impedances and admittances are per unit on a base of 1 kVA.
"""

from collections.abc import Iterator
from copy import copy
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from pandapower.topology import create_nxgraph

from codispatch.grid.branch_model import Branches
from codispatch.grid.library import PandapowerNet
from codispatch.grid.unsupported import column_of, in_service, named, numbers_of
from codispatch.model.arrays import ComplexArray, FloatArray, IntArray
from codispatch.model.limits import MOST_LOW_VOLTAGE_KV

ASYMMETRIC_SIGN = {"asymmetric_load": 1, "asymmetric_sgen": -1}
_BALANCED_ONLY = {
    "gen": "a generator that controls voltage",
    "trafo3w": "a three-winding transformer",
    "impedance": "an impedance",
    "ward": "a ward equivalent",
    "xward": "an extended ward equivalent",
}


def is_unbalanced(net: PandapowerNet) -> bool:
    """Return whether a network has loads or generators that are given phase by phase."""
    return any(len(in_service(net, table)) for table in ASYMMETRIC_SIGN)


def three_phase_faults(net: PandapowerNet) -> Iterator[str]:
    """Name what has no three-phase model here, and zero-sequence data that cannot be right."""
    loads, trafos, lines = (in_service(net, table) for table in ("load", "trafo", "line"))
    is_dependent = loads.filter(regex="^const_[zi]_").fillna(0).ne(0).any(axis=1)
    is_dependent &= bool(net.user_pf_options.get("voltage_depend_loads", True))
    group = _vector_group(trafos)
    is_known = group.str.fullmatch("(d|yn?|zn?){2}").astype(bool)
    if not is_known.all():
        yield f"{named('trafo', trafos.index[~is_known])}: the vector_group is unknown. Write it as in Dyn5 or YNyn0."
    is_low_voltage = is_known & (trafos.vn_lv_kv <= MOST_LOW_VOLTAGE_KV)
    refused = [(table, in_service(net, table).index, what) for table, what in _BALANCED_ONLY.items()]
    refused += [(table, _in_delta(net, table), "a connection in delta") for table in ASYMMETRIC_SIGN]
    refused += [
        ("load", loads.index[is_dependent], "a load that depends on voltage"),
        ("trafo", trafos.index[is_low_voltage & ~group.str.endswith("n")], "a low-voltage winding without a neutral"),
    ]
    for table, rows, what in refused:
        if len(rows):
            yield (
                f"{named(table, rows)}: {what} is not supported in a three-phase load flow. Take it out, or set the "
                "network's `phases: 1` for a balanced one."
            )
    is_unknown = ~(numbers_of(trafos, "vk0_percent") > 0) | ~(numbers_of(trafos, "mag0_percent") > 0)
    if len(rows := trafos.index[is_low_voltage & (group == "yyn") & is_unknown]):
        yield (
            f"{named('trafo', rows)}: the zero-sequence impedance of a Yyn transformer has no typical value. "
            "Give its vk0_percent and mag0_percent."
        )
    if len(rows := trafos.index[numbers_of(trafos, "vkr0_percent") > _vk0_percent(trafos)]):
        yield f"{named('trafo', rows)}: vkr0_percent is above vk0_percent, of which it is the real part. Correct it."
    for column in ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"):
        is_given = column_of(lines, column).notna()
        if len(rows := lines.index[is_given & ~(numbers_of(lines, column) >= 0)]):
            yield f"{named('line', rows)}: {column} must be a number from 0. Correct it, or leave it empty."


def zero_sequence_warnings(net: PandapowerNet, ratio: float) -> list[str]:
    """Name the lines and transformers whose zero-sequence impedance is a typical value."""
    lines, trafos = in_service(net, "line"), in_service(net, "trafo")
    warnings = []
    if len(rows := lines.index[_lacks_zero_sequence(lines)]):
        warnings.append(
            f"r0_ohm_per_km or x0_ohm_per_km is missing for {named('line', rows)}. The zero-sequence impedance is "
            f"taken as {ratio:g} times the positive-sequence one, which the network's `zero_sequence_ratio` changes."
        )
    if len(rows := trafos.index[~(numbers_of(trafos, "vk0_percent") > 0)]):
        warnings.append(
            f"There is no vk0_percent for {named('trafo', rows)}. The zero-sequence impedance is taken as equal to "
            "the positive-sequence one, as in a Dyn transformer."
        )
    if len(rows := _in_delta(net, "load").tolist()):
        warnings.append(f"{named('load', rows)}: a balanced load in delta is taken as one between phases and neutral.")
    return warnings


def with_zero_sequence(net: PandapowerNet, ratio: float) -> PandapowerNet:
    """Copy a network with complete zero-sequence data, in the simplest form that has the same effect.

    A YNyn transformer passes zero-sequence current. Every other one becomes a Dyn whose `vk0_percent` is all that the
    low-voltage side sees, with the neutral's impedance and a Yyn's magnetising impedance. One that is fed from its
    low-voltage side counts as a YNyn, since load between phase and neutral needs an earthed star point on its level.
    """
    net = copy(net)
    lines, trafos = net.line, net.trafo
    lacking = _lacks_zero_sequence(lines)
    net["line"] = lines.assign(
        r0_ohm_per_km=numbers_of(lines, "r0_ohm_per_km").fillna(0).mask(lacking, ratio * lines.r_ohm_per_km),
        x0_ohm_per_km=numbers_of(lines, "x0_ohm_per_km").fillna(0).mask(lacking, ratio * lines.x_ohm_per_km),
        c0_nf_per_km=numbers_of(lines, "c0_nf_per_km").fillna(lines.c_nf_per_km),
    )
    group = _vector_group(trafos).mask(_feeds_unearthed_level(net), "ynyn")
    total, resistive = _vk0_percent(trafos), numbers_of(trafos, "vkr0_percent")
    resistive = resistive.where(resistive > 0, trafos.vkr_percent * total / trafos.vk_percent)
    impedance = _phasor(total, resistive)
    r_over_x = numbers_of(trafos, "mag0_rx").fillna(0)
    magnetising = total * numbers_of(trafos, "mag0_percent").fillna(0) / 100 * (r_over_x + 1j) / np.hypot(r_over_x, 1)
    impedance += np.where(group == "yyn", magnetising, 0)
    neutral_ohm = numbers_of(trafos, "rn_ohm").fillna(0) + 1j * numbers_of(trafos, "xn_ohm").fillna(0)
    # Three times the zero-sequence current flows through it. pandapower puts that of a YNyn on the high-voltage side.
    earthed_kv = trafos.vn_hv_kv.where(_vector_group(trafos) == "ynyn", trafos.vn_lv_kv)
    impedance += np.asarray(3 * neutral_ohm * 100 * trafos.sn_mva / earthed_kv**2)
    net["trafo"] = trafos.assign(
        vector_group=np.where(group == "ynyn", "YNyn", "Dyn"),
        vk0_percent=np.abs(impedance),
        vkr0_percent=impedance.real,
        mag0_percent=1e12,  # pandapower puts this in parallel with most of vk0_percent, even behind a delta.
        **{"mag0_rx": 0.0, "si0_hv_partial": 0.9, "rn_ohm": 0.0, "xn_ohm": 0.0},
    )
    return net


def zero_sequence_admittance(net: PandapowerNet, branches: Branches, base_kv: FloatArray) -> ComplexArray:
    """Return each branch's zero-sequence admittance, shape (B, 2, 2), from the data of `with_zero_sequence`."""
    admittance = branches.admittance.copy()  # That of a switch is the same in every sequence.
    index = np.array([int(name.split()[1]) for name in branches.name.tolist()], dtype=np.int64)
    is_line, is_trafo = (np.char.startswith(branches.name, table) for table in ("line", "trafo"))
    lines, trafos = net.line.loc[index[is_line]], net.trafo.loc[index[is_trafo]]

    base_ohm = 1000 * base_kv[branches.ends[is_line, 0]] ** 2
    series = base_ohm * lines.parallel / (lines.length_km * (lines.r0_ohm_per_km + 1j * lines.x0_ohm_per_km))
    capacitance_f = 1e-9 * lines.c0_nf_per_km * lines.length_km * lines.parallel
    half_shunt = 2j * np.pi * net.f_hz * capacitance_f / 2 * base_ohm
    admittance[is_line] = np.array([[series + half_shunt, -series], [-series, series + half_shunt]]).transpose(2, 0, 1)

    # Scaling the positive sequence's series admittance brings the tap's effect along.
    tap, passes = branches.tap[is_trafo], (trafos.vector_group == "YNyn").to_numpy()
    scale = _phasor(trafos.vk_percent, trafos.vkr_percent) / _phasor(trafos.vk0_percent, trafos.vkr0_percent)
    series = -admittance[is_trafo, 0, 1] * tap * scale
    across = -passes.astype(float) * series / tap
    admittance[is_trafo] = np.array([[-across / tap, across], [across, series]]).transpose(2, 0, 1)
    return admittance


def source_impedance(net: PandapowerNet) -> ComplexArray:
    """Return each slack's impedance by sequence, from its short-circuit data; zero without. Shape (slacks, 3).

    In an island with asymmetric rows, the set-point is the voltage behind that impedance, as in OpenDSS. Any other
    island leaves out the positive sequence's, so that balanced load gives the same result on one phase as on three.
    """
    slacks = net.ext_grid
    r_over_x = numbers_of(slacks, "rx_max").fillna(0.1)
    reactance = (1e-3 / numbers_of(slacks, "s_sc_max_mva").where(lambda mva: mva > 0)).fillna(0) / np.hypot(r_over_x, 1)
    negative = reactance * (r_over_x + 1j)
    zero = reactance * numbers_of(slacks, "x0x_max").fillna(1) * (numbers_of(slacks, "r0x0_max").fillna(r_over_x) + 1j)
    return np.column_stack([negative, negative, zero])


def phase_load_kva(net: PandapowerNet, total_kva: ComplexArray, inner_bus: IntArray) -> ComplexArray:
    """Divide the load of each inner bus among the phases. Shape (N, 3)."""
    unbalanced_kva = np.zeros((len(total_kva), 3), dtype=complex)
    for table, sign in ASYMMETRIC_SIGN.items():
        rows = net[table][net[table].bus.map(net.bus.in_service).astype(bool)]
        power_mva = np.column_stack([rows[f"p_{phase}_mw"] + 1j * rows[f"q_{phase}_mvar"] for phase in "abc"])
        np.add.at(unbalanced_kva, inner_bus[rows.bus], 1000 * sign * rows.scaling.to_numpy(float)[:, None] * power_mva)
    return unbalanced_kva + (total_kva - unbalanced_kva.sum(axis=1))[:, None] / 3


def _in_delta(net: PandapowerNet, table: str) -> Any:
    rows = in_service(net, table)
    return rows.index[column_of(rows, "type").isin(["delta"])]


def _vk0_percent(trafos: pd.DataFrame) -> Any:
    return numbers_of(trafos, "vk0_percent").where(lambda percent: percent > 0, trafos.vk_percent)


def _lacks_zero_sequence(lines: pd.DataFrame) -> Any:
    resistance, reactance = numbers_of(lines, "r0_ohm_per_km"), numbers_of(lines, "x0_ohm_per_km")
    return ~(resistance + reactance > 0)


def _vector_group(trafos: pd.DataFrame) -> Any:
    """Return the vector groups in lower case and without their clock numbers. An empty one counts as Dyn."""
    written = column_of(trafos, "vector_group").astype(object).fillna("").astype(str)
    return written.str.lower().str.replace(r"[^a-z]", "", regex=True).replace(["", "nan", "none"], "dyn")


def _feeds_unearthed_level(net: PandapowerNet) -> Any:
    """Mark the transformers whose high-voltage side has no slack, and no low-voltage side of another, to earth it."""
    levels = nx.connected_components(create_nxgraph(net, include_trafos=False))
    earthed = {*net.ext_grid.bus, *net.trafo.lv_bus}
    return net.trafo.hv_bus.isin([bus for level in levels if earthed.isdisjoint(level) for bus in level])


def _phasor(magnitude: Any, real_part: Any) -> ComplexArray:
    return np.asarray(real_part + 1j * np.sqrt(magnitude**2 - real_part**2), dtype=complex)
