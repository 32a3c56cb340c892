"""Project a run's costs on more workers than there are cores, from the runs on one worker."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import ceil

import numpy as np

from codispatch.studies.scale.measure import Costs, Measured


@dataclass(frozen=True)
class Projection:
    """A model of a run's costs after Amdahl's law.

    The driver works alone and the workers side by side, each on a core like the measured one:

        wall(F, w) = driver(F) + worker(ceil(F / w)) + (w - 1) * calls * round trip

    for F feeders on w workers. driver(n) and worker(n) are the CPU times for n feeders on one worker, and `calls` are
    those to one worker.
    """

    one_worker: Mapping[int, Measured]  # by the number of feeders

    def costs(self, feeders: int, workers: int) -> Costs:
        """Return the projected costs, for no more workers than feeders. What the model does not give is NaN."""
        first = self.one_worker[min(self.one_worker)]
        calls = first.costs.calls
        least_feeders, fuller_workers = divmod(feeders, workers)
        most_feeders = ceil(feeders / workers)

        def over_workers(column: str, at_zero: float = 0) -> float:
            lighter = (workers - fuller_workers) * self._interpolate(column, least_feeders, at_zero)
            return lighter + fuller_workers * self._interpolate(column, most_feeders, at_zero)

        driver_cpu_s = self._interpolate("driver_cpu_s", feeders) + (workers - 1) * calls * first.costs.round_trip_s
        driver_mib = self._interpolate("driver_mib", feeders, first.idle_driver_mib)
        return Costs(
            wall_s=driver_cpu_s + self._interpolate("workers_cpu_s", most_feeders),
            driver_cpu_s=driver_cpu_s,
            workers_cpu_s=over_workers("workers_cpu_s"),
            busiest_cpu_s=self._interpolate("workers_cpu_s", most_feeders),
            calls=workers * calls,
            driver_mib=driver_mib,
            worker_mib=self._interpolate("worker_mib", most_feeders, first.idle_worker_mib),
            memory_mib=driver_mib + over_workers("worker_mib", first.idle_worker_mib),
        )

    def _interpolate(self, column: str, feeders: int, at_zero: float = 0) -> float:
        """Interpolate a column between the measured sizes, and extrapolate it as from the smallest to the largest."""
        sizes = [0, *sorted(self.one_worker)]
        values = [at_zero, *(getattr(self.one_worker[size].costs, column) for size in sizes[1:])]
        first = int(len(self.one_worker) > 1)
        growth = max(values[-1] - values[first], 0) / (sizes[-1] - sizes[first])
        return float(np.interp(feeders, sizes, values)) + growth * max(feeders - sizes[-1], 0)
