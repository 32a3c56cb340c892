"""The study's `network`: a source, a source with changes to it, or a list of either."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    TypeAdapter,
    ValidationInfo,
    field_validator,
)

from codispatch.model.schema.base import Number, Section, Whole, as_list, existing_file, no_truth_value
from codispatch.model.schema.inputs import TableFile
from codispatch.model.schema.snapshots import NetworkSnapshot, is_network, snapshot

SIMBENCH = "simbench:"
SEPARATOR = "/"
"""The character between a network's name and one of its buses or feeders."""


def _file_or_name(source: str, info: ValidationInfo) -> str:
    if source.isidentifier() or source.startswith(SIMBENCH):
        return source
    return str(existing_file(Path(source), info))


def _without_separator(name: str) -> str:
    if SEPARATOR in name:
        raise ValueError(f"must hold no {SEPARATOR!r}, which parts a network's name from its buses. Rename it.")
    return name


def _validate_source(value: Any, info: ValidationInfo) -> str | NetworkSnapshot:
    if is_network(value):
        return snapshot(value)
    if isinstance(value, Path):
        return str(existing_file(value, info))
    if isinstance(value, str):
        return _file_or_name(value, info)
    raise ValueError(f"must be a file, a name or a pandapowerNet, not {value!r:.60}.")


Source = Annotated[
    str | NetworkSnapshot,
    PlainValidator(_validate_source, json_schema_input_type=str),
    PlainSerializer(lambda source, info: str(source) if info.mode_is_json() else source),
]


Switches = Annotated[tuple[Whole, ...], BeforeValidator(as_list)]
_SWITCHES: TypeAdapter[tuple[int, ...]] = TypeAdapter(Switches)


def _all_or_some_switches(value: Any) -> str | tuple[int, ...]:
    """Validate only the form that was written. A union would report a fault for each of its forms."""
    if value is True or (isinstance(value, str) and value != "all" and not value.isdecimal()):
        raise ValueError("must be `all`, or a list of indices in the table `switch`.")
    return value if isinstance(value, str) and value == "all" else _SWITCHES.validate_python(value)


class Network(Section, frozen=True):
    """A network with [changes](networks.md#changes-to-a-network) to it."""

    source: Source
    """The network's file, or the name of a built-in network. In Python, also a
    [pandapowerNet](notebooks.md#networks)."""
    name: Annotated[str, Field(min_length=1), AfterValidator(_without_separator)] | None = None
    """A unique name without `/`. Default: the file's name without its ending, or the source's."""
    open_switches: Switches = ()
    """The switches to open, as indices in the table `switch`."""
    close_switches: Annotated[Literal["all"] | Switches, BeforeValidator(_all_or_some_switches)] = ()
    """The switches to close, as indices in the table `switch`, or `all` for all but those in `open_switches`."""
    phases: Annotated[Literal[1, 3], BeforeValidator(no_truth_value)] | None = None
    """1 for a balanced load flow, or 3 for one with [each phase](study-file.md#three-phase-runs). Default: 3 if the
    network is unbalanced, or a device on it is stated to be on one phase."""
    zero_sequence_ratio: Annotated[Number, Field(gt=0, le=100)] = 4
    """In a three-phase load flow, a line without zero-sequence data gets this multiple of its positive-sequence
    impedance. The default is right for a four-core cable whose neutral is like its phases."""
    slack_voltage_pu: Annotated[Number, Field(ge=0.5, le=1.5)] | None = None
    """The voltage of every slack. Default: each slack's own."""
    ignore_controllers: bool = False
    """Whether to use the tables as they stand, without the [controllers](networks.md#controllers) saved with them."""
    profiles: TableFile | None = None
    """A file of the factors that the rows name in their `profile`, as SimBench writes them. Default: those that the
    [network carries](profiles.md#simbench)."""
    repeat_profiles: bool = False
    """Whether those profiles serve in [other years](profiles.md#other-years) too. Otherwise such days are refused."""
    ignore_profiles: bool = False
    """Whether to do without those profiles, so that the rows stay constant."""

    @field_validator("close_switches")
    @classmethod
    def _not_also_opened(cls, switches: str | tuple[int, ...], info: ValidationInfo) -> str | tuple[int, ...]:
        opened = info.data.get("open_switches", ())
        if switches != "all" and (both := [switch for switch in opened if switch in switches]):
            raise ValueError(f"switch {', '.join(map(str, both))} is in `open_switches` too. Keep it in one list.")
        return switches

    @property
    def label(self) -> str:
        """The network's name, or else that of its source without the folder and the ending."""
        if isinstance(self.source, NetworkSnapshot):
            return self.name or self.source.title.replace(SEPARATOR, " ") or "network"
        endings = r"(?i)(?<=.)(\.(json|dss|m|mat))?(\.(gz|bz2|xz|zip))?$"
        return self.name or re.sub(endings, "", self.source_name, count=1)

    @property
    def source_name(self) -> str:
        """The source without its folder or its `simbench:` prefix."""
        if isinstance(self.source, NetworkSnapshot):
            return self.source.name
        return Path(self.source.removeprefix(SIMBENCH)).name

    @property
    def is_from_pandapower(self) -> bool:
        """Whether the source is the name of one of pandapower's own networks."""
        return isinstance(self.source, str) and self.source.isidentifier()

    @property
    def is_from_simbench(self) -> bool:
        """Whether the source is a SimBench code."""
        return isinstance(self.source, str) and self.source.startswith(SIMBENCH)

    @property
    def source_text(self) -> str:
        """The source as a message shows it: as it was written, but without a folder."""
        return f"{SIMBENCH * self.is_from_simbench}{self.source_name}"


