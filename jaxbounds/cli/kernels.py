"""The released `cached_bounds`."""

from pathlib import Path
from typing import Any

from jaxbounds.kernels import kept_in
from jaxbounds.solve import bounds


def cached_bounds(folder: Path, cell: Any, method: Any, physics: str = "scalar") -> Any:
    """`bounds` for a concrete cell, by a kernel that is kept in the folder."""
    with kept_in(folder):
        return bounds(cell, method, physics=physics)
