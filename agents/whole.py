"""An island that was cut into feeders, put together again for its true load flows."""

from collections.abc import Callable, Sequence

import numpy as np

from codispatch.agents.config import Feeder
from codispatch.agents.grid_agent import GridAgent
from codispatch.agents.runtime.link import Link
from codispatch.agents.validation_sample import ValidationSample
from codispatch.grid.wiring import Trunk, Wiring
from codispatch.model.arrays import FloatArray
from codispatch.model.ports import Ports
from codispatch.model.timeline import Timeline


class Whole:
    def __init__(
        self, trunk: Trunk, feeders: Sequence[Feeder], ticks: Timeline, home: Callable[[GridAgent], Link[GridAgent]]
    ) -> None:
        allocations = tuple(spread for own in feeders for spread in own.wiring.allocations)
        ports = Ports.at(np.concatenate([own.wiring.ports.bus for own in feeders]))
        self._grid = home(GridAgent(Wiring(trunk.island, allocations, ports), feeders[0].reference))
        self._heads, self.evidence = trunk.wiring.ports.bus, ValidationSample(self._grid, trunk.island, ticks)

    def heads_pu(self, start_s: int, by_feeder: Sequence[tuple[FloatArray, FloatArray, FloatArray]]) -> FloatArray:
        """Each feeder's, with and without control. Shape (F, 2, K). It also keeps the evidence.

        A feeder gives its levels, its point and its uncontrolled point, with a row for each of K ticks.
        """
        every_levels, *every_points = zip(*by_feeder, strict=True)
        levels, points = np.hstack(every_levels), [_joined(own) for own in every_points]
        self.evidence.note(start_s, levels, points[0], self._grid.send(GridAgent.measure, levels.T, points[0].T)())
        return np.stack([self._grid.send(GridAgent.voltages_pu, levels.T, own.T, self._heads)() for own in points], 1)


def _joined(points: Sequence[FloatArray]) -> FloatArray:
    """With all feeders' kW before their kvar."""
    active, reactive = zip(*(np.split(point, 2, axis=1) for point in points), strict=True)
    return np.hstack([*active, *reactive])
