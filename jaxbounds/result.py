"""Intervals, and the bounds of one cell or of a batch."""

from typing import Any

import equinox as eqx

from jaxbounds.checks import Array, held, namespace, real
from jaxbounds.status import Status


class Interval(eqx.Module):
    """A lower and an upper bound, as arrays of one shape."""

    lower: Array
    upper: Array

    @property
    def mid(self) -> Array:
        """The midpoint."""
        return (self.lower + self.upper) / 2

    @property
    def gap(self) -> Array:
        """`(upper - lower) / mid`: 0 where the bounds are equal, 2 where one is trivial."""
        xp = namespace(self)
        closed, endless = self.lower == self.upper, xp.isinf(self.upper)
        upper = xp.where(endless, 1.0, self.upper)
        lower = xp.where(endless, 0.0, self.lower)
        total = xp.where(upper + lower == 0, 1.0, upper + lower)
        return xp.where(closed, 0.0, 2 * (upper - lower) / total)[()]


class Bounds(eqx.Module):
    """Two-sided bounds. After a `vmap`, every array has the batch axes in front.

    Attributes:
        tensor: 2×2 tensors with `lower <= mu_eff <= upper` as quadratic forms. The diagonal
            entries bound those of `mu_eff`; the off-diagonal ones alone do not.
        density: The mean density.
        status: A `Status` number for each case.
        method: The method that gave the bounds.
    """

    tensor: Interval
    density: Array
    status: Array
    method: Any

    @property
    def ok(self) -> Array:
        """Whether the bounds hold. Where they do not, they are NaN."""
        return self.status <= int(Status.UNCONVERGED)

    def modulus(self, direction: Any = 0.0) -> Interval:
        """Bounds on `κ·mu_eff·κ`, for the unit vector κ at `direction` radians from x1.

        An array of directions broadcasts against the batch axes.
        """
        angle = real("direction", direction)
        return Interval(_along(self.tensor.lower, angle), _along(self.tensor.upper, angle))

    def speed(self, direction: Any = 0.0) -> Interval:
        """Bounds on the quasistatic phase speed, `sqrt(modulus / density)`."""
        modulus = self.modulus(direction)
        return Interval(_root(modulus.lower, self.density), _root(modulus.upper, self.density))


def _along(tensor: Array, angle: Array) -> Array:
    xp = namespace(tensor, angle)
    tensor = xp.asarray(tensor)
    # The float nearest to π/2 has a cosine of 6e-17, and means the x2 axis.
    own = namespace(angle)
    cos, sin = (x - held(x * (abs(x) <= 1e-15)) for x in (own.cos(angle), own.sin(angle)))
    endless = xp.isinf(tensor)
    part = xp.where(endless, 0.0, tensor)
    value = part[..., 0, 0] * cos**2 + 2 * part[..., 0, 1] * cos * sin + part[..., 1, 1] * sin**2
    met = (endless[..., 0, 0] & (cos != 0)) | (endless[..., 1, 1] & (sin != 0))
    return xp.where(met, xp.inf, xp.where(value < 0, 0.0, value))[()]


def _root(modulus: Array, density: Array) -> Array:
    """`sqrt(modulus / density)`, where a trivial bound has the derivative 0 and not NaN."""
    xp = namespace(modulus, density)
    trivial = (modulus == 0) | xp.isinf(modulus)
    return xp.where(trivial, modulus, xp.sqrt(xp.where(trivial, 1.0, modulus) / density))[()]
