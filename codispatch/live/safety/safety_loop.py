"""One cycle of the safety loop: measure, take the planner's set-points as advice, and send what the limits allow."""

from dataclasses import replace
from functools import partial
from math import ceil, inf

import numpy as np

from codispatch.live.chargers.connectors import IDLE_BELOW_A, Connector
from codispatch.live.chargers.ocpp_events import CentralSystem
from codispatch.live.modbus.plant import LiveBattery, Plant, PowerBalance
from codispatch.live.planning.messages import Advice, ConnectedCar, Snapshot
from codispatch.live.safety.commands import Commands
from codispatch.live.safety.current_limits import Consumer, CurrentConstraints, safe_limits_a
from codispatch.live.safety.limit_ledger import LimitLedger
from codispatch.live.safety.orders import Orders, override_key
from codispatch.live.site import LiveSite
from codispatch.live.wiring import circuit_limits

_ADVICE_LIFETIME_TICKS = 3
_OVERRIDDEN, _CARS, _BATTERIES, _FULL_CARS = range(4)  # The tiers of priority, in the order in which they are served.
_ROTATION_KWH = 2.0  # Where not all cars can charge, one goes on until it is this far ahead of one that waits.


class SafetyLoop:
    """Keeps the site's currents within their limits, whatever the planner advises. See docs/live-safety.md."""

    def __init__(
        self, site: LiveSite, central_system: CentralSystem, plant: Plant, orders: Orders, commands: Commands
    ) -> None:
        self._site = site
        self._stations = central_system.stations
        self._connectors = central_system.connectors
        self._plant = plant
        self._orders = orders
        self._commands = commands
        self._circuits = circuit_limits(site)
        self.advice: Advice | None = None
        for connector in self._connectors:
            connector.on_session_end = partial(orders.withdraw, override_key("connector", connector.name))

    def cycle(self, now_s: float) -> PowerBalance | None:
        """Share the available current and send the limits. Return the power balance, or None if the meter is silent."""
        batteries = self._plant.batteries
        watch_only = self._site.live.watch_only
        for connector in self._connectors:
            if connector.session and not watch_only:
                connector.learn_demand(now_s)
        balance = self._plant.balance(now_s)

        advice = self.fresh_advice(now_s)
        requests_kw = [self._battery_request_kw(battery, advice, now_s) if balance else 0.0 for battery in batteries]
        consumers = [self._car_consumer(item, advice, now_s, metered=balance is not None) for item in self._connectors]
        for battery, request_kw in zip(batteries, requests_kw, strict=True):
            consumers.append(self._battery_consumer(battery, request_kw, now_s))
        if watch_only:  # The shares then show what would be sent to chargers that obey.
            consumers = [replace(item, ledger=LimitLedger(0, 0), responsive=True, excess_a=0) for item in consumers]
        shares_a, limits_a = safe_limits_a(consumers, self._constraints(balance, now_s), now_s)
        for connector, share_a in zip(self._connectors, shares_a.tolist(), strict=False):
            connector.share_a = share_a

        if not watch_only:
            for station in self._stations.values():
                self._commands.send_safe_current(station, now_s)
            for connector, limit_a in zip(self._connectors, limits_a.tolist(), strict=False):
                self._commands.send_limit(connector, limit_a, now_s)
            self._dispatch_batteries(balance, requests_kw, limits_a[len(self._connectors) :].tolist(), now_s)
        return balance

    def fresh_advice(self, now_s: float) -> Advice | None:
        """Return the planner's latest advice, if it follows a plan and is at most three ticks old."""
        if self.advice is None or self.advice.reference_kw is None:
            return None
        lifetime_s = _ADVICE_LIFETIME_TICKS * max(self._site.tick_s, self._site.period_s)
        return self.advice if 0 <= now_s - self.advice.time_s <= lifetime_s else None

    def handle_clock_jump(self, from_s: float, now_s: float) -> None:
        """Keep all that was reserved at `from_s` for another `live.validity`."""
        for ledger in [item.ledger for item in self._connectors] + [item.ledger for item in self._plant.batteries]:
            ledger.handle_clock_jump(from_s, now_s, self._site.live.validity.total_seconds())

    def snapshot(self, now_s: float) -> Snapshot | None:
        """Return the site's state for the planner, or None if the meter is silent.

        A car or a battery that cannot be controlled now counts as part of the residual load.
        """
        if (balance := self._plant.balance(now_s)) is None:
            return None
        sources_kw = dict(balance.sources_kw)
        cars = []
        for connector in self._connectors:
            overridden = self._override_a(connector, now_s) is not None
            follows_advice = connector.station.link and not connector.ledger.failure and not overridden
            if connector.session and connector.session.authorised and follows_advice:
                max_a = min(connector.station.spec.max_a, ceil(min(max(connector.car_max_a, connector.min_a), 1e6)))
                max_kw = max_a * connector.phases * connector.kw_per_a
                cars.append(ConnectedCar(connector.session, connector.phases, max_kw, full=connector.is_full(now_s)))
            else:
                sources_kw[self._site.residual_load] += connector.estimated_draw(now_s).power_kw
        controllable = set()
        for battery in self._plant.batteries:
            overridden = self._override_kw(battery, now_s) is not None
            if battery.device.reading(now_s) and not battery.ledger.failure and not overridden:
                controllable.add(battery.entry.name)
            else:
                sources_kw[self._site.residual_load] += battery.power_kw(now_s)
        step_mean_kw, step_measured_s = self._plant.step_so_far(now_s)
        return Snapshot(
            now_s=int(now_s),
            sources_kw=sources_kw,
            cars=tuple(cars),
            soc={battery.entry.name: battery.soc for battery in self._plant.batteries if battery.soc is not None},
            controllable=frozenset(controllable),
            step_mean_kw=step_mean_kw,
            step_measured_s=step_measured_s,
            import_kw=self._orders.import_kw(now_s),
        )

    def import_limit_kw(self, now_s: float) -> float:
        """Return the lower of the site file's limit on the import and the grid operator's."""
        site_limit_kw = self._site.study.limits.import_kw
        return min(inf if site_limit_kw is None else site_limit_kw, self._orders.import_kw(now_s))

    def _override_a(self, connector: Connector, now_s: float) -> float | None:
        return self._orders.value(override_key("connector", connector.name), now_s)

    def _override_kw(self, battery: LiveBattery, now_s: float) -> float | None:
        return self._orders.value(override_key("battery", battery.entry.name), now_s)

    def _is_responsive(self, ledger: LimitLedger, now_s: float) -> bool:
        """Return whether a device's last command has not failed, and none has been waiting for a whole period."""
        return not ledger.failure and not (ledger.pending and now_s - ledger.sent_s >= self._site.period_s)

    def _car_request(self, connector: Connector, advice: Advice | None, now_s: float) -> tuple[int, float]:
        """Return a session's tier of priority and requested current. Without advice, that is all it can use."""
        assert connector.session is not None
        if not connector.session.authorised:
            return _CARS, 0
        if (override_a := self._override_a(connector, now_s)) is not None:
            return _OVERRIDDEN, min(override_a, connector.station.spec.max_a)
        if connector.is_full(now_s):
            return _FULL_CARS, connector.min_a
        if advice is None:
            return _CARS, connector.useful_a()
        if connector.session.id not in advice.cars_kw:  # The planner has not seen this car yet.
            return _CARS, connector.min_a
        advised_a = round(advice.cars_kw[connector.session.id] / connector.phases / connector.kw_per_a, 3)
        throttled = advised_a < max(connector.car_max_a - IDLE_BELOW_A, connector.min_a)
        return _CARS, min(advised_a, connector.useful_a()) if throttled else connector.useful_a()

    def _car_consumer(self, connector: Connector, advice: Advice | None, now_s: float, *, metered: bool) -> Consumer:
        """Describe a connector for `safe_limits_a`. One that misbehaves gets no more than it has already."""
        ledger = connector.ledger
        online = connector.station.link is not None
        if not connector.session or not online:
            return Consumer(ledger, 0, connector.min_a, (_CARS, 0), responsive=False, vacant=online)
        tier, requested_a = self._car_request(connector, advice, now_s)
        if excess_a := connector.excess_a(now_s):  # What it draws is reserved, but not granted.
            requested_a = min(requested_a, ledger.limit_a(now_s))
        elif ledger.failure:
            requested_a = min(requested_a, max(ledger.reserved_a(now_s), connector.min_a))
        return Consumer(
            ledger=ledger,
            requested_a=requested_a if metered else min(requested_a, connector.station.spec.safe_a),
            min_a=connector.min_a,
            priority=(tier, connector.session.energy_kwh - (_ROTATION_KWH if ledger.limit_a(now_s) > 0 else 0)),
            responsive=self._is_responsive(ledger, now_s) and not excess_a,
            excess_a=excess_a,
        )

    def _battery_request_kw(self, battery: LiveBattery, advice: Advice | None, now_s: float) -> float:
        """Return the ordered or else the advised power, within the battery's rating and its band of charge."""
        entry = battery.entry
        reading = battery.device.reading(now_s)
        if reading is None or reading.soc is None:
            return 0.0
        if (request_kw := self._override_kw(battery, now_s)) is None:
            request_kw = advice.batteries_kw.get(entry.name, 0.0) if advice else 0.0
        min_kw = -entry.max_power_kw if reading.soc > entry.min_soc else 0.0
        max_kw = entry.max_power_kw if reading.soc < entry.max_soc else 0.0
        return min(max(request_kw, min_kw), max_kw)

    def _battery_consumer(self, battery: LiveBattery, request_kw: float, now_s: float) -> Consumer:
        requested_a = ceil(10 * max(request_kw, 0) * battery.a_per_kw.max()) / 10
        responsive = self._is_responsive(battery.ledger, now_s) and battery.device.reading(now_s) is not None
        return Consumer(battery.ledger, requested_a, min_a=0.1, priority=(_BATTERIES, 0), responsive=responsive)

    def _constraints(self, balance: PowerBalance | None, now_s: float) -> CurrentConstraints:
        """Return the constraints on the consumers' currents.

        First come the circuits' limits less their reserves, which are fail-safe. Then come the site's three phases and
        its limit on the import, each less the other load as measured.
        """
        site = self._site
        circuits = self._circuits
        if balance:
            other_a, other_kw = self._plant.peak_other_load()
        else:
            other_a, other_kw = circuits.reserve_a[:3], 3 * site.live.reserve_a * site.kw_per_a
        weight = np.vstack([circuits.weight, circuits.weight[:3]])
        available_a = np.append(circuits.limit_a - circuits.reserve_a, circuits.limit_a[:3] - other_a)
        if (import_limit_kw := self.import_limit_kw(now_s)) < inf:
            phases = circuits.weight[:3].sum(axis=0)
            phases[: len(self._connectors)] = [connector.phases for connector in self._connectors]
            weight = np.vstack([weight, phases])
            available_a = np.append(available_a, (import_limit_kw - other_kw) / site.kw_per_a)
        return CurrentConstraints(weight, available_a, fail_safe=np.arange(len(weight)) < len(circuits.limit_a))

    def _dispatch_batteries(
        self, balance: PowerBalance | None, requests_kw: list[float], charge_limits_a: list[float], now_s: float
    ) -> None:
        """Send each battery its requested power, within its limit on charging and the margins for discharging.

        The margins are what the groups allow, and what the fuse and `limits.export_kw` leave by the latest reading.
        The batteries use them up in the order of the site file.
        """
        batteries = self._plant.batteries
        export_limit_kw = self._site.study.limits.export_kw
        fuse_margin_a = np.zeros(3)
        export_margin_kw = 0.0
        if balance:
            fuse_margin_a = self._site.fuse_a + balance.currents_a
            fuse_margin_a -= sum(battery.power_kw(now_s) * battery.a_per_kw for battery in batteries)
            export_margin_kw = balance.meter.power_kw - sum(battery.power_kw(now_s) for battery in batteries)
            export_margin_kw += inf if export_limit_kw is None else export_limit_kw
        circuit_margin_a = self._circuits.limit_a
        weights = self._circuits.weight[:, len(self._connectors) :].T
        for battery, request_kw, charge_a, weight in zip(batteries, requests_kw, charge_limits_a, weights, strict=True):
            a_per_kw = battery.a_per_kw.max()
            circuit_a = (circuit_margin_a[weight > 0] / weight[weight > 0]).min()
            discharge_a = min(fuse_margin_a[battery.a_per_kw > 0].min(), circuit_a)
            max_discharge_kw = max(min(discharge_a / a_per_kw, export_margin_kw), 0)
            power_kw = min(max(request_kw, -max_discharge_kw), charge_a / a_per_kw)
            if power_kw < 0:
                fuse_margin_a = fuse_margin_a + power_kw * battery.a_per_kw
                export_margin_kw += power_kw
                circuit_margin_a = circuit_margin_a + power_kw * a_per_kw * weight
            if battery.device.reading(now_s):
                self._commands.send_set_point(battery, float(power_kw) + 0.0, now_s)  # The sum turns -0.0 into 0.0.
