"""Check that a study's inputs are read today as they were when its checkpoint was written.

The same files can give other numbers after an upgrade, and a run must not be half of one and half of the other.
"""

import inspect
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from codispatch.agents.config import Feeder
from codispatch.model.arrays import FloatArray
from codispatch.model.forecast import History, SourceHistory
from codispatch.model.schema.extensions import Device, Planner
from codispatch.model.series import Series
from codispatch.model.timeline import END_OF_TIME_S
from codispatch.studies.build.prepare import Prepared
from codispatch.studies.storage.checkpoint import Checkpoint
from codispatch.studies.storage.parts import part_path

_ROUNDING = 1e-9  # Relative. Another machine may add the same numbers in another order.


def input_totals(prepared: Prepared) -> dict[str, list[float]]:
    """Return control totals of the inputs as they were read, history included, by a name that a message can use."""
    start_s = prepared.config.timeline.start_s
    tariff = prepared.config.tariff
    sources = np.zeros(2)
    series_totals: dict[int, FloatArray] = {}  # Thousands of feeders may follow one profile.
    for feeder in prepared.feeders:
        for devices, source, allocation in zip(
            feeder.sources, _sources(feeder), feeder.wiring.allocations, strict=True
        ):
            key = id(getattr(devices, "series", devices))
            if key not in series_totals:
                series_totals[key] = _series_totals(source.series, start_s)
            sources += np.abs(allocation.power_kva).sum() * series_totals[key]
    logs = [cars.log for assembly in prepared.assemblies for cars in assembly.cars]
    stays = np.zeros(5)
    for log in logs:
        columns = (log.arrival_s - start_s, log.departure_s - start_s, log.energy_kwh, log.max_power_kw)
        stays += [*(_finite_sum(np.abs(column)) for column in columns), len(np.unique(log.charger))]
    totals = {
        "the loads and PV": sources.tolist(),
        "the import price": _series_totals(tariff.import_per_kwh, start_s).tolist(),
        "the export price": _series_totals(tariff.export_per_kwh, start_s).tolist(),
        "the charging logs": stays.tolist(),
    }
    # An extension that is being developed changes without a new version.
    for section in (prepared.study.plan, *prepared.study.devices):
        if isinstance(section, Planner | Device) and (file := Path(inspect.getfile(type(section)))).is_file():
            totals[f"the code of {type(section).__name__}"] = [zlib.crc32(file.read_bytes())]
    return totals


def changed_reading(saved: Checkpoint, prepared: Prepared, totals: dict[str, list[float]]) -> str | None:
    """Name what differs between the checkpoint and today's inputs, whose control totals are `totals`."""
    if saved.feeders != [feeder.name for feeder in prepared.feeders]:
        return "the feeders"
    for name in filter(totals.__contains__, saved.input_totals):
        if not np.allclose(saved.input_totals[name], totals[name], rtol=_ROUNDING, atol=0):
            return name
    # A checkpoint of the first release has no totals, but its tables show what its finished steps were run on.
    if not saved.input_totals and not _has_same_net_load(saved, prepared):
        return "the loads and PV"
    if not saved.input_totals and not _has_same_device_count(saved, prepared):
        return "the number of devices"
    return None


def _has_same_device_count(saved: Checkpoint, prepared: Prepared) -> bool:
    """Return whether the checkpoint's table has as many devices. A charging log decides how many chargers there are."""
    if "devices" not in saved.parts:
        return True
    listed = sum(len(listing) for assembly in prepared.assemblies for listing in assembly.listings)
    recorded = set()
    for part in range(len(saved.parts["devices"])):
        keys = pq.read_table(part_path(saved.folder, "devices", part), columns=["key"])["key"]
        recorded.update(keys.unique().to_pylist())
    return len(recorded) == listed


def _has_same_net_load(saved: Checkpoint, prepared: Prepared) -> bool:
    step_s = prepared.config.timeline.step_s
    for part in range(len(saved.parts.get("feeders", ()))):
        path = part_path(saved.folder, "feeders", part)
        recorded = pq.read_table(path, columns=["key", "time", "net_load_kw"]).to_pandas().dropna()
        for number, rows in recorded[~recorded.key.isin(saved.failures)].groupby("key"):
            feeder = prepared.feeders[number]
            net_load_kw = np.zeros(len(rows))
            for source, allocation in zip(_sources(feeder), feeder.wiring.allocations, strict=True):
                net_load_kw += allocation.power_kva.real.sum() * source.series.means(rows.time.to_numpy(), step_s)
            if not np.allclose(net_load_kw, rows.net_load_kw, rtol=_ROUNDING, atol=1e-6):
                return False
    return True


def _sources(feeder: Feeder) -> Sequence[SourceHistory]:
    return History.join([devices.history(END_OF_TIME_S) for devices in feeder.sources]).sources


def _series_totals(series: Series, start_s: int) -> FloatArray:
    """Return the sum of absolute values, and a sum weighted by time and sign, so that a shift changes it too."""
    distance_s = np.abs(series.edges_s[:-1] - start_s).astype(float)
    weighted = distance_s * (np.abs(series.values) + series.values / 2)
    return np.array([_finite_sum(np.abs(series.values)), _finite_sum(weighted)])


def _finite_sum(values: FloatArray) -> float:
    return float(values[np.isfinite(values)].sum())
