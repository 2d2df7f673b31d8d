"""Which code this process runs.

Modules load on first use, so the files are noted when the package is imported. If one changes
after that, the process may hold a mixture of old and new.
"""

import hashlib
import os
from contextlib import suppress

_ROOT = os.path.dirname(os.path.abspath(__file__))


def _read() -> tuple[str, list[tuple[str, int]]]:
    """A hash of the sources that is the same on any system, and when each last changed."""
    names = sorted(
        os.path.relpath(os.path.join(folder, name), _ROOT).replace(os.sep, "/")
        for folder, _, files in os.walk(_ROOT)
        for name in files
        if name.endswith(".py") and name[:-3].isidentifier()
    )
    digest, stamps = hashlib.sha256(), []
    for name in names:
        with suppress(OSError), open(os.path.join(_ROOT, name), "rb") as file:
            digest.update(name.encode() + file.read().replace(b"\r\n", b"\n"))
            stamps.append((name, os.fstat(file.fileno()).st_mtime_ns))
    return digest.hexdigest(), stamps


DIGEST, _STAMPS = _read()


def unchanged() -> bool:
    """Whether no file has been touched since the import."""
    return _read() == (DIGEST, _STAMPS)
