"""A checkpoint: all that a run needs to go on from the start of a round. Every later release must open it.

It is one NumPy archive without pickles. `head` is JSON, in UTF-8. Every other name stands for an array of each feeder:
NAME has their values end to end, and NAME/shapes a row for each feeder that has one, with its number and the shape.
Names begin with `agent.` for the agents' state, and with `tally.` for the recorder's.
"""

import json
import zipfile
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from math import prod
from pathlib import Path

import numpy as np

from codispatch.agents.records import Failure
from codispatch.agents.state import Arrays, prefixed, unprefixed
from codispatch.studies.storage.authorship import sync_file, sync_folder
from codispatch.studies.storage.defaults import FIRST_RELEASE, Defaults
from codispatch.studies.storage.parts import checksum, part_path

CHECKPOINT_FORMAT = 1
STATE = "state.npz"


class UnusableCheckpointError(Exception):
    """A run cannot go on from a checkpoint. The cure is for a user who has asked for that with --resume."""

    def __init__(self, cause: str, cure: str = "Run without --resume to start again.") -> None:
        super().__init__(cause)
        self.cause = cause
        self.cure = cure


class NewerCheckpointError(UnusableCheckpointError):
    """A later release wrote the checkpoint, and can go on from it."""


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """The state of a run between two rounds. The keys of `failures` and the positions in lists number the feeders."""

    folder: Path
    study: dict[str, str]  # its fingerprint
    defaults: Defaults  # under which the run began
    input_totals: dict[str, list[float]]  # of the inputs as they were read; the first release wrote none
    feeders: list[str]
    next_round: str
    failures: dict[int, Failure]
    parts: dict[str, list[int]]  # the checksums of each table's parts
    agents: Sequence[Arrays]
    tallies: Sequence[Arrays]


def write_checkpoint(checkpoint: Checkpoint) -> None:
    """Replace the checkpoint in one step, once the new one is whole. The parts must be on the disk already."""
    folder = checkpoint.folder
    head = {
        "format": CHECKPOINT_FORMAT,
        "written_by": version("codispatch"),
        "study": checkpoint.study,
        "defaults": checkpoint.defaults,
        "input_totals": checkpoint.input_totals,
        "feeders": checkpoint.feeders,
        "next_round": checkpoint.next_round,
        "failed": [[feeder, failure.from_s, failure.cause] for feeder, failure in checkpoint.failures.items()],
        "parts": checkpoint.parts,
    }
    pairs = zip(checkpoint.agents, checkpoint.tallies, strict=True)
    arrays = _packed([prefixed("agent", agent) | prefixed("tally", tally) for agent, tally in pairs])
    temporary = folder / f"{STATE}.new"
    try:
        with temporary.open("wb") as file:
            np.savez(file, allow_pickle=False, head=np.frombuffer(json.dumps(head).encode(), np.uint8), **arrays)
        sync_file(temporary)
        sync_folder(folder)
        temporary.replace(folder / STATE)
        sync_folder(folder)
    finally:
        temporary.unlink(missing_ok=True)


def read_checkpoint(folder: Path, fingerprint: Callable[[Defaults], Mapping[str, str]]) -> Checkpoint:
    """Read a checkpoint. Raise `UnusableCheckpointError` if it is newer, damaged, or of another study.

    `fingerprint` gives that of the study to be run, under the checkpoint's defaults.
    """
    try:
        with (folder / STATE).open("rb") as file, np.load(file, allow_pickle=False) as archive:
            head = json.loads(archive["head"].tobytes())
            if head["format"] > CHECKPOINT_FORMAT:
                cause = f"the checkpoint in {folder} has format {head['format']}, which needs a newer codispatch"
                raise NewerCheckpointError(cause, "Upgrade, or run without --resume.")
            defaults = {
                stage: {**keys, **head.get("defaults", {}).get(stage, {})} for stage, keys in FIRST_RELEASE.items()
            }
            _require_same(head["study"], fingerprint(defaults), folder)
            feeders = _unpacked(archive, len(head["feeders"]))
        for table, checksums in head["parts"].items():
            if checksums != [checksum(part_path(folder, table, number)) for number in range(len(checksums))]:
                raise ValueError(f"a part of {table} has changed")
        failures = {feeder: Failure(cause, from_s) for feeder, from_s, cause in head["failed"]}
        return Checkpoint(
            folder=folder,
            study=head["study"],
            defaults=defaults,
            input_totals=head.get("input_totals", {}),
            feeders=head["feeders"],
            next_round=head["next_round"],
            failures=failures,
            parts=head["parts"],
            agents=[unprefixed("agent", arrays) for arrays in feeders],
            tallies=[unprefixed("tally", arrays) for arrays in feeders],
        )
    except OSError as error:
        raise UnusableCheckpointError(f"cannot read {error.filename or folder}: {error.strerror or error}") from None
    except (ValueError, KeyError, TypeError, EOFError, NotImplementedError, zipfile.BadZipFile):
        raise UnusableCheckpointError(f"the checkpoint in {folder} is damaged") from None


def _require_same(before: Mapping[str, str], now: Mapping[str, str], folder: Path) -> None:
    if changed := [name for name in {**now, **before} if before.get(name) != now.get(name)]:
        names = ", ".join(changed[:8]) + ", ..." * (len(changed) > 8)
        raise UnusableCheckpointError(
            f"the study has changed since the checkpoint in {folder} was written: {names}",
            "Undo the change, or run without --resume to start again.",
        )


def _packed(feeders: Sequence[Arrays]) -> Arrays:
    """Join the feeders' arrays of each name, since a member of the archive costs as much as thousands of numbers."""
    by_name = defaultdict[str, dict[int, np.ndarray]](dict)
    for feeder, arrays in enumerate(feeders):
        for name, values in arrays.items():
            by_name[name][feeder] = values
    packed = {}
    for name, by_feeder in by_name.items():
        packed[name] = np.concatenate([values.ravel() for values in by_feeder.values()])
        packed[f"{name}/shapes"] = np.array(
            [[feeder, *values.shape] for feeder, values in by_feeder.items()], dtype=np.int64
        )
    return packed


def _unpacked(archive: Mapping[str, np.ndarray], count: int) -> list[Arrays]:
    feeders: list[Arrays] = [{} for _ in range(count)]
    for name in (name.removesuffix("/shapes") for name in archive if name.endswith("/shapes")):
        values, first = archive[name], 0
        for feeder, *shape in archive[f"{name}/shapes"].tolist():
            feeders[feeder][name] = values[first : first + prod(shape)].reshape(shape).copy()
            first += prod(shape)
    return feeders
