"""Text as people save it: with a byte-order mark, in UTF-16 or a code page, with any line end."""

import codecs
import os

from asyncdfo.errors import ProblemError

MEGABYTE = 2**20

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Bytes that are not UTF-8 are read one by one as Windows-1252, since a log may mix the two.
_CODE_PAGE = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


def detect_encoding(head: bytes) -> str:
    """The encoding of a file that begins with these bytes."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each Latin character.
    even, odd = head[0:1024:2], head[1:1024:2]
    if odd.count(0) > len(odd) / 2 and even.count(0) <= len(even) / 10:
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and odd.count(0) <= len(odd) / 10:
        return "utf-16-be"
    return "utf-8"


def decode(data: bytes, encoding: str | None = None) -> str:
    """Any bytes as text with plain line ends. For a piece of a file, pass the encoding of the whole."""
    encoding = encoding or detect_encoding(data[:1024])
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding == "utf-8":
            text = data.decode(encoding, "surrogateescape").translate(_CODE_PAGE)
        else:
            text = data.decode(encoding, "replace")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff")


def read_text(path: str | os.PathLike[str], *, limit: int = 16 * MEGABYTE) -> str:
    """The text of a user's file, or a `ProblemError` if it cannot be read or has more than `limit` bytes."""
    name = os.fspath(path)
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except FileNotFoundError:
        raise ProblemError(f"There is no file {name}. {path_advice(name)}") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ProblemError(f"Cannot read {name}: {reason}. {path_advice(name)}") from None
    if len(data) > limit:
        raise ProblemError(f"{name} is over the limit of {limit / MEGABYTE:g} MB. Is it the right file?")
    return decode(data)


def path_advice(name: str) -> str:
    """What to try about a path that leads nowhere."""
    if "\\" in name.replace(os.sep, "/") or not name.isprintable():
        return "Write paths with forward slashes, not Windows backslashes."
    return "Check the path."
