"""What the last weeks tell batteries under a demand charge: the peak to defend, and the energy to keep for it.

Batteries that defend a lower peak on a mild day gain nothing. And if they run empty, the whole load becomes the peak.
"""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import maximum_filter1d

from codispatch.coordinator.dispersion.ev_peak import least_peak_kw
from codispatch.coordinator.tracking.economic.limit_reserve import needed_energy_kwh
from codispatch.forecast.past import total_kw
from codispatch.model.arrays import FloatArray
from codispatch.model.flexibility import Flexibility
from codispatch.model.forecast import SourceHistory
from codispatch.model.timeline import DAY_S, Timeline

_PAST_DAYS = 28
_SHIFT_H = 1.0  # A peak may come this much earlier or later than on a past day.


def peak_to_defend(
    sources: Sequence[SourceHistory], horizon: Timeline, batteries: Flexibility, peak_so_far_kw: float
) -> tuple[float, FloatArray]:
    """Return the peak, and the most energy that holding it needed on any past day after each step's time of day.

    The peak is the month's so far, or else the lowest that the batteries could have held over the last four weeks.
    """
    steps_a_day, step_h = DAY_S // horizon.step_s, horizon.step_h
    load_kw = np.nan_to_num(total_kw(sources, horizon.window(-_PAST_DAYS * steps_a_day, _PAST_DAYS * steps_a_day)))
    load_kwh = step_h * np.append(0, load_kw.cumsum())
    range_kwh = (batteries.energy_max_kwh - batteries.energy_min_kwh)[:, -1].sum()
    rated_kw, efficiency = batteries.rated_kw.sum(), np.average(batteries.efficiency, weights=batteries.rated_kw)
    by_energy_kw = least_peak_kw(load_kwh + efficiency * range_kwh, load_kwh, step_h)
    peak_kw = float(max(peak_so_far_kw, by_energy_kw, load_kw.max() - rated_kw))
    needed_kwh = needed_energy_kwh(peak_kw - load_kw[None], step_h, rated_kw, efficiency, range_kwh, 0.0)[0, 1:]
    by_time_kwh = needed_kwh.reshape(_PAST_DAYS, steps_a_day).max(axis=0)
    widened_kwh = maximum_filter1d(by_time_kwh, 2 * round(_SHIFT_H / step_h) + 1, mode="wrap")
    return peak_kw, np.resize(widened_kwh, horizon.steps)
