"""What a method is, and what the methods share."""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds import checks
from jaxbounds.checks import EPS, Array
from jaxbounds.geometry.cell import Cell
from jaxbounds.geometry.layout import Frame, Layout
from jaxbounds.geometry.pixels import Pixels
from jaxbounds.memory import device_memory, machine_memory
from jaxbounds.methods.laws import MatrixLaws
from jaxbounds.status import Status

# A hole is solved with this modulus, relative to the largest. That only raises an upper bound.
HOLE = 1e-60
# A layer of no width that would open as a crack has a derivative without limit. It is cut off
# near this many times the mean modulus, or its rounding would swamp all other derivatives.
CRACK = 1e8
# It is solved with this width, at which it has no energy to speak of, but the right strain.
THIN = HOLE * 1e-20
# Sides that need more bytes than this are solved one after the other, to halve the peak.
_TOGETHER = 2e7


class Laws(NamedTuple):
    """The phases of the primal and of the dual problem, [side, phase].

    Attributes:
        values: Each phase's modulus, from `HOLE` to 1.
        rigid: Marks the phases whose modulus is infinite instead; None if there are none.
    """

    values: Array
    rigid: Array | None


# All that is to be solved on one cell; nothing stands for the scalar equation with its own moduli.
Task = tuple[Laws | MatrixLaws, ...]


class Upper(NamedTuple):
    """An upper bound in lattice coordinates: `tensor + ∞ · unbounded`.

    Attributes:
        tensor: The energy of a trial field, as a quadratic form in the mean gradient.
        status: A `Status` number.
        unbounded: A semidefinite matrix whose range holds the mean gradients for which no trial
            field has finite energy. None says that the method did not treat rigid phases. For two
            components it is still 2×2, and holds the directions in which a rigid body has no end.
    """

    tensor: Array
    status: Array = int(Status.OK)
    unbounded: Array | None = None


class Cost(NamedTuple):
    """Seconds for both sides of one case on a CPU. They err on the long side.

    Attributes:
        compiling: For tracing and compiling.
        fixed: For all else but an iteration.
        step: For each step of the iteration, if there is one.
    """

    compiling: float
    fixed: float
    step: float = 0.0


class Budget(NamedTuple):
    """What a search for a method may spend.

    Attributes:
        seconds: The time in all.
        memory: Bytes on the host, for meshing and for methods that solve in NumPy.
        left: Gives the seconds that are left.
        device: Bytes on JAX's devices, for compiled kernels; by default the same.
    """

    seconds: float
    memory: float
    left: Callable[[], float]
    device: float | None = None

    def memory_for(self, compiled: bool) -> float:
        """The bytes for a compiled kernel, or else for work on the host."""
        return self.device if compiled and self.device is not None else self.memory

    @classmethod
    def of_memory(cls) -> "Budget":
        """Half of the memory, and any time, so that the outcome is always the same."""
        return cls(math.inf, machine_memory() / 2, lambda: math.inf, device_memory() / 2)


class Method(eqx.Module):
    """A trial space. Duality, scaling and the checks on input are done above it, in `bounds`.

    Each function that takes a layout takes the one that `lay_out` made.
    """

    def for_cell(self, cell: Cell | Pixels, task: Callable[[], Task] = tuple) -> "Method":
        """The method that stands for this one on the cell; nearly always itself.

        `task` gives the laws that are to be solved there.
        """
        return self

    def lay_out(self, cell: Cell | Pixels) -> Frame:
        """The cell's geometry, in the form that this method works on."""
        return cell.layout(self.mirrors)

    def upper(self, layout: Any, values: Array, rigid: Array | None) -> Upper:
        """Bound the effective tensor from above, rounding included, for one side of the `Laws`.

        A method defines this, or else `both` or `solve`.
        """
        raise NotImplementedError(f"{type(self).__name__} does not solve one side alone")

    def both(self, layout: Any, laws: Laws) -> Upper:
        """`upper` for both sides, along a first axis, with `unbounded` filled in."""

        def side(law: Laws) -> Upper:
            result = self.upper(layout, *law)
            if result.unbounded is None:
                blocked = law.rigid is not None and layout.occupies(law.rigid)
                result = result._replace(unbounded=jnp.eye(2) * blocked)
            return result

        return jax.vmap(side)(laws) if self.memory(layout) < _TOGETHER else jax.lax.map(side, laws)

    def solve(self, layout: Any, laws: Laws, rho: Array) -> tuple[Upper, Array]:
        """`both`, and the mean density."""
        return self.both(layout, laws), rho if rho.ndim == 0 else layout.mean(rho)

    def both_general(self, layout: Any, laws: MatrixLaws) -> Upper:
        """`both` for laws that are matrices. The tensors are in their `loads`."""
        raise NotImplementedError(f"{type(self).__name__} takes one modulus for each phase")

    def solve_general(
        self, layout: Any, laws: MatrixLaws, weights: list[Array]
    ) -> tuple[Upper, list[Array]]:
        """`both_general`, and the means of numbers that are given as a density is."""
        means = [w if w.ndim == 0 else layout.mean(w) for w in weights]
        return self.both_general(layout, laws), means

    @property
    def is_general(self) -> bool:
        """Whether it takes laws that are matrices."""
        return type(self).both_general is not Method.both_general

    @abc.abstractmethod
    def memory(self, layout: Any) -> float:
        """About how many bytes one side of one case needs."""

    @abc.abstractmethod
    def seconds(self, layout: Any) -> float:
        """About how long both sides of one case take on a CPU core, compiling apart."""

    def needs_tiles(self, layout: Any) -> bool:
        """Whether each case of a `vmap` takes its own `memory`, as no kernel runs it in tiles."""
        return False

    def cost(self, layout: Any) -> Cost:
        """The same in parts, for a budget to rest on."""
        return Cost(4.0, self.seconds(layout))

    def limited(self, steps: float) -> "Method":
        """The same method, whose iteration ends within that many steps."""
        return self

    @property
    def mirrors(self) -> bool:
        """Whether to reduce a symmetric cell to its quarter."""
        return True

    def compiles(self, layout: Any) -> bool:
        """Whether a concrete cell is solved by JAX. If not, `both` takes NumPy arrays too."""
        return True

    @property
    def holds_contacts(self) -> bool:
        """Whether outlines that touch move as one, so that a derivative which parts them is NaN."""
        return False

    def follows_edges(self, layout: Any) -> bool:
        """Whether the trial space depends on the edges' order, and has a kink where they pass."""
        return True

    def fit(self, layout: Any) -> "Method":
        """Settle any choice that depends on the cell, or raise if the method cannot take it."""
        return self


