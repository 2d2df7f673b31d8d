"""Input checks that raise on concrete values and leave traced ones to the status."""

import os
import sys
import warnings
from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.memory import TooLargeError, device_memory, machine_memory
from jaxbounds.sharding import AutomaticNumpy, explicit_mesh

# A NumPy array, a JAX array or a tracer. Concrete input is kept in NumPy, so that it is still
# concrete inside a jitted function.
Array: TypeAlias = np.ndarray | jax.Array
# A shape that an argument may have, in which None is any length.
Shape: TypeAlias = tuple[int | None, ...]
# The built-in `abs`, of whose result on a union mypy knows nothing.
absolute: Callable[[Any], Array] = abs

EPS = float(np.finfo(np.float64).eps)
# For every product that may be in float32. By default a GPU rounds its factors to TF32's 11 bits,
# which leaves a stiffness matrix indefinite.
FULL_PRECISION = jax.lax.Precision.HIGHEST


class PrecisionError(RuntimeError, ValueError):
    """JAX is in 32-bit mode, where no bound can be promised."""


class InputWarning(UserWarning):
    """The input may not mean what was meant. The bounds hold for the cell as it was taken."""


def warn(message: str) -> None:
    """Give an `InputWarning` at the user's own line."""
    ours = tuple(os.path.dirname(file) + os.sep for file in (__file__, jax.__file__, eqx.__file__))
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InputWarning, stacklevel=level)


def require_float64() -> None:
    """Raise unless JAX computes in float64."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise PrecisionError(
            "jaxbounds needs float64, which is off. Put this line after `import jax`:\n"
            '    jax.config.update("jax_enable_x64", True)'
        )


def is_concrete(*trees: Any) -> bool:
    """Whether no leaf is a tracer."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """NumPy for concrete values, which then need no compiling, and jax.numpy otherwise."""
    if is_concrete(*trees):
        return np
    return jnp if explicit_mesh(*trees) is None else AutomaticNumpy()


def stop_gradient(x: Any) -> Any:
    """`jax.lax.stop_gradient`, but concrete values stay in NumPy."""
    return x if is_concrete(x) else jax.lax.stop_gradient(x)


def in_numpy(tree: Any) -> Any:
    """The tree with its concrete numbers in NumPy, where nothing compiles."""
    return jax.tree.map(lambda x: np.asarray(x) if is_concrete(x) else x, tree)


def real(name: str, value: Any, *shapes: Shape) -> Array:
    """Convert to float64 and check against the allowed shapes, if any are given."""
    xp = namespace(value)
    if xp is not np:
        require_float64()
    try:
        array = value if isinstance(value, jax.core.Tracer) else xp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be real numbers of regular shape, got {value!r}") from error
    if np.issubdtype(array.dtype, np.complexfloating):
        raise TypeError(
            f"{name} must be real, got the complex value {value!r}. "
            "The bounds hold for lossless materials only."
        )
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be a real number, got {value!r}")
    require_shape(name, array.shape, shapes)
    return array.astype(np.float64)


def require_shape(name: str, actual: tuple[int, ...], shapes: tuple[Shape, ...]) -> None:
    """Raise unless the actual shape is one of `shapes`, if any are given."""
    if shapes and not any(_fits(actual, shape) for shape in shapes):
        wanted = " or ".join(
            f"of shape {shape}".replace("None", "n") if shape else "one number" for shape in shapes
        )
        raise ValueError(
            f"{name} must be {wanted}, got shape {actual}. Use jax.vmap for many cases."
        )


def _fits(actual: tuple[int, ...], wanted: Shape) -> bool:
    pairs = zip(actual, wanted, strict=False)
    return len(actual) == len(wanted) and all(w in (None, a) for a, w in pairs)


def require(name: str, value: Array, holds: Callable[[Any], Any], wanted: str) -> Array:
    """Return `value`; if it is concrete, first raise where `holds` is false."""
    if is_concrete(value):
        good = np.asarray(holds(value))
        if not good.all():
            shown = str(value.tolist())
            if value.size > 4 and good.shape == value.shape:
                index = np.argwhere(~good)[0].tolist()
                shown = f"{value[tuple(index)]} at index {index}"
            raise ValueError(f"{name} must be {wanted}, got {shown}")
    return value


def finite(name: str, value: Any, *shapes: Shape) -> Array:
    """A real argument that may be neither infinite nor NaN."""
    return require(name, real(name, value, *shapes), np.isfinite, "finite")


def nonnegative(name: str, value: Any, *shapes: Shape) -> Array:
    """A finite real argument that may not be negative."""
    return require(name, finite(name, value, *shapes), lambda x: x >= 0, "zero or positive")


def positive(name: str, value: Any, *shapes: Shape) -> Array:
    """A finite real argument above zero."""
    return require(name, finite(name, value, *shapes), lambda x: x > 0, "positive")


def whole(name: str, value: Any, least: int = 0) -> int:
    """A concrete whole number."""
    if not is_concrete(value):
        raise TypeError(f"{name} sets array sizes, so it cannot be traced. Pass a Python int.")
    if isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    number = float(real(name, value, ()))
    if not (number >= least and number.is_integer()):
        raise ValueError(f"{name} must be a whole number, {least} or more, got {value!r}")
    return int(number)


def choice(name: str, value: Any, options: tuple[str, ...]) -> str:
    """The one of `options` that the value spells, in any letter case."""
    for option in options:
        if isinstance(value, str) and value.casefold() == option.casefold():
            return option
    raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")


def require_memory(
    what: str, needed: float, remedy: str = "Lower N or the level.", *, on_device: bool = False
) -> None:
    """Refuse, before anything is allocated, work that cannot fit the host, or else JAX's device."""
    if needed > (memory := device_memory() if on_device else machine_memory()):
        raise TooLargeError(
            f"{what} is too large: it needs about {needed / 1e9:.3g} GB of memory, and this "
            f"process may take {memory / 1e9:.3g} GB. {remedy}"
        )
