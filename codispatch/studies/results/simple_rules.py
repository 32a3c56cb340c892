"""Replay the loads and the cars of a site on one bus under the simple rules."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import pandas as pd

from codispatch.coordinator.baselines.battery_rules import (
    PAST_DAYS,
    BatteryRule,
    Storage,
    resting_shares,
    thresholds_from_the_past,
)
from codispatch.coordinator.baselines.charging_rules import BOOKING_DAYS, Bookings, ChargingStays, book_cheapest_steps
from codispatch.coordinator.baselines.simulation import Site, curtailment_kw, simulate_site
from codispatch.coordinator.network_limits import LinearisedLimits
from codispatch.forecast.net_load import net_kw
from codispatch.model.arrays import FloatArray, look_up, sum_by
from codispatch.model.cost import wear_cost_per_h
from codispatch.model.flexibility import Flexibility
from codispatch.model.forecast import History
from codispatch.model.ports import PHYSICAL
from codispatch.model.sessions import ChargingLog, Sessions
from codispatch.model.timeline import DAY_S, END_OF_TIME_S, HOUR_S, Timeline
from codispatch.studies.build.prepare import Prepared

CAR_RULES = ("equal_share", "least_laxity", "cheapest_hours")
BATTERY_RULES = ("self_consumption", "peak_shaving")


@dataclass(frozen=True, eq=False)
class Operation:
    """What the devices of a site do over T steps."""

    port_kw: FloatArray  # (M, T)
    delivered_kwh: FloatArray  # of each car
    stored_kwh: FloatArray  # (T + 1,) in all batteries
    wear_cost: float


class SitePeriod:
    """The study's site over some days, which may lie before the run. A gap in the measurements counts as no load."""

    def __init__(self, prepared: Prepared, timeline: Timeline) -> None:
        self._prepared = prepared
        self._assembly = prepared.assemblies[0]
        self._feeder = prepared.feeders[0]
        self._day = DAY_S // timeline.step_s
        self.timeline = timeline
        sources = History.join([devices.history(END_OF_TIME_S) for devices in self._feeder.sources]).sources
        levels = [source.series.on(timeline) for source in sources]
        self._levels = np.nan_to_num(np.reshape(levels, (len(levels), timeline.steps)))
        self.load_kw = net_kw(sources, self._levels)
        cars = Sessions.join([Sessions.empty(), *(chargers.sessions for chargers in self._assembly.chargers)])
        cars = cars.take(np.argsort(cars.arrival_s, kind="stable"))  # The order of the results' sessions.
        self.cars = cars.arriving(timeline, after_s=timeline.start_s - 1)
        self.data_from_s = max(
            [*(source.series.edges_s[0] for source in sources), *(cars.arrival_s[:1] - DAY_S)], default=0
        )
        """When both the measurements and the log of the cars have begun."""

    @cached_property
    def limits(self) -> LinearisedLimits:
        """What the load leaves under the groups' limits, and then under the connection's."""
        ports = self._feeder.wiring.ports
        limit = self._feeder.connection
        connection = LinearisedLimits.of_connection(limit, ports, self.load_kw)
        groups = LinearisedLimits.of_groups(ports.net_of_load(self._levels), self.timeline.steps)
        return LinearisedLimits.join([groups, connection])

    @cached_property
    def batteries(self) -> Flexibility:
        """One battery for each entry, as large as its equal members together."""
        parts = [Flexibility.empty(self.timeline)]
        for table in self._assembly.batteries:
            first = table.select(np.array([0]))
            offer = first.read(first.initial_state(), self.timeline, self.timeline.start_s).flexibility
            parts.append(offer.scaled(np.array([float(len(table))])))
        return Flexibility.join(parts)

    @cached_property
    def inverters(self) -> Flexibility:
        """The PV that may be curtailed."""
        offers = [
            table.read({}, self.timeline, self.timeline.start_s).flexibility for table in self._assembly.inverters
        ]
        units = Flexibility.join([Flexibility.empty(self.timeline), *offers])
        return self._feeder.wiring.ports.size_curtailment(units, self._levels)

    def under(self, rule: str) -> Operation:
        """Return the operation under one rule. A rule for cars leaves the batteries idle; one for those shares equally.

        PV is curtailed for a limit, and is not exported at a negative price.
        """
        timeline = self.timeline
        port_kw, delivered_kwh, battery_kw, battery_kwh = self._simulate(rule)
        site = self._site
        lowest_kw = site.lowest_kw.copy()
        export_costs = self._prepared.config.tariff.export_per_kwh.on(timeline) < 0
        lowest_kw[-1, export_costs] = np.maximum(lowest_kw[-1], -self.load_kw)[export_costs]
        curtailable_kw = sum_by(self.inverters.port, self.inverters.power_max_kw, len(port_kw))
        port_kw = port_kw + curtailment_kw(site._replace(lowest_kw=lowest_kw), port_kw, curtailable_kw)
        initial_kwh = sum(table.initial_kwh.sum() for table in self._assembly.batteries)
        if rule in CAR_RULES:
            return Operation(port_kw, delivered_kwh, np.full(timeline.steps + 1, float(initial_kwh)), wear_cost=0.0)
        wear = wear_cost_per_h(battery_kw, self.batteries.wear_per_kwh[:, None])
        stored_kwh = np.append(initial_kwh, battery_kwh.sum(axis=0))
        return Operation(port_kw, delivered_kwh, stored_kwh, float(timeline.step_h * wear.sum()))

    def _simulate(self, rule: str) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        bookings = self._cheapest_hours() if rule == "cheapest_hours" else Bookings.none(len(self.cars))
        storage = self._storage if rule in BATTERY_RULES else Storage.none()
        steps = self.timeline.steps
        battery_rule = self._peak_shaving() if rule == "peak_shaving" else BatteryRule.self_consumption(steps)
        return simulate_site(self._site, self._stays, bookings, rule == "least_laxity", storage, battery_rule)

    @cached_property
    def _site(self) -> Site:
        limits = self.limits
        tables = (np.array(table, float, order="C") for table in (limits.share, limits.lowest_kw, limits.highest_kw))
        return Site(self.timeline.step_s, self.load_kw, *tables)

    @cached_property
    def _storage(self) -> Storage:
        """The batteries. A resistance counts as at half load."""
        units = self.batteries
        return Storage(
            port=units.port,
            initial_kwh=units.energy_kwh,
            min_kwh=units.energy_due_kwh[:, -1].copy(),
            max_kwh=units.energy_max_kwh[:, -1].copy(),
            max_power_kw=units.rated_kw,
            efficiency=units.efficiency_at(0.5),
            retention=units.retention,
        )

    @cached_property
    def _stays(self) -> ChargingStays:
        cars = self.cars
        estimate_s = cars.expected_departure_s - HOUR_S * cars.expected_kwh / cars.max_power_kw
        stated_s = self._stated("latest_start_s")
        times_s = np.array([cars.arrival_s, cars.departure_s, np.where(np.isnan(stated_s), estimate_s, stated_s)])
        arrival_s, departure_s, start_s = times_s - self.timeline.start_s
        return ChargingStays(cars.port, arrival_s, departure_s, cars.energy_kwh, cars.max_power_kw, start_s)

    def _stated(self, column: str) -> FloatArray:
        """Return a column of the charging log for the period's cars."""
        unit = np.concatenate([Sessions.empty().unit, *(chargers.unit for chargers in self._assembly.chargers)])
        log = ChargingLog.join([ChargingLog.empty(), *self._assembly.logs])
        return look_up(unit, getattr(log, column), self.cars.unit)

    def _with_days_before(self, days: int) -> "SitePeriod":
        steps = days * self._day
        return SitePeriod(self._prepared, self.timeline.window(-steps, steps + self.timeline.steps))

    def _cheapest_hours(self) -> Bookings:
        """Book the cars' steps. A driver who stated a departure but no energy is given our estimate."""
        timeline = self.timeline
        tariff = self._prepared.config.tariff
        published_s = [publication.time_s for publication in tariff.publications(timeline)]

        @cache
        def prices_from(day: int, known_s: int) -> FloatArray:
            days = timeline.window(day * self._day, (1 + BOOKING_DAYS) * self._day)
            return tariff.prices(days, known_s=known_s).import_per_kwh

        def prices_known_to(car: int) -> FloatArray:
            arrival_s = int(self.cars.arrival_s[car])
            day, step = divmod(timeline.index(arrival_s), self._day)
            last_published_s = max((time_s for time_s in published_s if time_s <= arrival_s), default=arrival_s)
            return prices_from(day, last_published_s if published_s else timeline.start_s)[step:]

        stated_kwh = self._stated("stated_kwh")
        return book_cheapest_steps(
            self._stays,
            self._stated("stated_departure_s") - timeline.start_s,
            np.where(np.isnan(stated_kwh), self.cars.expected_kwh, stated_kwh),
            prices_known_to,
            self.limits.share,
            self._with_days_before(1).limits.highest_kw,
            timeline.step_s,
        )

    def _peak_shaving(self) -> BatteryRule:
        """Return the rule that keeps the limits and, under a demand charge or without a limit, a threshold."""
        timeline = self.timeline
        tariff = self._prepared.config.tariff
        longer = self._with_days_before(PAST_DAYS)
        first = PAST_DAYS * self._day
        cars_kw = longer._simulate("equal_share")[0]
        # Discharging does not relieve a limit less its reserve. The last limit is the connection's.
        limits = longer.limits.take(np.append(self._feeder.wiring.ports.limits.kind == PHYSICAL, True))
        flow_kw = limits.flow_kw(cars_kw)
        over_import_kw = (flow_kw - limits.highest_kw).max(axis=0)
        over_export_kw = (limits.lowest_kw - flow_kw).max(axis=0)
        if not tariff.demand_per_kw and np.isfinite([over_import_kw, over_export_kw]).any():
            resting_share = resting_shares(over_import_kw, over_export_kw, first, self._day)
            return BatteryRule(True, np.full(timeline.steps, np.inf), resting_share, np.full(timeline.steps, -1), 0.0)
        demand_kw = longer.load_kw + cars_kw.sum(axis=0)
        threshold_kw = thresholds_from_the_past(demand_kw, self._storage, first, self._day, timeline.step_h)
        over_threshold_kw = np.ones(len(demand_kw))  # The threshold is so low that the demand passes it.
        resting_share = resting_shares(over_threshold_kw, over_export_kw, first, self._day)
        months = pd.to_datetime(timeline.starts_s, unit="s", utc=True).tz_convert(timeline.zone).month
        return BatteryRule(True, threshold_kw, resting_share, months.to_numpy(np.int64), float(tariff.peak_so_far_kw))
