"""Tell a grid's pixels from the numbers of its rows and columns."""

import numpy as np

from jaxbounds import checks

# A shorter run of rising numbers may well be pixels.
_SURE = 8


def is_monotone(line: np.ndarray) -> bool:
    """Whether the numbers, at least two, only rise or only fall."""
    return len(line) > 1 and bool(np.all(line[1:] > line[:-1]) or np.all(line[1:] < line[:-1]))


def is_even(line: np.ndarray) -> bool:
    """Whether the numbers rise or fall in equal steps, to the digits that a file keeps."""
    if not (is_monotone(line) and np.isfinite(line).all()):
        return False
    steps = np.diff(line)
    return bool(np.ptp(steps) <= 0.1 * abs(steps[0]))


def _stands_out(rows: np.ndarray) -> bool:
    """Whether the first row rises or falls, as headings do, unlike the rows below it."""
    if len(rows) < 2 or rows.shape[1] < 3 or not is_monotone(rows[0]):
        return False
    if not (is_even(rows[0]) or rows.shape[1] >= _SURE):
        return False
    if np.array_equal(np.sort(rows[0]), np.sort(rows[1])):
        return False
    if not is_monotone(rows[1]):
        return True
    # In a graded material each row differs from the next by about as much.
    jumps = np.abs(np.diff(rows[:3], axis=0)).mean(1)
    return len(rows) > 2 and bool(jumps[0] > 4 * jumps[1])


def numbering(grid: np.ndarray, open_sides: tuple[bool, bool]) -> tuple[int, int]:
    """How many leading rows and columns, 0 or 1 each, look like headings."""
    with np.errstate(invalid="ignore"):
        if all(open_sides) and _stands_out(grid[:, 1:]) and _stands_out(grid[1:].T):
            return 1, 1
        return int(open_sides[0] and _stands_out(grid)), int(open_sides[1] and _stands_out(grid.T))


def without_numbering(
    grid: np.ndarray, open_sides: tuple[bool, bool], labels: tuple[float, ...] = ()
) -> np.ndarray:
    """The pixels of a grid, without a first row or column that numbers the others.

    Args:
        grid: All the numbers.
        open_sides: Whether a header, and numbers of the rows, are still in question.
        labels: Values that the user has given a material, and so expects as pixels.
    """
    top, left = numbering(grid, open_sides)
    if not (top or left):
        return grid
    inner, lines = grid[top:, left:], [grid[0, left:]] * top + [grid[top:, 0]] * left
    long, expected = max(map(len, lines)) >= _SURE, np.isin(np.hstack(lines), labels).all()
    starts = [line[0] if np.all(np.diff(line) == 1) else np.nan for line in lines]
    if long and not expected and set(starts) == {0}:
        return inner  # As pandas counts.
    if not long and all(line.max() <= inner.max() for line in lines):
        return grid
    dropped = long and not expected and set(starts) <= {0, 1}
    what = " and ".join(["row"] * top + ["column"] * left)
    checks.warn(
        f"the numbers in the first {what} of the grid may be headings or pixels, and were taken as "
        f"{'headings' if dropped else 'pixels'}. For headings, give --shape {len(inner)},"
        f"{len(inner.T)}; for pixels, --shape {len(grid)},{len(grid.T)} (shape= in Python)."
    )
    return inner if dropped else grid


def with_shape(grid: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The pixels of a grid, where the user has given their shape."""
    if grid.size == np.prod(shape, dtype=object) and (1 in grid.shape or shape[-1] == len(grid.T)):
        return grid.reshape(shape)
    top, left = (have - wanted for have, wanted in zip(grid.shape, shape, strict=False))
    if len(shape) == 2 and {top, left} <= {0, 1}:
        return grid[top:, left:]
    raise ValueError(f"it has {len(grid)} rows of {len(grid.T)} numbers, not the shape {shape}")


def refuse_points(grid: np.ndarray) -> None:
    """Refuse a table with one row for each pixel, which would be read as a thin strip."""
    if 3 <= grid.shape[1] <= 5 and len(grid) >= 9:
        for first in range(grid.shape[1] - 2):
            counts = [len(np.unique(grid[:, first + k])) for k in (0, 1)]
            pairs = grid[:, first] + 1j * grid[:, first + 1]
            if min(counts) > 2 and counts[0] * counts[1] == len(grid) == len(np.unique(pairs)):
                raise ValueError(
                    f"it lists {counts[0]} × {counts[1]} points, one on each line with its "
                    "coordinates. Save the values alone as a grid, as DataFrame.pivot makes it."
                )
