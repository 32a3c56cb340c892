"""A shard: a part of the fleet that keeps its units' bounds and schedules, and tells the solver only their sums."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from codispatch.coordinator.aggregation.exact.best_response import fit
from codispatch.coordinator.aggregation.exact.circulation import remove_circulation
from codispatch.coordinator.aggregation.exact.dual_bound import least_payment
from codispatch.coordinator.aggregation.exact.packing import lacking_kwh, pack, reach_kw
from codispatch.coordinator.aggregation.exact.paths import Paths, behind_nodes, path_labels
from codispatch.coordinator.aggregation.exact.sweep import PriceSignal, sweep
from codispatch.model.arrays import BoolArray, FloatArray, IntArray, ratio
from codispatch.model.errors import InputError
from codispatch.model.flexibility import Flexibility

R = TypeVar("R")

_NEGLIGIBLE_H = 1e-7  # A shortfall of less than this at full power is rounding.
_LEAST_VISITS = 100  # A round's messages take about as long as this many visits, so small shards sweep repeatedly.
_MOST_PASSES = 8


@dataclass(frozen=True, eq=False)
class ScheduleSums:
    """Sums over schedules. Rows are the nodes, each with all the units behind it."""

    power_kw: FloatArray  # (G + 1, T)
    short_kwh: FloatArray  # (2,) below the floors of required and of final energy
    wear_cost: float  # the units' wear, and what the problem's price on throughput comes to

    @classmethod
    def total(cls, parts: Sequence["ScheduleSums"]) -> "ScheduleSums":
        """Add up the shards' sums."""
        return cls(*(np.sum([getattr(part, name) for part in parts], axis=0) for name in vars(parts[0])))


@dataclass(frozen=True, eq=False)
class FleetSummary:
    """The sizes and bounds that the solver needs to know before it starts."""

    low_kw: FloatArray  # (G + 1, T) no schedules add up to less
    high_kw: FloatArray  # (G + 1, T)
    size_kw: FloatArray  # (G + 1,) the sum of the units' largest powers, weighted by the shares' magnitudes
    units: int
    unit_steps: int  # how many steps of how many units are to be scheduled
    efficiency: float  # the lowest share of a kWh that storing it and taking it out again returns
    wear_per_kwh: float  # the highest of any unit
    floors: int  # the most floors of energy that one unit has
    sums: ScheduleSums
    memory: Any  # what the last solve left for the next

    @classmethod
    def total(cls, parts: Sequence["FleetSummary"]) -> "FleetSummary":
        """Combine the shards' summaries."""
        summed = ("low_kw", "high_kw", "size_kw", "units", "unit_steps")
        totals: dict[str, Any] = {name: sum(getattr(part, name) for part in parts) for name in summed}
        sums = ScheduleSums.total([part.sums for part in parts])
        efficiency, floors = min(part.efficiency for part in parts), max(part.floors for part in parts)
        totals["wear_per_kwh"] = max(part.wear_per_kwh for part in parts)
        return cls(**totals, efficiency=efficiency, floors=floors, sums=sums, memory=parts[0].memory)


@dataclass(frozen=True, eq=False)
class Handover:
    """A shard's units and schedules, for the general solver. Shards with equal keys are interchangeable."""

    key: str
    units: Flexibility
    place: IntArray
    power_kw: FloatArray


