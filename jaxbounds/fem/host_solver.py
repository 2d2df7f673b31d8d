"""Find the field on the host, with a dense or a sparse factorisation."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from jaxbounds.checks import EPS
from jaxbounds.fem.matrix_forms import MatrixCase
from jaxbounds.fem.scalar_forms import Case, scattered
from jaxbounds.fem.space import Space
from jaxbounds.memory import TooLargeError

_DENSE, _ABREAST, _STEPS = 500, 10_000, 60
# SuperLU sets aside thirty times the nonzeros, and counts that in 32 bits.
_MOST = 2**31 // 30
AnyCase = Case | MatrixCase
Solver = Callable[[np.ndarray], np.ndarray]


def factorized(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, size: int) -> Solver:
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
                return partial(
                    linalg.cho_solve,
                    linalg.cho_factor(matrix, check_finite=False),
                    check_finite=False,
                )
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


class Factored:
    """The equations of one case, with the interiors condensed and the rest factorised.

    Attributes:
        first: The field that the factors give for the loads.
        spread: The largest entry of each side's matrix. Its rounding acts as a spring.
    """

    def __init__(self, space: Space, case: AnyCase) -> None:
        self.space, self.case, self.parts = space, case, []
        entries: list[list[tuple[np.ndarray, ...]]] = [[], []]
        loads, self.spread = np.zeros((2, space.loads, space.shared + 1)), np.zeros(2)
        for part in case.matrices(space):
            block, rim, mixed, inner, scale = part
            inner *= 1 + 16 * EPS * np.eye(inner.shape[-1])
            lift = np.linalg.solve(inner, mixed)
            rows = block.with_first(rim - mixed.mT @ lift)
            pull = part.rows(rows.mT @ part.columns(block.steps)) * block.sign
            loads -= scattered(block.index, pull * scale[:, None, :, None], space.shared + 1)
            whole = block.with_first(rows.mT)
            for side, index in enumerate(block.index.astype(np.int32)):
                at = np.broadcast_arrays(index[..., None], index[:, None])
                sign = block.sign[side, 0]
                values = whole[-side] * ((sign * scale[side, :, None])[..., None] * sign[:, None])
                entries[side].append(tuple(x.ravel() for x in (*at, values)))
                self.spread[side] = max(self.spread[side], values.max())
            self.parts.append((part._replace(rim=rim[..., :0, :0].copy(), mixed=None), lift))

        def solver(own: list[tuple[np.ndarray, ...]]) -> Solver:
            rows, columns, values = map(np.concatenate, zip(*own, strict=True))
            return factorized(rows, columns, values, space.shared)

        # SuperLU uses one core, and lets go of the interpreter.
        with ThreadPoolExecutor(2) as pool:
            self.solvers = list((pool.map if space.shared > _ABREAST else map)(solver, entries))
        self.first = self._completed(loads, True)

    def _completed(self, right: np.ndarray, loaded: bool) -> np.ndarray:
        field, size = np.zeros((*right.shape[:2], self.space.size)), self.space.shared
        for side, solve in enumerate(self.solvers if size else ()):
            field[side, :, :size] = solve(right[side, :, :size].T).T
        for part, lift in self.parts:
            inner = part.rows(lift @ part.columns(part.block.rim(field, loaded)))
            field[..., part.block.inner] = -inner.reshape(*field.shape[:2], -1)
        return field

    def inverse(self, right: np.ndarray) -> np.ndarray:
        """The field that the factors give for any forces."""
        size = self.space.shared + 1
        shared, extra = right[..., :size].copy(), np.zeros_like(right)
        for part, lift in self.parts:
            block, own = part.block, part.block.interior(right)
            passed = block.with_first(part.rows(lift.mT @ part.columns(own))) * block.sign
            shared -= scattered(block.index, passed, size)
            own = own / np.where(block.active, part.scale, np.inf)[:, None, :, None]
            solved = part.rows(np.linalg.solve(part.inner, part.columns(own)))
            extra[..., block.inner] = solved.reshape(*right.shape[:2], -1)
        return self._completed(shared, False) + extra

    def polished(self, field: np.ndarray, residual: np.ndarray, enough: np.ndarray) -> np.ndarray:
        """Conjugate gradients on the exact forces, until a step gains less energy than `enough`."""

        def dot(x: np.ndarray, y: np.ndarray) -> np.ndarray:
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


def least_field(space: Space, case: AnyCase) -> np.ndarray:
    """The field of least energy, for both sides and every load."""
    factors = Factored(space, case)
    # No part of the cell is softer than this, so a weaker spring costs no digit that counts.
    softest = case.softest(space)
    rounded = ~(EPS * factors.spread * np.sqrt(space.shared) < 1e-8 * softest)
    # With holes the dual is driven by the primal field, so it waits until that is final.
    field, passes = factors.first, 1 + rounded[0] if space.symmetric else rounded.any()
    for _ in range(int(passes)):
        residual = -case.forces(space, field)
        field = factors.polished(field, residual, 1e-13 * softest[:, None, None])
    return field


def response(space: Space, case: AnyCase, right: np.ndarray) -> np.ndarray:
    """The field, with no load, that these forces hold."""
    factors = Factored(space, case)
    right = right * (np.arange(space.size) != space.shared)
    scale = abs(right * factors.inverse(right)).sum(-1, keepdims=True)
    return factors.polished(np.zeros_like(right), right, 1e-20 * scale)
