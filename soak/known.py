"""Effective tensors that are known without the package, for many cells at once."""

import numpy as np

from tests.reference import multipole


def diagonal(first, second):
    tensor = np.zeros((*np.shape(first), 2, 2))
    tensor[..., 0, 0], tensor[..., 1, 1] = first, second
    return tensor


def laminate(widths, mu):
    """The harmonic and the arithmetic mean of layers along the last axis."""
    widths, mu = np.asarray(widths, np.longdouble), np.where(widths > 0, mu, 1.0)
    with np.errstate(divide="ignore"):
        return (1 / (widths / mu).sum(-1)).astype(float), (widths * mu).sum(-1).astype(float)


def obnosov(f, mu):
    """For a square at f = 1/4; NaN for any other."""
    with np.errstate(all="ignore"):
        ratio = np.minimum(mu[:, 1] / mu[:, 0], 1e200)
        value = np.where(f == 0.25, mu[:, 0] * np.sqrt((1 + 3 * ratio) / (3 + ratio)), np.nan)
    return diagonal(value, value)


def rayleigh(f, mu, share):
    """For coated disks on a square lattice, where 40 multipoles give twelve digits; else NaN."""
    value = np.full(len(f), np.nan)
    usable = (f < 0.7) & (mu[:, 0] > 0) & (mu[:, 0] < np.inf) & (share > 1e-3) & (share < 1)
    for k in np.flatnonzero(usable)[::8]:
        relative = np.clip(mu[k] / mu[k, 0], 1e-100, 1e100)
        value[k] = mu[k, 0] * multipole(f[k], relative, [share[k], 1 - share[k]], 40)
    return diagonal(value, value)