Written = str | Network | tuple[str | Network, ...]
"""The forms in which a study may write its `network`."""


def _validate_single(value: Any, info: ValidationInfo) -> str | Network:
    if isinstance(value, str):
        return _file_or_name(value, info)
    if is_network(value) or isinstance(value, Path):  # A pandapowerNet is a dict too.
        return Network(source=_validate_source(value, info))
    if isinstance(value, dict | Network):
        return Network.model_validate(value, context=info.context)
    raise ValueError(f"must be a file, a name, or a mapping such as {{source: grid.json}}, not {value!r:.60}.")


_NETWORK_LIST: TypeAdapter[tuple[str | Network, ...]] = TypeAdapter(
    tuple[Annotated[str | Network, PlainValidator(_validate_single)], ...]
)


def _validate_as_written(value: Any, info: ValidationInfo) -> Written:
    """Validate only the form that was written. A union would report a fault for each of its forms."""
    if not isinstance(value, list | tuple):
        return _validate_single(value, info)
    if not value:
        raise ValueError("must not be empty. Leave it out for a single bus.")
    written = _NETWORK_LIST.validate_python(value, context=info.context)
    first: dict[str, int] = {}
    for index, network in enumerate(as_networks(written)):
        if first.setdefault(network.label, index) != index:
            raise ValueError(
                f"entries {first[network.label]} and {index} are both called {network.label!r}. "
                f"Give one a name, as in {{source: {network.source_text}, name: north}}."
            )
    return written


Networks = Annotated[
    Written,
    PlainValidator(_validate_as_written, json_schema_input_type=Written),
    PlainSerializer(lambda written: written),
]


def as_networks(written: Written | None) -> list[Network]:
    """Return the study's networks as a list of `Network`, whichever form it wrote them in."""
    listed = as_list(written) if written else []
    return [Network.model_construct(source=entry) if isinstance(entry, str) else entry for entry in listed]


def sources_text(written: Written | None) -> str | None:
    """Return a caption for a report: the source of a single network, or the names of several."""
    networks = as_networks(written)
    if len(networks) < 2:
        return networks[0].source_text if networks else None
    more = f" and {len(networks) - 3:,} more" if len(networks) > 3 else ""
    return ", ".join(network.label for network in networks[:3]) + more
