"""cluster.yaml and the manual's commands, by Ray's own checks. Nothing is started."""

import re
import shlex
from pathlib import Path

import jsonschema
import pytest
from ruamel.yaml import YAML

from codispatch.agents.runtime.ray_start import on_loopback

ROOT = Path(__file__).parents[3]


@pytest.fixture
def config():
    with on_loopback():
        yield YAML(typ="safe").load(ROOT / "cluster.yaml")


def test_ray_accepts_the_file_and_would_refuse_a_wrong_key(config):
    from ray.autoscaler._private.util import prepare_config, validate_config

    validate_config(prepared := prepare_config(config))
    assert prepared["max_workers"] == len(config["provider"]["worker_ips"])
    with pytest.raises(jsonschema.ValidationError):
        validate_config(prepare_config(config | {"setup_command": []}))


def test_ray_start_knows_every_flag(config):
    from click import NoSuchOption
    from ray.scripts.scripts import start

    lines = [*config["head_start_ray_commands"], *config["worker_start_ray_commands"]]
    lines += re.findall(r"^[^`\n]*ray start --.*$", (ROOT / "docs" / "cluster.md").read_text(), re.MULTILINE)
    flags = [shlex.split(line.split("ray start")[1], comments=True) for line in lines if "ray start" in line]
    assert [start.make_context("start", own).params["head"] for own in flags] == [True, False, True, False]
    with pytest.raises(NoSuchOption):
        start.make_context("start", ["--heed"])
