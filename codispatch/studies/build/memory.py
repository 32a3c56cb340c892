"""Refuse a study that cannot fit in memory, before any work is spent on it.

The figures are lower bounds, set below what runs were measured to take. So a study that is refused would not have
fitted, and one that passes still may not.
"""

from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

import psutil  # type: ignore[import-untyped]

from codispatch.agents.config import Feeder
from codispatch.agents.runtime.placement import actor_count
from codispatch.coordinator.planning.registry import method_of
from codispatch.model.errors import InputError
from codispatch.model.schema.study import Study, place
from codispatch.studies.build.prepare import Prepared

_PROCESS_B, _DEVICE_ACTOR_B = 200e6, 40e6
_DEVICE_B = 100
_SCHEDULE_B, _SOLVE_B = 24, 60  # For a battery and a step of the horizon: in every feeder, and in one that is planning.
_DETAIL_B = 24  # For a device and a step of the round.
_CASE_B = 9.6  # For a row of the grid state, a scenario and a step.
_ROW_B = 700  # Of the feeders' table, which is held whole for the summary.

_DEVICES_CURE = "Lengthen `step`, lower the devices' `count`, or spread the feeders over a cluster with --address."


class TooLargeError(InputError):
    """A study needs more memory than the machine has."""


@dataclass(frozen=True)
class _MemoryNeed:
    """The memory that one part of a run needs, with the study key that decides it and a way to lower it."""

    size_b: float
    key: tuple[str, ...]
    what: str
    cure: str


def machine_memory_b() -> float:
    """Return the memory of this machine or container."""
    limits = [psutil.virtual_memory().total]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text(encoding="ascii")))
    return min(limits)


def require_memory_to_prepare(study: Study, address: str | None) -> None:
    """Refuse a study by its counts of devices alone, since merely building too many could exhaust the memory."""
    counts = [(entry.kind, getattr(entry, "count", None) or 1) for entry in study.devices]
    size_b = _DEVICE_B * sum(count for _, count in counts)
    if not address:
        size_b += _SCHEDULE_B * (timedelta(days=1) // study.step) * sum(n for kind, n in counts if kind == "battery")
    _require_memory(study, [_MemoryNeed(size_b, ("devices",), "the devices", _DEVICES_CURE)])


def require_memory_to_run(prepared: Prepared, address: str | None) -> float:
    """Refuse a run that cannot fit. Return the agents' need in bytes, which with an address the cluster must meet."""
    study = prepared.study
    agents = _agent_needs(prepared)
    rows = len(prepared.feeders) * prepared.config.timeline.steps
    listed = sum(len(listing) for assembly in prepared.assemblies if assembly.detail for listing in assembly.listings)
    steps_per_round = min(timedelta(days=1), (study.replan and study.replan.every) or timedelta(days=1)) // study.step
    driver = [
        _MemoryNeed(
            _PROCESS_B + _ROW_B * rows, ("days",), "the feeders' table", "Run fewer `days`, or lengthen `step`."
        ),
        _MemoryNeed(
            _DETAIL_B * listed * steps_per_round, ("results", "devices"), "each device's detail", "Set it to false."
        ),
    ]
    _require_memory(study, driver if address else [*driver, *agents])
    return sum(need.size_b for need in agents)


def _agent_needs(prepared: Prepared) -> list[_MemoryNeed]:
    study, feeders = prepared.study, prepared.feeders
    steps = max(round_.horizon.steps for round_ in prepared.rounds)
    # Only batteries are counted, since chargers may be empty.
    counts = [sum(batteries.count for batteries in assembly.batteries) for assembly in prepared.assemblies]
    schedules_b = sum(counts) * (_DEVICE_B + _SCHEDULE_B * steps) + _SOLVE_B * max(counts) * steps
    scenarios_b = max(_scenario_b(study, feeder) for feeder in feeders) * study.plan.scenarios * steps
    needs = [
        _MemoryNeed(schedules_b, ("devices",), "the devices' schedules", _DEVICES_CURE),
        _MemoryNeed(scenarios_b, ("plan", "scenarios"), "the scenarios", "Use fewer, or lengthen `step`."),
    ]
    if prepared.placement == "actors":
        size_b = _DEVICE_ACTOR_B * actor_count(feeders) + _PROCESS_B * len(feeders)
        needs.append(_MemoryNeed(size_b, ("placement",), "an actor for each device", "Set it to packed or inline."))
    elif prepared.placement == "packed":
        size_b = _PROCESS_B * min(study.workers or 1, len(prepared.islands))
        needs.append(_MemoryNeed(size_b, ("workers",), "the workers", "Use fewer, or `placement: inline`."))
    return needs


def _scenario_b(study: Study, feeder: Feeder) -> float:
    """Return the bytes that a feeder needs for one scenario and one step."""
    limits = feeder.wiring.network.limits
    rows = 2 * len(limits.rating_kva) + len(limits.min_voltage_pu) if method_of(study.plan).runs_on == "grid" else 0
    return 8 * len(feeder.sources) + _CASE_B * rows


def _require_memory(study: Study, needs: list[_MemoryNeed]) -> None:
    if (size_b := sum(need.size_b for need in needs)) > (memory_b := machine_memory_b()):
        largest = max(needs, key=lambda need: need.size_b)
        raise TooLargeError(
            f"{place(study, *largest.key)}: this study needs at least {size_b / 2**30:,.1f} GiB of memory, and this "
            f"machine has {memory_b / 2**30:,.1f}. The largest part is for {largest.what}. {largest.cure}"
        )
