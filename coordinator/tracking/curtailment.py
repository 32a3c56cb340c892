"""How much of the PV that a tick curtails is needed to keep a limit, whichever tracker chose it."""

import numpy as np

from codispatch.coordinator.network_limits import LinearisedLimits
from codispatch.model.arrays import FloatArray, ratio
from codispatch.model.grid_model import GridModel
from codispatch.model.limits import Connection
from codispatch.model.ports import Ports

# Plans and the safety filter stay a little inside the network's limits, so one that is this near counts as binding.
_BINDING_PU = 4e-5
_BINDING_KVA = 0.4


def share_for_limits(grid: GridModel, ports: Ports, connection: Connection) -> FloatArray:
    """Return the share of each port's curtailment without which a limit would be violated, if all else stayed.

    `grid` is the tick's load flow, and `ports` have the groups' limits net of their loads. The ports under a limit
    take up its headroom in proportion to what they curtail. The share is 0 at a port that curtails no PV.
    """
    power_kw = grid.power_kw
    curtails = ports.curtails(np.arange(len(ports)))
    tightened = grid.tightened(_BINDING_PU, _BINDING_KVA)
    limits = LinearisedLimits.join(
        [
            LinearisedLimits.of_connection(connection, ports, grid.load_and_losses_kw),
            LinearisedLimits.of_groups_and_network(ports, tightened),
        ]
    )
    headroom_kw = limits.flow_kw(power_kw) - limits.lowest_kw
    relief_kw = limits.flow_kw(power_kw * curtails[:, None])
    needed = 1 - ratio(np.clip(headroom_kw, 0, relief_kw), relief_kw, otherwise=1)
    return curtails * (needed * (limits.share > 0)).max(axis=0)
