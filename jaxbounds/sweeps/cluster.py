"""Chunks on a Dask cluster. Workers only compute, so they need no shared file system."""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import islice
from typing import Any

import cloudpickle
import jax

from jaxbounds.sweeps.kernel import Kernel, Results
from jaxbounds.sweeps.space import Space


@lru_cache(maxsize=2)
def _kernels(payload: bytes) -> list[Kernel]:
    # Unpickling comes second, or arrays inside make_cell would be cut to float32.
    jax.config.update("jax_enable_x64", True)
    return cloudpickle.loads(payload)


def _solve(payload: bytes, method: int, chunk: Space) -> Results:
    return _kernels(payload)[method](chunk)


def scatter(
    client: Any, kernels: list[Kernel], jobs: Iterable[tuple[Any, int, Space]]
) -> Iterator[tuple[Any, Results]]:
    """Yield each job's key and results as they come, with a few chunks a thread in flight."""
    from distributed import as_completed

    # As a task, and not as scattered data, the payload outlives the worker that holds it.
    payload = client.submit(bytes, cloudpickle.dumps(kernels), pure=False)
    jobs, flying = iter(jobs), as_completed(loop=client.loop)
    keys: dict[Any, Any] = {}

    def top_up() -> None:
        room = 2 * max(2, sum(client.nthreads().values())) - len(keys)
        for key, method, chunk in islice(jobs, max(room, 0)):
            future = client.submit(_solve, payload, method, chunk, pure=False)
            keys[future] = key
            flying.add(future)

    try:
        top_up()
        for future in flying:
            results = future.result()
            key = keys.pop(future)
            top_up()
            yield key, results
    finally:
        client.cancel([*keys, payload])
