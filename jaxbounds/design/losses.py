"""Ready-made losses. Any function from `Bounds` to a scalar serves as well."""

import itertools
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds import checks
from jaxbounds.checks import Array
from jaxbounds.result import WAVES, Bounds

Parameters = dict[str, Array]


class Loss(eqx.Module):
    """A loss whose numbers are data, so that new ones compile nothing and many make a batch.

    Attributes:
        function: Called with the bounds and then `numbers`.
        numbers: The function's arguments, each with a leading axis of cases, of length 1 if shared.
        targeted: Whether it is the square of a relative miss, and so 0 at its target.
        tolerances: The loss is the worst with each of these parameters moved by ± its amount.
    """

    function: Callable[..., Array] = eqx.field(static=True)
    numbers: tuple[Array, ...] = ()
    targeted: bool = eqx.field(static=True, default=False)
    tolerances: tuple[tuple[str, float], ...] = eqx.field(static=True, default=())

    def __call__(self, result: Bounds) -> Array:
        value = jnp.asarray(self.function(result, *(number[0] for number in self.numbers)))
        if value.shape != ():
            raise ValueError(f"the loss must return one number, got shape {value.shape}")
        return value.astype(float)

    @property
    def cases(self) -> int:
        """The number of targets in the batch."""
        return max((len(number) for number in self.numbers), default=1)

    def evaluate(
        self, solve: Callable[[Parameters], Bounds], at: Parameters
    ) -> tuple[Array, Bounds]:
        """The loss at some parameters, NaN if a cell is invalid, and the bounds there."""
        if not self.tolerances:
            result = solve(at)
            return jnp.where(result.ok, self(result), jnp.nan), result
        names, amounts = zip(*self.tolerances, strict=True)
        corners = np.array([[0] * len(names), *itertools.product((-1, 1), repeat=len(names))])

        def moved(shifts: Array) -> Bounds:
            return solve(at | {name: at[name] + shifts[k] for k, name in enumerate(names)})

        results = jax.vmap(moved)(corners * amounts)
        worst = jnp.where(results.ok.all(), jax.vmap(self)(results).max(), jnp.nan)
        return worst, jax.tree.map(lambda x: x[0], results)


def as_loss(loss: Any, targets: Any = None) -> Loss:
    """Wrap a user's function, which gets one of the targets as its second argument if any."""
    if not callable(loss):
        raise TypeError(f"loss must be a function of the bounds, got {loss!r}")
    if isinstance(loss, Loss) and targets is not None:
        raise ValueError("a ready-made loss holds its own targets: pass them to it")
    if isinstance(loss, Loss):
        return loss
    numbers = () if targets is None else (np.atleast_1d(checks.finite("targets", targets)),)
    return Loss(loss, numbers)


def _angle(direction: Any) -> Array:
    return checks.finite("direction", direction, (), (None,)).reshape(-1)


def _speed_miss(result: Bounds, target: Array, direction: Array, wave: str | None = None) -> Array:
    return (result.speed(direction, wave=wave).mid / target - 1) ** 2


def _tensor_miss(result: Bounds, target: Array) -> Array:
    if target.shape != result.tensor.lower.shape:
        raise ValueError(
            f"the target tensor has shape {target.shape}, and this physics gives "
            f"{result.tensor.lower.shape}"
        )
    return jnp.sum((result.tensor.mid - target) ** 2) / jnp.sum(target**2)


def _ratio_miss(result: Bounds, ratio: Array, direction: Array, wave: str | None = None) -> Array:
    along, across = (result.speed(direction + turn, wave=wave).mid for turn in (0, np.pi / 2))
    return (along / (across * ratio) - 1) ** 2


def _negated_speed(result: Bounds, direction: Array, wave: str | None = None) -> Array:
    return -result.speed(direction, wave=wave).lower


def _upper_speed(result: Bounds, direction: Array, wave: str | None = None) -> Array:
    return result.speed(direction, wave=wave).upper


def _negated_modulus(result: Bounds, direction: Array, wave: str | None = None) -> Array:
    return -result.modulus(direction, wave=wave).lower


def _penalized_poisson(result: Bounds, young: Array, direction: Array) -> Array:
    axes = direction + np.array([0, np.pi / 2])
    ratios, moduli = result.poisson(axes).upper, result.young(axes).lower
    short = jnp.log(jnp.maximum(young / (moduli + 1e-300), 1.0))
    return ratios.mean() + (ratios[0] - ratios[1]) ** 2 + (short**2).sum()


@cache
def _of_wave(function: Callable[..., Array], wave: str | None) -> Callable[..., Array]:
    """One function for all losses of its kind, so that it compiles once."""
    return function if wave is None else partial(function, wave=checks.choice("wave", wave, WAVES))


def hit_speed(target: Any, direction: Any = 0.0, *, wave: str | None = None) -> Loss:
    """Meet a speed. An array of targets is a batch of designs; `wave` is as for `Bounds.speed`."""
    target = checks.positive("the target speed", target, (), (None,)).reshape(-1)
    return Loss(_of_wave(_speed_miss, wave), (target, _angle(direction)), True)


def hit_tensor(target: Any) -> Loss:
    """Meet an effective tensor, or each of a stack of them."""
    shapes = [(*stack, size, size) for size in (2, 3, 6) for stack in ((), (None,))]
    target = checks.finite("the target tensor", target, *shapes)
    return Loss(_tensor_miss, (target.reshape(-1, *target.shape[-2:]),), True)


def anisotropy(ratio: Any, direction: Any = 0.0, *, wave: str | None = None) -> Loss:
    """Make the speed along `direction` that many times the speed across it."""
    ratio = checks.positive("the ratio", ratio, (), (None,)).reshape(-1)
    return Loss(_of_wave(_ratio_miss, wave), (ratio, _angle(direction)), True)


def fastest(direction: Any = 0.0, *, wave: str | None = None) -> Loss:
    """Raise the lower bound on the speed."""
    return Loss(_of_wave(_negated_speed, wave), (_angle(direction),))


def slowest(direction: Any = 0.0, *, wave: str | None = None) -> Loss:
    """Lower the upper bound on the speed."""
    return Loss(_of_wave(_upper_speed, wave), (_angle(direction),))


def stiffest(direction: Any = 0.0, *, wave: str | None = None) -> Loss:
    """Raise the lower bound on the modulus."""
    return Loss(_of_wave(_negated_modulus, wave), (_angle(direction),))


def auxetic(young: Any, direction: Any = 0.0) -> Loss:
    """Lower the upper bound on Poisson's ratio, along `direction` and across it alike.

    The ratio is least in a cell that falls apart, so a Young's modulus below `young` is penalised.
    """
    young = checks.positive("young", young, (), (None,)).reshape(-1)
    return Loss(_penalized_poisson, (young, _angle(direction)))


def worst_case(loss: Any, tolerances: Mapping[str, float]) -> Loss:
    """The worst of a loss at the nominal design and at the corners of a box of tolerances.

    That is the worst in the whole box if the loss is monotone or convex across it.
    """
    inner = as_loss(loss)
    amounts = [
        float(checks.nonnegative(f"the tolerance on {k}", v, ())) for k, v in tolerances.items()
    ]
    if not 1 <= len(amounts) <= 8:
        raise ValueError(f"tolerances must name from 1 to 8 parameters, got {len(amounts)}")
    return Loss(inner.function, inner.numbers, False, tuple(zip(tolerances, amounts, strict=True)))
