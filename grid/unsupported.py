"""The elements that no load flow here supports, and helpers to read and name pandapower's rows."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from codispatch.grid.library import PandapowerNet

AT_A_BUS = ("load", "sgen", "storage", "motor", "shunt", "gen", "ward", "xward", "asymmetric_load", "asymmetric_sgen")
BRANCH_ENDS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
}
SWITCHED_TABLE = {"l": "line", "t": "trafo", "t3": "trafo3w", "b": "bus"}
"""The table in which a switch's `element` is an index, by the switch's `et`."""

_OUT = "Set in_service to False there, or remove it."
_UNSUPPORTED = {
    **dict.fromkeys(("svc", "ssc", "tcsc"), ("a FACTS device", _OUT)),
    **dict.fromkeys(
        ("dcline", "line_dc", "load_dc", "source_dc", "vsc", "vsc_stacked", "vsc_bipolar"), ("a DC element", _OUT)
    ),
}


def listed(items: Iterable[Any]) -> str:
    """Write the first few items, and how many more there are."""
    words = [str(item) for item in items]
    more = f" and {len(words) - 8} more" if len(words) > 8 else ""
    return ", ".join(words[:8]) + more


def named(table: str, indices: Iterable[Any]) -> str:
    """Name some rows of a table, as in "line 3, 4, 9 and 12 more"."""
    return f"{table} {listed(indices)}"


def in_service(net: PandapowerNet, table: str) -> Any:
    """Return the rows of a table that are in service."""
    return net[table][net[table]["in_service"].astype(bool)]


def column_of(rows: pd.DataFrame, name: str) -> Any:
    """Return a column of a table, which is all NaN if the table lacks it."""
    return rows[name] if name in rows else pd.Series(np.nan, rows.index)


def numbers_of(rows: pd.DataFrame, name: str) -> Any:
    """Read a column as floats, with NaN for text and for what is missing or infinite."""
    values = column_of(rows, name)
    if not pd.api.types.is_numeric_dtype(values):
        values = values.astype(object).map(lambda value: value if isinstance(value, Real) else np.nan)
    values = values.astype(float)
    return values.where(np.isfinite(values))


@dataclass(frozen=True)
class BusLink:
    """A branch or a bus-bus switch, whether or not it conducts."""

    buses: tuple[int, int]
    interruption: str | None  # Why it does not conduct, such as "switch 3 is open".


def connections(net: PandapowerNet) -> Iterator[BusLink]:
    """Yield every bus-bus switch and every branch, with the reason if it does not conduct."""
    opened = {}
    for switch in net.switch.itertuples():
        interruption = None if switch.closed else f"switch {switch.Index} is open"
        if switch.et == "b":
            yield BusLink((switch.bus, switch.element), interruption)
        elif interruption:
            opened[SWITCHED_TABLE.get(switch.et), switch.element, switch.bus] = interruption
    for table, ends in BRANCH_ENDS.items():
        for index, first, *others, is_on in net[table][[*ends, "in_service"]].itertuples():
            for other in others:
                interruption = opened.get((table, index, first)) or opened.get((table, index, other))
                yield BusLink((first, other), interruption if is_on else f"{table} {index} is out of service")


def refusals(net: PandapowerNet) -> list[str]:
    """Return a fault for each kind of element in service that is not supported, and one if there is no slack."""
    faults = [
        f"{named(table, rows.index)}: {what} is not supported. {cure}"
        for table, (what, cure) in _UNSUPPORTED.items()
        if table in net and len(rows := in_service(net, table))
    ]
    generators = in_service(net, "gen")
    if len(slacks := generators.index[column_of(generators, "slack").isin([True])]):
        faults.append(f"{named('gen', slacks)}: a generator as a slack is not supported. Replace it with an ext_grid.")
    impedances = in_service(net, "impedance")
    one_way = (impedances.rft_pu != impedances.rtf_pu) | (impedances.xft_pu != impedances.xtf_pu)
    if one_way.any():
        faults.append(
            f"{named('impedance', impedances.index[one_way])}: an impedance that depends on direction is not "
            "supported. Make its ft and tf values equal."
        )
    if not len(in_service(net, "ext_grid")):
        faults.append("there is no ext_grid in service. Add one where the feeder meets the upstream grid.")
    return faults


def idle_tap_warnings(net: PandapowerNet) -> list[str]:
    """Name the taps that are off neutral on a transformer that, to pandapower, has no tap changer."""
    warnings = []
    for tap in ("tap", "tap2"):
        columns = [f"{tap}_{name}" for name in ("pos", "neutral", "step_percent", "changer_type")]
        trafos = in_service(net, "trafo").reindex(columns=[*columns, "tap_dependency_table"])
        position, neutral, step_percent = (pd.to_numeric(trafos[name], errors="coerce") for name in columns[:3])
        change_percent = ((position - neutral) * step_percent).abs()
        has_changer = trafos[columns[3]].astype(object).fillna("").ne("") | trafos.tap_dependency_table.isin([True])
        idle = change_percent[~has_changer & (change_percent > 0)]
        if len(idle):
            warnings.append(
                f"The tap position of {named('trafo', idle.index)} has no effect, here as in pandapower, because "
                f"{tap}_changer_type is empty. Set that to 'Ratio' if the tap is to change the voltage, by up to "
                f"{idle.max():g} %."
            )
    return warnings


def reactive_limit_warnings(net: PandapowerNet) -> list[str]:
    """Name the generators that control voltage and have limits on their reactive power, which nothing keeps."""
    generators = in_service(net, "gen")
    is_limited = numbers_of(generators, "min_q_mvar").notna() | numbers_of(generators, "max_q_mvar").notna()
    if not is_limited.any():
        return []
    return [
        f"{named('gen', generators.index[is_limited])}: the voltage is held whatever reactive power that takes, as in "
        "a plain runpp, so min_q_mvar and max_q_mvar may be passed. For a fixed reactive power, use an sgen."
    ]
