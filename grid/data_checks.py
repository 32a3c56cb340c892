"""Find values in a network's tables that cannot be right. Rows out of service are not judged."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from codispatch.grid.islands import DEFAULT_VOLTAGE_PU, LimitOverrides, stated_voltage_limit_pu
from codispatch.grid.library import PandapowerNet
from codispatch.grid.unsupported import AT_A_BUS, BRANCH_ENDS, SWITCHED_TABLE, column_of, in_service, named, numbers_of
from codispatch.model.errors import InputError

_BUS_COLUMNS = {**BRANCH_ENDS, **dict.fromkeys((*AT_A_BUS, "ext_grid"), ("bus",))}
_SAME_VOLTAGE = 0.01  # The relative difference up to which two buses are on one voltage level.
_OFF_NOMINAL = 0.19  # A winding of 433 V on a bus of 380 V is real, and one of 480 V on 400 V is a mistake.
_AMPERES = (20, 5000)  # No conductor carries so many kA. Still larger numbers stand for "no limit".
_NO_LIMIT_MVA = (9900, 99.999)  # What stands for an unrated branch in a network that came from MATPOWER.
_MOST_WINDING_KA = 50
_MOST_KM_PER_KV = 50


@dataclass(frozen=True)
class _Range:
    """The values that a column may hold. A value that is empty, infinite or text lies in no range."""

    words: str
    holds: Callable[[Any], Any]


_NUMBER = _Range("a number", np.isfinite)
_POSITIVE = _Range("above 0", lambda value: value > 0)
_NOT_NEGATIVE = _Range("0 or more", lambda value: value >= 0)
_COUNT = _Range("a whole number from 1", lambda value: (value >= 1) & (value % 1 == 0))
_DERATING = _Range("a factor above 0 and up to 2, such as 1", lambda value: (value > 0) & (value <= 2))
_POWER = {"p_mw": _NUMBER, "q_mvar": _NUMBER, "scaling": _NOT_NEGATIVE}
_POWER_BY_PHASE = {
    **{column.format(phase): _NUMBER for column in ("p_{}_mw", "q_{}_mvar") for phase in "abc"},
    "scaling": _NOT_NEGATIVE,
}
_VOLTAGE = _Range("in per unit, from 0.5 to 1.5", lambda value: (value >= 0.5) & (value <= 1.5))
_WARD = dict.fromkeys(("ps_mw", "qs_mvar", "pz_mw", "qz_mvar"), _NUMBER)
_SIDES = ("hv", "mv", "lv")
_RANGES = {
    "bus": {"vn_kv": _Range("in kV, above 0 and up to 1500", lambda value: (value > 0) & (value <= 1500))},
    "line": {
        "length_km": _POSITIVE,
        "max_i_ka": _Range("above 0 (99999 for a line without a limit)", _POSITIVE.holds),
        **dict.fromkeys(("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "g_us_per_km"), _NOT_NEGATIVE),
        "df": _DERATING,
        "parallel": _COUNT,
    },
    "trafo": {
        **dict.fromkeys(("sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent"), _POSITIVE),
        **dict.fromkeys(("vkr_percent", "pfe_kw"), _NOT_NEGATIVE),
        "i0_percent": _NUMBER,
        "df": _DERATING,
        "parallel": _COUNT,
    },
    "trafo3w": {
        **{column.format(side): _POSITIVE for column in ("sn_{}_mva", "vn_{}_kv", "vk_{}_percent") for side in _SIDES},
        **{f"vkr_{side}_percent": _NOT_NEGATIVE for side in _SIDES},
        "pfe_kw": _NOT_NEGATIVE,
        "i0_percent": _NUMBER,
    },
    "impedance": {"sn_mva": _POSITIVE, **dict.fromkeys(("rft_pu", "xft_pu", "rtf_pu", "xtf_pu"), _NUMBER)},
    "load": _POWER,
    "sgen": _POWER,
    "storage": _POWER,
    "asymmetric_load": _POWER_BY_PHASE,
    "asymmetric_sgen": _POWER_BY_PHASE,
    "gen": {"p_mw": _NUMBER, "vm_pu": _VOLTAGE, "scaling": _NOT_NEGATIVE},
    "ward": _WARD,
    "xward": _WARD | {"r_ohm": _NOT_NEGATIVE, "x_ohm": _POSITIVE, "vm_pu": _VOLTAGE},
    "motor": {
        **dict.fromkeys(("pn_mech_mw", "loading_percent", "scaling"), _NOT_NEGATIVE),
        "cos_phi": _Range("above 0 and up to 1", lambda value: (value > 0) & (value <= 1)),
        "efficiency_percent": _Range("in per cent, above 1 and up to 100", lambda value: (value > 1) & (value <= 100)),
    },
    "shunt": {"p_mw": _NUMBER, "q_mvar": _NUMBER, "step": _NOT_NEGATIVE},
}
_NUMBER_OR_EMPTY = {
    "trafo": ("shift_degree", *(f"tap_{name}" for name in ("pos", "neutral", "step_percent", "step_degree"))),
    "shunt": ("vn_kv",),
    "load": tuple(f"const_{kind}_{power}_percent" for kind in "zi" for power in "pq"),
}


def require_sound_tables(net: PandapowerNet) -> None:
    """Raise `InputError` unless each row has an index of its own and says whether it is in service."""
    faults = []
    for table in ("bus", *_BUS_COLUMNS, "switch"):
        rows = net[table]
        flag = "closed" if table == "switch" else "in_service"
        needed = (flag, "bus", "element", "et") if table == "switch" else (flag, *_BUS_COLUMNS.get(table, ()))
        if not isinstance(rows, pd.DataFrame):
            faults.append(f"`{table}` is not a table. Save the network again with pandapower.to_json.")
        elif missing := [column for column in (*needed, *_RANGES.get(table, ())) if column not in rows]:
            faults.append(f"the table {table} has no column {', '.join(missing)}. Add it.")
        elif len(rows) and not pd.api.types.is_integer_dtype(rows.index):
            faults.append(f"the index of the table {table} does not consist of whole numbers. Number its rows.")
        else:
            faults += _rows(table, rows.index.to_series().duplicated(), "the index is used twice. Renumber the rows.")
            faults += _rows(table, ~rows[flag].isin([True, False]), f"{flag} is neither True nor False. Fill it in.")
    if faults:
        raise InputError(*faults)


def data_faults(net: PandapowerNet, overrides: LimitOverrides) -> list[str]:
    """List the faults of a network that has sound tables. Limits that the study replaces are not judged."""
    return [
        *_outside_ranges(net),
        *_unknown_buses(net),
        *_line_faults(net),
        *_winding_faults(net, "trafo"),
        *_winding_faults(net, "trafo3w"),
        *_transformer_faults(net),
        *_tap_faults(net, "tap"),
        *_tap_faults(net, "tap2"),
        *_switch_faults(net),
        *_voltage_faults(net),
        *_voltage_limit_faults(net, overrides),
        *(_loading_limit_faults(net) if overrides.max_loading_percent is None else ()),
    ]


def _bus_kv(net: PandapowerNet, buses: Any) -> Any:
    """Look up nominal voltages, with NaN for a bus that is unknown, out of service or without a valid one."""
    voltage_kv = numbers_of(in_service(net, "bus"), "vn_kv")
    return buses.map(voltage_kv.where(voltage_kv > 0)).astype(float)


def _rows(table: str, faulty: Any, cause: str) -> list[str]:
    """Word one fault that names all the faulty rows, if there are any."""
    return [f"{named(table, faulty.index[faulty].unique())}: {cause}"] if faulty.any() else []


def _values(table: str, rows: pd.DataFrame, column: str, faulty: Any, cause: str) -> list[str]:
    """Word one fault for all the faulty rows, with the first one's value."""
    if not faulty.any():
        return []
    value = column_of(rows, column)[faulty].tolist()[0]
    shown = "empty" if pd.isna(value) is True else f"{value:g}" if isinstance(value, Real) else f"{value!r:.40}"
    return _rows(table, faulty, f"{column} is {shown}{' in the first' if faulty.sum() > 1 else ''}, {cause}")


