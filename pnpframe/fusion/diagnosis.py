"""How well a result and the model fit the inputs. It needs no truth."""

import math
from dataclasses import dataclass

import numpy as np

from pnpframe.core.errors import warn
from pnpframe.fusion.estimation.bands import spectra_of
from pnpframe.fusion.estimation.calibration import Calibration
from pnpframe.fusion.solving import Solution

# Details of one scene correlate by more than this. Noise lowers the correlation, but then the model still fits.
_SAME_SCENE = 0.4
_SAME_SCENE_IF_MODEL_FITS = 0.25


@dataclass(frozen=True, kw_only=True)
class Quality:
    """A residual is the RMS difference between an input and what the result predicts of it."""

    model_fit: float
    hs_residual: float
    ms_residual: float
    hs_residual_over_noise: float
    ms_residual_over_noise: float


def diagnose(calibration: Calibration, solution: Solution) -> Quality:
    """Measure the residuals, and warn if the two images disagree."""
    _warn_of_misfit(calibration)
    pair, coefficients = solution.pair, solution.fused.coefficients
    predicted_hs = solution.basis.T @ spectra_of(pair.degrade(coefficients), pair.hs_valid)
    predicted_ms = pair.response @ solution.basis.T @ spectra_of(coefficients, pair.ms_valid)
    hs = np.mean((predicted_hs - spectra_of(pair.hs, pair.hs_valid)) ** 2, 1)
    ms = np.mean((predicted_ms - spectra_of(pair.ms, pair.ms_valid)) ** 2, 1)
    ms_units = calibration.response.gains * calibration.ms.peak * calibration.scale / calibration.hs.peak
    return Quality(
        model_fit=calibration.agreement.model_fit,
        hs_residual=calibration.scale * math.sqrt(hs.mean()),
        ms_residual=math.sqrt(np.mean(ms * ms_units**2)),
        hs_residual_over_noise=math.sqrt(np.mean(hs / pair.hs_noise)),
        ms_residual_over_noise=math.sqrt(np.mean(ms / pair.ms_noise)),
    )


def _warn_of_misfit(calibration: Calibration) -> None:
    agreement, correlation = calibration.agreement, calibration.correlation
    if correlation < (_SAME_SCENE if agreement.poor else _SAME_SCENE_IF_MODEL_FITS):
        warn(
            f"The two images do not seem to show the same scene: their details correlate by only {correlation:.2f}. "
            "Check the files, their overlap and their orientation; the result is not to be trusted."
        )
    elif agreement.poor:
        warn(
            f"The two images disagree {agreement.model_fit:.1f} times more than their noise explains, which is usual "
            "for real pairs. If you gave a response, PSF or offset, check it or leave it out."
        )
