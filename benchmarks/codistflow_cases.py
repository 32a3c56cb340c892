"""A day of 96 steps on a feeder, with uncertain load and PV, as a request to CoDistFlow."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.signal import lfilter
from stai_feeder import BATTERY_BUSES, stai_feeder

from codispatch.agents.battery import Batteries
from codispatch.grid.feeder_grid import FeederGrid
from codispatch.grid.islands import split_islands
from codispatch.grid.library import PandapowerNet, open_network
from codispatch.grid.radial_network import RadialNetwork
from codispatch.grid.wiring import BusAllocation, Wiring
from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.flexibility import Flexibility
from codispatch.model.limits import Connection
from codispatch.model.plan import EVERY_SCENARIO, PlanRequest
from codispatch.model.ports import Ports
from codispatch.model.sessions import Sessions
from codispatch.model.tariff import Prices
from codispatch.model.timeline import Timeline

DAY = Timeline(0, 900, 96, "UTC")
HOUR = np.arange(DAY.steps) * DAY.step_h


@dataclass(frozen=True, eq=False)
class Feeder:
    """A network without its loads and PV, which are the two sources. Their level is 1 at their peak."""

    network: RadialNetwork
    allocations: tuple[BusAllocation, BusAllocation]
    battery_buses: IntArray  # the first two are those of the usual case

    @classmethod
    def of(cls, net: PandapowerNet, *, load_scale: float, battery_buses: tuple[int, ...] = ()) -> "Feeder":
        """The largest island. Unless told, one battery is next to the substation and the others are spread out."""
        net.load.scaling = net.sgen.scaling = 0.0
        network = max((island.network for island in split_islands(net)), key=lambda network: len(network.ratio))
        loads, pv = (table[table.bus.isin(network.node_of_bus)] for table in (net.load, net.sgen))
        allocations = (
            BusAllocation(loads.bus.to_numpy(int), 1000 * load_scale * (loads.p_mw + 1j * loads.q_mvar).to_numpy()),
            BusAllocation(pv.bus.to_numpy(int), -1000 * pv.p_mw.to_numpy(complex)),
        )
        buses = sorted(network.node_of_bus, key=network.node_of_bus.get)[1:]
        others = np.random.default_rng(0).choice(buses, 8, replace=False)
        return cls(network, allocations, np.append(battery_buses or (buses[0], buses[len(buses) // 2]), others))

    def case(self, scenarios: int, *, batteries: int = 2, binding: bool = False) -> tuple[PlanRequest, FeederGrid]:
        """The batteries have 6 MWh and 12 MVA in all, or 4 MVA where limits are to bind."""
        ports = Ports.at(self.battery_buses[:batteries])
        grid, levels = FeederGrid(Wiring(self.network, self.allocations, ports)), random_levels(scenarios)
        total_kva, buy = 4000 if binding else 12000, 0.2 + 0.05 * np.sin((HOUR - 13) * np.pi / 12)
        request = PlanRequest(
            timeline=DAY,
            weights=np.full(scenarios, 1 / scenarios),
            levels=levels,
            units=_batteries(batteries, total_kva / batteries, 6000 / batteries),
            scenario=np.full(batteries, EVERY_SCENARIO),
            ports=ports,
            prices=Prices(buy, buy / 4),
            connection=Connection(),
            inherited_kva=np.zeros(0, dtype=complex),
            size_kw=total_kva,
        )
        return request, _tightened(grid, request) if binding else grid


@cache
def feeder(name: str) -> Feeder:
    if name == "stai":
        return Feeder.of(stai_feeder(), load_scale=1, battery_buses=BATTERY_BUSES)
    return Feeder.of(open_network(name), load_scale=0.4)


def random_levels(scenarios: int) -> FloatArray:
    """Load and PV, shape (2, D, T), with errors that last a few hours."""
    shocks = np.random.default_rng(1).normal(size=(scenarios, 2, 2 * DAY.steps))
    error = lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], shocks)[..., DAY.steps :]
    load = 0.5 + 0.25 * np.exp(-(((HOUR - 8) / 2.5) ** 2)) + 0.5 * np.exp(-(((HOUR - 19) / 3) ** 2))
    sun = np.maximum(np.sin((HOUR - 6) * np.pi / 12), 0) ** 1.5
    return np.stack([load * (1 + 0.1 * error[:, 0]), sun * np.clip(0.65 + 0.2 * error[:, 1], 0, 1)])


def mixed_fleet(request: PlanRequest, steps: int, batteries: int, cars: int) -> PlanRequest:
    """The request over another horizon, with batteries and with cars that stay for 7 hours, spread over its ports."""
    rng, timeline, of_day = (
        np.random.default_rng(0),
        Timeline(0, DAY.step_s, steps, "UTC"),
        np.arange(steps) % DAY.steps,
    )
    arrival_s, none = rng.uniform(0, 0.7 * timeline.end_s, cars), np.zeros(cars)
    stay, unit = (arrival_s + 7 * 3600, rng.uniform(10, 50, cars)), batteries + np.arange(cars)
    plugged = Sessions(unit, unit, arrival_s, *stay, none + 11, *stay, none, none).flexibility(timeline, none)
    units = Flexibility.join([_batteries(batteries, 6000 / batteries, 6000 / batteries, timeline), plugged])
    return replace(
        request,
        timeline=timeline,
        levels=request.levels[:, :, of_day] * rng.uniform(0.95, 1.05, steps),
        units=replace(units, port=units.port % len(request.ports)),
        scenario=np.full(len(units), EVERY_SCENARIO),
        prices=Prices(request.prices.import_per_kwh[of_day], request.prices.export_per_kwh[of_day]),
    )


def _batteries(count: int, power_kw: float, capacity_kwh: float, timeline: Timeline = DAY) -> Flexibility:
    """Half full. They lose 3 % at rated power, and 1 % a day."""
    each, unit = np.ones(count), np.arange(count)
    capacity, rating = capacity_kwh * each, power_kw * each
    limits = (capacity, 0.1 * capacity, 0.9 * capacity, capacity / 2, 0 * each, rating, rating, 0 * each)
    return Batteries(unit, unit, *limits, each, 0.03 / rating, 0.01 * each, 0 * each).flexibility(
        capacity / 2, timeline
    )


def _tightened(grid: FeederGrid, request: PlanRequest) -> FeederGrid:
    """With idle batteries, the current into each one's bus breaks its limit in 5 % of cases, the voltage in 0.2 %."""
    network, idle = grid.wiring.network, grid.linearise(request.case_levels, np.zeros((4, request.cases)))
    voltage_pu, nodes = idle.state.voltage_pu, network.nodes(grid.wiring.ports.bus)
    flows = np.append(nodes, len(voltage_pu) + nodes)
    current = idle.state.apparent_kva / voltage_pu[network.limits.flow_voltage]
    rating_kva = network.limits.rating_kva.copy()
    rating_kva[flows] = np.quantile(current[flows], 0.95, axis=-1)
    min_voltage_pu = np.full(len(voltage_pu), np.quantile(voltage_pu.min(axis=0), 0.002))
    limits = replace(network.limits, min_voltage_pu=min_voltage_pu, rating_kva=rating_kva)
    return FeederGrid(replace(grid.wiring, network=replace(network, limits=limits)))
