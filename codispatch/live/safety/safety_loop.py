"""One cycle of the safety loop: measure, take the planner's set-points as advice, and send what the limits allow."""

from dataclasses import replace
from functools import partial
from math import ceil, inf

import numpy as np

from codispatch.live.chargers.connectors import IDLE_BELOW_A, Connector
from codispatch.live.chargers.ocpp_events import CentralSystem
from codispatch.live.modbus.battery import LiveBattery
from codispatch.live.modbus.plant import Plant, PowerBalance
from codispatch.live.planning.messages import Advice, ConnectedCar, Snapshot
from codispatch.live.safety.battery_dispatch import Discharge
from codispatch.live.safety.commands import Commands
from codispatch.live.safety.current_limits import Consumer, CurrentConstraints, safe_limits_a
from codispatch.live.safety.limit_ledger import LimitLedger
from codispatch.live.safety.orders import Orders, override_key
from codispatch.live.safety.safe_currents import fitting_safe_currents_a
from codispatch.live.site import LiveSite
from codispatch.live.wiring import circuit_limits
from codispatch.model.arrays import FloatArray

_ADVICE_LIFETIME_TICKS = 3
_OVERRIDDEN, _CARS, _BATTERIES, _FULL_CARS = range(4)  # The tiers of priority, in the order in which they are served.
_MIN_PAUSE_S = 300
_ROTATION_KWH = 2.0  # Where not all cars can charge, one goes on until it is this far ahead of one that waits.


