"""Synthetic days at a workplace: two weeks of history in files, and then the days to come."""

import asyncio
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from codispatch.live.chargers.ocpp_events import Desk
from codispatch.live.demo.charger import Car
from codispatch.live.demo.world import World
from codispatch.studies.synthetic.profiles import charging_log, demand_kw, pv_kw

FIRST_DAY = date(2026, 6, 15)
ZONE = "Europe/Berlin"
DAYS = 60
_HISTORY_DAYS = 14
_POWER_KW = 11.04
_MOST_LOAD_KW = 17


class Days:
    def __init__(self, folder: Path, connectors: list[tuple[str, int]], seed: int = 1) -> None:
        """Writes `history.csv` and `sessions.csv`."""
        rng, start = np.random.default_rng(seed), pd.Timestamp(FIRST_DAY, tz=ZONE)
        first = start - pd.Timedelta(days=_HISTORY_DAYS)
        stamps = pd.date_range(first, periods=96 * (_HISTORY_DAYS + DAYS), freq="15min")
        load_kw = np.minimum(demand_kw(rng, stamps, mean_kw=8), _MOST_LOAD_KW)
        series = pd.DataFrame({"time": stamps, "load_kw": load_kw, "pv_kw": pv_kw(rng, stamps, peak_kw=25)})
        series[stamps < start].to_csv(folder / "history.csv", index=False, float_format="%.3f")
        self._times_s = np.array([own.timestamp() + 450 for own in stamps])
        self._load_kw, self._pv_kw = load_kw, series.pv_kw.to_numpy()
        log = charging_log(rng, stamps[::96], chargers=len(connectors), power_kw=_POWER_KW)
        places = dict(zip(sorted(log.charger.unique()), connectors, strict=True))
        for key in ("arrival", "departure", "stated_departure"):
            log[key] = pd.to_datetime(log[key], utc=True)
        past = log.departure < start
        log[past].assign(charger=log.charger.map(lambda own: places[own][0])).to_csv(
            folder / "sessions.csv", index=False
        )
        self._coming = [(places[stay.charger], stay) for stay in log[~past].sort_values("arrival").itertuples()]
        self._leaving: dict[tuple[str, int], float] = {}
        self.start_s = start.timestamp()
        self.ended: list[tuple[float, float]] = []  # what each car that has left wanted, and took

    async def happen(self, world: World, desk: Desk, now_s: float) -> None:
        """Set the load and the sun, and let cars come, go and report. Drivers state their wishes as in an app."""
        world.load_kw, world.pv_kw = (
            float(np.interp(now_s, self._times_s, own)) for own in (self._load_kw, self._pv_kw)
        )
        for name, connector in [place for place, time_s in self._leaving.items() if time_s <= now_s]:
            car = world.chargers[name].cars[connector]
            self.ended.append((car.wanted_kwh, car.taken_kwh))
            await world.chargers[name].unplug(connector)
            del self._leaving[name, connector]
        await asyncio.gather(*(world.chargers[name].report(connector) for name, connector in self._leaving))
        while self._coming and self._coming[0][1].arrival.timestamp() <= now_s:
            (name, connector), stay = self._coming.pop(0)
            await world.chargers[name].plug_in(connector, Car(stay.energy_kwh, most_a=16))
            self._leaving[name, connector] = stay.departure.timestamp()
            if (outlet := desk.outlet(name, connector)) and outlet.session:
                await desk.request(outlet.session.id, stay.stated_departure.timestamp(), stay.stated_kwh)
