"""Connected components of a periodic grid, and the directions in which they percolate."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbounds.checks import Array


class Components(NamedTuple):
    """The connected components of a grid, whose vertices are flattened.

    Attributes:
        root: The first vertex of each vertex's component.
        offset: Each vertex's place as seen from its root along the links, in grid steps.
        percolation: `Σ w wᵀ` over the lattice vectors w along which some component percolates.
    """

    root: Int[jax.Array, " vertex"]
    offset: Int[jax.Array, "2 vertex"]
    percolation: Float[jax.Array, "2 2"]


def components(linked: Bool[Array, "2 i j"]) -> Components:
    """Label the vertices, where `linked[axis, i, j]` joins (i, j) to the next along that axis.

    Each round hooks every root to the least root next to it, and then flattens the trees, so
    the rounds are few and need no host.
    """
    shape = linked.shape[1:]
    count = shape[0] * shape[1]
    index = jnp.arange(count, dtype=jnp.int32)
    near = jnp.tile(index, 2)
    far = jnp.concatenate([jnp.roll(index.reshape(shape), -1, axis).ravel() for axis in (0, 1)])
    far = jnp.where(linked.ravel(), far, near)
    step = jnp.repeat(jnp.eye(2, dtype=jnp.int32), count, axis=1) * linked.ravel()

    def mismatch(offset: Array, links: Array | slice) -> Array:
        return offset[:, near[links]] + step[:, links] - offset[:, far[links]]

    def hook(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        root, offset = state
        low, high = jnp.minimum(root[near], root[far]), jnp.maximum(root[near], root[far])
        none = 2 * count**2
        keys = jnp.where(low < high, low.astype(int) * (2 * count) + jnp.arange(2 * count), none)
        best = jnp.full(count, none).at[high].min(keys)
        link = best % (2 * count)
        moved = mismatch(offset, link) * jnp.where(root[far[link]] == index, 1, -1)
        root = jnp.where(best < none, best // (2 * count), root).astype(jnp.int32)
        return jax.lax.while_loop(
            lambda s: jnp.any(s[0][s[0]] != s[0]),
            lambda s: (s[0][s[0]], s[1] + s[1][:, s[0]]),
            (root, jnp.where(best < none, moved, offset).astype(jnp.int32)),
        )

    root, offset = jax.lax.while_loop(
        lambda s: jnp.any(s[0][near] != s[0][far]), hook, (index, jnp.zeros((2, count), jnp.int32))
    )
    loops = mismatch(offset, slice(None)) / np.array(shape, float)[:, None]
    return Components(root, offset, jnp.round(loops) @ jnp.round(loops).T)
