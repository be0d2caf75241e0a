"""Coupled non-negative matrix factorisation (Yokoya, Yairi and Iwasaki, 2012)."""

import math

import numpy as np

from pnpframe import Fused, Method, Pair, Run
from pnpframe_baselines.common import Array, flat, positive, rank_of, vca

_TINY = 1e-9


class CNMF(Method):
    """``Y_h ~ E' X_h`` and ``Y_m ~ (E R)' X`` by multiplicative updates, tied by ``X_h = A X``.

    Parameters
    ----------
    iterations : int, default 200
        The most updates in each unmixing.
    """

    def __init__(self, iterations: int = 200) -> None:
        positive("cnmf", iterations)
        self.iterations = iterations

    def fuse(self, pair: Pair, run: Run) -> Fused:
        hs, ms = (np.maximum(flat(x), 0) for x in (pair.hs, pair.ms))
        count, rich = rank_of(pair, run, max(30, _virtual_dimension(hs))), len(ms) > 3
        delta, steps = 2 * math.sqrt(ms.mean() / 0.7455) / len(ms) ** 3, self.iterations
        spectra = np.maximum(vca(hs, count, np.random.default_rng(run.settings.seed)), 1e-4).astype(hs.dtype)
        coarse = np.full((count, hs.shape[1]), 1 / count, hs.dtype)
        _unmix(hs, spectra, coarse, delta, 3 * steps, spectra=False)
        _unmix(hs, spectra, coarse, delta, steps)

        seen = np.maximum(spectra @ pair.response.T, 1e-4).astype(hs.dtype)
        fine = np.maximum(flat(pair.upsample(coarse.reshape(count, *pair.hs.shape[1:]))), _TINY)
        _unmix(ms, seen, fine, delta, steps, spectra=False)
        _unmix(ms, seen, fine, delta, steps, spectra=rich)

        abundances = fine.reshape(count, *pair.ms.shape[1:])
        coarse = np.maximum(flat(pair.degrade(abundances)), _TINY)
        _unmix(hs, spectra, coarse, delta, steps, abundances=False)
        _unmix(hs, spectra, coarse, delta, steps, abundances=rich)
        return Fused(abundances, spectra)


def _unmix(
    y: Array, e: Array, x: Array, delta: float, steps: int, *, spectra: bool = True, abundances: bool = True
) -> None:
    """Update ``e`` and ``x`` in place. An extra band of ``delta`` pushes each pixel's abundances to sum to 1."""
    padded, previous = np.vstack([y, np.full_like(y[:1], delta)]), math.inf
    for step in range(steps):
        if spectra:
            e *= (x @ y.T) / ((x @ x.T) @ e + _TINY)
        if abundances:
            extended = np.hstack([e, np.full_like(e[:, :1], delta)])
            ratio = extended @ padded
            ratio /= (extended @ extended.T) @ x + _TINY
            x *= ratio
            np.maximum(x, 1e-15, out=x)  # smaller numbers would turn denormal, which is very slow
        if step % 10 == 9:
            error = float(np.square(y - e.T @ x).sum(dtype=np.float64))
            if abs(previous - error) < 1e-7 * error:
                return
            previous = error


def _virtual_dimension(spectra: Array) -> int:
    """The Harsanyi-Farrand-Chang count of signal sources, at a false-alarm rate of 0.05."""
    values, count = spectra.astype(np.float64), spectra.shape[1]
    correlation, covariance = (
        np.linalg.eigvalsh(values @ values.T / count),
        np.linalg.eigvalsh(np.atleast_2d(np.cov(values))),
    )
    return int((correlation - covariance > 1.645 * np.sqrt(2 * (correlation**2 + covariance**2) / count)).sum())
