"""What became of one case."""

from enum import IntEnum


class Status(IntEnum):
    """The outcome of one case. Stored sweeps hold these numbers, so they never change.

    `OK` and `UNCONVERGED` come with valid bounds; every other status comes with NaN.
    """

    OK = 0
    UNCONVERGED = 1
    INVALID_MATERIAL = 2
    INVALID_GEOMETRY = 3
    OVERLAP = 4
    INVALID_ORDER = 5
    UNSUPPORTED = 6
    ROUNDING = 7
    PENDING = 8
    MISFIT = 9

    @property
    def advice(self) -> str:
        """What the status means, and what to do about it."""
        return _ADVICE[self]


_ADVICE = {
    Status.OK: "The bounds hold.",
    Status.UNCONVERGED: (
        "The bounds hold, but the solver stopped short, as at its limit of iterations. They are "
        "wider than the method allows, and their derivatives are rough."
    ),
    Status.INVALID_MATERIAL: (
        "A modulus or density is negative or NaN, or the mean density is not positive and finite."
    ),
    Status.INVALID_GEOMETRY: (
        "A fraction or size is out of range, a polygon crosses itself, the lattice is flat, or a "
        "traced shape spans more than two cells."
    ),
    Status.OVERLAP: "Two shapes, or a shape and its periodic image, overlap in part. Use Meshed.",
    Status.INVALID_ORDER: "N must be a whole number from 0 to max_order. Raise max_order.",
    Status.UNSUPPORTED: "The method does not cover this cell. Use Meshed, MM, PWE or enclose.",
    Status.ROUNDING: "Rounding spoiled the result. Lower N, or use the default scheme.",
    Status.PENDING: "The sweep has not reached this point. Run it again to resume.",
    Status.MISFIT: (
        "The mesh does not fit this cell: a shape has moved too far, outlines meet in another way, "
        "or other phases are holes or rigid. Make a Meshed for it, or use sweep or enclose."
    ),
}
