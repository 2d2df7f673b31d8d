"""A space of trial fields on one cell: what it costs, and how it solves a law.

The energy of any conforming trial field is an upper bound, and the lower bound is the upper one of
a dual law. So a discretization knows nothing of physics or duality.
"""

import abc
from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxbounds import checks
from jaxbounds.checks import Array
from jaxbounds.geometry.layout import Frame, Layout
from jaxbounds.physics.laws import Law, LawKind, MatrixLaw, ModulusLaw, Solution

L = TypeVar("L")
# Sides that need more bytes than this are solved one after the other, to halve the peak.
_TOGETHER = 2e7


class Cost(NamedTuple):
    """What both sides of one case take on a CPU. The times err on the long side.

    Attributes:
        compiling: Seconds for tracing and compiling.
        fixed: Seconds for all else but an iteration.
        step: Seconds for each step of the iteration, if there is one.
        steps: How many steps are usual.
        memory: Bytes at the peak, for one side if the sides can be solved in turn.
    """

    compiling: float
    fixed: float
    step: float = 0.0
    steps: float = 0.0
    memory: float = 0.0

    @property
    def seconds(self) -> float:
        """The usual time, compiling apart."""
        return self.fixed + self.steps * self.step


class Execution(Enum):
    """Where `bounds` runs a discretization."""

    KERNEL = auto()
    """In one jitted kernel, from the materials to the bounds."""
    HOST = auto()
    """In NumPy for a concrete cell, so that nothing compiles; in a kernel for a traced one."""
    STEPWISE = auto()
    """On JAX's devices, by kernels that it calls itself."""


class Discretization(eqx.Module, Generic[L]):
    """Trial fields on one cell, for laws of type L. It is a pytree, and its numbers may be traced.

    Attributes:
        method: The method that results name, with every choice that depends on the cell settled.
        layout: The cell's geometry, in the form that this discretization works on.
        kind: The kind of the hardest law that it will be given.
    """

    method: Any
    layout: Frame
    kind: LawKind = eqx.field(static=True)
    execution: ClassVar[Execution] = Execution.KERNEL

    @abc.abstractmethod
    def solve(self, law: L, weights: Sequence[Array]) -> Solution:
        """The energy of trial fields for both sides of the law, with an allowance for rounding.

        The solution must have its `unbounded`.

        Args:
            law: The primal and the dual law.
            weights: Numbers such as the density, each for all phases or with one for each. The
                solution holds their cell averages as `means`.
        """

    @property
    @abc.abstractmethod
    def cost(self) -> Cost:
        """The estimate from which `enclose` and `sweep` plan."""

    @property
    def needs_tiles(self) -> bool:
        """Whether each case of a `vmap` takes its own memory, as no kernel runs it in tiles."""
        return False

    @property
    def follows_edges(self) -> bool:
        """Whether the trial fields depend on the edges' order, with a kink where edges pass."""
        return False

    def require_memory(self) -> None:
        """Raise, before anything is allocated, if the solve cannot fit."""
        on_device = self.execution is not Execution.HOST
        checks.require_memory(repr(self.method), self.cost.memory, on_device=on_device)


class LayoutDiscretization(Discretization[Law]):
    """Trial fields on a cell's `Layout`, with one kernel for moduli and one for matrices."""

    layout: Layout

    def solve(self, law: Law, weights: Sequence[Array]) -> Solution:
        if isinstance(law, MatrixLaw):
            solution = self.solve_matrices(law)
            if solution.unbounded is None:
                solution = solution._replace(unbounded=law.unconstrained(self.layout)[1])
        else:
            solution = both_sides(self.solve_side, self.layout, law, self.side_memory)
        return solution._replace(means=[self.mean(w) if w.ndim else w for w in weights])

    def mean(self, values: Array) -> Array:
        """The cell average of one number for each phase."""
        return self.layout.mean(values)

    @property
    def side_memory(self) -> float:
        """The bytes that `solve_side` takes."""
        return self.cost.memory

    def solve_side(self, values: Array, rigid: Array | None) -> Solution:
        """The upper tensor for one side of a `ModulusLaw`. It is called for both sides.

        Args:
            values: Each phase's modulus, or for the dual its inverse, scaled to at most 1.
            rigid: Marks the phases whose value stands for infinity; None if there are none. If the
                solution has no `unbounded`, a side with any such phase gets the trivial bound.
        """
        raise NotImplementedError(f"{self.method} does not take one modulus for each phase")

    def solve_matrices(self, law: MatrixLaw) -> Solution:
        """The upper tensors for both sides of a `MatrixLaw`, [side, load, load], in its `loads`.

        If the solution has no `unbounded`, a side with a constraint gets the trivial bound.
        """
        raise NotImplementedError(f"{self.method} takes only one modulus for each phase")


def both_sides(solve: Callable[..., Any], layout: Layout, law: ModulusLaw, memory: float) -> Any:
    """Run `solve(values, rigid)`, which needs that many bytes, on either side of a law.

    Where it did not treat rigid phases, a side that has any is unbounded in every direction.
    """

    def side(law: ModulusLaw) -> Any:
        solution = solve(*law)
        if solution.unbounded is None:
            blocked = law.rigid is not None and layout.occupies(law.rigid)
            return solution._replace(unbounded=jnp.eye(2) * blocked)
        return solution

    return jax.vmap(side)(law) if memory < _TOGETHER else jax.lax.map(side, law)
