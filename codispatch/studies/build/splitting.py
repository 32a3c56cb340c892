"""Cut a site's islands into the feeders that `split` asks for."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from codispatch.grid.cutting import Cut, cut_island, trunk_above
from codispatch.grid.wiring import Trunk, Wiring
from codispatch.model.ports import Ports
from codispatch.studies.build.assembly import Assembly
from codispatch.studies.build.buses import StudyGrid


@dataclass(frozen=True, eq=False)
class Split:
    """Has a feeder for every part of every island, so that each bus is in one."""

    whole: StudyGrid
    site: StudyGrid
    island: list[int]  # of each feeder
    cuts: list[Cut]

    @classmethod
    def of(cls, whole: StudyGrid, split: Literal["transformer", "feeder"]) -> "Split":
        found = [(number, cut) for number, own in enumerate(whole.networks) for cut in cut_island(own, split)]
        island, cuts = [number for number, _ in found], [cut for _, cut in found]
        unique = max(Counter(cut.name for cut in cuts).values()) == 1
        site = replace(
            whole,
            names=[cut.name if unique else f"{whole.names[number]}/{cut.name}" for number, cut in found],
            networks=[cut.network for cut in cuts],
            references=[whole.references[number] for number in island],
        )
        return cls(whole, site, island, cuts)

    def in_use(self, assemblies: Sequence[Assembly]) -> tuple[StudyGrid, list[Assembly], list[Trunk | None]]:
        """The feeders that have a load or a device, their assemblies and their trunks. The rest joins the trunk.

        An island that has nothing at all keeps one feeder.
        """
        kept: list[list[int]] = [[] for _ in self.whole.names]
        for number, (cut, own) in enumerate(zip(self.cuts, assemblies, strict=True)):
            if own.sources or own.port_of or cut.network.load_kva.any():
                kept[self.island[number]].append(number)
        kept = [own or [self.island.index(island)] for island, own in enumerate(kept)]
        trunks = [self._trunk(island, [self.cuts[number] for number in own]) for island, own in enumerate(kept)]
        numbers, every = [number for own in kept for number in own], self.site
        site = replace(
            every,
            names=[every.names[number] for number in numbers],
            networks=[every.networks[number] for number in numbers],
            references=[every.references[number] for number in numbers],
        )
        return site, [assemblies[number] for number in numbers], [trunks[self.island[number]] for number in numbers]

    def _trunk(self, number: int, cuts: Sequence[Cut]) -> Trunk:
        island = self.whole.networks[number]
        bus_of_node = {node: bus for bus, node in island.node_of_bus.items()}
        heads = Ports.at(np.array([bus_of_node[cut.head] for cut in cuts], dtype=np.int64))
        return Trunk(self.whole.names[number], island, Wiring(trunk_above(island, cuts), (), heads))
