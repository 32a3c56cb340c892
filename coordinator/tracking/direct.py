"""Direct tracking: from the committed import at the slack bus to one command for all shards.

Shards report a `PowerRange`, and get back a `Command`. Both are a few numbers, however many units a shard has.
"""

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

_TOLERANCE_KW = 1e-5
_MOST_PASSES = 30
_UNLIMITED = Connection()


@dataclass(frozen=True, eq=False)
class PowerRange:
    """The aggregate range of some units in one tick, which is all that a tracker knows of them. Ranges add up."""

    breakpoints_kw: FloatArray  # their power at each breakpoint of the merit order
    planned_kw: float
    apparent_kva: float
    dead_band_kw: float = 0.0  # the widest
    planned_storage_kw: float = 0.0  # the part of the planned power that is not curtailment
    surplus_kwh: float = 0.0  # the batteries' energy above the planned one, at their terminals
    capacity_kwh: float = 0.0
    mpc_rated_kw: float = 0.0  # the rating of the batteries that have an equivalent-circuit model
    deferrable_kw: float = 0.0  # the part of the breakpoint PREFERRED that is only a precaution for uncertain cars
    pending_pilots: int = 0  # how many shards have yet to set discrete pilots

    @classmethod
    def of(
        cls, bounds: StepBounds, order: MeritOrder, storage: BoolArray, mpc_rated_kw: float, pending_pilots: int
    ) -> "PowerRange":
        """Sum the units of one shard. `storage` marks its batteries and cars."""
        units, target = bounds.units, bounds.target
        early_kw = order.breakpoints_kw[PREFERRED] - order.breakpoints_kw[REQUIRED]
        return cls(
            breakpoints_kw=order.sums_kw,
            planned_kw=target.power_kw.sum(),
            apparent_kva=units.apparent_kva.sum(),
            dead_band_kw=units.dead_band_kw.max(initial=0),
            planned_storage_kw=target.power_kw[storage].sum(),
            surplus_kwh=units.step_h * (target.power_kw - target.catch_up_kw)[units.capacity_kwh > 0].sum(),
            capacity_kwh=units.capacity_kwh.sum(),
            mpc_rated_kw=mpc_rated_kw,
            deferrable_kw=0.0 if bounds.priority is None else early_kw[~np.isnan(bounds.priority)].sum(),
            pending_pilots=pending_pilots,
        )

    @property
    def scheduled_command(self) -> "Command":
        """The command under which the units together draw what their schedules say."""
        return Command(dispatch_level_for(self.breakpoints_kw, self.planned_kw), 0.0)

    def __add__(self, other: "PowerRange") -> "PowerRange":
        sums = {name: value + getattr(other, name) for name, value in vars(self).items()}
        return replace(PowerRange(**sums), dead_band_kw=max(self.dead_band_kw, other.dead_band_kw))


@dataclass(frozen=True)
class Command:
    """A tracker's order to every shard of a feeder."""

    dispatch_level: float  # in the merit order
    reactive_share: float  # of the converters' rating, on top of the planned reactive power

    def set_points(self, bounds: StepBounds, order: MeritOrder) -> SetPoints:
        """Return each unit's active power from the merit order, and share the reactive power by converter rating."""
        units = bounds.units
        power_kw = order.at(self.dispatch_level)
        planned_kvar, most_kvar = bounds.target.reactive_kvar, units.reactive_headroom_kvar(power_kw)
        total_kvar = planned_kvar.sum() + self.reactive_share * units.apparent_kva.sum()
        reactive_kvar = water_fill(planned_kvar, units.apparent_kva, -most_kvar, most_kvar, total_kvar)
        return SetPoints(units.unit, power_kw, reactive_kvar)


@dataclass(frozen=True, eq=False)
class PortCommand:
    """A separate order for each of M ports, which the safety filter gives where a limit of the network binds."""

    dispatch_level: FloatArray  # (M,) in the merit order
    reactive_fill: FloatArray  # (M,) from −1 to 1, of the reactive power that the converters can still give

    def set_points(self, bounds: StepBounds, order: MeritOrder) -> SetPoints:
        """Return each unit's active and reactive power under its port's order."""
        units = bounds.units
        power_kw = order.at_port_levels(units.port, self.dispatch_level)
        return SetPoints(units.unit, power_kw, self.reactive_fill[units.port] * units.reactive_headroom_kvar(power_kw))


