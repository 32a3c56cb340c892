"""The site's status in Prometheus's format."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from prometheus_client.metrics_core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from codispatch.live.runtime import Runtime
from codispatch.live.web.views import status_of
from codispatch.model.ports import PHASES


def _family(name: str, text: str, label: str, values: Mapping[str, float | None]) -> Metric:
    """Return a gauge, or a counter if the name ends in `_total`, with one sample for each known value."""
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"codispatch_{name}", text, labels=[label] if label else [])
    for key, value in values.items():
        if value is not None:
            family.add_metric([key] if label else [], float(value))
    return family


@dataclass(frozen=True)
class SiteCollector(Collector):
    """Collects the metrics that docs/live-api.md lists."""

    runtime: Runtime

    def collect(self) -> Iterator[Metric]:
        """Yield the metrics of the site's present status."""
        runtime = self.runtime
        status = status_of(runtime)
        yield _family("power_kw", "Measured import.", "", {"": status.power_kw})
        yield _family("reference_kw", "Planned import.", "", {"": status.reference_kw})
        yield _family("limit_a", "Current limit of each phase.", "", {"": status.limit_a})
        currents_a = dict(zip(PHASES, status.currents_a or (), strict=False))
        yield _family("current_a", "Current at the meter.", "phase", currents_a)
        yield _family("mode", "1 for the active mode.", "mode", {status.mode: 1})
        yield _family("alarms", "Active alarms.", "kind", Counter(alarm.kind for alarm in status.alarms))
        yield _family("source_power_kw", "Power of a load or PV plant. PV is negative.", "name", status.sources_kw)
        for kind, views, keys in (
            ("connector", status.connectors, ("online", "power_kw", "limit_a", "reserved_a", "backend_online")),
            ("battery", status.batteries, ("online", "power_kw", "soc")),
        ):
            for key in keys:
                values = {view.name: getattr(view, key) for view in views}
                yield _family(f"{kind}_{key}", "As in /api/status.", "name", values)
        yield _family("messages_total", "Messages from chargers.", "result", runtime.central_system.messages)
        yield _family("commands_total", "Limits and set-points sent.", "answer", runtime.commands.answers)
        starts = runtime.planner.starts if runtime.planner else 0
        yield _family("planner_starts_total", "Starts of the planner's process.", "", {"": starts})
