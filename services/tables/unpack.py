"""Undo gzip, bzip2, xz or zip, a piece at a time, so that no file unpacks past the limit."""

import bz2
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO

import pyarrow as pa

from services.tables.limits import TableLimits
from shared_core.base.errors import DataError, listed

ZIP = b"PK\x03\x04"
_COMPRESSIONS = {"gzip": rb"\x1f\x8b", "bzip2": rb"BZh[1-9]1AY", "xz": rb"\xfd7zXZ\x00"}
# The strongest of xz's presets needs 65 MB to undo. A header may ask for 4 GB.
_XZ_MEMORY = 2**27
_PIECE = 2**20
_MAX_MEMBERS = 10_000
_WORKBOOK_PARTS = {"[Content_Types].xml", "xl/workbook.xml", "xl/workbook.bin", "mimetype"}
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, OverflowError)


def damaged(kind: str) -> DataError:
    message = f"The {kind} file is damaged or cut short. Save or copy it again, or export CSV."
    return DataError("damaged_file", message)


def decompress(data: bytes, limits: TableLimits) -> bytes | None:
    """Return what gzip, bzip2 or xz holds, or None if the data is none of those."""
    kind = next((kind for kind, start in _COMPRESSIONS.items() if re.match(start, data)), None)
    if kind is None:
        return None
    try:
        if kind == "xz":
            return _from_xz(data, limits)
        if kind == "bzip2":
            return b"".join(_pieces(bz2.BZ2File(io.BytesIO(data)), limits))
        return b"".join(_pieces(pa.CompressedInputStream(pa.BufferReader(data), "gzip"), limits))
    except (OSError, EOFError, lzma.LZMAError, pa.ArrowException):
        raise damaged(kind) from None


def _from_xz(data: bytes, limits: TableLimits) -> bytes:
    stream = lzma.LZMADecompressor(memlimit=_XZ_MEMORY)
    inner = stream.decompress(data, limits.max_bytes + 1)
    limits.check_bytes(len(inner))
    if not stream.eof or stream.unused_data.strip(b"\0"):
        raise EOFError
    return inner


def unzip(data: bytes, limits: TableLimits) -> bytes | None:
    """Return the one file in the archive, or None for a workbook, once its parts prove sound."""
    if data.count(b"PK\x01\x02") > _MAX_MEMBERS:
        message = f"The archive holds over {_MAX_MEMBERS:,} files. Send the table alone."
        raise DataError("unsupported_format", message)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return _read_archive(archive, limits)
    except DataError:
        raise
    except (*_ZIP_ERRORS, ValueError):
        raise damaged("zip or Excel") from None


def _read_archive(archive: zipfile.ZipFile, limits: TableLimits) -> bytes | None:
    members = archive.infolist()
    limits.check_bytes(sum(member.file_size for member in members))
    plain = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
    if any(member.flag_bits & 1 or member.compress_type not in plain for member in members):
        message = "The archive has a password or an unusual compression. Send the table itself."
        raise DataError("unsupported_format", message)
    if _WORKBOOK_PARTS & set(archive.namelist()):
        # A part that understates its size fails its checksum here, before a reader believes it.
        for member in members:
            for _ in _pieces(archive.open(member), limits):
                pass
        return None
    files = [m for m in members if not m.is_dir() and not m.filename.startswith(("__MACOSX/", "."))]
    if len(files) != 1:
        names = f": {listed((m.filename for m in files), 5)}" if files else ""
        message = f"The archive holds {len(files)} files{names}. Send the one with the table."
        raise DataError("unsupported_format", message)
    return b"".join(_pieces(archive.open(files[0]), limits))


def _pieces(stream: IO[bytes], limits: TableLimits) -> Iterator[bytes]:
    size = 0
    with stream:
        while piece := stream.read(_PIECE):
            size += len(piece)
            limits.check_bytes(size)
            yield piece
