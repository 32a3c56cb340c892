"""Small cities on synthetic data, and the central optimum that their plans are held against."""

import cvxpy as cp
import numpy as np
import pandapower as pp

from tests.scenes import LOAD, PRICES, ROOF, battery

PERFECT = {"forecast": {"method": "perfect"}, "plan": {"lookahead": "0h"}}
TARIFF = {"import_per_kwh": PRICES, "export_per_kwh": 0.02}


def islands(count):
    """Slack n feeds bus 2n + 1, almost without loss."""
    net = pp.create_empty_network()
    for number in range(count):
        slack, bus = pp.create_buses(net, 2, 20)
        pp.create_ext_grid(net, slack, name=f"F{number}")
        pp.create_line_from_parameters(net, slack, bus, 1e-3, 0.1, 0.1, 0, 1)
    return net


def substation(*, transformer_kva=250, feeders=3):
    """A cable, a transformer, and feeders of two lines each on its busbar, bus 2. Feeder n ends at bus 2n + 4."""
    net = pp.create_empty_network()
    slack, upper = pp.create_buses(net, 2, 20)
    busbar = pp.create_bus(net, 0.4)
    pp.create_ext_grid(net, slack, vm_pu=1.02, name="north")
    pp.create_line(net, slack, upper, 3, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_transformer_from_parameters(net, upper, busbar, transformer_kva / 1000, 20, 0.4, 1.2, 4, 0.6, 0.3)
    for _ in range(feeders):
        middle, end = pp.create_buses(net, 2, 0.4)
        pp.create_line(net, busbar, middle, 0.06, "NAYY 4x150 SE", parallel=2)
        pp.create_line(net, middle, end, 0.05, "NAYY 4x150 SE")
    return net


def households(buses, rng):
    """A load, PV and a battery of random sizes at each bus."""
    devices = []
    for bus in buses:
        load, roof = ({"series": own["series"] | {"scale": rng.uniform(0.3, 1.2)}} for own in (LOAD, ROOF))
        size = {"capacity_kwh": rng.uniform(40, 200), "max_power_kw": rng.uniform(20, 60)}
        own = [LOAD | load, ROOF | roof, battery(**size, efficiency=rng.uniform(0.9, 1))]
        devices += [entry | {"name": f"{entry['name']}{bus}", "bus": bus} for entry in own]
    return devices


def central_cost(results, batteries, limits, step_h=0.5):
    """The least cost of all feeders in one problem. A limit is its feeders' numbers, its import and its export."""
    tables = [rows for _, rows in results.feeders.groupby("feeder", sort=False)]
    imports, cost, rules = [], 0, []
    for rows, own in zip(tables, batteries, strict=True):
        charge, discharge = (cp.Variable(len(rows), nonneg=True) for _ in range(2))
        gain = step_h * cp.cumsum(own["efficiency"] * charge - discharge / own["efficiency"])
        rules += [charge <= own["max_power_kw"], discharge <= own["max_power_kw"], gain[-1] >= 0]
        rules += [cp.abs(gain) <= own["capacity_kwh"] / 2]
        imports.append(rows.net_load_kw.to_numpy() + charge - discharge)
        buy, sell = rows.import_per_kwh.to_numpy(), np.minimum(rows.import_per_kwh, rows.export_per_kwh).to_numpy()
        cost += step_h * cp.sum(cp.maximum(cp.multiply(buy, imports[-1]), cp.multiply(sell, imports[-1])))
    for feeders, import_kw, export_kw in limits:
        total = sum(imports[number] for number in feeders)
        rules += [total <= import_kw, total >= -export_kw]
    return cp.Problem(cp.Minimize(cost), rules).solve(cp.HIGHS)
