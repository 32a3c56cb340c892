"""Measurements and committed plans in the database."""

import json
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

from codispatch.live.storage.database import Database, Store

MINUTE_S = 60
METER = ""
"""The name under which the site's meter is recorded. No device's name is empty."""

Quantity = tuple[str, str]
"""A device's name, and `power_kw` or `soc`."""


@dataclass(frozen=True)
class CommittedPlan:
    """The steps that one plan commits."""

    issued_s: int
    cause: str
    start_s: int
    step_s: int
    power_kw: list[float]
    reactive_kvar: list[float]


class MinuteRecorder:
    """Stores each minute's mean of the samples that it is given."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._minute_s = 0
        self._samples: dict[Quantity, list[float]] = defaultdict(list)

    def add(self, now_s: float, values: Mapping[Quantity, float]) -> None:
        """Add one sample of each quantity. When a new minute begins, store the means of the one before."""
        if (minute_s := int(now_s // MINUTE_S * MINUTE_S)) != self._minute_s:
            rows = [(*key, self._minute_s, sum(samples) / len(samples)) for key, samples in self._samples.items()]
            if rows:
                self._store.post(put_measurements, rows)
            self._minute_s = minute_s
            self._samples = defaultdict(list)
        for key, value in values.items():
            self._samples[key].append(value)


def put_measurements(db: Database, rows: list[tuple[str, str, int, float]]) -> None:
    """Store rows of device, quantity, start of the minute and value."""
    db.executemany("INSERT OR REPLACE INTO measurements VALUES (?, ?, ?, ?)", rows)


def means_kw(db: Database, device: str, start_s: int, end_s: int, step_s: int) -> dict[int, float]:
    """Return a device's mean power by the start of each step that has a measurement. Steps count from `start_s`."""
    query = (
        "SELECT start_s - (start_s - ?1) % ?3 AS step, avg(value) FROM measurements "
        "WHERE device = ?4 AND quantity = 'power_kw' AND start_s >= ?1 AND start_s < ?2 GROUP BY step"
    )
    return dict(db.execute(query, (start_s, end_s, step_s, device)).fetchall())


def measured_peak_kw(db: Database, start_s: int, end_s: int, step_s: int) -> float:
    """Return the highest mean import of a step. Unmeasured minutes count as zero, so the peak is never overstated."""
    query = (
        "SELECT max(total) FROM (SELECT sum(value) AS total FROM measurements WHERE device = ?4 AND "
        "quantity = 'power_kw' AND start_s >= ?1 AND start_s < ?2 GROUP BY (start_s - ?1) / ?3)"
    )
    return (db.execute(query, (start_s, end_s, step_s, METER)).fetchone()[0] or 0.0) * MINUTE_S / step_s


def measured_period_s(db: Database) -> tuple[int, int] | None:
    """Return the start and the end of the meter's record, or None if it is empty."""
    query = "SELECT min(start_s), max(start_s) FROM measurements WHERE device = ? AND quantity = 'power_kw'"
    first_s, last_s = db.execute(query, (METER,)).fetchone()
    return None if first_s is None else (first_s, last_s + MINUTE_S)


def put_plan(db: Database, plan: CommittedPlan) -> None:
    """Store a committed plan."""
    end_s = plan.start_s + plan.step_s * len(plan.power_kw)
    powers = json.dumps(plan.power_kw), json.dumps(plan.reactive_kvar)
    row = plan.issued_s, plan.cause, plan.start_s, end_s, plan.step_s, *powers
    db.execute("INSERT INTO plans VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)", row)


def plans_between(db: Database, start_s: float, end_s: float, step_s: int) -> list[CommittedPlan]:
    """Return the plans that overlap a period, in the order of issue. Plans of another step length are ignored."""
    query = (
        "SELECT issued_s, cause, start_s, step_s, power_kw, reactive_kvar FROM plans "
        "WHERE end_s > ? AND start_s < ? AND step_s = ? ORDER BY id"
    )
    rows = db.execute(query, (start_s, end_s, step_s))
    return [CommittedPlan(*columns, json.loads(kw), json.loads(kvar)) for *columns, kw, kvar in rows]  # type: ignore[call-arg]


def committed_kva(plans: list[CommittedPlan]) -> dict[int, complex]:
    """Return the committed complex power by the start of each step. A plan overrides those before it in the list."""
    return {
        plan.start_s + index * plan.step_s: complex(*power)
        for plan in plans
        for index, power in enumerate(zip(plan.power_kw, plan.reactive_kvar, strict=True))
    }
