"""Appino's thesis: the household of section 5.1, the dead band of section 5.3, and the station of chapter 6."""

from typing import Any

import numpy as np
from charging import daily_cost, uncoordinated_kw

from reproductions.bench import DATA, EXAMPLES, Bench, Paper, Table, beside, require, run

# By planner or level of security: the tracking ratio, the balancing energy in kWh, and total costs in EUR, a day.
TABLE_5_1: dict[str | float, tuple[float | str | None, ...]] = {
    "deterministic": (0.45, 5.82, 8.92, 30.36),
    0.42: ("0.60", 4.39, 8.55, 25.34),
    0.72: (0.78, 2.66, 8.86, 20.06),
    "scenario": (0.71, 3.56, None, 23.39),  # The column C2.
}
TABLE_6_3: dict[str | float, tuple[float | str | None, ...]] = {
    0.55: (0.77, 7.67, 4.35, 7.07),
    0.75: (0.87, 4.12, 3.76, 7.07),
    0.85: (0.89, 3.51, 4.96, 7.07),
    "scenario": (0.82, "7.00", 4.18, 7.07),
}
HOUSEHOLD_WEEKS = ("2013-02-04", "2013-04-01", "2013-06-03")
STATION_WEEKS = ("2012-11-08", "2013-04-08")
HEADINGS = ["Plan", "Tracking ratio", "Balancing energy, kWh a day"]
EXPORT_PER_KWH = 0.15


def _planned(plan: str | float) -> dict[str, Any]:
    if isinstance(plan, float):
        return {"plan.security": plan}
    return {"plan": {"method": plan, "scenarios": 30, "gate": "12h", "lookahead": "6h", "smoothing": 0}}


def _weeks(bench: Bench, starts: tuple[str, ...]) -> list[dict[str, Any]]:
    return bench.sized([{"start": start, "days": 7} for start in starts], quick=[{"start": starts[0], "days": 1}])


def _row(plan: str | float, weeks: list[list[float]], published: tuple[float | str | None, ...]) -> list[str]:
    name = f"security {plan}" if isinstance(plan, float) else f"`{plan}`"
    return [name, *(beside(*pair) for pair in zip(np.mean(weeks, axis=0), published, strict=True))]


def _household_week(keys: dict[str, Any]) -> list[float]:
    """The example prices imbalances by (5.2), and (5.1) is a fifth of that."""
    summary = run(EXAMPLES / "appino_household.yaml", keys | {"track": "reschedule"}).summary
    totals = [summary["schedule_cost"] + share * summary["imbalance_cost"] for share in (0.2, 1)]
    return [summary["tracking_ratio"], *(own / keys["days"] for own in (summary["mismatch_kwh"], *totals))]


def household(bench: Bench) -> Table:
    require("series/ausgrid_109.csv")
    weeks = _weeks(bench, HOUSEHOLD_WEEKS)
    return Table(
        source="Table 5.1",
        data="""`examples/appino_household.yaml` with the tracker `reschedule`. Measured: Ausgrid's household 109, as in
            the thesis. We run a week each of February, April and June 2013, and the thesis five that it does not
            name.""",
        headings=[*HEADINGS, "EUR a day, imbalances at twice the tariff", "At ten times"],
        rows=[
            _row(plan, [_household_week(week | _planned(plan)) for week in weeks], published)
            for plan, published in list(TABLE_5_1.items())[bench.sized(0, quick=-2) :]
        ],
        difference="""Both levels of security are kept, and the probabilistic plans come close to the thesis's. Our
            deterministic plan does much better than the thesis's, likely through its forecast or the choice of weeks,
            so the gain over it is smaller. Unlike there, `scenario` is the cheapest at ten times the tariff, likely
            because ours tries each commitment on the tracker. The thesis's totals at ten times are too high for its own
            (5.2): from its other rows, the first would be 25.16 and that at 0.72 would be 16.46.""",
    )