def _outside_ranges(net: PandapowerNet) -> Iterator[str]:
    for table, ranges in _RANGES.items():
        rows = in_service(net, table)
        for column, allowed in ranges.items() if len(rows) else ():
            faulty = ~allowed.holds(numbers_of(rows, column))
            cause = f"but must be {allowed.words}. Correct it, or set in_service to False."
            yield from _values(table, rows, column, faulty, cause)
    for table, columns in _NUMBER_OR_EMPTY.items():
        rows = in_service(net, table)
        for column in columns:
            faulty = column_of(rows, column).notna() & numbers_of(rows, column).isna()
            yield from _values(table, rows, column, faulty, "but must be a number. Correct it.")
    for name in ("sn_mva", "f_hz"):
        if not (isinstance(net[name], Real) and 0 < float(net[name]) < np.inf):
            yield f"the network's {name} is {net[name]!r:.40}, but must be a number above 0. Correct it."


def _unknown_buses(net: PandapowerNet) -> Iterator[str]:
    for table, columns in _BUS_COLUMNS.items():
        rows = in_service(net, table)
        for column in columns:
            unknown = ~rows[column].isin(net.bus.index)
            yield from _values(
                table, rows, column, unknown, "and there is no such bus. Give an index of the table bus."
            )


def _between_levels(net: PandapowerNet, table: str, from_bus: Any, to_bus: Any) -> list[str]:
    """Find the rows that join buses of different nominal voltages."""
    from_kv = _bus_kv(net, from_bus)
    to_kv = _bus_kv(net, to_bus)
    faulty = (from_kv / to_kv - 1).abs() > _SAME_VOLTAGE
    if not faulty.any():
        return []
    first = faulty.idxmax()
    cause = (
        f"{'the first' if faulty.sum() > 1 else 'it'} joins bus {from_bus[first]} at {from_kv[first]:g} kV to "
        f"bus {to_bus[first]} at {to_kv[first]:g} kV, which takes a transformer. Correct its buses, or their vn_kv."
    )
    return _rows(table, faulty, cause)


