"""A part of the fleet that keeps its units' bounds and schedules, and tells the solver only their sums."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from codispatch.coordinator.aggregation.exact.best_response import fit
from codispatch.coordinator.aggregation.exact.circulation import calm
from codispatch.coordinator.aggregation.exact.dual_bound import least_payment
from codispatch.coordinator.aggregation.exact.packing import lacking_kwh, pack, reach_kw
from codispatch.coordinator.aggregation.exact.paths import Paths, behind_nodes, kin
from codispatch.coordinator.aggregation.exact.sweep import Signal, sweep
from codispatch.model.arrays import BoolArray, FloatArray, IntArray, ratio
from codispatch.model.errors import InputError
from codispatch.model.flexibility import Flexibility

R = TypeVar("R")

_NEGLIGIBLE_H = 1e-7  # A shortfall of less than this at full power is rounding.
_LEAST_VISITS = 100  # A round's messages take about as long as this many visits, so small shards sweep repeatedly.
_MOST_PASSES = 8


@dataclass(frozen=True, eq=False)
class Report:
    """Sums over schedules. Rows are the nodes, each with all the units behind it."""

    power_kw: FloatArray  # (G + 1, T)
    short_kwh: FloatArray  # (2,) below the floors of due and of final energy
    worn: float  # the task's price on throughput

    @classmethod
    def total(cls, parts: Sequence["Report"]) -> "Report":
        return cls(*(np.sum([getattr(part, name) for part in parts], axis=0) for name in vars(parts[0])))


@dataclass(frozen=True, eq=False)
class Extent:
    """What the solver needs to know of units before it starts."""

    low_kw: FloatArray  # (G + 1, T) no schedules add up to less
    high_kw: FloatArray  # (G + 1, T)
    size_kw: FloatArray  # (G + 1,) the sum of the units' largest powers
    units: int
    unit_steps: int  # how many steps of how many units are to be scheduled
    efficiency: float  # the lowest share of a kWh that storing it and taking it out again returns
    floors: int  # the most that one unit has
    report: Report
    memory: Any  # what the last solve left for the next

    @classmethod
    def total(cls, parts: Sequence["Extent"]) -> "Extent":
        summed = ("low_kw", "high_kw", "size_kw", "units", "unit_steps")
        sums: dict[str, Any] = {name: sum(getattr(part, name) for part in parts) for name in summed}
        report = Report.total([part.report for part in parts])
        efficiency, floors = min(part.efficiency for part in parts), max(part.floors for part in parts)
        return cls(**sums, efficiency=efficiency, floors=floors, report=report, memory=parts[0].memory)


@dataclass(frozen=True, eq=False)
class Handover:
    """A shard's units and schedules, for the general solver. Shards with equal keys are interchangeable."""

    key: str
    units: Flexibility
    place: IntArray
    power_kw: FloatArray


