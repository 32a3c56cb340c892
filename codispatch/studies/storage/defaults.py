"""The default methods under which a run began. A checkpoint stores them, so that no upgrade changes a run halfway."""

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, TypeAdapter

from codispatch.model.schema.study import Study

Defaults = Mapping[str, Mapping[str, Any]]
"""The values that keys take if a study leaves them out, by stage and key."""

FIRST_RELEASE: Defaults = {
    "forecast": {"method": "similar_days"},
    "plan": {"method": "deterministic", "smoothing": 0},
    "track": {"method": "direct"},
}
"""The first values of the defaults that have changed. They apply where a checkpoint stores no other."""

CURRENT: Defaults = {
    stage: {key: getattr(Study.model_fields[stage].default, key) for key in keys}
    for stage, keys in FIRST_RELEASE.items()
}


def study_under(study: Study, defaults: Defaults) -> Study:
    """Return the study as it reads under some defaults."""
    stages = {stage: _stage_under(stage, getattr(study, stage), keys) for stage, keys in defaults.items()}
    return study.model_copy(update=stages)


def default_stage(stage: str, defaults: Defaults) -> BaseModel:
    """Return the options of a stage that a study leaves out, under some defaults."""
    return _stage_under(stage, Study.model_fields[stage].default, defaults[stage])


def differences(study: Study, defaults: Defaults) -> list[str]:
    """Return the keys that some defaults change in a study, with their values, as in `plan.smoothing: 0`."""
    earlier = study_under(study, defaults)
    return [
        f"{stage}.{key}: {value}"
        for stage, keys in defaults.items()
        for key, value in keys.items()
        if getattr(getattr(earlier, stage), key) != getattr(getattr(study, stage), key)
    ]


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
