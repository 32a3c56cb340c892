"""What the radial load flow cannot represent, and what it passes over as pandapower does."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from codispatch.grid.library import PandapowerNet

BRANCH_ENDS = {"line": ("from_bus", "to_bus"), "trafo": ("hv_bus", "lv_bus"), "impedance": ("from_bus", "to_bus")}
SWITCHED_TABLE = {"l": "line", "t": "trafo", "t3": "trafo3w", "b": "bus"}
"""The table in which a switch's `element` is an index, by the switch's `et`."""

_OUT = "Set in_service to False there, or remove it."
_UNSUPPORTED = {
    "gen": ("a generator that controls voltage", "Replace it with an sgen."),
    "trafo3w": ("a three-winding transformer", "Replace it with two-winding transformers."),
    "ward": ("a ward equivalent", "Replace it with a load and a shunt."),
    "xward": ("an extended ward equivalent", _OUT),
    "asymmetric_load": ("an unbalanced load", "Replace it with a balanced load."),
    "asymmetric_sgen": ("an unbalanced generator", "Replace it with an sgen."),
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
    return net[table][net[table]["in_service"].astype(bool)]


def refusals(net: PandapowerNet) -> list[str]:
    faults = [
        f"{named(table, rows.index)}: {what} is not supported. {cure}"
        for table, (what, cure) in _UNSUPPORTED.items()
        if table in net and len(rows := in_service(net, table))
    ]
    loads = in_service(net, "load")
    dependent = loads.filter(regex="^const_[zi]_").fillna(0).ne(0).any(axis=1)
    if dependent.any():
        faults.append(
            f"{named('load', loads.index[dependent])}: a load that depends on voltage is not supported. "
            "Set its const_z and const_i shares to 0."
        )
    links = in_service(net, "impedance")
    one_way = (links.rft_pu != links.rtf_pu) | (links.xft_pu != links.xtf_pu)
    if one_way.any():
        faults.append(
            f"{named('impedance', links.index[one_way])}: an impedance that depends on direction is not supported. "
            "Make its ft and tf values equal."
        )
    for table in ("load", "sgen", "storage"):
        rows = in_service(net, table)
        blank = ~np.isfinite(rows[["p_mw", "q_mvar", "scaling"]].to_numpy(float)).all(axis=1)
        if blank.any():
            faults.append(f"{named(table, rows.index[blank])}: p_mw, q_mvar or scaling is not a number. Fill it in.")
    if not len(in_service(net, "ext_grid")):
        faults.append("there is no ext_grid in service. Add one where the feeder meets the upstream grid.")
    return faults


def cautions(net: PandapowerNet) -> list[str]:
    notes = []
    trafos = in_service(net, "trafo")
    if "tap_changer_type" in trafos:
        idle = trafos.tap_changer_type.isna() & (trafos.tap_pos - trafos.tap_neutral).fillna(0).ne(0)
        if idle.any():
            notes.append(
                f"The tap position of {named('trafo', trafos.index[idle])} has no effect, here as in pandapower, "
                "because tap_changer_type is empty."
            )
    if len(controllers := in_service(net, "controller")):
        notes.append(f"The network's {named('controller', controllers.index)} is not run.")
    return notes
