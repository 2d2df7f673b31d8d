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
from jaxbounds.methods.base import Method
from jaxbounds.physics.gap import largest_modulus, widest_gap
from jaxbounds.physics.problems import Physics
from jaxbounds.result import Bounds, Interval
from jaxbounds.solve import bounds
from jaxbounds.sweeps.model import Model, Program
from jaxbounds.sweeps.remesh import Remeshing, Results
from jaxbounds.sweeps.sizing import CPU_BATCH, Hardware, Loads, batch_for
from jaxbounds.sweeps.space import Space

# The last few kernels that this process compiled, by all that went into them.
_COMPILED: dict[Any, Callable[..., Any]] = {}
_KEPT, _COMPILING = 8, Lock()


def variables(gradient: tuple[str, ...], physics: Physics) -> list[str]:
    """The names of a sweep's results. The status is last, and is written last."""
    names = [f"{name}_{side}" for name in physics.quantities for side in ("lower", "upper")]
    return [*names, "density", *(f"d_{x}_d_{name}" for name in gradient for x in names), "status"]


@dataclass(frozen=True)
class Kernel:
    """One method on a model. The process that runs it sizes its batches, for its own devices.

    Attributes:
        batch: The most points at once on each device.
        loads: The jobs that it will be given.
        roomy: Whether a batch may be larger than suits a CPU.
        rtol: If given, the results have the widest `gap` too, which is exact where it is larger.
    """

    model: Model
    method: Method
    gradient: tuple[str, ...]
    direction: float | tuple[float, ...]
    batch: int
    loads: Loads = ()
    roomy: bool = True
    rtol: float | None = None
    _ready: list[Any] = field(default_factory=list, init=False, compare=False, repr=False)

    def _point(self, point: dict[str, Array]) -> dict[str, Array]:
        """The variables at one point; and what its gap is found from, if there is an `rtol`."""

        def solve(varied: dict[str, Array]) -> tuple[Array, Any]:
            at = {**point, **varied}
            reserved = {name: value for name, value in at.items() if not self.model.owns(name)}
            method: Any = self.method
            if "N" in reserved:
                method = method.with_order(reserved["N"], method.order)
            result = bounds(cell := self.model.cell(at), method, physics=self.model.physics)
            intervals = result.quantities(reserved.get("direction", self.direction)).values()
            values = jnp.stack([side for x in intervals for side in (x.lower, x.upper)])
            return values, (values, result, largest_modulus(cell.levels()))

        varied = {name: point[name].astype(float) for name in self.gradient}
        derive = jax.jacfwd(solve, has_aux=True) if varied else solve
        derivatives, (values, result, scale) = derive(varied)
        derived = [row for name in self.gradient for row in derivatives[name]]
        rows = [*values, result.density, *derived, result.status]
        named = dict(zip(variables(self.gradient, self.model.physics), rows, strict=True))
        if self.rtol is None:
            return named
        tensor = self.model.physics.solved_part(result)
        return named | {"lower": tensor.lower, "upper": tensor.upper, "scale": scale}

    def _key(self, program: Program, chunk: Space, width: int) -> Any:
        # A derivative rule of the user's own does not show in the traced program.
        owner = self.model.make_cell if "custom_" in program.text else None
        kinds = tuple((name, values.dtype) for name, values in chunk.columns.items())
        facts = self.method, self.gradient, self.direction, width, kinds, tuple(jax.local_devices())
        key = program.key, program.mesh, owner, self.model.physics, self.rtol is None, *facts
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
        if self.method.fallback is None:
            return {name: x.reshape(chunk.shape) for name, x in self._batched(chunk).items()}
        kernels = {id(self.method): self}

        def run(method: Method, points: Space, batch: int) -> Results:
            other = replace(self, method=method, batch=min(self.batch, batch), loads=())
            return kernels.setdefault(id(method), other)._batched(points)

        points = chunk.at(np.arange(chunk.size))
        points |= {name: points[name].astype(float) for name in self.gradient}
        results = Remeshing(self.model, self.method, self.gradient, points, run).results()
        return {name: values.reshape(chunk.shape) for name, values in results.items()}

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
        results = {
            name: np.concatenate([part[name] for part in done])[: chunk.size] for name in done[0]
        }
        if self.rtol is not None:
            tensor = Interval(results.pop("lower"), results.pop("upper"))
            bare = Bounds(tensor, results["density"], results["status"], None)
            results["gap"] = widest_gap(bare, results.pop("scale"), self.rtol)
        return results
