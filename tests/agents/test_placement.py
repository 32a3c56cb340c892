import os
import pickle
import signal

import psutil
import pytest
from numpy.testing import assert_array_equal

import codispatch
from codispatch.agents.aggregator import AggregatorAgent
from codispatch.agents.cluster import embedded_ray
from codispatch.agents.placement import placed
from codispatch.model.errors import ClusterError
from codispatch.studies.prepare import prepare
from tests.networks import chain
from tests.scenes import GARAGE, LOAD, PRICES, ROOF, assert_same_results, battery

DEVICES = (LOAD | {"bus": 3}, ROOF | {"bus": 2}, GARAGE | {"bus": 3}, battery(bus=[1, 3]))

# Ray leaves its log files open, and warns of its own future defaults.
pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::FutureWarning:ray", "ignore::pytest.PytestUnraisableExceptionWarning"
)


@pytest.fixture(scope="module")
def ray_running():
    with embedded_ray():
        yield


def actors():
    titles = {
        child: " ".join(child.cmdline())
        for child in psutil.Process().children(recursive=True)
        if child.status() != "zombie"
    }
    return {child: title.split()[0].split(".")[0] for child, title in titles.items() if title.startswith("ray::")}


@pytest.mark.parametrize("method", ["deterministic", "codistflow"])
def test_every_placement_gives_the_same_results(scene, ray_running, method):
    keys = {"net": chain(), "days": 2, "step": "1h", "tariff": {"import_per_kwh": PRICES}}
    keys["plan"] = {"method": method, "scenarios": 3, "gate": "6h"}
    inline = scene.run(*DEVICES, **keys)
    for placement in ("actors", "packed"):
        assert_same_results(inline, scene.run(*DEVICES, placement=placement, **keys))


def test_each_agent_is_an_actor_and_all_listen_on_loopback_only(scene, ray_running):
    prepared = prepare(codispatch.load_study(scene.write(*DEVICES, net=chain())))
    with placed(prepared.feeders, prepared.control, "actors", None):
        roles = list(actors().values())
        expected = {"Battery": 2, "Charger": 3, "PV": 1, "Load": 1, "Aggregator": 1, "Grid": 1}
        assert {role: roles.count(f"ray::{role}Agent") for role in expected} == expected
        processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
        sockets = [
            socket for socket in psutil.net_connections() if socket.pid in {process.pid for process in processes}
        ]
        assert any(socket.status == "LISTEN" for socket in sockets)
        hosts = {address.ip for socket in sockets for address in (socket.laddr, socket.raddr) if address}
        assert hosts <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
        assert not any("dashboard.py" in " ".join(p.cmdline()) for p in processes if p.status() != "zombie")


def test_a_dead_actor_is_a_clear_error(scene, ray_running):
    prepared = prepare(codispatch.load_study(scene.write(LOAD, battery())))
    with placed(prepared.feeders, prepared.control, "actors", None) as (aggregator,):
        for process in (process for process, role in actors().items() if role == "ray::BatteryAgent"):
            os.kill(process.pid, signal.SIGKILL)
        with pytest.raises(ClusterError, match="A Battery actor died"):
            aggregator.send(AggregatorAgent.initial_state)()


def test_fresh_agents_go_on_from_a_state(scene):
    prepared = prepare(codispatch.load_study(scene.write(*DEVICES, net=chain())))
    morning, afternoon = (prepared.control.timeline.window(first, 24) for first in (0, 24))

    def fresh():
        with placed(prepared.feeders, prepared.control, "inline", None) as (aggregator,):
            return aggregator.agent

    agent = fresh()
    noon, _ = agent.operate(agent.plan(agent.initial_state(), prepared.rounds[0]), morning)
    kept = pickle.dumps(noon)
    slots = [
        agent.operate(noon, afternoon)[1],
        agent.operate(noon, afternoon)[1],
        fresh().operate(pickle.loads(kept), afternoon)[1],
    ]
    for slot in slots[1:]:
        assert_array_equal(slot.metered.power_kw, slots[0].metered.power_kw)
