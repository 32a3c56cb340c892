"""Find the loads and generators that no slack supplies, and what cuts them off."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import pandas as pd
from scipy.cluster.hierarchy import DisjointSet

from codispatch.grid.library import PandapowerNet
from codispatch.grid.support import BRANCH_ENDS, SWITCHED_TABLE, in_service, listed, named
from codispatch.grid.wiring import Unsupplied


@dataclass(frozen=True)
class _Connection:
    """A branch or a bus-bus switch, whether or not it conducts."""

    buses: tuple[int, int]
    interruption: str | None  # Why it does not conduct, such as "switch 3 is open".


def nominal_consumption(net: PandapowerNet) -> pd.DataFrame:
    """List the `bus` and `power_kw` of each load, motor, storage and sgen in service that has any power, by name."""
    tables = []
    for table in ("load", "motor", "storage", "sgen"):
        rows = in_service(net, table)
        power_mw = rows.pn_mech_mw * rows.loading_percent / rows.efficiency_percent if table == "motor" else rows.p_mw
        sign = -1 if table == "sgen" else 1
        columns = {"bus": rows.bus.to_numpy(int), "power_kw": sign * 1000 * (power_mw * rows.scaling).to_numpy(float)}
        tables.append(pd.DataFrame(columns, index=[f"{table} {index}" for index in rows.index]))
    return pd.concat(tables).query("power_kw != 0")


def total_unsupplied(cut_off: pd.DataFrame, prefix: str) -> Unsupplied:
    """Add up some rows of `nominal_consumption`. Each counts as load or as generation by its sign."""
    return Unsupplied(
        load_kw=float(cut_off.power_kw.clip(lower=0).sum()),
        generation_kw=float(cut_off.power_kw.clip(upper=0).abs().sum()),
        elements=tuple(prefix + name for name in cut_off.index),
    )


def unsupplied_warning(net: PandapowerNet, cut_off: pd.DataFrame, supplied: Collection[int]) -> str:
    """Name the power, the elements and the likely cause for some rows of `nominal_consumption`."""
    total = total_unsupplied(cut_off, "")
    powers_kw = {"load": total.load_kw, "generation": total.generation_kw}
    amounts = " and ".join(f"{power_kw:,.6g} kW of {kind}" for kind, power_kw in powers_kw.items() if power_kw)
    causes = _causes(net, set(cut_off.bus), supplied)
    cause = "; ".join(causes[:6]) or f"no branch leads from a slack to {named('bus', cut_off.bus.unique())}"
    return (
        f"No slack supplies {amounts} ({listed(total.elements)}), which the results leave out. Likely cause: {cause}. "
        "Restore the supply, or set in_service to False for what is meant to be off."
    )


def _causes(net: PandapowerNet, cut_off: set[int], supplied: Collection[int]) -> list[str]:
    """List what is out of service or open at the edge of the dead areas in which the given buses lie."""
    connections = list(_connections(net))
    areas = DisjointSet(bus for bus in net.bus.index if bus not in supplied)
    for connection in connections:
        if all(bus in areas for bus in connection.buses):
            areas.merge(*connection.buses)
    dead = set().union(*(areas.subset(root) for root in {areas[bus] for bus in cut_off}))
    slacks = net.ext_grid[net.ext_grid.bus.isin(dead) & ~net.ext_grid.in_service]
    buses = net.bus[net.bus.index.isin(dead) & ~net.bus.in_service]
    at_edge = [connection for connection in connections if len(dead.intersection(connection.buses)) == 1]
    return [
        *(f"ext_grid {index} is out of service" for index in slacks.index),
        *(f"bus {index} is out of service" for index in buses.index),
        # Open switches come last, since a healthy network has some too.
        *sorted(filter(None, (edge.interruption for edge in at_edge)), key=lambda cause: cause.startswith("switch")),
    ]


def _connections(net: PandapowerNet) -> Iterator[_Connection]:
    opened = {}
    for switch in net.switch.itertuples():
        interruption = None if switch.closed else f"switch {switch.Index} is open"
        if switch.et == "b":
            yield _Connection((switch.bus, switch.element), interruption)
        elif interruption:
            opened[SWITCHED_TABLE.get(switch.et), switch.element] = interruption
    for table, ends in BRANCH_ENDS.items():
        for index, one, other, is_on in net[table][[*ends, "in_service"]].itertuples():
            yield _Connection(
                (one, other), opened.get((table, index)) if is_on else f"{table} {index} is out of service"
            )
