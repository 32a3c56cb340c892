"""Faults that need no Ray. test_three_nodes.py has those that do."""

import socket
import threading
from contextlib import suppress
from functools import wraps

import pandas as pd
import pytest

import codispatch
from codispatch.agents.aggregator import AggregatorAgent
from codispatch.agents.runtime import ray_start
from codispatch.agents.runtime.link import ActorLostError
from codispatch.agents.runtime.loop import ATTEMPTS
from codispatch.cli.main import main
from codispatch.model.errors import ClusterError, SolveError
from codispatch.studies import sweep
from codispatch.studies.storage import run_directory
from tests.networks import town
from tests.scenes import GARAGE, LOAD, assert_same_results, battery, local, warned

KEYS = {"step": "1h", "replan": {"every": "6h"}}
NOON_S = local("2025-06-03 12:00").timestamp()


@pytest.fixture
def two_feeders(scene, monkeypatch):
    """Only f1 has cars. The check against pandapower is left out, for speed."""
    monkeypatch.setattr("codispatch.grid.validation.sample", lambda *_: [0])
    scene.cars(
        *[
            (local(f"2025-06-03 {come}"), local(f"2025-06-03 {go}"), 5, 11)
            for come, go in (("02:00", "05:00"), ("10:00", "20:00"))
        ]
    )
    return scene.write(LOAD | {"bus": "loads"}, battery(bus="loads"), GARAGE | {"bus": 3}, net=town(1, 1), **KEYS)


def failing(monkeypatch, method, error, when):
    """The method does its work first, so the state is left changed."""
    original = getattr(AggregatorAgent, method)

    @wraps(original)
    def fails(agent, argument):
        answer = original(agent, argument)
        if when(agent._agents.device_count > 1, getattr(argument, "horizon", argument).start_s):
            raise error
        return answer

    monkeypatch.setattr(AggregatorAgent, method, fails)


def test_a_feeder_that_fails_is_reported_and_the_others_finish(two_feeders, tmp_path, monkeypatch, capsys):
    whole = codispatch.run(codispatch.load_study(two_feeders))
    failing(monkeypatch, "run_steps", ZeroDivisionError("no luck"), lambda cars, time_s: cars and time_s == NOON_S)
    assert main(["run", str(two_feeders), "--out", str(tmp_path / "out")]) == 1
    assert "Error: 1 of 2 feeders failed" in capsys.readouterr().err
    results = codispatch.load_results(tmp_path / "out")
    assert results.summary["failed"] == {
        "f1": {"from": "2025-06-03T10:00:00+00:00", "error": "ZeroDivisionError: no luck"}
    }
    assert warned(results, "f1 failed: ZeroDivisionError: no luck. From 2025-06-03 12:00 on")
    assert not warned(results, "diverged")
    page = (tmp_path / "out" / "report.html").read_text()
    assert (results.summary["diverged_steps"], "flow diverged at" in page, "1 feeder failed." in page) == (
        0,
        False,
        True,
    )
    for table, power in (("feeders", "actual_kw"), ("devices", "power_kw")):
        rows, expected = getattr(results, table), getattr(whole, table)
        lost = (rows.feeder == "f1") & (rows.time >= local("2025-06-03 12:00"))
        pd.testing.assert_frame_equal(rows[~lost], expected[~lost], check_exact=True)
        assert rows[power].isna().tolist() == lost.tolist()
    assert results.summary["feeders"]["f0"] == whole.summary["feeders"]["f0"] | {
        key: results.summary["feeders"]["f0"][key]
        for key in ("tracking_ratio", "uncontrolled")  # By the tolerance.
    }
    assert (results.sessions.ended.tolist(), results.sessions.delivered_kwh.isna().tolist()) == (
        [True, False],
        [False, True],
    )


def test_a_feeder_without_a_first_plan_stays_failed_on_resuming_and_spoils_a_variant(
    two_feeders, tmp_path, monkeypatch
):
    study = codispatch.load_study(two_feeders)
    monkeypatch.setattr(run_directory, "MOST_APART_S", 0)
    with monkeypatch.context() as patch:
        failing(patch, "plan", SolveError("It is infeasible."), lambda cars, time_s: cars)
        expected = codispatch.run(study)
        with sweep.sweep(study, None, id) as run_variants:
            ((_, outcome),) = run_variants([sweep.prepare_variant(study)])
            assert str(outcome.error) == "f1 failed: It is infeasible."
        failing(patch, "run_steps", KeyboardInterrupt, lambda cars, time_s: time_s == NOON_S)
        with pytest.raises(KeyboardInterrupt):
            codispatch.run(study, out=tmp_path / "out")
    assert expected.summary["feeders"]["f1"]["mismatch_kwh"] is None
    assert_same_results(expected, codispatch.run(study, out=tmp_path / "out", resume=True))


def test_if_all_feeders_fail_it_is_an_error(two_feeders, tmp_path, monkeypatch):
    failing(monkeypatch, "plan", SolveError("It is infeasible."), lambda cars, time_s: cars or time_s == NOON_S)
    with pytest.raises(SolveError, match="It is infeasible"):
        codispatch.run(codispatch.load_study(two_feeders), out=tmp_path / "out")
    assert not (tmp_path / "out" / "summary.json").exists()


def test_a_round_is_done_again_a_bounded_number_of_times(scene, tmp_path, monkeypatch):
    undisturbed, losses = scene.run(LOAD, battery(), **KEYS), [True] * (ATTEMPTS - 1)
    lost = ActorLostError("An actor died.")
    failing(monkeypatch, "run_steps", lost, lambda _, time_s: time_s == NOON_S and losses and losses.pop())
    assert_same_results(undisturbed, scene.run(LOAD, battery(), **KEYS))
    assert not losses
    losses += [True] * (ATTEMPTS + 1)
    with pytest.raises(ClusterError, match=r"An actor died\. That is 4 losses in one round.*same command goes on"):
        scene.run(LOAD, battery(), out=tmp_path / "out", **KEYS)
    assert len(losses) == 1


@pytest.mark.parametrize(("kind", "words"), [("closed", "refused"), ("silent", "timed out"), ("other", "another kind")])
def test_an_address_without_ray_is_a_clear_error(monkeypatch, kind, words):
    def answer():
        with server.accept()[0] as line, suppress(OSError):
            line.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")
            while line.recv(99):
                pass

    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        if kind != "closed":
            server.listen()
        if kind == "silent":
            monkeypatch.setattr(ray_start, "CONNECT_S", 0.2)
        if kind == "other":
            threading.Thread(target=answer, daemon=True).start()
        address = f"127.0.0.1:{server.getsockname()[1]}"
        with (
            pytest.raises(ClusterError, match=f"No Ray cluster answers at {address} .*{words}"),
            ray_start.joined_ray(address),
        ):
            pytest.fail("it joined")
