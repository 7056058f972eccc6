"""Bring a text file to UTF-8."""

import codecs
import re
from collections.abc import Iterator
from itertools import islice

from shared_core.base.errors import DataError, quoted
from shared_core.base.schema import Notice

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1258), 874, 932, 949, 950)] + ["gb18030"]
# These are ways to escape text, some of them slow or able to yield invalid characters.
_NOT_CHARSETS = {"idna", "punycode", "unicode-escape", "raw-unicode-escape", "undefined", "utf-7"}
_PIECE = 2**20
_HIGH_RUN = re.compile(rb"[\x80-\xff]+")


def to_utf8(data: bytes, encoding: str | None) -> tuple[bytes, list[Notice]]:
    """Return the text with no byte-order mark, and a warning if its encoding was guessed."""
    # A mark is the file's own word, so it wins over the parameter.
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if data.startswith(codecs.BOM_UTF8):
        data, encoding = data.removeprefix(codecs.BOM_UTF8), None
    if known := marked or encoding or _unmarked_utf16(data):
        return _recode(data, known).removeprefix(codecs.BOM_UTF8), []
    if data.isascii() or _is_utf8(data):
        return data, []
    page = _guess_code_page(data)
    text = _recode_western(data) if page == "cp1252" else _recode(data, page)
    message = (
        f"The file is not UTF-8. It was read as {page}. "
        "If names or labels look wrong, set the parameter encoding."
    )
    return text, [Notice(code="encoding_guessed", message=message)]


def _unmarked_utf16(data: bytes) -> str | None:
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if max(even, odd) > max(len(data[:2000]) / 4, 10 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_utf8(data: bytes) -> bool:
    try:
        for _ in codecs.iterdecode(_pieces(data), "utf-8"):
            pass
    except UnicodeError:
        return False
    return True


def _pieces(data: bytes) -> Iterator[bytes]:
    return (data[start : start + _PIECE] for start in range(0, len(data), _PIECE))


def _recode(data: bytes, encoding: str) -> bytes:
    try:
        if codecs.lookup(encoding).name in _NOT_CHARSETS:
            raise LookupError
        "".encode(encoding)  # Refuses the codecs that are not for text, such as zlib.
    except (LookupError, ValueError):
        message = f"There is no encoding {quoted(encoding)}. Try utf-8, utf-16 or cp1252."
        raise DataError("unknown_encoding", message, "encoding") from None
    try:
        pieces = codecs.iterdecode(_pieces(data), encoding)
        return b"".join(piece.encode() for piece in pieces)
    except UnicodeError:
        raise DataError(
            "wrong_encoding",
            f"The file is not valid {encoding} text, or is cut short. Set the parameter encoding "
            "to the one in which it was saved, or save it again as UTF-8.",
            "encoding",
        ) from None


def _recode_western(data: bytes) -> bytes:
    """Keep what is valid UTF-8 and read the rest as cp1252, as files joined from two need."""
    recoded = []
    for piece in codecs.iterdecode(_pieces(data), "utf-8", "surrogateescape"):
        for byte in range(0x80, 0x100):
            letter = bytes([byte]).decode("cp1252", "ignore") or chr(byte)
            piece = piece.replace(chr(0xDC00 + byte), letter)
        recoded.append(piece.encode())
    return b"".join(recoded)


def _guess_code_page(data: bytes) -> str:
    """Return cp1252 if accents stand among plain letters, else the likeliest Windows code page."""
    runs = list(islice(_HIGH_RUN.finditer(data), 500))
    foreign = [run[0] for run in runs if not _is_utf8(run[0][:1000])]
    if 2 * len(foreign) < len(runs) or sum(map(len, foreign)) < 1.5 * max(len(foreign), 1):
        return "cp1252"
    from charset_normalizer import from_bytes

    # A run's next byte may be the second half of its last character.
    words = dict.fromkeys(data[run.start() : run.end() + 1] for run in runs if len(run[0]) < 1000)
    fits = from_bytes(b" ".join(words), cp_isolation=_CODE_PAGES, steps=1, chunk_size=5000)
    best = fits.best()
    return "cp1252" if best is None else best.encoding
