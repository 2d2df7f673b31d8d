"""NaN for the derivatives that a mesh cannot give: those that part outlines which it holds as one.

A cell has a kink there, or an infinite derivative. A shape of no area is not in the mesh, so the
same goes for its growth. At a tangency only the second derivative is lost; see `mesh.contacts`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds import checks
from jaxbounds.checks import Array
from jaxbounds.geometry.outlines import Curves, loop_areas, shape_curves, structure_of
from jaxbounds.numerics.undefined import undefined_along

# A number that moves a miss by less than this part of what it moves the outlines leaves it alone.
_ROUNDING = 1e-9


def generic(*shape: int) -> np.ndarray:
    """Fixed weights with no relation among them, so that no terms of a weighted sum cancel."""
    return np.random.default_rng(0).uniform(0.5, 1.5, shape)


@dataclass(frozen=True)
class _NanWarning:
    """Warns if NaN is sure to reach the user: every entry of some argument of a shape has it."""

    ends: tuple[int, ...]

    def __call__(self, undefined: np.ndarray) -> None:
        if any(map(np.all, np.split(undefined, self.ends[:-1]))):
            checks.warn(
                "a derivative is NaN, since it would part outlines that touch or coincide on the "
                "mesh, or open a shape of no area. If they move together, use jax.jacfwd in place "
                "of jax.grad. If not, make the Meshed for a cell just to one side, or use sweep "
                "with gradient=, which gives the mean of both sides."
            )


def derivative_mark(drawing: Any, misses: Callable[[Curves, Any], Array], data: Any = ()) -> Any:
    """1, whose derivative is NaN where the mesh's would not be the cell's. Multiply results by it.

    Args:
        drawing: The shapes and the lattice, as `Cell.drawing` gives them; None for pixels.
        misses: Takes the curves and `data`, and gives two `generic` sums of the misses: at the
            contacts that no derivative may part, and at the tangencies.
        data: Arrays that are held constant.
    """
    leaves, tree = jax.tree.flatten(drawing)
    traced = [k for k, leaf in enumerate(leaves) if not checks.is_concrete(leaf)]
    if not traced:
        return 1.0
    shapes, structure = [leaves[k].shape for k in traced], structure_of(drawing[0])
    notice = _NanWarning(tuple(np.cumsum([leaves[k].size for k in traced]).tolist()))
    fixed = [None if k in traced else leaf for k, leaf in enumerate(leaves)]

    def sums(x: Array, data: Any) -> Array:
        """The two sums of the misses, with the areas that are 0; then a sum of all the curves."""
        filled = list(fixed)
        for k, part, shape in zip(traced, jnp.split(x, notice.ends[:-1]), shapes, strict=True):
            filled[k] = part.reshape(shape)
        curves = shape_curves(*jax.tree.unflatten(tree, filled))
        areas = loop_areas(curves, structure)
        empty = jnp.where(areas == 0, areas, 0.0) @ generic(len(areas))
        every = jnp.append(curves.center, curves.axes)
        return jnp.append(misses(curves, data) + empty * np.eye(2)[0], every @ generic(len(every)))

    @jax.custom_jvp
    def mark(x: Array, data: Any) -> Array:
        return jnp.ones(())

    @mark.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        (x, data), here = primals, checks.stop_gradient(primals)
        gradients = jax.jacrev(sums)(*here)
        unit = jnp.where(gradients[2] == 0, 1.0, abs(gradients[2]))

        def cleaned(covector: Array) -> Array:
            return jnp.where(abs(covector) > _ROUNDING * unit, covector, 0.0)

        # A second derivative is also lost along a direction in which a miss is curved.
        gradient = jax.grad(lambda x: sums(x, here[1])[:2].sum())
        curved = jax.jvp(gradient, here[:1], (generic(len(x)) / unit,))[1]
        second = undefined_along(cleaned(gradients[1] + curved), x - here[0], notice)
        first = undefined_along(cleaned(gradients[0]), tangents[0], notice)
        return mark(x, data), first + second * (generic(len(x)) * unit @ tangents[0])

    return mark(jnp.concatenate([leaves[k].ravel() for k in traced]), data)
