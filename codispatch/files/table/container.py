"""Turn a path into bytes or text: size limits, compression, archives and encodings."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import chardet

from codispatch.model.errors import InputError
from codispatch.model.schema.size import MAX_BYTES, MAX_PARTS

_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, lzma.LZMAError, zlib.error, zipfile.BadZipFile)
# A table has too few letters to tell all the world's code pages apart.
_ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1250", "cp1251", "cp1252"]
_NO_TEXT = "is neither text, a workbook nor Parquet, or is damaged. If it is text, save it as UTF-8."


@dataclass
class ByteBudget:
    """A counter of the bytes that the files of one table unpack to, which stops the read at `MAX_BYTES`."""

    used: int = 0

    def spend(self, name: str, size: int) -> None:
        """Count `size` more bytes of the file `name`."""
        self.used += size
        if self.used > MAX_BYTES:
            raise InputError(f"{name}: holds more than {MAX_BYTES // 2**20} MB. Keep only the columns and days needed.")

    def read(self, name: str, file: IO[bytes] | io.BufferedIOBase) -> bytes:
        """Read a stream in blocks, so that an oversized one is refused before it fills the memory."""
        blocks = []
        while block := file.read(2**22):
            self.spend(name, len(block))
            blocks.append(block)
        return b"".join(blocks)


@contextmanager
def opening(path: Path) -> Iterator[None]:
    """Turn the operating system's errors into an `InputError` that names the file."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path.name}: cannot be opened ({error.strerror}). Check `file` and its rights.") from None


def read_bytes(path: Path) -> bytes:
    """Return the content of a file, unless it is too large."""
    with opening(path), path.open("rb") as file:
        ByteBudget().spend(path.name, path.stat().st_size)
        return ByteBudget().read(path.name, file)


@contextmanager
def _unpacking(name: str) -> Iterator[None]:
    """Turn the decompressors' errors into an `InputError` that names the file."""
    try:
        yield
    except _DAMAGE:
        raise InputError(
            f"{name}: the compressed data is damaged, cut off or locked by a password. Copy the file again."
        ) from None


def unpack(name: str, data: bytes, budget: ByteBudget) -> bytes:
    """Decompress gzip, xz or bzip2, and return other data as it is. The content decides, since names often lie."""
    with _unpacking(name):
        if data.startswith(b"\x1f\x8b"):
            return budget.read(name, gzip.GzipFile(fileobj=io.BytesIO(data)))
        if data.startswith(b"\xfd7zXZ"):
            return budget.read(name, lzma.LZMAFile(io.BytesIO(data)))
        if re.match(rb"BZh\d1AY", data):
            return budget.read(name, bz2.BZ2File(io.BytesIO(data)))
    budget.spend(name, len(data))
    return data


def members(name: str, data: bytes, budget: ByteBudget) -> dict[str, bytes]:
    """Return the files in a zip archive, without those that an operating system adds. Nothing is written to disk."""
    with _unpacking(name), zipfile.ZipFile(io.BytesIO(data)) as archive:
        entries = [entry for entry in archive.infolist() if not re.search(r"/$|^__MACOSX|(^|/)\.", entry.filename)]
        if len(entries) > MAX_PARTS:
            raise InputError(f"{name}: holds more than {MAX_PARTS:,} files. Keep only those needed.")
        ByteBudget(budget.used).spend(name, sum(entry.file_size for entry in entries))
        if len({entry.filename for entry in entries}) < len(entries):
            raise InputError(f"{name}: holds two files of the same name. Pack it again.")
        return {entry.filename: budget.read(name, archive.open(entry)) for entry in entries}


def decode(name: str, data: bytes, encoding: str | None = None) -> tuple[str, str]:
    """Return the text and its encoding, which is the given one or the one that chardet finds likeliest."""
    cause = f"is not text in {encoding}. Check `encoding`." if encoding else _NO_TEXT
    if not encoding:
        detected = chardet.detect(data, max_bytes=MAX_BYTES, include_encodings=_ENCODINGS, compat_names=False)
        encoding = detected["encoding"] or "utf-8"  # chardet names none for text that is padded with zero bytes.
    try:
        return data.decode(encoding).replace("\ufeff", ""), encoding
    except UnicodeError:
        raise InputError(f"{name}: {cause}") from None
