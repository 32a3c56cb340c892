"""Follow the plan: from the committed power at the slack to one command for all shards."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from codispatch.coordinator.dispersion.merit_order import PREFERRED, REQUIRED, MeritOrder, dispatch_level_for
from codispatch.coordinator.dispersion.step_bounds import StepBounds
from codispatch.coordinator.dispersion.water_filling import water_fill
from codispatch.model.arrays import BoolArray, FloatArray
from codispatch.model.device_protocol import SetPoints
from codispatch.model.grid_model import GridModel
from codispatch.model.limits import Connection
from codispatch.model.series import Series
from codispatch.model.timeline import Timeline

_SETTLED_KW = 1e-5
_MOST_PASSES = 30
_ALONE = Connection()


@dataclass(frozen=True, eq=False)
class PowerRange:
    """All that a tracker needs to know of some units in one tick."""

    breakpoints_kw: FloatArray  # the sums of their ladder's rungs
    planned_kw: float
    apparent_kva: float
    dead_band_kw: float = 0.0  # the widest
    planned_storage_kw: float = 0.0  # the part of the planned power that is not curtailment
    surplus_kwh: float = 0.0  # the batteries' energy above the planned one, at their terminals
    capacity_kwh: float = 0.0
    mpc_rated_kw: float = 0.0  # the rating of the batteries that have a circuit
    deferrable_kw: float = 0.0  # the part of the rung WANTED that only guards uncertain cars against a risk
    pending_pilots: int = 0  # how many shards have discrete ones yet to set

    @classmethod
    def of(
        cls, room: StepBounds, ladder: MeritOrder, stores: BoolArray, mpc_rated_kw: float, pilots: int
    ) -> "PowerRange":
        units, aim, due_kw, wanted_kw = (
            room.units,
            room.target,
            ladder.breakpoints_kw[REQUIRED],
            ladder.breakpoints_kw[PREFERRED],
        )
        return cls(
            breakpoints_kw=ladder.sums_kw,
            planned_kw=aim.power_kw.sum(),
            apparent_kva=units.apparent_kva.sum(),
            dead_band_kw=units.dead_band_kw.max(initial=0),
            planned_storage_kw=aim.power_kw[stores].sum(),
            surplus_kwh=units.step_h * (aim.power_kw - aim.catch_up_kw)[units.capacity_kwh > 0].sum(),
            capacity_kwh=units.capacity_kwh.sum(),
            mpc_rated_kw=mpc_rated_kw,
            deferrable_kw=0.0 if room.priority is None else (wanted_kw - due_kw)[~np.isnan(room.priority)].sum(),
            pending_pilots=pilots,
        )

    @property
    def scheduled_command(self) -> "Command":
        """The command that has the units draw what their schedules say."""
        return Command(dispatch_level_for(self.breakpoints_kw, self.planned_kw), 0.0)

    def __add__(self, other: "PowerRange") -> "PowerRange":
        sums = {name: own + getattr(other, name) for name, own in vars(self).items()}
        return replace(PowerRange(**sums), dead_band_kw=max(self.dead_band_kw, other.dead_band_kw))


@dataclass(frozen=True)
class Command:
    position: float  # on the ladder
    reactive_share: float  # of the converters' rating, on top of the planned reactive power

    def set_points(self, room: StepBounds, ladder: MeritOrder) -> SetPoints:
        units, planned_kvar, power_kw = room.units, room.target.reactive_kvar, ladder.at(self.position)
        room_kvar = units.reactive_headroom_kvar(power_kw)
        total_kvar = planned_kvar.sum() + self.reactive_share * units.apparent_kva.sum()
        reactive_kvar = water_fill(planned_kvar, units.apparent_kva, -room_kvar, room_kvar, total_kvar)
        return SetPoints(units.unit, power_kw, reactive_kvar)


@dataclass(frozen=True, eq=False)
class PortCommand:
    """In place of a `Command`, where the network's limits need each port to be told apart."""

    position: FloatArray  # (M,) on the ladder
    reactive_fill: FloatArray  # (M,) the signed share of what the converters have left

    def set_points(self, room: StepBounds, ladder: MeritOrder) -> SetPoints:
        units = room.units
        power_kw = ladder.at_port_levels(units.port, self.position)
        return SetPoints(units.unit, power_kw, self.reactive_fill[units.port] * units.reactive_headroom_kvar(power_kw))


