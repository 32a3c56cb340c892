import io
import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest

import codispatch
from codispatch.cli.main import main
from tests.scenes import GARAGE, LOAD, assert_same_results, battery

COMMAND = [sys.executable, "-m", "codispatch"]


def test_run_writes_the_results_and_a_summary(scene, tmp_path, capsys):
    study = scene.write(LOAD, GARAGE, battery())
    assert main(["run", str(study), "--out", str(tmp_path / "out"), "--set", "devices.b1.capacity_kwh=20"]) == 0
    results = codispatch.load_results(tmp_path / "out")
    assert results.feeders.stored_max_kwh[0] == 20
    printed = capsys.readouterr()
    assert f"{results.summary['mismatch_kwh']:,.1f}" in printed.out
    assert "report.html" in printed.out
    assert f"Assumed: {results.summary['assumptions'][0]}" in printed.out
    assert "100%" in printed.err


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [(["--set", "dayz=2"], "Did you mean 'days'"), (["--set", "days"], "KEY=VALUE"), (["--address", "x:1"], "inline")],
)
def test_bad_input_has_status_2_and_writes_nothing(scene, tmp_path, capsys, arguments, expected):
    assert main(["run", str(scene.write(LOAD)), "--out", str(tmp_path / "out"), *arguments]) == 2
    assert expected in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_names_that_the_terminal_cannot_show_are_no_error(scene, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding="ascii"))
    assert main(["run", str(scene.write(LOAD, tariff={"currency": "€"})), "--out", str(tmp_path / "out")]) == 0


def test_an_address_where_nothing_listens_has_status_1(scene, tmp_path, capsys):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{reserved.getsockname()[1]}"
        assert (
            main(["run", str(scene.write(LOAD, placement="actors")), "--out", str(tmp_path), "--address", address]) == 1
        )
    assert f"No Ray cluster answers at {address}" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("verb", "moment", "number"),
    [
        ("run", "gcs_server", signal.SIGINT),
        pytest.param("run", "gcs_server", signal.SIGTERM, marks=pytest.mark.slow),
        pytest.param("run", "ray::IslandAgent", signal.SIGINT, marks=pytest.mark.slow),
        pytest.param("run", "ray::IslandAgent", signal.SIGTERM, marks=pytest.mark.slow),
        pytest.param("size", "ray::_run_task", signal.SIGINT, marks=pytest.mark.slow),
    ],
)
def test_an_interrupt_leaves_no_process_behind(scene, tmp_path, verb, moment, number):
    study = scene.write(LOAD, battery(), placement="actors", days=4, tick="1min")
    command = [*COMMAND, verb, str(study), "--out", str(tmp_path / "out")]
    mark = {"CODISPATCH_TEST_RUN": str(tmp_path)}
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, start_new_session=True, env=os.environ | mark
    ) as run:
        seen = {}
        while not any(moment in title for title in seen.values()):
            assert run.poll() is None
            time.sleep(0.05)
            seen |= titles(psutil.Process(run.pid).children(recursive=True))
        (os.killpg if number == signal.SIGINT else os.kill)(run.pid, number)  # Ctrl-C reaches the whole group.
        _, errors = run.communicate(timeout=60)
    assert (run.returncode, errors.splitlines()[-1]) == (1, "Interrupted.")
    assert "Traceback" not in errors
    late = [p for p in psutil.process_iter(["environ"]) if mark.items() <= (p.info["environ"] or {}).items()]
    assert titles(psutil.wait_procs([*seen, *late], timeout=10)[1]) == {}
    assert not (tmp_path / "out").exists()


def titles(processes):
    found = {}
    for process in processes:
        with suppress(psutil.Error):
            if process.status() != psutil.STATUS_ZOMBIE:
                found[process] = " ".join(process.cmdline())
    return found


@pytest.mark.slow
def test_address_joins_a_running_cluster_and_leaves_it_running(scene, tmp_path):
    head = (
        "import os, sys; from codispatch.agents.runtime.ray_start import embedded_ray\n"
        "with embedded_ray():\n"
        "    import json, ray\n"
        "    settings = {name: value for name, value in os.environ.items() if name.startswith('RAY_')}\n"
        "    print(json.dumps([ray.get_runtime_context().gcs_address, settings]), flush=True)\n"
        "    sys.stdin.readline()\n"
        "    print(sorted({a['ActorClassName'] + a['State'] for a in ray._private.state.actors().values()}))"
    )
    inline = scene.run(LOAD, battery())
    with subprocess.Popen(
        [sys.executable, "-c", head], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as cluster:
        address, settings = json.loads(cluster.stdout.readline())
        arguments = ["--out", str(tmp_path / "out"), "--set", "placement=packed", "--address", address]
        subprocess.run(
            [*COMMAND, "run", str(tmp_path / "study.yaml"), *arguments], env=os.environ | settings, check=True
        )
        assert cluster.communicate("\n", timeout=60)[0] == "['IslandAgentDEAD']\n"
    assert_same_results(inline, codispatch.load_results(tmp_path / "out"))
