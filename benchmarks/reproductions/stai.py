"""Stai et al. (2020), section 6.3: the period of re-dispatch, the number of scenarios, and T_fixed."""

import time
from functools import cache
from typing import Any

from reproductions.bench import EXAMPLES, Bench, Paper, Table, beside, require, run

# The example has a third of these batteries.
BATTERIES = {"devices.storage.capacity_kwh": 3000, "devices.storage.max_power_kw": 6000}
DAYS, SCENARIOS = 4, 15
# By period: CDE_E and the 98th percentile of DE_E in kWh, CDP_Cost in EUR, and from the text the largest DP_E in kW.
TABLE_1 = {
    None: (978.8, 400.91, 68.6, 736.39),
    "6h": (209.53, 249.51, 15.57, 453.64),
    "4h": (29.95, 0.0325, 2.22, 405.24),
    "2h": (0.15, 0.0242, 0.0095, 0.365),
}
# By the number of scenarios: CDE_E with re-dispatch every 6 h and without, and the minutes of a round.
TABLE_2 = {
    5: (300.44, 1032, 0.35),
    15: (236.4, 996.92, 1.3),
    80: (209.53, 978.8, 9),
}
# By period and T_fixed: CDE_E over that with T_fixed = 1, as the text reads it from Fig. 6.
FIGURE_6 = {("2h", 6): "about 1", ("6h", 10): "about 2"}
CDE_E = "daily_net_mismatch_kwh"
FIGURES = (CDE_E, "hourly_net_mismatch_p98_kwh", "daily_imbalance_cost", "max_error_kw")


@cache
def _run(days: int, every: str | None, scenarios: int, fixed: int, forecast: str | None, pv: bool) -> dict[str, Any]:
    keys = BATTERIES | {
        **({} if pv else {"profiles.1.peak_scaling": 0}),
        "days": days,
        "plan.scenarios": scenarios,
        "replan": every and {"every": every, "fixed": fixed},
    }
    started = time.process_time()
    results = run(EXAMPLES / "stai.yaml", keys | ({"forecast": forecast} if forecast else {}))
    return results.summary | {"round_s": (time.process_time() - started) / len(results.plans)}


def _summary(
    bench: Bench,
    every: str | None,
    *,
    scenarios: int = SCENARIOS,
    fixed: int = 1,
    forecast: str | None = None,
    pv: bool = True,
) -> dict[str, Any]:
    """The sweeps share some of their runs."""
    require("series/wpd_demand.csv", "series/wpd_pv.csv")
    return _run(bench.sized(DAYS, quick=1), every, bench.sized(scenarios, quick=2), fixed, forecast, pv)


def _ratio(over_kwh: float, under_kwh: float, published: str) -> str:
    """A divisor that would print as zero is the solver's noise."""
    return beside(over_kwh / under_kwh, published, 1) if under_kwh >= 0.05 else f"– ({published})"


def periods(bench: Bench) -> Table:
    rows = []
    cases = [*((every, True) for every in TABLE_1), (None, False), ("6h", False)]
    for every, pv in cases[: bench.sized(None, quick=2)]:
        summary, published = _summary(bench, every, pv=pv), TABLE_1[every]
        figures = [beside(summary[key], own, 1) for key, own in zip(FIGURES, published, strict=True)]
        cut = _ratio(_summary(bench, None, pv=pv)[CDE_E], summary[CDE_E], f"{TABLE_1[None][0] / published[0]:,.1f}")
        rows.append([(f"every {every}" if every else "none") + ", without PV" * (not pv), *figures, cut])
    foreseen = _summary(bench, None, forecast="perfect")
    rows.append(["none, with a perfect forecast", *(beside(foreseen[key], None, 1) for key in FIGURES), ""])
    return Table(
        source="Table 1 and the text on Fig. 5(b)",
        data=f"""`examples/stai.yaml` with the paper's two batteries of 3 MWh and 6 MVA. Measured, but not the paper's:
            Western Power Distribution's substation and solar farm, from 27 January 2019. Synthetic: the feeder of 34
            buses, with 5 MWp of PV. We run {DAYS} days with {SCENARIOS} scenarios, and the paper 10 with 80. CDE_E is
            the mismatch of a day, netted within each hour.""",
        headings=[
            *("Re-dispatch", "CDE_E, kWh", "98th percentile of an hour, kWh"),
            *("Cost, EUR a day", "Largest error, kW", "Cut in CDE_E"),
        ],
        rows=rows,
        difference="""The order is the paper's, but we fall far short of its cuts at 4 and 2 h. With a perfect forecast
            nothing is left, so the mismatch comes from the forecast's errors, and not from the losses or the solver.
            These errors are several times the paper's, as the first row shows. They come from the PV, which all follows
            one solar farm, with no weather forecast. Without it our errors are a third of the paper's, and re-dispatch
            every 6 h already leaves nothing. So the paper's case lies between our two.""",
    )


def scenarios(bench: Bench) -> Table:
    rows = []
    for count, (with_kwh, without_kwh, round_min) in list(TABLE_2.items())[: bench.sized(None, quick=1)]:
        revised, plain = (_summary(bench, every, scenarios=count) for every in ("6h", None))
        figures = [beside(revised[CDE_E], with_kwh, 1), beside(plain[CDE_E], without_kwh, 1)]
        rows.append([count, *figures, beside(revised["round_s"], round(60 * round_min), 1)])
    return Table(
        source="Table 2",
        data="as above.",
        headings=["Scenarios", "CDE_E with re-dispatch every 6 h, kWh", "Without, kWh", "Seconds a round"],
        rows=rows,
        difference="""As in the paper, re-dispatch gains far more than further scenarios do, and with it the most
            scenarios do best. Without it, the paper gains a little from each step up, and we do not; four days are
            likely too few to show so small an effect. Our time is a whole run's CPU over its plans, forecasts and
            simulation included. The paper's is that of Gurobi on another machine.""",
    )


def fixed_steps(bench: Bench) -> Table:
    rows = []
    for (every, fixed), published in list(FIGURE_6.items())[bench.sized(0, quick=-1) :]:
        prompt_kwh, late_kwh = (_summary(bench, every, fixed=steps)[CDE_E] for steps in (1, fixed))
        figures = [beside(prompt_kwh, TABLE_1[every][0], 1), beside(late_kwh, None, 1)]
        rows.append([f"every {every}", fixed, *figures, _ratio(late_kwh, prompt_kwh, published)])
    return Table(
        source="Table 1 and the text on Fig. 6",
        data="as above. T_fixed is `replan.fixed`, the quarter-hours that a new plan leaves as they are.",
        headings=["Re-dispatch", "T_fixed", "CDE_E with T_fixed = 1, kWh", "With that T_fixed, kWh", "Their ratio"],
        rows=rows,
        difference="""At 6 h, fixing ten steps about doubles the mismatch, as in the paper. At 2 h we fall short: the
            paper loses nothing by fixing six steps, and we do. The likely reason is that its batteries still have room
            for 1.5 h more of errors, while ours already run out with one fixed step. Our plan at midnight inherits no
            steps.""",
    )


PAPER = Paper(
    "Stai et al. (2020)",
    {"The period of re-dispatch": periods, "The number of scenarios": scenarios, "Steps that stay fixed": fixed_steps},
)
