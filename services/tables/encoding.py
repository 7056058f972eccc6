"""Bring a text file to UTF-8."""

import codecs

import chardet

from shared_core.base.errors import DataError, quoted

_UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-32", "utf-16-le", "utf-16-be")
# A table has little text to judge by. With cp1250 among these, Western labels are taken for it.
CODE_PAGES = ("cp1252", "cp1251", "cp932", "cp949", "gb18030")
# These are ways to escape text, some of them slow or able to yield invalid characters.
_NOT_CHARSETS = {"idna", "punycode", "unicode-escape", "raw-unicode-escape", "undefined", "utf-7"}
_PIECE = 2**20


def detect_encoding(data: bytes) -> str | None:
    """Return None if the bytes are not text."""
    choices = _UNICODE + CODE_PAGES
    return chardet.detect(
        data, include_encodings=choices, max_bytes=len(data) or 1, compat_names=False
    )["encoding"]


def to_utf8(data: bytes, encoding: str) -> bytes:
    """Return the text with no byte-order mark."""
    try:
        if codecs.lookup(encoding).name in _NOT_CHARSETS:
            raise LookupError
        "".encode(encoding)  # Refuses the codecs that are not for text, such as zlib.
        if encoding == "ascii" and data.isascii():
            return data
        # In pieces, since Python's text can take four times the memory.
        pieces = (data[start : start + _PIECE] for start in range(0, len(data), _PIECE))
        text = b"".join(piece.encode() for piece in codecs.iterdecode(pieces, encoding))
        return text.removeprefix(codecs.BOM_UTF8)
    except UnicodeError:
        raise DataError(
            "wrong_encoding",
            f"The file is not valid {encoding} text, or is cut short. Set the parameter encoding "
            "to the one in which it was saved, or save it again as UTF-8.",
            "encoding",
        ) from None
    except (LookupError, ValueError):
        message = f"There is no encoding {quoted(encoding)}. Try utf-8, utf-16 or cp1252."
        raise DataError("unknown_encoding", message, "encoding") from None
