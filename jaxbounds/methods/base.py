"""What a method is: the user's choice of trial fields, before any cell is known."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from jaxbounds import checks
from jaxbounds.checks import Array
from jaxbounds.compat import methods as released
from jaxbounds.discretization import Discretization
from jaxbounds.physics.problems import CellProblem
from jaxbounds.status import Status

__getattr__ = released.moved


class Fallback(NamedTuple):
    """How `sweep` and `optimize` make new meshes for the cells that a method does not serve.

    Attributes:
        order: The degree of their elements, if there is no `rtol`.
        rtol: The gap to which each is refined.
        meshed: The method itself, if it is a `Meshed`.
    """

    order: int
    rtol: float | None
    meshed: Any = None


class Method(released.ReleasedMembers):
    """A family of trial spaces. A subclass defines `discretize`, and sets the flags that apply.

    Duality, scaling, the checks on input and the status are done above it, in `bounds`.

    Attributes:
        takes_matrices: Whether it solves anisotropic and elastic laws.
        takes_volumes: Whether it solves `Voxels`.
        holds_contacts: Whether outlines that touch move as one, so that a derivative which parts
            them is NaN.
    """

    takes_matrices: ClassVar[bool] = False
    takes_volumes: ClassVar[bool] = False
    holds_contacts: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        released.adopt(cls)

    def discretize(self, problem: CellProblem) -> Discretization:
        """The trial fields for `problem.cell`. It raises if the method cannot take that cell."""
        raise NotImplementedError(f"{type(self).__name__} must define discretize")

    def limited(self, steps: float) -> "Method":
        """A copy of the method whose iteration ends within that many steps."""
        return self

    def with_order(self, n: Any, max_order: int = 16) -> "Method":
        """A copy of the method with another number of harmonics N, which may be traced."""
        raise ValueError(f"a sweep over N takes PWE or MM, got {self!r}")

    def spec(self) -> dict[str, Any]:
        """The table by which a cell file names the method."""
        return {"name": type(self).__name__.lower()}

    @property
    def fallback(self) -> Fallback | None:
        """The new meshes to which a sweep turns; None if it makes none."""
        return None


def require_method(
    method: Any, wanted: str = "PWE(n), MM(n), Fitted(level) or Meshed(cell)"
) -> Method:
    """Return `method` if it is one."""
    if not isinstance(method, Method):
        raise TypeError(f"method must be {wanted}, got {method!r}")
    return method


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
        """Whether to reduce a symmetric cell to its quarter."""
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
        return type(self)(n, max_order, **self._options())

    def spec(self) -> dict[str, Any]:
        return super().spec() | {"order": self.order}

    def __repr__(self) -> str:
        n = self.order if self.traced is None else f"n, max_order={self.order}"
        options = "".join(f", {name}={value!r}" for name, value in self._options().items())
        return f"{type(self).__name__}({n}{options})"
