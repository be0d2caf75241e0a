"""The quality index of spectra that are taken as hypercomplex numbers."""

from functools import cache

import numpy as np

from pnpframe.core.arrays import Array
from pnpframe.core.errors import require

Q2N_BLOCK = 32


@cache
def _signs(size: int) -> Array:
    """``e_i e_j = signs[i, j] e_(i xor j)``, by the doubling ``(a, b)(c, d) = (ac - d* b, da + b c*)``."""
    if size == 1:
        return np.ones((1, 1))
    half = _signs(size // 2)
    conjugation = _conjugation(size // 2)
    return np.block([[half, half.T], [half * conjugation, -half.T * conjugation]])


def _conjugation(size: int) -> Array:
    return np.where(np.arange(size) == 0, 1.0, -1.0)


def _quality(f: Array, z: Array) -> float:
    """Of one block, with a pixel in each column."""
    bands = len(z)
    size = 1 << (bands - 1).bit_length()
    means = z.mean(1, keepdims=True)
    deviations = z.std(1, ddof=1, keepdims=True)
    # A band that is flat in the truth has no deviation of its own to be scaled by.
    scales = np.where(deviations > 1e-12 * np.abs(means), deviations, deviations.max() or np.abs(means).max() or 1)
    f = (f - means) / scales
    z = (z - means) / scales
    shift = f.mean(1)
    f -= shift[:, None]

    # The bands that fill up to a power of two are 1 in both cubes.
    length = np.sum((1 + shift) ** 2) + size - bands
    level = 2 * np.sqrt(size * length) / (size + length)
    spread = np.sum(z * z) + np.sum(f * f)
    if spread < 1e-20 * z.size:
        return float(level)
    products = (z @ f.T) * (_signs(size) * _conjugation(size))[:bands, :bands]
    units = np.bitwise_xor.outer(np.arange(bands), np.arange(bands))
    covariance = np.bincount(units.ravel(), products.ravel())
    return float(level * 2 * np.linalg.norm(covariance) / spread)


def block_qualities(estimate: Array, truth: Array, side: int) -> tuple[list[float], list[int]]:
    """The index of each block that has data, and its number of pixels."""
    require(estimate.shape == truth.shape, f"The estimate has shape {estimate.shape} and the truth {truth.shape}.")
    qualities, counts = [], []
    for top in range(0, truth.shape[1], side):
        for left in range(0, truth.shape[2], side):
            f, z = (x[:, top : top + side, left : left + side].reshape(len(x), -1) for x in (estimate, truth))
            known = np.isfinite(f) & np.isfinite(z)
            bands = known.any(1)
            pixels = known[bands].all(0)
            if bands.any() and pixels.sum() > 1:
                qualities.append(_quality(*(x[bands][:, pixels].astype(np.float64) for x in (f, z))))
                counts.append(int(pixels.sum()))
    return qualities, counts
