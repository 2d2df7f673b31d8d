"""`Fitted` for one centered square in a square cell, tuned for sweeps.

The quarter cell has 2×2 tiles of one parity class. With the signs of the outer column turned, the
tile (s, t) has the field `(v + rise_s, α_s, β_t)`. The two α do not meet, and are taken out first.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import EPS, Array
from jaxbounds.numerics import lanes
from jaxbounds.numerics.lanes import outer


def _field(blocks: Array, rise: Array) -> Array:
    """The best `(v + rise, α, β)`, as [part, s, t, case], for blocks [part, part, s, t, case]."""
    modes = len(blocks) // 2
    first, second = slice(1, 1 + modes), slice(1 + modes, None)
    raised = 1 + 4 * math.sqrt(1 + 4 * modes) * EPS * np.eye(1 + 2 * modes)
    blocks = blocks * raised[..., None, None, None]
    rows, columns = blocks[..., 0, :] + blocks[..., 1, :], blocks[:, :, 0] + blocks[:, :, 1]
    pulled = blocks[0, :, 0] * rise[0] + blocks[0, :, 1] * rise[1]

    # What is left has the unknowns (β_0, β_1, v), and the load in a last column.
    lead, betas = rows[first, :1], [blocks[first, second, :, t] for t in (0, 1)]
    factor, halves = lanes.eliminate(
        rows[first, first], jnp.concatenate([*betas, lead, lead * rise], axis=1)
    )
    own = [
        [columns[second, second, t] * (t == other) for other in (0, 1)]
        + [columns[second, :1, t], pulled[second, None, t]]
        for t in (0, 1)
    ]
    corner = [columns[:1, :1, 0] + columns[:1, :1, 1], pulled[:1, None, 0] + pulled[:1, None, 1]]
    own.append([columns[:1, second, 0], columns[:1, second, 1], *corner])
    left = jnp.concatenate([jnp.concatenate(row, axis=1) for row in own])
    left = left - sum(outer(half[:-1, s], half[:, s]) for half in halves for s in (0, 1))
    known = -lanes.substitute(*lanes.eliminate(left[:, :-1], left[:, -1]))

    pushes = [half[-1] + sum(half[k] * known[k] for k in range(len(known))) for half in halves]
    alpha, beta = -lanes.substitute(factor, pushes), known[:-1].reshape(2, modes, -1)
    parts = (known[-1] + rise)[None, :, None], alpha[:, :, None], beta.swapaxes(0, 1)[:, None]
    return jnp.concatenate([jnp.broadcast_to(p, (len(p), *blocks.shape[2:])) for p in parts])


def bulk(slopes: bool, unit: Array, moduli: Array, slack: Array, core: Array) -> Any:
    """`Σ (1 + slack) energy` over the tiles, with the batch last; with its gradient if `slopes`.

    Args:
        slopes: Whether to give the gradient, which leaves the slack's share out.
        unit: Each tile's block for unit modulus, [s, t, part, part, case].
        moduli: Each tile's modulus.
        slack: Each tile's slack.
        core: The part of the load that the unknowns leave to the first column.
    """
    unit, rise = jnp.moveaxis(unit, (0, 1), (2, 3)), jnp.stack([core, core - 0.5])
    field = _field(unit * moduli, rise)
    stress = sum(unit[k] * field[k] for k in range(len(field)))
    each = sum(stress[k] * field[k] for k in range(len(field)))
    total = moduli * (1 + slack) * each
    value = total[0, 0] + total[0, 1] + total[1, 0] + total[1, 1]
    if not slopes:
        return value
    by_unit = jnp.moveaxis(moduli * outer(field, field), (2, 3), (0, 1))
    return value, (by_unit, each, moduli * each, 0 * core)
