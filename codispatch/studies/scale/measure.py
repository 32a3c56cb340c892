"""Measure one run of the synthetic city, in a fresh process and Ray, so that no peak is an earlier run's."""

import multiprocessing
import signal
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from math import nan
from multiprocessing.connection import Connection
from pathlib import Path
from types import FrameType
from typing import Any

from codispatch.agents.runtime.usage import Usage, UsageMeter, measured_usage, usage
from codispatch.model.errors import CodispatchError, InputError, SolveError
from codispatch.report.text import count

_WARM_UP_DEVICES = 100
_MIB = 2**20


@dataclass(frozen=True)
class Size:
    """The size of one run."""

    feeders: int
    devices: int  # of each feeder
    workers: int

    def __str__(self) -> str:
        return f"{count(self.feeders, 'feeder')} of {self.devices:,} devices on {count(self.workers, 'worker')}"


@dataclass(frozen=True, kw_only=True)
class Costs:
    """The time, messages and memory of a run. They are columns of the table, which docs/scaling.md defines.

    A projection leaves out those that have a default.
    """

    wall_s: float
    driver_cpu_s: float
    workers_cpu_s: float
    busiest_cpu_s: float
    calls: float
    messages_mib: float = nan
    messaging_cpu_s: float = nan
    round_trip_s: float = nan
    driver_mib: float
    worker_mib: float
    memory_mib: float
    start_s: float = nan
    total_cost: float = nan


@dataclass(frozen=True)
class Measured:
    """A run's costs, with the memory of its processes before any work and the cores that it had."""

    costs: Costs
    idle_driver_mib: float
    idle_worker_mib: float
    cores: int
    warnings: list[str]


def measure(size: Size, address: str | None) -> Measured:
    """Run the synthetic city at one size in a child process, and return what it cost."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    with receiver, tempfile.TemporaryDirectory(prefix="codispatch-", ignore_cleanup_errors=True) as folder:
        process = context.Process(target=_measure_and_send, args=(sender, size, address, Path(folder)))
        with sender:
            process.start()
        try:
            answer = receiver.recv()
        except EOFError:
            cure = "If memory ran out, lower --feeders or --devices."
            raise CodispatchError(f"The run's process died. {cure}") from None
        except BaseException:
            process.terminate()
            raise
        finally:
            process.join()
    if isinstance(answer, CodispatchError):
        raise answer
    return answer


def _measure_and_send(sender: Connection, size: Size, address: str | None, folder: Path) -> None:
    _on_stop(_stop)
    with suppress(KeyboardInterrupt, BrokenPipeError):
        try:
            sender.send(_measure_here(size, address, folder))
        except CodispatchError as error:
            sender.send(error)


def _on_stop(handler: Any) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, handler)


def _stop(number: int, frame: FrameType | None) -> None:
    _on_stop(signal.SIG_IGN)  # Ctrl-C arrives twice: from the terminal, and from the command.
    raise KeyboardInterrupt


def _measure_here(size: Size, address: str | None, folder: Path) -> Measured:
    """Measure a run in this process, after a small one has warmed up each process."""
    from codispatch.agents.runtime.ray_start import running_ray

    with running_ray(address):
        from codispatch.files.study import load_study
        from codispatch.studies.build.memory import TooLargeError, machine_memory_b
        from codispatch.studies.build.prepare import prepare
        from codispatch.studies.run import no_progress, run, run_prepared
        from codispatch.studies.synthetic.city import write_city

        small = load_study(write_city(folder / "small", 1, _WARM_UP_DEVICES), {"placement": "inline", "step": "1h"})
        warm_up, idle = partial(run_prepared, prepare(small), None, no_progress), usage()
        study_file = write_city(folder / "city", size.feeders, size.devices)
        study = load_study(study_file, {"placement": "packed", "workers": size.workers})
        with measured_usage(warm_up) as meter:
            before, begun_s = usage(), time.perf_counter()
            try:
                summary = run(study, out=folder / "results", address=address).summary
            except TooLargeError:
                cause = f"it does not fit in this machine's {machine_memory_b() / 2**30:,.1f} GiB of memory."
                raise InputError(f"{size}: {cause} Lower --feeders, --devices or --workers.") from None
            for feeder, failure in summary["failed"].items():  # The run would seem quicker than it is.
                raise SolveError(f"{size}: {feeder} failed: {failure['error']}")
            costs = _costs(time.perf_counter() - begun_s, usage().since(before), meter, summary["total_cost"])
    lost = ["An actor was lost and replaced, so the figures are not those of a clean run."] * (len(meter.starts_s) > 1)
    return Measured(costs, idle.peak_b / _MIB, meter.idle_b / _MIB, meter.cpus, [*lost, *summary["warnings"]])


def _costs(elapsed_s: float, driver: Usage, meter: UsageMeter, total_cost: float) -> Costs:
    processes = [driver, *meter.actors]
    return Costs(
        wall_s=elapsed_s - sum(meter.starts_s),
        driver_cpu_s=driver.cpu_s,
        workers_cpu_s=sum(process.cpu_s for process in meter.actors),
        busiest_cpu_s=max(process.cpu_s for process in meter.actors),
        calls=sum(process.calls for process in processes),
        messages_mib=sum(process.sent_b for process in processes) / _MIB,
        messaging_cpu_s=sum(process.messaging_s for process in processes),
        round_trip_s=meter.round_trip_s,
        driver_mib=driver.peak_b / _MIB,
        worker_mib=max(process.peak_b for process in meter.actors) / _MIB,
        memory_mib=sum(process.peak_b for process in processes) / _MIB,
        start_s=sum(meter.starts_s),
        total_cost=total_cost,
    )
