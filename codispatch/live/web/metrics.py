"""The site's status in Prometheus's format."""

from collections import Counter
from collections.abc import Iterator, Mapping

from prometheus_client import generate_latest
from prometheus_client.metrics_core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from codispatch.live.runtime import Runtime
from codispatch.live.web.views import status_of
from codispatch.model.ports import PHASES


def _family(name: str, text: str, label: str, values: Mapping[str, float | None]) -> Metric:
    """What is not known is left out."""
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"codispatch_{name}", text, labels=[label] if label else [])
    for key, value in values.items():
        if value is not None:
            family.add_metric([key] if label else [], float(value))
    return family


class _Site(Collector):
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime

    def collect(self) -> Iterator[Metric]:
        runtime, status = self._runtime, status_of(self._runtime)
        for key, text in (("power_kw", "Import."), ("reference_kw", "Import aimed at."), ("limit_a", "Of each phase.")):
            yield _family(key, text, "", {"": getattr(status, key)})
        yield _family("current_a", "At the meter.", "phase", dict(zip(PHASES, status.currents_a or (), strict=False)))
        yield _family("mode", "1 for the mode in force.", "mode", {status.mode: 1})
        yield _family("alarms", "Active alarms.", "kind", Counter(alarm.kind for alarm in status.alarms))
        yield _family("source_power_kw", "Of a load or PV plant. PV is negative.", "name", status.sources_kw)
        for kind, views, keys in (
            ("connector", status.connectors, ("online", "power_kw", "limit_a", "reserved_a")),
            ("battery", status.batteries, ("online", "power_kw", "soc")),
        ):
            for key in keys:
                values = {view.name: getattr(view, key) for view in views}
                yield _family(f"{kind}_{key}", "As in /api/status.", "name", values)
        yield _family("messages_total", "From chargers.", "result", runtime.desk.messages)
        yield _family("commands_total", "Limits and set-points.", "answer", runtime.commands.answers)
        yield _family(
            "planner_starts_total", "Of its process.", "", {"": runtime.adviser.starts if runtime.adviser else 0}
        )


def exposition(runtime: Runtime) -> bytes:
    return generate_latest(_Site(runtime))
