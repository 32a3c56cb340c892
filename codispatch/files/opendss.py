"""Reduce an OpenDSS script to the commands that describe its network.

A script can run programs, load libraries and write files, and so can properties of some kinds of element. So OpenDSS
never sees a user's file. Each command is checked against a short list and written out anew, and only kinds of element
without such properties get through. The one exception is a RegControl's `DebugTrace`, which is taken out.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

from codispatch.files.table import container
from codispatch.model.errors import InputError
from codispatch.model.schema.size import MAX_PARTS

_MOST_NESTED = 30
_MOST_FAULTS = 10
_VALUE = r""""[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|\{[^}]*\}|(?:(?!//)[^\s,="'(\[{!])+"""
_PARAMETER = re.compile(rf"[\s,]*(?:(?P<name>[\w%.@-]+)\s*=\s*)?(?P<value>{_VALUE})")
_LINE_END = re.compile(r"[\s,]*(?:$|!|//)")

# In OpenDSS, an abbreviation means the first command that begins with it. These are in its order.
_COMMANDS = (
    *("new", "edit", "more", "m", "~", "select", "save", "show", "solve", "enable", "disable", "plot", "reset"),
    *("compile", "set", "dump", "open", "close", "redirect", "sample", "clear", "calcvoltagebases", "setkvbase"),
    *("export", "fileedit", "buscoords", "makebuslist", "interpolate", "summary", "visualize", "closedi"),
    *("addbusmarker", "setbusxy", "latlongcoords", "batchedit", "clearbusmarkers", "clearall"),
)
_ON_AN_ELEMENT = ("new", "edit", "batchedit", "select", "enable", "disable", "open", "close")
_OPTIONS = (
    *("voltagebases", "defaultbasefrequency", "basefrequency", "frequency", "earthmodel", "longlinecorrection"),
    *("loadmult", "loadmodel", "year", "%growth", "allocationfactors", "cfactors", "cktmodel"),
    *("controlmode", "maxcontroliter", "maxiterations", "tolerance", "algorithm"),
)
_IMPORTED = {
    *("circuit", "vsource", "line", "transformer", "regcontrol", "load", "capacitor", "reactor"),
    *("linecode", "linegeometry", "linespacing", "wiredata", "cndata", "tsdata", "xfmrcode"),
}
_WITHOUT_EFFECT = {"monitor", "energymeter", "sensor", "spectrum", "tcc_curve", "xycurve", "priceshape", "tshape"}
_LEFT_OUT = {"loadshape", "growthshape", "capcontrol", "fuse", "relay", "recloser"}
_CURVES = ("yearly", "daily", "duty", "growth", "cvrcurve", "spectrum", "rcurve", "lcurve")

_Parameter = tuple[str, str]  # a name, which may be empty, and a value with its quotes or brackets


@dataclass
class Script:
    """The commands that build a circuit, each with its file and line, and the kinds of element that were left out."""

    commands: list[tuple[str, str]] = field(default_factory=list)
    left_out: dict[str, None] = field(default_factory=dict)
    element: str = ""  # the one that `~` continues, such as Line.L1


def read_script(path: Path) -> Script:
    """Read a script and those that it includes. Raise `InputError` for all that cannot be imported."""
    script = Script()
    faults: dict[str, str] = {}  # the first place, by cause
    for place, verb, parameters in _commands(path, [], container.ByteBudget()):
        try:
            if command := _checked_command(verb, parameters, script):
                script.commands.append((place, command))
        except ValueError as error:
            faults.setdefault(str(error), place)
    if faults:
        raise InputError(*[f"{place}: {cause}" for cause, place in faults.items()][:_MOST_FAULTS])
    return script


def included_files(path: Path) -> list[Path]:
    """Return the files that an OpenDSS script includes, and none for any other file. The import reports faults."""
    files: list[Path] = []
    if path.suffix.lower() == ".dss":
        with suppress(InputError):
            for _ in _commands(path, files, container.ByteBudget()):
                pass
    return files[1:]


def _commands(
    path: Path, files: list[Path], budget: container.ByteBudget, depth: int = 0
) -> Iterator[tuple[str, str, list[_Parameter]]]:
    """Yield the place, the verb and the parameters of each command. Each file that is read joins `files`."""
    files.append(path)
    data = container.read_bytes(path)
    budget.spend(path.name, len(data))
    folder = path.parent
    in_comment = False
    for number, line in enumerate(re.split(r"\r\n?|\n", container.decode(path.name, data)[0]), start=1):
        place = f"{path.name}, line {number}"
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line
            continue
        if not (parameters := _parameters(re.sub(r"^\s*~", "~ ", line), place)):
            continue
        (name, word), *rest = parameters
        if name:  # `Line.a.length=2` is short for an edit.
            element, _, name = name.rpartition(".")
            verb, rest = ("edit", [("", element), (name, word), *rest]) if element else ("~", parameters)
        else:
            verb = next((command for command in _COMMANDS if command.startswith(word.lower())), word)
        if verb not in ("redirect", "compile"):
            yield place, verb, rest
            continue
        included = _included(folder, rest, place)
        if depth >= _MOST_NESTED or len(files) >= MAX_PARTS:
            raise InputError(f"{place}: includes itself, or too many files. Check each `Redirect`.")
        yield from _commands(included, files, budget, depth + 1)
        folder = included.parent if verb == "compile" else folder


