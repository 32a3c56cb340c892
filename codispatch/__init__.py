"""codispatch makes feeders and charging sites dispatchable.

The imports below are the public interface. Editors and type checkers read them as they are. At run time each name is
imported on first use, so that `import codispatch` stays quick.
"""

import ast
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from codispatch.coordinator.aggregation.exact.deliverable import Proof as Proof
    from codispatch.coordinator.aggregation.exact.deliverable import Verdict as Verdict
    from codispatch.coordinator.aggregation.fleet import Fleet as Fleet
    from codispatch.coordinator.aggregation.fleet import FleetSchedule as FleetSchedule
    from codispatch.coordinator.aggregation.fleet import Group as Group
    from codispatch.files.study import load_study as load_study
    from codispatch.model.errors import ClusterError as ClusterError
    from codispatch.model.errors import CodispatchError as CodispatchError
    from codispatch.model.errors import InputError as InputError
    from codispatch.model.errors import SolveError as SolveError
    from codispatch.model.results import Results as Results
    from codispatch.model.schema.extensions import Bounds as Bounds
    from codispatch.model.schema.extensions import Device as Device
    from codispatch.model.schema.extensions import Horizon as Horizon
    from codispatch.model.schema.extensions import Planner as Planner
    from codispatch.model.schema.study import Study as Study
    from codispatch.studies.comparison.command import Comparison as Comparison
    from codispatch.studies.comparison.command import compare as compare
    from codispatch.studies.day_plan import DayPlan as DayPlan
    from codispatch.studies.day_plan import plan as plan
    from codispatch.studies.identify.command import Identification as Identification
    from codispatch.studies.identify.command import identify_circuit as identify_circuit
    from codispatch.studies.identify.command import identify_resistance as identify_resistance
    from codispatch.studies.identify.command import identify_signal as identify_signal
    from codispatch.studies.run import run as run
    from codispatch.studies.sizing.command import Sizing as Sizing
    from codispatch.studies.sizing.command import size as size
    from codispatch.studies.storage.folder import load_results as load_results

_MODULE_OF = {
    alias.name: node.module
    for node in ast.walk(ast.parse(Path(__file__).read_bytes()))
    if isinstance(node, ast.ImportFrom) and node.module and node.module.startswith("codispatch.")
    for alias in node.names
}

if not TYPE_CHECKING:  # Type checkers would take a computed `__all__` as empty, and `__getattr__` as allowing any name.
    __all__ = sorted(_MODULE_OF)

    def __getattr__(name: str) -> Any:
        if name not in _MODULE_OF:
            raise AttributeError(f"module 'codispatch' has no attribute {name!r}")
        return getattr(import_module(_MODULE_OF[name]), name)

    def __dir__() -> list[str]:
        return __all__
