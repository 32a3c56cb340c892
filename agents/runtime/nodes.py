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

_SHARED_PACKAGES = ("codispatch", "numpy", "pandas", "pandapower")  # Their objects travel between the nodes.


class ClusterNodes:
    """The nodes that can take actors."""

    def __init__(self, address: str | None) -> None:
        """Without an address, Ray is embedded: it has our versions, and takes any number of workers."""
        self._address = address
        self._checked: set[str] = set()  # the nodes whose versions have been compared
        self._silent: set[str] = set()
        self._name = f"The Ray cluster at {address}" if address else "The Ray cluster"

    def cpus(self) -> int:
        """Return how many CPUs the usable nodes offer."""
        return max(int(sum(node["Resources"]["CPU"] for node in self._usable())), 1)

    def require(self, *, workers: int = 0, memory_b: float = 0) -> None:
        """Raise `ClusterError` if a joined cluster has too few CPUs or too little memory."""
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
        """Choose a node for each of some more workers, in proportion to CPUs. `busy` has each existing one's node."""
        cpus = {node["NodeID"]: node["Resources"]["CPU"] for node in self._usable()}
        load = Counter(busy)
        chosen = []
        for _ in range(count):
            chosen.append(min(cpus, key=lambda node: (load[node] + 1) / cpus[node]))
            load[chosen[-1]] += 1
        return chosen

    def uses_cpu(self, node: str, pid: int) -> bool:
        """Return whether a process uses the CPU. A solver that holds Python's lock silences even a second thread."""

        def probe() -> bool:
            import psutil  # type: ignore[import-untyped]  # Ray brings it.

            try:
                return bool(psutil.Process(pid).cpu_percent(interval=3))  # On a busy node it may get very little.
            except psutil.Error:
                return False

        return bool(self._ask([node], probe).get(node))

    def check_alive(self, nodes: Iterable[str]) -> None:
        """Wait until each node answers or counts as lost. Ray is slow to notice a loss, and would send actors there."""
        if len(usable := self._usable()) > 1:
            self._ask(list({*nodes} & {node["NodeID"] for node in usable}), lambda: True)

    def _usable(self) -> list[dict[str, Any]]:
        nodes = [node for node in ray.nodes() if node["Alive"] and node["Resources"].get("CPU")]
        if self._address:
            self._check_versions({node["NodeID"]: node["NodeManagerAddress"] for node in nodes})
        if not nodes:
            raise ClusterError(f"{self._name} offers no CPU, so nothing would ever start. Add a worker node.")
        if not (answering := [node for node in nodes if node["NodeID"] not in self._silent]):
            raise ClusterError(f"{self._name} has no node that answers within {ANSWER_S:g} s. Check the nodes' logs.")
        return answering

    def _check_versions(self, hosts: dict[str, str]) -> None:
        names = _SHARED_PACKAGES

        def versions() -> dict[str, str]:  # Nested, so that it is sent by value and runs where codispatch is missing.
            from importlib.metadata import distributions

            return {name: next((dist.version for dist in distributions(name=name)), "none") for name in names}

        new = [node for node in hosts if node not in self._checked]
        ours = versions()
        for node, theirs in self._ask(new, versions).items():
            if other := [f"{name} {theirs[name]} (here {ours[name]})" for name in names if theirs[name] != ours[name]]:
                raise ClusterError(
                    f"{self._name} has other versions on its node {hosts[node]}: {', '.join(other)}. Install the same "
                    "everywhere, and start Ray there again."
                )
        self._checked.update(new)

    def _ask(self, nodes: list[str], question: Callable[[], Any]) -> dict[str, Any]:
        """Run a function on each of some nodes, and return the answers. A node that gives none gets no more actors."""
        if not nodes:
            return {}
        task = ray.remote(num_cpus=0, max_retries=0)(question)
        answers = {}
        pending = {task.options(scheduling_strategy=on_node(node)).remote(): node for node in nodes}
        ready, late = ray.wait(list(pending), num_returns=len(pending), timeout=ANSWER_S)
        for call in ready:
            try:
                answers[pending[call]] = ray.get(call)
            except (*LOST, ray.exceptions.TaskUnschedulableError):
                continue  # If the node is gone, Ray now lists it as dead.
        for call in late:
            ray.cancel(call, force=True)
            self._silent.add(pending[call])
        return answers


def on_node(node: str) -> NodeAffinitySchedulingStrategy:
    """Return the strategy that binds an actor to a node. Ray ignores a soft wish for one that asks for no CPU."""
    return NodeAffinitySchedulingStrategy(node, soft=False)
