"""Each physics, and the cell problem that it poses."""

import abc
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from jaxbounds import checks
from jaxbounds.geometry.arrange import unit_basis
from jaxbounds.geometry.cell import Cell
from jaxbounds.geometry.pixels import Pixels
from jaxbounds.geometry.voxels import Voxels, mean_over
from jaxbounds.phases import as_tensors
from jaxbounds.physics.constants import is_anisotropic, require_constants
from jaxbounds.physics.elastic import InPlane
from jaxbounds.physics.gap import largest_modulus, widest_gap
from jaxbounds.physics.laws import Law, LawKind
from jaxbounds.physics.medium import Medium
from jaxbounds.physics.scalar import Anisotropic, Isotropic
from jaxbounds.physics.volume import Conductor
from jaxbounds.result import WAVES, Bounds, Interval
from jaxbounds.stiffness import ANTIPLANE, IN_PLANE
from jaxbounds.volumes.result import QUANTITIES, VolumeBounds, unit_vector

AnyCell = Cell | Pixels | Voxels


@dataclass(frozen=True)
class Physics(abc.ABC):
    """An equation: what it takes of a cell's materials, and what its effective tensor means.

    Attributes:
        name: As `physics=` spells it.
        size: The number of rows of the effective tensor.
        waves: The long waves that the tensor describes.
    """

    name: str
    size: int
    waves: tuple[str, ...]
    dimension: ClassVar[int] = 2

    @abc.abstractmethod
    def media(self, cell: Any) -> tuple[Medium, ...]:
        """One medium for each block of the tensor that is solved apart, the hardest first."""

    def pose(self, cell: AnyCell) -> "CellProblem":
        """The problem on one cell, whose numbers may be traced."""
        return CellProblem(self, cell, self.media(cell))

    def result(self, problem: "CellProblem", bounds: Bounds) -> Bounds:
        """What the user gets, from the bare tensors, density and status."""
        return replace(bounds, waves=self.waves)

    def solved_part(self, result: Any) -> Interval:
        """The part of a result's tensors that was solved for, and of which the gap is taken."""
        return result.tensor

    def gap(self, problem: "CellProblem", result: Any) -> float:
        """The widest relative gap of a concrete result, which `rtol` limits."""
        return widest_gap(result, largest_modulus(problem.media[0].levels))

    def along(self, direction: Any) -> tuple["Physics", Any]:
        """The physics that suffices for results in one direction, and that direction, checked."""
        return self, float(checks.finite("direction", direction, ()))

    @property
    def quantities(self) -> tuple[str, ...]:
        """The names in `Bounds.quantities`."""
        unit = np.eye(self.size)
        return tuple(
            Bounds(
                Interval(unit, unit), np.ones(()), np.zeros((), int), None, waves=self.waves
            ).quantities()
        )


class CellProblem(NamedTuple):
    """A physics on one cell, with the media that it makes of the cell's materials."""

    physics: Physics
    cell: Any
    media: tuple[Medium, ...]

    @property
    def kind(self) -> LawKind:
        """The kind of its hardest law, by which a discretization is chosen and costed."""
        return self.media[0].kind

    def laws(self) -> list[Law]:
        """The laws of a concrete 2D cell, by whose solutions a mesh is refined."""
        basis = unit_basis(checks.in_numpy(self.cell.lattice))
        with np.errstate(all="ignore"):
            return [medium.scaled_law(basis).law for medium in checks.in_numpy(self.media)]


class ScalarWaves(Physics):
    """Antiplane shear, sound, light or conduction in a 2D cell."""

    def media(self, cell: Cell | Pixels) -> tuple[Medium, ...]:
        if (mu := cell.phases()[0]).ndim == (1 if isinstance(cell, Cell) else 2):
            return (Isotropic.of(mu),)
        phases, labels = checks.in_numpy(cell.palette())
        kind = LawKind("anisotropic phases", True, 1, False, len(phases.mu), cell.extreme, True)
        return (Anisotropic(phases.level, kind, phases.mu, labels),)


class Elasticity(Physics):
    """Plane strain, plane stress, or the whole stiffness of rods, which adds antiplane shear."""

    def media(self, cell: Cell | Pixels) -> tuple[Medium, ...]:
        (phases, labels), rods = checks.in_numpy(cell.palette()), "antiplane" in self.waves
        require_constants(cell, phases, self.name)
        with np.errstate(all="ignore"):
            stiffness = phases.plane(self.name == "plane stress")
        anisotropic = is_anisotropic(cell, phases)
        kind = LawKind(self.name, True, 2, rods, len(phases.mu), cell.extreme, anisotropic)
        if not rods:
            return (InPlane(phases.level, kind, stiffness, labels),)
        plane = InPlane(phases.level, kind, stiffness, labels, rows=tuple(IN_PLANE.tolist()))
        if labels is None and phases.mu.ndim == 1:
            return plane, Isotropic.of(phases.mu, tuple(ANTIPLANE.tolist()))
        mu = phases.mu if phases.mu.ndim > 1 else as_tensors(phases.mu)
        kind = replace(kind, components=1, axial=False)
        return plane, Anisotropic(phases.level, kind, mu, labels, rows=tuple(ANTIPLANE.tolist()))