class Shard:
    """Some units and their schedules, which the solver never sees. A unit of group g is at place g + 1."""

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

    def summarise(self, paths: Paths, steps: int, wear_per_kwh: FloatArray | float = 0.0) -> FleetSummary:
        """Begin a solve, and summarise the units. The price on throughput holds until the next solve."""
        if steps != self._units.steps or len(self._low_kw) >= len(paths.start):
            raise InputError(
                f"The problem has {steps} steps and {len(paths.start) - 2} groups, but the units have "
                f"{self._units.steps} steps and name {len(self._low_kw) - 1} groups. Make them agree."
            )
        places = np.arange(len(self._low_kw))
        positive, negative = (paths._replace(share=part(paths.share, 0.0)) for part in (np.maximum, np.minimum))
        self._wear = np.full(steps, wear_per_kwh, dtype=float)
        round_trip = self._fleet.efficiency**2 * self._fleet.retention**steps
        return FleetSummary(
            low_kw=behind_nodes(positive, places, self._low_kw) + behind_nodes(negative, places, self._high_kw),
            high_kw=behind_nodes(positive, places, self._high_kw) + behind_nodes(negative, places, self._low_kw),
            size_kw=self._node_size_kw(paths),
            units=len(self._place),
            unit_steps=len(self._fleet.bounds),
            efficiency=float(round_trip.min(initial=1)),
            wear_per_kwh=float(self._fleet.wear_per_kwh.max(initial=0)),
            floors=int(np.diff(self._fleet.floor).max(initial=1)),
            sums=self._sums(paths),
            memory=self._memory,
        )

    def sweep(self, signal: PriceSignal, size_kw: FloatArray, penalty: FloatArray, hold: bool = False) -> ScheduleSums:
        """Let the units respond to the prices in random order, and return the new sums.

        `size_kw` is the whole fleet's, and `penalty` is per kWh short of required and of final energy. With `hold`,
        floors that are missed already count for nothing.
        """
        stretch = ratio(size_kw, self._node_size_kw(signal.paths), otherwise=1)
        per_floor = penalty[self._fleet.floor_kind]
        if hold:
            per_floor[self._short_kwh > _NEGLIGIBLE_H * np.repeat(self._size_kw, np.diff(self._fleet.floor))] = 0
        passes = min(max(_LEAST_VISITS // max(len(self._visits), 1), 1), _MOST_PASSES)
        order = np.concatenate([self._random.permutation(self._visits) for _ in range(passes)])
        sweep(self._fleet, self._place, order, signal, stretch, per_floor, self.power_kw, self._short_kwh)
        return self._sums(signal.paths)

    def least_payment(self, price: FloatArray, penalty: FloatArray) -> float:
        """Return a lower bound on what the units pay, penalties included, at each place's prices per kWh."""
        return least_payment(self._fleet, self._place, price, self._wear, penalty[self._fleet.floor_kind])

    def remove_circulation(self, paths: Paths) -> ScheduleSums:
        """Remove circulating power, unless about as much was left last time: repeated solves must settle."""
        same_path, tolerated_kw = path_labels(paths)[self._place], 2 * self._circulating_kw
        self._circulating_kw = remove_circulation(
            self._fleet, same_path, self._size_kw, self.power_kw, self._random, tolerated_kw
        )
        fit(self._fleet, self.power_kw, self._short_kwh)
        return self._sums(paths)

    def finish(self, memory: Any) -> FloatArray:
        """Keep the solver's state for its next start. Returns the required and final energy given up, (2,)."""
        self._memory = memory
        return self._given_up_kwh().sum(axis=0)

    @property
    def given_up_kwh(self) -> FloatArray:
        """The most by which each unit falls behind its required energy. Shape (N,)."""
        return self._given_up_kwh()[:, 0]

    def hand_over(self) -> Handover:
        """Return the units and their schedules, for the general solver."""
        return Handover(self._key(), self._units, self._place, self.power_kw.copy())

    def adopt(self, power_kw: Mapping[str, FloatArray], paths: Paths) -> ScheduleSums:
        """Take the schedules filed under this shard's key, moved into the bounds where a solver left them outside."""
        self.power_kw[:] = power_kw[self._key()]
        fit(self._fleet, self.power_kw, self._short_kwh)
        return self._sums(paths)

    def _sums(self, paths: Paths) -> ScheduleSums:
        short_kwh = np.bincount(self._fleet.floor_kind, self._short_kwh, minlength=2)
        steps = np.flatnonzero(self._wear)
        wear_cost = self._units.step_h * (self._wear[steps] * np.abs(self.power_kw[:, steps]).sum(axis=0)).sum()
        worn = np.flatnonzero(self._fleet.wear_per_kwh)
        discharged_kwh = self._units.step_h * np.maximum(-self.power_kw[worn], 0).sum(axis=1)
        wear_cost += self._fleet.wear_per_kwh[worn] @ discharged_kwh
        return ScheduleSums(behind_nodes(paths, self._place, self.power_kw), short_kwh.astype(float), float(wear_cost))

    def _node_size_kw(self, paths: Paths) -> FloatArray:
        return behind_nodes(paths._replace(share=np.abs(paths.share)), self._place, self._size_kw.reshape(-1, 1))[:, 0]

    def _given_up_kwh(self) -> FloatArray:
        behind_kwh = lacking_kwh(self._units, self._fleet, self.power_kw)
        return np.where(behind_kwh > _NEGLIGIBLE_H * np.maximum(self._size_kw, 1e-3)[:, None], behind_kwh, 0)

    def _key(self) -> str:
        content = b"".join(np.asarray(part).tobytes() for part in (*self._fleet, self._place))
        return hashlib.sha256(content + str(self._seed).encode()).hexdigest()


class Shards(Protocol):
    """The solver's access to all shards, wherever they run."""

    def each(self, method: Callable[..., R], *args: Any) -> list[R]:
        """Call a method of `Shard` on every shard. The answers always come in the same order."""


@dataclass(frozen=True, eq=False)
class LocalShards:
    """Shards in this process."""

    shards: Sequence[Shard]

    def each(self, method: Callable[..., R], *args: Any) -> list[R]:
        """Call a method of `Shard` on every shard, in order."""
        return [method(shard, *args) for shard in self.shards]


def _visits(size_kw: FloatArray, can_act: BoolArray) -> IntArray:
    """Return the units to visit in a pass. A visit moves a unit by about a typical size, so large ones come often."""
    units = np.flatnonzero(can_act)
    if not size_kw.any():
        return units
    typical_kw = max(np.median(size_kw[size_kw > 0]), size_kw.sum() / (2 * len(units)))
    return np.repeat(units, np.maximum(size_kw[units] // (2 * typical_kw), 1).astype(np.int64))
