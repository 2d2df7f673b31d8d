"""The interface of `Method` in releases 0.1.0 and 0.2.0, in terms of today's.

A subclass of that time defines `upper`, `memory` and `seconds`, or their like, and may call those
of a built-in method. `ReleasedMembers` gives every method those members, and `ReleasedSpace` is the
discretization of a subclass that overrides any.
"""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from typing import Any, ClassVar, NamedTuple

import equinox as eqx

from jaxbounds.checks import Array
from jaxbounds.discretization import Cost, Discretization, Execution, both_sides
from jaxbounds.physics.laws import ISOTROPIC, Law, LawKind, MatrixLaw, ModulusLaw, Solution

_SHARED = "allowance spectral_allowance convergence diagonal isotropic limit_within mirrored_tensor"
# Today's module and name, for each name that `methods.base` used to hold.
_MOVED = {name: ("methods.shared", name) for name in _SHARED.split()} | {
    "Upper": ("compat.methods", "Upper"),
    "CRACK": ("methods.shared", "CRACK"),
    "THIN": ("methods.shared", "THIN"),
    "Task": ("compat.methods", "Task"),
    "HOLE": ("physics.laws", "HOLE"),
    "Laws": ("physics.laws", "ModulusLaw"),
    "MatrixLaws": ("physics.laws", "MatrixLaw"),
    "Cost": ("discretization", "Cost"),
    "Layout": ("geometry.layout", "Layout"),
}
Task = tuple[Law, ...]


def moved(name: str) -> Any:
    """The object that a released module of `methods` held under this name."""
    if name not in _MOVED:
        raise AttributeError(f"module 'jaxbounds.methods.base' has no attribute {name!r}")
    module, present = _MOVED[name]
    return getattr(import_module(f"jaxbounds.{module}"), present)


class Upper(NamedTuple):
    """The first three fields of a `Solution`."""

    tensor: Array
    status: Array | int = 0
    unbounded: Array | None = None


def _with_kind(layout: Any, kind: LawKind) -> Any:
    """A layout used to hold the kind of a matrix law, as `equation`."""
    layout = copy.copy(layout)
    object.__setattr__(layout, "equation", kind if kind.is_matrix else None)
    return layout


class ReleasedMembers(eqx.Module):
    """The released members of `Method`. Those of a built-in method go through its `on`."""

    def _space(self: Any, layout: Any, law: Law | None = None) -> Any:
        if not hasattr(self, "on"):
            raise NotImplementedError(f"{type(self).__name__} must define discretize")
        kind = getattr(layout, "equation", None) or ISOTROPIC
        if isinstance(law, MatrixLaw) and not kind.is_matrix:
            kind = LawKind("matrix laws", True, law.components, law.axial, law.roots.shape[1])
        return self.on(layout, kind)

    def _overrides(self, *names: str) -> bool:
        return any(getattr(type(self), x) is not getattr(ReleasedMembers, x) for x in names)

    def _ask(self, layout: Any, question: Callable[[Any], Any], default: Any) -> Any:
        return question(self._space(layout)) if hasattr(self, "on") else default

    @property
    def mirrors(self) -> bool:
        return True

    @property
    def is_general(self) -> bool:
        inherited = any(vars(base).get("takes_matrices") is True for base in type(self).__mro__)
        return inherited or self._overrides("both_general", "solve_general")

    def for_cell(self, cell: Any, laws: Callable[[], Any] = list) -> Any:
        return self

    def lay_out(self, cell: Any) -> Any:
        return cell.layout(self.mirrors)

    def fit(self, layout: Any) -> Any:
        return self._ask(layout, lambda space: space.method, self)

    def upper(self, layout: Any, values: Array, rigid: Array | None) -> Upper:
        return Upper(*self._space(layout).solve_side(values, rigid)[:3])

    def both(self, layout: Any, laws: ModulusLaw) -> Upper:
        if self._overrides("upper"):
            return both_sides(partial(self.upper, layout), layout, laws, self.memory(layout))
        return Upper(*self._space(layout).solve(laws, ())[:3])

    def solve(self, layout: Any, laws: ModulusLaw, rho: Array) -> tuple[Upper, Array]:
        return self.both(layout, laws), layout.mean(rho) if rho.ndim else rho

    def both_general(self, layout: Any, laws: MatrixLaw) -> Upper:
        return Upper(*self._space(layout, laws).solve(laws, ())[:3])

    def solve_general(self, layout: Any, laws: MatrixLaw, weights: list[Array]) -> Any:
        return self.both_general(layout, laws), [layout.mean(w) if w.ndim else w for w in weights]

    def memory(self, layout: Any) -> float:
        return self._space(layout).cost.memory

    def seconds(self, layout: Any) -> float:
        return self._space(layout).cost.seconds

    def cost(self, layout: Any) -> Cost:
        return self._ask(layout, lambda space: space.cost, None) or Cost(4.0, self.seconds(layout))

    def compiles(self, layout: Any) -> bool:
        return self._ask(layout, lambda space: space.execution is not Execution.HOST, True)

    def follows_edges(self, layout: Any) -> bool:
        return self._ask(layout, lambda space: space.follows_edges, True)


class ReleasedSpace(Discretization[Law]):
    """The trial fields of a method that was written for a released interface."""

    def solve(self, law: Law, weights: Sequence[Array]) -> Solution:
        if isinstance(law, MatrixLaw):
            upper, means = self.method.solve_general(self._layout, law, list(weights))
        else:
            upper, *means = self.method.solve(_with_kind(self.layout, ISOTROPIC), law, *weights)
        return Solution(upper.tensor, upper.status, upper.unbounded, means)

    @property
    def _layout(self) -> Any:
        return _with_kind(self.layout, self.kind)

    @property
    def cost(self) -> Cost:
        seconds, memory = self.method.seconds(self._layout), self.method.memory(self._layout)
        return Cost(self.method.cost(self._layout).compiling, seconds, memory=memory)

    @property
    def follows_edges(self) -> bool:
        return self.method.follows_edges(self._layout)


class _ReleasedOnHost(ReleasedSpace):
    execution: ClassVar[Execution] = Execution.HOST


def adopt(method: Any) -> None:
    """Give today's members to a user's class that was written for the released interface.

    That is one whose own classes, mixins too, define a released member and no `discretize`.
    """
    members = {name for name in vars(ReleasedMembers) if not name.startswith("_")}
    users = [vars(base) for base in method.__mro__ if not base.__module__.startswith("jaxbounds.")]
    modern = any(defined.get("discretize", discretize) is not discretize for defined in users)
    if not modern and any(members & defined.keys() for defined in users):
        method.discretize = discretize
        method.takes_matrices = property(lambda self: self.is_general)


def discretize(method: Any, problem: Any) -> Discretization:
    """`Method.discretize`, by the released members."""
    if problem.kind.dimension == 3:
        return method.on_volume(problem)
    method = method.for_cell(problem.cell, problem.laws)
    layout = method.lay_out(problem.cell)
    method = method.fit(marked := _with_kind(layout, problem.kind))
    return (ReleasedSpace if method.compiles(marked) else _ReleasedOnHost)(
        method, layout, problem.kind
    )