def expected_level(latest: Series, forecast: Series, tick: Timeline) -> float:
    """Predict a source's level in a tick: its last measurement, plus the forecast's change since then."""
    if latest.edges_s[-1] >= tick.end_s:
        return float(latest.values[0])
    return float(forecast.on(tick)[0]) + latest_error(latest, forecast)


def latest_error(latest: Series, forecast: Series) -> float:
    """Return the last measurement less its forecast, or zero if nothing was measured since the forecast's start."""
    start_s, end_s = latest.edges_s[[0, -1]].tolist()
    error = latest.values - forecast.on(Timeline(start_s, end_s - start_s, len(latest.values), "UTC"))
    return float(error.sum()) if np.isfinite(error).all() else 0.0


@dataclass(frozen=True)
class DirectControl:
    """The control law that asks the fleet for the whole difference between plan and load, at once.

    This is the controller of Appino's thesis, (3.9), and of Stai et al. (2020), section 6. It repeats the load flow in
    a fixed-point iteration, until the losses that the fleet causes are covered too.
    """

    connection: Connection
    paid_peak_kw: float = np.inf  # under a demand charge: the import up to which it costs nothing more
    share: Connection = _UNLIMITED  # of the limits that the feeder has in common with others; no plan may exceed it

    def command(
        self, fleet: PowerRange, planned_kw: float, target_kva: complex, grid_under: Callable[[Command], GridModel]
    ) -> tuple[Command, GridModel]:
        """Return the command that brings the import nearest to the target, and the load flow under it.

        The target is the plan, or what makes up for the step's earlier ticks. `grid_under` runs the load flow for a
        command, with the expected load.
        """
        command = fleet.scheduled_command
        grid = grid_under(command)
        least_kw, most_kw = self._import_band_kw(planned_kw, grid.import_kva[0].real)
        target_kva = complex(min(max(target_kva.real, least_kw), most_kw), target_kva.imag)
        preferred_kw = fleet.breakpoints_kw[PREFERRED]
        for _ in range(_MOST_PASSES):
            import_kva = grid.import_kva[0]
            if abs(missing_kva := target_kva - import_kva) <= _TOLERANCE_KW:
                break
            fleet_kw = grid.power_kw.sum()
            load_kw = import_kva.real - fleet_kw  # with the losses
            # Uncertain cars charge early only as far as that sets no new peak.
            needed_kw = min(max(self.paid_peak_kw - load_kw, preferred_kw - fleet.deferrable_kw), preferred_kw)
            asked_kw = fleet_kw + missing_kva.real
            level = dispatch_level_for(fleet.breakpoints_kw, asked_kw, least_kw=needed_kw, most_kw=most_kw - load_kw)
            command = Command(level, command.reactive_share + missing_kva.imag / (fleet.apparent_kva or np.inf))
            grid = grid_under(command)
            if abs(grid.import_kva[0] - import_kva) <= _TOLERANCE_KW:
                break
        import_kw = grid.import_kva[0].real
        beyond_kw = import_kw - min(max(import_kw, least_kw), most_kw)
        if fleet.dead_band_kw and abs(beyond_kw) > _TOLERANCE_KW:
            # The nearer edge of a dead band lies past a limit, so take the other.
            asked_kw = grid.power_kw.sum() - np.sign(beyond_kw) * max(abs(beyond_kw), fleet.dead_band_kw)
            level = dispatch_level_for(fleet.breakpoints_kw, asked_kw, most_kw=asked_kw)
            command = Command(level, command.reactive_share)
            grid = grid_under(command)
        return command, grid

    def _import_band_kw(self, planned_kw: float, scheduled_kw: float) -> tuple[float, float]:
        """Return the least and the most import allowed. `scheduled_kw` is the import if units keep their schedules.

        A plan exceeds the connection's limit only to save the fleet for a worse moment. Tracking may keep that
        violation, as far as the actual load requires it.
        """
        least_kw = min(-self.connection.export_kw, max(planned_kw, scheduled_kw))
        most_kw = max(self.connection.import_kw, min(planned_kw, scheduled_kw))
        return max(least_kw, -self.share.export_kw), min(most_kw, self.share.import_kw)
