import pickle

import psutil
import pytest
from numpy.testing import assert_array_equal

import codispatch
from codispatch.agents.build import local_aggregator
from codispatch.agents.island import IslandAgent
from codispatch.agents.runtime.link import LocalLink
from codispatch.agents.runtime.placement import partition_islands, place_islands
from codispatch.agents.runtime.ray_start import embedded_ray
from codispatch.agents.runtime.supervisor import _SupervisedLink
from codispatch.agents.shard import ShardAgent
from codispatch.studies.build.prepare import prepare
from tests.circuits import sossan
from tests.networks import chain, town
from tests.scenes import GARAGE, LOAD, PRICES, ROOF, assert_same_results, battery, operate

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


@pytest.mark.parametrize(
    ("method", "placement"), [("deterministic", "packed"), pytest.param("codistflow", "actors", marks=pytest.mark.slow)]
)
def test_every_placement_gives_the_same_results(scene, ray_running, method, placement):
    keys = {"net": chain(), "days": 2, "step": "1h", "tariff": {"import_per_kwh": PRICES}}
    keys["plan"] = {"method": method, "scenarios": 3, "gate": "6h"}
    assert_same_results(scene.run(*DEVICES, **keys), scene.run(*DEVICES, placement=placement, **keys))


@pytest.mark.slow
def test_shards_are_actors_and_change_no_result(scene, ray_running):
    homes = battery(name="cellars", count=900, capacity_kwh=10, max_power_kw=5)
    keys = {"shards": 3, "tariff": {"import_per_kwh": PRICES}, "limits": {"import_kw": 1000}, "step": "1h"}
    inline = scene.run(LOAD, GARAGE, homes, **keys)
    assert_same_results(inline, scene.run(LOAD, GARAGE, homes, placement="packed", workers=3, **keys))
    prepared = prepare(codispatch.load_study(scene.folder / "study.yaml"))
    with place_islands(prepared.feeders_by_island, prepared.config, "packed", workers=3) as islands:
        islands.ask_all(IslandAgent.checkpoint)
        assert list(actors().values()).count("ray::ShardAgent") == 3


@pytest.mark.slow
def test_a_fleet_at_the_limits_of_its_grid_gives_the_same_results_on_ray(scene, ray_running):
    homes = battery(name="cellars", bus=[1, 2, 3], count=30, capacity_kwh=100, max_power_kw=50)
    keys = {"net": chain(rating_ka=0.095), "shards": 2, "step": "1h", "tariff": {"import_per_kwh": PRICES}}
    keys |= {"plan": {"method": "codistflow", "scenarios": 3}, "forecast": "arma", "replan": {"every": "12h"}}
    inline = scene.run(*DEVICES, homes, **keys)
    assert inline.feeders.max_loading_percent.max() == pytest.approx(100, abs=0.01)
    assert_same_results(inline, scene.run(*DEVICES, homes, placement="packed", workers=2, **keys))


@pytest.mark.slow
def test_circuits_and_generators_give_the_same_results_as_actors(scene, ray_running):
    turbine = {"kind": "generator", "name": "turbine", "max_power_kw": 30, "cost_per_kwh": 0.1, "count": 2}
    keys = {"plan": "commitment", "track": "mpc", "step": "1h", "tick": "30min", "replan": {"when": "alert"}}
    devices = LOAD, sossan(count=2), turbine
    assert_same_results(scene.run(*devices, **keys), scene.run(*devices, placement="actors", **keys))


def test_no_message_of_a_shard_grows_with_its_devices(scene, monkeypatch):
    def largest_message(count):
        sizes, send = [], LocalLink.send

        def measured(link, method, *args, **kwargs):
            answer = send(link, method, *args, **kwargs)
            accounts = ShardAgent.energies_kwh, ShardAgent.dump  # The final one, and a checkpoint's.
            if isinstance(link.agent, ShardAgent) and method not in accounts:
                sizes.append(len(pickle.dumps((args, kwargs, answer()))))
            return answer

        path = scene.write(LOAD, battery(count=count), shards=2, results={"devices": False}, step="1h")
        with monkeypatch.context() as patch:
            patch.setattr(LocalLink, "send", measured)
            codispatch.run(codispatch.load_study(path))
        return max(sizes)

    assert largest_message(4000) < largest_message(40) + 100


def test_each_agent_is_an_actor_and_all_listen_on_loopback_only(scene, ray_running):
    prepared = prepare(codispatch.load_study(scene.write(*DEVICES, net=chain())))
    with place_islands(prepared.feeders_by_island, prepared.config, "actors") as islands:
        islands.ask_all(IslandAgent.checkpoint)
        roles = list(actors().values())
        expected = {"Battery": 2, "Charger": 3, "PV": 1, "Load": 1, "Island": 1, "Grid": 1}
        assert {role: roles.count(f"ray::{role}Agent") for role in expected} == expected
        processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
        sockets = [
            socket for socket in psutil.net_connections() if socket.pid in {process.pid for process in processes}
        ]
        assert any(socket.status == "LISTEN" for socket in sockets)
        hosts = {address.ip for socket in sockets for address in (socket.laddr, socket.raddr) if address}
        assert hosts <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
        assert not any("dashboard.py" in " ".join(p.cmdline()) for p in processes if p.status() != "zombie")


@pytest.mark.slow
def test_islands_share_the_workers_at_one_call_a_round_and_change_no_result(scene, ray_running, monkeypatch):
    devices = LOAD | {"bus": "loads"}, battery(bus="loads")
    keys = {"net": town(3, 1, 2, 1), "step": "1h", "replan": {"every": "12h"}}
    inline, calls, send = scene.run(*devices, **keys), [], _SupervisedLink.send

    def counted(link, call, method, arguments):
        calls.append((method.__name__, list(arguments)))
        return send(link, call, method, arguments)

    monkeypatch.setattr(_SupervisedLink, "send", counted)
    assert_same_results(inline, scene.run(*devices, placement="packed", workers=2, **keys))
    assert sorted(islands for method, islands in calls if method == "advance") == [[0, 3]] * 2 + [[1, 2]] * 2


@pytest.mark.parametrize(
    ("work", "workers", "partition"),
    [([1, 1, 1, 3], 2, [[3], [0, 1, 2]]), ([2, 5], 4, [[1], [0]]), ([4, 3, 2, 1], 1, [[0, 1, 2, 3]])],
)
def test_islands_are_partitioned_by_their_work(work, workers, partition):
    assert partition_islands(work, workers) == partition


def test_fresh_agents_go_on_from_a_state(scene):
    prepared = prepare(codispatch.load_study(scene.write(*DEVICES, net=chain())))
    morning, afternoon = (prepared.config.timeline.window(first, 24) for first in (0, 24))

    agent, successor = (local_aggregator(prepared.feeders[0], prepared.config) for _ in range(2))
    agent.plan(prepared.rounds[0])
    operate(agent, morning)
    noon = pickle.dumps(agent.dump())
    expected = operate(agent, afternoon).metered.power_kw
    for aggregator in (agent, successor):
        aggregator.load(pickle.loads(noon))
        assert_array_equal(operate(aggregator, afternoon).metered.power_kw, expected)
