"""Judging a method at full scale, by how well it predicts the detail of an MS band that it was not given."""

import math

import numpy as np

from pnpframe.core.arrays import Array
from pnpframe.fusion.estimation.comparison import centred, smoothed

# In HS pixels: the Gaussian that parts detail from background, and the margin that is not scored.
_BACKGROUND = 1.5
_MARGIN = 3
# The withheld band may have a tone curve. The best of these powers counts.
_GAMMAS = (1, 1.5, 2.2, 3)
_FEWEST_SAMPLES = 16
_STEPS_PER_BAND = 100


def band_to_withhold(ms: Array) -> int | None:
    """The second of the bands that vary, which is green in most images. None if there is only one."""
    flat = ms.reshape(len(ms), -1)
    varying = np.flatnonzero(np.fmax.reduce(flat, 1) > np.fmin.reduce(flat, 1))
    return int(varying[1]) if len(varying) > 1 else None


def withheld_score(fused: Array, withheld: Array, *, ratio: float) -> float | None:
    """``10 log10(var(d) / var(d - d'))``, for the detail d of the ``withheld`` band and d' of its prediction.

    That is a sum of the ``fused`` bands with weights of 0 or more. They are fitted to the backgrounds alone, which the
    HS image fixes. It is None if too few pixels have data.
    """
    from scipy.optimize import nnls

    fused = fused[np.isfinite(fused).any((1, 2))]
    known = np.isfinite(withheld) & np.isfinite(fused).all(0)
    margin, step = round(_MARGIN * ratio), round(ratio)
    inner, sampled = np.zeros((2, *known.shape), bool)
    inner[margin:-margin, margin:-margin] = sampled[margin:-margin:step, margin:-margin:step] = True
    inner, sampled = inner & known, sampled & known
    if not len(fused) or sampled.sum() < _FEWEST_SAMPLES:
        return None

    def background(band: Array) -> Array:
        return smoothed(np.where(known, band, 0).astype(np.float64), _BACKGROUND * ratio, known)

    spectra = centred(np.array([background(band)[sampled] for band in fused]))
    scale = np.abs(spectra).max() or 1  # the tolerance of nnls depends on the units
    spectra /= scale
    levels = withheld - min(withheld[known].min(), 0)
    levels /= levels[known].max() or 1
    scores = []
    for gamma in _GAMMAS:
        band = np.where(known, levels, 0) ** gamma
        smooth = background(band)
        response, _ = nnls(spectra.T, smooth[sampled] - smooth[sampled].mean(), maxiter=_STEPS_PER_BAND * len(spectra))
        predicted = np.tensordot((response / scale).astype(fused.dtype), fused, 1)
        detail = (band - smooth)[inner]
        missed = detail - (predicted - background(predicted))[inner]
        scores.append(10 * math.log10((detail.var() + 1e-30) / (missed.var() + 1e-30)))
    return max(scores)
