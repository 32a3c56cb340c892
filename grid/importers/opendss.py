"""Import a balanced OpenDSS circuit, and check the result against OpenDSS's own load flow."""

from collections.abc import Iterator
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandapower

from codispatch.files.findings import listed
from codispatch.files.opendss import Script, read_script
from codispatch.grid.importers.notes import WARNINGS, needing_extra
from codispatch.model.errors import InputError

_LARGEST_GAP_PU = 0.005  # A twentieth of the usual band on either side.
_NOTABLE_GAP_PU = 1e-4
_DEFAULT_RATING_A = 400
_BY_HAND = (
    "To accept that, give the study the result of pandapower.converter.opendss.from_opendss. That runs the script, so "
    "use it only on a file that you trust."
)


def import_network(path: Path) -> Any:
    """Return the pandapower network of an OpenDSS script. Raise `InputError` if it would not be the same circuit."""
    with needing_extra("opendss", "OpenDSSDirect.py"):
        import opendssdirect
    from pandapower.converter.opendss import from_dss

    script = read_script(path)
    with chdir(Path.cwd()):  # A new engine goes to the folder in which the library was loaded.
        engine = opendssdirect.dss.NewContext()  # Users may have a circuit of their own in the shared one.
    for place, command in script.commands:
        try:
            engine.Text.Command(command)
        except opendssdirect.DSSException as error:
            cause = " ".join(str(error.args[-1]).split())[:200].rstrip(".")
            raise InputError(f"{place}: OpenDSS says: {cause}. Correct the script.") from None
    if not engine.Basic.NumCircuits():
        raise InputError(f"{path.name}: has no `New Circuit`. Name the master file, which includes the others.")
    if faults := list(_faults(engine)):
        raise InputError(*(f"{path.name}: {fault}" for fault in faults))

    shared_engine, from_dss.dss = from_dss.dss, engine
    try:
        with TemporaryDirectory() as folder, chdir(Path.cwd()):
            checked = Path(folder, "circuit.dss")
            checked.write_text("".join(f"{command}\n" for _, command in script.commands), encoding="utf-8")
            net = from_dss.from_opendss(str(checked))
    finally:
        from_dss.dss = shared_engine
    _complete(net, engine)
    net[WARNINGS] = [*_warnings(net, engine, script), *_check_voltages(net, path)]
    return net


def _elements(engine: Any) -> Iterator[tuple[str, Any]]:
    """Yield the name and the interface of each enabled element that carries power."""
    for name in engine.Circuit.AllElementNames():
        engine.Circuit.SetActiveElement(name)
        if engine.CktElement.Enabled() and not name.lower().startswith("regcontrol."):
            yield name, engine.CktElement


def _open_phases(element: Any) -> set[int]:
    terminals, phases = range(1, element.NumTerminals() + 1), range(1, element.NumPhases() + 1)
    return {phase for terminal in terminals for phase in phases if element.IsOpen(terminal, phase)}


def _faults(engine: Any) -> Iterator[str]:
    """Name what the importer would lose without saying so, or with no more than a warning."""
    unbalanced, opened, sources, skipped = [], [], [], []
    for name, element in _elements(engine):
        kind = name.partition(".")[0].lower()
        buses = [bus.partition(".")[0] for bus in element.BusNames()]
        if element.NumPhases() < 3 or 0 < len(_open_phases(element)) < 3:
            unbalanced.append(name)
        elif _open_phases(element) and kind != "line":
            opened.append(name)
        elif kind == "vsource":
            sources.append(name)
        elif len(buses) > 2 or (kind, len(set(buses))) in (("reactor", 1), ("capacitor", 2)):
            skipped.append(name)
    if unbalanced:
        yield (
            f"the import would lose the phases of {len(unbalanced):,} elements with only one or two, such as "
            f"{unbalanced[0]!r}. A balanced model of them hides overloads and low voltages. {_BY_HAND}"
        )
    if opened:
        yield f"the import would close {listed(opened, 3)}, so write `enabled=no` in place of `Open`."
    if len(sources) > 1:
        yield f"the import would keep only the first of the {len(sources)} sources. Give each a file of its own."
    if skipped:
        yield (
            f"the import has no model of {listed(skipped, 3)}: a transformer with over two windings, a shunt reactor "
            "or a series capacitor. Replace or remove each."
        )
    if engine.Solution.LoadMult() != 1:
        yield "the import would lose `LoadMult`. Remove it, and scale the loads with the study's `profiles`."


def _complete(net: Any, engine: Any) -> None:
    """Add the frequency and the open lines, which the importer passes over."""
    net.f_hz = engine.Solution.Frequency()
    opened = [name.partition(".")[2] for name, element in _elements(engine) if _open_phases(element)]
    net.line.loc[net.line.name.isin(opened), "in_service"] = False
    net.switch.loc[net.switch.name.isin(opened), "closed"] = False


def _warnings(net: Any, engine: Any, script: Script) -> Iterator[str]:
    if script.left_out:
        yield (
            f"The import from OpenDSS leaves out each {' and '.join(script.left_out)}. Loads keep their kW unless "
            "`profiles` drive them, and nothing switches by itself."
        )
    if unrated := net.line.name[net.line.max_i_ka == _DEFAULT_RATING_A / 1000].tolist():
        yield (
            f"The lines {listed(unrated, 3)} are rated {_DEFAULT_RATING_A} A, which is OpenDSS's default. If that is "
            "not their rating, overloads may be missed. Set `NormAmps`."
        )
    if dependent := [load.Name() for load in engine.Loads if load.Model() != 1]:
        yield f"The loads {listed(dependent, 3)} depend on voltage in OpenDSS, and draw constant power here."
    if any(float(engine.Properties.Value("%NoLoadLoss")) for _ in engine.Transformers):
        yield "The import from OpenDSS leaves out the transformers' no-load losses."
    if any(name.isdecimal() and int(name) != index for index, name in net.bus.name.items()):
        yield (
            "Some of OpenDSS's bus names are numbers. In a study and its results, a number is pandapower's index, "
            "which counts the buses from 0. To name a bus, put its number in quotes."
        )


def _check_voltages(net: Any, path: Path) -> list[str]:
    """Compare pandapower's load flow with that of OpenDSS. Return a warning for a small gap, and refuse a large one."""
    if (net.bus.vn_kv <= 0).any():
        raise InputError(
            f"{path.name}: a bus has no base voltage. Add `Set VoltageBases=[...]` and `CalcVoltageBases`."
        )
    expected_pu = net.bus.name.map(net["opendss_import"]["vm_pu_opendss"])
    if expected_pu.isna().all():
        raise InputError(f"{path.name}: OpenDSS's own load flow does not converge. Correct the circuit.")
    pandapower.runpp(net, init="flat")
    gap_pu = (net.res_bus.vm_pu - expected_pu).abs()
    gap = f"differs from OpenDSS's by {gap_pu.max():.2g} pu at bus {net.bus.name[gap_pu.idxmax()]!r}"
    causes = "The import has no source impedance, takes turns ratios from the base voltages, and holds loads constant."
    if gap_pu.max() > _LARGEST_GAP_PU:
        raise InputError(f"{path.name}: the imported network's voltage {gap}. {causes} {_BY_HAND}")
    return [f"At the file's own loads, the voltage {gap}. {causes}"] if gap_pu.max() > _NOTABLE_GAP_PU else []
