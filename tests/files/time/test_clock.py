from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from codispatch.files.series import read_power, read_prices
from codispatch.model.errors import InputError
from codispatch.model.schema.inputs import PowerFile, PriceFile

CHANGES = [
    ("Europe/Berlin", "2024-03-31T01:00Z"),
    ("Europe/Berlin", "2024-10-27T01:00Z"),
    ("America/Los_Angeles", "2019-03-10T10:00Z"),
    ("America/Los_Angeles", "2019-11-03T09:00Z"),
    ("Australia/Sydney", "2011-04-02T16:00Z"),
    ("America/Santiago", "2023-04-02T03:00Z"),  # At midnight.
    ("America/Santiago", "2023-09-03T04:00Z"),
    ("Asia/Kathmandu", "2024-01-01T00:15Z"),  # No change, and an odd offset.
]


def seconds(text):
    return int(datetime.fromisoformat(text).timestamp())


def write(folder, header, day, cells):
    path = folder / "meter.csv"
    path.write_text("\n".join([header, *(f"{day} {cell}" for cell in cells.split())]))
    return path


@settings(derandomize=True, deadline=None, max_examples=100)
@given(
    change=st.sampled_from(CHANGES),
    step_min=st.sampled_from([15, 30, 60]),
    hours=st.tuples(st.integers(2, 4), st.integers(2, 4)),
    stamp=st.sampled_from(["start", "end", "end in the interval's offset"]),
    offsets=st.booleans(),
    newest_first=st.booleans(),
    unit=st.sampled_from(["kW", "kWh"]),
)
def test_a_written_series_is_read_back(tmp_path_factory, change, step_min, hours, stamp, offsets, newest_first, unit):
    zone, change_s = ZoneInfo(change[0]), seconds(change[1])
    edges_s = np.arange(change_s - 3600 * hours[0], change_s + 3600 * hours[1] + 1, 60 * step_min)
    power_kw = np.random.default_rng(1).normal(size=len(edges_s) - 1)
    lines = []
    for start_s, value in zip(edges_s, power_kw * (step_min / 60 if unit == "kWh" else 1), strict=False):
        start, step = datetime.fromtimestamp(start_s, UTC), timedelta(minutes=step_min)
        time = (start + step if stamp == "end" else start).astimezone(zone)
        if stamp == "end in the interval's offset":
            time = (start + step).astimezone(timezone(time.utcoffset()))
        lines.append(f"{time if offsets else time.replace(tzinfo=None)},{value}")
    path = tmp_path_factory.getbasetemp() / "written.csv"
    path.write_text("\n".join([f"{stamp.split()[0]},{unit}", *(lines[::-1] if newest_first else lines)]))

    series, _ = read_power(PowerFile(file=path), change[0])
    assert_array_equal(series.edges_s, edges_s)
    assert_allclose(series.values, power_kw, rtol=1e-12)  # Only the rounding of energy to power.


@pytest.mark.parametrize(
    ("header", "day", "cells", "first", "expected"),
    [
        ("start,kWh", "2024-03-31", "01:00,1 02:00,0 03:00,3", "00:00", [1, 3]),
        ("end,kWh", "2024-03-31", "02:00,1 03:00,0 04:00,3", "00:00", [1, 3]),
        ("start,kWh", "2024-10-27", "01:00,1 02:00,5 03:00,3", "-23:00", [1, 2.5, 2.5, 3]),
        ("end,kWh", "2024-10-27", "02:00,1 03:00,5 04:00,3", "-23:00", [1, 2.5, 2.5, 3]),
        ("start,kW", "2024-10-27", "01:00,1 02:00,5 03:00,3", "-23:00", [1, 5, 5, 3]),
        ("start,kW", "2024-10-27", "02:00,1 02:00,3 02:30,2 02:30,4 03:00,5", "00:00", [1, 2, 3, 4, 5]),
        ("start,kWh", "2024-10-27", "01:00,1 02:00,5", "-23:00", [1, 5]),
        ("start,kWh", "2024-10-27", "02:00,5 03:00,1", "01:00", [5, 1]),
    ],
)
def test_clock_changes_in_berlin(tmp_path, header, day, cells, first, expected):
    """`first` is the start in UTC, with a minus for the day before."""
    series, _ = read_power(PowerFile(file=write(tmp_path, header, day, cells), timezone="Europe/Berlin"), "UTC")
    assert series.edges_s[0] == seconds(f"{day}T{first.lstrip('-')}Z") - 86400 * first.startswith("-")
    assert len(set(np.diff(series.edges_s))) == 1
    assert_array_equal(series.values, expected)


def test_a_price_given_once_holds_in_both_hours(tmp_path):
    path = write(tmp_path, "time,eur_per_kwh", "2024-10-27", "01:00,1 02:00,5 03:00,3")
    assert_array_equal(read_prices(PriceFile(file=path, timezone="Europe/Berlin"), "UTC")[0].values, [1, 5, 5, 3])


def test_days_follow_the_wall_clock(tmp_path):
    path = tmp_path / "days.csv"
    path.write_text("day,kWh\n2024-03-30,48\n2024-03-31,46\n2024-04-01,48")
    series, _ = read_power(PowerFile(file=path), "Europe/Berlin")
    assert_array_equal(np.diff(series.edges_s) / 3600, [24, 23, 24])
    assert_array_equal(series.values, 2)


def test_a_value_in_the_skipped_hour_asks_for_the_zone_unless_the_header_gives_it(tmp_path):
    cells = "01:00,1 02:00,2 03:00,3"
    with pytest.raises(InputError, match=r"line 3: .*`timezone`"):
        read_power(PowerFile(file=write(tmp_path, "time,kW", "2024-03-31", cells)), "Europe/Berlin")
    series, _ = read_power(PowerFile(file=write(tmp_path, "HourUTC,kW", "2024-03-31", cells)), "Europe/Berlin")
    assert series.edges_s[0] == seconds("2024-03-31T01:00Z")


def test_a_shuffled_repeated_hour_is_refused(tmp_path):
    path = write(tmp_path, "time,kW", "2024-10-27", "01:30,0 02:30,1 02:00,2 02:00,3 02:30,4 03:00,5")
    with pytest.raises(InputError, match="out of order"):
        read_power(PowerFile(file=path), "Europe/Berlin")
