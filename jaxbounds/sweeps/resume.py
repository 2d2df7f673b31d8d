"""Take up a store: check that it is this sweep's, mend it, and bring it to the present format."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxbounds import checks
from jaxbounds.compat import corrections
from jaxbounds.sweeps import identity, jobs, repair
from jaxbounds.sweeps import store as stores
from jaxbounds.sweeps.kernel import Results, variables
from jaxbounds.sweeps.plan import SweepPlan
from jaxbounds.sweeps.space import Region, Space, regions

_ORDER = re.compile(r"Meshed\(order=\d+, rtol=")


def _comparable(facts: dict[str, Any]) -> dict[str, Any]:
    """Without the order of a mesh that has an `rtol`, which each release may choose anew."""
    methods = [_ORDER.sub("Meshed(rtol=", name) for name in facts.get("methods", ())]
    return facts | {"methods": methods}


def resume(path: Path, plan: SweepPlan) -> tuple[dict[str, Any], np.ndarray, list[Region]]:
    """A store's arrays, its count of each status, and its chunks to do, if it is this sweep's."""
    attributes, stored = stores.attributes(path)
    stored, facts = (_comparable(each) for each in (stored, plan.facts))
    unlike = [f"its {key} differ" for key, fact in facts.items() if stored.get(key) != fact]
    reason = unlike[0] if unlike else identity.difference(stored["cells"], plan.model, plan.space)
    if reason:
        raise stores.refusal(path, f"it holds a different sweep: {reason}")
    arrays = stores.arrays(path, variables(plan.gradient, plan.model.physics))
    chunks, outdated = arrays["status"].chunks, attributes["format_version"] == 1
    counts, done, todo = repair.scan_chunks(path, arrays, regions(plan.shape, chunks))
    if outdated and done:
        kernels = plan.kernels(chunks)[1]

        def solve(method: int, points: dict[str, np.ndarray]) -> Results:
            return dict(jobs.solved(plan.client, kernels, [(0, method, Space(points, True))]))[0]

        count = int(np.clip(plan.sizes[0], 8, 256))
        pixels = "Pixels" in stored["cells"]["parts"]
        if corrections.contradicts(arrays, done, plan.space, plan.methods, solve, count, pixels):
            raise stores.refusal(path, f"it holds a different sweep: {identity.DIFFERENT}")
    version = str(attributes["jaxbounds_version"])
    turned = bool(plan.direction) or "direction" in plan.space.columns
    asked = plan.model, plan.space, plan.methods, bool(plan.gradient), turned
    if done and (faults := corrections.corrected(version, *asked)):
        checks.warn(
            f"{path} holds results of jaxbounds {version}, some of which have since been "
            f"corrected: {'; '.join(faults)}. Resuming keeps them. CHANGELOG.md says which "
            "cells it concerns; if yours, run the sweep again into a new store."
        )
    if todo:
        migration = plan.format(True) if outdated else {}
        stores.annotate(path, migration | corrections.resumed_by(attributes))
    repair.clear(path, arrays, plan.frame(), todo)
    return arrays, counts, todo
