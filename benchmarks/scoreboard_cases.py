"""The scoreboard's studies: measured loads, PV, charging logs and prices, with batteries and limits of our choosing."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
Keys = dict[str, Any]


@dataclass(frozen=True)
class Case:
    """A study without its start, and the first days of the period that is scored and of the one for tuning."""

    name: str
    keys: Keys
    scored: str
    tuning: str
    days: int = 7
    looser_than: str | None = None  # another case, which differs only in a tighter limit
    gap_target: float | None = None  # for the cost above perfect foresight, as a share of the first release's

    def study(self, *, tuning: bool) -> Keys:
        start = self.tuning if tuning else self.scored
        return self.keys | {"name": self.name, "start": start, "days": self.days, "placement": "inline"}

    @property
    def has_cars(self) -> bool:
        return any(device["kind"] == "chargers" for device in self.keys["devices"])

    @property
    def power_is_free(self) -> bool:
        """Whether a car gains nothing by waiting: there is one price, and no limit."""
        return self.keys["tariff"] in (FLAT, FLAT | SERVICE) and "limits" not in self.keys


def data(path: str, **keys: Any) -> Keys:
    return {"file": str(DATA / path), **keys}


def load(series: Keys) -> Keys:
    return {"kind": "load", "name": "load", "series": series}


def pv(series: Keys, *, curtailable: bool = False) -> Keys:
    return {"kind": "pv", "name": "pv", "series": series, "curtailable": curtailable}


def battery(capacity_kwh: float, max_power_kw: float, **keys: Any) -> Keys:
    return {"kind": "battery", "name": "battery", "capacity_kwh": capacity_kwh, "max_power_kw": max_power_kw, **keys}


def chargers(sessions: Keys) -> Keys:
    return {"kind": "chargers", "name": "cars", "sessions": sessions}


def site(timezone: str, step: str, tariff: Keys, *devices: Keys, **limits: float) -> Keys:
    keys = {"timezone": timezone, "step": step, "tariff": tariff, "devices": list(devices)}
    return keys | ({"limits": limits} if limits else {})


def time_of_use(peak_hours: str) -> Keys:
    periods = [{"days": "weekdays", "hours": peak_hours, "price": 0.45}, {"hours": "23:00-06:00", "price": 0.12}]
    return {"import_per_kwh": {"periods": periods, "otherwise": 0.25}, "export_per_kwh": 0.08}


def spot(prices: Keys) -> Keys:
    return {"import_per_kwh": prices | {"plus_per_kwh": 0.10}, "export_per_kwh": prices}


FLAT = {"import_per_kwh": 0.30, "export_per_kwh": 0.08}
EVENING_PEAK = time_of_use("16:00-21:00")
AFTERNOON_PEAK = time_of_use("12:00-18:00")
DEMAND = FLAT | {"demand_per_kw": 12}
SPOT_2019 = spot(
    data("prices/energinet_dk2_2019.csv", time_column="HourUTC", timezone="UTC", column="SpotPriceEUR", unit="per_MWh")
)
SPOT_2024 = spot(data("prices/smard_2024_hourly.csv", column="Deutschland/Luxemburg [€/MWh] Originalauflösungen"))
IMBALANCE = {"imbalance_per_kwh": 0.10}
SERVICE = {"undelivered_per_kwh": 1.0}  # At one price, a car that leaves short would otherwise change no cost.

_AUSGRID = data("series/ausgrid_109.csv", unit="kWh", stamp="end")
_STREET = {"file": "street.csv", "unit": "Wh", "stamp": "end"}
_AEW = data("series/aew_A.csv", stamp="end")
_AEW_LOAD = load(_AEW | {"column": "Overall_Consumption_Calc_kW"})
_AEW_PV = _AEW | {"column": "Generation_kW"}
_WPD_LOAD = load(data("series/wpd_demand.csv", column="demand_MW", timezone="UTC"))
_WPD_PV = data("series/wpd_pv.csv", column="pv_power_mw", timezone="UTC")
_JPL = chargers(data("sessions/jpl_2019_plain.csv"))
_NORWAY = chargers(
    data(
        "sessions/norway_apartments.csv",
        columns={"arrival": "Start_plugin", "departure": "End_plugout", "energy_kwh": "El_kWh"},
        max_power_kw=7.4,
    )
)
_EPFL = chargers(data("sessions/epfl_desl_dc.xlsx", columns={"energy_kwh": "Energy (Wh)", "max_power_kw": "Pmax (W)"}))
_COUNCIL_SITES = ["Public Works Dept, Clepington Rd. Dundee", "Marchbanks, Dundee", "Housing Office East, Dundee"]
_COUNCIL = chargers(data("sessions/dundee_2018-07.csv", where={"Site": _COUNCIL_SITES}, max_power_kw=7))
_BUSES = chargers({"file": "buses.csv"})


def home(tariff: Keys) -> Keys:
    devices = load(_AUSGRID | {"column": "load_kwh"}), pv(_AUSGRID | {"column": "pv_kwh"}), battery(13.5, 5)
    return site("Australia/Sydney", "30min", tariff, *devices)


def street(tariff: Keys, **limits: float) -> Keys:
    devices = load(_STREET | {"column": "load"}), pv(_STREET | {"column": "pv"}), battery(120, 50)
    return site("Australia/Sydney", "30min", tariff, *devices, **limits)


def commercial(tariff: Keys, store: Keys, step: str = "15min", *, curtailable: bool = False, **limits: float) -> Keys:
    return site("Europe/Zurich", step, tariff, _AEW_LOAD, pv(_AEW_PV, curtailable=curtailable), store, **limits)


def substation(tariff: Keys, store: Keys, step: str = "30min", *, curtailable: bool = False, **limits: float) -> Keys:
    return site("Europe/London", step, tariff, _WPD_LOAD, pv(_WPD_PV, curtailable=curtailable), store, **limits)


def workplace(tariff: Keys, **limits: float) -> Keys:
    return site("America/Los_Angeles", "15min", tariff, _JPL, **limits)


def apartments(tariff: Keys, **limits: float) -> Keys:
    return site("Europe/Oslo", "15min", tariff, _NORWAY, **limits)


def fast(tariff: Keys, *stores: Keys, **limits: float) -> Keys:
    return site("Europe/Zurich", "15min", tariff, _EPFL, *stores, **limits)


def buses(tariff: Keys, **limits: float) -> Keys:
    return site("Europe/Berlin", "15min", tariff, _BUSES, **limits)


CASES = (
    Case("home-flat", home(FLAT), "2013-01-14", "2012-01-16"),
    Case("home-time-of-use", home(EVENING_PEAK), "2012-07-16", "2011-07-18"),
    Case("home-imbalance", home(FLAT | IMBALANCE), "2012-10-15", "2011-10-17"),
    Case("street-limit", street(FLAT, import_kw=90), "2012-07-09", "2011-07-11", days=14),
    Case("street-export-limit", street(EVENING_PEAK, export_kw=55), "2012-11-05", "2011-11-07"),
    Case("site-flat", commercial(FLAT, battery(40, 20), curtailable=True), "2019-09-09", "2019-03-18"),
    Case("site-demand", commercial(DEMAND, battery(20, 10)), "2019-11-11", "2019-02-04"),
    Case(
        "site-spot-wear",
        commercial(SPOT_2019, battery(40, 20, wear_per_kwh=0.03), curtailable=True),
        "2019-06-03",
        "2019-03-11",
    ),
    Case(
        "site-export-limit",
        commercial(FLAT, battery(60, 20), curtailable=True, export_kw=25),
        "2019-07-08",
        "2019-08-05",
    ),
    Case(
        "site-imbalance",
        commercial(SPOT_2019 | IMBALANCE, battery(100, 30), "1h"),
        "2019-04-01",
        "2019-08-12",
        days=42,
        gap_target=0.85,
    ),
    Case("substation-limit", substation(FLAT, battery(1500, 1000), import_kw=5200), "2019-01-21", "2018-01-15", 14),
    Case("substation-demand", substation(DEMAND, battery(3000, 1500)), "2019-12-02", "2018-12-03"),
    Case(
        "substation-spot-limit",
        substation(SPOT_2019 | IMBALANCE, battery(3000, 1500), import_kw=4600),
        "2019-11-18",
        "2019-02-11",
    ),
    Case(
        "substation-imbalance",
        substation(SPOT_2019 | IMBALANCE, battery(12000, 3000), "1h"),
        "2019-04-01",
        "2019-08-12",
        days=42,
        gap_target=0.55,
    ),
    Case("workplace-time-of-use", workplace(AFTERNOON_PEAK | SERVICE, import_kw=150), "2019-11-04", "2019-07-15"),
    Case("workplace-demand", workplace(AFTERNOON_PEAK | {"demand_per_kw": 12}), "2019-09-09", "2019-06-10"),
    Case("workplace-imbalance", workplace(FLAT | IMBALANCE), "2019-12-09", "2019-08-12"),
    Case("apartments-tight", apartments(FLAT | SERVICE, import_kw=30), "2020-01-13", "2019-12-02"),
    Case(
        "apartments-loose", apartments(FLAT | SERVICE, import_kw=50), "2020-01-13", "2019-12-02", 7, "apartments-tight"
    ),
    Case("apartments-free", apartments(FLAT | SERVICE), "2020-01-13", "2019-12-02", 7, "apartments-loose"),
    Case("apartments-spot", apartments(SPOT_2019), "2019-11-18", "2019-10-14"),
    Case("depot-council", site("Europe/London", "15min", EVENING_PEAK, _COUNCIL), "2018-07-23", "2018-07-16"),
    Case("depot-buses-spot", buses(SPOT_2024, import_kw=800), "2024-12-09", "2024-05-13"),
    Case("fast-free", fast(FLAT), "2023-05-08", "2022-11-07"),
    Case("fast-demand", fast(DEMAND), "2023-06-12", "2023-03-13"),
    Case("fast-battery-limit", fast(FLAT | SERVICE, battery(100, 100), import_kw=80), "2023-04-10", "2022-11-14"),
)


def write_street(path: Path) -> None:
    """Write the sum of Ausgrid's 53 homes."""
    homes = pd.read_csv(DATA / "series" / "ausgrid_53_homes.csv.xz", index_col=0)
    pd.DataFrame({kind: homes.filter(like=kind).sum(axis=1) for kind in ("load", "pv")}).to_csv(path)


def write_buses(path: Path) -> None:
    """Write a synthetic year of 20 buses, which keep the same times every day and need 150 to 280 kWh."""
    nights = pd.date_range("2024-01-01", "2024-12-30")
    bus = np.tile(np.arange(20), len(nights))
    arrival = nights.repeat(20) + pd.to_timedelta(18 * 60 + 15 * bus, unit="min")
    departure = nights.repeat(20) + pd.to_timedelta(28 * 60 + 30 + 10 * bus, unit="min")
    energy_kwh = np.random.default_rng(0).uniform(150, 280, len(bus)).round()
    stays = {"arrival": arrival, "departure": departure, "energy_kwh": energy_kwh, "max_power_kw": 150}
    stated = {"charger": bus, "stated_departure": departure, "stated_kwh": energy_kwh}
    pd.DataFrame(stays | stated).to_csv(path, index=False)


PREPARED_FILES = {"street.csv": write_street, "buses.csv": write_buses}
"""The files that are written beside a study which names them."""
