"""The shift, blur and boundary of a pair, estimated from how well the degraded MS image predicts the HS image."""

from dataclasses import dataclass, replace

import numpy as np

from pnpframe.core.arrays import Array
from pnpframe.fusion.estimation.comparison import high_pass
from pnpframe.fusion.geometry.blur import fit_bell, free_kernel
from pnpframe.fusion.geometry.evidence import Evidence, gather_evidence
from pnpframe.fusion.geometry.scene import Scene
from pnpframe.fusion.settings import Forward

# In HS pixels, and at most a third of the sample. A wider search meets more chance matches.
_LARGEST_SHIFT = 10
# The search compares a few patterns of detail from each image. Later or weaker ones are mostly noise.
_SEARCHED_COMPONENTS = 6
_PATTERNS = 4
_WEAKEST_PATTERN = 0.02
# A peak counts if it is this many times the median score. Unrelated images reach about 3.
_CLEAR_PEAK = 5

# Blurred MS noise correlates between HS neighbours by up to about this. From there, over this range, the fit
# passes from comparing the images to comparing their details.
_NOISE_SMOOTHNESS = 0.3
_SMOOTHNESS_RAMP = 0.2

# Limits on the border's error, which is about 1 under the right boundary.
_REFLECT_FITS_BELOW = 1.3
_WRAP_MUST_IMPROVE_BY = 1.25
_ERROR_FLOOR = 1e-8  # keeps the error defined for noiseless pairs


@dataclass(frozen=True)
class Registration:
    scene: Scene
    border_error: float | None = None
    """See ``border_error``. None if the boundary was given, or the data plainly chose it."""


def register(candidates: list[Scene], forward: Forward, *, psf_given: bool) -> Registration:
    """Complete each candidate with what was not given, and keep the one that fits best."""
    scenes = [with_shift_and_blur(scene, forward, psf_given=psf_given) for scene in candidates]
    best = scenes[0] if len(scenes) == 1 else min(scenes, key=lambda scene: gather_evidence(scene).misfit())
    return Registration(best) if forward.boundary else _choose_boundary(best)


def with_shift_and_blur(scene: Scene, forward: Forward, *, psf_given: bool) -> Scene:
    free_shift = forward.offset is None
    if free_shift:
        scene = scene.moved(whole_shift(gather_evidence(scene)) * scene.ratio)
    elif psf_given:
        return scene
    evidence = gather_evidence(scene, with_border=forward.boundary is not None)
    grid = fit_bell(evidence, free_shift=free_shift, free_blur=not psf_given)
    if (smoothness := evidence.smoothness(grid)) > _NOISE_SMOOTHNESS:
        # What one image alone shows is mostly smooth, and would outweigh the edges, which carry the geometry.
        evidence = evidence.sharpened(min(1.0, (smoothness - _NOISE_SMOOTHNESS) / _SMOOTHNESS_RAMP))
        grid = fit_bell(evidence, free_shift=free_shift, free_blur=not psf_given)
    shift = np.array([grid.rows[0] - evidence.grid.rows[0], grid.columns[0] - evidence.grid.columns[0]])
    psf = grid.psf if psf_given else free_kernel(evidence, grid) or grid.psf
    return replace(scene.moved(shift), psf=psf)


def whole_shift(evidence: Evidence) -> Array:
    """The shift in HS pixels at which the details of the two images correlate most, if any stands out."""
    valid = evidence.fitted
    reach = np.minimum(_LARGEST_SHIFT, np.array(valid.shape) // 3)
    padded = tuple(valid.shape + reach)
    hs = np.fft.rfft2(_patterns(evidence.hs[:_SEARCHED_COMPONENTS], valid), padded)
    ms = np.fft.rfft2(_patterns(evidence.grid.sampling().apply(evidence.ms), valid), padded)

    correlations = np.fft.irfft2(hs.conj()[:, None] * ms, padded)
    scores = np.roll((correlations**2).sum((0, 1)), reach, (0, 1))[: 2 * reach[0] + 1, : 2 * reach[1] + 1]
    if scores.max() < _CLEAR_PEAK * np.median(scores):
        return np.zeros(2)
    return np.asarray(np.array(np.unravel_index(scores.argmax(), scores.shape)) - reach)


def _patterns(image: Array, valid: Array) -> Array:
    """Orthonormal images that span the strongest details of all bands."""
    details = high_pass(image, valid).reshape(len(image), -1)
    _, strengths, patterns = np.linalg.svd(details, full_matrices=False)
    return np.asarray(patterns[strengths >= _WEAKEST_PATTERN * strengths[0]][:_PATTERNS].reshape(-1, *valid.shape))


def border_error(scene: Scene) -> float | None:
    """The mean squared error of prediction on the border over that inside; None if they cannot be told apart."""
    evidence = gather_evidence(scene)
    border, interior = evidence.border, evidence.fitted
    if not border.any() or (border & interior).any():
        return None

    # Predict the degraded MS image from the HS components, fitting on the interior only.
    regressors = np.concatenate([evidence.hs, np.ones_like(evidence.hs[:1])])
    degraded = evidence.grid.sampling().apply(evidence.ms)
    weights = np.linalg.lstsq(regressors[:, interior].T, degraded[:, interior].T)[0]
    errors = (degraded - np.tensordot(weights.T, regressors, 1)) ** 2 + _ERROR_FLOOR
    return float(np.mean(errors[:, border].mean(1) / errors[:, interior].mean(1)))


def _choose_boundary(scene: Scene) -> Registration:
    """Keep ``reflect``, unless it does not fit and ``wrap`` plainly fits better."""
    reflect = border_error(scene)
    if reflect is not None and reflect >= _REFLECT_FITS_BELOW and scene.periodic(0) and scene.periodic(1):
        periodic = replace(scene, boundary="wrap")
        wrap = border_error(periodic)
        if wrap is not None and wrap < reflect / _WRAP_MUST_IMPROVE_BY:
            return Registration(periodic)
    return Registration(scene, reflect)
