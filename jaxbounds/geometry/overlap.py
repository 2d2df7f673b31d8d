"""Whether two outlines nest, stay apart or overlap in part.

Each test takes arrays of pairs, runs in NumPy or JAX, and returns three masks: the first lies in
the second, the second lies in the first, they are apart. Touching counts as either. An ellipse is
`center + axes @ u` over unit vectors u; a polygon is its vertices, (..., n, 2).
"""

import numpy as np

from jaxbounds.checks import EPS, Array, absolute, namespace
from jaxbounds.geometry.lattice import adjugate, determinant

Relation = tuple[Array, Array, Array]

# Shapes that meet to within a few roundings of their coordinates are taken to touch.
TOUCH = 16 * EPS


def cross(a: Array, b: Array) -> Array:
    """The scalar cross product of vectors on the last axis."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def following(vertices: Array) -> Array:
    """Each vertex's successor."""
    return namespace(vertices).roll(vertices, -1, axis=-2)


def signed_area(vertices: Array) -> Array:
    """A polygon's area, positive if its vertices run counterclockwise."""
    local = vertices - vertices[..., :1, :]
    return cross(local, following(local)).sum(-1) / 2


def perimeter(vertices: Array) -> Array:
    """The length of the outline, in the 1-norm."""
    return absolute(following(vertices) - vertices).sum((-1, -2))


def shared_area(first: Array, second: Array) -> Array:
    """The integral of the product of two polygons' winding numbers.

    A polygon is the signed sum of the regions under its edges. Two such regions share the area
    under the lower edge, `(y + y' - |y - y'|) / 2`, and only the last term survives the sum.
    The result is continuous in the vertices, so coincident edges need no special case.
    """
    xp = namespace(first, second)
    a, b = first[..., :, None, :], following(first)[..., :, None, :]
    c, d = second[..., None, :, :], following(second)[..., None, :, :]
    left = xp.maximum(xp.minimum(a, b), xp.minimum(c, d))[..., 0]
    right = xp.maximum(left, xp.minimum(xp.maximum(a, b), xp.maximum(c, d))[..., 0])

    def height(start: Array, end: Array, x: Array) -> Array:
        run = end[..., 0] - start[..., 0]
        along = xp.clip((x - start[..., 0]) / xp.where(run == 0, 1.0, run), 0, 1)
        return start[..., 1] + along * (end[..., 1] - start[..., 1])

    near, far = (height(a, b, x) - height(c, d, x) for x in (left, right))
    total = absolute(near) + absolute(far)
    mean = xp.where(near * far < 0, (near**2 + far**2) / xp.where(total > 0, total, 1), total) / 2
    sign = xp.sign((b - a)[..., 0]) * xp.sign((d - c)[..., 0])
    return -(sign * mean * (right - left)).sum((-1, -2)) / 2


def is_simple(vertices: Array) -> Array:
    """Whether the winding number w is only 0 and 1, or only 0 and -1: then `∫w² = |∫w|`."""
    local = vertices - vertices[..., :1, :]
    excess = shared_area(local, local) - absolute(signed_area(local))
    return excess <= TOUCH * perimeter(local) * absolute(vertices).max((-1, -2))


def polygons(first: Array, second: Array) -> Relation:
    """Relate two polygons by the area that they share."""
    xp = namespace(first, second)
    shared = abs(shared_area(first, second))
    slack = TOUCH / 4 * xp.minimum(perimeter(first), perimeter(second))
    within, holds = (shared >= abs(signed_area(x)) - slack for x in (first, second))
    return within, holds, shared <= slack


def _to_unit_disk(axes: Array) -> tuple[Array, Array]:
    """The inverse of `axes`, and the rounding of a coordinate once it has been applied."""
    det = determinant(axes)
    inverse = adjugate(axes) / namespace(axes).where(det == 0, 1.0, det)[..., None, None]
    return inverse, TOUCH / 4 * (1 + abs(inverse).sum((-1, -2)))