def dead_band(bench: Bench) -> Table:
    require("series/wpd_pv.csv", "prices/energinet_dk2_2019.csv")
    sun = {"file": str(DATA / "series/wpd_pv.csv"), "column": "irradiance_Wm-2", "timezone": "UTC", "known_ahead": "2d"}
    variants: dict[str, tuple[dict[str, Any], str | None, str | None]] = {
        "the example": ({}, "0.90, 0.86", "2.02, 2.00"),
        "no dead band": ({"devices.battery.dead_band_kw": 0}, None, None),
        "the tracker `direct`": ({"track": "direct"}, None, None),
        "the true irradiance as a weather forecast": ({"forecast.weather": {"irradiance": sun}}, None, None),
    }
    rows = []
    for name, (keys, ratio, revenue) in list(variants.items())[: bench.sized(None, quick=1)]:
        results = run(EXAMPLES / "appino_solar.yaml", keys | bench.sized({}, quick={"days": 1, "step": "1h"}))
        steps, summary = results.feeders, results.summary
        aimed = ((steps.reference_kw - steps.plan_kw).abs() <= summary["tolerance_kw"]).mean()
        inside = steps.fleet_kw.abs().between(1e-6, 1 - 1e-6).sum()
        ratios = [
            beside(aimed, ratio),
            *(f"{summary[key]:.2f}" for key in ("tracking_ratio", "expected_tracking_ratio")),
        ]
        rows.append([name, *ratios, beside(-summary["schedule_cost"], revenue), inside])
    return Table(
        source="section 5.3.4, from its simulation and then its experiment",
        data="""`examples/appino_solar.yaml`, 18 to 22 September 2019, at a security of 0.7. Measured, but not the
            thesis's: Western Power Distribution's solar farm by the half hour, scaled to 10 kWp, and Energinet's
            day-ahead prices.""",
        headings=["Run", "Reference on plan", "Import on plan", "Announced", "Revenue, EUR", "Steps at 0 to 1 kW"],
        rows=rows,
        difference="""The example falls short of the thesis, and of its own level. The thesis counts the steps in which
            the rescheduled reference is on plan, which is the first figure; `direct` never moves that reference. The
            dead band is not the cause, since the ratio is no better without it. The missing weather forecast, which the
            thesis has, explains most of the gap: the last row comes near, though with better weather data than any
            forecast gives. Without `reschedule`, which spreads each imbalance over hours, the import keeps the level
            too. The revenues rest on other sunshine and other prices, and do not compare.""",
    )


def _station_week(bench: Bench, keys: dict[str, Any]) -> list[float]:
    cars = {"devices.cars.sessions.file": str(bench.generated("station").with_name("cars.csv"))}
    results = run(EXAMPLES / "station" / "study.yaml", keys | cars | {"results.baselines": False})
    summary = results.summary
    return [
        summary["tracking_ratio"],
        summary["mismatch_kwh"] / keys["days"],
        daily_cost(results.feeders.plan_kw, EXPORT_PER_KWH) + summary["daily_imbalance_cost"],
        daily_cost(uncoordinated_kw(results), EXPORT_PER_KWH),
        summary["cars"]["short"],
    ]


def station(bench: Bench) -> Table:
    require("series/ausgrid_109.csv")
    weeks = _weeks(bench, STATION_WEEKS)
    return Table(
        source="Table 6.3 and section 6.3.5",
        data="""`examples/station`, a week each of November 2012 and April 2013; the thesis has six weeks. Measured, but
            not the thesis's: the PV of Ausgrid's household 109, scaled to 10 kWp. Synthetic: five cars with the stays
            of Table 6.2, which each lack 1 to 5 kWh.""",
        headings=[*HEADINGS, "EUR a day", "Without coordination", "Cars left short, a week"],
        rows=[
            _row(plan, [_station_week(bench, week | _planned(plan)) for week in weeks], (*published, 0))
            for plan, published in list(TABLE_6_3.items())[bench.sized(0, quick=-2) :]
        ],
        difference="""Every level is kept and no car is left short, as in the thesis. Our costs are lower throughout,
            but so is the cost without coordination, which depends on the data alone. So compare the savings, which are
            of about the same size. We do not reproduce the thesis's cheapest level in the middle: here the highest
            level costs least, and `scenario` less still. The likely reason is that our PV and cars are less uncertain,
            so that a reserve costs little.""",
    )


PAPER = Paper(
    "Appino's thesis",
    {"The household": household, "The solar generator with a dead band": dead_band, "The charging station": station},
)
