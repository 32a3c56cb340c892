"""The tracker `mpc`. The problem of each battery's circuit is solved in its shard."""

from functools import reduce
from operator import add

import numpy as np

from codispatch.agents.control.battery_controllers import Effort
from codispatch.agents.control.tick import Decision, Tick
from codispatch.agents.control.trackers import Tracker
from codispatch.agents.runtime.link import ask_all
from codispatch.agents.shard import ShardAgent
from codispatch.model.arrays import FloatArray
from codispatch.model.grid_model import GridModel
from codispatch.model.limits import POWER_TOLERANCE_KW, Connection
from codispatch.model.schema.methods import MpcOptions


class Mpc(Tracker):
    _options: MpcOptions

    def decide(self, tick: Tick, target_kva: complex, recent_levels: FloatArray) -> Decision:
        """Each circuit takes its share of the mean by its own best path, unless that would pass a limit of the grid."""
        flat, shards = super().decide(tick, target_kva, recent_levels), tick.team.shards
        if not tick.span.mpc_rated_kw or tick.rest.steps == 1:
            return flat
        spare = flat.missing_kw / tick.span.mpc_rated_kw
        effort = Effort(self._options.solver, self._options.time_limit_s)
        found = ask_all(shards, ShardAgent.hold_first_moves, flat.command, spare, tick.rest.steps, effort)
        held, ahead_kw = (reduce(add, column) for column in zip(*found, strict=True))
        shaped = tick.decide(held, flat.target_kva + ahead_kw)
        if _no_further_out(shaped.grid, flat.grid, tick.limit):
            return shaped
        ask_all(shards, ShardAgent.release)
        return flat


def _no_further_out(grid: GridModel, than: GridModel, limit: Connection) -> bool:
    """Of the network's limits and the connection's."""
    own_kw, other_kw = (one.import_kva[0].real for one in (grid, than))
    least_kw, most_kw = min(other_kw, -limit.export_kw), max(other_kw, limit.import_kw)
    within = least_kw - POWER_TOLERANCE_KW <= own_kw <= most_kw + POWER_TOLERANCE_KW
    return bool(within and (grid.excess_kw() <= np.maximum(than.excess_kw(), 0)).all())
