"""The table of coordinates from which the report draws its map."""

from collections.abc import Sequence

import pandas as pd

from codispatch.agents.config import Feeder
from codispatch.grid.geometry import geometry_of
from codispatch.model.schema.networks import as_networks
from codispatch.model.schema.study import Study


def geometry_table(study: Study, feeders: Sequence[Feeder]) -> pd.DataFrame | None:
    """A row for each point of each line in use, and of each slack. None for one feeder, or if no line has a place."""
    if len(feeders) < 2:
        return None
    nets = {id(own.reference.net): own.reference.net for own in feeders if own.reference}
    names = dict(zip(nets, (network.label for network in as_networks(study.network)), strict=True))
    places, rows, slacks = {key: geometry_of(net) for key, net in nets.items()}, [], set()
    for feeder in feeders:
        assert feeder.reference is not None
        key, slack, trunk = id(feeder.reference.net), f"ext_grid {feeder.reference.ext_grid}", feeder.trunk
        parts = [("feeder", feeder.name, feeder.wiring.network.elements.name.tolist())]
        if (key, slack) not in slacks:
            slacks.add((key, slack))
            parts += [("trunk", trunk.name, trunk.wiring.network.elements.name.tolist())] if trunk else []
            parts.append(("slack", (trunk or feeder).name, [slack]))
        for kind, name, elements in parts:
            rows += [(names[key], kind, name, own, *point) for own in elements for point in places[key].get(own, [])]
    table = pd.DataFrame(rows, columns=["network", "kind", "name", "element", "x", "y"])
    return table if (table.kind != "slack").any() else None
