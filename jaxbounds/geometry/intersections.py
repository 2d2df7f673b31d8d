"""Heights: functions along closed curves whose zeros are their intersections with other curves.

A sampled height may miss a pair of crossings that are close together. That cannot make a bound
wrong, since a mesh without a vertex at each of them folds, and is refused.
"""

from collections.abc import Iterator

import numpy as np

from jaxbounds.geometry.curves import LINE, OVAL, bisect
from jaxbounds.geometry.lattice import adjugate, determinant
from jaxbounds.geometry.outlines import Curves

# The most pairs of samples that are compared at once.
_BATCH = 2**21


class Height:
    """The signed distance from the curves j, shifted by `move`, along the curves i.

    The curves i are of one kind, and the curves j of one. τ and all results are [pair, sample].
    """

    def __init__(self, curves: Curves, i: np.ndarray, j: np.ndarray, move: np.ndarray) -> None:
        self.curves, self.i, self.j, self.move = curves, i, j, move
        kinds, kind = curves.structure.kinds, curves.structure.kind
        self.kind, self.other = kinds[kind[i[0]]], kinds[kind[j[0]]]

    def _along(self, index: np.ndarray, tau: np.ndarray) -> np.ndarray:
        """The points of some curves and two derivatives, as complex numbers [3, pair, sample]."""
        rows = np.repeat(index, tau.shape[1])
        x = self.curves.basis(rows, tau.ravel(), 3) @ self.curves.axes[rows].mT
        x[:, 0] += self.curves.center[rows]
        return (x[..., 0] + 1j * x[..., 1]).T.reshape(3, *tau.shape)

    def feet(self, points: np.ndarray) -> np.ndarray:
        """About τ on the curves j, unshifted, of the nearest place to points `x1 + i x2`."""
        # First on a polygon, and then by Newton's method.
        grid = self.other.grid
        corners, step = self._along(self.j, np.tile(grid, (len(self.j), 1)))[0], grid[1] - grid[0]
        sides = (np.roll(corners, -1, 1) - corners)[:, None]
        ways = points[..., None] - corners[:, None]
        along = np.clip((ways * sides.conj()).real / np.maximum(abs(sides) ** 2, 1e-300), 0, 1)
        side = abs(ways - along * sides).argmin(2)
        tau = grid[side] + step * np.take_along_axis(along, side[..., None], 2)[..., 0]
        for _ in range(4):
            y, pace, turn = self._along(self.j, tau)
            way, square = (points - y).conj(), abs(pace) ** 2 + 1e-300
            rate = np.maximum(square - (way * turn).real, square / 100)
            tau = tau + np.clip((way * pace).real / rate, -step, step)
        return tau

    def __call__(self, tau: np.ndarray) -> tuple[np.ndarray, ...]:
        """The height, its first two derivatives in τ, and the size of its gradient in the plane."""
        x = self._along(self.i, tau)
        x[0] -= self.move @ [[1], [1j]]
        y, pace, turn = self._along(self.j, self.feet(x[0]))
        # In this frame the other curve runs along the real axis.
        x[0] -= y
        (value, rate, bend), run = (x := x * np.exp(-1j * np.angle(pace))).imag, x[1].real
        curvature = (turn * pace.conj()).imag / np.maximum(abs(pace) ** 3, 1e-300)
        bend = bend - curvature * run**2 / np.maximum(1 - curvature * value, 0.01)
        return value, rate, bend, np.ones(tau.shape)

    def turning_points(self) -> np.ndarray:
        """Rising values of τ in one period, between which the height is monotone."""
        grid = self.kind.grid
        grid = self.other.grid if len(self.other.grid) > len(grid) else grid
        rising = self(np.tile(grid, (len(self.i), 1)))[1] > 0
        steady = rising == np.roll(rising, -1, 1)
        # Pairs with fewer turns than the rest get some other values too, which does no harm.
        low = grid[np.sort(np.argsort(steady, 1)[:, : max((~steady).sum(1).max(), 1)], 1)]
        return bisect(lambda tau: self(tau)[1], low, low + (grid[1] - grid[0]))

    def roots(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """A zero of the height in each interval."""
        return bisect(lambda tau: self(tau)[0], low, high)


class ConicHeight(Height):
    """A height in closed form, where each curve j is a line or an ellipse.

    For a line it is the distance. For an ellipse it is `|y|² - 1`, where y is the point in the
    frame that makes this the unit circle. Along an ellipse either has only the harmonics 0 to 2.
    """

    def __init__(self, curves: Curves, i: np.ndarray, j: np.ndarray, move: np.ndarray) -> None:
        super().__init__(curves, i, j, move)
        axes, self.oval = np.asarray(curves.axes[j, :, :2]), curves.curved[j][:, None]
        run = axes[..., 0]
        turned = np.stack([run[:, ::-1] * [-1, 1], run], axis=1) / np.hypot(*run.T)[:, None, None]
        area = np.where(curves.curved[j], determinant(axes), 1.0)[:, None, None]
        self.frame = np.where(self.oval[:, None], adjugate(axes) / area, turned)
        self.offset = self.frame @ (curves.center[i] - curves.center[j] - move)[..., None]
        self.axes = self.frame @ curves.axes[i, :, : self.kind.size]

    def _in_frame(self, tau: np.ndarray, count: int) -> np.ndarray:
        """y and its first `count - 1` derivatives in τ, [count, pair, 2, sample]."""
        basis = self.kind.basis(tau.ravel(), count).reshape(*tau.shape, count, -1)
        y = self.axes @ np.ascontiguousarray(basis.transpose(2, 0, 3, 1))
        y[0] += self.offset
        return y

    def _value(self, y: np.ndarray) -> np.ndarray:
        return np.where(self.oval, (y**2).sum(1) - 1, y[:, 0])

    def __call__(self, tau: np.ndarray) -> tuple[np.ndarray, ...]:
        y, pace, turn = self._in_frame(tau, 3)
        rate = np.where(self.oval, 2 * (y * pace).sum(1), pace[:, 0])
        bend = np.where(self.oval, 2 * (pace**2 + y * turn).sum(1), turn[:, 0])
        steepness = np.where(self.oval, 2 * np.hypot(*(self.frame.mT @ y).swapaxes(0, 1)), 1.0)
        return self._value(y), rate, bend, steepness

    def feet(self, points: np.ndarray) -> np.ndarray:
        ways = np.stack([points.real, points.imag], -1) - self.curves.center[self.j, None]
        y = (self.frame[:, None] @ ways[..., None])[..., 0]
        return np.arctan2(y[..., 1], y[..., 0])

    def roots(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return bisect(lambda tau: self._value(self._in_frame(tau, 1)[0]), low, high)

    def turning_points(self) -> np.ndarray:
        if self.kind != OVAL:
            return super().turning_points()
        wave, oval = self.axes[..., 0] - 1j * self.axes[..., 1], self.oval[:, 0]
        first = np.where(oval, 2 * (self.offset[..., 0] * wave).sum(1), wave[:, 0])
        second = np.where(oval, (wave**2).sum(1), 0.0)
        least = 1e-7 * abs(first) + 1e-30
        second = np.where(abs(second) > least, second, least)
        companion = np.tile(np.eye(4, k=-1, dtype=complex), (len(first), 1, 1))
        row = np.stack([-first, 0 * first, first.conj(), second.conj()], axis=1)
        companion[:, 0] = row / second[:, None]
        tau = np.angle(np.linalg.eigvals(companion))
        for _ in range(3):
            rate, bend = self(tau)[1:3]
            close = abs(rate) < 1e-3 * abs(bend)
            tau = tau - np.divide(rate, bend, np.zeros_like(tau), where=close)
        return np.sort(tau % (2 * np.pi), axis=1)


def heights(curves: Curves, i: np.ndarray, j: np.ndarray, move: np.ndarray) -> Iterator[Height]:
    """The heights of pairs of curves, not both lines, in batches. A pair may be swapped."""
    kinds, kind = curves.structure.kinds, curves.structure.kind
    conic = np.array([k in (OVAL, LINE) for k in kinds])[kind]
    # The second is a conic if either is, and the frame of the thicker one rounds least.
    thickness = np.where(curves.curved, np.linalg.norm(curves.axes, -2, (1, 2)) * conic, np.inf)
    swap = thickness[i] > thickness[j]
    (i, j), move = np.where(swap, [j, i], [i, j]), np.where(swap[:, None], -move, move)
    keys = kind[i] * (len(kinds) + 1) + np.where(conic[j], len(kinds), kind[j])
    for key in np.unique(keys):
        pairs = np.flatnonzero(keys == key)
        if conic[j[pairs[0]]]:
            yield ConicHeight(curves, i[pairs], j[pairs], move[pairs])
            continue
        count = max(_BATCH // max(len(k.grid) for k in kinds) ** 2, 1)
        for batch in np.split(pairs, range(count, len(pairs), count)):
            yield Height(curves, i[batch], j[batch], move[batch])
