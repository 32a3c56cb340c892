"""What is too large is refused before it is built, and no file can run code."""

import json
import sys

import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl

from codispatch import InputError, load_study
from codispatch.files.table import cells, container
from codispatch.files.table.opening import read_table
from codispatch.grid.library import open_network
from tests.files import exports
from tests.networks import chain

STUDY = "timezone: UTC\nstart: 2024-01-01\ndays: 1\ndevices: []\n"
BATTERY = {"kind": "battery", "capacity_kwh": 1, "max_power_kw": 1, "count": 6_000_000}
ALIASES = "a0: &a0 [1, 1, 1, 1, 1, 1, 1, 1, 1]\n" + "".join(
    f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(12)
)
STUDIES = {
    "size": (STUDY + "#" * 6_000_000, {}, "more than 5 MB"),
    "aliases": (STUDY + ALIASES, {}, "more than 1,000,000 values"),
    "nesting": (STUDY + "name: " + "[" * 40 + "]" * 40, {}, "nested more than 30 deep"),
    "endless nesting": (STUDY + "name:\n" + "- " * 5000, {}, "nested more than 30 deep"),
    "itself": (STUDY + "name: &a [*a]", {}, "contains itself"),
    "steps": (STUDY, {"days": 3000, "step": "1min"}, "4,320,000 steps"),
    "ticks": (STUDY, {"days": 400, "tick": "1s"}, "34,560,000 ticks"),
    "scenarios": (STUDY, {"plan.scenarios": 10**6}, "at most 1000"),
    "devices": (STUDY, {"devices": [BATTERY | {"name": name} for name in "ab"]}, "12,000,000 devices"),
}


@pytest.mark.parametrize("case", STUDIES)
def test_a_study_that_is_too_large(tmp_path, case):
    text, overrides, message = STUDIES[case]
    (tmp_path / "s.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_study(tmp_path / "s.yaml", overrides)


@pytest.mark.parametrize(
    "content",
    [
        lambda: exports.zipped({f"{n}.csv": "time,kW\n" + "2024-01-13,1\n" * 3000 for n in range(3)}),
        lambda: exports.workbook({"a": [["x" * 30_000 + str(n)] for n in range(4)]}),
        lambda: pd.DataFrame({"time": ["x" * 1000] * 200}).to_parquet(),
    ],
    ids=["zip", "workbook", "parquet"],
)
def test_the_unpacked_size_counts(tmp_path, monkeypatch, content):
    monkeypatch.setattr(container, "MAX_BYTES", 100_000)
    assert (tmp_path / "packed").write_bytes(content()) < 10_000
    with pytest.raises(InputError, match="holds more than"):
        read_table(tmp_path / "packed")


def test_few_cells_that_span_a_vast_table(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["ZZ100000"] = 1
    book.save(tmp_path / "sparse.xlsx")
    (tmp_path / "ragged.csv").write_text("a," * 9000 + "\n" + "2024-01-13,1\n" * 9000)
    for name in ("sparse.xlsx", "ragged.csv"):
        with pytest.raises(InputError, match=f"more than {cells.MAX_CELLS:,} cells"):
            read_table(tmp_path / name)


@pytest.fixture(scope="module")
def saved():
    net = chain()
    ConstControl(net, "load", "p_mw", net.load.index)
    return pp.to_json(net)


@pytest.fixture
def foreign(tmp_path, monkeypatch):
    """An object of a module of our own making, which shows in `sys.modules` if anything imports it."""
    (tmp_path / "not_plain_data.py").write_text("class Thing: pass")
    monkeypatch.syspath_prepend(tmp_path)
    yield {"_module": "not_plain_data", "_class": "Thing", "_object": "{}"}
    assert "not_plain_data" not in sys.modules


def with_cell(net, table, column, value):
    frame = json.loads(net["_object"][table]["_object"])
    frame["data"][0][frame["columns"].index(column)] = value
    net["_object"][table]["_object"] = json.dumps(frame)


@pytest.mark.parametrize("place", ["key", "cell", "packed net", "function", "other file", "option"])
def test_a_network_file_holds_only_data(tmp_path, saved, foreign, place):
    net = json.loads(saved)
    if place in ("key", "function"):
        net["_object"]["name"] = foreign | ({"_class": "function", "_object": "Thing"} if place == "function" else {})
    elif place == "option":
        net["_object"]["bus"]["lines"] = True
    else:
        with_cell(net, "bus", "name", foreign)
    if place == "packed net":
        net["_object"] = json.dumps(net["_object"])
    if place == "other file":
        (tmp_path / "bus.json").write_text(net["_object"]["bus"]["_object"])
        net["_object"]["bus"]["_object"] = str(tmp_path / "bus.json")
    (tmp_path / "grid.json").write_text(json.dumps(net))
    with pytest.raises(InputError, match=r"not plain data|not valid JSON throughout|unknown option"):
        open_network(str(tmp_path / "grid.json"))


@pytest.mark.parametrize(("column", "value"), [("in_service", "false"), ("in_service", None), ("bus", 1.5)])
def test_a_cell_of_a_network_is_not_bent_to_its_columns_type(tmp_path, saved, column, value):
    with_cell(net := json.loads(saved), "load", column, value)
    (tmp_path / "grid.json").write_text(json.dumps(net))
    with pytest.raises(InputError, match=f"load 0: {column} is {json.dumps(value)}"):
        open_network(str(tmp_path / "grid.json"))


def test_a_network_with_anyones_controller_is_read_without_it(tmp_path, saved, foreign):
    with_cell(net := json.loads(saved), "controller", "object", foreign)
    (tmp_path / "grid.json").write_text(json.dumps(net))
    read, plain = open_network(str(tmp_path / "grid.json")), pp.from_json_string(saved)
    assert len(read.controller) == 1
    for table in ("bus", "line", "load"):
        pd.testing.assert_frame_equal(read[table], plain[table], check_exact=True)
