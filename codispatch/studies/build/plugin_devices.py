"""Ask a device kind from another package, and check what it says."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
import pandas as pd

from codispatch.agents.plugin_device import Stores, StoreTerms
from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.errors import CodispatchError, InputError
from codispatch.model.schema.extensions import Device, raised_in
from codispatch.model.timeline import DAY_S, Timeline


def stores_of(entry: Device, members: IntArray, unit: IntArray, port: IntArray, run: Timeline) -> Stores:
    """Its first day is tried at once, so that most faults show before the run."""
    with _asking(entry):
        initial_kwh = _table(entry.initial_kwh(members.copy()), "initial_kwh", members.shape)
    _terms(entry, members, run.window(0, DAY_S // run.step_s))
    return Stores(unit, port, members, initial_kwh, partial(_terms, entry))


def _terms(entry: Device, members: IntArray, timeline: Timeline) -> StoreTerms:
    times = pd.to_datetime(timeline.starts_s, unit="s", utc=True).tz_convert(timeline.zone)
    with _asking(entry):
        given = vars(entry.bounds(members.copy(), times)).copy()
        efficiency = _table(given.pop("efficiency"), "efficiency", members.shape)
        shape = len(members), timeline.steps
        terms = StoreTerms(**{name: _table(own, name, shape) for name, own in given.items()}, efficiency=efficiency)
        rules = {
            "power_min_kw ≤ 0 ≤ power_max_kw": (terms.power_min_kw <= 0) & (terms.power_max_kw >= 0),
            "0 ≤ energy_min_kwh ≤ energy_max_kwh": (terms.energy_min_kwh >= 0)
            & (terms.energy_min_kwh <= terms.energy_max_kwh),
            "use_kw ≥ 0": terms.use_kw >= 0,
            "0 < efficiency ≤ 1": (efficiency > 0) & (efficiency <= 1),
        }
        if broken := [rule for rule, holds in rules.items() if not holds.all()]:
            raise ValueError(f"its bounds must keep {' and '.join(broken)}")
    return terms


def _table(given: object, name: str, shape: tuple[int, ...]) -> FloatArray:
    values = np.asarray(given, dtype=float)
    if values.ndim > len(shape) or any(
        own not in (1, size) for own, size in zip(values.shape[::-1], shape[::-1], strict=False)
    ):
        raise ValueError(f"{name} has shape {values.shape}, which does not broadcast to {shape}")
    if not np.isfinite(values).all():
        raise ValueError(f"{name} is not finite")
    return np.broadcast_to(values, shape).copy()


@contextmanager
def _asking(entry: Device) -> Iterator[None]:
    try:
        yield
    except CodispatchError:
        raise
    except Exception as error:
        cause = raised_in(entry, error)
        raise InputError(
            f"the {entry.kind} {entry.name!r} fails ({cause}). Check its keys, and its package."
        ) from error