class SafetyLoop:
    """Keeps the site's currents within their limits, whatever the planner advises. See docs/live-safety.md."""

    def __init__(
        self, site: LiveSite, central_system: CentralSystem, plant: Plant, orders: Orders, commands: Commands
    ) -> None:
        self._stations = central_system.stations
        self._connectors = central_system.connectors
        self._plant = plant
        self._orders = orders
        self._commands = commands
        self.advice: Advice | None = None
        self.apply_site(site)

    def apply_site(self, site: LiveSite) -> None:
        """Apply a site file, after the central system has applied it to the chargers."""
        self._site = site
        self._circuits = circuit_limits(site)
        self._safe_currents_fit_kw: float | None = None  # the limit on the import that they were last fitted to
        for connector in self._connectors:
            connector.on_session_end = partial(self._orders.withdraw, override_key("connector", connector.name))

    def cycle(self, now_s: float) -> PowerBalance | None:
        """Share the available current and send the limits. Return the power balance, or None if the meter is silent."""
        watch_only = self._site.live.watch_only
        for connector in self._connectors:
            connector.update_timers(now_s)
            if connector.session and not watch_only:
                connector.learn_demand(now_s)
        balance = self._plant.balance(now_s)
        for station in self._stations.values():
            station.reserve_rating_without_default(is_commanded=not watch_only)
        # A limit for later counts too, since the server may be dead by then.
        known_kw = [order.value for order in self._orders.grid_limits(now_s).values()]
        self._update_safe_currents(lowest_limit_kw := min([self.import_limit_kw(now_s), *known_kw]))
        shares_a, limits_a, set_points_kw = self._share(balance, now_s)
        for connector, share_a in zip(self._connectors, shares_a.tolist(), strict=False):
            connector.share_a = share_a
        if watch_only:
            return balance

        for station in self._stations.values():
            self._commands.prepare_charger(station, now_s)
        allows_long_leases = self._site.live.load_management == "static" and lowest_limit_kw == inf
        for connector, limit_a in zip(self._connectors, limits_a.tolist(), strict=False):
            is_lasting = allows_long_leases and limit_a <= connector.min_a and connector.is_full(now_s)
            self._commands.send_limit(connector, limit_a, now_s, is_lasting=is_lasting)
        for battery, power_kw in zip(self._plant.batteries, set_points_kw.tolist(), strict=True):
            if battery.device.reading(now_s):
                self._commands.send_set_point(battery, power_kw + 0.0, now_s)  # The sum turns -0.0 into 0.0.
        return balance

    def _share(self, balance: PowerBalance | None, now_s: float) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return each consumer's fair share and the limit that may be sent now, and each battery's set-point.

        Under a limit on the import, cars are allowed a battery's discharge only once that is measured.
        """
        batteries, cars = self._plant.batteries, len(self._connectors)
        advice = self.fresh_advice(now_s)
        requests_kw = np.array(
            [self._battery_request_kw(item, advice, now_s) if balance else 0.0 for item in batteries]
        )
        consumers = [self._car_consumer(item, advice, now_s, metered=balance is not None) for item in self._connectors]
        for battery, request_kw in zip(batteries, requests_kw.tolist(), strict=True):
            consumers.append(self._battery_consumer(battery, request_kw, now_s))
        if self._site.live.watch_only:  # The shares then show what would be sent to chargers that obey.
            consumers = [replace(item, ledger=LimitLedger(0, 0), responsive=True, excess_a=0) for item in consumers]
        discharge_kw = np.maximum(-requests_kw, 0)
        if balance and discharge_kw.any():
            if advice and self.import_limit_kw(now_s) < inf:
                consumers = self._with_stopped_cars_held(consumers, now_s)
            discharge_kw = self._discharge_kw(discharge_kw, consumers, advice, balance, now_s)
        measured_kw = np.clip([-battery.power_kw(now_s) for battery in batteries], 0, discharge_kw)
        constraints = self._constraints(balance, measured_kw.sum(), now_s)
        for_raise = self._constraints(balance, measured_kw.sum(), now_s, for_raise=True)
        shares_a, limits_a = safe_limits_a(consumers, constraints, now_s, for_raise=for_raise)
        max_charge_kw = limits_a[cars:] / [battery.a_per_kw.max() for battery in batteries]
        return shares_a, limits_a, np.where(requests_kw < 0, -discharge_kw, np.minimum(requests_kw, max_charge_kw))

    def _discharge_kw(
        self,
        requested_kw: FloatArray,
        consumers: list[Consumer],
        advice: Advice | None,
        balance: PowerBalance,
        now_s: float,
    ) -> FloatArray:
        """Return each battery's discharge. What the planner has meant for the cars reaches them, or stays stored."""
        batteries = self._plant.batteries
        cars_kw = advice.cars_kw if advice else {}
        kw_per_a = np.array([connector.phases * connector.kw_per_a for connector in self._connectors])

        def shares_kw(discharge_kw: float) -> FloatArray:
            shares_a = safe_limits_a(consumers, self._constraints(balance, discharge_kw, now_s), now_s)[0]
            return shares_a[: len(kw_per_a)] * kw_per_a

        other_kw = self._plant.peak_other_load()[1] if self._plant.meter else 0.0  # A mere reserve needs no cover.
        return Discharge(
            self._site,
            self._circuits,
            batteries,
            balance,
            now_s,
            requested_kw,
            is_advised=np.array([self._override_kw(battery, now_s) is None for battery in batteries]),
            advised_cars_kw=np.array(
                [cars_kw.get(item.session.id, 0) if item.session else 0 for item in self._connectors]
            ),
            other_excess_kw=other_kw - self.import_limit_kw(now_s),
        ).set_points_kw(shares_kw)

    def _with_stopped_cars_held(self, consumers: list[Consumer], now_s: float) -> list[Consumer]:
        """Keep a car off for a while after a stop. At the edge of a battery's power, it would stop and start."""
        held = list(consumers)
        for index, connector in enumerate(self._connectors):
            was_stopped = connector.ledger.limit_a(now_s) == 0 and connector.offered_s >= connector.started_s
            if was_stopped and now_s - connector.offered_s < _MIN_PAUSE_S and held[index].priority[0] == _CARS:
                held[index] = replace(held[index], requested_a=0)
        return held

    def _update_safe_currents(self, import_kw: float) -> None:
        """Fit the safe currents under a limit on the import, and make those due that change."""
        if import_kw != self._safe_currents_fit_kw:
            self._safe_currents_fit_kw = import_kw
            stations = list(self._stations.values())
            for station, safe_a in zip(stations, fitting_safe_currents_a(self._site, stations, import_kw), strict=True):
                if safe_a != station.safe_a:
                    station.safe_a, station.default_due_s = safe_a, -inf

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
            allowed_a = connector.max_a(now_s)
            if connector.session and connector.session.authorised and follows_advice and allowed_a >= connector.min_a:
                max_a = min(allowed_a, ceil(min(max(connector.car_max_a, connector.min_a), 1e6)))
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
            return _OVERRIDDEN, override_a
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
            return Consumer(
                ledger, 0, connector.min_a, (_CARS, 0), responsive=False, vacant=online, excess_a=connector.outranking_a
            )
        tier, requested_a = self._car_request(connector, advice, now_s)
        requested_a = min(requested_a, connector.max_a(now_s))
        excess_a = max(connector.excess_a(now_s), connector.outranking_a)
        if excess_a:  # What it draws is reserved, but not granted.
            requested_a = min(requested_a, ledger.limit_a(now_s))
        elif ledger.failure:
            requested_a = min(requested_a, max(ledger.reserved_a(now_s), connector.min_a))
        return Consumer(
            ledger=ledger,
            requested_a=requested_a if metered else min(requested_a, connector.station.safe_a),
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

    def _constraints(
        self, balance: PowerBalance | None, discharge_kw: float, now_s: float, *, for_raise: bool = False
    ) -> CurrentConstraints:
        """Return the constraints on the consumers' currents.

        First come the circuits' limits less their fixed reserves, which are fail-safe. Then come the site's three
        phases and its limit on the import, each less the other load as measured. Only the last gains by `discharge_kw`.
        """
        site = self._site
        circuits = self._circuits
        if balance:
            other_a, other_kw = self._plant.peak_other_load(for_raise=for_raise)
        else:
            other_a, other_kw = circuits.reserve_a[:3], site.reserve_kw
        phase_weight, fuse_a = self._phase_limits(now_s)
        weight = np.vstack([phase_weight, circuits.weight[3:], phase_weight])
        groups_a = (circuits.limit_a - circuits.reserve_a)[3:]
        available_a = np.concatenate([fuse_a - site.fixed_reserve_a, groups_a, circuits.limit_a[:3] - other_a])
        if (import_limit_kw := self.import_limit_kw(now_s)) < inf:
            phases = circuits.weight[:3].sum(axis=0)
            phases[: len(self._connectors)] = [connector.phases for connector in self._connectors]
            weight = np.vstack([weight, phases])
            available_a = np.append(available_a, (import_limit_kw - other_kw + discharge_kw) / site.kw_per_a)
        return CurrentConstraints(weight, available_a, fail_safe=np.arange(len(weight)) < len(circuits.limit_a))

    def _phase_limits(self, now_s: float) -> tuple[FloatArray, FloatArray]:
        """Return which consumers draw on each of the site's phases, and what the fuse leaves them.

        Under dynamic load management, a car that has shown that it has one phase counts on that alone. The safe current
        stays reserved on its charger's other two, for the next car.
        """
        weight, fuse_a = self._circuits.weight[:3].copy(), self._circuits.limit_a[:3].copy()
        for index, connector in enumerate(self._connectors if self._site.live.load_management == "dynamic" else ()):
            if now_s < connector.single_phase_until_s:
                unused = list(connector.site_phases[1 : connector.station.spec.phases])
                weight[unused, index] = 0
                fuse_a[unused] -= connector.ledger.reserved_default_a
        return weight, fuse_a
