"""From a path to bytes or text: compression and encodings."""

import codecs
import gzip
import io
import lzma
import zlib
from pathlib import Path

from codispatch.model.errors import InputError

MAX_BYTES = 500 * 2**20
"""The most that a file may hold, packed or unpacked."""

_WORKBOOKS_AND_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return _bounded(path.name, file)
    except OSError as error:
        raise InputError(f"{path.name}: cannot be opened ({error.strerror}). Check `file` and its rights.") from None


def unpack(name: str, data: bytes) -> bytes:
    """Undo gzip or xz. The content decides, since names often lie."""
    try:
        if data.startswith(b"\x1f\x8b"):
            return _bounded(name, gzip.GzipFile(fileobj=io.BytesIO(data)))
        if data.startswith(b"\xfd7zXZ"):
            return _bounded(name, lzma.LZMAFile(io.BytesIO(data)))
    except (OSError, EOFError, lzma.LZMAError, zlib.error):
        raise InputError(f"{name}: the compressed data is damaged or cut off. Copy the file again.") from None
    return data


def decode(name: str, data: bytes) -> str:
    if data.startswith(_WORKBOOKS_AND_ARCHIVES):
        raise InputError(f"{name}: is a workbook or a zip archive. Save the table in it as CSV.")
    for encoding in _encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeError:
            continue
        if "\0" not in text:
            return text.replace("\ufeff", "").rstrip("\x1a")
    raise InputError(f"{name}: is neither text nor Parquet, or is damaged. Save it as CSV in UTF-8.")


def _encodings(data: bytes) -> list[str]:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return ["utf-16"]
    # Without a byte order mark, UTF-16 shows in the zero half of each Latin letter.
    if data[1:4:2] == b"\0\0":
        return ["utf-16-le"]
    if data[0:4:2] == b"\0\0":
        return ["utf-16-be"]
    return ["utf-8", "cp1252"]


def _bounded(name: str, file: io.BufferedIOBase) -> bytes:
    data = bytearray()
    while block := file.read(2**22):
        data += block
        if len(data) > MAX_BYTES:
            raise InputError(f"{name}: holds more than {MAX_BYTES // 2**20} MB. Keep only the columns and days needed.")
    return bytes(data)
