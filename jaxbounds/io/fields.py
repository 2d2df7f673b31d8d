"""The lines of a delimited text, and the fields and numbers in them."""

import csv
import re
from collections.abc import Iterator

import numpy as np

Line = tuple[int, str]
_BLOCK = 2**20
_PADDING = ' \t,;"\xa0'
# A number such as 1,234, whose comma may mark decimals or thousands.
AMBIGUOUS_COMMA = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_NEWLINE = re.compile(r"\r\n?|\n|\Z")
_DECIMAL_COMMAS = re.compile(r"([-+]?\d+(,\d+)?([eE][-+]?\d+)?(\s+|$))+")
# What spreadsheets write for a formula that failed, in several languages.
_FAILED = r"#[^\sa-z\d#][^\sa-z,;|]*[!?]|#(?:N/[ABD]|NV|I/T|SAKNAS|Н/Д)"
_MISSING = re.compile(rf"{_FAILED}|#{{3,}}|Err:\d+|(?i:n/?a|<na>|null|none|missing)")
_FAILED_ROW = re.compile(rf"\s*(?:(?:{_FAILED})\s*(?:[,;|\t]|$| [-+\d#])|#{{3,}}[,;\t][-+\d#])")


def blocks(text: str) -> Iterator[str]:
    """The text in pieces of whole lines."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _BLOCK, start + 2 * _BLOCK) + 1
        if not end:
            ends = (text.find(mark, start + _BLOCK) for mark in "\r\n")
            newline = _NEWLINE.match(text, min((k for k in ends if k >= 0), default=len(text)))
            end = newline.end() if newline else len(text)
        yield text[start:end]
        start = end


def split_lines(block: str) -> list[str]:
    """The lines of a block of text, however they end."""
    return block.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\n").split("\n")


def has_content(line: str) -> bool:
    """Whether a line is neither blank nor a comment. A row may start with `#N/A`."""
    if line.lstrip().startswith("#"):
        return bool(_FAILED_ROW.match(line))
    return bool(line.strip(_PADDING))


def content(text: str) -> Iterator[Line]:
    """The lines that have content, with their numbers."""
    count = 0
    for block in blocks(text):
        lines = split_lines(block)
        yield from ((count + k, line) for k, line in enumerate(lines, 1) if has_content(line))
        count += len(lines)


def last_lines(text: str) -> list[str]:
    """Some lines with content from the end, which are data even if the first are a title."""
    reach = 2**12
    while True:
        lines = [s for s in split_lines(text[-reach:])[reach < len(text) :] if has_content(s)]
        if len(lines) > 40 or (lines and _BLOCK < reach < len(text)):
            return lines[-20:]
        if reach >= len(text):
            return lines[len(lines) // 2 :]
        reach *= 16


def more_lines_than(text: str, count: int) -> bool:
    """Whether more than that many lines have content, found without splitting the text."""
    table, total = bytes.maketrans(b"\r", b"\n"), 0
    for block in blocks(text):
        codes = np.frombuffer(b"\n" + block.encode().translate(table, _PADDING.encode()), np.uint8)
        starts = (codes[:-1] == 10) & (codes[1:] != 10) & (codes[1:] != ord("#"))
        total += int(np.count_nonzero(starts))
        if total > count:
            return True
    return False


def find_separator(lines: list[str]) -> str | None:
    """The separator of these lines. None is spaces."""
    lines = [s.strip() if len(s) < 4096 else s[:4096].rsplit(" ", 1)[0].strip() for s in lines]
    for separator in ";\t|":
        if any(separator in line for line in lines):
            return separator
    spaced = all(len(s.split()) > 1 and _DECIMAL_COMMAS.fullmatch(s) for s in lines)
    return "," if not spaced and any("," in line for line in lines) else None


def count_fields(line: str, separator: str | None) -> int:
    """About how many fields a line has, found without splitting it."""
    if separator is not None:
        return line.strip(_PADDING).count(separator) + 1
    pieces = (line[k : k + _BLOCK + 1].encode() for k in range(0, len(line), _BLOCK))
    filled = (np.frombuffer(piece, np.uint8) > 32 for piece in pieces)
    return 1 + sum(int(np.count_nonzero(marks[1:] > marks[:-1])) for marks in filled)


def split_fields(line: str, separator: str | None) -> list[str]:
    """The fields of a line, without quotes, and without any empty ones at the end."""
    if separator is None:
        return [field.strip('"') for field in line.split()]
    try:
        fields = (
            next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            if '"' in line
            else line.split(separator)
        )
    except csv.Error as error:
        raise ValueError(f"a quote is not closed ({error})") from None
    fields = [field.strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def number(field: str) -> float | None:
    """The field's value, if it is a number."""
    try:
        return None if "_" in field else float(field.replace(",", ".").replace("−", "-"))
    except ValueError:
        return None


def is_missing(field: str) -> bool:
    """Whether the field stands for a value that could not be had."""
    return bool(_MISSING.fullmatch(field))
