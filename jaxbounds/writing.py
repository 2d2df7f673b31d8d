"""Writing files so that a failure loses nothing."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


def local_path(given: str | os.PathLike[str]) -> Path:
    """A path to write to. A URL is refused, since it would make a folder named for its scheme."""
    if re.match(r"[A-Za-z][\w+.-]+:([/\\]|:\w)", os.fspath(given)):
        raise ValueError(
            f"{given} looks like a URL, and jaxbounds writes only to a local or mounted folder. "
            "Write there, and copy the result. For a folder of that name, give its absolute path."
        )
    return Path(given)


def flush(path: Path) -> None:
    """Put a file on the disk, so that a loss of power cannot leave its name without its data."""
    with suppress(OSError), open(path, "r+b") as file:
        os.fsync(file.fileno())


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a draft's path, which takes the place of `path` only once it is whole."""
    local_path(path).parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        yield draft
        flush(draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def as_text(name: str) -> str:
    """Keep a spreadsheet from running a user's name as a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name