def expected_level(latest: Series, forecast: Series, tick: Timeline) -> float:
    """A source's level in a tick: the last measurement, moved on by as much as the forecast has moved since."""
    if latest.edges_s[-1] >= tick.end_s:
        return float(latest.values[0])
    return float(forecast.on(tick)[0]) + latest_error(latest, forecast)


def latest_error(latest: Series, forecast: Series) -> float:
    """Zero if nothing has been measured since the forecast's start."""
    start_s, end_s = latest.edges_s[[0, -1]].tolist()
    error = latest.values - forecast.on(Timeline(start_s, end_s - start_s, len(latest.values), "UTC"))
    return float(error.sum()) if np.isfinite(error).all() else 0.0


@dataclass(frozen=True)
class DirectControl:
    """Ask the fleet for the whole difference between plan and load, at once.

    This is the controller of Appino's thesis and of Stai et al. (2020), section 6. It repeats the load flow until the
    losses that the fleet causes are covered too.
    """

    connection: Connection
    paid_peak_kw: float = np.inf  # under a demand charge: the import up to which it costs nothing more
    share: Connection = _ALONE  # of the limits that it has in common with others; no plan excuses passing it

    def command(
        self, span: PowerRange, planned_kw: float, target_kva: complex, grid_under: Callable[[Command], GridModel]
    ) -> tuple[Command, GridModel]:
        """`grid_under` gives the grid with the expected load. Also gives the grid under the command.

        The target is the plan, or what makes up for the step's earlier ticks.
        """
        command = span.scheduled_command
        grid = grid_under(command)
        # A plan passes a limit only to save the fleet for a worse moment. That stands, as far as the load requires.
        scheduled_kw, limit = grid.import_kva[0].real, self.connection
        least_kw = min(-limit.export_kw, max(planned_kw, scheduled_kw))
        most_kw = min(max(limit.import_kw, min(planned_kw, scheduled_kw)), self.share.import_kw)
        least_kw = max(least_kw, -self.share.export_kw)
        target_kva = complex(min(max(target_kva.real, least_kw), most_kw), target_kva.imag)
        wanted_kw = span.breakpoints_kw[PREFERRED]
        for _ in range(_MOST_PASSES):
            import_kva, total_kw = grid.import_kva[0], grid.point[: grid.ports].sum()
            others_kw = import_kva.real - total_kw
            needed_kw = min(max(self.paid_peak_kw - others_kw, wanted_kw - span.deferrable_kw), wanted_kw)
            if abs(missing_kva := target_kva - import_kva) <= _SETTLED_KW:
                break
            command = Command(
                dispatch_level_for(
                    span.breakpoints_kw, total_kw + missing_kva.real, least_kw=needed_kw, most_kw=most_kw - others_kw
                ),
                command.reactive_share + missing_kva.imag / (span.apparent_kva or np.inf),
            )
            grid = grid_under(command)
            if abs(grid.import_kva[0] - import_kva) <= _SETTLED_KW:
                break
        import_kw, total_kw = grid.import_kva[0].real, grid.point[: grid.ports].sum()
        if span.dead_band_kw and abs(beyond_kw := import_kw - min(max(import_kw, least_kw), most_kw)) > _SETTLED_KW:
            # The nearer edge of a dead band lies past a limit, so take the other.
            asked_kw = total_kw - np.sign(beyond_kw) * max(abs(beyond_kw), span.dead_band_kw)
            command = Command(
                dispatch_level_for(span.breakpoints_kw, asked_kw, most_kw=asked_kw), command.reactive_share
            )
            grid = grid_under(command)
        return command, grid
