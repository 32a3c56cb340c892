"""The peak that the month is likely to bring, whatever the batteries do.

Batteries that defend a lower one on a mild day gain nothing. And if they run empty, the whole load becomes the peak.
"""

from collections.abc import Sequence

import numpy as np

from codispatch.coordinator.dispersion.ev_peak import least_peak_kw
from codispatch.forecast.past import total_kw
from codispatch.model.flexibility import Flexibility
from codispatch.model.forecast import SourceHistory
from codispatch.model.timeline import DAY_S, Timeline

_PAST_DAYS = 28


def likely_peak_kw(sources: Sequence[SourceHistory], horizon: Timeline, batteries: Flexibility) -> float:
    """Return the lowest peak that the batteries could have held over the last four weeks."""
    steps = _PAST_DAYS * DAY_S // horizon.step_s
    load_kw = np.nan_to_num(total_kw(sources, horizon.window(-steps, steps)))
    load_kwh = horizon.step_h * np.append(0, load_kw.cumsum())
    usable_kwh = batteries.efficiency @ (batteries.energy_max_kwh - batteries.energy_min_kwh)[:, -1]
    by_energy_kw = least_peak_kw(load_kwh + usable_kwh, load_kwh, horizon.step_h)
    return float(max(by_energy_kw, load_kw.max() - batteries.rated_kw.sum()))
