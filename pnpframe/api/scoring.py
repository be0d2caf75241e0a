"""Scoring against a truth."""

from typing import Any

from pnpframe.api.inputs import open_image, tell_notes
from pnpframe.core.errors import require
from pnpframe.core.threads import limit_threads
from pnpframe.io.layout import with_band_axis
from pnpframe.io.raster import Raster
from pnpframe.metrics import UIQI_WINDOW, Tally

_BLOCK = 256


def matching(truth: Raster, shape: tuple[int, int, int]) -> Raster:
    if truth.shape != shape and truth.bare and with_band_axis(truth, 0).shape == shape:
        truth = with_band_axis(truth, 0)
    sizes = ["{1}×{2}×{0}".format(*size) for size in (truth.shape, shape)]
    require(truth.shape == shape, f"{truth.label} is {sizes[0]} but the estimate is {sizes[1]}. Crop them to one size.")
    return truth


def score(estimate: Raster, truth: Raster, ratio: float, peak: float | None = None) -> dict[str, float]:
    bands, rows, columns = estimate.shape
    tally = Tally(bands, (min(UIQI_WINDOW, rows), min(UIQI_WINDOW, columns)))
    for down, across in estimate.blocks(_BLOCK):
        window = [slice(part.start, part.stop + UIQI_WINDOW - 1) for part in (down, across)]
        tally.add(estimate.read(*window), truth.read(*window), (_BLOCK, _BLOCK))
    scores = {"psnr": tally.psnr(peak), "rmse": tally.rmse(), "sam": tally.sam(), "ergas": tally.ergas(ratio)}
    return scores | {"uiqi": tally.uiqi(), "peak": peak or tally.peak}


def evaluate(estimate: Any, truth: Any, ratio: float, *, peak: float | None = None) -> dict[str, float]:
    """PSNR, RMSE, SAM, ERGAS and UIQI over the pixels that both cubes have, and the ``peak`` that PSNR used.

    Parameters
    ----------
    estimate, truth : path, Result, xarray.DataArray, or array of shape (rows, columns, bands)
        Two cubes of one size.
    ratio : float
        MS pixels per HS pixel, which ERGAS needs.
    peak : float, optional
        For PSNR. Default: the truth's largest magnitude.

    Examples
    --------
    >>> import numpy as np, pnpframe
    >>> truth = np.ones((8, 8, 3))
    >>> round(pnpframe.evaluate(truth + 0.1, truth, ratio=4)["psnr"], 6)
    20.0
    """
    require(ratio >= 1, f"The ratio is MS pixels per HS pixel, at least 1, not {ratio}.")
    require(peak is None or peak > 0, f"The peak must be positive, not {peak}.")
    fused = open_image(estimate, "the estimate")
    reference = matching(open_image(truth, "the truth"), fused.shape)
    tell_notes(fused, reference)
    with limit_threads(None):
        return score(fused, reference, ratio, peak)
