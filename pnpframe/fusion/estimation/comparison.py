"""Comparing the two images on the HS grid."""

import numpy as np

from pnpframe.core.arrays import Array
from pnpframe.core.errors import require
from pnpframe.fusion.geometry.scene import Scene, Window

# The share of an HS pixel's footprint that may lack MS data. The limit rises from the first to the second only as
# far as is needed to keep a tenth of the pixels, as when the MS image has scattered holes.
_LACKING = (0.02, 0.5)
_KEPT_SHARE = 0.1
# A shift, a blur and a gain cannot be fitted to fewer.
_FEWEST_PIXELS = 6


def comparable(window: Window, scene: Scene, *, hs_valid: Array, ms_valid: Array) -> Array:
    """The valid HS pixels under which the MS image is valid too."""
    valid = hs_valid & window.usable
    if valid.any() and not ms_valid.all():
        lacking = np.abs(window.grid.sampling().apply((~ms_valid)[None].astype(np.float32))[0])
        valid &= lacking <= np.clip(np.quantile(lacking[valid], _KEPT_SHARE), *_LACKING)
    require(
        valid.sum() >= _FEWEST_PIXELS,
        f"{scene.hs.label} and {scene.ms.label} have almost no valid pixel in common. "
        "Check their nodata values, their masks and forward.offset.",
    )
    return np.asarray(valid)


def centred(spectra: Array) -> Array:
    return np.asarray(spectra - spectra.mean(1, keepdims=True))


def high_pass(x: Array, valid: Array) -> Array:
    """Each pixel less the mean of its four neighbours, and 0 wherever one of them is not valid."""
    padded = np.pad(np.where(valid, x, np.nan), ((0, 0), (1, 1), (1, 1)), "edge")
    around = padded[:, :-2, 1:-1] + padded[:, 2:, 1:-1] + padded[:, 1:-1, :-2] + padded[:, 1:-1, 2:]
    return np.asarray(np.nan_to_num(padded[:, 1:-1, 1:-1] - around / 4))


def detail_correlation(first: Array, second: Array, valid: Array) -> float:
    """The correlation of the two images' details, in the band in which it is highest."""
    a = high_pass(first, valid)
    b = high_pass(second, valid)
    energies = np.sum(a * a, (1, 2)) * np.sum(b * b, (1, 2))
    return float(np.max(np.sum(a * b, (1, 2)) / np.sqrt(energies + 1e-60)))
