"""Bytes to text, as editors and spreadsheets save it."""

import codecs
import re
import unicodedata
from collections.abc import Sequence

from hjprox_client.files.errors import FileError

# UTF-32 comes first, as its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = (
    *(f"cp{number}" for number in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950)),
    *("mac_roman", "cp850", "cp437"),
)
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
_END_OF_FILE_PADDING = "\x1a\x00"


def decode(data: bytes, encoding: str | None = None, names: Sequence[str] = ()) -> str:
    """The text of a file, with `\\n` for every line break.

    A code page leaves no mark, but all of them spell numbers alike. So the one to take is the
    one in which the file holds the `names` that the reader is looking for.
    """
    if data.startswith(_WORKBOOK_SIGNATURES):
        raise FileError(
            "this is a workbook or an archive, not text; name it .xlsx, or save it as CSV"
        )
    encoding = encoding or unicode_encoding(data)
    try:
        text = data.decode(encoding) if encoding else _decode_code_page(data, names)
    except LookupError:
        raise FileError(f"unknown encoding {encoding!r}") from None
    except UnicodeError as error:
        raise FileError(f"the file isn't valid {encoding}: {error}") from None
    text = text.lstrip("\ufeff").rstrip(_END_OF_FILE_PADDING)
    text = re.sub(r"\r(?:\r*\n)?", "\n", text)
    if "\x00" in text:
        raise FileError(
            f"line {line_of(text, chr(0))} holds a zero byte, which plain text never does"
        )
    return text


def line_of(text: str, part: str) -> int:
    return text.count("\n", 0, text.index(part)) + 1


def unicode_encoding(data: bytes) -> str | None:
    """The encoding that `data` marks or proves, or `None` if it is in some code page."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in the zero half of each ASCII character.
    for encoding, high_bytes in (("utf-16-le", data[1::2]), ("utf-16-be", data[::2])):
        if 2 * high_bytes.count(0) > len(high_bytes):
            return encoding
    try:
        data.decode()
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _decode_code_page(data: bytes, names: Sequence[str]) -> str:
    wanted = [plain_name(name) for name in names if not name.isascii()]
    for code_page in _CODE_PAGES if wanted else ():
        text = data.decode(code_page, errors="replace")
        plain = plain_name(text)
        if all(name in plain for name in wanted):
            return text
    return data.decode(_CODE_PAGES[0], errors="replace")


def visible(text: str) -> str:
    """`text` without the padding and the zero-width characters that pasting brings along."""
    return (text if text.isascii() else text.translate(_INVISIBLE)).strip()


def plain_name(text: str) -> str:
    """A name without the differences that a reader can't see, and without its case."""
    return " ".join(unicodedata.normalize("NFKC", visible(text)).casefold().split())
