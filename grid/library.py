"""Open a pandapower network: from a file or an object, by the name that pandapower gives it, or from SimBench."""

import inspect
import logging
import random
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandapower
import pandapower.networks

from codispatch.files.networks import checked_json, network_json
from codispatch.grid.importers import cgmes, matpower, opendss
from codispatch.model.errors import InputError, cause_of
from codispatch.model.schema.base import suggestion
from codispatch.model.schema.snapshots import NetworkSnapshot, snapshot

PandapowerNet = Any

_IMPORTERS = {
    ".dss": opendss.import_network,
    ".zip": cgmes.import_network,
    ".m": matpower.import_network,
    ".mat": matpower.import_network,
}


@contextmanager
def quiet_pandapower() -> Iterator[None]:
    """Hold back pandapower's notices about its own formats and internals, which our users cannot act on.

    Also keep it from compiling its load flow, which it does anew in each process and which takes longer than our runs.
    """
    logger = logging.getLogger("pandapower")
    level = logger.level
    has_numba = pandapower.auxiliary._check_if_numba_is_installed
    logger.setLevel(logging.CRITICAL)
    pandapower.auxiliary._check_if_numba_is_installed = lambda *_: False
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)
        pandapower.auxiliary._check_if_numba_is_installed = has_numba


def open_network(source: str | NetworkSnapshot) -> PandapowerNet:
    """Open a file, an object's snapshot, a network that pandapower names, or `simbench:CODE`, or raise `InputError`."""
    with quiet_pandapower():
        if isinstance(source, NetworkSnapshot):
            return _from_json(checked_json(source.content, source.name), source.name)
        if source.startswith("simbench:"):
            return _from_simbench(source.removeprefix("simbench:"))
        return _by_name(source) if source.isidentifier() else _from_file(source)


def _from_file(path: str) -> PandapowerNet:
    file = Path(path)
    importer = _IMPORTERS.get(file.suffix.lower())
    if importer is None or (importer is cgmes.import_network and not zipfile.is_zipfile(file)):
        return _from_json(network_json(file), path)
    try:
        imported = snapshot(importer(file))  # As JSON, its controllers become idle like those of any other file.
    except InputError:
        raise
    except Exception as error:  # An importer raises whatever a broken file happens to cause.
        raise InputError(
            f"{file.name}: pandapower cannot import it ({cause_of(error):.200}). Check it in the tool that wrote it."
        ) from None
    return _from_json(checked_json(imported.content, file), path)


def _from_json(checked: str, path: str) -> PandapowerNet:
    cure = "Save the network with pandapower.to_json."
    try:
        net = pandapower.from_json_string(checked, convert=True)
    except Exception as error:  # pandapower raises whatever a broken file happens to cause.
        raise InputError(f"{path} cannot be read as a pandapower network ({str(error)[:200]}). {cure}") from None
    if not isinstance(net, pandapower.pandapowerNet):
        raise InputError(f"{path} holds no pandapower network. {cure}")
    return net


def _makers() -> dict[str, Callable[[], PandapowerNet]]:
    """Return the functions of pandapower that make a network without arguments, by their name and by a short one."""
    makers: dict[str, Callable[[], PandapowerNet]] = {}
    for name, function in inspect.getmembers(pandapower.networks, inspect.isfunction):
        parameters = inspect.signature(function).parameters.values()
        takes_nothing = all(p.default is not p.empty or p.kind is p.VAR_KEYWORD for p in parameters)
        if function.__module__.startswith("pandapower.networks") and takes_nothing:
            makers[name] = makers[name.removeprefix("create_").replace("_network_", "_")] = function
    return makers


def _by_name(name: str) -> PandapowerNet:
    makers = _makers()
    if name not in makers:
        raise InputError(f"pandapower has no network {name!r}. {suggestion(name, sorted(makers))}")
    # The Kerber networks draw their cable types from the global generator.
    generator = random.getstate()
    random.seed(0)
    try:
        return makers[name]()
    finally:
        random.setstate(generator)


def _from_simbench(code: str) -> PandapowerNet:
    try:
        import simbench
    except ImportError:
        raise InputError("SimBench is not installed. Install it with `pip install simbench`.") from None
    if code not in (codes := simbench.collect_all_simbench_codes()):
        raise InputError(f"SimBench has no network {code!r}. {suggestion(code, codes)}")
    return simbench.get_simbench_net(code)
