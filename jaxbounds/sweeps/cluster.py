"""Jobs on a Dask cluster. Workers only compute, so they need no shared file system."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from itertools import islice
from typing import Any

import cloudpickle
import jax

import jaxbounds
from jaxbounds.sweeps.kernel import Kernel, Results
from jaxbounds.sweeps.sizing import Hardware
from jaxbounds.sweeps.space import Space

# How many seconds to wait for a worker once all have died, if no more have been asked for.
_PATIENCE = 30.0


@lru_cache(maxsize=2)
def _kernels(payload: bytes) -> list[Kernel]:
    # Unpickling comes second, or arrays inside make_cell would be cut to float32.
    jax.config.update("jax_enable_x64", True)
    return cloudpickle.loads(payload)


def _solve(payload: bytes, method: int, columns: Any, listed: bool) -> Results:
    return _kernels(payload)[method](Space(columns, listed))


def _hardware() -> Hardware:
    return Hardware.local()


def _checked(name: str) -> Callable[..., Any]:
    """A function of this module, for a worker that first shows that it runs the same code.

    The result travels by value, so it also runs where jaxbounds is older, or absent.
    """
    version, digest = jaxbounds.__version__, jaxbounds.sources.DIGEST

    def task(*arguments: Any) -> Any:
        import importlib
        import socket

        try:
            theirs = importlib.import_module("jaxbounds")
            mismatch = f"jaxbounds {theirs.__version__}"
            if theirs.__version__ == version:
                sources = getattr(theirs, "sources", None)
                same = sources is not None and digest == sources.DIGEST
                mismatch = "" if same else f"{mismatch} with other sources"
        except ImportError:
            mismatch = "no jaxbounds"
        if mismatch:
            raise ValueError(
                f"a Dask worker on {socket.gethostname()} has {mismatch}, and this process has "
                f"{version}. Install the same one on every worker, and restart them."
            )
        return getattr(importlib.import_module("jaxbounds.sweeps.cluster"), name)(*arguments)

    return task


def survey(client: Any) -> Hardware:
    """The workers' hardware. This waits for the first worker, and wakes a cluster that adapts."""
    probe = _checked("_hardware")
    workers = [client.submit(probe, pure=False).result()]
    for answer in client.run(probe, on_error="return").values():
        if isinstance(answer, ValueError):
            raise answer
        workers += [] if isinstance(answer, Exception) else [answer]
    threads = max(1, sum(client.nthreads().values()))
    devices, cpus, _, memories = zip(*workers, strict=True)
    return Hardware(max(devices), all(cpus), threads, min(memories))


def _killed(chunks: Iterable[Space]) -> ChildProcessError:
    spans = [
        ", ".join(f"{name} from {v.min():g} to {v.max():g}" for name, v in chunk.columns.items())
        for chunk in islice(chunks, 3)
    ]
    return ChildProcessError(
        f"every worker died that took the chunk with {'; or with '.join(spans)}. The usual cause "
        "is too little memory: lower memory= or chunk_size=, or see the workers' logs. A store "
        "keeps what is done, and the same call resumes it."
    )


def _some_done(client: Any, pending: dict[Any, tuple[Any, Space]]) -> set[Any]:
    from distributed import TimeoutError as Waited
    from distributed import wait

    alive = time.monotonic()
    while True:
        with suppress(Waited), client.as_current():
            return wait(list(pending), timeout=1, return_when="FIRST_COMPLETED").done
        if client.nthreads() or getattr(client.cluster, "requested", None):
            alive = time.monotonic()
        elif time.monotonic() - alive > _PATIENCE:
            raise _killed(chunk for _, chunk in pending.values())


def scatter(
    client: Any, kernels: list[Kernel], jobs: Iterable[tuple[Any, int, Space]]
) -> Iterator[tuple[Any, Results]]:
    """Yield each job's key and results as they come, with a few jobs a thread in flight."""
    from distributed import KilledWorker

    # As a task, and not as scattered data, the payload outlives the worker that holds it.
    payload = client.submit(bytes, cloudpickle.dumps(kernels), pure=False)
    jobs, solve = iter(jobs), _checked("_solve")
    pending: dict[Any, tuple[Any, Space]] = {}

    def top_up() -> None:
        room = 2 * max(2, sum(client.nthreads().values())) - len(pending)
        for key, method, chunk in islice(jobs, max(room, 0)):
            future = client.submit(solve, payload, method, chunk.columns, chunk.listed, pure=False)
            pending[future] = key, chunk

    try:
        top_up()
        while pending:
            done = sorted(_some_done(client, pending), key=lambda f: f.status != "finished")
            for future in (f for f in done if f.status != "lost"):
                try:
                    results = future.result(timeout=None if client.nthreads() else _PATIENCE)
                except (KilledWorker, TimeoutError):
                    raise _killed([pending[future][1]]) from None
                key, _ = pending.pop(future)
                top_up()
                yield key, results
    finally:
        client.cancel([*pending, payload])
