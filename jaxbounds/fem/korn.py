"""What `symmetry_correction` needs to know of a curved element: its constant C.

Most elements are star-shaped, which gives C at once. For a thin or a bent one, a field is carried
from the reference element by `DF⁻ᵀ`, which keeps its curl but for the Jacobian. Either way the map
is sampled, and what lies between the samples is limited by its derivatives, as in `mesh.folds`.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from jaxbounds.checks import Array, namespace
from jaxbounds.fem.symmetry_correction import KORN
from jaxbounds.mesh import folds, maps
from jaxbounds.mesh.elements import Group

# Poincaré's constant of the unit square, which holds the reference triangle too.
_POINCARE = 0.226
_SAMPLES = np.linspace(0, 1, 13)


@cache
def _outline(count: int, curved: maps.Sides) -> tuple[np.ndarray, ...]:
    """Tables from a shape to some points inside, to points of the boundary, and to its tangents."""
    ends = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)])[: count + 1]
    x = _SAMPLES[:, None, None] + 1e-30j
    along = (ends[:-1] + x * np.diff(ends, axis=0)).reshape(-1, 2).T
    edge = maps.positions(count, curved, *along)
    inside = np.meshgrid([0.2, 0.35, 0.5, 0.65, 0.8], [0.2, 0.35, 0.5, 0.65, 0.8])
    return maps.positions(count, curved, *np.reshape(inside, (2, -1))), edge.real, edge.imag * 1e30


def _bending(group: Group, shape: Array) -> tuple[Array, Array]:
    """Limits on the second and third derivative along each side, [element, boundary sample]."""
    n, count = maps.POWERS, group.count
    sizes = (shape[..., count - 1 :] ** 2).sum(0) ** 0.5
    sizes = sizes.reshape(len(group), len(group.curved), len(n))
    samples = np.tile(np.eye(count)[list(group.curved)], len(_SAMPLES))
    return sizes @ (4 * n * (n - 1)) @ samples, sizes @ (8 * n * (n - 1) * (n - 2)) @ samples


def star_constant(group: Group, shape: Array) -> Array:
    """C by the element's own star shape; infinite if no ball sees all of it.

    A ball round c sees the boundary X if it keeps clear of every tangent, which is at the distance
    `(X - c) × X' / |X'|`. That product has the second derivative `X' × X'' + (X - c) × X'''`.
    """
    xp, step = namespace(shape), _SAMPLES[1]
    inside, edge, (x, y) = (maps.contract(shape, t) for t in _outline(group.count, group.curved))
    second, third = (limit[:, None] for limit in _bending(group, shape))
    way, speed = edge[:, :, None] - inside[..., None], xp.hypot(x, y)[:, None] + step * second
    reach = ((way**2).sum(0) ** 0.5 + step**2 / 8 * second).max(-1)
    sag = step**2 / 8 * (speed * second + reach[..., None] * third)
    room = ((way[0] * y[:, None] - way[1] * x[:, None] - sag) / speed).min(-1)
    return xp.where(room > 0, 2.02 * reach / xp.where(room > 0, room, 1.0), np.inf).min(-1)


def _on_patches(pick: Callable[[Array, Array], Array], samples: Array) -> Array:
    """The least or the greatest of the samples at the corners of each patch of the grid."""
    rows = pick(samples[:, 1:], samples[:, :-1])
    return pick(rows[..., 1:], rows[..., :-1])


def mapped_constants(group: Group, shape: Array) -> tuple[Array, Array]:
    """C by way of the reference element; and the most by which the map raises a gradient's norm.

    With `G = DF⁻ᵀ` and `w = G ŵ`, `|∇w| <= stretch (|G| + Poincaré |∇G|) |∇ŵ|`, and the curl of ŵ
    is the Jacobian times that of w. In a cusp both numbers are finite junk.
    """
    xp, count, triangle = namespace(shape), group.count, group.count == 3
    table = maps.tangent_table(count, group.curved, folds.GRID, folds.GRID)
    table = np.broadcast_to(table, (*table.shape[:2], len(folds.GRID), len(folds.GRID)))
    a, b, jacobian = maps.tangents(shape, table)
    frame = xp.concatenate([a - folds.GRID * b, a + (1 - folds.GRID) * b] if triangle else [a, b])
    square = (frame**2).sum(0)
    norm = xp.sqrt((square + xp.sqrt(abs(square**2 - 4 * jacobian**2))) / 2)

    # Limits on the derivatives of DF and of its determinant, along t and along a length across.
    limits = folds.DerivativeBounds.of(shape, count, group.curved)
    (a, b), both = limits, limits.a + limits.b
    bend, swell = both[:, 1, 0] + both[:, 0, 1], limits.jacobian(1, 0) + limits.jacobian(0, 1)
    stray = both[:, 2, 0] + both[:, 0, 2]
    if triangle:
        # ∂/∂s is t times a derivative in the plane, and `a_s = b + t b_t`, so `|b_s| <= t |b_ts|`.
        bend = 2 * (both[:, 1, 0] + b[:, 1, 0] + b[:, 1, 1])
        swell = 1.5 * limits.jacobian(1, 0) + b[:, 1, 0] * b[:, 0, 0] + a[:, 0, 0] * b[:, 1, 1]
        stray = 1.5 * (stray + 2 * b[:, 0, 1])
    bend, swell, stray, sag = (x[:, None, None] for x in (bend, swell, stray, limits.sag))
    norm = _on_patches(xp.maximum, norm) + folds.STEP**2 / 8 * stray
    least = _on_patches(xp.minimum, jacobian) - sag
    # What cannot be told from a fold gets a constant that makes the bound trivial.
    least = xp.where(group.cusp[:, None, None], 1.0, xp.maximum(least, 1e-30 * norm**2))
    stretch = (norm / xp.sqrt(least)).max((1, 2))
    turning = (bend / least + 1.5 * norm * swell / least**2).max((1, 2))
    gain = stretch * ((norm / least).max((1, 2)) + _POINCARE * turning)
    return KORN[count] * gain * xp.sqrt(abs(jacobian + sag).max((1, 2))), stretch
