"""On a Ray cluster of a head and two worker nodes, all on this machine."""

import json
import os
import re
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from pathlib import Path

import psutil
import pytest

import codispatch
from codispatch.agents.runtime.ray_start import NODE_OPTIONS, lean_start, on_loopback, reserved_port, running_ray
from codispatch.cli.main import main
from codispatch.model.errors import ClusterError
from tests.gates import Gate, gated, wait_until
from tests.networks import town
from tests.scenes import LOAD, PRICES, assert_same_results, battery, local

DEVICES = LOAD | {"bus": "loads"}, battery(bus="loads")
KEYS = {"step": "1h", "replan": {"every": "6h"}, "tariff": {"import_per_kwh": PRICES}}
ROOT = Path(__file__).parents[3]
RUN = import_module("codispatch.studies.run")

# Ray leaves its log files open, and warns of its own future defaults.
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings(
        "ignore::ResourceWarning", "ignore::FutureWarning:ray", "ignore::pytest.PytestUnraisableExceptionWarning"
    ),
]


class Nodes:
    def __init__(self, stack):
        from ray.cluster_utils import Cluster

        self._stack, self.cluster = stack, Cluster(shutdown_at_exit=False)
        stack.callback(self.cluster.shutdown)
        for cpus in (0, 1, 1):
            self.add(cpus)
        self.address = self.cluster.address

    def add(self, cpus):
        with lean_start(self._stack.enter_context(reserved_port())):
            self.cluster.add_node(num_cpus=cpus, memory=2**30, **NODE_OPTIONS)

    def processes(self):
        nodes = self.cluster.list_all_nodes()
        roots = [
            psutil.Process(info.process.pid) for node in nodes for kind in node.all_processes.values() for info in kind
        ]
        return [process for root in roots for process in (root, *root.children(recursive=True))]

    def actor(self, role):
        (process,) = (process for process in self.processes() if title(process).startswith(f"ray::{role}Agent"))
        return process


@pytest.fixture(scope="module")
def nodes():
    with on_loopback(), pytest.MonkeyPatch.context() as patch, ExitStack() as stack:
        patch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)  # The actors need the gates.
        yield Nodes(stack)


def title(process):
    with suppress(psutil.Error):
        return " ".join(process.cmdline())
    return ""


def at(clock):
    return int(local(f"2025-06-03 {clock}").timestamp())


def kill(process):
    process.kill()
    wait_until(lambda: not title(process))


@contextmanager
def striking(monkeypatch, folder, strikes):
    """Each strike is called, with the gate's visitor, while the run is held in the middle of its step."""
    gates = {Gate(folder, at(clock)): strike for clock, strike in strikes.items()}
    monkeypatch.setattr(RUN, "prepare", gated(RUN.prepare, folder, [gate.time_s for gate in gates]))
    ended = []

    def attend():
        try:
            for gate, strike in gates.items():
                wait_until(lambda gate=gate: gate.visits() or ended)
                strike(*gate.visits())
                gate.open()
        finally:
            for gate in gates:
                gate.open()

    with ThreadPoolExecutor() as pool:
        attending = pool.submit(attend)
        try:
            yield
        finally:
            ended.append(True)
        attending.result()
    assert [len(gate.visits()) for gate in gates] == [2] * len(gates)  # Each step was begun, and then done again.


def test_a_killed_device_island_and_grid_actor_change_no_result(scene, nodes, monkeypatch, caplog):
    undisturbed = scene.run(*DEVICES, net=town(1), **KEYS)
    roles = {"03:00": "Battery", "09:00": "Island", "21:00": "Grid"}
    strikes = {clock: lambda _, role=role: kill(nodes.actor(role)) for clock, role in roles.items()}
    with striking(monkeypatch, scene.folder, strikes):
        disturbed = scene.run(*DEVICES, net=town(1), placement="actors", address=nodes.address, **KEYS)
    assert re.findall(r"An actor died \((\w+)\)", caplog.text) == list(roles.values())
    assert_same_results(undisturbed, disturbed)


def test_a_frozen_actor_and_a_lost_node_change_no_result(scene, nodes, monkeypatch, caplog):
    monkeypatch.setattr("codispatch.agents.runtime.supervisor.SILENCE_S", 2.0)
    monkeypatch.setattr("codispatch.agents.runtime.supervisor.HEARTBEAT_S", 0.5)
    undisturbed, frozen, hosts = scene.run(*DEVICES, net=town(2, 1, 1), **KEYS), [], set()

    def freeze(visitor):
        hosts.update(
            process.parent().pid for process in nodes.processes() if title(process).startswith("ray::IslandAgent")
        )
        frozen.append(psutil.Process(visitor["pid"]))
        frozen[0].suspend()

    def lose_the_node(visitor):
        (node,) = (node for node in nodes.cluster.worker_nodes if node.node_id == visitor["node"])
        nodes.cluster.remove_node(node, allow_graceful=False)
        with suppress(psutil.NoSuchProcess):  # A machine that fails takes its actors with it at once.
            kill(psutil.Process(visitor["pid"]))

    try:
        with striking(monkeypatch, scene.folder, {"09:00": freeze, "15:00": lose_the_node}):
            disturbed = scene.run(*DEVICES, net=town(2, 1, 1), placement="packed", address=nodes.address, **KEYS)
        wait_until(lambda: not title(frozen[0]))
    finally:
        for process in filter(title, frozen):
            process.kill()
        if len(nodes.cluster.worker_nodes) < 2:
            nodes.add(1)
    assert len(hosts) == 2  # A worker on each node.
    assert re.findall(r"An actor (froze|died)", caplog.text) == ["froze", "died"]
    assert_same_results(undisturbed, disturbed)


