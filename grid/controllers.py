"""Decide whether a study can do without the controllers that are saved in its network, none of which is run."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from codispatch.grid.library import PandapowerNet
from codispatch.grid.unsupported import in_service, named

_CONSTANT = "pandapower.control.controller.const_control.ConstControl"
_TAP_CONTROLLERS = "pandapower.control.controller.trafo."


def controller_notes(net: PandapowerNet, driven: Mapping[str, Collection[int]]) -> tuple[list[str], list[str]]:
    """List the faults and the warnings. `driven` holds the rows that profiles drive, by table."""
    kinds: dict[str, list[int]] = {"idle": [], "taps": [], "replaced": [], "profiles": [], "others": []}
    for index, controller in in_service(net, "controller").object.items():
        kinds[_kind(net, controller, driven)].append(index)
    ignore = "set the network's `ignore_controllers: true` in the study"
    faults = {
        "profiles": "a ConstControl's time series is not read, so its rows would keep one value at all times. "
        f"Drive them with `profiles`, or {ignore} to use the values in the tables.",
        "others": f"a controller is not run here, so its effect would be missing. To do without it, {ignore}.",
    }
    warnings = {
        "taps": "a tap controller is not run, so each tap stays at its tap_pos.",
        "replaced": "profiles replace a ConstControl's time series. They scale the power in the table, "
        "which after a time-series run in pandapower is that of its last step.",
    }
    fault_list, warning_list = (
        [f"{named('controller', kinds[kind])}: {text}" for kind, text in texts.items() if kinds[kind]]
        for texts in (faults, warnings)
    )
    return fault_list, warning_list


def _kind(net: PandapowerNet, controller: Any, driven: Mapping[str, Collection[int]]) -> str:
    """Classify a controller by what a study loses without it. The result is a key of `kinds` above."""
    saved_as = getattr(controller, "saved_as", "")
    if saved_as.startswith(_TAP_CONTROLLERS):
        return "taps"
    if saved_as != _CONSTANT:
        return "others"
    if not controller.has_data:
        return "idle"
    table = controller.element
    if table not in ("load", "sgen", "storage"):
        return "profiles"
    rows = in_service(net, table).index.intersection(np.ravel(controller.element_index))
    if rows.empty:
        return "idle"
    return "replaced" if rows.isin(driven.get(table, ())).all() else "profiles"
