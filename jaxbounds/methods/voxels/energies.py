"""Sums over the voxels of a quadratic form, for each pair of loads, in float64."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds import checks
from jaxbounds.checks import Array, absolute
from jaxbounds.methods.voxels import grid
from jaxbounds.methods.voxels.control_flow import each
from jaxbounds.methods.voxels.dof_map import Field
from jaxbounds.methods.voxels.elements import Element
from jaxbounds.methods.voxels.problem import Problem
from jaxbounds.methods.voxels.systems import column, dof_map_of, mix


class Terms(NamedTuple):
    """One load's energy, `Σ weight localᵀ matrix local` over the voxels, and other sums."""

    weight: Array
    matrix: Array
    local: Array
    probes: Array  # Sums over the voxels that the bound needs too, such as the mean flux.


# Takes the problem, the element and one load's data.
Form = Callable[[Problem, Element, Any], Terms]


def linear_fields(element: Element) -> Array:
    """The linear fields, less their first DOF."""
    return element.rises - element.rises[:, :1] * element.constant


def differences(problem: Problem, element: Element, field: Field, load: Array, flux: bool) -> Array:
    """Each voxel's whole field less its first DOF, so that no constant is left to cancel."""
    pieces, rise = dof_map_of(problem, flux).pieces(field), load @ linear_fields(element)
    first, local, start = pieces[0][0].astype(float), [], 0
    for piece in pieces:
        rows = slice(start, start := start + len(piece))
        local.append((piece - column(element.constant[rows]) * first) + column(rise[rows]))
    return jnp.concatenate(local)


@partial(jax.jit, static_argnums=(0, 1))
def _pair(
    form: Form, crossed: bool, problem: Problem, element: Element, cases: Any, pair: Array
) -> tuple[Array, Array]:
    def of(k: Array) -> Terms:
        return form(problem, element, jax.tree.map(lambda x: x[k] if len(x) > 1 else x[0], cases))

    weight, matrix, first, probes = of(pair[0])
    second = of(pair[1]).local if crossed else first
    image = mix(matrix, first)
    return grid.total(weight * sum(x * y for x, y in zip(image, second, strict=True))), probes


def gram(form: Form, problem: Problem, element: Element, cases: Any) -> tuple[Array, Array]:
    """The form between each two loads, and each load's `probes`. Mirrors leave it diagonal."""
    count = len(jax.tree.leaves(cases)[0])
    crossed = count > 1 and not problem.plan.mirror
    pairs = np.argwhere(np.tri(count) if crossed else np.eye(count))
    run = partial(_pair, form, crossed, problem, element, cases)
    energies, probes = each(run, pairs, checks.is_concrete(problem, element, cases))
    place = np.full((count, count), len(pairs))
    place[*pairs.T] = place[*pairs.T[::-1]] = np.arange(len(pairs))
    return checks.namespace(energies).append(energies, 0.0)[place], probes[np.diag(place)]


def diagonal_above(first: Array, second: Array, sizes: Array) -> Array:
    """A diagonal d with `2 (first·|e|) (second·|e|) <= d·e²`, shared out by the axes' energies."""
    xp = checks.namespace(first, second, sizes)
    scales = xp.maximum(abs(sizes), 1e-2 * absolute(sizes).max() + 1e-300) ** 0.5
    return (first * (second / scales).sum() + second * (first / scales).sum()) * scales
