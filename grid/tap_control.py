"""Read a network's tap controllers, and the branches of their transformers at every position."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from codispatch.grid.branch_model import Branches, IslandModel
from codispatch.grid.library import PandapowerNet
from codispatch.grid.network import Network, TapChangers
from codispatch.grid.unsupported import BRANCH_ENDS, in_service
from codispatch.model.errors import InputError

_MODULE = "pandapower.control.controller.trafo."
DISCRETE = f"{_MODULE}DiscreteTapControl.DiscreteTapControl"
CONTINUOUS = f"{_MODULE}ContinuousTapControl.ContinuousTapControl"
_SET_POINT_TOLERANCE_PU = 1e-3  # Beyond half a step, as in pandapower's `DiscreteTapControl.from_tap_step_percent`.
_MOST_POSITIONS = 100
_TAP_NUMBERS = ["tap_pos", "tap_min", "tap_max", "tap_neutral", "tap_step_percent", "tap_step_degree"]
_TAP_WORDS = ["tap_changer_type", "tap_side", "tap_dependency_table"]


@dataclass(frozen=True)
class TapController:
    """The controller of one transformer's tap changer."""

    table: str
    index: int
    bus: int  # whose voltage it keeps
    band_pu: tuple[float, float]
    position: int
    reach: tuple[int, int]  # the lowest and the highest position, counted from `position`
    raising_step: int
    step_pu: float

    @property
    def name(self) -> str:
        """The name of its transformer."""
        return f"{self.table} {self.index}"


def saved_tap_controllers(net: PandapowerNet) -> Any:
    """Return the tap controllers in service as they were saved, by their index in the table `controller`."""
    saved = in_service(net, "controller").object
    return saved[np.array([getattr(one, "saved_as", "") in (DISCRETE, CONTINUOUS) for one in saved], dtype=bool)]


def tap_controllers(net: PandapowerNet) -> list[TapController]:
    """Return the controllers in service that have a transformer to act on. Raise `InputError` for any that cannot."""
    controllers: dict[str, TapController] = {}
    faults = []
    slack_buses = set(in_service(net, "ext_grid").bus)
    for number, saved in saved_tap_controllers(net).items():
        try:
            for controller in _controllers_of(net, saved):
                if controller.name in controllers:
                    raise InputError(f"{controller.name} has another tap controller already. Take one out of service.")
                if controller.bus not in slack_buses:
                    controllers[controller.name] = controller
        except InputError as error:
            faults.append(f"controller {number}: {error}")
    if faults:
        raise InputError(*faults)
    return list(controllers.values())


