"""Random series, written in every layout, come back as they were. Damaged files give an error or a series."""

from contextlib import suppress
from datetime import datetime, time, timedelta
from itertools import pairwise
from random import Random
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from codispatch.files.inspection import inspect_files
from codispatch.files.series import read_power
from codispatch.files.table import opening
from codispatch.model.errors import InputError
from codispatch.model.schema.inputs import PowerFile
from tests.files import exports

ZONE = "Europe/Berlin"
FIRST_DAYS = ["2024-01-30", "2024-03-30", "2024-10-26"]  # The last two are followed by a clock change.


def random_series(first_day, step_min, seed):
    first = datetime.fromisoformat(first_day).replace(tzinfo=ZoneInfo(ZONE))
    edges_s = np.arange(first.timestamp(), (first + timedelta(days=3)).timestamp() + 1, 60 * step_min)
    power_kw = np.random.default_rng(seed).normal(2, 3, len(edges_s) - 1).round(3)
    return [datetime.fromtimestamp(edge_s, ZoneInfo(ZONE)) for edge_s in edges_s], power_kw


def assert_read_back(file, edges, power_kw, **given):
    series, _ = read_power(PowerFile(file=file, **given), ZONE)
    assert_array_equal(series.edges_s, [edge.timestamp() for edge in edges])
    assert_allclose(series.values, power_kw, atol=1e-6)  # The files have ten decimals, of MWh at the coarsest.


@pytest.mark.parametrize(
    "fixed",
    [
        *({"times": name} for name in exports.TIMES),
        *({"values": name} for name in exports.VALUES),
        *({"container": name} for name in exports.CONTAINERS),
    ],
    ids=lambda fixed: next(iter(fixed.values())),
)
@settings(max_examples=4, phases=[Phase.generate])  # A seed does not shrink.
@given(seed=st.integers(0, 2**32))
def test_a_series_comes_back_from_any_layout(tmp_path_factory, fixed, seed):
    choose = Random(f"{fixed}{seed}").choice
    layout = {"times": exports.TIMES, "values": exports.VALUES, "container": exports.CONTAINERS}
    times, values, container = (fixed.get(name, choose(list(choices))) for name, choices in layout.items())
    edges, power_kw = random_series(choose(FIRST_DAYS), choose([30, 60]), seed)
    header, *rows = exports.table(edges, power_kw, times, values)
    path = tmp_path_factory.getbasetemp() / "export"
    path.write_bytes(exports.CONTAINERS[container]([header, *rows[:: choose([1, -1])]]))
    assert_read_back(path, edges, power_kw)

    # The settings that `inspect` suggests give the same series, and leave nothing to ask for.
    explicit = inspect_files([path], ZONE).settings
    assert_read_back(explicit.pop("file"), edges, power_kw, **explicit)
    assert not [note for note in read_power(PowerFile(file=path, **explicit), "UTC")[1] if "Set `" in note]


