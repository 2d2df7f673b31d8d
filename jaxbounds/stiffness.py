"""What follows from an elastic tensor, or from two that enclose one.

A tensor is 3×3 in Voigt's order (11, 22, 12), or 6×6 in (11, 22, 33, 23, 13, 12), with engineering
shear. An infinite entry on its diagonal forbids that strain.
"""

from collections.abc import Sequence

import numpy as np

from jaxbounds.checks import Array, namespace, stop_gradient
from jaxbounds.numerics import small

# In a 6×6 tensor: the strains 11, 22, 12 and 33; and the shears 13 and 23.
IN_PLANE, ANTIPLANE = np.array([0, 1, 5, 2]), np.array([4, 3])
Pair = tuple[Array, Array]
# The components of a strain or a stress, in Voigt's order.
Voigt = Sequence[Array | float]


def unit(angle: Array) -> Pair:
    """An angle's cosine and sine. The float nearest π/2 has a cosine of 6e-17, and means x2."""
    xp = namespace(angle)
    cos, sin = (x - stop_gradient(x * (abs(x) <= 1e-15)) for x in (xp.cos(angle), xp.sin(angle)))
    return cos, sin


def part(tensor: Array, index: np.ndarray) -> Array:
    """The submatrix of the rows and the columns in `index`."""
    return tensor[..., index[:, None], index]


def in_plane(tensor: Array) -> Array:
    """The part of a tensor for the strains 11, 22 and 12, and then 33 if the tensor has it."""
    return part(tensor, IN_PLANE) if tensor.shape[-1] == 6 else tensor


def antiplane(tensor: Array) -> Array:
    """The 2×2 part of a tensor for antiplane shear, which is the scalar equation."""
    return part(tensor, ANTIPLANE) if tensor.shape[-1] == 6 else tensor


def _bilinear(tensor: Array, first: Voigt, second: Voigt) -> Array:
    finite = namespace(tensor).where(abs(tensor) == np.inf, 0.0, tensor)
    terms = (a * finite[..., i, j] * b for i, a in enumerate(first) for j, b in enumerate(second))
    return small.total(terms)


def energy(tensor: Array, strain: Voigt) -> Array:
    """`strain·tensor·strain`, given the first few components. The others are zero."""
    xp, value = namespace(tensor, strain), _bilinear(tensor, strain, strain)
    met = sum((tensor[..., k, k] == np.inf) & (x != 0) for k, x in enumerate(strain)) > 0
    return xp.where(met, np.inf, xp.where(value < 0, 0.0, value))[()]


def wave_moduli(tensor: Array, angle: Array) -> Pair:
    """The larger and the smaller eigenvalue of Christoffel's matrix, which rise with the tensor."""
    xp, (cos, sin), tensor = namespace(tensor, angle), unit(angle), in_plane(tensor)
    along, across = [cos, 0 * cos, sin], [0 * cos, sin, cos]
    first, second = energy(tensor, along), energy(tensor, across)
    infinite = (first == np.inf) | (second == np.inf)
    a, c = (xp.where(infinite, 0.0, x) for x in (first, second))
    b = xp.where(infinite, 0.0, _bilinear(tensor, along, across))
    # Where the two meet, both take the derivative of their mean.
    scale = stop_gradient(xp.where(a + c > 0, a + c, 1.0))
    spread = scale * small.root(((a - c) / scale) ** 2 / 4 + (b / scale) ** 2)
    faster = (a + c) / 2 + xp.where(spread > 1e-11 * (a + c), spread, stop_gradient(spread))
    # A difference would round the smaller by a part of the larger.
    size = xp.where(faster > 0, faster, 1.0)
    slower = xp.where(infinite, xp.minimum(first, second), a / size * c - b / size * b)
    return xp.where(infinite, np.inf, faster)[()], xp.where(slower < 0, 0.0, slower)[()]


def _compliance(tensor: Array, stresses: Array, trivial: float) -> Array:
    """`stressesᵀ tensor⁻¹ stresses`. Where the tensor cannot tell, its diagonal is `trivial`."""
    xp, diagonal, size = namespace(tensor, stresses), small.diagonal(tensor), tensor.shape[-1]
    slack = (tensor == 0).all(-1)
    dropped = slack | (diagonal == np.inf)
    kept = xp.where(dropped[..., None] | dropped[..., None, :], np.eye(size), tensor)
    upper, definite = small.factor(kept)
    half = small.whitened(upper, stresses * ~dropped[..., None])
    lost = ~definite[..., None] | (slack[..., None] & (stresses != 0)).any(-2)
    marked = lost[..., None] & np.eye(stresses.shape[-1], dtype=bool)
    spoiled = xp.where(xp.isnan(diagonal).any(-1), np.nan, 1.0)[..., None, None]
    form = xp.where(lost[..., None] | lost[..., None, :], 0.0, small.product(half.mT, half))
    return xp.where(marked, trivial, form) * spoiled


def _compliances(tensors: Pair, stresses: list[Voigt]) -> Pair:
    """The least and the greatest compliance, given the lower and the upper tensor."""
    size = tensors[0].shape[-1]
    columns = small.matrix([[*stress, 0.0][:size] for stress in stresses]).mT
    return _compliance(tensors[1], columns, 0.0), _compliance(tensors[0], columns, np.inf)


def _reciprocal(value: Array) -> Array:
    xp, trivial = namespace(value), (value == 0) | (value == np.inf)
    limit = xp.where(value == 0, np.inf, 0.0)
    return xp.where(trivial, limit, 1 / xp.where(trivial, 1.0, value))[()]


def modulus(tensors: Pair, stress: Voigt) -> Pair:
    """Bounds on a stress over the strain along it, when no other stress acts."""
    least, greatest = _compliances(tensors, [stress])
    return _reciprocal(greatest[..., 0, 0]), _reciprocal(least[..., 0, 0])


def entries(lower: Array, upper: Array) -> Pair:
    """Bounds on each entry of a tensor between `lower` and `upper`.

    It lies within `±(upper - lower) / 2` of their mean, which limits what is off the diagonal.
    """
    xp, size = namespace(lower, upper), lower.shape[-1]
    infinite = small.diagonal(upper) == np.inf
    wide = infinite[..., None] | infinite[..., None, :]
    low, high = (xp.where(wide, 0.0, x) for x in (lower, upper))
    widths = small.root(small.diagonal(high - low))
    radius = xp.where(wide, np.inf, widths[..., None] * widths[..., None, :] * (0.5 + 1e-12))
    eye = np.eye(size, dtype=bool)
    middle = (low + high) / 2
    return xp.where(eye, lower, middle - radius), xp.where(eye, upper, middle + radius)


def poisson(tensors: Pair, pull: Voigt, across: Voigt) -> Pair:
    """Bounds on the contraction across a stress, over the extension along it."""
    low, high = entries(*_compliances(tensors, [pull, across]))
    xp, ends = namespace(low, high), (low[..., 0, 0], high[..., 0, 0])
    unknown = (ends[0] == 0) | (high[..., 0, 1] == np.inf)
    least, most = (xp.where(unknown, 1.0, x) for x in ends)
    low_strain, high_strain = (xp.where(unknown, 0.0, -x[..., 0, 1]) for x in (high, low))
    lower = low_strain / xp.where(low_strain > 0, most, least)
    upper = high_strain / xp.where(high_strain > 0, least, most)
    return xp.where(unknown, -np.inf, lower)[()], xp.where(unknown, np.inf, upper)[()]
