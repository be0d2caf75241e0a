"""NGMeet (He, Yao, Li, Yokoya and Zhao, 2019)."""

import math

import numpy as np

import pnpframe
from pnpframe_lowrank.groups import Groups
from pnpframe_lowrank.shrinkage import Array, by_noise, leading_spectra


class NGMeet(pnpframe.Denoiser):
    """Alternates a global spectral subspace of growing rank with non-local low-rank denoising of its coefficients.

    Parameters
    ----------
    iterations : int, default 5
        The rank grows by 2 in each.
    patch : int, default 5
        The side of a patch.
    step : int, default 4
        The distance between reference patches, at most their side.
    radius : int, default 30
        How far patches are matched, in pixels.
    """

    def __init__(self, iterations: int = 5, patch: int = 5, step: int = 4, radius: int = 30) -> None:
        if min(iterations, patch, step, radius) < 1 or step > patch:
            raise pnpframe.InputError("The settings of ngmeet must be positive, with a step no larger than the patch.")
        self.iterations, self.patch, self.step, self.radius = iterations, patch, step, radius

    def __call__(self, x: Array, sigma: float) -> Array:
        if not sigma > 0:
            return x.copy()
        bands, level, limits = len(x), 255 * sigma, (10, 30, 50)
        damping = by_noise(level, limits, (0.54, 0.56, 0.56 if bands <= 50 else 0.58, 0.58))
        first_rank = by_noise(level, limits, (8 if bands <= 50 else 5 if bands > 100 else 6, 6, 5, 4))
        size, strength = (200 if level > 50 else 150), (8 if bands > 100 else 5) * math.sqrt(2)
        noisy: Array = (x / np.float64(sigma)).astype(np.float32)
        estimate = noisy
        for turn in range(self.iterations):
            start = 0.9 * estimate + 0.1 * noisy
            basis = leading_spectra(start, first_rank + 2 * turn)
            coefficients = np.tensordot(basis, start, 1)
            if turn % 2 == 0:
                size = max(size - 10, 10)
                groups = Groups(coefficients.mean(0, keepdims=True), self.patch, self.step, self.radius, size)
            levels = damping * groups.remaining_noise(np.tensordot(basis, noisy, 1), coefficients, 1)
            if turn == 0:
                # The published level, capped for input that is already a set of subspace coefficients.
                levels[:] = min(math.sqrt(len(basis) / bands), damping)
            total, counts = groups.low_rank(coefficients, levels, strength)
            estimate = np.tensordot(basis.T, total / counts, 1)
        return np.asarray(estimate * np.float64(sigma), x.dtype)
