"""Small studies on synthetic data, and the invariants that every run must keep."""

import json
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
from numpy.testing import assert_allclose

import codispatch
from codispatch.studies.synthetic import profiles as synthetic

ZONE = "Europe/Berlin"
LOAD = {"kind": "load", "name": "homes", "series": {"file": "meters.csv", "column": "load_kw"}}
ROOF = {"kind": "pv", "name": "roof", "series": {"file": "meters.csv", "column": "pv_kw"}}
GARAGE = {"kind": "chargers", "name": "garage", "sessions": {"file": "sessions.csv"}}
PRICES = {"file": "meters.csv", "column": "price_per_kwh"}


def battery(**changes):
    return {"kind": "battery", "name": "b1", "capacity_kwh": 200, "max_power_kw": 60, "efficiency": 0.95} | changes


def local(text):
    return pd.Timestamp(text, tz=ZONE)


@dataclass
class Scene:
    """A folder with three weeks of history and four days to run. Tests change the frames before they run."""

    folder: Path
    start: str
    meters: pd.DataFrame
    sessions: pd.DataFrame

    @classmethod
    def make(cls, folder, *, start="2025-06-03", interval="30min", seed=0, history_days=21):
        rng = np.random.default_rng(seed)
        days = pd.date_range(pd.Timestamp(start) - pd.Timedelta(days=history_days), periods=history_days + 5, tz=ZONE)
        stamps = pd.date_range(days[0], days[-1], freq=interval, inclusive="left", name="time")
        columns = {
            "load_kw": synthetic.demand_kw(rng, stamps, mean_kw=50),
            "pv_kw": synthetic.pv_kw(rng, stamps, peak_kw=80),
            "price_per_kwh": synthetic.price_per_kwh(rng, stamps),
        }
        log = synthetic.charging_log(rng, days[:-1], chargers=3, power_kw=11)
        return cls(folder, start, pd.DataFrame(columns, index=stamps), log)

    def cars(self, *rows):
        """Replace the log. A row is arrival, departure, kWh and kW; then, optionally, the two stated values."""
        names = ["arrival", "departure", "energy_kwh", "max_power_kw", "stated_departure", "stated_kwh"]
        self.sessions = pd.DataFrame([dict(zip(names, row, strict=False)) for row in rows], columns=names)
        self.sessions["charger"] = [f"C{n}" for n in range(len(rows))]

    def write(self, *devices, net=None, **keys):
        self.meters.to_csv(self.folder / "meters.csv")
        self.sessions.to_csv(self.folder / "sessions.csv", index=False)
        study = {"timezone": ZONE, "start": self.start, "days": 1, "step": "30min", "placement": "inline"}
        study["results"] = {"baselines": False}
        if net is not None:
            pp.to_json(net, str(self.folder / "grid.json"))
            study["network"] = "grid.json"
        path = self.folder / "study.yaml"
        path.write_text(json.dumps(study | {"devices": devices} | keys, indent=1))
        return path

    def run(self, *devices, out=None, address=None, **keys):
        study = codispatch.load_study(self.write(*devices, **keys))
        results = codispatch.run(study, out=out, address=address)
        assert_invariants(study, results)
        return results


def change_from(scene, time):
    """Every measurement that ends after `time`, and all about the cars that is not known by then."""
    unknown = scene.meters.index + pd.Timedelta("30min") > time
    scene.meters.loc[unknown, ["load_kw", "pv_kw"]] *= 1.7
    log = scene.sessions
    arrival, departure = (pd.to_datetime(log[column], utc=True) for column in ("arrival", "departure"))
    log.loc[departure > time, "departure"] = (departure + pd.Timedelta("50min")).map(pd.Timestamp.isoformat)
    log.loc[arrival > time, ["energy_kwh", "stated_kwh", "max_power_kw"]] += 3


def device(results, name):
    return results.devices[results.devices.device == name].set_index("time")


def error_kw(results):
    return (results.feeders.actual_kw - results.feeders.plan_kw).abs()


def warned(results, words):
    return any(words in warning for warning in results.summary["warnings"])


def assert_same_results(one, other):
    for table in (
        "feeders",
        "devices",
        "sessions",
        "plans",
        "issued",
        *(own for own in ("ticks", "circuits", "groups", "shared") if getattr(one, own) is not None),
        *(own for own in ("buses", "branches", "violations", "extremes", "taps") if getattr(one, own) is not None),
    ):
        pd.testing.assert_frame_equal(getattr(one, table), getattr(other, table), check_exact=True)
    assert one.summary == other.summary


def assert_invariants(study, results):
    """Power balances, and every device keeps its bounds and its own energy balance."""
    feeders = results.feeders.dropna(subset="actual_kw").set_index(["feeder", "time"])
    devices_kw = results.devices.groupby(["feeder", "time"]).power_kw.sum().reindex(feeders.index, fill_value=0)
    assert_allclose(feeders.actual_kw, devices_kw + feeders.network_kw + feeders.loss_kw, atol=1e-6)
    assert (feeders.loss_kw >= -1e-9).all()
    sessions, step_h = results.sessions, study.step.total_seconds() / 3600
    assert (sessions.delivered_kwh <= np.fmax(sessions.wanted_kwh, sessions.max_energy_kwh)).all()
    for entry in study.devices:
        rows = results.devices[results.devices.device.str.fullmatch(re.escape(entry.name) + r"(\.\d+)?")]
        if entry.kind == "chargers":
            assert (rows.power_kw >= 0).all() or entry.vehicle_to_grid_kwh
            delivered_kwh = sessions.delivered_kwh[sessions.device == entry.name]
            assert (delivered_kwh >= -entry.vehicle_to_grid_kwh).all()
            assert_allclose(step_h * rows.power_kw.sum(), delivered_kwh.sum(), atol=1e-6)
        if entry.kind == "battery" and not entry.circuit:
            for _, one in rows.groupby("device"):
                _assert_battery(entry, one, step_h, single_tick=study.tick in (None, study.step))


def _assert_battery(entry, rows, step_h, *, single_tick):
    power_kw, energy_kwh = rows.power_kw.to_numpy(), rows.energy_kwh.to_numpy()
    assert (np.abs(power_kw) <= entry.max_power_kw + 1e-9).all()
    assert (np.hypot(power_kw, rows.reactive_kvar) <= (entry.max_apparent_kva or entry.max_power_kw) + 1e-9).all()
    assert energy_kwh.min() >= min(entry.min_soc, entry.initial_soc) * entry.capacity_kwh
    assert energy_kwh.max() <= max(entry.max_soc, entry.initial_soc) * entry.capacity_kwh
    if single_tick:  # The energy follows from the net power alone, so nothing was charged and discharged at once.
        if entry.resistance_pu is None:
            stored_kw = np.where(power_kw > 0, power_kw * entry.efficiency, power_kw / entry.efficiency)
        else:
            stored_kw = power_kw - entry.resistance_pu * power_kw**2 / entry.max_power_kw
        before_kwh = np.append(entry.initial_soc * entry.capacity_kwh, energy_kwh[:-1])
        kept = 1 - entry.self_discharge_per_day * step_h / 24
        assert_allclose(energy_kwh, kept * before_kwh + step_h * stored_kw, atol=1e-6)


def operate(aggregator, steps):
    aggregator.run_steps(steps)
    return aggregator.record(steps)
