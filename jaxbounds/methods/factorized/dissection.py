"""The least energy on a grid of pixels, by nested dissection.

The picture is halved again and again, down to boxes of a few pixels. From those upward, each box
eliminates the DOFs that no pixel outside it touches, and hands on a dense Schur complement.
The loads are DOFs that are never eliminated, so all that the way down needs of a box is its
interior as a linear function of its boundary.

No sparse matrix is assembled, so no 32-bit index limits the size.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from jaxbounds.checks import EPS

# The most coefficients of the pixels in a box that is not halved.
_LEAF = 512
# Boxes of up to this many pixels hold most of the factors. Past `budget`, they are dropped,
# and computed again on the way down.
_BLOCK = 32**2


class Box(NamedTuple):
    """A range in the order of the pixels, and its two halves, if it has any."""

    start: int
    stop: int
    halves: tuple["Box", ...]


class Front(NamedTuple):
    """The energy of a box, as a dense form in some of the DOFs."""

    dofs: np.ndarray
    matrix: np.ndarray


class Elimination(NamedTuple):
    """The least energy has `field[interior] = -response @ field[boundary]`."""

    interior: np.ndarray
    boundary: np.ndarray
    response: np.ndarray


def _halved(pixels: np.ndarray, start: int, leaf: int, order: np.ndarray) -> Box:
    """The tree of a rectangle of pixel numbers, which are written into `order` from `start` on."""
    if pixels.size <= leaf:
        order[start : start + pixels.size] = pixels.ravel()
        return Box(start, start + pixels.size, ())
    first, second = np.array_split(pixels, 2, int(np.argmax(pixels.shape)))
    halves = _halved(first, start, leaf, order), _halved(second, start + first.size, leaf, order)
    return Box(start, start + pixels.size, halves)


def _schur(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The response of the first `count` DOFs to the others, and the Schur complement."""
    inner, mixed = matrix[:count, :count], matrix[:count, count:]
    idle = np.flatnonzero(inner.diagonal() == 0)
    inner[idle, idle] = 1.0
    factor, failed = lapack.dpotrf(inner, lower=True, clean=False)
    if failed:  # Rounding can leave the last pivot of a body that floats at zero or below.
        try:
            response = np.linalg.solve(inner, mixed)
        except np.linalg.LinAlgError:
            response = np.linalg.lstsq(inner, mixed)[0]
        return response, matrix[count:, count:] - mixed.T @ response
    half = blas.dtrsm(1.0, factor, mixed, lower=True)
    # NumPy and SciPy each have a pool of BLAS threads. Taking turns with them triples the time.
    rest = blas.dgemm(1.0, half, half, trans_a=True).T
    np.subtract(matrix[count:, count:], rest, out=rest)
    return blas.dtrsm(1.0, factor, half, lower=True, trans_a=True, overwrite_b=True), rest


