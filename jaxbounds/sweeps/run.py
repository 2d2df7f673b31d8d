"""`sweep`: many cells, in chunks, on whatever hardware there is."""

import json
import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr

import jaxbounds
from jaxbounds import checks, terminal
from jaxbounds.methods.base import Method, Truncated
from jaxbounds.status import Status
from jaxbounds.sweeps import store as stores
from jaxbounds.sweeps.kernel import Kernel, Model, Results, sizes, variables
from jaxbounds.sweeps.space import Region, Space, chunk_shape, regions


def _methods(given: Any, model: Model, space: Space) -> list[Method]:
    methods = list(given) if isinstance(given, list | tuple) else [given]
    if "N" in space.columns and not model.owns("N"):
        top = max(checks.whole("the order N", n) for n in np.unique(space.columns["N"]))
        methods = [
            m(top) if isinstance(m, type) and issubclass(m, Truncated) else m for m in methods
        ]
        if not all(isinstance(m, Truncated) for m in methods):
            raise ValueError(f"a sweep over N takes PWE or MM, got {given!r}")
        methods = [m.with_order(top) for m in methods]
    if not methods or not all(isinstance(m, Method) for m in methods):
        raise TypeError(f"method must be such as MM(7), or a list of them, got {given!r}")
    return methods


def _frame(space: Space, labels: list[str], several: bool, identity: dict[str, Any]) -> xr.Dataset:
    """The coordinates and attributes."""
    coords: dict[str, Any] = {"method": np.array(labels, object)} if several else {}
    for name, values in space.columns.items():
        coords[name] = ("point", values) if space.listed else values
    attrs = {
        "format_version": stores.FORMAT,
        "method": "; ".join(labels),
        "jaxbounds_version": jaxbounds.__version__,
        "jax_version": jax.__version__,
        "status_meanings": " ".join(f"{s.value}={s.name.lower()}" for s in Status),
        "sweep": json.dumps(identity),
    }
    return xr.Dataset(coords=coords, attrs=attrs)


def summary(counts: np.ndarray) -> str:
    """A line that counts the points by status."""
    parts = [f"{counts[s]:,} {s.name.lower().replace('_', ' ')}" for s in Status if counts[s]]
    return f"{counts.sum():,} points: {', '.join(parts)}"


def _count(status: np.ndarray) -> np.ndarray:
    return np.bincount(status.ravel(), minlength=len(Status))


def _fill(
    arrays: dict[str, Any],
    todo: list[Region],
    space: Space,
    kernels: list[Kernel],
    client: Any,
    advance: Callable[[np.ndarray], None],
) -> None:
    """Solve the chunks, writing each while the next is computed."""
    lead = arrays["status"].ndim - len(space.shape)
    jobs = ((r, r[0].start if lead else 0, space.part(r[lead:])) for r in todo)
    solved: Iterator[tuple[Region, Results]]
    if client is None:
        solved = ((region, kernels[method](chunk)) for region, method, chunk in jobs)
    else:
        from jaxbounds.sweeps.cluster import scatter

        solved = scatter(client, kernels, jobs)

    def write(region: Region, results: Results) -> None:
        # The status goes last: it is what says that the chunk is done.
        try:
            for name, array in arrays.items():
                array[region] = results[name][(None,) * lead]
        except Exception:
            # Blanking a chunk deletes its file, which works on a full disk too.
            for name, array in arrays.items():
                with suppress(Exception):
                    array[region] = stores.blank(name)
            raise
        advance(results["status"])

    with ThreadPoolExecutor(1) as writer, closing(solved):  # type: ignore[type-var]
        writing: Future[None] = writer.submit(lambda: None)
        for region, results in solved:
            writing.result()
            writing = writer.submit(write, region, results)
        writing.result()


