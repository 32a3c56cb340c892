"""Write a day's schedule as a CSV file, and read it again as the plan that a feeder is committed to."""

from pathlib import Path

import numpy as np
import pandas as pd

from codispatch.files.curves import place_curves
from codispatch.files.table.numbers import read_numbers
from codispatch.files.table.opening import read_table
from codispatch.files.time.series_stamps import read_times
from codispatch.files.values.outliers import error_codes, outliers
from codispatch.model.csv_escaping import as_text
from codispatch.model.rounds import Commitment
from codispatch.model.schema.inputs import SeriesFile
from codispatch.model.schema.snapshots import TableSnapshot
from codispatch.model.timeline import Timeline, local_text

_CURE = "Give the schedule.csv that `codispatch plan` wrote for the day before."
_LEAST_CODE = 9000  # A plan may well rest at a limit of 999 kW.


def generator_columns(name: str) -> tuple[str, str]:
    """Return the names of a generator's two columns: its on signal and its output.

    The prefix keeps any name apart from the other columns, and from being taken for a spreadsheet formula.
    """
    return f"generator.{name}.on", f"generator.{name}.output_kw"


def write_schedule(schedule: pd.DataFrame, path: Path) -> None:
    """Write the schedule as CSV, with ISO stamps and numbers rounded to six decimals."""
    times = {name: schedule[name].map(lambda time: time.isoformat(sep=" ")) for name in ("time_utc", "time_local")}
    numbers = schedule.select_dtypes(float).round(6) + 0.0  # Without the solvers' noise, and without −0.
    table = schedule.assign(**times, **numbers, feeder=schedule.feeder.map(as_text))
    table.to_csv(path, index=False, float_format="%.12g")


def read_commitment(
    path: Path | TableSnapshot, feeder: str, steps: Timeline, *, alone: bool
) -> tuple[Commitment, list[str]]:
    """Return the committed power for the steps and the one before them, and notes on what was assumed.

    The step before is required only if `steps` is empty.

    The file of a feeder that is `alone` in its study need not name it.
    """
    table, findings = read_table(path)
    of_feeder = np.ones(len(table.lines), dtype=bool)
    if not alone or table.named("feeder"):
        of_feeder = table.column("feeder", findings, _CURE).among([feeder.strip(), as_text(feeder).strip()])
    if not of_feeder.any():
        raise findings.error(f"has no rows for the feeder {feeder!r}. {_CURE}")
    active = table.column("plan_kw", findings, _CURE)
    reactive = table.named("plan_kvar") or [active.replaced(".+", "0")]
    if not table.named("plan_kvar"):
        findings.note("there is no column 'plan_kvar', so the committed reactive power is taken as 0.")
    spec = SeriesFile(file=path, time_column=("time_utc",) if table.named("time_utc") else None)
    stamps, zone, at_end = read_times(table, spec, steps.zone, findings)
    values = np.array([read_numbers(column, table, None, findings) for column in (active, reactive[0])])
    for column, numbers in zip((active, reactive[0]), np.where(of_feeder, values, np.nan), strict=True):
        faulty = error_codes(numbers) & (np.abs(numbers) > _LEAST_CODE) | outliers(np.abs(numbers))[0]
        column.fault(findings, faulty, f"is far outside the rest of the plan. {_CURE}")
    findings.raise_faults()

    values[:, np.isnan(values).any(axis=0)] = np.nan
    at_end = bool(at_end)  # A schedule starts wherever its day does.
    with_step_before = steps.window(-1, steps.steps + 1)
    power_kw, reactive_kvar = place_curves(
        stamps.take(of_feeder), values[:, of_feeder], zone, findings, at_end=at_end
    ).on(with_step_before)
    known = ~np.isnan(power_kw)
    if len(missing_s := with_step_before.starts_s[~known & (np.arange(with_step_before.steps) >= min(steps.steps, 1))]):
        raise findings.error(
            f"has no plan for {local_text(int(missing_s[0]), steps.zone)}, and must have one from then until "
            f"{local_text(steps.end_s, steps.zone)}. {_CURE}"
        )
    return Commitment(with_step_before.starts_s, power_kw + 1j * reactive_kvar).take(known), findings.notes
