"""Compile hot loops with numba, and keep the machine code so that only the first run pays for it."""

import hashlib
import os
import stat
import tempfile
from collections.abc import Callable
from functools import cache
from numbers import Number
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import caching

F = TypeVar("F", bound=Callable[..., Any])


def compiled(signature: tuple[Any, ...] | None = None, **options: Any) -> Callable[[F], F]:
    """`numba.njit` with a cache, wherever one can be had.

    It tries NUMBA_CACHE_DIR, the install, the user's cache folder, and then a folder among the temporary files. Each
    process finds its own, so Ray's workers on other machines do too.
    """

    def decorate(function: F) -> F:
        njit, before = numba.njit, numba.config.CACHE_LOCATOR_CLASSES  # noqa: TID251
        numba.config.CACHE_LOCATOR_CLASSES = ",".join(f"{__name__}.{place.__name__}" for place in _PLACES)
        try:
            return njit(signature, cache=_has_cache(function), **options)(function)
        finally:
            numba.config.CACHE_LOCATOR_CLASSES = before

    return decorate


def _has_cache(function: Callable[..., Any]) -> bool:
    try:
        numba.njit(cache=True)(function)  # noqa: TID251  (Nothing is compiled before a call.)
    except RuntimeError:
        return False
    return True


def _stamp(function: Callable[..., Any]) -> str:
    """Of all that the machine code is made from: its file, and the numbers and kernels which that imports.

    numba looks at the file alone, so that a cache would outlive an upgrade which changes only an imported kernel.
    """
    parts = [Path(function.__code__.co_filename).read_text("utf-8")]
    for name, value in function.__globals__.items():
        if isinstance(value, Number):
            parts.append(f"{name}={value!r}")
        elif numba.extending.is_jitted(value) and value.py_func.__module__ != function.__module__:
            parts.append(_stamp_of_imported(value.py_func))
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()


_stamp_of_imported = cache(_stamp)


class _Stamped:
    def __init__(self, function: Callable[..., Any], file: str) -> None:
        super().__init__(function, file)  # type: ignore[call-arg]
        self._stamp = _stamp(function)

    def get_source_stamp(self) -> str:
        return self._stamp

    def get_disambiguator(self) -> str:
        """Name the cache files by the stamp too.

        numba unpickles an index before it compares stamps, which fails if an upgrade has moved a class that it names.
        """
        return f"{super().get_disambiguator()}-{self._stamp[:12]}"  # type: ignore[misc]


class _Named(_Stamped, caching.UserProvidedCacheLocator): ...  # type: ignore[misc]


class _Installed(_Stamped, caching.InTreeCacheLocator): ...  # type: ignore[misc]


class _AtHome(_Stamped, caching.UserWideCacheLocator): ...  # type: ignore[misc]


class _Temporary(_Installed):
    def get_cache_path(self) -> str:
        if (folder := _private_folder()) is None:
            raise PermissionError("There is no private folder among the temporary files.")
        return str(Path(folder, self.get_suitable_cache_subpath(self._py_file)))


_PLACES = (_Named, _Installed, _AtHome, _Temporary)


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
