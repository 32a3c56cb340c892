"""The safety loop's one cycle: measure, take the planner's wishes as advice, and send what the limits allow."""

from dataclasses import replace
from math import ceil, inf

import numpy as np

from codispatch.live.chargers.connectors import DRAWING_A, Outlet
from codispatch.live.chargers.ocpp_events import Desk
from codispatch.live.modbus.plant import Balance, Battery, Plant
from codispatch.live.planning.messages import Advice, Car, Snapshot
from codispatch.live.safety.commands import Commands
from codispatch.live.safety.current_limits import Bounds, Taker, safe_limits_a
from codispatch.live.safety.limit_ledger import Account
from codispatch.live.safety.orders import Orders, override_key
from codispatch.live.site import Site
from codispatch.live.wiring import circuits_of, fuse_a

_ADVICE_TICKS = 3
_OVERRIDDEN, _CARS, _BATTERIES, _FULL_CARS = range(4)
_TURN_KWH = 2.0  # Where not all can charge, a car goes on until it is this far ahead of one that waits.


class Guard:
    def __init__(self, site: Site, desk: Desk, plant: Plant, orders: Orders, commands: Commands) -> None:
        self._site, self._desk, self._plant, self._orders, self._commands = site, desk, plant, orders, commands
        self._circuits = circuits_of(site)
        self.advice: Advice | None = None

    def fresh_advice(self, now_s: float) -> Advice | None:
        advice = self.advice
        fresh = advice and advice.reference_kw is not None and 0 <= now_s - advice.time_s <= self._advice_s
        return advice if fresh else None

    @property
    def _advice_s(self) -> float:
        return _ADVICE_TICKS * max(self._site.tick_s, self._site.period_s)

    def cycle(self, now_s: float) -> Balance | None:
        outlets, batteries, sends = self._desk.outlets, self._plant.batteries, not self._site.live.watch_only
        for outlet in (own for own in outlets if own.session and sends):
            outlet.observe(now_s)
        balance, advice = self._plant.balance(now_s), self.fresh_advice(now_s)
        wishes_kw = [self._battery_wish_kw(own, advice, now_s) if balance else 0.0 for own in batteries]
        takers = [self._car(outlet, advice, now_s, measured=balance is not None) for outlet in outlets]
        takers += [self._battery(own, wish_kw, now_s) for own, wish_kw in zip(batteries, wishes_kw, strict=True)]
        if not sends:  # The shares show what would be sent, to chargers that obey.
            takers = [replace(own, account=Account(0, 0), follows=True, seen_a=0) for own in takers]
        shares_a, allowed_a = (own.tolist() for own in safe_limits_a(takers, self._bounds(balance, now_s), now_s))
        for outlet, share_a in zip(outlets, shares_a, strict=False):
            outlet.share_a = share_a
        if sends:
            for station in self._desk.stations.values():
                self._commands.set_up(station, now_s)
            for outlet, current_a in zip(outlets, allowed_a, strict=False):
                self._commands.limit(outlet, current_a, now_s)
            self._steer_batteries(balance, wishes_kw, allowed_a[len(outlets) :], now_s)
        return balance

    def prolong_leases(self, as_of_s: float, now_s: float) -> None:
        """After our clock has jumped."""
        for account in [own.account for own in self._desk.outlets] + [own.account for own in self._plant.batteries]:
            account.jumped(as_of_s, now_s, self._site.live.validity.total_seconds())

    def snapshot(self, now_s: float) -> Snapshot | None:
        if (balance := self._plant.balance(now_s)) is None:
            return None
        levels_kw, cars, steered = dict(balance.levels_kw), [], set()
        for outlet in self._desk.outlets:
            steers = outlet.station.link and not outlet.account.trouble and self._override_a(outlet, now_s) is None
            if outlet.session and outlet.session.authorised and steers:
                most_a = min(outlet.station.spec.max_a, ceil(min(max(outlet.car_a, outlet.min_a), 1e6)))
                most_kw = most_a * outlet.phases * outlet.kw_per_a
                cars.append(Car(outlet.session, outlet.phases, most_kw, outlet.full(now_s)))
            else:
                levels_kw[self._site.remainder] += outlet.draw(now_s)[1]
        for battery in self._plant.batteries:
            overridden = self._orders.value(override_key("battery", battery.entry.name), now_s) is not None
            if battery.device.reading(now_s) and not battery.account.trouble and not overridden:
                steered.add(battery.entry.name)
            else:
                levels_kw[self._site.remainder] += battery.power_kw(now_s)
        soc = {own.entry.name: own.soc for own in self._plant.batteries if own.soc is not None}
        so_far, import_kw = self._plant.step_so_far(now_s), self._orders.import_kw(now_s)
        return Snapshot(int(now_s), levels_kw, tuple(cars), soc, frozenset(steered), *so_far, import_kw)

    def import_kw(self, now_s: float) -> float:
        """The lower of the site's own limit and the grid operator's."""
        own_kw = self._site.study.limits.import_kw
        return min(inf if own_kw is None else own_kw, self._orders.import_kw(now_s))

    def _override_a(self, outlet: Outlet, now_s: float) -> float | None:
        return self._orders.value(override_key("connector", outlet.name), now_s)

    def _follows(self, account: Account, now_s: float) -> bool:
        return not account.trouble and not (account.pending and now_s - account.sent_s >= self._site.period_s)

    def _car(self, outlet: Outlet, advice: Advice | None, now_s: float, *, measured: bool) -> Taker:
        account, session, spec, link = outlet.account, outlet.session, outlet.station.spec, outlet.station.link
        if not session or not link:
            return Taker(account, 0, outlet.min_a, (_CARS, 0), follows=False, vacant=bool(link))
        tier, ask_a, seen_a = _CARS, outlet.most_a(), outlet.excess_a(now_s)
        if (override_a := self._override_a(outlet, now_s)) is not None:
            tier, ask_a = _OVERRIDDEN, min(override_a, spec.max_a)
        elif not session.authorised:
            ask_a = 0
        elif outlet.full(now_s):
            tier, ask_a = _FULL_CARS, outlet.min_a
        elif advice and session.id not in advice.cars_kw:
            ask_a = outlet.min_a
        elif advice:
            wish_a = round(advice.cars_kw[session.id] / outlet.phases / outlet.kw_per_a, 3)
            ask_a = min(wish_a, ask_a) if wish_a < max(outlet.car_a - DRAWING_A, outlet.min_a) else ask_a
        if seen_a:  # What it takes is reserved, but not granted.
            ask_a = min(ask_a, account.limit_a(now_s))
        elif account.trouble:
            ask_a = min(ask_a, max(account.reserved_a(now_s), outlet.min_a))
        rank = tier, session.energy_kwh - _TURN_KWH * (account.limit_a(now_s) > 0)
        follows = self._follows(account, now_s) and not seen_a
        return Taker(
            account, ask_a if measured else min(ask_a, spec.safe_a), outlet.min_a, rank, follows, False, seen_a
        )

    def _battery_wish_kw(self, battery: Battery, advice: Advice | None, now_s: float) -> float:
        entry, reading = battery.entry, battery.device.reading(now_s)
        if reading is None or reading.soc is None:
            return 0.0
        if (wish_kw := self._orders.value(override_key("battery", entry.name), now_s)) is None:
            wish_kw = advice.batteries_kw.get(entry.name, 0.0) if advice else 0.0
        least_kw = -entry.max_power_kw * (reading.soc > entry.min_soc)
        return min(max(wish_kw, least_kw), entry.max_power_kw * (reading.soc < entry.max_soc))

    def _battery(self, battery: Battery, wish_kw: float, now_s: float) -> Taker:
        ask_a = ceil(10 * max(wish_kw, 0) * battery.a_per_kw.max()) / 10
        follows = self._follows(battery.account, now_s) and battery.device.reading(now_s) is not None
        return Taker(battery.account, ask_a, 0.1, (_BATTERIES, 0), follows)

    def _bounds(self, balance: Balance | None, now_s: float) -> Bounds:
        """The circuits' limits less their reserves, which last; then the site's, less what is measured."""
        circuits, site = self._circuits, self._site
        other_a, other_kw = circuits.reserve_a[:3], 3 * site.live.reserve_a * site.kw_per_a
        if balance:
            other_a, other_kw = self._plant.highest_other()
        weight, room_a = [circuits.weight, circuits.weight[:3]], [circuits.limit_a - circuits.reserve_a]
        room_a.append(circuits.limit_a[:3] - other_a)
        if (import_kw := self.import_kw(now_s)) < inf:
            phases = circuits.weight[:3].sum(axis=0)
            phases[: len(self._desk.outlets)] = [outlet.phases for outlet in self._desk.outlets]
            weight.append(phases[None])
            room_a.append(np.array([(import_kw - other_kw) / site.kw_per_a]))
        rooms_a = np.concatenate(room_a)
        return Bounds(np.vstack(weight), rooms_a, np.arange(len(rooms_a)) < len(circuits.limit_a))

    def _steer_batteries(
        self, balance: Balance | None, wishes_kw: list[float], allowed_a: list[float], now_s: float
    ) -> None:
        """Discharging keeps to the groups, and to what the fuse and `export_kw` leave by the latest reading."""
        batteries, circuits, export_kw = self._plant.batteries, self._circuits, self._site.study.limits.export_kw
        left_a, left_kw = np.zeros(3), 0.0
        if balance:
            left_a = fuse_a(self._site) + balance.currents_a
            left_a -= sum(own.power_kw(now_s) * own.a_per_kw for own in batteries)
            left_kw = balance.meter.power_kw - sum(own.power_kw(now_s) for own in batteries)
            left_kw += inf if export_kw is None else export_kw
        weights, room_a = circuits.weight[:, len(self._desk.outlets) :].T, circuits.limit_a
        for battery, wish_kw, charge_a, weight in zip(batteries, wishes_kw, allowed_a, weights, strict=True):
            a_per_kw = battery.a_per_kw.max()
            most_a = min(left_a[battery.a_per_kw > 0].min(), (room_a[weight > 0] / weight[weight > 0]).min())
            power_kw = min(max(wish_kw, -max(min(most_a / a_per_kw, left_kw), 0)), charge_a / a_per_kw)
            left_a, left_kw = left_a + min(power_kw, 0) * battery.a_per_kw, left_kw + min(power_kw, 0)
            room_a = room_a + min(power_kw, 0) * a_per_kw * weight
            if battery.device.reading(now_s):
                self._commands.set_point(battery, float(power_kw) + 0.0, now_s)