class Truncated(Method):
    """A method that keeps the harmonics up to N, where N may be traced.

    Attributes:
        order: N, or its limit if N is traced.
        traced: N if it is traced, else None.
        use_symmetry: Whether to use the cell's mirror lines.
    """

    order: int = eqx.field(static=True)
    traced: Array | None
    use_symmetry: bool = eqx.field(static=True)

    def __init__(self, n: Any, max_order: int = 16, use_symmetry: bool = True) -> None:
        limit = checks.whole("max_order", max_order)
        concrete = checks.is_concrete(n)
        self.order = checks.whole("the order N", n) if concrete else limit
        self.traced = None if concrete else checks.real("the order N", n, ())
        self.use_symmetry = bool(use_symmetry)

    @property
    def n(self) -> Any:
        """The order N."""
        return self.order if self.traced is None else self.traced

    @property
    def mirrors(self) -> bool:
        return self.use_symmetry

    @property
    def order_status(self) -> Array:
        """`INVALID_ORDER` for a traced N that is negative, not whole or past its limit."""
        n = self.n
        return jnp.where((n >= 0) & (n <= self.order) & (n % 1 == 0), 0, int(Status.INVALID_ORDER))

    def _options(self) -> dict[str, Any]:
        """The arguments that are not at their defaults."""
        return {} if self.use_symmetry else {"use_symmetry": False}

    def with_order(self, n: Any, max_order: int = 16) -> "Truncated":
        """The same method at another N."""
        return type(self)(n, max_order, **self._options())

    def __repr__(self) -> str:
        n = self.order if self.traced is None else f"n, max_order={self.order}"
        options = "".join(f", {name}={value!r}" for name, value in self._options().items())
        return f"{type(self).__name__}({n}{options})"


def limit_within(steps: float, default: int) -> int:
    """A limit on the steps. It is one of a few numbers, since each is compiled anew."""
    return default if steps >= default else int(2 ** (math.floor(2 * math.log2(steps)) / 2))


def allowance(magnitude: Array, unknowns: int) -> Array:
    """What to add to the modulus everywhere, so that rounding cannot lower the energy.

    Forming and factorising the system changes each entry by a few eps of the terms summed in it.
    The computed minimum is thus exact for a modulus that is off by about that much, and a larger
    modulus only raises an upper bound. This is an estimate, not interval arithmetic.
    """
    return jax.lax.stop_gradient(2 * max(16.0, math.sqrt(unknowns)) * EPS * magnitude)


def spectral_allowance(magnitude: Array, coefficients: int) -> Array:
    """`allowance` for a modulus that is known by that many Fourier coefficients.

    A small shape rounds them all on one scale. Their errors, which symmetry repeats, can then add
    up at some point to several times the root of their number.
    """
    return allowance(magnitude, 16 * coefficients)


def isotropic(layout: Layout, first: Array) -> Array:
    """The isotropic tensor whose energy for the load `(1, 0)` is `first`."""
    return first * (layout.metric / layout.metric[0, 0])


def diagonal(entries: Array) -> Array:
    """The tensor of a mirrored cell."""
    return entries * np.eye(2)


def mirrored_tensor(
    layout: Layout, load: Callable[..., Array], problem: Callable[[int], tuple[Array, ...]]
) -> Array:
    """A mirrored cell's tensor, where `load(*problem(axis))` is the energy for that axis."""
    along = problem(0)
    if layout.symmetry.isotropic:
        return isotropic(layout, load(*along))
    across = problem(1)
    if any(a.shape != b.shape for a, b in zip(along, across, strict=True)):
        return diagonal(jnp.stack([load(*along), load(*across)]))
    return diagonal(jax.vmap(load)(*map(jnp.stack, zip(along, across, strict=True))))


def convergence(converged: Array) -> Array:
    """The status of iterations that reported 1 if they converged and 0 if not."""
    return jnp.where(jnp.all(converged > 0), 0, int(Status.UNCONVERGED))
