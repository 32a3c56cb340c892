"""The report's tables, maps and voltage profile of buses and branches, from extremes that are written by hand."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.testing import assert_array_equal

from codispatch.report.network.voltage_profile import voltage_profiles
from codispatch.report.plots.xy import sketch
from tests.report.run.test_page import START, Page, feeder, results

NOON = pd.Timestamp(START) + pd.Timedelta(hours=12)


def tree(upstream, *, at=None, network="grid", name="North", first=0):
    """Bus n hangs on bus `upstream[n]` by line n, of 1 km. All buses are at 1 pu, and all lines at 10 %."""
    rows, distance_km = [], {None: -1.0}
    for bus, above in enumerate(upstream, first):
        distance_km[bus] = distance_km.get(above, 0) + 1
        x, y = at[bus - first] if at else (np.nan, np.nan)
        place = {"index": bus, "upstream_bus": above, "distance_km": distance_km[bus]}
        for kind, limit in (("undervoltage", 0.9), ("overvoltage", 1.1)):
            limit = np.nan if above is None else limit
            rows.append(place | {"table": "bus", "kind": kind, "limit": limit, "worst": 1.0, "x": x, "y": y})
        if above is not None:
            rows.append(place | {"table": "line", "kind": "overload", "limit": 100, "worst": 10, "downstream_bus": bus})
    usual = {"worst_time": NOON, "episodes": 0, "violated_h": 0.0, "first_time": NOON, "unknown_h": 0.0}
    rows = pd.DataFrame(rows).assign(network=network, feeder=name, name="", **usual)
    rows = rows.assign(**{f"uncontrolled_{column}": rows[column] for column in ("worst", *usual)})
    return rows.astype({"upstream_bus": "Int64", "downstream_bus": "Int64"})


def change(rows, kind, index, **values):
    rows.loc[(rows.kind == kind) & (rows["index"] == index), list(values)] = list(values.values())


def page_of(*parts, path="report.html"):
    rows = pd.concat(parts, ignore_index=True)
    feeders = [feeder(name) for name in rows.feeder.unique() if name != "trunk"]
    return Page(replace(results(*feeders), extremes=rows), path)


def shapes(page):
    """For each map, by element: its class and its points."""
    maps = []
    for tag, attrs, pieces in page.elements:
        maps += [{}] * (tag == "svg" and attrs.get("role") == "group")
        if tag == "path" and (named := re.match(r"(bus|line) \d+", "".join(pieces))):
            maps[-1][named[0]] = attrs["class"], list(map(int, re.findall(r"\d+", attrs["d"].removesuffix("h0"))))
    return maps


def test_the_worst_elements_are_listed_with_when_and_for_how_long():
    rows = tree([None, 0, 1, 2, 3, 4])
    change(rows, "overload", 1, worst=60.0, uncontrolled_worst=150.0, uncontrolled_episodes=3)
    change(rows, "overload", 1, uncontrolled_violated_h=2.25, name="Mill Road")
    change(rows, "overload", 4, worst=100.02, episodes=1, violated_h=10 / 3600)
    page = page_of(rows)
    noon = f"{NOON.tz_convert('Europe/Berlin'):%-d %b %Y, %H:%M}"
    text = page.texts("elements")[0]
    assert "With control: 1 branch was overloaded." in text
    assert (
        f"line 4 100.0 % 100.020 % {noon} 10 s from {noon} 10.0 % {noon} never "
        f"line 1 Mill Road 100.0 % 60.0 % {noon} never 150.0 % {noon} 2 h 15 min 3 times from {noon}"
    ) in text
    controlled, uncontrolled = shapes(page)
    assert [controlled[f"line {n}"][0] for n in (1, 2, 4)] == ["line stress2", "line stress0", "line stress4"]
    assert [uncontrolled[f"line {n}"][0] for n in (1, 2, 4)] == ["line stress4", "line stress0", "line stress0"]


def test_missing_figures_never_read_as_no_violation():
    page = page_of(tree([None, 0]).assign(uncontrolled_unknown_h=0.5))
    assert "Without control: unknown. There are no figures for 30 min." in page.texts("elements")[0]
    assert [one["line 1"][0] for one in shapes(page)] == ["line stress0", "line unknown"]


def test_the_map_keeps_distances_on_the_globe_and_colours_a_bus_by_its_worse_side():
    # At 60° north, a degree of longitude is half as long as one of latitude.
    rows = tree([None, 0, 1], at=[(10, 59.99), (10, 60.01), (10.02, 60.01)])
    change(rows, "undervoltage", 2, worst=0.97, uncontrolled_worst=0.97)
    change(rows, "overvoltage", 2, worst=1.08, uncontrolled_worst=1.08)
    (drawn,) = shapes(page_of(rows))  # Control changed nothing, so one map does.
    assert drawn["line 1"][1] == [0, 2000, 0, 0]
    assert drawn["bus 2"] == ("bus stress3", [1000, 0])


def test_without_coordinates_the_longest_arm_runs_straight_and_no_buses_overlap():
    page = page_of(tree([None, 0, 1, 1, 3, 0]))
    points = [shapes(page)[0][f"bus {n}"][1] for n in range(6)]
    assert [x for x, _ in points] == [0, 667, 1333, 1333, 2000, 667]
    assert [y for _, y in points] == [0, 0, 125, 0, 0, 250]
    assert "a schematic shows it" in page.texts("map")[0]


def test_schematics_get_a_map_each_and_the_most_stressed_come_first(monkeypatch):
    monkeypatch.setattr("codispatch.report.network.maps.MAX_MAPS", 2)
    parts = [tree([None, 0], at=[(0, 0), (4, 1)], network=f"net {name}", name=name) for name in "ABC"]
    for rows, percent in zip(parts, (70, 50, 90), strict=True):
        change(rows, "overload", 1, worst=percent, uncontrolled_worst=percent)
    text = page_of(*parts).texts("map")[0]
    assert re.findall(r"net (\w):", text) == ["C", "A"]
    assert "the 2 most stressed of 3 networks" in text


def test_a_feeders_page_begins_at_the_trunk_but_judges_only_its_own_elements(monkeypatch):
    monkeypatch.setattr("codispatch.report.network.maps.MAX_IN_SCHEMATIC", 2)
    trunk, one, other = tree([None, 0], name="trunk"), tree([1], name="A", first=2), tree([1], name="B", first=3)
    change(trunk, "undervoltage", 1, worst=0.85, episodes=1, violated_h=1)
    change(other, "overload", 3, worst=80)
    overview, page = page_of(trunk, one, other), page_of(trunk, one, other, path="report-pages/feeder-1-a.html")
    assert "1 bus was below the voltage band" in overview.texts("elements")[0]
    assert set(shapes(overview)[0]) == {"bus 0", "bus 1", "bus 3", "line 1", "line 3"}
    assert "no bus or branch violated a limit" in page.texts("elements")[0]
    assert set(shapes(page)[0]) == {"bus 1", "bus 2", "line 2"}


def test_the_voltage_profile_joins_each_bus_to_its_upstream_one():
    rows = tree([None, 0, 1, 1])
    for bus, voltage_pu in ((1, 0.98), (2, 0.95), (3, 0.97)):
        change(rows, "undervoltage", bus, uncontrolled_worst=voltage_pu)
    limit, uncontrolled, worst, *_ = voltage_profiles(rows)[0].curves
    assert_array_equal(uncontrolled.x, [0, 1, np.nan, 1, 2, np.nan, 1, 2, np.nan])
    assert_array_equal(uncontrolled.y, [1, 0.98, np.nan, 0.98, 0.95, np.nan, 0.98, 0.97, np.nan])
    assert (limit.y.tolist(), worst.marks) == ([0.9, 0.9], ["bus 2"])


def three_phase(rows):
    """Give every bus a row for each phase."""
    buses = rows[rows.table == "bus"]
    parts = [buses.assign(phase=phase) for phase in ("L1", "L2", "L3")] + [
        rows[rows.table != "bus"].assign(phase="all")
    ]
    return pd.concat(parts).sort_values(["table", "index", "phase"], ignore_index=True)


def sagging_street():
    rows = three_phase(tree([None, 0, 1, 2]))
    for bus, phase, voltage_pu in ((3, "L2", 0.85), (3, "L1", 0.89), (2, "L2", 0.88)):
        at = (rows.kind == "undervoltage") & (rows["index"] == bus) & (rows.phase == phase)
        rows.loc[at, ["uncontrolled_worst", "uncontrolled_episodes", "uncontrolled_violated_h"]] = voltage_pu, 1, 1.0
    return rows


def test_a_three_phase_bus_counts_once_and_shows_its_worst_phase():
    page = page_of(sagging_street())
    text = page.texts("elements")[0]
    assert "Without control: 2 buses were below the voltage band." in text
    lowest = text.split("Lowest voltages")[1].split("Highest voltages")[0]
    assert re.findall(r"bus \d on L\d", lowest)[:3] == ["bus 3 on L2", "bus 2 on L2", "bus 3 on L1"]
    assert "on L3" in lowest
    assert "line 1 100.0" in text
    controlled, uncontrolled = shapes(page)
    assert [uncontrolled[f"bus {n}"][0] for n in (1, 2, 3)] == ["bus stress0", "bus stress4", "bus stress4"]
    assert controlled["bus 3"][0] == "bus stress0"
    assert "bus 3: 0.850 pu on L2, beyond its limit for 1 h" in page.texts("map")[0]


def test_the_voltage_along_a_three_phase_feeder_has_each_phase_on_one_scale():
    controlled, uncontrolled, *_ = voltage_profiles(sagging_street())
    assert uncontrolled.title == "Lowest voltage of each bus, without control"
    lines = {curve.label: curve.y[1::3] for curve in uncontrolled.curves[1:] if curve.guide}
    assert_array_equal([lines[phase] for phase in ("L1", "L2", "L3")], [[1, 1, 0.89], [1, 0.88, 0.85], [1, 1, 1]])
    assert sketch(controlled).y_axis == sketch(uncontrolled).y_axis


def test_a_branch_that_closes_a_loop_joins_its_buses_beside_the_others():
    rows = tree([None, 0, 1, 2, 0])
    assert "meshed" not in page_of(rows).texts("voltage")[0]
    ties = rows[rows.table == "line"][:2].assign(index=[8, 9], upstream_bus=[1, 4], downstream_bus=3)
    page = page_of(rows, ties)
    (drawn,) = shapes(page)
    for line, bus in ((8, 1), (9, 4)):
        course = drawn[f"line {line}"][1]
        assert [course[:2], course[-2:]] == [drawn[f"bus {bus}"][1], drawn["bus 3"][1]]
    assert len(set(drawn["line 8"][1][1::2])) > 1  # Its buses lie in one row, with lines 2 and 3.
    assert "The network is meshed" in page.texts("voltage")[0]


def test_a_three_winding_transformer_is_drawn_as_a_transformer():
    rows = tree([None, 0, 1])
    rows.loc[(rows.table == "line") & (rows["index"] == 1), "table"] = "trafo3w"
    tips = {
        attrs["class"]: "".join(pieces) for tag, attrs, pieces in page_of(rows).elements if tag == "path" and pieces
    }
    assert tips["trafo stress0"].startswith("trafo3w 1")