def _controllers_of(net: PandapowerNet, saved: Any) -> Iterator[TapController]:
    """Yield a controller for each transformer in service that one of pandapower's controllers drives."""
    table = saved.element
    if table not in ("trafo", "trafo3w") or f"{saved.side}_bus" not in BRANCH_ENDS[table]:
        raise InputError("it names no side of a transformer. Create it again with this version of pandapower.")
    indices = np.ravel(saved.element_index)
    voltages = (saved.vm_lower_pu, saved.vm_upper_pu) if saved.saved_as == DISCRETE else (saved.vm_set_pu,) * 2
    bands_pu = [np.resize(pd.to_numeric(np.ravel(pu), errors="coerce"), len(indices)).astype(float) for pu in voltages]
    rows = in_service(net, table)
    for index, low_pu, high_pu in zip(indices.tolist(), *bands_pu, strict=True):
        if index not in net[table].index:
            raise InputError(f"there is no {table} {index}. Remove the controller.")
        if index not in rows.index or rows.at[index, f"{saved.side}_bus"] not in net.bus.index:  # Faulty elsewhere.
            continue
        row = rows.loc[index].reindex([*_TAP_NUMBERS, *_TAP_WORDS, f"{saved.side}_bus"])
        numbers = pd.to_numeric(row[_TAP_NUMBERS], errors="coerce").astype(float)
        position, lowest, highest, neutral, step_percent, step_degree = numbers
        changer_type, side, is_tabulated = map(str, row[_TAP_WORDS])
        has_range = lowest <= position <= highest <= lowest + _MOST_POSITIONS
        if not (has_range and abs(step_percent) > 0 and np.isfinite(neutral)):
            raise InputError(
                f"{table} {index} needs a tap_step_percent, a tap_neutral, and a tap_pos from tap_min to tap_max. "
                "Correct them."
            )
        has_changer = changer_type in ("Ratio", "Symmetrical") or is_tabulated == "True"
        if not has_changer or f"{side}_bus" not in BRANCH_ENDS[table]:
            raise InputError(
                f"the tap of {table} {index} changes no voltage. Set its tap_changer_type to 'Ratio', and its tap_side."
            )
        if not 0.5 <= low_pu <= high_pu <= 1.5:
            raise InputError("its voltages must be in per unit, from 0.5 to 1.5, and the lower first. Correct them.")
        margin_pu = abs(step_percent) / 200 + _SET_POINT_TOLERANCE_PU if saved.saved_as == CONTINUOUS else 0
        position = round(position)  # pandapower's continuous controller leaves a fraction.
        # More turns on the high-voltage side lower the other sides' voltage, and raise its own.
        raising_step = -1 if (side == "hv") != (saved.side == "hv") else 1
        if step_percent * np.cos(np.radians(np.nan_to_num(step_degree))) < 0:
            raising_step = -raising_step
        yield TapController(
            table=table,
            index=index,
            bus=int(row[f"{saved.side}_bus"]),
            band_pu=(low_pu - margin_pu, high_pu + margin_pu),
            position=position,
            reach=(int(lowest - position), int(highest - position)),
            raising_step=raising_step,
            step_pu=abs(step_percent) / 100,
        )


def branches_by_taps(
    net: PandapowerNet, controllers: Sequence[TapController], branches_of: Callable[[PandapowerNet], Branches]
) -> dict[int, Branches]:
    """Return the controlled transformers' branches with all taps moved by each number of steps within reach."""
    reach = [steps for controller in controllers for steps in controller.reach]
    by_steps = {}
    for steps in range(min(reach, default=0), max(reach, default=-1) + 1):
        moved = copy(net)
        moved["trafo"], moved["trafo3w"] = net.trafo.copy(), net.trafo3w.copy()
        for controller in controllers:
            position = controller.position + np.clip(steps, *controller.reach)
            moved[controller.table].loc[controller.index, "tap_pos"] = position
        branches = branches_of(moved)
        by_steps[steps] = branches.take(np.isin(branches.conductor, [controller.name for controller in controllers]))
    return by_steps


def with_tap_changers(
    model: IslandModel, controllers: Sequence[TapController], by_steps: dict[int, Branches]
) -> Network:
    """Return an island's network with those of the controllers that act in it."""
    present = set(model.branches.name.tolist())
    controllers = [one for one in controllers if one.name in present and one.bus in model.inner_bus]
    if not controllers:
        return model.network()
    names = [controller.name for controller in controllers]
    own = {steps: branches.take(np.isin(branches.conductor, names)) for steps, branches in by_steps.items()}
    # Taps that differ drive a current around parallel transformers, which the sweep's limits leave out.
    conductors = model.branches.take(model.branches.conducts)
    _, pair, count = np.unique(np.sort(conductors.ends), axis=0, return_inverse=True, return_counts=True)
    model = replace(model, may_sweep=bool((count[pair][np.isin(conductors.name, names)] == 1).all()))
    changers = TapChangers(
        name=names,
        table_position=np.array([controller.position for controller in controllers]),
        node=np.array([model.inner_bus[controller.bus] for controller in controllers]),
        band_pu=np.transpose([controller.band_pu for controller in controllers]),
        reach=np.transpose([controller.reach for controller in controllers]),
        raising_step=np.array([controller.raising_step for controller in controllers]),
        network_at=partial(IslandModel.network_at, model, names, own),
    )
    return replace(changers.network_at((0,) * len(names)), tap_changers=changers)
