"""Keep two commands from writing to one folder at the same time."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import takewhile
from pathlib import Path

from filelock import FileLock, Timeout

from codispatch.model.errors import InputError

LOCK = ".codispatch-lock"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Create the folder and hold its lock, which the system lifts when the process ends in any way.

    The folders that were created for the lock are removed again if nothing has been written to them.
    """
    ancestry = [folder.absolute(), *folder.absolute().parents]
    created = list(takewhile(lambda path: not os.path.lexists(path), ancestry))
    nearest = ancestry[len(created)]
    with ExitStack() as stack:
        stack.callback(_remove_if_empty, created)
        try:
            if not nearest.is_dir():
                raise InputError(f"--out {folder}: {nearest} is a file. Name a folder.")
            stack.enter_context(FileLock(ancestry[0] / LOCK, blocking=False))
        except Timeout:
            raise InputError(
                f"--out {folder}: another run is writing there. Wait for it, or name another folder."
            ) from None
        except OSError as error:
            raise InputError(
                f"--out {folder}: cannot write to {nearest}: {error.strerror}. Name another folder."
            ) from None
        try:
            yield
        finally:
            # The file goes while it is still locked. filelock gives no lock on a file that has been removed, so a
            # process that opened it just before cannot hold it beside one that creates the next.
            with suppress(OSError):
                (ancestry[0] / LOCK).unlink()


def _remove_if_empty(folders: list[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()
