"""Refuse a cell file that is past a limit without parsing it, and parse long arrays quickly.

Python reads TOML at about a megabyte a second.
"""

import json
import re
import tomllib
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

from jaxbounds.io.schema import MAX_SHAPES, MAX_VERTICES, CellFile, nearest

# A shorter text is parsed at once, and its faults are named exactly.
_SHORT = 2**17
_KEY_END = r"""["']?\s*[=:]\s*"""
_GAP = r"(?:\s|#.*)*+"
_VERTEX = re.compile(rf"{_GAP}\[[^\[\]]*+\]{_GAP},?")
_NAME = re.compile(rf"""{_GAP}(?:"[^"\n]*+"|'[^'\n]*+'){_GAP},?""")
_ARRAY = re.compile(r"=[ \t]*(\[[-+\d\s.,eE\[\]\"inf]{1024,})")


def _keys(pattern: str, text: str) -> Iterator[int]:
    """Where each match ends that is neither the tail of a name nor in a comment."""
    for match in re.finditer(pattern, text):
        before = text[max(match.start() - 4096, 0) : match.start()].rpartition("\n")[2]
        if "#" not in before and re.search(r"""(^|[\s{,])["']?$""", before[-2:]):
            yield match.end()


def _items(item: re.Pattern[str], text: str, at: int) -> Iterator[None]:
    while match := item.match(text, at):
        at = match.end()
        yield None


def _exceeds(items: Iterator[Any], limit: int) -> bool:
    return len(list(islice(items, limit + 1))) > limit


def refuse_excess(text: str) -> None:
    """Raise if a long text has more shapes or vertices than a cell file may."""
    if len(text) < _SHORT or '"""' in text or "'''" in text:
        return
    text = text.lower()
    # A parameter and a material may be called "material" too.
    marks = r"\[\[\s*shapes\s*\]\]", rf"material{_KEY_END}", rf"kind{_KEY_END}"
    if any(_exceeds(_keys(mark, text), MAX_SHAPES + 8) for mark in marks):
        raise ValueError(f"shapes: more entries than the limit of {MAX_SHAPES}")
    polygons = _keys(rf"vertices{_KEY_END}\[", text)
    if _exceeds((v for at in polygons for v in _items(_VERTEX, text, at)), MAX_VERTICES):
        raise ValueError(f"the polygons have more than the limit of {MAX_VERTICES} vertices")
    for at in islice(_keys(rf"materials{_KEY_END}\[", text), 2):
        if _exceeds(_items(_NAME, text, at), MAX_SHAPES):
            raise ValueError(f"nested.materials: more entries than the limit of {MAX_SHAPES}")


def _refuse_unknown_keys(text: str) -> None:
    """Refuse another program's file by the keys in its first lines."""
    with suppress(tomllib.TOMLDecodeError):
        for key in tomllib.loads(text[:_SHORT].rpartition("\n")[0]):
            if key.strip().casefold() not in CellFile.model_fields:
                raise ValueError(f"unknown key {key!r}; {nearest(key, CellFile.model_fields)}")


def _restored(value: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(value, dict):
        return {key: _restored(item, arrays) for key, item in value.items()}
    if not isinstance(value, list):
        return value
    lifted = len(value) == 1 and isinstance(value[0], str) and value[0] in arrays
    return arrays[value[0]] if lifted else [_restored(item, arrays) for item in value]


def parse_toml(text: str) -> dict[str, Any]:
    """`tomllib.loads`, with long arrays of plain numbers left to the JSON parser."""
    if len(text) < _SHORT or any(mark in text for mark in ('"""', "'''", "\\u0000")):
        return tomllib.loads(text)
    arrays: dict[str, Any] = {}

    def lift(match: re.Match[str]) -> str:
        before = text[text.rfind("\n", 0, match.start()) + 1 : match.start()]
        # The match may run on into the next table's header.
        array = re.sub(r"(?<=\])\s*\n[ \t]*\[[^,]*$", "", match[1][-256:].rstrip(' \t\n"infeE'))
        array = match[1][:-256] + array
        if "#" not in before and not (before.count('"') % 2 or before.count("'") % 2):
            with suppress(ValueError):
                key = f"\0{len(arrays)}"
                arrays[key] = json.loads(re.sub(r",\s*\]", "]", array))
                # The newlines stay, so that errors keep their line numbers.
                rest = match[1][len(array) :]
                lines = "\n" * array.count("\n")
                return f"= [{lines}{json.dumps(key)}]{rest}"
        return match[0]

    text_without = _ARRAY.sub(lift, text)
    _refuse_unknown_keys(text_without)
    return _restored(tomllib.loads(text_without), arrays)
