"""The tracker `mpc`: the shrinking-horizon model predictive control of Sossan et al. (2016).

Each battery's problem is solved in its shard, by `battery_controllers`.
"""

from dataclasses import replace

import numpy as np

from codispatch.agents.control.battery_controllers import SolverOptions
from codispatch.agents.control.direct import Tracker
from codispatch.agents.control.observation import Decision, Observation
from codispatch.model.grid_model import GridModel
from codispatch.model.limits import POWER_TOLERANCE_KW, Connection
from codispatch.model.schema.methods import MpcOptions


class BatteryMpcTracker(Tracker):
    """Each equivalent-circuit battery delivers its part of the step's energy along the path that its MPC finds."""

    _options: MpcOptions

    def decide(self, observation: Observation, target_kva: complex) -> Decision:
        """Divide the target as `direct` does, and then fix each battery at its MPC's first move.

        If those moves would violate a limit of the grid further, the flat decision of `direct` stands.
        """
        flat = self.decide_directly(observation, target_kva)
        rated_kw = observation.fleet.power_range.mpc_rated_kw
        ticks = observation.ticks_left.steps
        if not rated_kw or ticks == 1:
            return flat
        options = SolverOptions(self._options.solver, self._options.time_limit_s)
        fleet, ahead_kw, events = flat.fleet.with_mpc_moves(flat.command, flat.missing_kw / rated_kw, ticks, options)
        shaped = observation.redispatch(replace(flat, target_kva=flat.target_kva + ahead_kw), fleet)
        chosen = shaped if _violates_no_more(shaped.grid, flat.grid, observation.limit) else flat
        return replace(chosen, events=shaped.events | events)


def _violates_no_more(grid: GridModel, than: GridModel, limit: Connection) -> bool:
    """Return whether one load flow passes no limit of the network or the connection by more than another does."""
    least_kw = min(than.import_kva[0].real, -limit.export_kw)
    most_kw = max(than.import_kva[0].real, limit.import_kw)
    within = least_kw - POWER_TOLERANCE_KW <= grid.import_kva[0].real <= most_kw + POWER_TOLERANCE_KW
    return bool(within and (grid.excess_kw() <= np.maximum(than.excess_kw(), 0)).all())
