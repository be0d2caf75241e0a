"""Quality against a reference. Every function takes ``(estimate, truth)`` as ``(bands, rows, columns)`` arrays.

Entries that are NaN in either are left out.
"""

import math

import numpy as np

from pnpframe.core.arrays import Array
from pnpframe.core.errors import require
from pnpframe.core.threads import split

__all__ = ["ergas", "psnr", "rmse", "sam", "uiqi"]

UIQI_WINDOW = 32


class Tally:
    """The sums behind all five metrics, so that a cube can be scored block by block."""

    def __init__(self, bands: int, window: tuple[int, int] | None = None) -> None:
        self.window = window
        self.count, self.squares, self.total, self.quality, self.windows = np.zeros((5, bands))
        self.angles, self.pixels, self.peak = 0.0, 0, 0.0

    def add(self, estimate: Array, truth: Array, core: tuple[int, int] | None = None) -> "Tally":
        """Count the first ``core`` rows and columns. The rest only completes the UIQI windows that start there."""
        require(
            np.ndim(truth) == 3 and np.shape(estimate) == np.shape(truth),
            f"The estimate has shape {np.shape(estimate)} and the truth {np.shape(truth)}; they must be equal cubes.",
        )
        own = np.s_[: core[0], : core[1]] if core else np.s_[:, :]

        def add_bands(start: int, stop: int) -> tuple[Array, float]:
            products, peak = np.zeros((3, *truth[0][own].shape)), 0.0
            for band in range(start, stop):
                valid = np.isfinite(estimate[band]) & np.isfinite(truth[band])
                f, z = (np.where(valid, x[band], 0).astype(np.float64) for x in (estimate, truth))
                if self.window:
                    qualities = _window_qualities(f, z, valid, self.window)[own]
                    self.quality[band] += np.nansum(qualities)
                    self.windows[band] += np.isfinite(qualities).sum()
                f, z = f[own], z[own]
                self.count[band] += valid[own].sum()
                self.squares[band] += ((f - z) ** 2).sum()
                self.total[band] += z.sum()
                products += f * z, f * f, z * z
                peak = max(peak, float(np.abs(z).max()))
            return products, peak

        parts = split(add_bands, len(truth), truth.size)
        cross, first, second = np.sum([products for products, _ in parts], axis=0)
        lengths = np.sqrt(first) * np.sqrt(second)
        self.angles += float(np.degrees(np.arccos(np.clip(cross[lengths > 0] / lengths[lengths > 0], -1, 1))).sum())
        self.pixels += int((lengths > 0).sum())
        self.peak = max(self.peak, *(peak for _, peak in parts))
        return self

    def rmse(self) -> float:
        require(self.count.any(), "The estimate and the truth have no valid pixel in common.")
        return math.sqrt(self.squares.sum() / self.count.sum())

    def psnr(self, peak: float | None = None) -> float:
        error, peak = self.rmse(), peak or self.peak
        return math.inf if error == 0 else 20 * math.log10(peak / error) if peak else -math.inf

    def sam(self) -> float:
        return self.angles / self.pixels if self.pixels else math.nan

    def ergas(self, ratio: float) -> float:
        require(ratio > 0, f"The ratio must be positive, not {ratio}.")
        used = np.abs(self.total) > 1e-12 * self.peak * self.count
        relative = self.squares[used] * self.count[used] / self.total[used] ** 2
        return 100 / ratio * math.sqrt(relative.mean()) if used.any() else math.nan

    def uiqi(self) -> float:
        used = self.windows > 0
        return float(np.mean(self.quality[used] / self.windows[used])) if used.any() else math.nan


def _window_qualities(f: Array, z: Array, valid: Array, window: tuple[int, int]) -> Array:
    rows, columns = window

    def mean(x: Array) -> Array:
        sums = np.zeros((x.shape[0] + 1, x.shape[1]))
        np.cumsum(x, 0, out=sums[1:])
        strips = sums[rows:] - sums[:-rows]
        sums = np.zeros((strips.shape[0], x.shape[1] + 1))
        np.cumsum(strips, 1, out=sums[:, 1:])
        return np.asarray((sums[:, columns:] - sums[:, :-columns]) / (rows * columns))

    rounding = 1e-13 * max(np.abs(f).max(), np.abs(z).max()) ** 2
    mean_f, mean_z = mean(f), mean(z)
    level = mean_f**2 + mean_z**2
    spread, covariance = mean(f * f + z * z) - level, mean(f * z) - mean_f * mean_z
    with np.errstate(all="ignore"):
        contrast = np.where(spread > rounding, 2 * covariance / spread, 1)
        quality = np.where(level > 1e-11 * rounding, contrast * 2 * mean_f * mean_z / level, 1)
    return quality if valid.all() else np.where(mean(~valid) > 0, np.nan, quality)


def _tally(estimate: Array, truth: Array, window: tuple[int, int] | None = None) -> Tally:
    return Tally(len(truth), window).add(np.asarray(estimate), np.asarray(truth))


def rmse(estimate: Array, truth: Array) -> float:
    """``sqrt(mean((estimate - truth)^2))``, in the data's units.

    Parameters
    ----------
    estimate, truth : array of shape (bands, rows, columns)
        Entries that are NaN in either are left out.
    """
    return _tally(estimate, truth).rmse()


def psnr(estimate: Array, truth: Array, peak: float | None = None) -> float:
    """``20 log10(peak / rmse)`` over the whole cube.

    Parameters
    ----------
    estimate, truth : array of shape (bands, rows, columns)
        Entries that are NaN in either are left out.
    peak : float, optional
        Default: the truth's largest magnitude.

    Examples
    --------
    >>> import numpy as np
    >>> from pnpframe.metrics import psnr
    >>> round(psnr(np.full((1, 2, 2), 99.0), np.full((1, 2, 2), 100.0)), 6)
    40.0
    """
    return _tally(estimate, truth).psnr(peak)


def sam(estimate: Array, truth: Array) -> float:
    """The mean angle between spectra, in degrees. Pixels where either is zero are left out.

    Parameters
    ----------
    estimate, truth : array of shape (bands, rows, columns)
        Entries that are NaN in either are left out.
    """
    return _tally(estimate, truth).sam()


def ergas(estimate: Array, truth: Array, ratio: float) -> float:
    """``(100 / ratio) sqrt(mean_b(mse_b / mean(truth_b)^2))``. Bands whose mean is zero are left out.

    Parameters
    ----------
    estimate, truth : array of shape (bands, rows, columns)
        Entries that are NaN in either are left out.
    ratio : float
        MS pixels per HS pixel.
    """
    return _tally(estimate, truth).ergas(ratio)


def uiqi(estimate: Array, truth: Array, window: int = UIQI_WINDOW) -> float:
    """The mean over windows and bands of ``4 cov m_z m_f / ((var_z + var_f) (m_z^2 + m_f^2))``.

    Parameters
    ----------
    estimate, truth : array of shape (bands, rows, columns)
        Windows that hold a NaN in either are left out.
    window : int, default 32
        The side of a window. It shrinks for smaller images.
    """
    return _tally(estimate, truth, (min(window, np.shape(truth)[-2]), min(window, np.shape(truth)[-1]))).uiqi()
