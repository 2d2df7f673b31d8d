"""Text files, in whichever encoding they were saved."""

import codecs
from pathlib import Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(path: Path, limit: int) -> str:
    """The text of a file of at most `limit` bytes.

    A file that is not Unicode is read as Windows-1252. Another code page changes only letters in
    names and comments, and changes them alike everywhere.
    """
    with open(path, "rb") as file:
        data = file.read(limit + 1) if path.stat().st_size <= limit else None
    if data is None or len(data) > limit:
        raise ValueError(f"the file is larger than the limit of {limit / 2**20:g} MiB")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and 0 in data[:4]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"the file is not text, or is cut short: {error.reason}") from None
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError("the file is not text")
    return text.lstrip("\ufeff").rstrip("\x1a")


def read_text(path: Path, limit: int) -> str:
    """The text of a file of at most `limit` bytes, with plain newlines."""
    return decode(path, limit).replace("\r\n", "\n").replace("\r", "\n")
