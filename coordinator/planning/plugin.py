"""The first stage of a planner from another package."""

import numpy as np
import pandas as pd

from codispatch.coordinator.aggregation.simulate import simulate_tracking, with_early_requirements
from codispatch.coordinator.planning.two_stage import CopperPlateModel, FirstStagePlan
from codispatch.model.errors import CodispatchError, SolveError
from codispatch.model.flexibility import Flexibility
from codispatch.model.schema.extensions import Horizon, Planner, raised_in

_FAR = 0.1  # Of the load, the request and the battery, whichever is largest.


def outline(pool: CopperPlateModel, planner: Planner) -> FirstStagePlan:
    battery = with_early_requirements(pool.battery)
    horizon = _horizon(pool, battery)
    try:
        open_kw = np.asarray(planner.plan(horizon), dtype=float)
    except CodispatchError:
        raise
    except Exception as error:
        raise SolveError(f"The planner {planner.method} raised {raised_in(planner, error)}") from error
    if open_kw.shape not in ((), horizon.load_kw.shape) or not np.isfinite(open_kw).all():
        count = (~np.isfinite(open_kw)).sum()
        raise SolveError(
            f"The planner {planner.method} must give a finite import for each of {len(horizon.times)} steps. "
            f"It gave shape {open_kw.shape}{f', with {count} values that are not finite' if count else ''}."
        )
    import_kw = np.append(pool.inherited_kw, np.broadcast_to(open_kw, horizon.load_kw.shape))
    power_kw = simulate_tracking(battery, (import_kw - pool.load_kw)[None]).power_kw[0]
    bounds_kwh = pool.battery.energy_due_kwh[0], pool.battery.energy_max_kwh[0]
    missing_kw = (import_kw - pool.load_kw - power_kw)[len(pool.inherited_kw) :]
    is_far = np.abs(missing_kw).mean() > _FAR * max(np.abs(own).mean() for own in (pool.load_kw, import_kw, power_kw))
    return FirstStagePlan(
        pool.load_kw + power_kw, power_kw, *bounds_kwh, planner.method + ", out of reach" * bool(is_far)
    )


def _horizon(pool: CopperPlateModel, battery: Flexibility) -> Horizon:
    """Of copies, which the planner may change."""
    request, first = pool.request, len(pool.inherited_kw)
    battery, band = battery.from_step(first, pool.opening_kwh[-1:]), request.band[first:]
    return Horizon(
        times=pd.to_datetime(request.timeline.starts_s[first:], unit="s", utc=True).tz_convert(request.timeline.zone),
        step_h=request.timeline.step_h,
        load_kw=pool.load_kw[first:].copy(),
        scenarios_kw=pool.scenario_load_kw[:, first:].copy(),
        weights=request.weights.copy(),
        import_per_kwh=request.prices.import_per_kwh[first:].copy(),
        export_per_kwh=request.prices.export_per_kwh[first:].copy(),
        import_limit_kw=band.import_kw.copy(),
        export_limit_kw=band.export_kw.copy(),
        energy_kwh=float(battery.energy_kwh[0]),
        power_min_kw=battery.power_min_kw[0].copy(),
        power_max_kw=battery.power_max_kw[0].copy(),
        energy_min_kwh=battery.energy_due_kwh[0].copy(),
        energy_max_kwh=battery.energy_max_kwh[0].copy(),
        efficiency=float(battery.efficiency[0]),
    )
