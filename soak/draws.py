"""Random numbers that often land on an edge."""

import numpy as np


def either(rng, *options):
    """Entry by entry, one of the options, each given as `(weight, values)`."""
    weights, values = zip(*options, strict=True)
    values = np.broadcast_arrays(*values)
    chosen = rng.choice(len(values), values[0].shape, p=np.divide(weights, sum(weights)))
    return np.choose(chosen, values)


def moduli(rng, count, phases, decades=12, extremes=True):
    """Rows of moduli: equal, nearly equal, up to `decades` apart, and holes and rigid phases."""
    shape = (count, phases)
    span = rng.choice([1e-9, 1e-5, 1, 2, decades / 2, decades], (count, 1))
    mu = 10 ** (span * either(rng, (2, rng.random(shape)), (1, rng.integers(0, 2, shape))))
    mu *= 10.0 ** rng.choice([0, 0, -12, 9], (count, 1))
    if not extremes:
        return mu
    return np.where(rng.random((count, 1)) < 0.5, mu, either(rng, (6, mu), (3, 0.0), (1, np.inf)))


def thin(rng, shape, least=1e-13):
    """Widths from `least` to 0.1."""
    return 10 ** rng.uniform(np.log10(least), -1, shape)


def fractions(rng, shape, least=1e-13):
    """From 0 to 1: any, round, close to either end, or at it."""
    close = thin(rng, shape, least)
    rounded, ends = rng.integers(1, 8, shape) / 8, rng.integers(0, 2, shape)
    return either(rng, (10, rng.random(shape)), (3, rounded), (2, close), (3, 1 - close), (2, ends))


def coordinates(rng, shape):
    """From -1/2 to 1/2, mostly in tenths, whose sums coincide or differ by rounding."""
    tenths = rng.integers(-5, 6, shape) * 0.1
    nudged = tenths + rng.choice([-1, 1], shape) * thin(rng, shape, 1e-12)
    return either(rng, (2, rng.uniform(-0.5, 0.5, shape)), (6, tenths), (1, nudged))


def sizes(rng, shape):
    """From 0 to 1, mostly in fifths, so that edges about the `coordinates` meet."""
    fifths = rng.integers(0, 6, shape) * 0.2
    return either(rng, (2, rng.random(shape)), (6, fifths), (1, thin(rng, shape, 1e-12)))


def angles(rng, shape):
    """Any, or a multiple of 15°."""
    return either(rng, (1, rng.uniform(0, 7, shape)), (2, rng.integers(0, 24, shape) * np.pi / 12))
