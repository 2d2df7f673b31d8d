"""Results of earlier releases in a store: whose they are, and whether they can be trusted."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

import jaxbounds
from jaxbounds import checks
from jaxbounds.status import Status

Results = dict[str, np.ndarray]
# The bounds that 0.1.0 got wrong with MM were off by several percent at most.
_MM_SLACK = 0.1


def _is(method: Any, *names: str) -> bool:
    """Whether a store records the method under one of these names."""
    return repr(method).partition("(")[0] in names


def resumed_by(attributes: Mapping[str, Any]) -> dict[str, str]:
    """The attribute that adds this version to those that have written to a store, if it is new."""
    this = f"jaxbounds {jaxbounds.__version__} with JAX {jax.__version__}"
    first = f"jaxbounds {attributes['jaxbounds_version']} with JAX {attributes['jax_version']}"
    later = [entry for entry in str(attributes.get("resumed_by", "")).split("; ") if entry]
    return {} if this in (first, *later) else {"resumed_by": "; ".join([*later, this])}


def corrected(
    version: str, model: Any, space: Any, methods: list[Any], derivatives: bool, turned: bool
) -> list[str]:
    """The kinds of result in such a sweep that have been corrected since that version."""
    if version != "0.1.0":
        return []

    def is_rigid(cell: Any) -> bool:
        known = [leaf for leaf in jax.tree.leaves(cell) if checks.is_concrete(leaf)]
        return any(np.isinf(x).any() for x in (*known, *space.columns.values()))

    faults = {
        "bounds from MM at high contrast": any(_is(m, "MM") for m in methods),
        "derivatives where edges are in line, or a layer has no width": derivatives
        and any(_is(m, "MM", "Fitted") or not m.mirrors for m in methods),
        "lower bounds across a rigid phase": turned and model.inspect(space, is_rigid),
    }
    return [fault for fault, applies in faults.items() if applies]


def _differ(old: Results, new: Results, method: Any, pixels: bool) -> bool:
    """Bounds on one cell meet. On pixels, later versions also give nearly the same ones."""
    before, now = (np.array([r["modulus_lower"], r["modulus_upper"]]) for r in (old, new))
    slack = 1 + (_MM_SLACK if _is(method, "MM") else 1e-6)
    apart = (before[0] > slack * now[1]) | (slack * before[1] < now[0])
    if pixels:
        # With holes or rigid pixels, the allowance for rounding shows in the bounds.
        rtol = np.where(now[0] > 1e-6 * now[1], 1e-5, 3e-2) + 30 * getattr(method, "tolerance", 0)
        finite = np.isfinite(before).all(0) & np.isfinite(now).all(0)
        largest = np.max(now, where=np.isfinite(now), initial=0)
        same = np.isclose(before, now, rtol, 1e-6 * largest).all(0)
        apart |= finite & (old["status"] == 0) & (new["status"] == 0) & ~same
    return bool(np.any(apart | (abs(new["density"] - old["density"]) > 1e-6 * old["density"])))


def contradicts(
    arrays: dict[str, Any],
    done: list[tuple[slice, ...]],
    space: Any,
    methods: list[Any],
    solve: Callable[[int, dict[str, np.ndarray]], Results],
    count: int,
    pixels: bool,
) -> bool:
    """Whether about that many stored points, solved again, show that they are of other cells.

    Format 1 describes its cells too coarsely to tell a picture from its transpose.
    """
    lead, rng = arrays["status"].ndim - len(space.shape), np.random.default_rng(0)
    for number, method in enumerate(methods):
        regions = [region for region in done if not lead or region[0].start == number]
        picked = rng.permutation(len(regions))[:count]
        places = []
        for region in (regions[k] for k in picked):
            valid = np.argwhere(arrays["status"][region] <= Status.UNCONVERGED)
            some = rng.permutation(valid)[: -(-count // len(picked))]
            places.append(some + np.array([cut.start for cut in region]))
        if not sum(map(len, places)):
            continue
        at = tuple(np.concatenate(places).T)
        new = solve(number, space.at(np.ravel_multi_index(at[lead:], space.shape)))
        if _differ({name: array[at] for name, array in arrays.items()}, new, method, pixels):
            return True
    return False
