"""Which vertices are singular, and how strongly.

Where phases meet at an angle the field goes like `r^λ φ(θ)`, with `-(mu φ')' = λ² mu φ` round the
vertex. λ only guides the choice of trial fields, so a rough value will do.
"""

from functools import lru_cache

import numpy as np

from jaxbounds.mesh.segments import Segments

# Arms within these angles of each other form a cusp, or a straight line.
_CUSP, _STRAIGHT = 1e-6, 2e-3
# Below this, λ is that of parts which holes keep apart.
_LEAST = 2e-7


@lru_cache(maxsize=4096)
def _least_exponent(angles: tuple[float, ...], moduli: tuple[float, ...]) -> float:
    """The least λ of sectors of these moduli, by lumped linear elements, which err low."""
    parts = np.ceil(np.maximum(angles, 1e-4) / 0.3).astype(int)
    width, mu = np.repeat(np.maximum(angles, 1e-4) / parts, parts), np.repeat(moduli, parts)
    mass = (mu * width + np.roll(mu * width, 1)) / 2
    difference = (np.roll(np.eye(len(mu)), 1, axis=1) - np.eye(len(mu))) / np.sqrt(mass)
    exponents = np.linalg.svd(np.sqrt(mu / width)[:, None] * difference, compute_uv=False)
    return float(exponents[exponents > _LEAST].min())


def singular_points(
    segments: Segments, chords: np.ndarray, phase: np.ndarray, mu: np.ndarray
) -> tuple[dict[int, float], set[int]]:
    """The least exponent at each singular point; and the points at which curves form a cusp.

    `chords` holds the half-edge along each segment, `phase` the phase to the left of each
    half-edge, and `mu` the modulus of each phase.
    """
    original = np.flatnonzero(segments.duplicates[0] == np.arange(len(chords)))
    arms = np.concatenate([chords[original], chords[original] ^ 1])
    point = segments.ends[:, original].ravel()
    tangent = (segments.at_ends[1][:, original] * np.array([1, -1])[:, None, None]).reshape(-1, 2)
    # The offset keeps the cut of the angle off the directions that are common.
    angle = (np.arctan2(tangent[:, 1], tangent[:, 0]) + 0.123) % (2 * np.pi)
    order = np.lexsort((angle, point))
    point, angle, arms = point[order], angle[order], arms[order]
    curved = np.tile(segments.curves.curved[segments.curve[original]], 2)[order]
    start = np.searchsorted(point, point)
    following = np.where(np.diff(point, append=-1) == 0, np.arange(len(point)) + 1, start)
    sector = np.where(following == start, 2 * np.pi, 0.0) + angle[following] - angle
    cusps = set(point[(sector < _CUSP) & (curved | curved[following])].tolist())

    plain = mu[(mu > 0) & (mu < np.inf)]
    low, high = (plain.min(), plain.max()) if len(plain) else (1.0, 1.0)
    levels = np.clip(np.clip(mu, low * 1e-20, high * 1e20) / high, 1e-100, None)
    left, right = levels[phase[arms]], levels[phase[arms ^ 1]]
    bent = np.unique(point[(abs(sector - np.pi) > _STRAIGHT) & (left != right)])
    exponents = {}
    for vertex in sorted(set(bent.tolist()) - cusps):
        around = slice(*np.searchsorted(point, [vertex, vertex + 1]))
        interfaces = angle[around][left[around] != right[around]]
        if len(interfaces) != 2 or abs(np.ptp(interfaces) - np.pi) > _STRAIGHT:
            angles = tuple(sector[around].round(2).tolist())
            exponents[vertex] = _least_exponent(angles, tuple(left[around].tolist()))
    return exponents, cusps
