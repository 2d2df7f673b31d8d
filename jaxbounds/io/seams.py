"""Notice a picture that does not repeat."""

import numpy as np

from jaxbounds import checks

_LEAST = 8


def _mismatch(values: np.ndarray) -> tuple[float, float] | None:
    """The mean jump across the periodic seam and between neighbours, if the first is far more."""

    def apart(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.abs(a - b) if values.dtype.kind == "f" else a != b

    seam = apart(values[0], values[-1])
    if min(values.shape) < _LEAST or not seam.any():
        return None
    step, inner = max(1, 2**20 // values.shape[1]), []
    for start in range(0, len(values) - 1, step):
        block = values[start : start + step + 1]
        jumps = apart(block[1:], block[:-1])
        # A drawn cell may have a straight interface on its edge. Its other face is then inside.
        if np.all(jumps >= 0.5 * seam, axis=1).any():
            return None
        inner.append(jumps.mean(1))
    usual = np.concatenate(inner)
    # So may a design have a flat face there, if it has others as long.
    if seam.mean() <= usual.max() and any(np.all(edge == edge[0]) for edge in values[[0, -1]]):
        return None
    nearby = usual[[0, 1, -2, -1]].mean()
    far = seam.mean() > max(3 * usual.mean(), 1.5 * np.quantile(usual, 0.9), 2.5 * nearby)
    return (seam.mean(), usual.mean()) if far else None


def warn_of_seams(values: np.ndarray, name: str) -> None:
    """Warn if opposite edges of these phases, or material values, do not match."""
    edges = {"left and right": _mismatch(values), "top and bottom": _mismatch(values.T)}
    seams = [
        f"its {pair} edges differ {sizes[0] / sizes[1]:.0f} times as much as neighbouring lines do"
        for pair, sizes in edges.items()
        if sizes is not None
    ]
    if seams:
        checks.warn(
            f"{name} does not look periodic: {', and '.join(seams)}. It is bounded as if it were "
            "repeated, which cuts any path that leaves at another height than it came in. For a "
            "sample of a larger material, give --mirror (mirror=True in Python)."
        )


def warn_of_faces(values: np.ndarray, name: str) -> None:
    """Warn if opposite faces of a volume's phases, or material values, do not match."""
    values = np.nan_to_num(values, posinf=-1) if values.dtype.kind == "f" else values
    axes = [
        f"x{axis + 1}"
        for axis, count in enumerate(values.shape)
        if _mismatch(np.moveaxis(values, axis, 0).reshape(count, -1))
    ]
    if axes:
        checks.warn(
            f"{name} does not look periodic: its opposite faces along {' and '.join(axes)} do not "
            "match. It is bounded as if it were repeated, which cuts most paths that leave it. For "
            "a sample of a larger material, give --mirror (mirror=True in Python)."
        )
