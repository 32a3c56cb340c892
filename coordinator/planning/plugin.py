"""The first stage of a plug-in planner, which comes from another package."""

import numpy as np
import pandas as pd

from codispatch.coordinator.aggregation.simulate import simulate_tracking, with_early_requirements
from codispatch.coordinator.planning.ramps import ramp_weight_per_kw2
from codispatch.coordinator.planning.two_stage import CopperPlateModel, FirstStagePlan
from codispatch.model.errors import CodispatchError, SolveError
from codispatch.model.flexibility import Flexibility
from codispatch.model.schema.extensions import Horizon, Planner, raised_in
from codispatch.model.solver_report import Fallback, SolverReport

_OUT_OF_REACH = 0.1  # The mean miss, as a share of the load, the request or the battery's power, whichever is largest.


def plan_first_stage(model: CopperPlateModel, planner: Planner) -> FirstStagePlan:
    """Ask the plug-in for the import of the open steps, and plan the nearest that the summed battery can deliver."""
    battery = with_early_requirements(model.battery)
    horizon = _horizon(model, battery, planner)
    try:
        open_kw = np.asarray(planner.plan(horizon), dtype=float)
    except CodispatchError:
        raise
    except Exception as error:
        raise SolveError(f"The planner {planner.method} raised {raised_in(planner, error)}") from error
    not_finite = (~np.isfinite(open_kw)).sum()
    if open_kw.shape not in ((), horizon.load_kw.shape) or not_finite:
        raise SolveError(
            f"The planner {planner.method} must give a finite import for each of {len(horizon.times)} steps. "
            f"It gave shape {open_kw.shape}{f', with {not_finite} values that are not finite' if not_finite else ''}."
        )
    import_kw = np.append(model.inherited_kw, np.broadcast_to(open_kw, horizon.load_kw.shape))
    power_kw = simulate_tracking(battery, (import_kw - model.load_kw)[None]).power_kw[0]
    missed_kw = np.abs(import_kw - model.load_kw - power_kw)[len(model.inherited_kw) :].mean()
    scale_kw = max(np.abs(profile_kw).mean() for profile_kw in (model.load_kw, import_kw, power_kw))
    solver = SolverReport(planner.method).with_fallback(
        Fallback.OUT_OF_REACH, when=missed_kw > _OUT_OF_REACH * scale_kw
    )
    return model.plan_without_reserve(model.load_kw + power_kw, power_kw, solver)


def _horizon(model: CopperPlateModel, battery: Flexibility, planner: Planner) -> Horizon:
    """Describe the open steps to the plug-in. The arrays are copies, so it may change them."""
    request = model.request
    first = len(model.inherited_kw)
    battery = battery.from_step(first, model.inherited_kwh[-1:])
    return Horizon(
        times=pd.to_datetime(request.timeline.starts_s[first:], unit="s", utc=True).tz_convert(request.timeline.zone),
        step_h=request.timeline.step_h,
        load_kw=model.load_kw[first:].copy(),
        scenarios_kw=model.scenario_load_kw[:, first:].copy(),
        weights=request.weights.copy(),
        import_per_kwh=request.prices.import_per_kwh[first:].copy(),
        export_per_kwh=request.prices.export_per_kwh[first:].copy(),
        import_limit_kw=request.band.import_kw[first:].copy(),
        export_limit_kw=request.band.export_kw[first:].copy(),
        energy_kwh=float(battery.energy_kwh[0]),
        power_min_kw=battery.power_min_kw[0].copy(),
        power_max_kw=battery.power_max_kw[0].copy(),
        energy_min_kwh=battery.energy_due_kwh[0].copy(),
        energy_max_kwh=battery.energy_max_kwh[0].copy(),
        efficiency=float(battery.efficiency[0]),
        ramp_per_kw2=ramp_weight_per_kw2(request, planner),
        previous_kw=request.last_committed_kw,
    )
