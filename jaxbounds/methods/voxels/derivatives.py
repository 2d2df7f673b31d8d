"""Derivatives of either bound, which at the iteration's end is the least of a quadratic energy.

The first needs no solve, since that energy is stationary. Higher ones solve for the field's change.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import EPS, Array
from jaxbounds.methods.voxels import control_flow, energies, iteration, systems
from jaxbounds.methods.voxels.control_flow import Stop
from jaxbounds.methods.voxels.dof_map import Field
from jaxbounds.methods.voxels.elements import Element
from jaxbounds.methods.voxels.problem import Problem, hierarchy
from jaxbounds.numerics.conjugate_gradients import implicit
from jaxbounds.numerics.rules import sparse_jvp, with_rule

Data = tuple[Problem, Element]


def _form(flux: bool, problem: Problem, element: Element, case: Any) -> energies.Terms:
    local = energies.differences(problem, element, case[0], case[1], flux)
    return energies.Terms(problem.moduli(flux), element.stiffness, local, jnp.zeros(3))


_FORMS = partial(_form, False), partial(_form, True)


def _response(flux: bool, data: Data, tangents: Any, stop: Stop, case: Any) -> Field:
    """The derivative of the minimizer for one load, along the tangents of the data."""
    field, load = case
    problem, element = jax.lax.stop_gradient(data)
    smoother = systems.smoother_of(element, problem.plan.level, flux)
    levels = hierarchy(problem, load, flux)
    system = systems.assemble(problem, element, smoother, levels, load, flux)[0]

    def free(field: Field) -> Field:
        return tuple(x * (scale > 0) for x, scale in zip(field, system.scaling, strict=True))

    def forces(data: Data, field: Field, load: Array) -> Field:
        local = system.dofs.gather(free(field)) + systems.column(load @ data[1].rises)
        local = data[0].moduli(flux) * systems.mix(data[1].stiffness, local)
        return free(system.dofs.scatter(local))

    def solve(right: Field) -> tuple[Field, Array]:
        end, done = control_flow.converge(system, iteration.begin(right), jnp.zeros(()), stop)
        # Forces that are only rounding do not balance, and their solve diverges. Their answer is 0.
        missed = tuple(map(jnp.subtract, right, system.apply(end.x)))
        sound = EPS * system.least(missed) <= system.least(right)
        return tuple(jnp.where(sound, x, 0) for x in end.x), done.astype(float)

    right = sparse_jvp(lambda *data: forces(data, field, load), data, tangents)[1]
    return implicit(lambda x: forces(data, x, np.zeros(3)), tuple(-x for x in right), solve)[0]


def differentiable(
    flux: bool, value: Array, data: Data, fields: Field, loads: Array, stop: Stop
) -> Array:
    """`value`, with the derivatives of the least energy under those loads along the axes."""

    def field_rule(primals: Any, tangents: Any) -> Any:
        data, _, loads, stop = primals
        fields = best(*primals)
        response = partial(_response, flux, data, tangents[0], stop)
        return fields, jax.lax.map(response, (fields, loads))

    def rule(primals: Any, tangents: Any) -> Any:
        _, data, _, loads, _ = primals
        cases = best(*primals[1:]), loads

        def energy(problem: Problem, element: Element) -> Array:
            return energies.gram(_FORMS[flux], problem, element, cases)[0]

        change = sparse_jvp(energy, data, tangents[1])[1]
        return least(*primals), loads.T @ change @ loads

    best = with_rule(lambda data, fields, loads, stop: fields, field_rule, zeros=True)
    least = with_rule(lambda value, *_: value, rule, zeros=True)
    return least(value, data, fields, loads, stop)
