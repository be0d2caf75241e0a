"""FastHyMix (Zhuang and Ng, 2021)."""

import math

import numpy as np

import pnpframe
from pnpframe_lowrank.groups import Groups
from pnpframe_lowrank.shrinkage import Array, leading_spectra

_MANY_BANDS = 20


class FastHyMix(pnpframe.Denoiser):
    """Estimates each band's noise and outliers, projects on a subspace, and denoises each coefficient image.

    With fewer than 20 bands the noise cannot be estimated, and ``sigma`` is used.

    Parameters
    ----------
    rank : int, default 8
        Of the subspace.
    inner : Denoiser, optional
        For the coefficient images, where the paper has a network. Default: weighted nuclear norm shrinkage of similar
        patches.
    """

    def __init__(self, rank: int = 8, inner: pnpframe.Denoiser | None = None) -> None:
        if rank < 1:
            raise pnpframe.InputError("fasthymix needs a rank of at least 1.")
        self.rank, self.inner = rank, inner

    def __call__(self, x: Array, sigma: float) -> Array:
        if not sigma > 0:
            return x.copy()
        flat = x.reshape(len(x), -1) / np.float64(sigma)
        levels, outliers = np.ones((len(x), 1)), np.zeros(flat.shape, bool)
        if _MANY_BANDS <= len(x) < flat.shape[1] / 2:
            inverse = np.linalg.inv(flat @ flat.T + 1e-6 * np.eye(len(x)))
            residuals = inverse @ flat / np.diag(inverse)[:, None]
            levels, outliers = _narrow_component(residuals)
            flat = np.where(outliers, flat - residuals, flat) / levels
        basis = leading_spectra(flat, self.rank)
        coefficients = basis @ flat
        for pixel in np.flatnonzero(outliers.any(0) & ((~outliers).sum(0) >= 2 * len(basis))):
            clean = ~outliers[:, pixel]
            coefficients[:, pixel] = np.linalg.lstsq(basis.T[clean], flat[clean, pixel])[0]
        images = coefficients.reshape(-1, 1, *x.shape[1:]).astype(np.float32)
        denoised = np.concatenate([self._denoise(image) for image in images])
        return np.asarray(np.tensordot(sigma * levels * basis.T, denoised, 1), x.dtype)

    def _denoise(self, image: Array) -> Array:
        """One image whose noise level is 1."""
        if self.inner is not None:
            low, span = image.min(), float(np.ptp(image)) or 1.0
            return np.asarray(self.inner((image - low) / span, 1 / span) * span + low)
        estimate = image
        for turn in range(4):
            start = estimate + 0.1 * (image - estimate)
            groups = Groups(start, 6, 4, 15, 60)
            levels = 0.56 * groups.remaining_noise(image, start, 1) if turn else np.ones(len(groups.members))
            total, counts = groups.low_rank(start, levels, 2 * math.sqrt(2))
            estimate = total / counts
        return estimate


def _narrow_component(residuals: Array) -> tuple[Array, Array]:
    """Fit two centred Gaussians to each row by EM: the narrow one's deviation, and the entries of the wide one."""
    squares = (residuals - np.median(residuals, 1, keepdims=True)) ** 2
    single = squares.mean(1, keepdims=True) + 1e-6
    variances, shares = (
        np.array([np.median(squares, 1, keepdims=True) / 0.455 + 1e-6, 10 * single]),
        np.array([0.95, 0.05])[:, None, None],
    )
    for _ in range(15):
        densities = np.log(shares) - (np.log(variances) + squares / variances) / 2
        evidence = np.logaddexp(*densities)
        weights = np.exp(densities - evidence)
        shares = weights.mean(2, keepdims=True) + 1e-9
        variances = (weights * squares).mean(2, keepdims=True) / shares + 1e-6
    # Two components must earn their two extra parameters (the Bayesian information criterion).
    gain = evidence.sum(1, keepdims=True) + squares.shape[1] * (np.log(single) + 1) / 2
    mixed = (gain > np.log(squares.shape[1])) & (shares[0] > 0.5)
    return np.sqrt(np.where(mixed, variances[0], single)), mixed & (weights[1] > 0.5)
