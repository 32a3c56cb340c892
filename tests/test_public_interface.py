"""What docs/compatibility.md promises to keep is listed in public_interface.txt, a line for each promise."""

import inspect
import re
from pathlib import Path

from fastapi import FastAPI

import codispatch
from codispatch.cli.main import command_parser
from codispatch.live.web.api import ROUTERS
from docs.generate import BUILT_BY_USERS, commands, members, parameters, study_keys

PINNED = Path(__file__).with_name("public_interface.txt")


def _call(name, function):
    yield f"{name}()"
    for place, own in enumerate(parameters(function), 1):
        passed = "by keyword" if own.kind is own.KEYWORD_ONLY else f"in place {place}"
        yield f"{name}({own.name}) {passed}, {'required' if own.default is own.empty else f'default {own.default!r}'}"


def _members(name, kind):
    for own, method in members(kind).items():
        yield from _call(f"{name}.{own}", method) if method else [f"{name}.{own}"]


def _python():
    for name in codispatch.__all__:
        thing = getattr(codispatch, name)
        if not inspect.isclass(thing) or name in BUILT_BY_USERS:
            yield from _call(name, thing)
        if inspect.isclass(thing):
            yield f"{name} is {'a CodispatchError' if issubclass(thing, codispatch.CodispatchError) else 'a class'}"
            yield from _members(name, thing)


def _commands():
    for name, _, actions in commands(command_parser()):
        yield name
        for own in actions:
            takes = {None: "one value", 0: "no value", "?": "up to one value"}.get(own.nargs, "values")
            for flag in own.option_strings or [own.metavar]:
                yield f"{name} {flag} takes {takes}{', required' * own.required}"
                yield from (f"{name} {flag} {choice}" for choice in own.choices or ())


def _keys():
    """Of a study, with the defaults that are values."""
    for section in study_keys().split("\n#")[1:]:
        title = section.partition("\n")[0].lstrip("# ").replace("`hedged` and ", "")  # The two have the same keys.
        for key, default in re.findall(r"^\| `(\w+)` \| .*? \| (.*?) \| ", section, re.MULTILINE):
            yield f"study, {title}: {key}{f', {default}' * bool(re.fullmatch('`[^`]*`|required', default))}"


def _fields(schema, named, path):
    schema = named[schema["$ref"].rpartition("/")[2]] if "$ref" in schema else schema
    for inner in [*schema.get("anyOf", ()), *[schema.get("items")] * ("items" in schema)]:
        yield from _fields(inner, named, path)
    for name, inner in schema.get("properties", {}).items():
        yield f"{path}.{name}"
        yield from _fields(inner, named, f"{path}.{name}")


def _routes():
    app = FastAPI()
    for router in ROUTERS:
        app.include_router(router)
    described = app.openapi()
    for path, methods in described["paths"].items():
        for method, own in methods.items():
            yield (route := f"{method.upper()} {path}")
            yield from (f"{route} takes {one['name']}" for one in own.get("parameters", ()))
            for part, body in (("body", own.get("requestBody", {})), ("answer", own["responses"].get("200", {}))):
                schema = body.get("content", {}).get("application/json", {}).get("schema", {})
                yield from _fields(schema, described["components"]["schemas"], f"{route} {part}")


def interface():
    return {*(f"codispatch.{line}" for line in _python()), *_commands(), *_keys(), *_routes()}


def test_the_public_interface_is_kept_and_listed():
    pinned, present = set(PINNED.read_text().splitlines()), interface()
    rule = f"A released line of {PINNED.name} changes only with an upgrade step in CHANGELOG.md."
    assert pinned <= present, "\n".join([rule, "Restore these in the code:", *sorted(pinned - present)])
    cure = "These are new. Make them private, or add them to the list; a new argument must be optional:"
    assert present <= pinned, "\n".join([rule, cure, *sorted(present - pinned)])
