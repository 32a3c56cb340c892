"""From the study's `limits` to each feeder's own, and those that it shares."""

from collections.abc import Sequence
from math import inf

from codispatch.agents.config import Feeder, coupled_feeders
from codispatch.agents.control.trackers import tracker_class
from codispatch.grid.wiring import Trunk
from codispatch.model.limits import Connection, SharedLimit
from codispatch.model.schema.base import suggestion
from codispatch.model.schema.study import ConnectionLimits, Study
from codispatch.studies.build.diagnostics import Diagnostics

ALL_FEEDERS = "all feeders"


def limits_of(
    diagnostics: Diagnostics, names: Sequence[str], trunks: Sequence[Trunk | None]
) -> list[tuple[Connection, tuple[SharedLimit, ...]]]:
    """A limit on one feeder alone is that feeder's own. A trunk's name stands for all its feeders."""
    limits, meant = diagnostics.study.limits, dict[str, list[int]]()
    for number, (name, trunk) in enumerate(zip(names, trunks, strict=True)):
        for word in {name, trunk.name if trunk else name}:
            meant.setdefault(word, []).append(number)
    for name in limits.feeders.keys() - set(names):
        diagnostics.fault("limits", "feeders", name, cause=f"there is no such feeder. {suggestion(name, list(names))}")
    sums = [(SharedLimit(ALL_FEEDERS, _connection(limits)), set(range(len(names))))]
    for name, entry in limits.shared.items():
        key = "limits", "shared", name
        if name == ALL_FEEDERS or any(trunk and trunk.name == name for trunk in trunks):
            diagnostics.fault(*key, cause="the results use this name for something else. Choose another.")
        if _connection(entry) == Connection():
            diagnostics.fault(*key, cause="it limits nothing. Give import_kw or export_kw.")
        for index, word in enumerate(entry.feeders):
            if word not in meant:
                diagnostics.fault(
                    *key, "feeders", index, cause=f"there is no such feeder. {suggestion(word, [*meant])}"
                )
        sums.append(
            (SharedLimit(name, _connection(entry)), {own for word in entry.feeders for own in meant.get(word, [])})
        )
    found = []
    for number, name in enumerate(names):
        own, shared = _connection(limits.feeders.get(name, ConnectionLimits())), []
        for limit, members in sums:
            if members == {number}:
                own &= limit.connection
            elif number in members and limit.connection != Connection():
                shared.append(limit)
        found.append((own, tuple(shared)))
    return found


def _connection(limits: ConnectionLimits) -> Connection:
    return Connection(*(inf if own_kw is None else own_kw for own_kw in (limits.import_kw, limits.export_kw)))


def across_islands(study: Study, by_island: Sequence[Sequence[Feeder]]) -> bool:
    """Whether islands share a limit or a plan."""
    limits = [limit for island in by_island for limit in {limit for feeder in island for limit in feeder.shared}]
    return len(set(limits)) < len(limits) or (study.city.one_plan and len(by_island) > 1)


def check_sharing(diagnostics: Diagnostics, feeders: Sequence[Feeder]) -> None:
    study = diagnostics.study
    one_plan = study.city.one_plan and len(feeders) > 1
    if one_plan and not tracker_class(study.track.method).follows_plan:
        diagnostics.fault(
            "city", "one_plan", cause=f"under {study.track.method}, no feeder covers for another. Use direct."
        )
    coupled = one_plan or any(coupled_feeders(feeders))
    if coupled and study.replan and "alert" in study.replan.when:
        cause = "feeders that share a transformer, a limit or a plan all replan together, and so not on one's alert."
        diagnostics.fault("replan", "when", cause=f"{cause} Use replan.every.")
