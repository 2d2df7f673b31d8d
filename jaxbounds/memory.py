"""How much memory this process may take, on the host and on JAX's devices."""

import math
import os
import re
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

_EXHAUSTED = re.compile("RESOURCE_EXHAUSTED|[Oo]ut of memory|bad_alloc|MemoryError|_ALLOC_FAILED")
CPU_BATCH_MEMORY = 2.5e8


class TooLargeError(ValueError):
    """Work is refused before it begins, since it is past the memory or a library's limit."""


def is_exhausted(error: BaseException) -> bool:
    """Whether the error says that memory ran out: in NumPy, in XLA, or in a kernel's callback."""
    if isinstance(error, MemoryError):
        return True
    # XLA's status arrives as either type, by the path that the call took.
    from_xla = isinstance(error, RuntimeError) or str(error).startswith("RESOURCE_EXHAUSTED")
    return from_xla and _EXHAUSTED.search(str(error)) is not None


def size_failure(step: object, error: BaseException) -> str | None:
    """Why a step of a search failed, if that was for its size; None for any other error."""
    if isinstance(error, TooLargeError):
        return str(error).rstrip(".")
    return f"{step} ran out of memory" if is_exhausted(error) else None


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


def _devices_of(array: Any) -> list[Any]:
    """The devices that hold the array, if it spans several; else the one that JAX computes on."""
    import jax

    placed = isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer)
    if placed and len(array.sharding.device_set) > 1:
        return list(array.sharding.device_set)
    default = jax.default_device.value
    if default is None or isinstance(default, str):
        return jax.local_devices(backend=default)[:1]
    return [default]


def device_memory(array: Any = None) -> float:
    """Bytes that a compiled kernel may take: on JAX's default device, or on all of a sharded array.

    CPU devices share their host's memory. An accelerator that does not tell has no limit.
    """
    import jax

    devices = _devices_of(array)
    if devices[0].platform == "cpu":
        return machine_memory() * len({device.process_index for device in devices})
    local = [device for device in devices if device.process_index == jax.process_index()]
    limits = [(device.memory_stats() or {}).get("bytes_limit", math.inf) for device in local]
    return float(min(limits, default=math.inf)) * len(devices)


def batch_memory() -> float:
    """Bytes that a batch of cases takes on one device, unless the user says otherwise.

    A CPU gains nothing from a large batch, and a GPU needs one. It gets an eighth of its memory,
    since the estimates for each case are rough.
    """
    budget = math.inf if _devices_of(None)[0].platform == "cpu" else device_memory() / 8
    return budget if budget < math.inf else CPU_BATCH_MEMORY
