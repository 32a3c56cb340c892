"""Compile hot loops with numba, and keep the machine code so that only the first run pays for it."""

import os
import stat
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])


def compiled(signature: tuple[Any, ...] | None = None, **options: Any) -> Callable[[F], F]:
    """`numba.njit` with a cache, wherever one can be had.

    numba tries NUMBA_CACHE_DIR, the install and the user's cache folder, and refuses the function if it can write to
    none of them. A folder among the temporary files then stands in. Each process finds it by itself, so Ray's workers
    on other machines do too.
    """

    def decorate(function: F) -> F:
        njit, named = numba.njit, numba.config.CACHE_DIR  # noqa: TID251
        try:
            if not _has_cache(function):
                numba.config.CACHE_DIR = _private_folder() or named
            return njit(signature, cache=_has_cache(function), **options)(function)
        finally:
            numba.config.CACHE_DIR = named

    return decorate


def _has_cache(function: Callable[..., Any]) -> bool:
    try:
        numba.njit(cache=True)(function)  # noqa: TID251  (Nothing is compiled before a call.)
    except RuntimeError:
        return False
    return True


@cache
def _private_folder() -> str | None:
    """None unless it is this user's alone: whoever can write to a cache can run code in our processes."""
    user = os.getuid() if hasattr(os, "getuid") else None  # On Windows, the temporary files are a user's own.
    try:
        folder = Path(tempfile.gettempdir(), "codispatch" if user is None else f"codispatch-{user}")
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
    except OSError:
        return None
    private = user is None or (found.st_uid == user and not found.st_mode & (stat.S_IWGRP | stat.S_IWOTH))
    return str(folder) if private and stat.S_ISDIR(found.st_mode) else None
