"""Read a study's series, and check that they cover its days."""

import numpy as np

from codispatch.files.series import read_power, read_prices
from codispatch.model.errors import InputError
from codispatch.model.schema.inputs import PowerFile, PriceFile, SeriesFile
from codispatch.model.series import Series
from codispatch.model.tariff import ImbalancePrices, Tariff
from codispatch.model.timeline import Timeline, local_text
from codispatch.studies.findings import Findings

_PLAUSIBLE_PER_KWH = 5


def power_series(findings: Findings, spec: PowerFile, run: Timeline) -> Series:
    return _covering(findings, findings.read(read_power, spec), spec, run)


def measured_series(findings: Findings, spec: PowerFile, run: Timeline) -> Series:
    if findings.present:
        return findings.present.measured(findings.read(read_power, spec), spec.file.name)
    return power_series(findings, spec, run)


def read_tariff(findings: Findings, run: Timeline) -> Tariff:
    section, series = findings.study.tariff, []
    for key in ("import_per_kwh", "export_per_kwh"):
        price = getattr(section, key)
        series.append(Series.constant(np.nan if isinstance(price, PriceFile) else price))
        if isinstance(price, PriceFile):
            with findings.at("tariff", key):
                series[-1] = _covering(findings, findings.read(read_prices, price), price, run)
                if price.unit is None and (mean := np.abs(series[-1].on(run)).mean()) > _PLAUSIBLE_PER_KWH:
                    findings.warnings.append(
                        f"The prices in {price.file.name} are read as {mean:,.4g} per kWh on average. If they are per "
                        f"MWh, set tariff.{key}.unit to per_MWh; if not, to per_kWh."
                    )
        elif key not in section.model_fields_set:
            findings.assumptions.append(f"tariff.{key} is not given, and is taken as {price:g}.")
    if inverted := int((series[1].on(run) > series[0].on(run)).sum()):
        findings.warnings.append(
            f"Export pays more than import costs at {inverted} steps. There, plans value export at the import price; "
            "the costs in the results use the tariff as given."
        )
    imbalance = ImbalancePrices(
        section.imbalance_per_kwh,
        section.imbalance_per_kw2h,
        section.up_regulation_per_kwh,
        section.down_regulation_per_kwh,
    )
    return Tariff(
        series[0], series[1], section.demand_per_kw, section.import_per_kw2h, section.export_per_kw2h, imbalance
    )


def _covering(findings: Findings, series: Series, spec: SeriesFile, run: Timeline) -> Series:
    missing_s = run.starts_s[np.isnan(series.on(run))]
    if len(missing_s):
        first, last = (local_text(int(edge_s), run.zone) for edge_s in series.edges_s[[0, -1]])
        steps = f"the {run.steps} steps to plan" if findings.present else f"the run's {run.steps} steps"
        cure = "Add them, or plan another day." if findings.present else "Change start or days, or complete the file."
        raise InputError(
            f"{spec.file.name} has no value for {len(missing_s)} of {steps}, the first at "
            f"{local_text(int(missing_s[0]), run.zone)}. Its data runs from {first} to {last}. {cure}"
        )
    return series
