"""The forecasters' mean absolute errors on measured data, out of sample, and how often their 80 % interval holds.

python benchmarks/forecast_skill.py [FOLDER OF THE SERIES]
"""

import sys
import time
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from codispatch.files.series import read_power
from codispatch.forecast.arma import Arma
from codispatch.forecast.calendar import Calendar
from codispatch.forecast.similar_days import SimilarDays
from codispatch.model.forecast import History, SourceHistory
from codispatch.model.schema.inputs import PowerFile
from codispatch.model.series import Series
from codispatch.model.sessions import Sessions
from codispatch.model.timeline import DAY_S, HOUR_S, Timeline, midnight_s

SERIES = Path(__file__).parents[2] / "shared" / "data" / "series"
LEADS_H = ((0, 0.5), (0.5, 2), (2, 6), (6, 24))
EVERY_S = 29 * HOUR_S  # Meets every hour of the day and every day of the week.
SCENARIOS = 50


@dataclass(frozen=True)
class Case:
    name: str
    spec: dict[str, str]
    zone: str
    holidays: str
    first: date
    days: int
    step_s: int
    follows_sun: bool = False

    def read(self, folder: Path) -> Series:
        return read_power(PowerFile(**self.spec | {"file": folder / self.spec["file"]}), self.zone)[0]


WPD = ("Europe/London", "GB-ENG", date(2019, 3, 1), 365, 1800)
AEW = ("Europe/Zurich", "CH-AG", date(2019, 3, 1), 300, 900)
AUSGRID = ("Australia/Sydney", "AU-NSW", date(2012, 6, 25), 365, 1800)
CASES = (
    Case("WPD demand", {"file": "wpd_demand.csv", "column": "demand_MW", "timezone": "UTC"}, *WPD),
    Case("WPD PV", {"file": "wpd_pv.csv", "column": "pv_power_mw", "timezone": "UTC"}, *WPD, True),
    Case("AEW load", {"file": "aew_A.csv", "column": "Overall_Consumption_Calc_kW", "stamp": "end"}, *AEW),
    Case("AEW PV", {"file": "aew_A.csv", "column": "Generation_kW", "stamp": "end"}, *AEW, True),
    Case("Ausgrid load", {"file": "ausgrid_109.csv", "column": "load_kwh"}, *AUSGRID),
    Case("Ausgrid PV", {"file": "ausgrid_109.csv", "column": "pv_kwh"}, *AUSGRID, True),
)


def replay(case: Case, series: Series) -> tuple[np.ndarray, dict[str, np.ndarray], float]:
    """The truth (issues, T), each method's scenarios (issues, D, T), and arma's median CPU seconds."""
    calendar, start_s = Calendar(case.holidays), midnight_s(case.first, case.zone)
    arma, similar = Arma(SCENARIOS, calendar), SimilarDays(10, calendar)
    truths, seconds, found = [], [], {"arma": [], "similar_days": [], "last value": [], "day before": []}
    for issued_s in range(start_s, start_s + case.days * DAY_S, EVERY_S):
        horizon = Timeline(issued_s, case.step_s, DAY_S // case.step_s, case.zone)
        truth, before = series.on(horizon), series.on(horizon.window(-horizon.steps, horizon.steps))
        if np.isnan(truth + before).any():
            continue
        history = History((SourceHistory(case.name, series.known_at(issued_s), case.follows_sun),), Sessions.empty())
        started = time.process_time()
        found["arma"].append(arma.forecast(history, horizon, issued_s).levels[0])
        seconds.append(time.process_time() - started)
        found["similar_days"].append(similar.forecast(history, horizon, issued_s).levels[0])
        found["last value"].append(np.full((1, horizon.steps), before[-1]))
        found["day before"].append(before[None])
        truths.append(truth)
    return np.array(truths), {method: np.array(levels) for method, levels in found.items()}, float(np.median(seconds))


def covered(truth: np.ndarray, scenarios: np.ndarray) -> np.ndarray:
    low, high = np.quantile(scenarios, [0.1, 0.9], axis=1, method="hazen")
    return (low <= truth) & (truth <= high)


def report(case: Case, series: Series) -> None:
    truth, found, seconds = replay(case, series)
    lead_h = (np.arange(truth.shape[1]) + 1) * case.step_s / HOUR_S
    bands = [(lead_h > low) & (lead_h <= high) for low, high in LEADS_H]
    counted = truth > 0.01 * truth.max() if case.follows_sun else np.full(truth.shape, True)  # Nights are too easy.
    for method, scenarios in found.items():
        error = (scenarios.mean(axis=1) - truth) / truth.mean()
        errors = " | ".join(f"{100 * np.abs(error[:, band]).mean():.1f}" for band in bands)
        coverage = "| |"
        if scenarios.shape[1] > 1:
            inside, energy = covered(truth, scenarios), covered(truth.sum(axis=1), scenarios.sum(axis=2))
            by_lead = ", ".join(f"{100 * inside[:, band][counted[:, band]].mean():.0f}" for band in bands)
            coverage = f"{by_lead} | {100 * energy.mean():.0f} |"
        print(f"| {case.name if method == 'arma' else ''} | {method} | {errors} | {coverage}", flush=True)
    print(f"{case.name}: {len(truth)} forecasts, {1000 * seconds:.0f} ms each with arma", file=sys.stderr)


if __name__ == "__main__":
    import scipy.linalg  # noqa: F401  (Its BLAS has to be loaded to be limited.)

    threadpool_limits(1)  # As in a run.
    leads = " | ".join(f"{low:g}-{high:g} h" for low, high in LEADS_H)
    print(f"| Series | Method | {leads} | Steps covered, by lead | Day's energy covered |\n{'|---' * 8}|")
    for case in CASES:
        report(case, case.read(Path(sys.argv[1]) if sys.argv[1:] else SERIES))
