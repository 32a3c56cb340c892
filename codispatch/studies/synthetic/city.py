"""A synthetic city of any size, written as an ordinary study with its network and its data."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandapower
import pandas as pd

from codispatch.grid.library import PandapowerNet, quiet_pandapower
from codispatch.studies.synthetic import profiles as synthetic

FEWEST_DEVICES = 8
"""The fewest devices with which a feeder has each kind and each model of battery."""

_SEED = 1
_FIRST_DAY, _HISTORY_DAYS, _ZONE = "2025-05-05", 28, "Europe/Berlin"
_STREETS, _STOPS = 2, 4  # A feeder's cables, and the buses along each.
_BATTERIES = ((5, 2.5, 0.3), (8, 3, 0.6), (10, 5, 0.5), (13.5, 4.6, 0.4))  # kWh, kW and the initial state of charge.
_RATED_KVA = 4  # For each device: enough for every battery at full power, on top of the load or the PV.


def write_city(folder: Path, feeders: int, devices: int) -> Path:
    """Write a day's study into a folder, and return its path.

    Each feeder has `devices`: a quarter are loads, a quarter PV and half batteries. The feeders differ in the lengths
    of their cables alone, so that each is as much work as any other.
    """
    load, sun, market, cables = np.random.default_rng(_SEED).spawn(4)
    stamps = pd.date_range(_FIRST_DAY, periods=96 * (_HISTORY_DAYS + 2), freq="15min", tz=_ZONE, name="time")
    profiles = {
        "home_kw": synthetic.demand_kw(load, stamps, mean_kw=1.5),
        "roof_kw": synthetic.pv_kw(sun, stamps, peak_kw=5),
    }
    price = synthetic.price_per_kwh(market, stamps[::4])
    prices = {"import_eur_per_kwh": price + 0.04, "export_eur_per_kwh": price}
    folder.mkdir(parents=True, exist_ok=True)
    pd.DataFrame(profiles, index=stamps).to_csv(folder / "profiles.csv", float_format="%.4f")
    pd.DataFrame(prices, index=stamps[::4]).to_csv(folder / "prices.csv", float_format="%.4f")
    with quiet_pandapower():
        pandapower.to_json(_network(cables, feeders, _RATED_KVA * devices), str(folder / "network.json"))
    study = {
        "name": "Synthetic city",
        "timezone": _ZONE,
        "start": stamps[96 * _HISTORY_DAYS].date().isoformat(),
        "days": 1,
        "network": "network.json",
        "devices": _entries(feeders, devices),
        "tariff": {
            f"{way}_per_kwh": {"file": "prices.csv", "column": f"{way}_eur_per_kwh"} for way in ("import", "export")
        },
        "forecast": "similar_days",
        "plan": {"method": "deterministic", "smoothing": 0},
        "track": "direct",
        "results": {"devices": False, "buses": False, "branches": False},  # By default that would depend on the size.
    }
    (folder / "study.yaml").write_text(json.dumps(study, indent=2) + "\n", encoding="utf-8")
    return folder / "study.yaml"


def _entries(feeders: int, devices: int) -> list[dict[str, Any]]:
    sources, models = devices // 4, len(_BATTERIES)
    entries: list[dict[str, Any]] = [
        {"kind": kind, "name": name, "count": sources, "series": {"file": "profiles.csv", "column": f"{name}_kw"}}
        for kind, name in (("load", "home"), ("pv", "roof"))
    ]
    for model, (capacity_kwh, power_kw, soc) in enumerate(_BATTERIES):
        ratings = {"capacity_kwh": capacity_kwh, "max_power_kw": power_kw, "initial_soc": soc}
        count = (devices - 2 * sources + model) // models
        entries.append({"kind": "battery", "name": f"battery{model + 1}", "count": count, **ratings})
    return [entry | {"bus": "loads", "count": feeders * entry["count"]} for entry in entries]


def _network(rng: np.random.Generator, feeders: int, rated_kva: float) -> PandapowerNet:
    """Return a network in which each feeder is a slack, a transformer and its streets.

    All grow with the rating, so that no voltage depends on it.
    """
    net, size = pandapower.create_empty_network(), 2 + _STREETS * _STOPS
    buses = pandapower.create_buses(net, feeders * size, vn_kv=np.tile([20] + [0.4] * (size - 1), feeders))
    slack, busbar, stops = np.split(np.reshape(buses, (feeders, size)), [1, 2], axis=1)
    pandapower.create_ext_grid(net, slack[0, 0])
    net.ext_grid = net.ext_grid.loc[[0] * feeders].reset_index(drop=True)  # One by one takes quadratic time.
    net.ext_grid["bus"], net.ext_grid["name"] = slack.ravel(), [f"feeder {n + 1}" for n in range(feeders)]
    transformers = int(np.ceil(rated_kva / 10_000))  # A single one far larger would be refused as a rating in kVA.
    pandapower.create_transformers_from_parameters(
        net,
        slack.ravel(),
        busbar.ravel(),
        sn_mva=rated_kva / 1000 / transformers,
        vn_hv_kv=20,
        vn_lv_kv=0.4,
        vkr_percent=1,
        vk_percent=4,
        pfe_kw=rated_kva / 1000 / transformers,
        parallel=transformers,
        i0_percent=0.2,
    )
    upper = np.where(np.arange(_STREETS * _STOPS) % _STOPS, stops - 1, busbar)
    cables = rated_kva / 300  # Side by side in a street, each of 150 mm² aluminium.
    pandapower.create_lines_from_parameters(
        net,
        upper.ravel(),
        stops.ravel(),
        length_km=rng.uniform(0.03, 0.08, stops.size),
        r_ohm_per_km=0.208 / cables,
        x_ohm_per_km=0.08 / cables,
        c_nf_per_km=261 * cables,
        max_i_ka=0.27 * cables,
    )
    pandapower.create_loads(net, stops.ravel(), p_mw=0.0)  # They mark the buses that the study's devices stand at.
    return net
