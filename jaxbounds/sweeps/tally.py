"""The count of a sweep's points by status, and of those whose gap is wider than `rtol`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxbounds.result import WAVES, Interval
from jaxbounds.status import Status
from jaxbounds.sweeps.remesh import Results
from jaxbounds.sweeps.space import Region, regions

# The stored quantities that show a gap, each with the power that makes it a modulus.
_MODULI = dict.fromkeys(("modulus", "young", "bulk", "shear"), 1) | {f"{w}_speed": 2 for w in WAVES}


@dataclass
class Tally:
    """What is known of the points that are done.

    Attributes:
        counts: How many have each status.
        rtols: One for the whole sweep, or one for each method of its first axis; None for no limit.
        wide: How many valid points miss it.
        widest: The largest gap of those.
    """

    counts: np.ndarray
    rtols: list[float | None]
    wide: int = 0
    widest: float = 0.0

    def _rtol(self, region: Region) -> float | None:
        return self.rtols[region[0].start if len(self.rtols) > 1 else 0]

    def _add_gaps(self, gaps: np.ndarray, rtol: float) -> None:
        gaps = gaps[gaps > rtol]
        self.wide, self.widest = self.wide + len(gaps), gaps.max(initial=self.widest)

    def add(self, region: Region, results: Results) -> None:
        """Count a chunk that has just been solved."""
        self.counts += np.bincount(results["status"].ravel(), minlength=len(Status))
        if rtol := self._rtol(region):
            self._add_gaps(results["gap"][results["status"] <= Status.UNCONVERGED], rtol)

    def add_stored(
        self, arrays: Mapping[str, Any], chunks: tuple[int, ...], todo: list[Region]
    ) -> None:
        """Count the wide points of earlier runs. A store shows their gaps in its direction only."""
        if not self.counts.any():
            return
        waiting = {tuple(cut.start for cut in region) for region in todo}
        names = {name: power for name, power in _MODULI.items() if f"{name}_lower" in arrays}
        for region in regions(arrays["status"].shape, chunks):
            if (rtol := self._rtol(region)) and tuple(cut.start for cut in region) not in waiting:
                lower, upper = (
                    np.array(
                        [arrays[f"{name}_{side}"][region] ** power for name, power in names.items()]
                    )
                    for side in ("lower", "upper")
                )
                # What is left of the upper bound across pores is measured as `widest_gap` does.
                largest = upper.max(where=upper < np.inf, initial=0)
                blocked = (lower == 0) & (upper < 1e-3 * rtol * largest)
                gaps = np.nan_to_num(Interval(lower, upper).gap) * ~blocked
                self._add_gaps(gaps.max(0), rtol)

    @property
    def summary(self) -> str:
        """A line that counts the points by status."""
        counts = self.counts
        parts = [f"{counts[s]:,} {s.name.lower().replace('_', ' ')}" for s in Status if counts[s]]
        return f"{counts.sum():,} points: {', '.join(parts)}"
