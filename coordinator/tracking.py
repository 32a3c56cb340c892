"""Follow the plan: from the committed power at the slack to a set-point for each unit."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from codispatch.coordinator.dispersion import Aim, Room, Rule, disperse
from codispatch.coordinator.level_rule import level_rule
from codispatch.model.arrays import FloatArray, find, look_up
from codispatch.model.devices.protocol import SetPoints
from codispatch.model.flexibility import Flexibility
from codispatch.model.grid_model import GridModel
from codispatch.model.limits import Connection
from codispatch.model.plan import Plan
from codispatch.model.timeline import Timeline

_SETTLED_KW = 1e-5
_MOST_PASSES = 30

GridAt = Callable[[FloatArray, FloatArray], GridModel]
"""The grid with the latest known load, and with each unit at a given kW and kvar."""


def room_under(plan: Plan, units: Flexibility, tick: Timeline) -> Room:
    """The units' room in a tick, with what the plan has in mind for them."""
    step = plan.timeline.index(tick.start_s)
    progress = (tick.end_s - plan.timeline.window(step, 1).start_s) / plan.timeline.step_s
    known, _ = find(plan.schedule.unit, units.unit)

    def by_unit(values: FloatArray) -> FloatArray:
        return look_up(plan.schedule.unit, values, units.unit)

    schedule = plan.schedule
    planned_kwh = by_unit((1 - progress) * schedule.energy_kwh[:, step] + progress * schedule.energy_kwh[:, step + 1])
    catch_up_kw = np.where(known, units.power_between_kw(units.energy_kwh, planned_kwh), 0)
    aim = Aim(known, catch_up_kw, by_unit(schedule.power_kw[:, step]), by_unit(schedule.reactive_kvar[:, step]))
    room = Room.of(units, 0, units.energy_kwh)
    # What the plan gave up for the sake of a limit is no longer due.
    eased_kw = np.clip(catch_up_kw, room.floor_kw, room.low_kw)
    return replace(room, aim=aim, low_kw=np.where(by_unit(schedule.given_up_kwh) > 0, eased_kw, room.low_kw))


@dataclass(frozen=True)
class Direct:
    """Ask the fleet for the whole difference between plan and load, at once.

    This is the controller of Appino's thesis (section 3.2) and of Stai et al. (2020), section 6. It repeats the load
    flow until the losses that the fleet causes are covered too.
    """

    rule: Rule
    connection: Connection

    def set_points(self, room: Room, target_kva: complex, grid_at: GridAt) -> tuple[SetPoints, complex]:
        """Also gives the import that they are expected to cause."""
        units, limit = room.units, self.connection
        target_kw = min(max(target_kva.real, -limit.export_kw), limit.import_kw)
        total_kva = complex(room.nearest_kw(room.aim.power_kw.sum(), most_kw=np.inf), room.aim.reactive_kvar.sum())
        for _ in range(_MOST_PASSES):
            power_kw = disperse(self.rule, room, total_kva.real)
            room_kvar = units.reactive_room_kvar(power_kw)
            reactive_kvar = level_rule(
                room.aim.reactive_kvar, units.apparent_kva, -room_kvar, room_kvar, total_kva.imag
            )
            import_kva = complex(grid_at(power_kw, reactive_kvar).import_kva[0])
            if np.isnan(import_kva):  # Nothing has been measured yet, so the schedule stands.
                import_kva = target_kva
                break
            others_kva = import_kva - complex(power_kw.sum(), reactive_kvar.sum())
            wanted_kva = complex(
                room.nearest_kw(target_kw - others_kva.real, most_kw=limit.import_kw - others_kva.real),
                np.clip(target_kva.imag - others_kva.imag, -units.apparent_kva.sum(), units.apparent_kva.sum()),
            )
            if abs(wanted_kva - total_kva) <= _SETTLED_KW:
                break
            total_kva = wanted_kva
        return SetPoints(units.unit, power_kw, reactive_kvar), import_kva


TRACKERS = {"direct": Direct}
