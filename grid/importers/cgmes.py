"""Import a zip archive of CGMES files, and check that all its connected equipment has arrived."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from codispatch.files.findings import listed
from codispatch.files.table import container
from codispatch.grid.importers.notes import WARNINGS, needing_extra, shortened
from codispatch.model.errors import InputError

_RDF = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}"
_WITHOUT_POWER = {"BusbarSection", "Junction", "Ground", "GroundDisconnector", "GroundingImpedance", "PetersenCoil"}
_BY_PHASE = ("EnergyConsumerPhase", "ACLineSegmentPhase", "SwitchPhase", "PowerElectronicsConnectionPhase")
_EXPORT_ALL = "Pack the profiles EQ, SSH and TP of one network, and its boundary files, into one zip archive."


def import_network(path: Path) -> Any:
    """Return the pandapower network of a CGMES archive. Raise `InputError` if a part of it would be missing."""
    with needing_extra("cgmes", "lxml"):
        from lxml import etree
    from pandapower.converter.cim.cim2pp.from_cim import from_cim

    files = dict(_xml_files(path))
    roots = []
    for name, data in files.items():
        try:
            roots.append(etree.fromstring(data, etree.XMLParser(resolve_entities=False, no_network=True)))
        except etree.XMLSyntaxError as error:
            raise InputError(f"{path.name} ({name}): is not valid XML: {error.msg:.200}. Export it again.") from None
    profiles = " ".join(entry.text or "" for root in roots for entry in root.iter("{*}Model.profile"))
    if missing := [profile for profile in ("Equipment", "SteadyStateHypothesis") if profile not in profiles]:
        raise InputError(f"{path.name}: holds no CGMES profile {missing[0]}. {_EXPORT_ALL}")
    if unbalanced := _unbalanced(roots):
        raise InputError(
            f"{path.name}: the import would lose the phases of {unbalanced:,} terminals or elements with only one or "
            "two. A balanced model of them hides overloads and low voltages. Export a balanced network."
        )

    version = "3.0" if any("CIM100" in uri for root in roots for uri in root.nsmap.values()) else "2.4.15"
    with TemporaryDirectory() as folder:  # Under names of our own, since an archive's may lead anywhere.
        copies = [Path(folder, f"{number}.xml") for number in range(len(files))]
        for copy, data in zip(copies, files.values(), strict=True):
            copy.write_bytes(data)
        net = from_cim(list(map(str, copies)), cgmes_version=version, ignore_errors=False)
    messages = defaultdict(list)
    for entry in net.pop("report_container").get_logs():
        messages[entry.level.value].append(" ".join(entry.message.split())[:300].rstrip("."))
    faults = [f"pandapower's importer says: {text}. {_EXPORT_ALL}" for text in shortened(messages["ERROR"])]
    if faults := [*faults, *_lost_equipment(roots, net)]:
        raise InputError(*(f"{path.name}: {fault}" for fault in faults))
    net.pop("CGMES")  # The files' headers.
    net[WARNINGS] = [f"The import from CGMES says: {text}." for text in shortened(messages["WARNING"])]
    return net


def _xml_files(path: Path) -> Iterator[tuple[str, bytes]]:
    """Yield the XML files of an archive, and of the archives in it, since each profile is often packed by itself."""
    budget = container.ByteBudget()
    for name, data in container.members(path.name, container.read_bytes(path), budget).items():
        inner = container.members(path.name, data, budget) if name.lower().endswith(".zip") else {"": data}
        for inner_name, content in inner.items():
            if (full_name := f"{name}/{inner_name}".rstrip("/")).lower().endswith((".xml", ".rdf")):
                yield full_name, content


def _unbalanced(roots: list[Any]) -> int:
    """Count the terminals that lack a phase, and the data that is given phase by phase."""
    codes = [
        entry.get(f"{_RDF}resource", "").rpartition(".")[2]
        for root in roots
        for entry in root.iter("{*}Terminal.phases")
    ]
    by_phase = [entry for root in roots for kind in _BY_PHASE for entry in root.iter(f"{{*}}{kind}")]
    return len(by_phase) + sum(code not in ("ABC", "ABCN", "N") for code in codes)


def _lost_equipment(roots: list[Any], net: Any) -> Iterator[str]:
    """Name the equipment that has a terminal in the files, and no row in the network."""
    connected = {
        entry.get(f"{_RDF}resource", "").lstrip("#")
        for root in roots
        for entry in root.iter("{*}Terminal.ConductingEquipment")
    }
    imported = {name for table in net.values() if hasattr(table, "origin_id") for name in table.origin_id}
    missing = connected - imported
    lost = defaultdict(list)
    for entry in (entry for root in roots for entry in root if entry.get(f"{_RDF}ID") in missing):
        if (kind := entry.tag.rpartition("}")[2]) not in _WITHOUT_POWER:
            lost[kind].append(entry.findtext("{*}IdentifiedObject.name") or entry.get(f"{_RDF}ID"))
    for kind, names in lost.items():
        yield (
            f"the import would lose {len(names):,} of the kind {kind} ({listed(names, 3)}). If they end at a boundary, "
            "add the boundary files to the archive. Otherwise replace or remove them."
        )