def _line_faults(net: PandapowerNet) -> Iterator[str]:
    lines = in_service(net, "line")
    voltage_kv = _bus_kv(net, lines.from_bus)
    resistance = numbers_of(lines, "r_ohm_per_km")
    rating_ka = numbers_of(lines, "max_i_ka")
    yield from _between_levels(net, "line", lines.from_bus, lines.to_bus)
    no_impedance = (resistance == 0) & (numbers_of(lines, "x_ohm_per_km") == 0)
    cause = "r_ohm_per_km and x_ohm_per_km are both 0. Fill them in, or join the buses with a switch."
    yield from _rows("line", no_impedance, cause)
    in_amperes = rating_ka.between(*_AMPERES) & ~(np.sqrt(3) * voltage_kv * rating_ka).round(3).isin(_NO_LIMIT_MVA)
    in_amperes &= resistance > 0.005  # One line that stands for very many cables has less, and may carry that much.
    cause = "which no line carries. Give it in kA rather than in A, or as 99999 for a line without a limit."
    yield from _values("line", lines, "max_i_ka", in_amperes, cause)
    # Where the resistance is per metre too, the impedance is right.
    in_metres = (numbers_of(lines, "length_km") > _MOST_KM_PER_KV * voltage_kv) & (resistance > 0.01)
    yield from _values("line", lines, "length_km", in_metres, "too long for its voltage. Give it in km, not in m.")


def _winding_faults(net: PandapowerNet, table: str) -> Iterator[str]:
    trafos = in_service(net, table)
    for side in (column.removesuffix("_bus") for column in BRANCH_ENDS[table]):
        rated_kv = numbers_of(trafos, f"vn_{side}_kv")
        bus_kv = _bus_kv(net, trafos[f"{side}_bus"])
        mismatched = trafos.index[(rated_kv > 0) & ((rated_kv / bus_kv - 1).abs() > _OFF_NOMINAL)]
        if len(mismatched):
            first, *others = mismatched
            likewise = f", and {named(table, others)} do not match either" if others else ""
            yield (
                f"{table} {first} has its {rated_kv[first]:g} kV side on a {bus_kv[first]:g} kV bus{likewise}. "
                f"Correct {side}_bus, vn_{side}_kv or the bus's vn_kv."
            )