class Shard:
    """Units and their schedules, which the methods' caller never sees. A unit of group g stands at place g + 1."""

    def __init__(self, units: Flexibility, group: IntArray | None = None, seed: int = 0) -> None:
        self.power_kw = np.zeros((len(units), units.steps))
        self._units, self._fleet = units, pack(units)
        self._place = np.zeros(len(units), dtype=np.int64) if group is None else np.asarray(group, dtype=np.int64) + 1
        if self._place.shape != (len(units),) or self._place.min(initial=0) < 0:
            raise InputError(f"Give each of the {len(units)} units the index of its group, or -1 for none.")
        places = int(self._place.max(initial=0)) + 1
        self._low_kw, self._high_kw, self._size_kw = reach_kw(self._fleet, self._place, places, units.steps)
        self._visits = _visits(self._size_kw, np.diff(self._fleet.row) > 0)
        self._short_kwh = np.zeros(len(self._fleet.floor_kwh))
        self._seed, self._random = seed, np.random.default_rng(seed)
        self._circulating_kw = 0.0
        self._memory: Any = None
        self._wear = np.zeros(units.steps)

    def extent(self, paths: Paths, steps: int, wear_per_kwh: FloatArray | float = 0.0) -> Extent:
        """Begins a solve. The price on throughput holds until the next."""
        if steps != self._units.steps or len(self._low_kw) >= len(paths.start):
            raise InputError(
                f"The task has {steps} steps and {len(paths.start) - 2} groups, but the units have {self._units.steps} "
                f"steps and name {len(self._low_kw) - 1} groups. Make them agree."
            )
        places, self._wear = np.arange(len(self._low_kw)), np.full(steps, wear_per_kwh, dtype=float)
        kept = self._fleet.efficiency**2 * self._fleet.retention**steps
        return Extent(
            low_kw=behind_nodes(paths, places, self._low_kw),
            high_kw=behind_nodes(paths, places, self._high_kw),
            size_kw=self._node_size_kw(paths),
            units=len(self._place),
            unit_steps=len(self._fleet.bounds),
            efficiency=float(kept.min(initial=1)),
            floors=int(np.diff(self._fleet.floor).max(initial=1)),
            report=self._report(paths),
            memory=self._memory,
        )

    def sweep(self, signal: Signal, size_kw: FloatArray, penalty: FloatArray, hold: bool = False) -> Report:
        """One round. `size_kw` is the whole fleet's, and `penalty` is per kWh short of due and of final energy.

        With `hold`, floors that are missed already count for nothing.
        """
        stretch = ratio(size_kw, self._node_size_kw(signal.paths), otherwise=1)
        per_floor = penalty[self._fleet.floor_kind]
        if hold:
            per_floor[self._short_kwh > _NEGLIGIBLE_H * np.repeat(self._size_kw, np.diff(self._fleet.floor))] = 0
        passes = min(max(_LEAST_VISITS // max(len(self._visits), 1), 1), _MOST_PASSES)
        order = np.concatenate([self._random.permutation(self._visits) for _ in range(passes)])
        sweep(self._fleet, self._place, order, signal, stretch, per_floor, self.power_kw, self._short_kwh)
        return self._report(signal.paths)

    def least_payment(self, price: FloatArray, penalty: FloatArray) -> float:
        """No schedules pay less, penalties included, at these prices per kWh for each place."""
        return least_payment(self._fleet, self._place, price, self._wear, penalty[self._fleet.floor_kind])

    def calm(self, paths: Paths) -> Report:
        """Undo circulation, unless about as much was left the last time: repeated solves must settle."""
        alike, tolerated_kw = kin(paths)[self._place], 2 * self._circulating_kw
        self._circulating_kw = calm(self._fleet, alike, self._size_kw, self.power_kw, self._random, tolerated_kw)
        fit(self._fleet, self.power_kw, self._short_kwh)
        return self._report(paths)

    def finish(self, memory: Any) -> FloatArray:
        """Keep the solver's state for its next start. Returns the due and the final energy given up, shape (2,)."""
        self._memory = memory
        return self._given_up_kwh().sum(axis=0)

    @property
    def given_up_kwh(self) -> FloatArray:
        """The most by which each unit falls behind its due energy. Shape (N,)."""
        return self._given_up_kwh()[:, 0]

    def hand_over(self) -> Handover:
        return Handover(self._key(), self._units, self._place, self.power_kw.copy())

    def adopt(self, power_kw: Mapping[str, FloatArray], paths: Paths) -> Report:
        """Take the schedules filed under this shard's key, moved into the bounds where a solver left them outside."""
        self.power_kw[:] = power_kw[self._key()]
        fit(self._fleet, self.power_kw, self._short_kwh)
        return self._report(paths)

    def _report(self, paths: Paths) -> Report:
        short_kwh = np.bincount(self._fleet.floor_kind, self._short_kwh, minlength=2)
        steps = np.flatnonzero(self._wear)
        worn = self._units.step_h * (self._wear[steps] * np.abs(self.power_kw[:, steps]).sum(axis=0)).sum()
        return Report(behind_nodes(paths, self._place, self.power_kw), short_kwh.astype(float), float(worn))

    def _node_size_kw(self, paths: Paths) -> FloatArray:
        return behind_nodes(paths, self._place, self._size_kw.reshape(-1, 1))[:, 0]

    def _given_up_kwh(self) -> FloatArray:
        behind_kwh = lacking_kwh(self._units, self._fleet, self.power_kw)
        return np.where(behind_kwh > _NEGLIGIBLE_H * np.maximum(self._size_kw, 1e-3)[:, None], behind_kwh, 0)

    def _key(self) -> str:
        content = b"".join(np.asarray(part).tobytes() for part in (*self._fleet, self._place))
        return hashlib.sha256(content + str(self._seed).encode()).hexdigest()


class Shards(Protocol):
    def each(self, method: Callable[..., R], *args: Any) -> list[R]:
        """Call a method of `Shard` on every shard. The answers always come in the same order."""


@dataclass(frozen=True, eq=False)
class LocalShards:
    """Shards in this process."""

    shards: Sequence[Shard]

    def each(self, method: Callable[..., R], *args: Any) -> list[R]:
        return [method(shard, *args) for shard in self.shards]


def _visits(size_kw: FloatArray, can_act: BoolArray) -> IntArray:
    """The units to visit in a pass. A visit moves a unit by about a typical one's size, so large ones come often."""
    units = np.flatnonzero(can_act)
    if not size_kw.any():
        return units
    typical_kw = max(np.median(size_kw[size_kw > 0]), size_kw.sum() / (2 * len(units)))
    return np.repeat(units, np.maximum(size_kw[units] // (2 * typical_kw), 1).astype(np.int64))
