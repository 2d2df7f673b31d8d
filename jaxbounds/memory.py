"""How much memory this process may take."""

import math
import os
import re
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path


def _physical() -> float:
    try:
        return float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, OSError, ValueError):
        return 16e9


@cache
def group_limit(root: Path = Path("/")) -> float:
    """The lowest cap of the process's control groups and their parents, as in a container."""
    limits = [math.inf]
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
            inner = Path(group.lstrip("/"))
            for folder in (inner, *inner.parents):
                with suppress(OSError, ValueError):  # No cap is written as "max".
                    limits.append(int((root / "sys/fs/cgroup" / mount / folder / name).read_text()))
    return min(limits)


def _unmapped() -> float:
    """What `ulimit -v` and `-d` leave. JAX maps much that it never touches, and that counts."""
    left = math.inf
    if sys.platform == "linux":
        import resource

        for kind, key in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                used = None
                with suppress(OSError):
                    used = re.search(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())
                left = min(left, max(limit - 1024 * int(used[1] if used else 0), 1))
    return left


def machine_memory() -> float:
    """Bytes of physical memory, or 16 GB where the system does not tell; less under a cap."""
    return float(min(_physical(), group_limit(), _unmapped()))
