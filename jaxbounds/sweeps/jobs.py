"""Solve chunks here or on a cluster, and write them as they come."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, suppress
from itertools import islice
from typing import Any

import numpy as np

from jaxbounds.sweeps.kernel import Kernel, Results
from jaxbounds.sweeps.space import Region, Space, regions
from jaxbounds.sweeps.store import blank

Job = tuple[Any, int, Space]


def solved(
    client: Any, kernels: list[Kernel], jobs: Iterable[Job]
) -> Iterator[tuple[Any, Results]]:
    """Each job's key and results, in any order."""
    if client is None:
        return ((key, kernels[method](chunk)) for key, method, chunk in jobs)
    from jaxbounds.sweeps.cluster import scatter

    return scatter(client, kernels, jobs)


def jobs_for(
    todo: list[Region], space: Space, chunks: tuple[int, ...], counts: list[int]
) -> Iterator[Job]:
    """The jobs that hold a chunk to do, each of `counts[method]` chunks.

    They are the jobs of an unbroken run, so that a resumed one computes the very same numbers.
    """
    lead = len(chunks) - len(space.shape)
    wanted = {tuple(cut.start for cut in region) for region in todo}
    for method, count in enumerate(counts):
        every = (
            (slice(method, method + 1),) * lead + r for r in regions(space.shape, chunks[lead:])
        )
        while group := list(islice(every, count)):
            key = [(region, tuple(cut.start for cut in region) in wanted) for region in group]
            if any(needed for _, needed in key):
                yield key, method, Space.joined([space.part(region[lead:]) for region in group])


def fill(arrays: dict[str, Any], results: Any, advance: Callable[[Region, Results], None]) -> None:
    """Write the results of `jobs_for`, each while the next is computed."""

    def write_chunk(region: Region, values: Results) -> None:
        # The status goes last: it is what says that the chunk is done.
        try:
            for name, array in arrays.items():
                array[region] = values[name]
        except Exception:
            # Blanking a chunk deletes its file, which works on a full disk too.
            for name, array in arrays.items():
                with suppress(Exception):
                    array[region] = blank(name)
            raise
        advance(region, values)

    def write(key: list[tuple[Region, bool]], job: Results) -> None:
        end = 0
        for region, needed in key:
            shape = [cut.stop - cut.start for cut in region]
            start, end = end, end + int(np.prod(shape))
            if needed:
                write_chunk(
                    region, {k: v.ravel()[start:end].reshape(shape) for k, v in job.items()}
                )

    with ThreadPoolExecutor(1) as writer, closing(results):
        writing: Future[None] = writer.submit(lambda: None)
        for key, job in results:
            writing.result()
            writing = writer.submit(write, key, job)
        writing.result()