@dataclass(frozen=True)
class Conduction(Physics):
    """The scalar equation in `Voxels`: along the vector `direction` alone, or in all if None."""

    direction: tuple[float, ...] | None = None
    dimension: ClassVar[int] = 3

    def media(self, cell: Voxels) -> tuple[Medium, ...]:
        return (Conductor.of(cell, self.direction),)

    def result(self, problem: CellProblem, bounds: Bounds) -> VolumeBounds:
        cell, medium = problem.cell, problem.media[0]
        assert isinstance(medium, Conductor)
        mu = cell.mu
        if not checks.is_concrete(mu):
            # The bounds have no derivative in a pore, so the tortuosity's numerator has none.
            mu = checks.namespace(mu).where(mu == 0, 0.0, mu)
        mean, largest = checks.in_numpy((mean_over(mu), mu.max()))
        mark = checks.namespace(bounds.status).where(bounds.ok, 1.0, np.nan)
        unit = None if self.direction is None else unit_vector(self.direction)
        paths = medium.survey.open * cell.relative_spacing if medium.survey.searched else None
        shared = bounds.tensor, bounds.density, bounds.status, bounds.method
        return VolumeBounds(*shared, unit, mean * mark, largest * mark, paths)

    def solved_part(self, result: Any) -> Interval:
        if self.direction is None:
            return result.tensor
        return jax.tree.map(lambda x: x[..., None, None], result.modulus())

    def gap(self, problem: CellProblem, result: Any) -> float:
        """The gap along the direction that was solved, or the widest of those that percolate."""
        medium = problem.media[0]
        assert isinstance(medium, Conductor)
        if not medium.carries_waves:
            return 0.0
        if self.direction is not None or not np.isfinite(result.tensor.upper).all():
            return widest_gap(replace(result, tensor=self.solved_part(result)), 0.0)
        sizes, ways = np.linalg.eigh(medium.survey.open)
        ways = ways[:, sizes > 0.5] / np.asarray(problem.cell.spacing)[:, None]
        lower, upper = (
            ways.T @ np.asarray(x) @ ways for x in (result.tensor.lower, result.tensor.upper)
        )
        return widest_gap(replace(result, tensor=Interval(lower, upper)), 0.0)

    def along(self, direction: Any) -> tuple[Physics, Any]:
        """As a sweep's default angle, the number 0 stands for x1."""
        vector = (1, 0, 0) if isinstance(direction, int | float) and direction == 0 else direction
        if not checks.is_concrete(vector):
            raise TypeError(
                "direction= chooses what is solved, so it cannot be traced. Leave it out, and pass "
                "the traced direction to the result's modulus or speed."
            )
        checks.require_shape(
            "direction", unit_vector(checks.real("direction", vector)).shape, ((3,),)
        )
        vector = tuple(np.asarray(vector, float).tolist())
        return replace(self, direction=vector), vector

    @property
    def quantities(self) -> tuple[str, ...]:
        return QUANTITIES


PLANE_PHYSICS = {
    physics.name: physics
    for physics in (
        ScalarWaves("scalar", 2, WAVES[2:]),
        Elasticity("plane strain", 3, WAVES[:2]),
        Elasticity("plane stress", 3, WAVES[:2]),
        Elasticity("elastic", 6, WAVES),
    )
}
CONDUCTION = Conduction("scalar", 3, ("scalar",))


def named_physics(name: Any) -> Physics:
    """The 2D physics of that name. A hyphen or an underscore will do for the space."""
    if isinstance(name, Physics):
        return name
    spaced = name.strip().replace("_", " ").replace("-", " ") if isinstance(name, str) else name
    return PLANE_PHYSICS[checks.choice("physics", spaced, tuple(PLANE_PHYSICS))]


def require_cell(cell: Any) -> AnyCell:
    """Return `cell` if it is one, and if JAX is fit to solve it."""
    checks.require_float64()
    if not isinstance(cell, AnyCell):
        raise TypeError(
            f"cell must be a Cell or Pixels, such as nested_squares(...), or Voxels, got {cell!r}"
        )
    return cell


def require_plane(cell: Any) -> Cell | Pixels:
    """Return `cell` if it is a 2D cell."""
    if isinstance(require_cell(cell), Voxels):
        raise TypeError(
            "this takes a 2D cell. Voxels go to bounds, enclose, sweep and plot.slices."
        )
    return cell


def physics_for(cell: Any, physics: str | Physics = "scalar", direction: Any = None) -> Physics:
    """The physics of that name for this kind of cell, after a check that the arguments suit it."""
    if not isinstance(require_cell(cell), Voxels):
        if direction is not None:
            raise ValueError(
                "direction= is for Voxels. A 2D cell is solved in all directions at once: pass the "
                "angle to the result's modulus or speed."
            )
        return named_physics(physics)
    physics = named_physics(physics)
    if physics == PLANE_PHYSICS["scalar"]:
        physics = CONDUCTION
    if physics.dimension != 3:
        raise ValueError(f"Voxels cover the scalar equation only, and not {physics.name}")
    if direction is None:
        return physics
    unit_vector(direction)  # An angle is refused here, where `along` would take 0 for x1.
    return physics.along(direction)[0]


def pose(cell: Any, physics: str | Physics = "scalar", direction: Any = None) -> CellProblem:
    """The cell problem for the arguments of `bounds`."""
    return physics_for(cell, physics, direction).pose(cell)
