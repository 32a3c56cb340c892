"""The report of an identified equivalent circuit. The terminal shares its table."""

from typing import Any

import numpy as np
import pandas as pd

from codispatch.model.arrays import FloatArray
from codispatch.report import text
from codispatch.report.plots.xy import Curve, Plot, pen, sketch
from codispatch.report.tables import Cell, TextTable
from codispatch.report.templates import environment

_BUCKETS = 700


def render(samples: pd.DataFrame, summary: dict[str, Any]) -> str:
    """Return the page, with plots for each range of the state of charge that was fitted."""
    sections = [
        (range_name(entry), map(sketch, _plots(samples[samples.up_to_soc == entry["up_to_soc"]], entry)), _tried(entry))
        for entry in summary["ranges"]
        if entry["fitted"]
    ]
    template = environment().get_template("circuit.html")
    return template.render(summary=summary, parameters=parameter_table(summary), sections=sections)


def range_name(entry: dict[str, Any]) -> str:
    """Name a range of the state of charge, such as "20–40 %"."""
    return f"{100 * entry['from_soc']:.4g}–{100 * entry['up_to_soc']:.4g} %"


def parameter_table(summary: dict[str, Any]) -> TextTable:
    """Tabulate the parameters and their standard errors, with a column for each fitted range."""
    fitted = [entry for entry in summary["ranges"] if entry["fitted"]]

    def estimate(value: float, error: float, factor: float = 1) -> Cell:
        decimals = int(np.clip(1 - np.floor(np.log10(max(factor * error, 1e-9))), 0, 3))
        return Cell(text.number(factor * value, decimals), f"± {text.number(factor * error, decimals)}")

    rows = {
        "Rest voltage, V": [estimate(fit["voltage_v"], fit["voltage_error_v"]) for fit in fitted],
        "Series, mΩ": [estimate(fit["series_ohm"], fit["series_error_ohm"], 1e3) for fit in fitted],
    }
    for index in range(max(len(fit["branches"]) for fit in fitted)):
        branches = [fit["branches"][index] if index < len(fit["branches"]) else None for fit in fitted]
        for unit, value, error, factor in (
            ("mΩ", "ohm", "error_ohm", 1e3),
            ("s", "time_constant_s", "time_constant_error_s", 1),
        ):
            rows[f"Branch {index + 1}, {unit}"] = [
                estimate(fit[value], fit[error], factor) if fit else Cell(text.MISSING) for fit in branches
            ]
    rows["RMSE, V"] = [Cell(text.number(fit["rmse_v"])) for fit in fitted]
    rows["Residuals"] = [Cell("white" if fit["white"] else "not white", fault=not fit["white"]) for fit in fitted]
    return TextTable(
        ["State of charge", *map(range_name, fitted)],
        [[Cell(label), *cells] for label, cells in rows.items()],
        words=1,
        note="With standard errors. The slowest branch comes first.",
    )


def _tried(entry: dict[str, Any]) -> str:
    """Say how each number of RC branches that was tried compares with the chosen one."""
    chosen = next(candidate for candidate in entry["tried"] if candidate["branches"] == len(entry["branches"]))

    def verdict(candidate: dict[str, Any]) -> str:
        compared = f"BIC {candidate['bic'] - chosen['bic']:+,.0f}, {'white' if candidate['white'] else 'not white'}"
        return "chosen" if candidate is chosen else candidate["failure"] or compared

    return (
        "Branches tried: "
        + "; ".join(f"{candidate['branches']} ({verdict(candidate)})" for candidate in entry["tried"])
        + "."
    )


def _plots(samples: pd.DataFrame, entry: dict[str, Any]) -> list[Plot]:
    """Plot one range's measured and modelled voltage, the residuals, and their autocorrelation."""
    stretch = samples.stretch.to_numpy()
    minutes = np.cumsum(np.where(np.diff(stretch, prepend=-1), 0, np.diff(samples.time_s, prepend=0))) / 60

    def line(label: str, values: pd.Series, style: str) -> Curve:
        return Curve(label, *_thinned(minutes, values.to_numpy(), stretch), style, guide=True)

    lags = np.arange(1.0, len(entry["autocorrelation"]) + 1)
    band = [
        Curve("95 % band of white noise", lags[[0, -1]], np.full(2, side * entry["band"]), "limit", guide=True)
        for side in (-1, 1)
    ]
    p_value = "below 0.001" if entry["ljung_box_p"] < 0.001 else text.number(entry["ljung_box_p"])
    verdict = (
        f"{entry['lags_outside']} of {len(lags)} lags lie outside the band, where white noise has about "
        f"{len(lags) / 20:.2g}. The Ljung-Box p-value is {p_value}, and the test passes from 0.01."
    )
    voltages = [line("Measured", samples.voltage_v, "plan"), line("Modelled", samples.modelled_v, "actual")]
    residual = line("Measured less modelled", samples.voltage_v - samples.modelled_v, "without")
    correlation = Curve("Residuals", lags, np.array(entry["autocorrelation"]), pen(0))
    joined = "The stretches in this range are put end to end." if stretch[-1] else ""
    return [
        Plot("Voltage", "V", "Time", "min", voltages, joined, from_zero=False, wide=True),
        Plot("Residuals", "V", "Time", "min", [residual]),
        Plot("Autocorrelation", "", "Lag", "samples", [*band, correlation], verdict),
    ]


def _thinned(x: FloatArray, y: FloatArray, stretch: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Keep the least and the largest value of each bucket, and leave a gap between stretches of the log."""
    buckets = pd.Series(y).groupby(np.arange(len(y)) * _BUCKETS // len(y))
    rows = np.union1d(buckets.idxmin(), buckets.idxmax())
    breaks = np.flatnonzero(np.diff(stretch[rows])) + 1
    return np.insert(x[rows], breaks, np.nan), np.insert(y[rows], breaks, np.nan)
