"""A derivative that is NaN in some directions, and 0 in all others.

It marks the motions that would part outlines which touch, for which a mesh has no derivative.
That is no linear map, so plain JAX cannot express it: NaN times a zero tangent is NaN too. Here
forward mode tests the whole direction. Reverse mode asks for each entry's own derivative, and
gets NaN wherever the covector is not zero, even if the entries would move together.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxbounds.checks import Array, is_concrete

# A sum that is less than this part of its terms has cancelled.
_CANCELLED = 1e-7
_primitive = Primitive("undefined_along")
# A callback that gets a mask of the inputs whose derivative is NaN. It is not called under `jit`.
Notice = Callable[[np.ndarray], None]


def undefined_along(covector: Array, tangent: Array, notice: Notice) -> Array:
    """0 if the two vectors are at right angles, and else NaN; as a linear map of `tangent`."""
    return _primitive.bind(covector, tangent, notice=notice).sum(-1)


def _forward(covector: Array, tangent: Array, notice: Notice) -> Array:
    terms = jnp.where(covector == 0, 0.0, covector * tangent)
    oblique = abs(terms.sum(-1, keepdims=True)) > _CANCELLED * abs(terms).sum(-1, keepdims=True)
    if is_concrete(oblique) and oblique.any():
        notice(np.ones(tangent.shape[-1], bool))
    return jnp.where(oblique, np.nan, jnp.zeros_like(tangent))


def _transposed(cotangent: Array, covector: Array, tangent: Any, notice: Notice) -> Any:
    if isinstance(cotangent, ad.Zero):
        return None, ad.Zero(tangent.aval)
    involved = covector != 0
    if is_concrete(involved):
        notice(np.asarray(involved.reshape(-1, involved.shape[-1]).any(0)))
    return None, jnp.where(involved & (cotangent != 0), np.nan, jnp.zeros_like(cotangent))


def _batched(arrays: Any, axes: Any, notice: Notice) -> tuple[Array, int]:
    first = [
        x[None] if k is None else jnp.moveaxis(x, k, 0) for x, k in zip(arrays, axes, strict=True)
    ]
    return _primitive.bind(*jnp.broadcast_arrays(*first), notice=notice), 0


_primitive.def_impl(_forward)
_primitive.def_abstract_eval(lambda covector, tangent, notice: tangent)
mlir.register_lowering(_primitive, mlir.lower_fun(_forward, multiple_results=False))
ad.defjvp(
    _primitive, None, lambda change, covector, _, **kw: _primitive.bind(covector, change, **kw)
)
ad.primitive_transposes[_primitive] = _transposed
batching.primitive_batchers[_primitive] = _batched