def ellipse_and_polygon(center: Array, axes: Array, vertices: Array) -> Relation:
    """Relate an ellipse and a polygon, in the frame where the ellipse is the unit disk."""
    xp = namespace(center, axes, vertices)
    inverse, slack = _to_unit_disk(axes)
    start = (vertices - center[..., None, :]) @ inverse.mT
    end = following(start)
    edge = end - start
    length = (edge**2).sum(-1)
    along = xp.clip(-(start * edge).sum(-1) / xp.where(length > 0, length, 1.0), 0, 1)
    clear = ((start + along[..., None] * edge) ** 2).sum(-1).min(-1) >= 1 - slack
    winds = abs(xp.arctan2(cross(start, end), (start * end).sum(-1)).sum(-1)) > np.pi
    return clear & winds, (start**2).sum(-1).max(-1) <= 1 + slack, clear & ~winds


def _least_on_circle(form: Array, linear: Array) -> Array:
    """The least of `u·form·u + 2 linear·u` over unit vectors, approached from below.

    This is the trust-region problem. In the form's eigenvectors its dual is the greatest
    `least - λ - Σ b² / (λ + gap)` over λ >= 0, and Newton's method on the reciprocal length of
    `b / (λ + gap)` rises to that λ monotonically.
    """
    xp = namespace(form, linear)
    half, off = (form[..., 0, 0] - form[..., 1, 1]) / 2, form[..., 0, 1]
    spread, angle = 2 * xp.hypot(half, off), xp.arctan2(off, half) / 2
    high = abs(xp.cos(angle) * linear[..., 0] + xp.sin(angle) * linear[..., 1])
    low = abs(xp.cos(angle) * linear[..., 1] - xp.sin(angle) * linear[..., 0])
    shift = xp.maximum(xp.maximum(low, high - spread), 1e-60)
    for _ in range(12):
        first, second = (low / shift) ** 2, (high / (shift + spread)) ** 2
        derivative = first / shift + second / (shift + spread) + 1e-200
        shift = shift + xp.maximum(xp.sqrt(first + second) - 1, 0) * (first + second) / derivative
    least = (form[..., 0, 0] + form[..., 1, 1] - spread) / 2
    return least - shift - low**2 / shift - high**2 / (shift + spread)


def reach(offset: Array, first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Where the outline of the ellipse `second`, at `offset`, lies as seen from `first`.

    Returns the least and the greatest squared factor by which `first` is scaled to meet it, and
    the rounding of both.
    """
    inverse, slack = _to_unit_disk(first)
    center, axes = (inverse @ offset[..., None]), inverse @ second
    form, linear, constant = axes.mT @ axes, (axes.mT @ center)[..., 0], (center**2).sum((-1, -2))
    stack = namespace(form, linear).stack
    least = _least_on_circle(stack([form, -form]), stack([linear, -linear]))
    return constant + least[0], constant - least[1], slack + TOUCH * constant


def ellipses(offset: Array, first: Array, second: Array) -> Relation:
    """Relate two ellipses, the second centered at `offset` from the first."""
    xp = namespace(offset, first, second)
    # The larger one sets the frame: seen from a speck, the other's outline is lost in rounding.
    swap = absolute(determinant(first)) < absolute(determinant(second))
    large = xp.where(swap[..., None, None], second, first)
    small = xp.where(swap[..., None, None], first, second)
    nearest, farthest, slack = reach(offset, large, small)
    within, fills = farthest <= 1 + slack, nearest >= 1 - slack
    return within & (swap | fills), within & (~swap | fills), fills & ~within


def circles(distance: Array | float, first: Array, second: Array) -> Relation:
    """Relate two circles by their radii and the distance of their centers."""
    slack = TOUCH / 4 * (distance + first + second)
    within, holds = distance + first <= second + slack, distance + second <= first + slack
    return within, holds, distance >= first + second - slack
