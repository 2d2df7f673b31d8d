"""Neighbours on the torus."""

import math
from collections.abc import Callable
from itertools import chain

import numpy as np
from scipy.spatial import KDTree

from jaxbounds.checks import Array, namespace
from jaxbounds.geometry.lattice import determinant
from jaxbounds.geometry.outlines import AnyArray


class MeshError(ValueError):
    """No mesh was found."""


class TooLarge(MeshError):
    """The mesh would pass a limit."""


# Is told how many vertices a mesh has so far, and raises `TooLarge` to stop it.
Guard = Callable[[int], None]


def upright(basis: AnyArray) -> AnyArray:
    """The lattice, turned and perhaps mirrored so that a1 lies along x1 and a2 above it."""
    first, length = basis[:, 0], (basis[:, 0] ** 2).sum() ** 0.5
    entries = length**2, first @ basis[:, 1], 0 * length, abs(determinant(basis))
    return namespace(basis).stack(entries).reshape(2, 2) / length


def length(vectors: Array) -> np.ndarray:
    """The length of vectors on the last axis."""
    return np.hypot(vectors[..., 0], vectors[..., 1])


class Torus:
    """The plane, up to a lattice.

    Attributes:
        basis: The lattice vectors, as columns.
        steps: The two shortest vectors of the lattice, as columns of whole numbers in that basis.
        reduced: Those two vectors.
        width: The length of the shortest.
    """

    def __init__(self, basis: np.ndarray) -> None:
        self.basis, steps = basis, np.eye(2, dtype=int)
        while True:
            first, second = (basis @ steps).T
            steps[:, 1] -= round(first @ second / (first @ first)) * steps[:, 0]
            if length(basis @ steps[:, 1]) >= length(first) * (1 - 1e-9):
                break
            steps = steps[:, ::-1] * [1, -1]
        self.steps, self.reduced, self.width = steps, basis @ steps, float(length(first))
        self.inverse = np.linalg.inv(self.reduced)

    def wrapped(self, points: Array) -> tuple[np.ndarray, np.ndarray]:
        """Each point's image in the reduced cell, and the reduced steps from there to the point."""
        laps = np.floor(points @ self.inverse.T)
        return np.subtract(points, laps @ self.reduced.T), laps.astype(int)

    def shift(self, vectors: np.ndarray) -> np.ndarray:
        """The whole numbers of the lattice vectors nearest to these, in `basis`."""
        return np.rint(vectors @ self.inverse.T).astype(int) @ self.steps.T

    def near(
        self, centers: Array, radii: np.ndarray, points: Array
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Every image of a point within a disk: the disk, the point, and the shift to the image."""
        (centers, center_laps), (points, laps) = self.wrapped(centers), self.wrapped(points)
        margin = radii.max(initial=0) * length(self.inverse) + 1e-9
        reach = [math.ceil(m) for m in margin]
        if (2 * reach[0] + 1) * (2 * reach[1] + 1) * len(points) > 3e7:
            raise TooLarge("a shape spans too many cells")
        steps = np.mgrid[-reach[0] : reach[0] + 1, -reach[1] : reach[1] + 1].reshape(2, -1).T
        inside = (abs(points @ self.inverse.T + steps[:, None] - 0.5) <= 0.5 + margin).all(-1)
        image, point = np.nonzero(inside)
        tree = KDTree(points[point] + steps[image] @ self.reduced.T, balanced_tree=False)
        matches = tree.query_ball_point(centers, radii, return_sorted=False)
        disk = np.repeat(np.arange(len(centers)), [len(hits) for hits in matches])
        hit = np.fromiter(chain.from_iterable(matches), int, len(disk))
        shifts = steps[image[hit]] - laps[point[hit]] + center_laps[disk]
        return disk, point[hit], shifts @ self.steps.T
