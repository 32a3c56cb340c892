"""Decide what becomes of the controllers that are saved in a network. Only those of tap changers are run."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from codispatch.grid.library import PandapowerNet
from codispatch.grid.tap_control import CONTINUOUS, DISCRETE, tap_controllers
from codispatch.grid.unsupported import in_service, named
from codispatch.model.errors import InputError

_CONSTANT = "pandapower.control.controller.const_control.ConstControl"


def controller_notes(net: PandapowerNet, driven: Mapping[str, Collection[int]]) -> tuple[list[str], list[str]]:
    """List the faults and the warnings. `driven` holds the rows that profiles drive, by table."""
    kinds: dict[str, list[int]] = defaultdict(list)
    for index, controller in in_service(net, "controller").object.items():
        kinds[_kind(net, controller, driven)].append(index)
    ignore = "set the network's `ignore_controllers: true` in the study"
    faults = {
        "profiles": "a ConstControl's time series is not read, so its rows would keep one value at all times. "
        f"Drive them with `profiles`, or {ignore} to use the values in the tables.",
        "others": f"a controller is not run here, so its effect would be missing. To do without it, {ignore}.",
    }
    warnings = {
        "continuous": "a ContinuousTapControl moves its tap by whole steps here, as a real tap changer does. It keeps "
        "the voltage within half a step and 0.001 pu of vm_set_pu.",
        "replaced": "profiles replace a ConstControl's time series. They scale the power in the table, "
        "which after a time-series run in pandapower is that of its last step.",
    }
    fault_list, warning_list = (
        [f"{named('controller', kinds[kind])}: {text}" for kind, text in texts.items() if kinds[kind]]
        for texts in (faults, warnings)
    )
    try:
        warning_list += [
            f"The voltage band of the tap controller of {controller.name} is narrower than a step, so its tap may "
            "swing between two positions. Widen the band."
            for controller in tap_controllers(net)
            if np.ptp(controller.band_pu) < controller.step_pu
        ]
    except InputError as error:
        fault_list += error.faults
    return fault_list, warning_list


def _kind(net: PandapowerNet, controller: Any, driven: Mapping[str, Collection[int]]) -> str:
    """Classify a controller by what a study loses without it. Kinds without a text above need no note."""
    saved_as = getattr(controller, "saved_as", "")
    if saved_as in (DISCRETE, CONTINUOUS):
        return "continuous" if saved_as == CONTINUOUS else "run"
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
