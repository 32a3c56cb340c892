import json
import pickle
import socket
import time
from collections import Counter
from dataclasses import replace
from math import ceil

import numpy as np
import pandas as pd
import pytest

import codispatch
from codispatch.agents.runtime import usage
from codispatch.cli.main import main
from codispatch.model.errors import ClusterError
from codispatch.studies.build.prepare import prepare
from codispatch.studies.scale import command as scaling
from codispatch.studies.scale.measure import Costs, Measured, Size
from codispatch.studies.scale.projection import Projection
from codispatch.studies.synthetic.city import write_city


def ideal(size, address=None):
    """A machine with two cores, whose costs are straight lines."""
    most, feeder_s = ceil(size.feeders / size.workers), 0.4 + size.devices / 1000
    driver_s = 1 + 0.05 * size.feeders + (size.workers - 1) * 4 * 0.002
    costs = Costs(
        wall_s=driver_s + most * feeder_s,
        driver_cpu_s=driver_s,
        workers_cpu_s=size.feeders * feeder_s,
        busiest_cpu_s=most * feeder_s,
        calls=4 * size.workers,
        messages_mib=0.1 * size.feeders,
        messaging_cpu_s=0.003 * size.feeders,
        round_trip_s=0.002,
        driver_mib=300 + size.feeders,
        worker_mib=400 + 2 * most,
        memory_mib=300 + 400 * size.workers + 3 * size.feeders,
        start_s=5,
        total_cost=7.0 * size.feeders,
    )
    return Measured(costs, 300, 400, 2, [])


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Runs `codispatch scale` on a machine. Gives the status, and the sizes that were run."""

    def scale(*arguments, machine=ideal):
        asked = []
        monkeypatch.setattr(scaling, "measure", lambda size, address: asked.append(size) or machine(size))
        return main(["scale", "--out", str(tmp_path / "out"), *arguments]), asked

    return scale


def written(folder):
    return pd.read_csv(folder / "runs.csv"), json.loads((folder / "summary.json").read_text())


def test_every_feeder_of_the_city_is_an_island_with_the_devices_asked_for(tmp_path):
    prepared = prepare(codispatch.load_study(write_city(tmp_path, 3, 23)))
    assert prepared.islands == [[0], [1], [2]]
    for assembly in prepared.assemblies:
        kinds = np.concatenate([listing.kind for listing in assembly.listings])
        assert Counter(kinds.tolist()) == {"load": 5, "pv": 5, "battery": 13}
    assert not prepared.warnings


@pytest.mark.parametrize(("feeders", "workers"), [(100, 8), (50, 50), (37, 5), (3200, 32)])
def test_the_projection_is_exact_where_costs_are_straight_lines(feeders, workers):
    projection = Projection({count: ideal(Size(count, 100, 1)) for count in (25, 100)})
    projected, true = projection.costs(feeders, workers), ideal(Size(feeders, 100, workers)).costs
    for column in ("wall_s", "driver_cpu_s", "workers_cpu_s", "calls", "driver_mib", "worker_mib", "memory_mib"):
        assert getattr(projected, column) == pytest.approx(getattr(true, column)), column


def test_workers_beyond_the_cores_are_not_run_and_are_labelled_everywhere(command, tmp_path, capsys):
    status, asked = command("--feeders", "100,25", "--devices", "100,600", "--workers", "2,50,200")
    assert status == 0
    assert asked == [Size(25, 100, 1), Size(100, 100, 1), Size(25, 600, 1), Size(100, 100, 2), Size(50, 100, 2)]
    runs, summary = written(tmp_path / "out")
    assert (summary["format"], summary["cores"], summary["warnings"]) == (1, 2, [])
    assert ((runs.basis == "projected") == (runs.workers > 2)).all()
    strong, weak = (runs[runs.series == name].set_index("workers") for name in ("strong", "weak"))
    assert strong.speedup.to_dict() == pytest.approx({1: 1, 2: 56 / 31.008, 50: 56 / 7.392})
    assert weak.efficiency[200] == pytest.approx(14.75 / (251 + 199 * 0.008 + 12.5))
    printed, page = capsys.readouterr().out, (tmp_path / "out" / "report.html").read_text()
    assert sum(line.split()[1:2] == ["projected"] for line in printed.splitlines()) == 3
    for shown in (printed, page):
        assert "synthetic" in shown
        assert "Projected: 50 workers would be 7.6 times" in " ".join(shown.split())
    tips = [part.partition("</title>")[0] for part in page.split("<title>")]
    beyond = [tip for tip in tips if ", 200: " in tip]
    assert beyond
    assert all(tip.startswith("Projected") for tip in beyond)


def test_a_single_size_gives_a_table_and_no_projection(command, tmp_path):
    assert command("--feeders", "30", "--devices", "8", "--workers", "1") == (0, [Size(30, 8, 1)])
    assert "rojected" not in (tmp_path / "out" / "report.html").read_text()


def test_a_run_that_fails_spares_the_others(command, tmp_path):
    def machine(size):
        if size == Size(100, 100, 1):
            raise ClusterError("<b>Gone</b>.")
        return ideal(size)

    assert command(machine=machine)[0] == 1
    runs, summary = written(tmp_path / "out")
    assert summary["failed"] == [{"feeders": 100, "devices": 100, "workers": 1, "error": "<b>Gone</b>."}]
    assert runs[runs.series == "feeders"].feeders.tolist() == [25, 50]
    assert "&lt;b&gt;Gone" in (tmp_path / "out" / "report.html").read_text()


def test_figures_that_would_mislead_get_a_warning(command, capsys):
    def machine(size):
        run = ideal(size)
        return replace(run, costs=replace(run.costs, wall_s=2 * run.costs.wall_s, total_cost=size.workers))

    assert command("--feeders", "5,50", machine=machine)[0] == 0
    printed = capsys.readouterr().out
    for expected in ("Other programs", "different results", "pandapower checks more steps"):
        assert expected in printed


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["--feeders", "0,5"], "--feeders: 0 is out of range"),
        (["--devices", "7"], "from 8 to"),
        (["--workers=-1"], "--workers: -1"),
        (["--feeders", "1000", "--devices", "8,1000000"], "at most 100,000 feeders and 40,000,000 devices"),
    ],
)
def test_bad_sizes_are_refused_before_any_run(command, tmp_path, capsys, arguments, expected):
    assert command(*arguments) == (2, [])
    assert expected in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_only_a_scaling_is_replaced(command, tmp_path, capsys):
    assert [command()[0], command()[0]] == [0, 0]
    (tmp_path / "out" / "summary.json").write_text('{"format": 1, "kind": "run"}')
    assert command() == (2, [])
    assert "not of a scaling" in capsys.readouterr().err


def test_usage_counts_messages_and_cpu_but_no_waiting():
    before = usage.usage()
    with usage.messaging():
        sent = [usage.packed(np.zeros(1000), call=True), usage.packed("answer", call=False)]
        time.sleep(0.2)
    used = usage.usage().since(before)
    assert pickle.loads(sent[1]) == "answer"
    assert used.calls == 1
    assert 8000 < used.sent_b < 8300
    assert used.messaging_s <= used.cpu_s < 0.2


@pytest.mark.slow
def test_an_address_without_a_cluster_ends_the_command_at_once(tmp_path, capfd):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        assert main(["scale", "--out", str(tmp_path / "out"), "--address", f"127.0.0.1:{closed.getsockname()[1]}"]) == 1
    error = capfd.readouterr().err
    assert "No Ray cluster answers" in error
    assert "Traceback" not in error


@pytest.mark.slow
def test_the_command_measures_ordinary_runs_on_ray(tmp_path):
    assert main(["scale", "--out", str(tmp_path), "--feeders", "1", "--devices", "8", "--workers", "2,9999"]) == 0
    weak = written(tmp_path)[0].query("series == 'weak'").set_index("workers")
    inline = codispatch.run(codispatch.load_study(write_city(tmp_path / "city", 1, 8), {"placement": "inline"}))
    assert weak.total_cost[1] == pytest.approx(inline.summary["total_cost"])
    assert weak.basis[9999] == "projected"
    for run in weak[weak.basis == "measured"].itertuples():
        assert run.calls == 4 * run.Index  # To install the feeders, to read their state, for the day, for the check.
        assert 0 < run.messaging_cpu_s < run.cpu_s
        assert run.messages_mib * 2**20 > 8 * 96 * 28  # The history of a series, at the least.
        assert run.memory_mib >= run.driver_mib + run.worker_mib - 0.01 > 200
