"""A synthetic low-voltage feeder that its batteries, cars and PV can overload, as a study in a folder."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from codispatch.grid.library import quiet_pandapower
from codispatch.model.results import Results
from codispatch.studies.synthetic import profiles as synthetic

ZONE, SUMMER, WINTER = "Europe/Berlin", "2025-06-03", "2025-02-04"
MIN_PU, MAX_PU = 0.95, 1.05
_KVA_A_HOME, _CABLES = 3.2, (0.45, 0.3, 0.15, 0.1)  # The share of the homes along each cable.
_FEES_PER_KWH = 0.15
BLIND = {"limits": {"min_voltage_pu": 0.5, "max_voltage_pu": 1.5, "max_loading_percent": 1000}}
"""Keys under which neither plans nor tracking know of the limits."""


def street(homes: int, seed: int = 0) -> Any:
    """A transformer and four cables. Their sizes follow the number of homes, so that any street is as tight."""
    rng, size = np.random.default_rng(seed), homes / 125
    with quiet_pandapower():
        net = pp.create_empty_network()
        slack, station = pp.create_bus(net, 20), pp.create_bus(net, 0.4, min_vm_pu=MIN_PU, max_vm_pu=MAX_PU)
        pp.create_ext_grid(net, slack, name="street")
        pp.create_transformer_from_parameters(
            net, slack, station, homes * _KVA_A_HOME / 1000, 20, 0.4, 1.1, 4, pfe_kw=0.6 * size, i0_percent=0.2
        )
        for count in np.diff(np.round(np.cumsum([0, *_CABLES]) * homes)).astype(int):
            above = station
            for _ in range(count):
                bus = pp.create_bus(net, 0.4, min_vm_pu=MIN_PU, max_vm_pu=MAX_PU)
                km = rng.uniform(0.004, 0.012) / size
                pp.create_line_from_parameters(net, above, bus, km, 0.208 / size, 0.08 / size, 260, 0.27 * size)
                pp.create_load(net, above := bus, (load_kw := rng.uniform(0.6, 1.8)) / 1000, 0.25 * load_kw / 1000)
    return net


def write_study(folder: Path, homes: int, *, seed: int = 0, start: str = SUMMER, **keys: Any) -> Path:
    """Every home has a load, PV that may be curtailed, a battery and a charger: four devices."""
    rng, net = np.random.default_rng(seed), street(homes, seed)
    days = pd.date_range(pd.Timestamp(start) - pd.Timedelta(days=14), periods=19, tz=ZONE)
    stamps = pd.date_range(days[0], days[-1], freq="15min", inclusive="left", name="time")
    series = {
        "load_kw": synthetic.demand_kw(rng, stamps, mean_kw=1),
        "pv_kw": synthetic.pv_kw(rng, stamps, peak_kw=7),
        "import_per_kwh": (market := synthetic.price_per_kwh(rng, stamps)) + _FEES_PER_KWH,
        "export_per_kwh": market,
    }
    pd.DataFrame(series, index=stamps).to_csv(folder / "meters.csv")
    pp.to_json(net, str(folder / "street.json"))
    column = {name: {"file": "meters.csv", "column": name} for name in series}
    devices: list[dict[str, Any]] = [
        {"kind": "pv", "name": "roof", "bus": "loads", "series": column["pv_kw"], "curtailable": True}
    ]
    for home, bus in enumerate(net.load.bus.tolist()):
        ratings = {"capacity_kwh": rng.uniform(5, 15), "max_power_kw": rng.uniform(2, 6), "efficiency": 0.96}
        devices.append(
            {"kind": "battery", "name": f"b{home}", "bus": bus, "initial_soc": rng.uniform(0.2, 0.8)} | ratings
        )
        _charging_log(rng, days[:-1]).to_csv(folder / f"car{home}.csv", index=False)
        devices.append({"kind": "chargers", "name": f"car{home}", "bus": bus, "sessions": {"file": f"car{home}.csv"}})
    study = {
        "timezone": ZONE,
        "start": start,
        "days": 2,
        "network": "street.json",
        "profiles": [{"table": "load", "series": column["load_kw"]}],
        "devices": devices,
        "tariff": {name: column[name] for name in ("import_per_kwh", "export_per_kwh")},
        "forecast": "similar_days",
        "plan": {"method": "codistflow", "smoothing": 0},
        "track": "direct",
        "placement": "inline",
    }
    (folder / "study.yaml").write_text(json.dumps(study | keys, indent=1))
    return folder / "study.yaml"


def _charging_log(rng: np.random.Generator, days: pd.DatetimeIndex) -> pd.DataFrame:
    """The car comes home in the evening. It stays overnight, or on one day in five only for a few hours."""
    arrival_h = rng.normal(18, 1.2, len(days)).clip(14, 21)
    stay_h = np.where(
        rng.random(len(days)) < 0.2, rng.uniform(2.5, 4, len(days)), rng.uniform(29.5, 32, len(days)) - arrival_h
    )
    arrival, departure = ((days + pd.to_timedelta(h, unit="h")).round("min") for h in (arrival_h, arrival_h + stay_h))
    energy_kwh = np.minimum(rng.gamma(4, 3, len(days)), 4 * stay_h).round(2) + 0.5
    outcome = {
        "arrival": arrival,
        "departure": departure,
        "energy_kwh": energy_kwh,
        "max_power_kw": 11,
        "charger": "home",
    }
    return pd.DataFrame(outcome | {"stated_departure": departure, "stated_kwh": energy_kwh})


def steps_over_limits(results: Results, folder: Path) -> int:
    """In how many steps pandapower finds any limit passed, given what every device did and the street's own load."""
    with quiet_pandapower():
        net = pp.from_json(str(folder / "street.json"))
        homes, home_kw = net.load.index, 1000 * net.load.p_mw.sum()
        added = pp.create_loads(net, net.load.bus, 0.0)
        by_bus = results.devices.groupby(["time", "bus"])[["power_kw", "reactive_kvar"]].sum()
        broken = 0
        for time, network_kw in zip(results.feeders.time, results.feeders.network_kw, strict=True):
            net.load.loc[homes, "scaling"] = network_kw / home_kw
            net.load.loc[added, ["p_mw", "q_mvar"]] = by_bus.loc[time].loc[net.load.bus[added]].to_numpy() / 1000
            pp.runpp(net, numba=False, tolerance_mva=1e-10)
            loading = max(net.res_line.loading_percent.max(), net.res_trafo.loading_percent.max())
            broken += loading > 100 or not net.res_bus.vm_pu[1:].between(MIN_PU, MAX_PU).all()
    return broken


def first_plan_cost(results: Results) -> float:
    """The energy cost of the first plan over its whole horizon, so that no run gains by what it leaves in store."""
    plan = results.issued[results.issued.issued == results.issued.issued.min()]
    prices = results.feeders.set_index("time").loc[plan.time]
    per_kwh = np.where(plan.plan_kw > 0, prices.import_per_kwh, prices.export_per_kwh)
    return float(per_kwh @ plan.plan_kw * results.summary["study"]["step_s"] / 3600)
