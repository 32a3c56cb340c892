"""A day of the synthetic city on Ray, with 1,000 devices on each feeder. It fails if the CPU grows too fast.

python benchmarks/many_feeders.py [--workers N] [FEEDERS ...]
"""

import argparse
import sys
from itertools import pairwise

from codispatch.studies.scale.measure import Size, measure

DEVICES = 1000
MOST_GROWTH = 1.2  # Of the CPU for each feeder: ten times the feeders may cost twelve times as much.


def main(feeders: list[int], workers: int) -> bool:
    cpu_s, passed = {}, True
    for count in sorted(feeders):
        measured = measure(size := Size(count, DEVICES, workers), None)
        costs = measured.costs
        cpu_s[count] = costs.driver_cpu_s + costs.workers_cpu_s
        print(
            f"{size}: {cpu_s[count]:,.1f} CPU-s ({costs.driver_cpu_s:,.1f} in the driver), {costs.wall_s:,.0f} s, "
            f"{costs.memory_mib:,.0f} MiB ({costs.driver_mib:,.0f} in the driver), {costs.calls} calls of "
            f"{costs.messages_mib:,.1f} MiB and {costs.messaging_cpu_s:.2f} CPU-s in all",
            *measured.warnings,
            sep="\n",
            flush=True,
        )
        passed &= not measured.warnings
    for fewer, more in pairwise(cpu_s):
        growth, allowed = cpu_s[more] / cpu_s[fewer], MOST_GROWTH * more / fewer
        print(f"{more / fewer:g} times the feeders: {growth:.1f} times the CPU (target: at most {allowed:g})")
        passed &= growth <= allowed
    return passed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("feeders", nargs="*", type=int, default=[100, 1000])
    parser.add_argument("--workers", type=int, default=1)
    sys.exit(not main(**vars(parser.parse_args())))
