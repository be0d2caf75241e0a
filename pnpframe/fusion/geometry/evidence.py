"""A bounded sample of a scene, on which a geometry can be scored."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pnpframe.core.arrays import Array
from pnpframe.fusion.estimation.bands import Bands, spectra_of
from pnpframe.fusion.estimation.comparison import centred, comparable, neighbour_correlation, neighbour_mean
from pnpframe.fusion.estimation.noise import cube_noise, image_noise
from pnpframe.fusion.estimation.subspace import LARGEST_RANK, principal_axes
from pnpframe.fusion.geometry.grid import Grid
from pnpframe.fusion.geometry.scene import Scene

# The sample is 2×2 windows of about this many MS pixels a side, within these limits in HS pixels.
# A larger one pins the blur down better, and every step of the fit takes longer.
_WINDOWS = 2
_WINDOW_SIDE = 200
_HS_SIDES = (24, 50)
# The border is left out of the fit, since the boundary is not known yet, unless less than this share would remain.
_LEAST_INTERIOR = 0.4
# With fewer pixels for each HS component, the components would explain any image.
_PIXELS_PER_COMPONENT = 8
# The share of the MS noise that is topped up. It is below 1 because texture inflates the estimate of that noise.
_NOISE_TOP_UP = 0.8
# No usual blur keeps more of white noise than this, over the area of an HS pixel.
_LARGEST_ENERGY = 2


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """Leading HS components, the MS image, and the HS pixels at which to compare them."""

    hs: Array
    ms: Array
    ms_noise: Array
    grid: Grid
    fitted: Array
    border: Array
    components: Array
    """An orthonormal basis of the centred HS components at the fitted pixels."""
    sharpening: float = 0.0
    """Both images are compared less this multiple of the mean of each pixel's neighbours."""

    @property
    def count(self) -> int:
        return len(self.components)

    def degraded(self, grid: Grid) -> Array:
        """The MS image as ``grid`` samples it at the fitted pixels, centred."""
        return self._compared(grid.sampling().apply(self.ms))

    def _compared(self, image: Array) -> Array:
        if self.sharpening:
            image = image - self.sharpening * neighbour_mean(image, self.fitted)
        return centred(image[:, self.fitted])

    def sharpened(self, amount: float) -> "Evidence":
        sharpened = replace(self, sharpening=amount)
        return replace(sharpened, components=np.linalg.qr(sharpened._compared(self.hs).T)[0])

    def smoothness(self, grid: Grid) -> float:
        """How far the errors of prediction under ``grid`` are shared by neighbours: 0 for noise, 1 for content."""
        degraded = self.degraded(grid)
        errors = np.zeros((len(degraded), *self.fitted.shape))
        errors[:, self.fitted] = degraded - degraded @ self.components @ self.components.T
        return float(np.mean(neighbour_correlation(errors, self.fitted)))

    def misfit(self, grid: Grid | None = None) -> float:
        """``sum log(1 - rho^2)`` over the canonical correlations of the HS and the degraded MS image."""
        spatial = (grid or self.grid).sampling()
        degraded = self._compared(spatial.apply(self.ms))
        # A wider blur also averages more noise away. Topping that noise up keeps the width unbiased.
        spare = max(0, _LARGEST_ENERGY / math.prod(self.grid.ratio) - spatial.energy) * self.count
        spare *= 1 + self.sharpening**2 / 4  # the noise of four neighbours comes in too
        total = degraded @ degraded.T + np.diag(_NOISE_TOP_UP * spare * self.ms_noise + 1e-9 * self.count)
        explained = degraded @ self.components
        return float(np.linalg.slogdet(total - explained @ explained.T)[1] - np.linalg.slogdet(total)[1])


def gather_evidence(scene: Scene, *, with_border: bool = False) -> Evidence:
    side = int(np.clip(round(_WINDOW_SIDE / max(scene.ratio)), *_HS_SIDES))
    window = scene.sample(_WINDOWS, side)
    hs = Bands.of(window.hs, scene.hs.label).clean(window.hs, "float64", impute=True)
    ms = Bands.of(window.ms, scene.ms.label).clean(window.ms, "float64", impute=False)
    valid = comparable(window, scene, hs_valid=hs.valid, ms_valid=ms.valid)
    interior = valid & ~window.border
    fitted = valid if with_border or interior.sum() < _LEAST_INTERIOR * valid.sum() else interior

    components = _leading_components(hs.values, valid=hs.valid, fitted=fitted)
    sharp = ms.values / (ms.values.std((1, 2), keepdims=True) + 1e-30)
    return Evidence(
        hs=components,
        ms=sharp,
        ms_noise=image_noise(sharp, ms.valid),
        grid=window.grid,
        fitted=fitted,
        border=valid & window.border,
        components=np.linalg.qr(centred(components[:, fitted]).T)[0],
    )


def _leading_components(hs: Array, *, valid: Array, fitted: Array) -> Array:
    white = hs / np.sqrt(cube_noise(hs, valid))[:, None, None]  # or absorption bands would lead the components
    _, axes = principal_axes(centred(spectra_of(white, fitted)))
    count = max(1, min(LARGEST_RANK, fitted.sum() // _PIXELS_PER_COMPONENT))
    return np.tensordot(axes[:count], white, 1)
