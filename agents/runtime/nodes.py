"""The nodes of a Ray cluster: what they offer, whether they run our versions, and which one takes the next actor."""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from codispatch.agents.runtime.actor import LOST
from codispatch.model.errors import ClusterError

ANSWER_S = 60.0
"""For a node to start a process and answer a question."""

_SHARED = ("codispatch", "numpy", "pandas", "pandapower")  # Their objects travel between the nodes.


class Nodes:
    def __init__(self, address: str | None) -> None:
        """Without an address, the Ray is this program's own: it has our versions, and takes any number of workers."""
        self._address, self._checked, self._silent = address, set[str](), set[str]()
        self._name = f"The Ray cluster at {address}" if address else "The Ray cluster"

    def cpus(self) -> int:
        return max(int(sum(node["Resources"]["CPU"] for node in self._usable())), 1)

    def require(self, *, workers: int = 0, memory_b: float = 0) -> None:
        nodes = self._usable()
        if not self._address:
            return
        if workers > (cpus := self.cpus()):
            raise ClusterError(
                f"{self._name} has {cpus} CPU{'s' * (cpus > 1)}, too few for {workers} workers. Add nodes, or lower "
                "`workers`."
            )
        if memory_b > (offered_b := sum(node["Resources"].get("memory", 0) for node in nodes)):
            raise ClusterError(
                f"{self._name} offers {offered_b / 2**30:,.1f} GiB of memory, and this study's actors need at least "
                f"{memory_b / 2**30:,.1f}. Add nodes, or lower `workers`."
            )

    def least_busy(self, busy: Iterable[str], count: int) -> list[str]:
        """A node for each of some more workers, by the CPUs. `busy` has the node of each one that there is."""
        cpus, load, chosen = {own["NodeID"]: own["Resources"]["CPU"] for own in self._usable()}, Counter(busy), []
        for _ in range(count):
            chosen.append(min(cpus, key=lambda node: (load[node] + 1) / cpus[node]))
            load[chosen[-1]] += 1
        return chosen

    def is_working(self, node: str, pid: int) -> bool:
        """Whether a process uses the CPU. A solver that holds Python's lock keeps even a second thread silent."""

        def uses_cpu() -> bool:
            import psutil  # type: ignore[import-untyped]  # Ray brings it.

            try:
                return bool(psutil.Process(pid).cpu_percent(interval=3))  # On a busy node it may get very little.
            except psutil.Error:
                return False

        return bool(self._ask([node], uses_cpu).get(node))

    def doubt(self, nodes: Iterable[str]) -> None:
        """Wait until each has answered or counts as lost. Ray takes a while to notice, and would send actors there."""
        if len(usable := self._usable()) > 1:
            self._ask(list({*nodes} & {own["NodeID"] for own in usable}), lambda: True)

    def _usable(self) -> list[dict[str, Any]]:
        nodes = [own for own in ray.nodes() if own["Alive"] and own["Resources"].get("CPU")]
        if self._address:
            self._check_versions({own["NodeID"]: own["NodeManagerAddress"] for own in nodes})
        if not nodes:
            raise ClusterError(f"{self._name} offers no CPU, so nothing would ever start. Add a worker node.")
        if not (answering := [own for own in nodes if own["NodeID"] not in self._silent]):
            raise ClusterError(f"{self._name} has no node that answers within {ANSWER_S:g} s. Check the nodes' logs.")
        return answering

    def _check_versions(self, hosts: dict[str, str]) -> None:
        names = _SHARED

        def versions() -> dict[str, str]:  # Nested, so that it is sent by value and runs where codispatch is missing.
            from importlib.metadata import distributions

            return {name: next((own.version for own in distributions(name=name)), "none") for name in names}

        new, ours = [node for node in hosts if node not in self._checked], versions()
        for node, theirs in self._ask(new, versions).items():
            if other := [f"{name} {theirs[name]} (here {ours[name]})" for name in names if theirs[name] != ours[name]]:
                raise ClusterError(
                    f"{self._name} has other versions on its node {hosts[node]}: {', '.join(other)}. Install the same "
                    "everywhere, and start Ray there again."
                )
        self._checked.update(new)

    def _ask(self, nodes: list[str], question: Callable[[], Any]) -> dict[str, Any]:
        """A node that gives no answer gets no more actors."""
        if not nodes:
            return {}
        task, answers = ray.remote(num_cpus=0, max_retries=0)(question), {}
        pending = {task.options(scheduling_strategy=on(node)).remote(): node for node in nodes}
        ready, late = ray.wait(list(pending), num_returns=len(pending), timeout=ANSWER_S)
        for own in ready:
            try:
                answers[pending[own]] = ray.get(own)
            except (*LOST, ray.exceptions.TaskUnschedulableError):
                continue  # If the node is gone, Ray now lists it as dead.
        for own in late:
            ray.cancel(own, force=True)
            self._silent.add(pending[own])
        return answers


def on(node: str) -> NodeAffinitySchedulingStrategy:
    """Ray takes no notice of a soft wish for an actor that asks for no CPU."""
    return NodeAffinitySchedulingStrategy(node, soft=False)
