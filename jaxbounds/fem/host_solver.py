"""Find the field on the host: static condensation, then a dense or a sparse factorisation."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from jaxbounds.checks import EPS, Array
from jaxbounds.fem.assembly import Case, assemble_vector, scatter_add
from jaxbounds.fem.space import Space
from jaxbounds.memory import TooLargeError

# The DOFs up to which a solve is dense, and past which each side gets a thread; the most CG steps.
_DENSE, _THREADED, _STEPS = 500, 10_000, 60
# SuperLU sets aside thirty times the nonzeros, and counts that in 32 bits.
_MOST = 2**31 // 30
Solver = Callable[[np.ndarray], np.ndarray]


def factorize(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, size: int) -> Solver:
    """A solver for the matrix with these entries, less its last row and column.

    The diagonal is raised by its rounding, so that a body which floats is not left singular.
    """
    if size <= _DENSE:
        matrix = np.bincount(rows * (size + 1) + columns, values, (size + 1) ** 2)
        matrix = matrix.reshape(size + 1, size + 1)[:size, :size]
        diagonal = np.where(np.diag(matrix) > 0, np.diag(matrix), 1.0)
        for margin in (16 * EPS, 1e-12, 1e-8):
            np.fill_diagonal(matrix, diagonal * (1 + margin))
            try:
                factor = linalg.cho_factor(matrix, check_finite=False)
                return partial(linalg.cho_solve, factor, check_finite=False)
            except linalg.LinAlgError:
                continue
        return lambda right: right / diagonal[:, None]
    kept = (rows < size) & (columns < size) & (values != 0)
    large = sparse.csc_array((values[kept], (rows[kept], columns[kept])), (size, size))
    if large.nnz > _MOST:
        raise TooLargeError(
            f"the mesh's matrix has {large.nnz:,} nonzeros, and SuperLU, whose indices have 32 "
            f"bits, takes {_MOST:,}. Lower the order."
        )
    diagonal = large.diagonal()
    large = (large + sparse.diags_array(np.where(diagonal > 0, 16 * EPS * diagonal, 1.0))).tocsc()
    # With this ordering SuperLU's relaxed supernodes fill in, and take ten times as long.
    return splu(large, "MMD_AT_PLUS_A", 0.0, 1, 6, {"SymmetricMode": True}).solve


class StaticCondensation:
    """The equations of one case, with the interiors condensed and the rest factorised.

    Attributes:
        field: The field that the factors give for the loads.
        largest: The largest entry of each side's matrix. Its rounding acts as a spring.
    """

    def __init__(self, space: Space, case: Case) -> None:
        self.space, self.case, self.parts = space, case, []
        entries: list[list[tuple[np.ndarray, ...]]] = [[], []]
        loads, self.largest = np.zeros((2, space.loads, space.shared + 1)), np.zeros(2)
        for part in case.matrices(space):
            block, boundary, coupling, interior, scale = part
            interior *= 1 + 16 * EPS * np.eye(interior.shape[-1])
            extension = np.linalg.solve(interior, coupling)
            rows = block.to_dofs(boundary - coupling.mT @ extension)
            pull = part.to_rows(rows.mT @ part.to_columns(block.imposed)) * block.sign
            loads -= scatter_add(block.dofs, pull * scale[:, None, :, None], space.shared + 1)
            whole = block.to_dofs(rows.mT)
            for side, dofs in enumerate(block.dofs.astype(np.int32)):
                at = np.broadcast_arrays(dofs[..., None], dofs[:, None])
                sign = block.sign[side, 0]
                values = whole[-side] * ((sign * scale[side, :, None])[..., None] * sign[:, None])
                entries[side].append(tuple(x.ravel() for x in (*at, values)))
                self.largest[side] = max(self.largest[side], values.max())
            freed = boundary[..., :0, :0].copy()
            self.parts.append((part._replace(boundary=freed, coupling=freed), extension))

        def solver(triplets: list[tuple[np.ndarray, ...]]) -> Solver:
            rows, columns, values = map(np.concatenate, zip(*triplets, strict=True))
            return factorize(rows, columns, values, space.shared)

        # SuperLU uses one core, and lets go of the interpreter.
        with ThreadPoolExecutor(2) as pool:
            self.solvers = list((pool.map if space.shared > _THREADED else map)(solver, entries))
        self.field = self._completed(loads, True)

    def _completed(self, right: np.ndarray, loaded: bool) -> np.ndarray:
        """The whole field for condensed forces: the shared DOFs, then the interiors from them."""
        field, size = np.zeros((*right.shape[:2], self.space.size)), self.space.shared
        for side, solve in enumerate(self.solvers if size else ()):
            field[side, :, :size] = solve(right[side, :, :size].T).T
        for part, extension in self.parts:
            interior = part.to_rows(extension @ part.to_columns(part.block.boundary(field, loaded)))
            field[..., part.block.interior_dofs] = -interior.reshape(*field.shape[:2], -1)
        return field

    def inverse(self, right: np.ndarray) -> np.ndarray:
        """The field that the factors give for any forces."""
        shared, extra = right[..., : self.space.shared + 1].copy(), np.zeros_like(right)
        for part, extension in self.parts:
            block, forces = part.block, part.block.interior(right)
            passed = part.to_rows(extension.mT @ part.to_columns(forces))
            shared -= assemble_vector(self.space, block, passed)
            forces = forces / np.where(block.active, part.scale, np.inf)[:, None, :, None]
            solved = part.to_rows(np.linalg.solve(part.interior, part.to_columns(forces)))
            extra[..., block.interior_dofs] = solved.reshape(*right.shape[:2], -1)
        return self._completed(shared, False) + extra

    def refine(self, field: np.ndarray, residual: np.ndarray, enough: np.ndarray) -> np.ndarray:
        """Conjugate gradients on the exact forces, until a step gains less energy than `enough`."""

        def dot(x: np.ndarray, y: Array) -> np.ndarray:
            return (x * y).sum(-1, keepdims=True)

        direction, last = np.zeros_like(field), np.full((*field.shape[:2], 1), np.inf)
        going = np.ones(last.shape, bool)
        for _ in range(_STEPS):
            guess = self.inverse(residual)
            size = dot(residual, guess)
            direction = guess + size / np.where(going, last, np.inf) * direction
            change, last = self.case.forces(self.space, direction, False), size
            curvature = dot(direction, change)
            # Between holes a part may be free to turn, and a step that way would have no end.
            going &= (size > 0) & (curvature > 1e-6 * size * self.space.symmetric)
            step = np.where(going, size / np.where(going, curvature, 1.0), 0.0)
            field, residual = field + step * direction, residual - step * change
            going &= step * size > enough
            if not going.any():
                break
        return field


def minimizer(space: Space, case: Case) -> np.ndarray:
    """The field of least energy, for both sides and every load."""
    factors = StaticCondensation(space, case)
    # No part of the cell is softer than this, so a weaker spring costs no digit that counts.
    softest = case.softest(space)
    rounded = ~(EPS * factors.largest * np.sqrt(space.shared) < 1e-8 * softest)
    # With holes the dual is driven by the primal field, so it waits until that is final.
    field, passes = factors.field, 1 + rounded[0] if space.symmetric else rounded.any()
    for _ in range(int(passes)):
        residual = -np.asarray(case.forces(space, field))
        field = factors.refine(field, residual, 1e-13 * softest[:, None, None])
    return field


def response(space: Space, case: Case, right: np.ndarray) -> np.ndarray:
    """The field that these forces hold in balance, with no load."""
    factors = StaticCondensation(space, case)
    right = right * (np.arange(space.size) != space.shared)
    scale = abs(right * factors.inverse(right)).sum(-1, keepdims=True)
    return factors.refine(np.zeros_like(right), right, 1e-20 * scale)
