"""Read a study's series, and check that they cover its days."""

from functools import partial

import numpy as np

from codispatch.files.series import read_power
from codispatch.files.sessions import read_sessions
from codispatch.model.errors import InputError
from codispatch.model.schema.devices import ChargersEntry
from codispatch.model.schema.inputs import PowerFile, SeriesFile
from codispatch.model.series import Series
from codispatch.model.sessions import ChargingLog
from codispatch.model.timeline import Timeline, local_text
from codispatch.studies.findings import Findings


def power_series(findings: Findings, spec: PowerFile, run: Timeline) -> Series:
    return covering(findings, findings.read(read_power, spec), spec, run)


def measured_series(findings: Findings, spec: PowerFile, run: Timeline) -> Series:
    if findings.present:
        return findings.present.measured(findings.read(read_power, spec), spec.file.name)
    return power_series(findings, spec, run)


def charging_log(findings: Findings, entry: ChargersEntry) -> ChargingLog:
    return findings.read(partial(read_sessions, ongoing=bool(findings.present)), entry.sessions)


def covering(findings: Findings, series: Series, spec: SeriesFile, run: Timeline) -> Series:
    missing_s = run.starts_s[np.isnan(series.on(run))]
    if len(missing_s):
        first, last = (local_text(int(edge_s), run.zone) for edge_s in series.edges_s[[0, -1]])
        steps = f"the {run.steps} steps to plan" if findings.present else f"the run's {run.steps} steps"
        cure = "Add them, or plan another day." if findings.present else "Change start or days, or complete the file."
        raise InputError(
            f"{spec.file.name} has no value for {len(missing_s)} of {steps}, the first at "
            f"{local_text(int(missing_s[0]), run.zone)}. Its data runs from {first} to {last}. {cure}"
        )
    return series
