"""What a sweep computes at each point, batched over all local devices."""

import inspect
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxbounds.checks import Array
from jaxbounds.geometry.cell import Cell
from jaxbounds.methods.base import Method, Truncated
from jaxbounds.solve import bounds, require_cell
from jaxbounds.sweeps.space import Space

QUANTITIES = ("modulus_lower", "modulus_upper", "speed_lower", "speed_upper")
# A larger batch gains nothing on a CPU, and leaves its cache.
_CPU_BATCH = 4096
Results = dict[str, np.ndarray]


def variables(gradient: tuple[str, ...]) -> list[str]:
    """The names of a sweep's results. The status is last, and is written last."""
    slopes = [f"d_{quantity}_d_{name}" for name in gradient for quantity in QUANTITIES]
    return [*QUANTITIES, "density", *slopes, "status"]


@dataclass(frozen=True)
class Model:
    """A family of cells. `N` and `direction` are the sweep's own, unless `make_cell` names them."""

    make_cell: Callable[..., Any]

    def owns(self, name: str) -> bool:
        """Whether the parameter goes to `make_cell`."""
        return (
            name not in ("N", "direction") or name in inspect.signature(self.make_cell).parameters
        )

    def cell(self, point: dict[str, Array]) -> Any:
        """The cell at one point."""
        return require_cell(self.make_cell(**{k: v for k, v in point.items() if self.owns(k)}))

    def inspect(self, space: Space, question: Callable[[Any], Any]) -> Any:
        """Ask something static of the cell as the kernel will see it, with traced parameters."""
        answers = []
        point = {name: values[0] for name, values in space.columns.items()}
        try:
            jax.eval_shape(lambda point: answers.append(question(self.cell(point))), point)
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "make_cell is traced by JAX, so it must use jax.numpy on its parameters, not "
                "numpy, math, float() or if"
            ) from error
        return answers[0]

    def signature(self, space: Space) -> dict[str, Any]:
        """Describe the cells themselves, so that a store knows them whatever code made them.

        Each number of the cell is averaged, on a logarithmic scale and with uneven weights, over
        up to a million points that are spread through the sweep.
        """

        def outline(cell: Any) -> tuple[list[Any], int]:
            kinds = (
                [type(s).__name__ for s in cell.shapes] if isinstance(cell, Cell) else ["Pixels"]
            )
            leaves = jax.tree.leaves(cell)
            parts = [cell.lattice.kind, *kinds, *(list(np.shape(leaf)) for leaf in leaves)]
            return parts, sum(np.size(leaf) for leaf in leaves)

        def features(point: dict[str, Array], weight: Array) -> Array:
            def mean(leaf: Array) -> Array:
                x = jnp.nan_to_num(jnp.ravel(leaf), nan=-1e200, posinf=1e200, neginf=-1e200)
                scale = jnp.sign(x) * jnp.log1p(1e40 * abs(x))
                return jnp.mean(scale * (1 + (weight + 0.618034 * np.arange(x.size)) % 1))

            return jnp.stack([mean(leaf) for leaf in jax.tree.leaves(self.cell(point))])

        parts, numbers = self.inspect(space, outline)
        count = max(1, min(space.size, 2**20, 2**24 // numbers))
        total, run = 0.0, jax.jit(jax.vmap(features))
        batch = min(count, max(1, 2**18 // numbers))
        for first in range(0, count, batch):
            index = np.minimum(first + np.arange(batch), count - 1)
            flat = np.round(index * ((space.size - 1) / max(count - 1, 1))).astype(np.int64)
            total += np.asarray(run(space.at(flat), index * 0.754878 % 1)).T.copy().sum(1) / count
        return {"parts": parts, "means": np.asarray(total).tolist()}


@dataclass(frozen=True)
class Kernel:
    """One method on a model. `batch` points run at once on each device."""

    model: Model
    method: Method
    gradient: tuple[str, ...]
    direction: float
    batch: int

    def _point(self, point: dict[str, Array]) -> dict[str, Array]:
        def solve(varied: dict[str, Array]) -> tuple[Array, Any]:
            at, method = {**point, **varied}, self.method
            own = {name: value for name, value in at.items() if not self.model.owns(name)}
            if "N" in own and isinstance(method, Truncated):
                method = method.with_order(own["N"], method.order)
            result = bounds(self.model.cell(at), method)
            direction = own.get("direction", self.direction)
            modulus, speed = result.modulus(direction), result.speed(direction)
            values = jnp.stack([modulus.lower, modulus.upper, speed.lower, speed.upper])
            return values, (values, result.density, result.status)

        varied = {name: point[name].astype(float) for name in self.gradient}
        derive = jax.jacfwd(solve, has_aux=True) if varied else solve
        slopes, (values, density, status) = derive(varied)
        rows = [*values, density, *(row for name in self.gradient for row in slopes[name]), status]
        return dict(zip(variables(self.gradient), rows, strict=True))

    @cached_property
    def _compiled(self) -> Callable[..., Any]:
        mesh, split = Mesh(jax.local_devices(), ("points",)), PartitionSpec("points")
        each = jax.vmap(self._point)
        return jax.jit(
            jax.shard_map(each, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
        )

    def __call__(self, chunk: Space) -> Results:
        """Solve a chunk in batches of one size, the last padded, so that nothing compiles again."""
        width = self.batch * jax.local_device_count()
        running: deque[Any] = deque()
        done = []
        for first in range(0, chunk.size, width):
            running.append(
                self._compiled(chunk.at(np.minimum(first + np.arange(width), chunk.size - 1)))
            )
            if len(running) > 1:
                done.append(jax.device_get(running.popleft()))
        done.append(jax.device_get(running.popleft()))
        return {
            name: np.concatenate([part[name] for part in done])[: chunk.size].reshape(chunk.shape)
            for name in variables(self.gradient)
        }


def sizes(
    model: Model, space: Space, methods: list[Method], slopes: int, memory: float
) -> tuple[int, list[int]]:
    """The points in a chunk, which is some seconds of work, and in each method's batch."""

    def costs(cell: Any) -> list[tuple[float, float]]:
        layouts = [cell.layout(method.mirrors) for method in methods]
        fitted = [(m.fit(layout), layout) for m, layout in zip(methods, layouts, strict=True)]
        return [(m.seconds(layout), 2 * m.memory(layout) + 1e3) for m, layout in fitted]

    seconds, needs = zip(*model.inspect(space, costs), strict=True)
    chunk = int(np.clip(10 / (max(seconds) * (1 + slopes) + 1e-9), 8, 2**16))
    most = _CPU_BATCH if jax.default_backend() == "cpu" else chunk
    return chunk, [int(np.clip(memory / (need * (1 + slopes)), 1, most)) for need in needs]
