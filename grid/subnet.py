"""Copy the part of a network that pandapower is to solve, with its rows as the user wrote them."""

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np
import pandas as pd

from codispatch.grid.library import PandapowerNet
from codispatch.grid.options import model_options
from codispatch.grid.unsupported import AT_A_BUS, BRANCH_ENDS, SWITCHED_TABLE, in_service

_DEPENDENCY_FLAGS = {"shunt": "step_dependency_table", **dict.fromkeys(("trafo", "trafo3w"), "tap_dependency_table")}


def part_in_service(net: PandapowerNet) -> PandapowerNet:
    """Copy a network without what can only upset `runpp`: solver options, rows out of service and empty flags."""
    part = copy(net)
    for name, entry in net.items():
        if isinstance(entry, pd.DataFrame) or name.startswith("_"):
            part[name] = copy(entry)
    part.user_pf_options = model_options(net)
    for table in (*AT_A_BUS, *BRANCH_ENDS, "ext_grid"):
        part[table] = in_service(part, table).astype({"in_service": bool})
    part.bus["in_service"] = part.bus.in_service.astype(bool)
    part.ext_grid["va_degree"] = pd.to_numeric(part.ext_grid.va_degree, errors="coerce").fillna(0.0)
    shares = part.load.filter(regex="^const_[zi]_").columns
    part.load[shares] = part.load[shares].astype(float).fillna(0.0)
    for table, flag in _DEPENDENCY_FLAGS.items():
        if flag in part[table]:
            part[table][flag] = part[table][flag].isin([True])
    switches = part.switch.reindex(columns=part.switch.columns.union(["z_ohm", "in_ka"], sort=False))
    switches["closed"] = switches.closed.astype(bool)
    switches["z_ohm"] = pd.to_numeric(switches.z_ohm, errors="coerce").fillna(0.0)
    switches["in_ka"] = pd.to_numeric(switches.in_ka, errors="coerce")
    kept = [(switches.et == kind) & switches.element.isin(part[table].index) for kind, table in SWITCHED_TABLE.items()]
    part.switch = switches[np.any(kept, axis=0)].copy()
    return part


def subnet(net: PandapowerNet, buses: Sequence[int]) -> PandapowerNet:
    """Copy the buses with their rows, every branch and switch that touches them, and the bare buses at their far ends.

    The network is left as it is. Other kinds of element are dropped: the import refuses any that is in service.
    """
    rows: dict[str, Any] = {name: np.isin(net[name].bus, buses) for name in (*AT_A_BUS, "ext_grid")}
    reached = [np.asarray(buses)]
    for name, columns in BRANCH_ENDS.items():
        ends = np.stack([net[name][column] for column in columns])
        rows[name] = np.isin(ends, buses).any(axis=0)
        reached.append(ends[:, rows[name]].ravel())
    kind = net.switch.et.to_numpy()
    ends = np.stack([net.switch.bus, net.switch.element])
    rows["switch"] = (kind == "b") & np.isin(ends, buses).any(axis=0)
    reached.append(ends[:, rows["switch"]].ravel())
    for letter, name in (("l", "line"), ("t", "trafo"), ("t3", "trafo3w")):
        rows["switch"] |= (kind == letter) & np.isin(ends[1], net[name].index[rows[name]])
    rows["bus"] = np.isin(net.bus.index, np.concatenate(reached))

    part = copy(net)
    for name, table in net.items():
        if name in rows:
            part[name] = table[rows[name]].copy()
        elif isinstance(table, pd.DataFrame):
            dropped = name.startswith("res_") or not {"bus", "from_bus", "hv_bus"}.isdisjoint(table.columns)
            part[name] = (table[:0] if dropped and len(table) else table).copy()
        elif name.startswith("_"):  # pandapower's working data, which it changes as it solves.
            part[name] = copy(table)
    return part
