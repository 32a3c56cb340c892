"""Refuse a study that cannot fit in memory, before any work is spent on it.

The figures are lower bounds, set below what runs were measured to take. So a study that is refused would not have
fitted, and one that passes still may not.
"""

import os
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from math import inf
from pathlib import Path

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
_CASE_B = 48  # For a node, a scenario and a step.
_ROW_B = 700  # Of the feeders' table, which is held whole for the summary.

_LARGER = "Lengthen `step`, lower the devices' `count`, or spread the feeders over a cluster with --address."


class TooLargeError(InputError):
    """For the memory."""


@dataclass(frozen=True)
class _Need:
    size_b: float
    key: tuple[str, ...]
    what: str
    cure: str


def machine_memory_b() -> float:
    """Of this machine, or of the container that we are in. Infinite where the system does not tell."""
    limits = [inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text(encoding="ascii")))
    return min(limits)


def require_memory_to_prepare(study: Study, address: str | None) -> None:
    """From the counts alone, since merely building too many devices could exhaust the memory."""
    counts = [(entry.kind, getattr(entry, "count", None) or 1) for entry in study.devices]
    size_b = _DEVICE_B * sum(count for _, count in counts)
    if not address:
        size_b += _SCHEDULE_B * (timedelta(days=1) // study.step) * sum(n for kind, n in counts if kind == "battery")
    _require(study, [_Need(size_b, ("devices",), "the devices", _LARGER)])


def require_memory_to_run(prepared: Prepared, address: str | None) -> float:
    """Gives what the agents need, which with an address is for the cluster to offer."""
    study, agents = prepared.study, _agents(prepared)
    rows = len(prepared.feeders) * prepared.control.timeline.steps
    listed = sum(len(listing) for own in prepared.assemblies if own.detail for listing in own.listings)
    round_ = min(timedelta(days=1), (study.replan and study.replan.every) or timedelta(days=1)) // study.step
    driver = [
        _Need(_PROCESS_B + _ROW_B * rows, ("days",), "the feeders' table", "Run fewer `days`, or lengthen `step`."),
        _Need(_DETAIL_B * listed * round_, ("results", "devices"), "each device's detail", "Set it to false."),
    ]
    _require(study, driver if address else [*driver, *agents])
    return sum(need.size_b for need in agents)


def _agents(prepared: Prepared) -> list[_Need]:
    study, feeders, steps = prepared.study, prepared.feeders, max(own.horizon.steps for own in prepared.rounds)
    counts = [
        sum(own.count for own in assembly.batteries) for assembly in prepared.assemblies
    ]  # Chargers may be empty.
    schedules_b = sum(counts) * (_DEVICE_B + _SCHEDULE_B * steps) + _SOLVE_B * max(counts) * steps
    scenarios_b = max(_scenario_b(study, feeder) for feeder in feeders) * study.plan.scenarios * steps
    needs = [
        _Need(schedules_b, ("devices",), "the devices' schedules", _LARGER),
        _Need(scenarios_b, ("plan", "scenarios"), "the scenarios", "Use fewer, or lengthen `step`."),
    ]
    if prepared.placement == "actors":
        size_b = _DEVICE_ACTOR_B * actor_count(feeders) + _PROCESS_B * len(feeders)
        needs.append(_Need(size_b, ("placement",), "an actor for each device", "Set it to packed or inline."))
    elif prepared.placement == "packed":
        size_b = _PROCESS_B * min(study.workers or 1, len(prepared.islands))
        needs.append(_Need(size_b, ("workers",), "the workers", "Use fewer, or `placement: inline`."))
    return needs


def _scenario_b(study: Study, feeder: Feeder) -> float:
    """For a scenario and a step."""
    nodes = len(feeder.wiring.network.ratio) if method_of(study.plan).runs_on == "grid" else 0
    return 8 * len(feeder.sources) + _CASE_B * nodes


def _require(study: Study, needs: list[_Need]) -> None:
    if (size_b := sum(need.size_b for need in needs)) > (memory_b := machine_memory_b()):
        most = max(needs, key=lambda need: need.size_b)
        raise TooLargeError(
            f"{place(study, *most.key)}: this study needs at least {size_b / 2**30:,.1f} GiB of memory, and this "
            f"machine has {memory_b / 2**30:,.1f}. The largest part is for {most.what}. {most.cure}"
        )