def _transformer_faults(net: PandapowerNet) -> Iterator[str]:
    trafos = in_service(net, "trafo")
    high_side_kv = numbers_of(trafos, "vn_hv_kv")
    is_inverted = (high_side_kv > 0) & (numbers_of(trafos, "vn_lv_kv") > (1 + _OFF_NOMINAL) * high_side_kv)
    cause = "above vn_hv_kv. Give it and its buses' vn_kv in kV, not in V, or exchange the two sides."
    yield from _values("trafo", trafos, "vn_lv_kv", is_inverted, cause)
    rated_mva = numbers_of(trafos, "sn_mva")
    vk_percent = numbers_of(trafos, "vk_percent")
    too_resistive = (numbers_of(trafos, "vkr_percent") > vk_percent) & (vk_percent > 0)
    cause = "above vk_percent, of which it is the real part. Correct one of them."
    yield from _values("trafo", trafos, "vkr_percent", too_resistive, cause)
    # An equivalent that is stated on a system's base power has no usual short-circuit voltage.
    winding_ka = rated_mva / (np.sqrt(3) * _bus_kv(net, trafos.lv_bus))
    is_matched = (numbers_of(trafos, "vn_lv_kv") / _bus_kv(net, trafos.lv_bus) - 1).abs() <= _OFF_NOMINAL
    in_kva = (winding_ka > _MOST_WINDING_KA) & vk_percent.between(1, 30) & is_matched
    in_kva &= ~rated_mva.isin(_NO_LIMIT_MVA)
    yield from _values("trafo", trafos, "sn_mva", in_kva, "too large for its voltage. Give it in MVA, not in kVA.")
    in_watts = (rated_mva > 0) & (numbers_of(trafos, "pfe_kw") > 0.2 * 1000 * rated_mva)
    yield from _values("trafo", trafos, "pfe_kw", in_watts, "over a fifth of sn_mva. Give it in kW, not in W.")


def _tap_faults(net: PandapowerNet, tap: str) -> Iterator[str]:
    """Find taps out of range, and those that pandapower would pass over because their data is incomplete."""
    trafos = in_service(net, "trafo")
    if f"{tap}_pos" not in trafos:
        return
    position, neutral, lowest, highest, step_percent = (
        numbers_of(trafos, f"{tap}_{name}") for name in ("pos", "neutral", "min", "max", "step_percent")
    )
    # Some makers count their positions downwards.
    counts_down = lowest > highest
    outside = (position < lowest.mask(counts_down, highest)) | (position > highest.mask(counts_down, lowest))
    yield from _values("trafo", trafos, f"{tap}_pos", outside, f"outside {tap}_min to {tap}_max. Correct one of them.")
    changer = column_of(trafos, f"{tap}_changer_type").astype(object).fillna("")
    is_tabulated = column_of(trafos, "tap_dependency_table").isin([True])
    acts = (changer != "") & ~is_tabulated & position.notna() & (position != neutral.fillna(0))
    sets_ratio = acts & changer.isin(["Ratio", "Symmetrical"])
    for column, faulty, words in (
        ("changer_type", acts & ~sets_ratio & (changer != "Ideal"), "'Ratio', 'Symmetrical' or 'Ideal'"),
        ("side", acts & ~column_of(trafos, f"{tap}_side").isin(["hv", "lv"]), "'hv' or 'lv'"),
        ("neutral", acts & neutral.isna(), "a number"),
        ("step_percent", sets_ratio & step_percent.isna(), "a number"),
    ):
        cause = f"so {tap}_pos would have no effect. Set it to {words}."
        yield from _values("trafo", trafos, f"{tap}_{column}", faulty, cause)
    too_far = sets_ratio & ~outside & (((position - neutral) * step_percent).abs() > 50)
    cause = f"so {tap}_pos changes the voltage by more than half. Correct one of them."
    yield from _values("trafo", trafos, f"{tap}_step_percent", too_far, cause)