def sweep(
    make_cell: Callable[..., Any],
    parameters: Any,
    method: Any,
    gradient: Sequence[str] = (),
    store: str | os.PathLike[str] | None = None,
    client: Any = None,
    *,
    direction: float = 0.0,
    memory: float = 2.5e8,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Bound a family of cells at every point of a grid or of a list.

    An invalid point gets NaN and a status, and stops nothing.

    Args:
        make_cell: Builds a cell from the parameters, as keywords. JAX traces it.
        parameters: `{name: values}` for a Cartesian grid; a list of `{name: value}` or a
            DataFrame for single points. `"N"` sweeps the order of PWE or MM, and `"direction"`
            the angle, unless `make_cell` has arguments of those names.
        method: A method, or a list of them for an axis `method`.
        gradient: The parameters to differentiate by.
        store: A Zarr folder, written chunk by chunk. The same call resumes it.
        client: A `dask.distributed.Client`. Without one, all local devices are used.
        direction: The angle of the modulus and the speed, in radians from x1.
        memory: About how many bytes a batch may take on each device.
        chunk_size: The most points in a chunk, which is what a crash loses.
        progress: Whether to show a bar and a summary; by default, on a terminal.

    Returns:
        `modulus_lower`, `modulus_upper`, `speed_lower`, `speed_upper`, `density`, `status`, and
        derivatives such as `d_speed_upper_d_f`. From a store they load on use.
    """
    checks.require_float64()
    space, model = Space.of(parameters), Model(make_cell)
    methods, several = _methods(method, model, space), isinstance(method, list | tuple)
    gradient = tuple(dict.fromkeys([gradient] if isinstance(gradient, str) else gradient))
    for name in gradient:
        if name not in space.columns or (name == "N" and not model.owns(name)):
            raise ValueError(f"gradient names {name!r}; the parameters are {list(space.columns)}")
    names = variables(gradient)
    for name in set(space.columns) & {*names, "method", "point"}:
        raise ValueError(f"a parameter cannot be called {name!r}, which names a result or an axis")
    direction = float(checks.finite("direction", direction, ()))
    budget = float(checks.positive("memory", memory, ()))
    points, batches = sizes(model, space, methods, len(gradient), budget)
    points = points if chunk_size is None else checks.whole("chunk_size", chunk_size, 1)

    labels, dims = [repr(m) for m in methods], ("method",) * several + space.dims
    identity = {
        "parameters": space.digests(),
        "axes": list(dims),
        "methods": labels,
        "derivatives": sorted(gradient),
        "directions": direction,
        "cells": None if store is None else model.signature(space),
    }
    frame = _frame(space, labels, several, identity)
    shape = (len(methods),) * several + space.shape
    chunks = (1,) * several + chunk_shape(space.shape, points)

    with ExitStack() as stack:
        if store is None:
            checks.require_memory(
                "a sweep with no store", 8.0 * len(names) * math.prod(shape), "Give store=."
            )
            arrays = {name: np.full(shape, stores.blank(name)) for name in names}
        else:
            path = Path(store).expanduser().resolve()
            stack.enter_context(stores.locked(path))
            arrays = stores.attach(path, frame, names, dict(zip(dims, chunks, strict=True)))
            chunks = arrays["status"].chunks  # type: ignore[attr-defined]
        counts, todo = np.zeros(len(Status), int), []
        for region in regions(shape, chunks):
            found = _count(arrays["status"][region])
            todo += [region] if found[Status.PENDING] else []
            counts += 0 if found[Status.PENDING] else found
        bar = terminal.progress("sweep", math.prod(shape), int(counts.sum()), progress)
        update = stack.enter_context(bar)

        def advance(status: np.ndarray) -> None:
            counts[:] += _count(status)
            update(advance=status.size)

        # A chunk is a whole number of batches on 1, 2, 4 or 8 devices, and a point is computed
        # by the same program on any of them.
        share = math.ceil(math.prod(chunks) / 8)
        kernels = [
            Kernel(model, m, gradient, direction, math.ceil(share / math.ceil(share / batch)))
            for m, batch in zip(methods, batches, strict=True)
        ]
        _fill(arrays, todo, space, kernels, client, advance)

    if store is None:
        dataset = frame.assign({name: (dims, array) for name, array in arrays.items()})
    else:
        dataset = xr.open_zarr(path, chunks=None)
    if progress or (progress is None and counts[Status.OK] < counts.sum()):
        terminal.say(summary(counts))
    return dataset.assign_attrs(summary=summary(counts))
