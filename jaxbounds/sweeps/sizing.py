"""How many points go into a chunk, a job and a batch.

A chunk is what a store writes at once. A job is one chunk, or several where one is too small for
the devices. A job runs as batches of one size on every device, the last padded.
"""

import math
from functools import reduce
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbounds.memory import CPU_BATCH_MEMORY, batch_memory
from jaxbounds.methods.base import Method
from jaxbounds.solve import discretize
from jaxbounds.sweeps.model import Model
from jaxbounds.sweeps.space import Space

# Pairs of a job's size and the number of such jobs.
Loads = tuple[tuple[int, int], ...]
_SECONDS, _PADDING = 10, 0.05
# A larger batch gains nothing on a CPU, and leaves its cache.
CPU_BATCH = 4096


class Hardware(NamedTuple):
    """The devices of the largest process, whether they are CPUs, and how many jobs run at once.

    Attributes:
        memory: The bytes of a batch on each device, unless the user gives them.
    """

    devices: int
    cpu: bool
    workers: int = 1
    memory: float = CPU_BATCH_MEMORY

    @classmethod
    def local(cls) -> "Hardware":
        """The hardware of this process."""
        return cls(jax.local_device_count(), jax.default_backend() == "cpu", 1, batch_memory())


def sizes(
    model: Model,
    space: Space,
    methods: list[Method],
    derivatives: int,
    memory: float | None,
    hardware: Hardware | None = None,
) -> tuple[int, list[int]]:
    """The points in a chunk, and the most of each method that fit the memory of one device.

    A chunk is some seconds of work for each device; on a GPU, or where the user has said how
    much memory there is, it fills that too.
    """

    def costs(cell: Any) -> list[tuple[float, float]]:
        each = [discretize(model.physics.pose(cell), method).cost for method in methods]
        return [(cost.seconds, 2 * cost.memory + 1e3) for cost in each]

    devices, cpu, workers, usual = hardware or Hardware.local()
    seconds, needs = zip(*model.inspect(space, costs), strict=True)
    limits = [int(np.clip((memory or usual) / (n * (1 + derivatives)), 1, 2**20)) for n in needs]
    each = int(np.clip(_SECONDS / (max(seconds) * (1 + derivatives) + 1e-9), 1, 2**16))
    each = each if cpu and memory is None else max(each, min(limits))
    return max(devices, min(each * devices, math.ceil(space.size / workers))), limits


def _padding(loads: Loads, width: int) -> float:
    solved = sum(math.ceil(size / width) * width * count for size, count in loads)
    return 1 - sum(size * count for size, count in loads) / solved


def batch_for(loads: Loads, devices: int, limit: int) -> int:
    """The points on each device: the most, up to `limit`, that need little padding."""
    each = math.ceil(max(loads)[0] / devices)
    least = math.ceil(each / limit)
    batches = [math.ceil(each / rounds) for rounds in range(least, least + 4)]
    return min(batches, key=lambda batch: max(_padding(loads, batch * devices), _PADDING))


def grouping(
    shape: tuple[int, ...], chunks: tuple[int, ...], devices: int, limit: int
) -> tuple[int, Loads]:
    """The fewest chunks in a job that need little padding, and the loads that they make."""
    sides = [np.diff([*range(0, n, side), n]) for n, side in zip(shape, chunks, strict=True)]
    points, tried = reduce(np.multiply.outer, sides).ravel(), []
    for count in range(1, min(devices, len(points)) + 1):
        jobs = np.unique(np.add.reduceat(points, range(0, len(points), count)), return_counts=True)
        loads = tuple(zip(jobs[0].tolist(), jobs[1].tolist(), strict=True))
        tried.append((_padding(loads, devices * batch_for(loads, devices, limit)), count, loads))
        if tried[-1][0] <= _PADDING:
            break
    return min(tried)[1:]
