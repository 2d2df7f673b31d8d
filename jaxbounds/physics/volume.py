"""The scalar equation in a volume: the directions that percolate, and the loads to solve."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxbounds import checks
from jaxbounds.checks import Array, namespace
from jaxbounds.geometry.layout import Frame
from jaxbounds.geometry.voxels import Voxels
from jaxbounds.physics import percolation
from jaxbounds.physics.laws import LawKind, Solution
from jaxbounds.physics.medium import Enclosure, Medium, ScaledLaw, Units
from jaxbounds.sharding import with_automatic_axes
from jaxbounds.volumes.result import unit_vector


@dataclass(frozen=True, eq=False)
class Survey:
    """What is known of a volume's moduli. Of traced ones, the worst is assumed.

    Attributes:
        part: The fraction of the voxels that conduct; 0 if it is not known.
        rigid: Whether some voxel may be rigid.
        contrast: The largest finite modulus over the least that conducts.
        open: The projector onto the directions that percolate, in voxels.
        searched: Whether those directions were looked for.
    """

    part: float
    rigid: bool
    contrast: float
    open: np.ndarray
    searched: bool


class VolumeLaw(NamedTuple):
    """The modulus of each voxel, and the mean gradients to solve for, [load, 3], in voxels.

    In 3D the dual is a problem of another kind, so one array serves both sides. The second tensor
    of the solution is the lower bound itself, and both are in the cell's own axes and units.
    """

    mu: Array
    loads: np.ndarray


class Conductor(Medium):
    """Voxels with one modulus each, which are the `levels`."""

    loads: np.ndarray
    survey: Survey = eqx.field(static=True)

    @classmethod
    def of(cls, cell: Voxels, direction: Any, survey: Survey | None = None) -> "Conductor":
        """The medium of a volume that is solved along a vector, or in all directions for None."""
        survey = survey or survey_of(cell)
        return cls(cell.mu, LawKind("Voxels", dimension=3), _loads(cell, survey, direction), survey)

    @property
    def valid(self) -> Array:
        return checks.in_numpy(super().valid)

    @property
    def carries_waves(self) -> bool:
        return bool(len(self.loads))

    def scaled_law(self, basis: Array) -> ScaledLaw:
        return ScaledLaw(VolumeLaw(self.levels, self.loads), Units(np.ones(()), np.ones(())))

    def enclosure(self, frame: Frame, scaled: ScaledLaw, solution: Solution) -> Enclosure:
        assert solution.unbounded is not None
        xp, (upper, lower) = namespace(solution), solution.tensor
        upper = xp.where(solution.unbounded[0] > 0, np.inf, upper)
        ordered = (xp.diag(lower) <= xp.diag(upper)).all()
        return Enclosure(lower, upper, xp.isfinite(lower).all() & ordered & ~xp.isnan(upper).any())


@with_automatic_axes
def survey_of(cell: Voxels) -> Survey:
    """Look at a volume's moduli on the host, and search it for paths."""
    mu = cell.mu
    if not checks.is_concrete(mu):
        return Survey(0.0, True, math.inf, np.eye(3), False)
    with jax.ensure_compile_time_eval():
        conducts = mu > 0
        top = float(mu.max(where=mu < np.inf, initial=0))
        bottom = float(mu.min(where=conducts, initial=np.inf))
        fraction, rigid = int(conducts.sum()) / mu.size, bool(mu.max() == np.inf)
    local = getattr(mu, "is_fully_addressable", True)
    ways = percolation.open_directions(np.asarray(conducts), cell.mirror) if local else np.eye(3)
    return Survey(fraction, rigid, max(top / bottom, 1.0), ways, local)


def _loads(cell: Voxels, survey: Survey, direction: Any) -> np.ndarray:
    """The loads to solve, as orthogonal rows: along axes, or else one that is oblique."""
    wanted = np.diag(survey.open) > 0
    if direction is None:
        return np.eye(3)[wanted]
    unit = np.asarray(unit_vector(direction))
    if not checks.is_concrete(cell.size):
        return np.eye(3)[abs(survey.open) @ abs(unit) > 0]
    load = survey.open @ (unit * cell.spacing)
    # The projector's rounding is no load.
    load = load * (abs(load) > 1e-14 * abs(survey.open) @ abs(unit * cell.spacing))
    if np.count_nonzero(load) < 2 or cell.mirror or survey.rigid:
        return np.eye(3)[load != 0]
    return load[None] / abs(load).max()
