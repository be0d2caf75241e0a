"""The expected error of a method's result on one window."""

import numpy as np

from pnpframe.core.arrays import Array
from pnpframe.fusion.estimation.calibration import Calibration
from pnpframe.fusion.geometry.scene import Window
from pnpframe.fusion.methods.interface import Fused, Pair
from pnpframe.fusion.uncertainty.error_map import WindowError, window_error
from pnpframe.fusion.uncertainty.error_model import ErrorModel, fit_error_model
from pnpframe.fusion.uncertainty.reference import estimate_scene, fit_reference
from pnpframe.fusion.uncertainty.sums import CLEAR_GAIN, ExpectedError


def expected_error(
    fused: Fused,
    *,
    pair: Pair,
    window: Window,
    calibration: Calibration,
    present: Array,
    differs: Array,
    model: ErrorModel | None,
) -> tuple[ExpectedError, ErrorModel]:
    """The error, and the model that it rests on.

    Parameters
    ----------
    fused : Fused
        What the method made of the ``pair``.
    pair, window : Pair, Window
        The images as the method saw them, and as the corrections left them.
    calibration : Calibration
        Of the scene.
    present : array of bool
        The MS pixels at which the result has data.
    differs : array of bool
        The HS pixels at which the two images differ.
    model : ErrorModel or None
        For a tile, that of the scene's sample. Without one, it is fitted to this window.
    """
    reference = model.reference if model else fit_reference(pair)
    estimate = estimate_scene(reference, pair)
    ms_doubt = None if window.ms_doubt is None else window.ms_doubt[calibration.ms.live]
    model = model or fit_error_model(reference, estimate, pair, ms_doubt=ms_doubt)
    # A plugin's result may have holes or be wild. The first have no error to state, and the second an infinite one.
    with np.errstate(over="ignore", invalid="ignore"):
        squares = window_error(
            model, estimate, fused, pair=pair, window=window, scale=calibration.scale, counted=present
        )
        unimproved = _unimproved(squares, pair, differs)
    error = ExpectedError(
        squares=squares,
        present=present & ~np.isnan(squares.result),
        unimproved=unimproved,
        scale=calibration.scale,
        bands=calibration.hs,
    )
    return error, model


def _unimproved(squares: WindowError, pair: Pair, differs: Array) -> Array:
    """Judged on whole HS pixels. Flat ground has no gain either, but there the images do not differ."""
    if not differs.any():
        return np.zeros(pair.grid.shape, bool)
    excess = pair.degrade((squares.result - CLEAR_GAIN * squares.interpolation)[None])[0]
    return pair.grid.nearest(differs & (excess > 0))
