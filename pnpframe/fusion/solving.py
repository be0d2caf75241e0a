"""Running a method on one window: the same steps for a whole scene, its sample and its tiles."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pnpframe.core.algorithm import Algorithm
from pnpframe.core.arrays import Array
from pnpframe.core.denoiser import Denoiser
from pnpframe.core.errors import require
from pnpframe.fusion.estimation.calibration import Calibration
from pnpframe.fusion.geometry.scene import Scene, Window
from pnpframe.fusion.methods.interface import Estimates, Fused, Learnt, Method, Pair, Run
from pnpframe.fusion.parameters import sensor_parameters
from pnpframe.fusion.settings import FusionSettings


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The user's choices."""

    settings: FusionSettings
    method: Method
    denoiser: Denoiser
    algorithm: Algorithm


@dataclass(frozen=True, kw_only=True)
class Job:
    """All that is needed to solve any window of a scene. It is what a worker is sent."""

    scene: Scene
    calibration: Calibration
    recipe: Recipe
    spatial_norm: float | None = None
    """Of the whole scene, if that is solved in tiles."""
    learnt: Learnt | None = None
    estimates: Estimates | None = None
    """Both from the sample, for its tiles."""


@dataclass(frozen=True, kw_only=True)
class Solution:
    """A method's result on one window, beside the pair that it was given."""

    pair: Pair
    fused: Fused
    basis: Array
    coefficients: Array
    """In the run's dtype, and NaN where an image has no data."""
    estimates: Estimates


def solve_window(job: Job, window: Window, watch: Callable[[Fused], None] | None = None) -> Solution | None:
    """None if the window has no pixel at which both images have data."""
    recipe = job.recipe
    pair, present = make_pair(window, job.calibration, recipe.settings.dtype)
    if not present.any() or (pair.hs_valid is not None and not pair.hs_valid.any()):
        return None

    own = job.estimates.copy() if job.estimates else Estimates(parameters=sensor_parameters(job.scene, job.calibration))
    run = Run(
        settings=recipe.settings,
        denoiser=recipe.denoiser,
        algorithm=recipe.algorithm,
        estimates=own,
        tiled=job.spatial_norm is not None,
        watch=watch,
        learnt=job.learnt,
        spatial_norm=job.spatial_norm,
    )
    fused = recipe.method.fuse(pair, run)
    basis = np.eye(len(pair.hs)) if fused.basis is None else fused.basis
    expected = (len(basis), *pair.grid.shape)
    require(
        fused.coefficients.shape == expected,
        f"The method returned shape {fused.coefficients.shape}, not {expected}. Correct the plugin.",
    )
    coefficients = np.ascontiguousarray(fused.coefficients, recipe.settings.dtype)
    if not present.all():
        coefficients = np.where(present, coefficients, np.nan)
    return Solution(pair=pair, fused=fused, basis=basis, coefficients=coefficients, estimates=own)


def job_for_tiles(job: Job, sample: Solution) -> Job:
    return replace(job, learnt=sample.fused.learnt, estimates=sample.estimates)


def make_pair(window: Window, calibration: Calibration, dtype: str) -> tuple[Pair, Array]:
    """The window in the units that a method sees, and the MS pixels at which both images have data."""
    hs = calibration.hs.clean(window.hs, dtype, impute=True)
    ms = calibration.ms.clean(window.ms, dtype, impute=False)
    response = calibration.response
    hs_factor = calibration.hs.peak / calibration.scale
    ms_factors = hs_factor / response.gains
    sharp = ms.values - response.offsets.astype(dtype)[:, None, None]
    sharp *= ms_factors.astype(dtype)[:, None, None]

    hs_valid = hs.valid & window.usable
    pair = Pair(
        hs=hs.values * hs_factor,
        ms=sharp,
        response=response.matrix,
        grid=window.grid,
        hs_valid=None if hs_valid.all() else hs_valid,
        ms_valid=None if ms.valid.all() else ms.valid,
        hs_noise=calibration.hs_noise * hs_factor**2,
        ms_noise=calibration.ms_noise * ms_factors**2,
        misfit=calibration.agreement.misfit,
    )
    return pair, ms.present & _under_hs_data(window, hs.present)


def _under_hs_data(window: Window, hs_present: Array) -> Array:
    """A shift leaves a margin without HS pixels. It is fused from the MS image unless it borders on nodata."""
    if not window.covered.any():
        return np.zeros(window.grid.shape, bool)
    inward = []
    for size, covered in zip(hs_present.shape, np.nonzero(window.covered), strict=True):
        inward.append(np.clip(np.arange(size), covered.min(), covered.max()))
    return window.grid.nearest(hs_present[np.ix_(*inward)])
