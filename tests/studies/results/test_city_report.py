"""The pages and the geometry that a run with several feeders writes."""

import json
import re

import pytest

import codispatch
from codispatch.grid.geometry import geometry_of
from tests.cities import substation
from tests.networks import chain
from tests.scenes import GARAGE, LOAD, battery


def placed(net):
    net.bus["geo"] = [json.dumps({"type": "Point", "coordinates": [bus, bus % 2]}) for bus in net.bus.index]
    return net


def test_a_line_takes_its_own_course_or_its_buses_and_broken_places_count_as_none():
    net = placed(chain((0.1,) * 4))
    net.line["geo"] = [json.dumps({"type": "LineString", "coordinates": [[0, 0], [5, 5], [1, 1]]}), "{", None, None]
    net.bus.loc[3, "geo"], net.bus.loc[4, "geo"] = '{"type": "Point", "coordinates": [NaN, 1]}', "[]"
    assert geometry_of(net) == {"line 0": [(0, 0), (5, 5), (1, 1)], "line 1": [(1, 1), (2, 0)], "ext_grid 0": [(0, 0)]}


@pytest.mark.slow
def test_a_run_writes_linked_pages_and_the_next_removes_only_those(scene, tmp_path, monkeypatch):
    monkeypatch.setattr("codispatch.grid.validation._ALL_UP_TO", 0)
    monkeypatch.setattr("codispatch.grid.validation._SAMPLE", 1)
    out, devices = tmp_path / "out", (LOAD | {"bus": [4, 6]}, battery(bus=4), GARAGE | {"bus": [4, 6]})
    keys = {"split": "feeder", "step": "1h", "tick": "30min", "limits": {"import_kw": 500}}
    results = scene.run(*devices, net=placed(substation(feeders=2)), out=out, **keys)
    geometry = codispatch.load_results(out).geometry
    assert geometry[geometry.element == "line 4"][["x", "y"]].to_numpy().tolist() == [[5, 1], [6, 0]]
    assert geometry.groupby(["kind", "name"]).element.agg(set).to_dict() == {
        ("feeder", "line 1"): {"line 1", "line 2"},
        ("feeder", "line 3"): {"line 3", "line 4"},
        ("trunk", "north"): {"line 0"},
        ("slack", "north"): {"ext_grid 0"},
    }
    stored_kwh = results.feeders[results.feeders.feeder == "line 1"].stored_kwh.iloc[-1]
    changes_kwh = [figures["stored_change_kwh"] for figures in results.summary["feeders"].values()]
    assert changes_kwh == pytest.approx([stored_kwh - 100, 0])
    page = (out / "report.html").read_text(encoding="utf-8")
    assert all(f'id="{section}"' in page for section in ("map", "shared", "coordination"))
    assert {out / link for link in re.findall('href="(report[^"]*)"', page)} == set((out / "report-pages").iterdir())
    (notes := out / "report-pages" / "notes.html").write_text("mine")
    scene.run(LOAD, out=out)
    assert list(notes.parent.iterdir()) == [notes]
    assert codispatch.load_results(out).geometry is None


def test_a_file_in_the_place_of_the_pages_is_refused_before_the_run(scene, tmp_path):
    (tmp_path / "report-pages").write_text("mine")
    with pytest.raises(codispatch.InputError, match="report-pages there is a file"):
        scene.run(LOAD | {"bus": [4, 6]}, net=substation(feeders=2), split="feeder", out=tmp_path)
