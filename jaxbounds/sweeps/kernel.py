"""What a sweep computes at each point, batched over all local devices."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from threading import Lock
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxbounds.checks import Array
from jaxbounds.methods.base import Method, Truncated
from jaxbounds.methods.meshed import Meshed
from jaxbounds.methods.meshed.remeshed import Remeshed
from jaxbounds.phases import SIZES
from jaxbounds.result import Bounds, Interval
from jaxbounds.solve import bounds
from jaxbounds.sweeps.backed import Backed
from jaxbounds.sweeps.model import Model, Program
from jaxbounds.sweeps.remesh import Remeshing, Results
from jaxbounds.sweeps.sizing import CPU_BATCH, Hardware, Loads, batch_for, sizes
from jaxbounds.sweeps.space import Space

__all__ = ["QUANTITIES", "Kernel", "Model", "Results", "sizes", "variables"]

QUANTITIES = ("modulus_lower", "modulus_upper", "speed_lower", "speed_upper")
# The last few kernels that this process compiled, by all that went into them.
_COMPILED: dict[Any, Callable[..., Any]] = {}
_KEPT, _COMPILING = 8, Lock()
# The most points at once on each device, for a method that serves only part of a chunk.
_PARTIAL_BATCH = 8


def _named(result: Bounds, direction: Any) -> dict[str, Array]:
    each = result.quantities(direction).items()
    return {f"{name}_{side}": getattr(x, side) for name, x in each for side in ("lower", "upper")}


def variables(gradient: tuple[str, ...], physics: str = "scalar") -> list[str]:
    """The names of a sweep's results. The status is last, and is written last."""
    unit = np.eye(SIZES[physics])
    names = list(_named(Bounds(Interval(unit, unit), np.ones(()), 0, None), 0.0))
    return [*names, "density", *(f"d_{x}_d_{name}" for name in gradient for x in names), "status"]


@dataclass(frozen=True)
class Kernel:
    """One method on a model. The process that runs it sizes its batches, for its own devices.

    Attributes:
        batch: The most points at once on each device.
        loads: The jobs that it will be given.
        roomy: Whether a batch may be larger than suits a CPU.
    """

    model: Model
    method: Method
    gradient: tuple[str, ...]
    direction: float
    batch: int
    loads: Loads = ()
    roomy: bool = True
    _ready: list[Any] = field(default_factory=list, init=False, compare=False, repr=False)

    @property
    def _variables(self) -> list[str]:
        return variables(self.gradient, self.model.physics)

    def _point(self, point: dict[str, Array]) -> dict[str, Array]:
        def solve(varied: dict[str, Array]) -> tuple[Array, Any]:
            at, method = {**point, **varied}, self.method
            own = {name: value for name, value in at.items() if not self.model.owns(name)}
            if "N" in own and isinstance(method, Truncated):
                method = method.with_order(own["N"], method.order)
            result = bounds(self.model.cell(at), method, physics=self.model.physics)
            values = jnp.stack([*_named(result, own.get("direction", self.direction)).values()])
            return values, (values, result.density, result.status)

        varied = {name: point[name].astype(float) for name in self.gradient}
        derive = jax.jacfwd(solve, has_aux=True) if varied else solve
        slopes, (values, density, status) = derive(varied)
        rows = [*values, density, *(row for name in self.gradient for row in slopes[name]), status]
        return dict(zip(self._variables, rows, strict=True))

    def _key(self, program: Program, chunk: Space, width: int) -> Any:
        # A derivative rule of the user's own does not show in the traced program.
        owner = self.model.make_cell if "custom_" in program.text else None
        kinds = tuple((name, values.dtype) for name, values in chunk.columns.items())
        facts = self.method, self.gradient, self.direction, width, kinds, tuple(jax.local_devices())
        key = program.key, program.mesh, owner, self.model.physics, *facts
        try:
            hash(key)
        except TypeError:
            return None
        return program.key and key

    def _sharded(self, users_mesh: Mesh | None) -> Any:
        """The jitted function of a batch. Each device takes its share of the points.

        If the cell is made from arrays on a mesh of the user's own, that stays as it is sharded.
        """
        each = jax.vmap(self._point)
        if users_mesh is not None:
            return jax.jit(each, in_shardings=NamedSharding(users_mesh, PartitionSpec()))
        mesh, split = Mesh(jax.local_devices(), ("points",)), PartitionSpec("points")
        return jax.jit(
            jax.shard_map(each, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
        )

    def _prepare(self, chunk: Space) -> tuple[int, Callable[..., Any]]:
        """The points in a batch over all devices, and the compiled code for it."""
        devices, cpu, *_ = Hardware.local()
        limit = min(self.batch, CPU_BATCH) if cpu and not self.roomy else self.batch
        width = devices * (batch_for(self.loads, devices, limit) if self.loads else limit)
        program = self.model.program(chunk)
        key = self._key(program, chunk, width)
        run = _COMPILED.pop(key, None)
        if run is None:
            run = self._sharded(program.mesh).lower(chunk.at(np.zeros(width, int))).compile()
        if key is not None:
            _COMPILED[key] = run
        while len(_COMPILED) > _KEPT:
            del _COMPILED[next(iter(_COMPILED))]
        return width, run

    def __call__(self, chunk: Space) -> Results:
        """Solve a chunk."""
        if not isinstance(self.method, Meshed | Backed):
            return self._batched(chunk)
        kernels = {id(self.method): self}

        def run(method: Method, points: Space) -> Results:
            batch = 1 if isinstance(method, Remeshed) else min(self.batch, _PARTIAL_BATCH)
            other = replace(self, method=method, batch=batch, loads=())
            return kernels.setdefault(id(method), other)._batched(points)

        points = chunk.at(np.arange(chunk.size))
        points |= {name: points[name].astype(float) for name in self.gradient}
        found = Remeshing(self.model, self.method, self.gradient, points, run).results()
        return {name: values.reshape(chunk.shape) for name, values in found.items()}

    def _batched(self, chunk: Space) -> Results:
        """Solve a chunk in batches of one size, the last padded, so that nothing compiles again."""
        with _COMPILING:
            if not self._ready:
                self._ready.extend(self._prepare(chunk))
        width, run = self._ready
        running: deque[Any] = deque()
        done = []
        for first in range(0, chunk.size, width):
            running.append(run(chunk.at(np.minimum(first + np.arange(width), chunk.size - 1))))
            if len(running) > 1:
                done.append(jax.device_get(running.popleft()))
        done.append(jax.device_get(running.popleft()))
        return {
            name: np.concatenate([part[name] for part in done])[: chunk.size].reshape(chunk.shape)
            for name in self._variables
        }