def _included(folder: Path, parameters: Sequence[_Parameter], place: str) -> Path:
    name = _bare(parameters[0][1]).replace("\\", "/") if parameters else ""
    if re.match(r"/|\w:", name):
        raise InputError(f"{place}: includes a file by its full path. Give the path from this script's folder.")
    with suppress(OSError):
        if (folder / name).is_file():
            return folder / name
    raise InputError(f"{place}: there is no file {name[:200]!r} to include. Check its name, and its capitals.")


def _parameters(line: str, place: str) -> list[_Parameter]:
    """Split a line into its parameters, up to a comment."""
    parameters = []
    position = 0
    while not _LINE_END.match(line, position):
        match = _PARAMETER.match(line, position)
        if not match or not match[0].replace("\t", " ").isprintable():
            raise InputError(f"{place}: cannot be read from column {position + 1}. Check its brackets and quotes.")
        parameters.append((match["name"] or "", match["value"]))
        position = match.end()
    return parameters


def _bare(value: str) -> str:
    return value[1:-1].strip() if value[0] in "\"'([{" else value


def _checked_command(verb: str, parameters: list[_Parameter], script: Script) -> str | None:
    """Return a command as OpenDSS is to get it, or None if it plays no part. Raise `ValueError` to refuse it."""
    if verb in ("more", "m", "~"):
        if not script.element:
            raise ValueError("continues no element. Put it below a `New` or an `Edit`.")
        return _element_command("edit", script.element, parameters, script)  # By name, so that it can reach no other.
    if verb in _ON_AN_ELEMENT:
        element = _bare(parameters[0][1]) if parameters else ""
        if not re.fullmatch(r"\w+\.[^\s\"=]+", element):
            raise ValueError(f"`{verb}` names no kind of element. Write one such as Line.L1.")
        is_circuit = element.lower().startswith("circuit.")
        script.element = "" if verb == "batchedit" else "Vsource.source" if is_circuit else element
        return _element_command(verb, element, parameters[1:], script)
    if verb in ("set", "solve"):  # Without the option `mode`, each solution is a single load flow.
        options = [(_spelled_out(name, _OPTIONS), value) for name, value in parameters]
        options = [(name, value) for name, value in options if name]
        return _written(verb, options) if options or verb == "solve" else None
    if verb in ("clear", "clearall"):
        script.element = ""
        return "clear"
    if verb in ("calcvoltagebases", "setkvbase", "makebuslist"):
        return _written(verb, parameters)
    if verb in _COMMANDS:  # It only shows or writes results.
        return None
    raise ValueError(
        f"the command {verb[:40]!r} is not run, since a network's file is read as data. Remove it. If it changes the "
        "circuit, write that out in OpenDSS with `Save Circuit`, and name the new Master.dss."
    )


def _element_command(verb: str, element: str, parameters: list[_Parameter], script: Script) -> str | None:
    kind = element.partition(".")[0].lower()
    if kind in _WITHOUT_EFFECT:
        return None
    if kind in _LEFT_OUT:
        _require_no_effect(kind, parameters)
        script.left_out[kind] = None
        return None
    if kind not in _IMPORTED:
        raise ValueError(
            f"the import would lose each {kind[:40]!r}, since it takes only a source, lines, transformers, loads, "
            "capacitors and reactors. Remove them, and add PV and storage to the study as devices."
        )
    if kind == "regcontrol":
        if not all(name for name, _ in parameters):
            raise ValueError("a RegControl's value has no name. Write each as name=value.")
        parameters = [(name, value) for name, value in parameters if not "debugtrace".startswith(name.lower())]
    if any(_spelled_out(name, _CURVES) and not following for (name, _), (following, _) in pairwise(parameters)):
        raise ValueError("a value after a load shape or a curve has no name. Write it as name=value.")
    kept = [(name, value) for name, value in parameters if not _spelled_out(name, _CURVES)]
    return _written(f'{verb} "{element}"', kept)


def _require_no_effect(kind: str, parameters: Sequence[_Parameter]) -> None:
    """Refuse an element that is left out, if it decides a load's power or opens a branch."""
    values = {_spelled_out(name, ("useactual", "action", "state")): _bare(value).lower() for name, value in parameters}
    if values.get("useactual", "").startswith(("y", "t")):
        raise ValueError(
            "a load shape with `UseActual` holds its loads' power, which the import would lose. Give each load its kW, "
            "remove the shape, and drive the loads with the study's `profiles`."
        )
    states = f"{values.get('action', '')} {values.get('state', '')}"
    if "shape" not in kind and re.search(r"\b[ot]", states):
        raise ValueError(f"an open {kind} would be lost. Remove it, and give its line `enabled=no`.")


def _spelled_out(name: str, names: Sequence[str]) -> str:
    """Return the one of the names that `name` is or abbreviates, or else ""."""
    return next((full for full in names if len(name) > 3 and full.startswith(name.lower())), "")


def _written(start: str, parameters: Sequence[_Parameter]) -> str:
    if any("=" in value or _bare(value).startswith("@") for _, value in parameters):
        raise ValueError("a value is taken from a file or a variable, which is not read. Write it out.")
    return " ".join([start, *(f"{name}={value}" if name else value for name, value in parameters)])