def _switch_faults(net: PandapowerNet) -> Iterator[str]:
    switches = net.switch
    unknown = ~switches.et.isin(list(SWITCHED_TABLE))
    yield from _values("switch", switches, "et", unknown, "but must be 'b', 'l', 't' or 't3'. Correct it.")
    for kind, table in SWITCHED_TABLE.items():
        rows = switches[switches.et == kind]
        cause = f"and there is no such {table}. Correct it, or remove the switch."
        yield from _values("switch", rows, "element", ~rows.element.isin(net[table].index), cause)
        if table in BRANCH_ENDS:
            ends = in_service(net, table)[list(BRANCH_ENDS[table])]
            rows = rows[rows.element.isin(ends.index)]
            elsewhere = ends.loc[rows.element].set_axis(rows.index).ne(rows.bus, axis=0).all(axis=1)
            cause = f"which is at neither end of its {table}. Correct its bus or its element."
            yield from _values("switch", rows, "bus", elsewhere, cause)
    couplers = switches[switches.et == "b"]
    cause = "and there is no such bus. Correct it, or remove the switch."
    yield from _values("switch", couplers, "bus", ~couplers.bus.isin(net.bus.index), cause)
    couplers = couplers[couplers.closed.astype(bool)]
    yield from _between_levels(net, "switch", couplers.bus, couplers.element)
    faulty = column_of(couplers, "z_ohm").notna() & ~(numbers_of(couplers, "z_ohm") >= 0)
    yield from _values("switch", couplers, "z_ohm", faulty, "but must be 0 or more. Correct it.")
    closed = switches[switches.closed.astype(bool)]
    rating_ka = numbers_of(closed, "in_ka")
    is_stated = column_of(closed, "in_ka").notna() & (column_of(closed, "in_ka") != np.inf)
    faulty = is_stated & (~(rating_ka > 0) | rating_ka.between(*_AMPERES))
    cause = "which is no rated current in kA. Correct it, or leave it empty for a switch without a limit."
    yield from _values("switch", closed, "in_ka", faulty, cause)


def _voltage_faults(net: PandapowerNet) -> Iterator[str]:
    slacks = in_service(net, "ext_grid")
    cause = "but must be in per unit, from 0.5 to 1.5. Correct it, or set the network's slack_voltage_pu in the study."
    yield from _values("ext_grid", slacks, "vm_pu", ~numbers_of(slacks, "vm_pu").between(0.5, 1.5), cause)
    shunts = in_service(net, "shunt")
    ratio = numbers_of(shunts, "vn_kv") / _bus_kv(net, shunts.bus)
    cause = "far from the voltage of its bus. Correct it, or the bus."
    yield from _values("shunt", shunts, "vn_kv", (ratio < 0.5) | (ratio > 2), cause)


def _voltage_limit_faults(net: PandapowerNet, overrides: LimitOverrides) -> Iterator[str]:
    buses = in_service(net, "bus")
    buses = buses[~buses.index.isin(in_service(net, "ext_grid").bus)]  # No limit applies to a slack.
    lowest_pu = numbers_of(buses, "min_vm_pu")
    highest_pu = numbers_of(buses, "max_vm_pu")
    in_kv = (lowest_pu < 0.5) & (lowest_pu / numbers_of(buses, "vn_kv")).between(0.8, 1)
    usable = {
        "min": lowest_pu.between(0, 1.5) & ~in_kv,
        "max": highest_pu.between(0.5, 2) | (highest_pu == 0),
    }
    comparable = pd.Series(True, buses.index)
    for side, override in (("min", overrides.min_voltage_pu), ("max", overrides.max_voltage_pu)):
        column = column_of(buses, f"{side}_vm_pu")
        faulty = column.notna() & ~column.isin([np.inf, -np.inf]) & ~usable[side]
        comparable &= ~faulty & (override is None)
        if override is None:
            cause = f"which is no limit in per unit. Correct it, or set limits.{side}_voltage_pu in the study."
            yield from _values("bus", buses, f"{side}_vm_pu", faulty, cause)
    is_reversed = stated_voltage_limit_pu(lowest_pu, upper=False) > stated_voltage_limit_pu(highest_pu, upper=True)
    cause = (
        f"min_vm_pu lies above max_vm_pu (where empty, they are {DEFAULT_VOLTAGE_PU[0]} and {DEFAULT_VOLTAGE_PU[1]}). "
        "Correct them, or set limits.min_voltage_pu and limits.max_voltage_pu in the study."
    )
    yield from _rows("bus", comparable & is_reversed, cause)


def _loading_limit_faults(net: PandapowerNet) -> Iterator[str]:
    for table in ("line", "trafo", "trafo3w"):
        rows = in_service(net, table)
        column = column_of(rows, "max_loading_percent")
        faulty = column.notna() & ~column.isin([0, np.inf]) & ~(numbers_of(rows, "max_loading_percent") > 2)
        cause = "which is no limit in per cent. Correct it, or set limits.max_loading_percent in the study."
        yield from _values(table, rows, "max_loading_percent", faulty, cause)
