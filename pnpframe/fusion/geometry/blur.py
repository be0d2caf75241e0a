"""The blur of the HS sensor, and its shift to a fraction of a pixel."""

import math
from dataclasses import replace

import numpy as np

from pnpframe.core.arrays import Array
from pnpframe.fusion.geometry.grid import Grid
from pnpframe.fusion.geometry.overlay import Overlay
from pnpframe.operators.psf import FWHM_PER_SIGMA, PSF, bell, from_kernel

# In HS pixels. The search by whole pixels has come this near already.
_SHIFT_BOUNDS = (-1.2, 1.2)
# Logarithms: a width of 0.2 to 3.3 HS pixels, and a power of 1.3 (peaked) to 10 (a box).
_WIDTH_BOUNDS = (-1.6, 1.2)
_POWER_BOUNDS = (-0.4, 1.6)
# A pull towards a round Gaussian, worth this many pixels of evidence. It decides only for pairs that say little.
_ROUNDNESS_PULL = 4
# Content that only one image has is no evidence, however many pixels show it, and a wide blur would hide it. So
# such pairs are also pulled towards the usual blur, one HS pixel wide. It decides only if they share little detail.
_USUAL_PULL = 0.5
# Enough for about a hundredth of an HS pixel; tighter settings only take longer.
_SEARCH = {"eps": 1e-4, "ftol": 1e-5, "maxiter": 40}

# The cost of fitting a free kernel grows with the sixth power of its radius.
_LARGEST_RADIUS = 6
# A kernel whose radius falls short of the ratio by more than this could not hold the blur.
_RADIUS_SHORTFALL = 2
# With fewer values for each tap, the kernel would fit the noise.
_VALUES_PER_TAP = 4
_KERNEL_ROUNDS = 6
# A free kernel must halve the unexplained variance, beyond what its taps would gain by chance.
_FREE_KERNEL_GAIN = 0.7


def fit_bell(overlay: Overlay, *, free_shift: bool, free_blur: bool) -> Grid:
    """The overlay's grid with the shift, and the generalised Gaussian, under which the two images agree best."""
    from scipy.optimize import minimize

    ratio = np.array(overlay.grid.ratio)

    def grid_for(values: Array) -> Grid:
        grid = overlay.grid.moved(values[:2] * ratio) if free_shift else overlay.grid
        if not free_blur:
            return grid
        widths = np.exp(values[-3:-1]) * ratio / FWHM_PER_SIGMA
        return replace(grid, psf=bell(widths[0], widths[1], power=2 * math.exp(values[-1])))

    def cost(values: Array) -> float:
        misfit = overlay.misfit(grid_for(values))
        if not free_blur:
            return misfit
        row_width, column_width, power = values[-3:]
        roundness = _ROUNDNESS_PULL * (power**2 + (column_width - row_width) ** 2) / overlay.count
        usual = _USUAL_PULL * overlay.doubt * (row_width**2 + column_width**2 + power**2)
        return float(misfit + roundness + usual)

    bounds = [_SHIFT_BOUNDS, _SHIFT_BOUNDS] if free_shift else []
    bounds += [_WIDTH_BOUNDS, _WIDTH_BOUNDS, _POWER_BOUNDS] if free_blur else []
    return grid_for(minimize(cost, np.zeros(len(bounds)), method="L-BFGS-B", bounds=bounds, options=_SEARCH).x)


def free_kernel(overlay: Overlay, grid: Grid) -> PSF | None:
    """A kernel of any shape, if it fits far better than the grid's bell, as it does for a slanted or doubled blur."""
    radius = min(round(max(grid.psf.extent(0), grid.psf.extent(1))) + 1, _LARGEST_RADIUS)
    side = 2 * radius + 1
    if overlay.count * len(overlay.ms) < _VALUES_PER_TAP * side**2 or max(grid.ratio) > radius + _RADIUS_SHORTFALL:
        return None
    kernel = _fit_taps(overlay, grid, radius)
    if not kernel.any():
        return None
    free = from_kernel(kernel.reshape(side, side), f"estimated {side}×{side} kernel")
    gain = overlay.misfit(grid) - overlay.misfit(replace(grid, psf=free))
    by_chance = 2 * np.count_nonzero(kernel) / overlay.count
    return free if gain > _FREE_KERNEL_GAIN + by_chance else None


def _fit_taps(overlay: Overlay, grid: Grid, radius: int) -> Array:
    """Alternating least squares: what the HS image predicts of the degraded MS image, then the kernel to match it."""
    point = replace(grid, psf=from_kernel([1.0]))
    places = np.array(list(np.ndindex(2 * radius + 1, 2 * radius + 1)))
    taps = np.array([overlay.degraded(point.moved(radius - place)) for place in places])
    degraded = overlay.degraded(grid)
    for _ in range(_KERNEL_ROUNDS):
        predicted = degraded @ overlay.components @ overlay.components.T
        errors = degraded - predicted
        whiten = np.linalg.inv(np.linalg.cholesky(errors @ errors.T + 1e-9 * overlay.count * np.eye(len(errors))))
        kernel = _nonnegative_fit((whiten @ taps).reshape(len(taps), -1), (whiten @ predicted).ravel())
        degraded = np.tensordot(kernel, taps, 1)
    return kernel


def _nonnegative_fit(design: Array, target: Array) -> Array:
    """``argmin |weights @ design - target|`` over weights of 0 or more, through the small Gram matrix."""
    from scipy.optimize import nnls

    gram = design @ design.T
    root = np.linalg.cholesky(gram + 1e-10 * np.trace(gram) * np.eye(len(gram)))
    weights, _ = nnls(root.T, np.linalg.solve(root, design @ target), maxiter=50 * len(gram))
    return np.asarray(weights)
