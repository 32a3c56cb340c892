import ast
import json
import re
import tomllib
from datetime import date
from pathlib import Path

import pytest
from ruamel.yaml import YAML

import codispatch
from codispatch.cli.main import command_parser
from codispatch.live.site_file import load_site
from codispatch.model.schema.json_schema import study_schema
from codispatch.studies.synthetic.demo import write_demo
from docs import generate
from tests.manual import DOCS, EXTENSION, PAGES, ROOT, command_lines, examples, install_extension, prose

CALENDAR = {"timezone": "Europe/Berlin", "start": "2025-06-03", "days": 1}
IN_THEIR_SECTIONS = {
    "series": lambda value: {"devices": [{"kind": "load", "name": "homes", "series": value}]},
    "sessions": lambda value: {"devices": [{"kind": "chargers", "name": "garage", "sessions": value}]},
    "export_per_kwh": lambda value: {"tariff": {"export_per_kwh": value}},
}


def each(pages):
    return pytest.mark.parametrize("page", list(pages), ids=lambda page: page.stem)


@pytest.mark.parametrize("file", generate.PAGES)
def test_a_generated_page_is_current(file):
    assert (DOCS / file).read_text() == generate.PAGES[file](), "Renew it: python docs/generate.py"


def test_every_key_of_the_study_has_a_description():
    schema = json.loads(study_schema())
    sections = {"Study": schema} | schema["$defs"]
    keys = {f"{name}.{key}": own for name, section in sections.items() for key, own in section["properties"].items()}
    assert [name for name, own in keys.items() if not own.get("description")] == []


def _anchors(page):
    return set(map(generate.anchor, re.findall(r"^#+ .*", prose(page), re.MULTILINE)))


def test_links_and_their_anchors_lead_somewhere():
    broken = []
    for page in PAGES:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page)):
            target = page.parent / file if file else page
            if not target.exists() or (anchor and anchor not in _anchors(target)):
                broken.append(f"{page.name}: {file}#{anchor}")
    assert not broken, "\n".join(broken)


def test_the_readme_leads_to_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in prose(ROOT / "README.md")] == []


@each(page for page in PAGES if any(command_lines(page)))
def test_command_lines_are_understood(page):
    for arguments in command_lines(page):
        command_parser().parse_args(arguments)


def test_commands_and_flags_in_the_prose_exist():
    known = set()
    for name, _, actions in generate.commands(command_parser()):
        known |= {name, *(f"{name} {flag}" for own in actions for flag in own.option_strings), f"{name} --help"}
    unknown = []
    for page in PAGES:
        for name, rest in re.findall(r"`(codispatch(?: [a-z]+\b(?![./]))+)([^`]*)`", prose(page)):
            named = [name, *(f"{name} {flag}" for flag in re.findall(r"--[a-z-]+", rest))]
            unknown += [f"{page.name}: {own}" for own in named if own not in known]
    assert unknown == []


def _whole_files(snippet):
    """A snippet is a site file, some keys of a study, entries of `devices`, or keys from within its sections."""
    if isinstance(snippet, list):
        snippet = {"devices": snippet}
    if snippet.keys() <= IN_THEIR_SECTIONS.keys():
        return [whole for key, value in snippet.items() for whole in _whole_files(IN_THEIR_SECTIONS[key](value))]
    return [snippet if "live" in snippet or "start" in snippet else CALENDAR | {"devices": []} | snippet]


@each(page for page in PAGES if examples(page, "yaml"))
def test_yaml_examples_pass_the_schema(page, tmp_path, monkeypatch):
    install_extension(tmp_path, monkeypatch)
    for text in examples(page, "yaml"):
        for name in re.findall(r"[\w*-]+\.(?:csv|json|xlsx|yaml)\b", text):
            (tmp_path / name.replace("*", "1")).touch()
        for whole in _whole_files(YAML(typ="safe").load(text)):
            (path := tmp_path / "example.yaml").write_text(json.dumps(whole, default=str))
            load_site(path, secrets=False) if "live" in whole else codispatch.load_study(path)


@pytest.fixture
def readers_folder(tmp_path, monkeypatch):
    """The study and the earlier plan that the examples take for granted."""
    study = write_demo(tmp_path / "study")
    monkeypatch.chdir(study.parent)
    load = {"kind": "load", "name": "homes", "series": {"file": "profiles.csv", "column": "demand_kw", "scale": 0.01}}
    battery = {"kind": "battery", "name": "b1", "capacity_kwh": 2000, "max_power_kw": 1000}
    small = {"step": "1h", "devices": [load, battery], "plan": {"gate": "12h"}, "placement": "inline"}
    study.write_text(json.dumps(CALENDAR | small))
    codispatch.plan(codispatch.load_study(study), day=date(2025, 6, 3), out=Path("plans", "2025-06-03"))


@each(page for page in PAGES if examples(page, "python") and not page.stem.startswith("guide-"))  # See test_guides.py.
def test_python_examples_run(page, readers_folder):
    names = {"__name__": "example"}
    for text in examples(page, "python"):
        exec(compile(text, page.name, "exec"), names)


def test_the_extension_in_the_manual_is_that_of_the_examples():
    page = DOCS / "extending.md"
    shown = ast.parse("".join(examples(page, "python"))).body
    _, *packaged = ast.parse((EXTENSION / "codispatch_example.py").read_text()).body  # Less the module's docstring.
    assert list(map(ast.unparse, shown)) == list(map(ast.unparse, packaged))
    shown, packaged = map(tomllib.loads, (*examples(page, "toml"), (EXTENSION / "pyproject.toml").read_text()))
    assert shown["project"]["entry-points"] == packaged["project"]["entry-points"]
