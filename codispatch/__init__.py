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
    from codispatch.studies.comparison.command import Comparison, compare
    from codispatch.studies.day_plan import DayPlan, plan
    from codispatch.studies.identify.command import (
        Identification,
        identify_circuit,
        identify_resistance,
        identify_signal,
    )
    from codispatch.studies.run import run
    from codispatch.studies.sizing.command import Sizing, size
    from codispatch.studies.storage.folder import load_results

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
    "Comparison": "studies.comparison.command",
    "DayPlan": "studies.day_plan",
    "Device": "model.schema.extensions",
    "Fleet": "coordinator.aggregation.fleet",
    "FleetSchedule": "coordinator.aggregation.fleet",
    "Group": "coordinator.aggregation.fleet",
    "Horizon": "model.schema.extensions",
    "Identification": "studies.identify.command",
    "InputError": "model.errors",
    "Planner": "model.schema.extensions",
    "Proof": "coordinator.aggregation.exact.deliverable",
    "Results": "model.results",
    "Sizing": "studies.sizing.command",
    "SolveError": "model.errors",
    "Study": "model.schema.study",
    "Verdict": "coordinator.aggregation.exact.deliverable",
    "compare": "studies.comparison.command",
    "identify_circuit": "studies.identify.command",
    "identify_resistance": "studies.identify.command",
    "identify_signal": "studies.identify.command",
    "load_results": "studies.storage.folder",
    "load_study": "files.study",
    "plan": "studies.day_plan",
    "run": "studies.run",
    "size": "studies.sizing.command",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'codispatch' has no attribute {name!r}")
    return getattr(import_module(f"codispatch.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
