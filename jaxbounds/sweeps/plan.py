"""One sweep: what it asks for, how it is labelled, and how it is cut for the hardware."""

import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
import xarray as xr

import jaxbounds
from jaxbounds.methods.base import Method
from jaxbounds.status import Status
from jaxbounds.sweeps import identity, sizing
from jaxbounds.sweeps import store as stores
from jaxbounds.sweeps.kernel import Kernel
from jaxbounds.sweeps.model import Model
from jaxbounds.sweeps.space import Space, chunk_shape


@dataclass
class SweepPlan:
    """The checked arguments of `sweep`. `several` says whether there is an axis of methods."""

    model: Model
    space: Space
    methods: list[Method]
    several: bool
    gradient: tuple[str, ...]
    direction: float | tuple[float, ...]
    memory: float | None
    chunk_size: int | None
    client: Any
    rtol: float | None = None

    @property
    def dims(self) -> tuple[str, ...]:
        return ("method",) * self.several + self.space.dims

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.methods),) * self.several + self.space.shape

    @cached_property
    def facts(self) -> dict[str, Any]:
        """What a store must agree on, apart from the cells."""
        return {
            "physics": None if self.model.physics.name == "scalar" else self.model.physics.name,
            "parameters": self.space.digests(),
            "axes": list(self.dims),
            "methods": [repr(method) for method in self.methods],
            "derivatives": sorted(self.gradient),
            "directions": np.asarray(self.direction).tolist(),
        }

    def format(self, stored: bool) -> dict[str, Any]:
        """The attributes by which a store is known again."""
        cells = identity.describe(self.model, self.space) if stored else None
        return {"format_version": stores.FORMAT, "sweep": json.dumps(self.facts | {"cells": cells})}

    def frame(self) -> xr.Dataset:
        """The coordinates and attributes."""
        labels = self.facts["methods"]
        coords: dict[str, Any] = {"method": np.array(labels, object)} if self.several else {}
        for name, values in self.space.columns.items():
            coords[name] = ("point", values) if self.space.listed else values
        attrs = {
            "method": "; ".join(labels),
            "physics": self.model.physics.name,
            "jaxbounds_version": jaxbounds.__version__,
            "jax_version": jax.__version__,
            "status_meanings": " ".join(f"{s.value}={s.name.lower()}" for s in Status),
        }
        return xr.Dataset(coords=coords, attrs=attrs)

    @cached_property
    def hardware(self) -> sizing.Hardware:
        if self.client is None:
            return sizing.Hardware.local()
        from jaxbounds.sweeps.cluster import survey

        return survey(self.client)

    @cached_property
    def sizes(self) -> tuple[int, list[int]]:
        derivatives = len(self.gradient)
        return sizing.sizes(
            self.model, self.space, self.methods, derivatives, self.memory, self.hardware
        )

    def new_chunks(self) -> tuple[int, ...]:
        """The shape of a chunk, where no store has fixed it."""
        points = self.sizes[0]
        return (1,) * self.several + chunk_shape(self.space.shape, self.chunk_size or points)

    def kernels(self, chunks: tuple[int, ...]) -> tuple[list[int], list[Kernel]]:
        """For each method, the chunks in a job, and its kernel."""
        counts, kernels, roomy = [], [], self.memory is not None
        devices, cpu, *_ = self.hardware
        for method, limit in zip(self.methods, self.sizes[1], strict=True):
            most = min(limit, sizing.CPU_BATCH) if cpu and not roomy else limit
            count, loads = sizing.grouping(self.space.shape, chunks[self.several :], devices, most)
            counts.append(count)
            arguments = self.model, method, self.gradient, self.direction, limit, loads, roomy
            rtol = (method.fallback.rtol or 0.0) if method.fallback else self.rtol
            kernels.append(Kernel(*arguments, rtol))
        return counts, kernels
