"""Ask a charger what it can do, and make it report its meter values without undoing what it reports already."""

from typing import TYPE_CHECKING

from codispatch.live.chargers.samples import DC_MEASURANDS, MEASURANDS

if TYPE_CHECKING:
    from codispatch.live.chargers.connection import OcppConnection

SAMPLE_INTERVAL_S = 15
"""The longest interval at which chargers are asked to report their meter values."""

# The names of settings by OCPP version. In 2.0.1, each is a component and a variable.
SAMPLE_INTERVAL = {"1.6": "MeterValueSampleInterval", "2.0.1": "SampledDataCtrlr.TxUpdatedInterval"}
SAMPLED_DATA = {"1.6": "MeterValuesSampledData", "2.0.1": "SampledDataCtrlr.TxUpdatedMeasurands"}
HEARTBEAT_INTERVAL = {"1.6": "HeartbeatInterval", "2.0.1": "OCPPCommCtrlr.HeartbeatInterval"}
_RATE_UNITS = {"1.6": "ChargingScheduleAllowedChargingRateUnit", "2.0.1": "SmartChargingCtrlr.RateUnit"}
_UNIT_NAMES = {"A": {"a", "current"}, "W": {"w", "power"}}


def seconds_in(setting: object) -> int | None:
    """Return the whole seconds that a setting's text gives, or None if it gives none."""
    text = str(setting).strip()
    return int(text) if text.isdecimal() and len(text) < 10 else None


def _items(setting: str | None) -> list[str]:
    return [item.strip() for item in (setting or "").split(",") if item.strip()]


async def rate_units(link: "OcppConnection") -> list[str]:
    """Return the units in which to try limits. A DC charger's amperes are on its DC side, so they are of no use."""
    if link.station.spec.is_dc:
        return ["W"]
    stated = {item.lower() for item in _items(await link.read_setting(_RATE_UNITS[link.version]))}
    return [unit for unit, names in _UNIT_NAMES.items() if names & stated] or list(_UNIT_NAMES)


async def configure_sampling(link: "OcppConnection") -> None:
    """Shorten the interval of the meter values, and add the measurands that are missing. Write only what differs."""
    station = link.station
    name = SAMPLE_INTERVAL[link.version]
    interval_s = seconds_in(await link.read_setting(name))
    if not interval_s or interval_s > SAMPLE_INTERVAL_S:
        station.record.sample_interval_s = interval_s
        station.save_record()
        await _write(link, name, str(SAMPLE_INTERVAL_S))

    name = SAMPLED_DATA[link.version]
    if (setting := await link.read_setting(name)) is None and link.relay:
        return  # The backend may bill by a measurand that cannot be seen here.
    measurands = _items(setting)
    missing = [item for item in (DC_MEASURANDS if station.spec.is_dc else MEASURANDS) if item not in measurands]
    if missing and not await _write(link, name, ",".join(measurands + missing)) and len(missing) > 1:
        # One measurand that it lacks fails the whole list. A list that cannot be read may be the better one, and stays.
        for measurand in missing if setting is not None else ():
            if await _write(link, name, ",".join([*measurands, measurand])):
                measurands.append(measurand)


async def _write(link: "OcppConnection", name: str, value: str) -> bool:
    """Change a setting, and return whether it is taken. Log any answer but a plain acceptance."""
    if (status := await link.write_setting(name, value)) != "Accepted":
        text = f"It answers {status or 'nothing'} to {name} = {value}."
        link.central_system.alarms.note("setting_not_applied", link.station.spec.id, text)
    return status in ("Accepted", "RebootRequired")
