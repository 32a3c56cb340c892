"""codispatch makes feeders and charging sites dispatchable.

The names below are the public interface. They load on first use, so that `import codispatch` stays quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from codispatch.coordinator.aggregation.exact.deliverable import Proof, Verdict
    from codispatch.coordinator.aggregation.fleet import Fleet, FleetSchedule, Group
    from codispatch.files.study import load_study
    from codispatch.model.errors import ClusterError, CodispatchError, InputError, SolveError
    from codispatch.model.results import Results
    from codispatch.model.schema.extensions import Bounds, Device, Horizon, Planner
    from codispatch.model.schema.study import Study
    from codispatch.studies.comparison import Comparison, compare
    from codispatch.studies.day_plan import DayPlan, plan
    from codispatch.studies.folder import load_results
    from codispatch.studies.identify import Identification, identify_circuit, identify_resistance, identify_signal
    from codispatch.studies.run import run
    from codispatch.studies.sizing import Sizing, size

__all__ = [
    "Bounds",
    "ClusterError",
    "CodispatchError",
    "Comparison",
    "DayPlan",
    "Device",
    "Fleet",
    "FleetSchedule",
    "Group",
    "Horizon",
    "Identification",
    "InputError",
    "Planner",
    "Proof",
    "Results",
    "Sizing",
    "SolveError",
    "Study",
    "Verdict",
    "compare",
    "identify_circuit",
    "identify_resistance",
    "identify_signal",
    "load_results",
    "load_study",
    "plan",
    "run",
    "size",
]

_HOMES = {
    "Bounds": "model.schema.extensions",
    "ClusterError": "model.errors",
    "CodispatchError": "model.errors",
    "Comparison": "studies.comparison",
    "DayPlan": "studies.day_plan",
    "Device": "model.schema.extensions",
    "Fleet": "coordinator.aggregation.fleet",
    "FleetSchedule": "coordinator.aggregation.fleet",
    "Group": "coordinator.aggregation.fleet",
    "Horizon": "model.schema.extensions",
    "Identification": "studies.identify",
    "InputError": "model.errors",
    "Planner": "model.schema.extensions",
    "Proof": "coordinator.aggregation.exact.deliverable",
    "Results": "model.results",
    "Sizing": "studies.sizing",
    "SolveError": "model.errors",
    "Study": "model.schema.study",
    "Verdict": "coordinator.aggregation.exact.deliverable",
    "compare": "studies.comparison",
    "identify_circuit": "studies.identify",
    "identify_resistance": "studies.identify",
    "identify_signal": "studies.identify",
    "load_results": "studies.folder",
    "load_study": "files.study",
    "plan": "studies.day_plan",
    "run": "studies.run",
    "size": "studies.sizing",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'codispatch' has no attribute {name!r}")
    return getattr(import_module(f"codispatch.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
