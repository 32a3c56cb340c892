"""Synthetic days at a workplace: two weeks of history in files, and then the days to come."""

import asyncio
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from codispatch.live.chargers.ocpp_events import CentralSystem
from codispatch.live.demo.charger import Car
from codispatch.live.demo.world import World
from codispatch.studies.synthetic.profiles import charging_log, demand_kw, pv_kw

FIRST_DAY = date(2026, 6, 15)
ZONE = "Europe/Berlin"
DAYS = 60
_HISTORY_DAYS = 14
_CHARGER_KW = 11.04
_MAX_LOAD_KW = 17


class SyntheticDays:
    """The synthetic load, PV and arrivals of the demo, which it plays into a `World`."""

    def __init__(self, folder: Path, connectors: list[tuple[str, int]]) -> None:
        """Generate all days, and write the first two weeks to `history.csv` and `sessions.csv` in the folder."""
        rng = np.random.default_rng(1)
        start = pd.Timestamp(FIRST_DAY, tz=ZONE)
        first = start - pd.Timedelta(days=_HISTORY_DAYS)
        stamps = pd.date_range(first, periods=96 * (_HISTORY_DAYS + DAYS), freq="15min")
        load_kw = np.minimum(demand_kw(rng, stamps, mean_kw=8), _MAX_LOAD_KW)
        series = pd.DataFrame({"time": stamps, "load_kw": load_kw, "pv_kw": pv_kw(rng, stamps, peak_kw=25)})
        series[stamps < start].to_csv(folder / "history.csv", index=False, float_format="%.3f")
        self._times_s = np.array([stamp.timestamp() + 450 for stamp in stamps])  # the middle of each step
        self._load_kw = load_kw
        self._pv_kw = series.pv_kw.to_numpy()
        log = charging_log(rng, stamps[::96], chargers=len(connectors), power_kw=_CHARGER_KW)
        places = dict(zip(sorted(log.charger.unique()), connectors, strict=True))
        for key in ("arrival", "departure", "stated_departure"):
            log[key] = pd.to_datetime(log[key], utc=True)
        past = log.departure < start
        charger_ids = log.charger.map(lambda name: places[name][0])
        log[past].assign(charger=charger_ids).to_csv(folder / "sessions.csv", index=False)
        self._arrivals = [(places[stay.charger], stay) for stay in log[~past].sort_values("arrival").itertuples()]
        self._departures_s: dict[tuple[str, int], float] = {}
        self.start_s = start.timestamp()
        self.ended: list[tuple[float, float]] = []  # what each car that has left wanted, and took

    async def play(self, world: World, central_system: CentralSystem, now_s: float) -> None:
        """Set the load and the PV, and let cars leave, report and arrive. Drivers state their needs as in an app."""
        world.load_kw = float(np.interp(now_s, self._times_s, self._load_kw))
        world.pv_kw = float(np.interp(now_s, self._times_s, self._pv_kw))
        for name, number in [place for place, time_s in self._departures_s.items() if time_s <= now_s]:
            car = world.chargers[name].cars[number]
            self.ended.append((car.wanted_kwh, car.taken_kwh))
            await world.chargers[name].unplug(number)
            del self._departures_s[name, number]
        await asyncio.gather(*(world.chargers[name].report(number) for name, number in self._departures_s))
        while self._arrivals and self._arrivals[0][1].arrival.timestamp() <= now_s:
            (name, number), stay = self._arrivals.pop(0)
            await world.chargers[name].plug_in(number, Car(stay.energy_kwh, max_a=16))
            self._departures_s[name, number] = stay.departure.timestamp()
            if (connector := central_system.connector(name, number)) and connector.session:
                departure_s = stay.stated_departure.timestamp()
                await central_system.needs.request(connector.session.id, departure_s, stay.stated_kwh)
