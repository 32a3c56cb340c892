"""The state of a feeder's agents, and its form as named arrays.

Checkpoints hold the arrays, so their names are fixed. They do not depend on where the agents run: the values of units
are stored flat in NAME, with the number of each value's unit in NAME.unit.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from codispatch.agents.records import ActivePlan
from codispatch.coordinator.dispersion.pilots import SentPilots
from codispatch.coordinator.tracking.battery_mpc.kalman import Estimate
from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.device_protocol import State
from codispatch.model.plan import Schedule
from codispatch.model.rounds import Commitment
from codispatch.model.series import Series
from codispatch.model.timeline import Timeline

Arrays = dict[str, NDArray[Any]]
PeaksByMonth = dict[tuple[int, int], float]

_FILTER_FIELDS = ("state_v", "covariance", "soc", "current_a")


@dataclass(frozen=True, eq=False)
class DeviceState:
    """The state of one device agent. Each variable has a row for each unit."""

    unit: IntArray
    variables: State


@dataclass(frozen=True, eq=False)
class ShardState:
    """The state of a shard and its devices."""

    devices: tuple[DeviceState, ...]
    schedule: tuple[Timeline, Schedule] | None  # the active plan's horizon, and the units' schedules on it
    estimates: dict[int, Estimate]  # of the equivalent-circuit batteries' Kalman filters, by unit
    sent_pilots: SentPilots


@dataclass(frozen=True, eq=False)
class FeederState:
    """All that a feeder's agents keep from one step to the next. Fresh agents can go on from it."""

    shards: tuple[ShardState, ...]
    generators: tuple[DeviceState, ...]
    active_plan: ActivePlan | None
    commitment: Commitment
    planned_energy_kwh: Series | None  # the batteries' at each step's end, by the last plan that committed anything
    peaks_kw: PeaksByMonth  # the highest import of each local year and month
    recent_levels: FloatArray  # (S, HISTORY_TICKS) of the latest ticks, as far as they were known in time
    taps: IntArray  # (tap changers, 2) with control and without
    alert: bool  # whether the last step asked for a new plan

    def to_arrays(self) -> Arrays:
        """Return the arrays for a checkpoint between two rounds.

        They leave out the active plan, its schedules and the alert, which the next round's plan replaces.
        """
        energy_kwh = self.planned_energy_kwh or Series(np.zeros(0, dtype=np.int64), np.zeros(0))
        return _flattened(self._unit_variables()) | {
            "standing.start_s": self.commitment.start_s,
            "standing.power_kva": self.commitment.power_kva,
            "peak.month": np.array(list(self.peaks_kw)),
            "peak.power_kw": np.array(list(self.peaks_kw.values()), dtype=float),
            "stored.edges_s": energy_kwh.edges_s,
            "stored.energy_kwh": energy_kwh.values,
            "recent_levels": self.recent_levels,
            "taps": self.taps,
        }

    @classmethod
    def from_arrays(cls, arrays: Arrays, like: "FeederState") -> "FeederState":
        """Read a checkpoint's arrays. `like` is any state of the agents to be loaded, and tells where each unit is."""
        energy_kwh = Series(arrays["stored.edges_s"], arrays["stored.energy_kwh"])
        peaks = zip(arrays["peak.month"].tolist(), arrays["peak.power_kw"].tolist(), strict=True)
        return cls(
            shards=tuple(_read_shard(arrays, shard) for shard in like.shards),
            generators=tuple(_read_device(arrays, device) for device in like.generators),
            active_plan=None,
            commitment=Commitment(arrays["standing.start_s"], arrays["standing.power_kva"]),
            planned_energy_kwh=energy_kwh if len(energy_kwh.values) else None,
            peaks_kw={(year, month): peak_kw for (year, month), peak_kw in peaks},
            recent_levels=arrays["recent_levels"],
            taps=arrays.get("taps", 0 * like.taps),  # The first release held every tap.
            alert=False,
        )

    def _unit_variables(self) -> Iterator[tuple[str, IntArray, FloatArray]]:
        """Yield the name, the units and the values of each variable that has a row for each unit."""
        for device in (*(device for shard in self.shards for device in shard.devices), *self.generators):
            for name, values in device.variables.items():
                yield f"device.{name}", device.unit, values
        for shard in self.shards:
            yield "pilot.power_kw", shard.sent_pilots.unit, shard.sent_pilots.power_kw
            yield "pilot.held_until_s", shard.sent_pilots.unit, shard.sent_pilots.held_until_s
            for unit, estimate in shard.estimates.items():
                for name in _FILTER_FIELDS:
                    yield f"filter.{name}", np.array([unit]), np.array([getattr(estimate, name)], float)


def _flattened(variables: Iterator[tuple[str, IntArray, FloatArray]]) -> Arrays:
    """Join the variables of one name in order of unit. They are laid flat, since their rows differ in width."""
    parts = defaultdict(list)
    for name, unit, values in variables:
        parts[name].append((unit.repeat(values.size // max(len(unit), 1)), values.ravel()))
    arrays: Arrays = {}
    for name, pairs in parts.items():
        unit, values = map(np.concatenate, zip(*pairs, strict=True))
        order = np.argsort(unit, kind="stable")
        arrays[name] = values[order]
        arrays[f"{name}.unit"] = unit[order]
    return arrays


def _values_of(arrays: Arrays, name: str, units: IntArray) -> tuple[IntArray, FloatArray]:
    """Return the part of a flat variable that belongs to some units: the unit of each value, and the values."""
    unit = arrays.get(f"{name}.unit", units[:0])
    wanted = np.isin(unit, units)
    return unit[wanted], arrays.get(name, np.zeros(0))[wanted]


def _read_device(arrays: Arrays, like: DeviceState) -> DeviceState:
    """Read a device's variables. One that a checkpoint of an earlier release lacks keeps its value."""
    stored = {
        name: _values_of(arrays, f"device.{name}", like.unit)[1].reshape(values.shape)
        for name, values in like.variables.items()
        if f"device.{name}" in arrays
    }
    return DeviceState(like.unit, like.variables | stored)


def _read_shard(arrays: Arrays, like: ShardState) -> ShardState:
    units = np.concatenate([np.zeros(0, dtype=np.int64), *(device.unit for device in like.devices)])
    estimates = {}
    for unit in _values_of(arrays, "filter.soc", units)[0].tolist():
        state_v, covariance, soc, current_a = (
            _values_of(arrays, f"filter.{name}", np.array([unit]))[1] for name in _FILTER_FIELDS
        )
        estimates[unit] = Estimate(state_v, covariance.reshape(len(state_v), -1), soc.item(), current_a.item())
    held_until_s = _values_of(arrays, "pilot.held_until_s", units)[1]
    return ShardState(
        devices=tuple(_read_device(arrays, device) for device in like.devices),
        schedule=None,
        estimates=estimates,
        sent_pilots=SentPilots(*_values_of(arrays, "pilot.power_kw", units), held_until_s),
    )


def prefixed(prefix: str, arrays: Mapping[str, NDArray[Any]]) -> Arrays:
    """Return the arrays under the names PREFIX.NAME."""
    return {f"{prefix}.{name}": values for name, values in arrays.items()}


def unprefixed(prefix: str, arrays: Arrays) -> Arrays:
    """Return the arrays that are named PREFIX.NAME, under NAME."""
    start = f"{prefix}."
    return {name.removeprefix(start): values for name, values in arrays.items() if name.startswith(start)}