@pytest.mark.parametrize("labels", ["starts", "ends", "ranges", "numbers", "times in a workbook"])
@settings(max_examples=3, phases=[Phase.generate])
@given(seed=st.integers(0, 2**32), step_min=st.sampled_from([15, 30, 60]))
def test_a_row_for_each_day(tmp_path_factory, labels, seed, step_min):
    edges, power_kw = random_series(FIRST_DAYS[0], step_min, seed)
    intervals = list(pairwise(edges[: 1440 // step_min + 1]))
    names = {
        "starts": [f"{start:%H:%M}" for start, _ in intervals],
        "ends": [f"{end.hour}:{end:%M}" for _, end in intervals],
        "ranges": [f"{start:%H:%M} - {end:%H:%M}" for start, end in intervals],
        "numbers": [f"P{n + 1}" for n in range(len(intervals))],
        "times in a workbook": [time(start.hour, start.minute) for start, _ in intervals],
    }[labels]
    days = power_kw.reshape(3, -1).tolist()
    rows = [["Customer", "Date", *names, "Total"]]
    rows += [[7, edges[n * len(intervals)].date(), *day, sum(day)] for n, day in enumerate(days)]
    path = tmp_path_factory.getbasetemp() / "days"
    path.write_bytes(exports.CONTAINERS["workbook" if "workbook" in labels else "csv"](rows))
    assert_read_back(path, edges, power_kw, unit="kW")
    with pytest.raises(InputError, match="has no unit"):
        assert_read_back(path, edges, power_kw)


def test_rows_in_any_order_in_several_files(tmp_path):
    edges, power_kw = random_series(FIRST_DAYS[2], 60, seed=1)
    header, *rows = exports.table(edges, power_kw, "iso", "kWh")
    Random(1).shuffle(rows)
    (tmp_path / "a.csv").write_text(exports.text([header, *rows[:40]]))
    (tmp_path / "b.csv").write_text(exports.text([row[::-1] for row in (header, *rows[30:])], ";"))
    assert_read_back(tmp_path / "*.csv", edges, power_kw)
    assert_read_back([tmp_path / "b.csv", tmp_path / "a.csv"], edges, power_kw)
    assert PowerFile(file=tmp_path / "?.csv").file.name == "a.csv and 1 more"

    (tmp_path / "c.csv").write_text(f"{','.join(header)}\n2024-11-01T00:00Z,x")
    with pytest.raises(InputError, match=r"^c\.csv, line 2: 'x'"):
        assert_read_back(tmp_path / "*.csv", edges, power_kw)


def test_sheets_are_joined_if_alike_and_else_asked_about(tmp_path):
    edges, power_kw = random_series(FIRST_DAYS[0], 60, seed=2)
    rows = [[edge.replace(tzinfo=None), kw] for edge, kw in zip(edges, power_kw.tolist(), strict=False)]
    sheets = {"Jan": [["Time", "Load kW"], *rows[:48]], "Feb": [["Time", "Load kW"], *rows[48:]]}
    (path := tmp_path / "book.xlsx").write_bytes(exports.workbook(sheets))
    assert_read_back(path, edges, power_kw)

    path.write_bytes(exports.workbook(sheets | {"Roof": [["Time", "PV kW"], *rows[:24]]}))
    with pytest.raises(InputError, match=r"'Jan', 'Feb', 'Roof' hold different tables\. Choose with `sheet`"):
        assert_read_back(path, edges, power_kw)
    assert_read_back(path, edges, power_kw, column="Load kW")
    assert_read_back(path, edges[:25], power_kw[:24], sheet="roof")


def test_a_file_is_parsed_once_until_it_changes(tmp_path, monkeypatch):
    parsed, parse = [], opening._find_parts
    monkeypatch.setattr(opening, "_find_parts", lambda name, *more: parsed.append(name) or parse(name, *more))
    for name in "ab":
        (tmp_path / name).write_text("time,x,y\n2024-01-13 00:00,1,2\n2024-01-13 01:00,1,2")

    def first(name, column):
        return read_power(PowerFile(file=tmp_path / name, column=column, unit="kW"), ZONE)[0].values[0]

    assert [first(name, column) for column in "xy" for name in "ab"] == [1, 1, 2, 2]
    (tmp_path / "a").write_text("time,x,y\n2024-01-13 00:00,3,2\n2024-01-13 01:00,1,2")
    assert first("a", "x") == 3
    assert parsed == ["a", "b", "a"]


PIECES = [
    *(
        ",",
        ";",
        "\t",
        '"',
        "\n",
        "\r",
        " ",
        "-",
        ":",
        ".",
        "/",
        "{",
        "}",
        "[",
        "]",
        "\0",
        "\xff",
        "٣",
        "²",
        "é",
        "%",
        "#",
    ),
    *("0", "99", "24:00", "1e308", "9" * 20, "NaN", "inf", "null", "Z", "+14:00", "kWh", "Total", "2024-03-31 02:30"),
]
LOG = [
    ["Start Date", "Start Time", "End", "Duration", "Energy (kWh)", "Station", "claimed", "Requested kWh"],
    *([f"{day}/03/2024", "08:00", f"2024-03-{day} 17:30", "9:30:00", 7.5, "a", "True", 9] for day in (29, 30, 31)),
]


def damaged(seed):
    random = Random(seed)
    edges, power_kw = random_series(random.choice(FIRST_DAYS), 60, seed)
    rows = exports.table(edges, power_kw, random.choice(list(exports.TIMES)), random.choice(exports.VALUES))
    rows = [rows[0], *rows[20 : 20 + random.choice([0, 1, 2, 4, 12, 30])]]
    if (draw := random.random()) < 0.4:
        kept = [random.random() < 0.85 for _ in LOG[0]]
        rows = [
            [cell for cell, keep in zip(row, kept, strict=True) if keep] or [""] for row in LOG[: random.randint(1, 4)]
        ]
    elif draw < 0.5:
        rows = [["date", *map(str, range(1, 25))], *([f"2024-03-{day}", *power_kw[:24]] for day in (30, 31))]
    for _ in range(random.choice([0, 0, 1, 1, 2])):
        row = random.choice(rows)
        row[random.randrange(len(row))] = random.choice(["", *PIECES]).replace("\0", "")
    container = random.choice(["csv", "csv", "csv", "german", "json", "json columns", "zip", "quoted"])
    data = exports.CONTAINERS[container](rows)
    for _ in range(random.choice([0, 0, 1, 1, 2])):
        at = random.randrange(len(data) + 1)
        data = data[:at] + random.choice(["", *PIECES]).encode() + data[at + random.choice([0, 1, 5, 40]) :]
    return data


@pytest.mark.parametrize("seeds", [range(300), pytest.param(range(300, 4000), marks=pytest.mark.slow)])
def test_damaged_files_never_give_a_traceback(tmp_path, seeds):
    counts = []
    for seed in seeds:
        (path := tmp_path / f"{seed}").write_bytes(damaged(seed))
        with suppress(InputError):
            counts.append(inspect_files([path], ZONE).figures["count"])
    assert len(seeds) / 10 < len(counts) < len(seeds)  # The damage is neither always harmless nor always fatal.