def test_an_actor_that_is_too_busy_to_answer_has_until_the_deadline(nodes, monkeypatch):
    from codispatch.agents.runtime import supervisor
    from codispatch.agents.runtime.nodes import ClusterNodes

    monkeypatch.setattr(supervisor, "SILENCE_S", 0.5)
    monkeypatch.setattr(supervisor, "HEARTBEAT_S", 0.2)
    with running_ray(nodes.address):
        ray_nodes, probes = ClusterNodes(nodes.address), []
        uses_cpu, monitor = ray_nodes.uses_cpu, supervisor.Supervisor(ray_nodes)

        def probe(*actor):
            probes.append(uses_cpu(*actor))
            monitor._groups[0].calls = {
                call: (link, 0) for call, (link, _) in monitor._groups[0].calls.items()
            }  # Time is up.
            return probes[-1]

        (link,) = monitor.ensure_groups(1, lambda _, group: group.start_leader("Busy", range(10**13), feeders=1))
        assert psutil.pid_exists(monitor._groups[0].actors[0].pid)  # Before the call can keep it from telling.
        monkeypatch.setattr(ray_nodes, "uses_cpu", probe)
        with pytest.raises(ClusterError, match=r"An actor \(Busy\) took more than 3600 s"):
            link.send(range.count, 0.5)()  # It never lets go of Python's lock.
        monitor.end()
    assert probes == [True]


def test_a_run_whose_driver_is_killed_is_resumed_on_other_workers(scene, nodes, monkeypatch):
    undisturbed = scene.run(*DEVICES, net=town(2, 1), **KEYS)
    command = ["run", str(scene.folder / "study.yaml"), "--out", str(scene.folder / "out"), "--address", nodes.address]
    command += ["--set", "placement=packed"]
    earlier, gate = Gate(scene.folder, at("09:00")), Gate(scene.folder, at("15:00"))
    earlier.open()
    program = (
        "import sys; from codispatch.cli.main import main; from codispatch.studies import run;"
        "from codispatch.studies.storage import run_directory; run_directory.MOST_APART_S = 0;"
        "from tests.gates import gated;"
        f"run.prepare = gated(run.prepare, {str(scene.folder)!r}, {[earlier.time_s, gate.time_s]}); main(sys.argv[1:])"
    )
    with subprocess.Popen([sys.executable, "-c", program, *command, "--set", "workers=1"]) as driver:
        try:
            wait_until(lambda: gate.visits() or driver.poll() is not None)
            actor = psutil.Process(gate.visits()[0]["pid"])
        finally:
            driver.kill()
    assert driver.returncode == -signal.SIGKILL
    wait_until(lambda: not title(actor))  # The cluster is not left with the dead driver's actors.
    assert not (scene.folder / "out" / "summary.json").exists()
    monkeypatch.setattr(RUN, "prepare", gated(RUN.prepare, scene.folder, [earlier.time_s, gate.time_s]))
    assert main([*command, "--set", "workers=2", "--resume"]) == 0
    assert (len(earlier.visits()), len(gate.visits())) == (1, 2)
    assert_same_results(undisturbed, codispatch.load_results(scene.folder / "out"))


def test_scale_measures_on_the_clusters_cores(nodes, tmp_path):
    sizes = ["--feeders", "2", "--devices", "8", "--workers", "1,3"]
    assert main(["scale", "--out", str(tmp_path), "--address", nodes.address, *sizes]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["cluster"], summary["cores"], summary["failed"]) == (True, 2, [])


def test_too_few_cpus_or_too_little_memory_is_a_clear_error(scene, nodes):
    with pytest.raises(ClusterError, match=r"has 2 CPUs, too few for 3 workers\. Add nodes, or lower `workers`"):
        scene.run(*DEVICES, net=town(1, 1, 1), placement="packed", workers=3, address=nodes.address)
    with pytest.raises(ClusterError, match=r"offers 2\.0 GiB of memory, and this study's actors need at least 4\."):
        scene.run(LOAD, battery(count=900_000), placement="packed", address=nodes.address)


def test_other_versions_are_a_clear_error(scene, nodes, monkeypatch):
    (newer := scene.folder / "codispatch-9.9.dist-info").mkdir()
    (newer / "METADATA").write_text("Name: codispatch\nVersion: 9.9\n")
    with monkeypatch.context() as patch:
        patch.syspath_prepend(scene.folder)
        with pytest.raises(ClusterError, match=r"on its node 127\.0\.0\.1: codispatch \S+ \(here 9\.9\)\. Install"):
            scene.run(LOAD, placement="packed", address=nodes.address)
    monkeypatch.setattr("ray.__version__", "2.0.0")
    with pytest.raises(ClusterError, match=r"Version mismatch.*Ray: 2\.0\.0.*Install the same Ray"):
        scene.run(LOAD, placement="packed", address=nodes.address)


def test_a_wrong_token_is_a_clear_error(scene, nodes):
    command = ["run", scene.write(LOAD, placement="packed"), "--out", scene.folder / "out", "--address", nodes.address]
    ended = subprocess.run(
        [sys.executable, "-m", "codispatch", *command],
        env=os.environ | {"RAY_AUTH_TOKEN": "0" * 64},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert (ended.returncode, "Traceback" in ended.stderr) == (1, False)
    assert ended.stderr.endswith("RAY_AUTH_TOKEN to the cluster's token.\n")


def test_the_nodes_use_loopback_only(nodes):
    pids = {process.pid for process in nodes.processes()}
    sockets = [socket for socket in psutil.net_connections() if socket.pid in pids]
    hosts = {address.ip for socket in sockets for address in (socket.laddr, socket.raddr) if address}
    assert set() < hosts <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
    assert not any("dashboard.py" in title(process) for process in nodes.processes())
