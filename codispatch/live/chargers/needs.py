"""The driver's request of a session: as the API is told it, as the car states it, or from its state of charge."""

from dataclasses import replace
from math import inf

from codispatch.live.chargers.connectors import Connector
from codispatch.live.clock import Clock, parse_time_s
from codispatch.live.storage import sessions
from codispatch.live.storage.database import Store
from codispatch.live.storage.sessions import Session
from codispatch.model.timeline import DAY_S

_MAX_STAY_S = 30 * DAY_S
_MAX_KWH = 2000
_START_WITHIN_S = 300  # A car may state its needs this long before its session starts.
_MIN_SOC_RISE = 0.05  # Whole percents are reported, so less tells little of the battery's size.
_MIN_CHANGE_KWH = 1.0  # Each change makes the planner schedule anew.


class ChargingNeeds:
    """Stores the requests. The latest statement counts, and an estimate is kept apart from it."""

    def __init__(self, connectors: list[Connector], store: Store, clock: Clock) -> None:
        self._connectors = connectors
        self._store = store
        self._clock = clock
        self._before_start = dict[str, tuple[float, str, float | None]]()

    async def request(self, session_id: int, departure_s: float | None, energy_kwh: float | None) -> Session | None:
        """Store a departure, and the energy of the whole session. Return the session, or None if it is not open."""
        session = await self._store.write(sessions.request, session_id, departure_s, energy_kwh)
        for connector in self._connectors:
            if connector.session and connector.session.id == session_id:
                connector.session = replace(connector.session, stated_departure_s=departure_s, stated_kwh=energy_kwh)
        return session

    async def state(self, connector: Connector, departure: str, more_kwh: float | None) -> None:
        """Take up a car's departure, by its charger's clock, and the energy that it still wants."""
        now_s = self._clock()
        if not (session := connector.session):
            self._before_start[connector.name] = now_s, departure, more_kwh
            return
        departure_s = (parse_time_s(departure) or -inf) - connector.station.clock.offset_s
        await self.request(
            session.id,
            departure_s if now_s < departure_s <= now_s + _MAX_STAY_S else session.stated_departure_s,
            session.energy_kwh + more_kwh if more_kwh and 0 < more_kwh <= _MAX_KWH else session.stated_kwh,
        )

    async def update(self, connector: Connector, soc: float | None) -> None:
        """After a session's message, apply what the car stated before the start, and use its state of charge.

        The energy for each percent so far gives the energy until the car is full.
        """
        stated = self._before_start.pop(connector.name, None)
        if stated and self._clock() - stated[0] <= _START_WITHIN_S:
            await self.state(connector, *stated[1:])
        session = connector.session
        if not soc or not session:
            return
        first_soc, first_kwh = connector.first_soc = connector.first_soc or (soc, session.energy_kwh)
        if soc - first_soc >= _MIN_SOC_RISE and session.energy_kwh > first_kwh:
            total_kwh = session.energy_kwh + (1 - soc) * (session.energy_kwh - first_kwh) / (soc - first_soc)
            if abs(total_kwh - (session.estimated_kwh or 0)) >= _MIN_CHANGE_KWH:
                connector.session = replace(session, estimated_kwh=total_kwh)
                self._store.post(sessions.estimate, session.id, total_kwh)
