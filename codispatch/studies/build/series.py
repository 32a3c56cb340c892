"""Read a study's series, and check that they cover its days."""

from functools import partial

import numpy as np

from codispatch.files.charging_log.reader import read_sessions
from codispatch.files.series import read_power, read_pv
from codispatch.model.errors import InputError
from codispatch.model.schema.devices import ChargersEntry
from codispatch.model.schema.inputs import PowerFile, RecordedFile
from codispatch.model.series import Series
from codispatch.model.sessions import ChargingLog
from codispatch.model.timeline import END_OF_TIME_S, Timeline, local_text
from codispatch.studies.build.diagnostics import Diagnostics


def power_series(diagnostics: Diagnostics, spec: PowerFile, run: Timeline) -> Series:
    """Read a series of power that must cover the run."""
    return require_coverage(diagnostics, diagnostics.read(read_power, spec), spec, run)


def measured_series(diagnostics: Diagnostics, spec: PowerFile, run: Timeline, *, kind: str = "load") -> Series:
    """Read the series of a device or a profile. That of a `pv` device or an `sgen` row is checked against the sun."""
    reader = partial(read_pv, surely_pv=kind == "pv") if kind in ("pv", "sgen") else read_power
    return covering(diagnostics, diagnostics.read(reader, spec), spec, run)


def covering(diagnostics: Diagnostics, series: Series, spec: PowerFile, run: Timeline) -> Series:
    """Return a measured series that covers the run or, for one day's plan, the part that is known at the gate."""
    if diagnostics.present:
        return diagnostics.present.measured(series, spec.file.name)
    return require_coverage(diagnostics, series, spec, run)


def charging_log(diagnostics: Diagnostics, entry: ChargersEntry) -> ChargingLog:
    """Read an entry's charging log. For one day's plan, it may have stays that have not ended."""
    return diagnostics.read(partial(read_sessions, ongoing=bool(diagnostics.present)), entry.sessions)


def require_coverage(diagnostics: Diagnostics, series: Series, spec: RecordedFile, run: Timeline) -> Series:
    """Return the series if it has a value for every step of the run. Raise `InputError` otherwise."""
    missing_s = run.starts_s[np.isnan(series.on(run))]
    if not len(missing_s):
        return series
    first_s, last_s = series.edges_s[[0, -1]].tolist()
    until = f"to {local_text(last_s, run.zone)}" if last_s < END_OF_TIME_S else "on"
    steps = f"the {run.steps} steps to plan" if diagnostics.present else f"the run's {run.steps} steps"
    cure = "Add them, or plan another day." if diagnostics.present else "Change start or days, or complete the file."
    if first_s <= missing_s[0] < last_s - run.step_s and not spec.gaps:
        cure += " If it has a row only where the value changes, set `gaps` to unchanged."
    raise InputError(
        f"{spec.file.name} has no value for {len(missing_s)} of {steps}, the first at "
        f"{local_text(int(missing_s[0]), run.zone)}. Its data runs from {local_text(first_s, run.zone)} {until}. {cure}"
    )
