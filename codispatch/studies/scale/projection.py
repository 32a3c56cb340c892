"""What a run would cost on more workers than there are cores, from the runs on one worker."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import ceil, nan

import numpy as np

from codispatch.studies.scale.measure import Costs, Measured


@dataclass(frozen=True)
class Projection:
    """The driver works alone and the workers side by side, each on a core like the measured one:

        wall(F, w) = driver(F) + worker(ceil(F / w)) + (w - 1) * calls * round trip

    for F feeders on w workers. driver(n) and worker(n) are the CPU times for n feeders on one worker, and `calls` are
    those to one worker.
    """

    alone: Mapping[int, Measured]  # by the number of feeders

    def costs(self, feeders: int, workers: int) -> Costs:
        """For no more workers than feeders. What the model does not give is NaN."""
        first, (few, more) = self.alone[min(self.alone)], divmod(feeders, workers)
        most, calls = ceil(feeders / workers), first.costs.calls

        def in_all(column: str, at_none: float = 0) -> float:
            return (workers - more) * self._at(column, few, at_none) + more * self._at(column, most, at_none)

        driver_cpu_s = self._at("driver_cpu_s", feeders) + (workers - 1) * calls * first.costs.round_trip_s
        driver_mib = self._at("driver_mib", feeders, first.idle_driver_mib)
        return Costs(
            wall_s=driver_cpu_s + self._at("workers_cpu_s", most),
            driver_cpu_s=driver_cpu_s,
            workers_cpu_s=in_all("workers_cpu_s"),
            busiest_cpu_s=self._at("workers_cpu_s", most),
            calls=workers * calls,
            messages_mib=nan,
            messaging_cpu_s=nan,
            round_trip_s=nan,
            driver_mib=driver_mib,
            worker_mib=self._at("worker_mib", most, first.idle_worker_mib),
            memory_mib=driver_mib + in_all("worker_mib", first.idle_worker_mib),
            start_s=nan,
            total_cost=nan,
        )

    def _at(self, column: str, feeders: int, at_none: float = 0) -> float:
        """Linear between the measured sizes. Beyond them it goes on as from the smallest to the largest."""
        sizes = [0, *sorted(self.alone)]
        values = [at_none, *(getattr(self.alone[size].costs, column) for size in sizes[1:])]
        first = int(len(self.alone) > 1)
        slope = max(values[-1] - values[first], 0) / (sizes[-1] - sizes[first])
        return float(np.interp(feeders, sizes, values)) + slope * max(feeders - sizes[-1], 0)
