"""Denoising one cube in its spectral subspace."""

import math
from typing import Any

import numpy as np

from pnpframe.core.arrays import Array
from pnpframe.core.denoiser import Denoiser
from pnpframe.core.errors import require
from pnpframe.fusion.estimation.bands import Bands, spectra_of
from pnpframe.fusion.estimation.noise import cube_noise, given_noise
from pnpframe.fusion.estimation.subspace import WhiteSubspace
from pnpframe.fusion.settings import DenoisingSettings
from pnpframe.io.factored import Factored
from pnpframe.io.raster import Raster
from pnpframe.operators.spectral import mix_bands

# Noise is measured on blocks of 2×2.
_FEWEST_PIXELS = 4


def denoise_raster(
    raster: Raster, denoiser: Denoiser, sigma: Any, settings: DenoisingSettings
) -> tuple[Factored, dict[str, Any]]:
    """Whiten the bands, project on the subspace, and denoise the coefficients, whose noise is then white."""
    values = raster.read()
    bands = Bands.of(values, raster.label)
    cube = bands.clean(values, "float32", impute=True)
    count = int(cube.valid.sum())
    require(count >= _FEWEST_PIXELS, f"{raster.label} has too few valid pixels to denoise. Check its nodata value.")
    noise = given_noise(settings.hs.noise if sigma is None else sigma, bands, "The noise level")
    if noise is None:
        noise = cube_noise(cube.values, cube.valid)
    space = WhiteSubspace.of(
        spectra_of(cube.values, cube.valid), noise, rank=settings.subspace.within(len(noise), count)
    )

    scale = settings.scale or bands.peak
    factor = bands.peak / scale
    clean = _checked(denoiser, mix_bands(factor * space.analysis, cube.values), factor * math.sqrt(space.variance))
    pixels = Factored(
        np.where(cube.present, clean, np.nan), bands.with_dead_bands(scale * space.basis), bands.constants
    )

    level = bands.peak * math.sqrt(space.variance)
    levels = bands.with_dead_bands(bands.peak * np.sqrt(noise), dead=level)
    return pixels, {"sigma": level, "rank": len(clean), "scale": scale, "hs_noise": levels.tolist()}


def _checked(denoiser: Denoiser, coefficients: Array, sigma: float) -> Array:
    clean = np.asarray(denoiser(coefficients, sigma), np.float32)
    require(clean.shape == coefficients.shape, f"The denoiser turned shape {coefficients.shape} into {clean.shape}.")
    require(
        np.isfinite(clean).all(), "The denoiser returned values that are not finite. Test it with 'pnpframe verify'."
    )
    return clean
