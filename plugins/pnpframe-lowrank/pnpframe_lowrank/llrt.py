"""LLRT (Chang, Yan and Zhong, 2017)."""

import math

import numpy as np

import pnpframe
from pnpframe_lowrank.groups import Groups
from pnpframe_lowrank.shrinkage import Array, by_noise

_SPECTRAL_BANDS = 20
_FIDELITY = 0.05


class LLRT(pnpframe.Denoiser):
    """Groups of patches are of low rank along the patch index, and the spectral gradient is sparse.

    The spectral prior makes no sense on subspace coefficients or colour, so it is used from 20 bands on.

    Parameters
    ----------
    iterations : int, optional
        Default: the published count, 5 or 8 by the number of bands.
    """

    def __init__(self, iterations: int | None = None) -> None:
        if iterations is not None and iterations < 1:
            raise pnpframe.InputError("llrt needs at least 1 iteration.")
        self.iterations = iterations

    def __call__(self, x: Array, sigma: float) -> Array:
        if not sigma > 0:
            return x.copy()
        level = 255 * sigma
        patch, step, radius, size, strength, sparsity, iterations = by_noise(
            len(x),
            (50, 100),
            (
                (by_noise(level, (10, 30), (6, 7, 8)), 5, 30, 300, 10, 0.8, 5),
                (6, 5, 50, 400, 10, 20, 8),
                (5, 4, 50, 400, 15, 15, 8),
            ),
        )
        damping = by_noise(level, (10, 30), (0.54, 0.56, 0.58))
        noisy: Array = (x / np.float64(sigma)).astype(np.float32)
        estimate = noisy
        spectral = len(x) >= _SPECTRAL_BANDS
        if not spectral:
            # The published threshold sits at the largest singular value of noise in 31 bands; follow it down.
            strength *= ((patch * math.sqrt(len(x)) + math.sqrt(size)) / (patch * math.sqrt(31) + math.sqrt(size))) ** 2
        for turn in range(self.iterations or iterations):
            if turn % 2 == 0:
                size = max(size - 10, 10)
                guide = estimate.mean(0, keepdims=True) if spectral else estimate
                groups = Groups(guide, patch, step, radius, size)
            levels = damping * groups.remaining_noise(noisy, estimate, 1) if turn else np.ones(len(groups.members))
            total, counts = groups.low_rank(estimate, levels, strength * math.sqrt(2))
            # The threshold is sparsity * level^2 on the 0-255 scale, and the data here are in units of the level.
            threshold = sparsity * level * float(levels.mean()) ** 2
            estimate = _with_sparse_gradient(noisy, total, counts, threshold) if spectral else total / counts
        return np.asarray(estimate * np.float64(sigma), x.dtype)


def _with_sparse_gradient(noisy: Array, total: Array, counts: Array, threshold: float) -> Array:
    """ADMM for ``kappa |Z - Y|^2 / 2 + sum |patch - Z|^2 / 2 + threshold |D Z|_1``, with D along the bands."""
    from scipy import fft

    bands, alpha, beta = len(noisy), 10.0, 1.0
    curvature = (2 - 2 * np.cos(2 * np.pi * np.arange(bands // 2 + 1) / bands)).astype(np.float32)[:, None, None]
    z, mean, sparse, mean_dual, sparse_dual = np.zeros((5, *noisy.shape), np.float32)
    for _ in range(20):
        pull = beta * sparse - sparse_dual
        target = _FIDELITY * noisy + np.roll(pull, 1, 0) - pull + alpha * mean - mean_dual
        z = fft.irfft(fft.rfft(target, axis=0) / (beta * curvature + alpha + _FIDELITY), bands, axis=0)
        mean = (total + alpha * z + mean_dual) / (alpha + counts)
        mean_dual += alpha * (z - mean)
        gradient = np.roll(z, -1, 0) - z
        moved = gradient + sparse_dual / beta
        sparse = moved - np.clip(moved, -threshold / beta, threshold / beta)
        sparse_dual += beta * (gradient - sparse)
        alpha, beta = 1.02 * alpha, 1.02 * beta
    return np.asarray(z)
