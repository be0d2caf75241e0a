"""The sums behind the metrics, so that a cube can be scored block by block."""

import math

import numpy as np

from pnpframe.core.arrays import Array
from pnpframe.core.errors import require
from pnpframe.core.threads import split

UIQI_WINDOW = 32
# Wang, Bovik, Sheikh and Simoncelli, 2004.
_SSIM_RADIUS = 5
_SSIM_WIDTH = 1.5
_SSIM_FLOORS = (0.01, 0.03)


class Tally:
    """UIQI is summed if it has a ``window``, and SSIM if it has a peak."""

    def __init__(self, bands: int, window: tuple[int, int] | None = None, ssim_peak: float | None = None) -> None:
        self.window = window
        self.ssim_peak = ssim_peak
        self.similarity, self.similarity_windows = np.zeros((2, bands))
        self.count, self.squares, self.total, self.quality, self.windows = np.zeros((5, bands))
        self.angles, self.pixels, self.peak = 0.0, 0, 0.0

    def add(self, estimate: Array, truth: Array, core: tuple[int, int] | None = None) -> "Tally":
        """Count the first ``core`` rows and columns. The rest only completes the windows that start there."""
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
                if self.ssim_peak:
                    similarities = _window_similarities(f, z, valid, self.ssim_peak)[own]
                    self.similarity[band] += np.nansum(similarities)
                    self.similarity_windows[band] += np.isfinite(similarities).sum()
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
        return _mean_of_bands(self.quality, self.windows)

    def ssim(self) -> float:
        return _mean_of_bands(self.similarity, self.similarity_windows)

    def by_band(self, peak: float) -> dict[str, list[float]]:
        """NaN for a band without data."""
        with np.errstate(divide="ignore", invalid="ignore"):
            errors = np.sqrt(self.squares / self.count)
            scores = {
                "psnr": 20 * np.log10(peak / errors),
                "rmse": errors,
                "uiqi": self.quality / self.windows,
                "ssim": self.similarity / self.similarity_windows,
            }
        return {name: values.tolist() for name, values in scores.items()}


def largest_magnitude(values: Array) -> float:
    return float(np.fmax.reduce(np.abs(values), None, initial=0))


def _mean_of_bands(sums: Array, counts: Array) -> float:
    used = counts > 0
    return float(np.mean(sums[used] / counts[used])) if used.any() else math.nan


def _window_similarities(f: Array, z: Array, valid: Array, peak: float) -> Array:
    """For each window that lies inside the image, by its top left pixel."""
    from scipy.ndimage import gaussian_filter

    def mean(x: Array) -> Array:
        inside = np.s_[_SSIM_RADIUS:-_SSIM_RADIUS]
        return np.asarray(gaussian_filter(x, _SSIM_WIDTH, radius=_SSIM_RADIUS)[inside, inside])

    level_floor, spread_floor = (np.multiply(_SSIM_FLOORS, peak)) ** 2
    mean_f, mean_z = mean(f), mean(z)
    level = mean_f**2 + mean_z**2
    spread = mean(f * f + z * z) - level
    covariance = mean(f * z) - mean_f * mean_z
    similarity = (2 * mean_f * mean_z + level_floor) * (2 * covariance + spread_floor)
    similarity /= (level + level_floor) * (spread + spread_floor)
    return similarity if valid.all() else np.where(mean((~valid).astype(float)) > 0, np.nan, similarity)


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
