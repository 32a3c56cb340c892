"""Raimondi Cominesi et al., section V: what the lower layer gains, and the policies of updates."""

from typing import Any

from reproductions.bench import Bench, Paper, Table, beside, run

# Each variant's keys, and its published count of missed intervals and unplanned energy in kWh.
Variants = dict[str, tuple[dict[str, Any], int, float]]
LAYERS: Variants = {
    "schedules alone": ({"track": "schedule"}, 76, 22.95),
    "stochastic MPC": ({}, 4, 1.83),
    "MPC by scenarios": ({"track.tightening": "scenarios"}, 4, 1.89),
}
UPDATES: Variants = {
    "none": ({}, 11, 15.07),
    "hourly": ({"replan.every": "1h"}, 11, 5.49),
    "on an alert": ({"replan.when": "alert"}, 13, 5.42),
    "on a new forecast": ({"replan.when": "forecast", "forecast.sources.roof.file": "revised.csv"}, 1, 0.39),
}
HEADINGS = ["Missed intervals of 96", "Unplanned energy, kWh", "Cut in that energy"]
STEP_H, TOLERANCE_KWH, RATING_KW = 0.25, 0.1, 100


def _rows(bench: Bench, variants: Variants, shared: dict[str, Any]) -> list[list[str]]:
    """The last cell is the share of the unplanned energy that falls where the turbine is within 1 % of its rating."""
    rows, first = [], None
    shared = shared | bench.sized({}, quick={"tick": "5min"})
    for name, (keys, missed, energy_kwh) in list(variants.items())[: bench.sized(None, quick=2)]:
        steps = run(bench.generated("cominesi"), shared | keys).feeders
        off_kwh = (steps.actual_kw - steps.plan_kw).abs() * STEP_H
        first = first or (off_kwh.sum(), energy_kwh)
        rows.append(
            [
                name,
                beside((off_kwh > TOLERANCE_KWH).sum(), missed, 0),
                beside(off_kwh.sum(), energy_kwh),
                beside(first[0] / off_kwh.sum(), round(first[1] / energy_kwh, 1), 1),
                f"{off_kwh[-steps.generator_kw >= 0.99 * RATING_KW].sum() / off_kwh.sum():.0%}",
            ]
        )
    return rows


def layers(bench: Bench) -> Table:
    return Table(
        source="section V-a and Table I",
        data=f"""`examples/cominesi`, one day, all synthetic. The paper's text has no profiles, prices or tolerance, so
            they are assumed. An interval is missed if its energy is more than {TOLERANCE_KWH} kWh off the plan.""",
        headings=["Control", *HEADINGS],
        rows=[row[:-1] for row in _rows(bench, LAYERS, {})],
        difference="""The first row is no finding: the example's noise was set so that the schedules alone miss by about
            the paper's energy. The lower layer then leaves less than in the paper. The likely reason is that our errors
            are a plain AR(1) process, which it predicts well. As in the paper, the two kinds of margin do equally
            well.""",
    )


def updates(bench: Bench) -> Table:
    return Table(
        source="Table II",
        data="the same, but the PV falls to 30 % of its forecast at 09:00. The new forecast comes at 09:15.",
        headings=["Updates", *HEADINGS, "Share of it with the turbine at its rating"],
        rows=_rows(bench, UPDATES, {"devices.roof.series.column": "dull_pv_kw"}),
        difference="""We fall short on the energy in every row, and on both figures with a new forecast. The size of the
            PV's failure is assumed, so the cuts say more than the energies. The last column shows where the rest lies:
            the turbine has no more to give, so a better forecast cannot make up for the lost PV. The paper's day likely
            left its turbine more room.""",
    )


PAPER = Paper(
    "Raimondi Cominesi et al.", {"The lower layer": layers, "Updates on a day with a wrong forecast": updates}
)
