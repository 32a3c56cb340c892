"""Sossan's battery, from the example."""

from pathlib import Path

from ruamel.yaml import YAML

from codispatch.model.schema.devices import BatteryEntry
from codispatch.studies.build.ratings import circuit_of

SOSSAN = YAML(typ="safe").load(Path(__file__).parents[1] / "examples" / "sossan" / "study.yaml")["devices"][2]


def sossan(circuit=(), **changes):
    return SOSSAN | changes | {"circuit": SOSSAN["circuit"] | dict(circuit)}


def circuit(**changes):
    return circuit_of(BatteryEntry.model_validate(sossan(changes)))