class NestedDissection:
    """The equations of one picture, with its tree of boxes.

    Args:
        dof_matrix: From the DOFs and then the loads to the coefficients of each pixel in turn.
        matrices: Each phase's energy in a pixel's coefficients.
        phase: The phase of each pixel, [i, j]. One of -1 has no energy.
        loads: The number of loads.
    """

    def __init__(
        self, dof_matrix: sparse.csr_array, matrices: np.ndarray, phase: np.ndarray, loads: int
    ) -> None:
        width, order = matrices.shape[-1], np.empty(phase.size, int)
        pixels = np.arange(phase.size).reshape(phase.shape)
        self.root = _halved(pixels, 0, max(_LEAF // width, 1), order)
        solid = phase.ravel()[order] >= 0
        # How many solid pixels come before each place in the order.
        self.before = np.append(0, np.cumsum(solid))
        self.phase, self.matrices, self.loads = phase.ravel()[order[solid]], matrices, loads
        self.dof_matrix = dof_matrix[(width * order[solid, None] + np.arange(width)).ravel()]
        places = np.repeat(np.flatnonzero(solid), np.diff(self.dof_matrix.indptr[::width]))
        # The first and the last place that touches each DOF.
        self.first, self.last = (
            np.full(dof_matrix.shape[1], phase.size),
            np.full(dof_matrix.shape[1], -1),
        )
        np.minimum.at(self.first, self.dof_matrix.indices, places)
        np.maximum.at(self.last, self.dof_matrix.indices, places)
        self.first[-loads:] = -1
        self.budget = 0.0

    def _interior_first(self, box: Box, dofs: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
        """The distinct DOFs, where each given one is among them, and the interior's size."""
        outside = (self.first[dofs] < box.start) | (self.last[dofs] >= box.stop)
        keys, places = np.unique(dofs + len(self.first) * outside, return_inverse=True)
        return keys % len(self.first), places, int(np.searchsorted(keys, len(self.first)))

    def _assembled(self, box: Box) -> tuple[Front, int]:
        """The form of a box that has no halves, and the size of its interior."""
        width, (low, high) = self.matrices.shape[-1], self.before[[box.start, box.stop]]
        starts = self.dof_matrix.indptr[width * low : width * high + 1]
        entries = slice(starts[0], starts[-1])
        dofs, columns, count = self._interior_first(box, self.dof_matrix.indices[entries])
        shape = len(dofs), len(starts) - 1
        gather = sparse.csc_array(
            (self.dof_matrix.data[entries], columns, starts - starts[0]), shape
        )
        local = gather.toarray().T.reshape(high - low, width, len(dofs))
        matrix = gather @ (self.matrices[self.phase[low:high]] @ local).reshape(shape[::-1])
        # The diagonal is raised by its rounding, so that a body which floats is not left singular.
        # That acts as a spring, so more would widen the gap of a large picture.
        np.fill_diagonal(matrix, matrix.diagonal() * (1 + 2 * EPS))
        return Front(dofs, matrix), count

    def _merged(self, box: Box, halves: list[Front]) -> tuple[Front, int]:
        """The sum of the halves' forms, which it uses up, and the size of the box's interior."""
        every = np.concatenate([half.dofs for half in halves])
        dofs, places, count = self._interior_first(box, every)
        matrix = np.zeros((len(dofs), len(dofs)))
        for at in np.split(places, [len(halves[0].dofs)]):
            matrix[at[:, None], at] += halves.pop(0).matrix
        return Front(dofs, matrix), count

    def _condensed(self, box: Box, steps: list[Elimination | Box], may_drop: bool) -> Front:
        """The form on a box's boundary. Its eliminations, or else the box, are added to `steps`."""
        if may_drop and box.stop - box.start <= _BLOCK:
            inside: list[Elimination | Box] = []
            front = self._condensed(box, inside, False)
            self.budget -= sum(x.response.nbytes for x in inside if isinstance(x, Elimination))
            steps += inside if self.budget >= 0 else [box]
            return front
        if box.halves:
            front, count = self._merged(
                box, [self._condensed(half, steps, may_drop) for half in box.halves]
            )
        else:
            front, count = self._assembled(box)
        if count == 0:
            return front
        interior, boundary = front.dofs[:count], front.dofs[count:]
        if len(boundary) == 0:  # Nothing loads this body, so it stays at rest.
            return Front(boundary, np.zeros((0, 0)))
        response, rest = _schur(front.matrix, count)
        steps.append(Elimination(interior, boundary, response))
        return Front(boundary, rest)

    def solve(self, budget: float) -> np.ndarray:
        """The DOFs of least energy and then the loads, [dof, load].

        Args:
            budget: The bytes that the factors of small boxes may take.
        """
        field = np.zeros((len(self.first), self.loads))
        field[-self.loads :] = np.eye(self.loads)
        steps: list[Elimination | Box] = []
        self.budget = budget
        self._condensed(self.root, steps, True)
        while steps:
            if isinstance(step := steps.pop(), Box):
                self._condensed(step, steps, False)
            else:
                field[step.interior] = -step.response @ field[step.boundary]
        return field
