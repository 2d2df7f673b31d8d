"""`sweep`: many cells, in chunks, on whatever hardware there is."""

import math
import os
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import xarray as xr

from jaxbounds import checks, terminal
from jaxbounds.methods.base import Method, Truncated, require_method
from jaxbounds.physics.problems import Physics, named_physics, physics_for
from jaxbounds.refine import GapWarning
from jaxbounds.sharding import no_ambient_mesh
from jaxbounds.status import Status
from jaxbounds.sweeps import jobs
from jaxbounds.sweeps import store as stores
from jaxbounds.sweeps.kernel import Results, variables
from jaxbounds.sweeps.model import Model
from jaxbounds.sweeps.plan import SweepPlan
from jaxbounds.sweeps.resume import resume
from jaxbounds.sweeps.space import Region, Space, regions
from jaxbounds.sweeps.tally import Tally
from jaxbounds.writing import local_path


def _methods(given: Any, model: Model, space: Space) -> list[Method]:
    methods = list(given) if isinstance(given, list | tuple) else [given]
    wanted = "such as MM(7), or a list of them"
    if "N" in space.columns and not model.owns("N"):
        top = max(checks.whole("the order N", n) for n in np.unique(space.columns["N"]))
        methods = [
            m(top) if isinstance(m, type) and issubclass(m, Truncated) else m for m in methods
        ]
        methods = [require_method(m, wanted).with_order(top) for m in methods]
    return [require_method(m, wanted) for m in methods or [given]]


def sweep(
    make_cell: Callable[..., Any],
    parameters: Any,
    method: Any,
    gradient: Sequence[str] = (),
    store: str | os.PathLike[str] | None = None,
    client: Any = None,
    *,
    direction: Any = 0.0,
    memory: float | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    physics: str | Physics = "scalar",
    rtol: float | None = None,
) -> xr.Dataset:
    """Bound a family of cells at every point of a grid or of a list.

    An invalid point gets NaN and a status, and stops nothing. Points that miss the `rtol` of a
    `Meshed` give a `GapWarning`.

    Args:
        make_cell: Builds a cell from the parameters, as keywords. JAX traces it.
        parameters: `{name: values}` for a Cartesian grid; a list of `{name: value}` or a
            DataFrame for single points. `"N"` sweeps the order of PWE or MM, and `"direction"`
            the angle, unless `make_cell` has arguments of those names.
        method: A method, or a list of them for an axis `method`.
        gradient: The parameters to differentiate by.
        store: A Zarr folder, written chunk by chunk. The same call resumes it.
        client: A `dask.distributed.Client`. Without one, all local devices are used.
        direction: The angle of the modulus and the speed, in radians from x1. For `Voxels`
            it is a vector, by default x1, along which alone they are solved.
        memory: About how many bytes a batch may take on each device. By default an eighth of a
            GPU's; on a CPU 2.5e8, and no more than suits its cache.
        chunk_size: The most points in a chunk, which is what a store writes at once. By default
            about ten seconds of work for the devices of one process.
        progress: Whether to show a bar and a summary; by default, on a terminal.
        physics: As for `bounds`.
        rtol: Points whose gap is wider give a `GapWarning`. A method's own `rtol` comes first.

    Returns:
        `modulus_lower`, `modulus_upper`, `speed_lower`, `speed_upper`, `density`, `status`, and
        derivatives such as `d_speed_upper_d_f`. For elasticity and `Voxels`, each of
        `Bounds.quantities` takes the place of the modulus and the speed. From a store they load
        on use.
    """
    checks.require_float64()
    space, model = Space.of(parameters), Model(make_cell, named_physics(physics))
    gradient = tuple(dict.fromkeys([gradient] if isinstance(gradient, str) else gradient))
    for name in gradient:
        if name not in space.columns or (name == "N" and not model.owns(name)):
            raise ValueError(f"gradient names {name!r}; the parameters are {list(space.columns)}")
    physics, direction = model.inspect(space, lambda cell: physics_for(cell, model.physics)).along(
        direction
    )
    model = Model(make_cell, physics)
    if physics.dimension == 3 and "direction" in space.columns and not model.owns("direction"):
        raise ValueError("a volume's direction cannot be swept. Give one vector as direction=.")
    methods, several = _methods(method, model, space), isinstance(method, list | tuple)
    names = variables(gradient, model.physics)
    for name in set(space.columns) & {*names, "method", "point"}:
        raise ValueError(f"a parameter cannot be called {name!r}, which names a result or an axis")
    rtol = None if rtol is None else float(checks.positive("rtol", rtol, ()))
    memory = None if memory is None else float(checks.positive("memory", memory, ()))
    chunk_size = None if chunk_size is None else checks.whole("chunk_size", chunk_size, 1)
    plan = SweepPlan(
        model, space, methods, several, gradient, direction, memory, chunk_size, client, rtol
    )
    shape, dims = plan.shape, plan.dims

    with ExitStack() as stack:
        # The kernels are sharded over a mesh of their own.
        stack.enter_context(no_ambient_mesh())
        path = None if store is None else local_path(store).expanduser().resolve()
        if path is not None:
            stack.enter_context(stores.locked(path))
        arrays: dict[str, Any]
        if path is not None and not stores.is_new(path):
            arrays, counts, todo = resume(path, plan)
            chunks = arrays["status"].chunks
        else:
            chunks = plan.new_chunks()
            if path is None:
                needed = 8.0 * len(names) * math.prod(shape)
                checks.require_memory("a sweep with no store", needed, "Give store=.")
                arrays = {name: np.full(shape, stores.blank(name)) for name in names}
            else:
                stores.require_distinct([*names, *dict.fromkeys([*dims, *space.columns])])
                frame = plan.frame().assign_attrs(plan.format(True))
                stores.create(path, frame, names, dict(zip(dims, chunks, strict=True)))
                arrays = stores.arrays(path, names)
            counts, todo = np.zeros(len(Status), int), list(regions(shape, chunks))
        tally = Tally(counts, [(m.fallback and m.fallback.rtol) or rtol for m in methods])
        tally.add_stored(arrays, chunks, todo)
        bar = terminal.progress("sweep", math.prod(shape), int(counts.sum()), progress)
        update = stack.enter_context(bar)

        def advance(region: Region, results: Results) -> None:
            tally.add(region, results)
            update(advance=results["status"].size)

        if todo:
            groups, kernels = plan.kernels(chunks)
            results = jobs.solved(client, kernels, jobs.jobs_for(todo, space, chunks, groups))
            jobs.fill(arrays, results, advance)

    if tally.wide:
        warnings.warn(
            f"the gap is wider than rtol at {tally.wide:,} of the points, and at most "
            f"{tally.widest:.1e}. Their bounds hold.",
            GapWarning,
            stacklevel=2,
        )
    if path is None:
        frame = plan.frame().assign_attrs(plan.format(False))
        dataset = frame.assign({name: (dims, array) for name, array in arrays.items()})
    else:
        dataset = xr.open_zarr(path, chunks=None)
    if progress or (progress is None and counts[Status.OK] < counts.sum()):
        terminal.say(tally.summary)
    return dataset.assign_attrs(summary=tally.summary)
