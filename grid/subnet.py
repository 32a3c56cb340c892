"""Cut one island out of a pandapower network, with its rows as the user wrote them."""

from collections.abc import Sequence
from copy import copy

import numpy as np
import pandas as pd

from codispatch.grid.library import PandapowerNet

_BRANCHES = {"line": ("from_bus", "to_bus"), "trafo": ("hv_bus", "lv_bus"), "impedance": ("from_bus", "to_bus")}
_AT_A_BUS = ("load", "sgen", "storage", "motor", "shunt")


def subnet(net: PandapowerNet, buses: Sequence[int], ext_grid: int) -> PandapowerNet:
    """The buses, one slack, every branch and switch that touches them, and the bare buses at the far ends of those.

    The network is left as it is. Other kinds of element are dropped: the import refuses any that is in service.
    """
    rows = {"ext_grid": net.ext_grid.index == ext_grid} | {name: np.isin(net[name].bus, buses) for name in _AT_A_BUS}
    reached = [np.asarray(buses)]
    for name, columns in _BRANCHES.items():
        ends = np.stack([net[name][column] for column in columns])
        rows[name] = np.isin(ends, buses).any(axis=0)
        reached.append(ends[:, rows[name]].ravel())
    kind, ends = net.switch.et.to_numpy(), np.stack([net.switch.bus, net.switch.element])
    rows["switch"] = (kind == "b") & np.isin(ends, buses).any(axis=0)
    reached.append(ends[:, rows["switch"]].ravel())
    for letter, name in (("l", "line"), ("t", "trafo")):
        rows["switch"] |= (kind == letter) & np.isin(ends[1], net[name].index[rows[name]])
    rows["bus"] = np.isin(net.bus.index, np.concatenate(reached))

    part = copy(net)
    for name, table in net.items():
        if name in rows:
            part[name] = table[rows[name]].copy()
        elif isinstance(table, pd.DataFrame):
            dropped = name.startswith("res_") or not {"bus", "from_bus", "hv_bus"}.isdisjoint(table.columns)
            part[name] = (table[:0] if dropped and len(table) else table).copy()
        elif name.startswith("_"):  # What pandapower notes down as it solves.
            part[name] = copy(table)
    return part
