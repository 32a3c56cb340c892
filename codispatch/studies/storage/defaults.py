"""The defaults under which a run began. A checkpoint stores them, so that no upgrade changes a run halfway."""

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, TypeAdapter

from codispatch.model.schema.extensions import built_in_key
from codispatch.model.schema.networks import Network, as_networks
from codispatch.model.schema.study import Study

Defaults = Mapping[str, Mapping[str, Any]]
"""The values that keys take if a study leaves them out, by stage and key. `network` stands for each network."""

FIRST_RELEASE: Defaults = {
    "forecast": {"method": "similar_days"},
    "plan": {"method": "deterministic", "smoothing": 0},
    "track": {"method": "direct"},
    "network": {"ignore_profiles": True, "ignore_controllers": True, "phases": 1},
}
"""The first values of the defaults that have changed. They apply where a checkpoint stores no other."""


def of_methods(defaults: Defaults) -> Defaults:
    """Return the defaults of the loop's stages, without the network's.

    Only these enter a fingerprint. It takes the network as it is written, which may be a bare source.
    """
    return {stage: keys for stage, keys in defaults.items() if stage != "network"}


CURRENT: Defaults = {
    **{
        stage: {key: getattr(Study.model_fields[stage].default, key) for key in keys}
        for stage, keys in of_methods(FIRST_RELEASE).items()
    },
    "network": {key: Network.model_fields[key].default for key in FIRST_RELEASE["network"]},
}


def study_under(study: Study, defaults: Defaults) -> Study:
    """Return the study as it reads under some defaults."""
    changes: dict[str, Any] = {
        stage: _stage_under(stage, getattr(study, stage), keys) for stage, keys in of_methods(defaults).items()
    }
    if _network_differences(study, defaults):
        networks = tuple(
            network.model_copy(update=_changed_keys(study, network, defaults)) for network in as_networks(study.network)
        )
        changes["network"] = networks if isinstance(study.network, tuple) else networks[0]
    return study.model_copy(update=changes)


def default_stage(stage: str, defaults: Defaults) -> BaseModel:
    """Return the options of a stage that a study leaves out, under some defaults."""
    return _stage_under(stage, Study.model_fields[stage].default, defaults[stage])


def differences(study: Study, defaults: Defaults) -> list[str]:
    """Return the keys that some defaults change in a study, with their values, as in `plan.smoothing: 0`."""
    earlier = study_under(study, defaults)
    return [
        f"{stage}.{key}: {value}"
        for stage, keys in of_methods(defaults).items()
        for key, value in keys.items()
        if getattr(getattr(earlier, stage), key) != getattr(getattr(study, stage), key)
    ] + _network_differences(study, defaults)


def _network_differences(study: Study, defaults: Defaults) -> list[str]:
    networks = as_networks(study.network)
    changed = {item for network in networks for item in _changed_keys(study, network, defaults).items()}
    return [f"network.{key}: {str(value).lower()}" for key, value in sorted(changed)]


def _changed_keys(study: Study, network: Network, defaults: Defaults) -> dict[str, Any]:
    """Return the keys that some defaults change in a network, as far as they can have an effect.

    None of pandapower's own networks carries profiles or controllers. The releases without `phases` refused an
    unbalanced network.
    """
    can_matter = {
        **dict.fromkeys(("ignore_profiles", "ignore_controllers"), not network.is_from_pandapower),
        "phases": any(entry.kind == "chargers" or built_in_key(entry, "phase") for entry in study.devices),
    }
    return {
        key: value
        for key, value in defaults.get("network", {}).items()
        if key not in network.model_fields_set and value != getattr(network, key) and can_matter.get(key, True)
    }


def _stage_under(stage: str, options: BaseModel, defaults: Mapping[str, Any]) -> BaseModel:
    stated = {key: value for key, value in options if key in options.model_fields_set}
    if dict(options)["method"] != CURRENT[stage]["method"]:  # In Python, the options' class may name the method.
        stated["method"] = dict(options)["method"]
    if "method" not in stated:
        methods = TypeAdapter[BaseModel](Study.model_fields[stage].rebuild_annotation())
        method = methods.validate_python(defaults["method"])
        if stated.keys() - type(method).model_fields.keys():  # The study was not written for that method.
            return options
        options = method
    return options.model_copy(update={**defaults, **stated})
