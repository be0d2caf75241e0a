"""The shift, blur and boundary of a pair, estimated from how well the degraded MS image predicts the HS image."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from pnpframe.core.arrays import Array
from pnpframe.fusion.estimation.comparison import high_pass, smoothed
from pnpframe.fusion.geometry.alignment import refuse_sizes
from pnpframe.fusion.geometry.blur import fit_bell, free_kernel
from pnpframe.fusion.geometry.chance import chi_square_bound, chi_square_median
from pnpframe.fusion.geometry.grid import Grid
from pnpframe.fusion.geometry.orientation import Orientation
from pnpframe.fusion.geometry.overlay import Overlay, is_wide, overlay_of
from pnpframe.fusion.geometry.scene import Scene
from pnpframe.fusion.geometry.upright import searched
from pnpframe.fusion.settings import Forward
from pnpframe.operators.filters import relative_eigh
from pnpframe.operators.psf import as_psf

AnyScene = TypeVar("AnyScene", bound=Scene)

LARGEST_SHIFT = 10
"""In HS pixels, and at most a third of the sample. A wider search meets more chance matches."""

# The search compares a few patterns of detail from each image. Later or weaker ones are mostly noise.
_SEARCHED_COMPONENTS = 6
_PATTERNS = 4
_WEAKEST_PATTERN = 0.02
# In HS pixels. If the finest detail does not match, as under a wide blur, the images are smoothed.
_SEARCHED_WIDTHS = (0.0, 1.5)
# Images match as they are if their best patterns of detail share the first of these parts of their variance, or the
# second if the match is this multiple of what chance gives. A small image can reach 0.6 in a wrong place.
_MATCHED_FROM = (0.8, 0.3)
_BEYOND_DOUBT = 4.0
# Another orientation or scale must explain this multiple of what the given one does, in log-likelihood.
_BETTER_BY = 2.0
# So many pixels share one independent value of the finest detail.
_PIXELS_PER_VALUE = 2

# Blurred MS noise correlates between HS neighbours by up to about this. From there, over this range, the fit
# passes from comparing the images to comparing their details.
_NOISE_SMOOTHNESS = 0.3
_SMOOTHNESS_RAMP = 0.2
# A wide blur must then leave a third less unexplained than a usual one, as a logarithm.
_WIDE_BLUR_GAIN = 0.4

# Limits on the border's error, which is about 1 under the right boundary.
_REFLECT_FITS_BELOW = 1.3
_WRAP_MUST_IMPROVE_BY = 1.5
_DROP_BORDER_FROM = 20.0  # below it, the data of those pixels are worth more than the harm that they do
_ERROR_FLOOR = 1e-8  # keeps the error defined for noiseless pairs


def register(candidates: list[Scene], forward: Forward, *, psf_given: bool) -> Scene:
    """Complete each candidate with what was not given, and keep the one that fits best."""

    def completed(scene: Scene) -> _Registered:
        return _registered(
            scene, free_shift=forward.offset is None, free_blur=not psf_given, with_border=forward.boundary is not None
        )

    found = [completed(scene) for scene in candidates]
    index = 0 if len(found) == 1 else int(np.argmin([overlay_of(each.scene).misfit() for each in found]))
    start, best = candidates[index], found[index]
    may_search = not start.on_map and forward.offset is None
    may_search &= forward.orientation is None or start.orientation != Orientation()
    if may_search and not best.match.is_close and (turned := searched(start, forward)):
        other = completed(turned if psf_given else replace(turned, psf=as_psf("gaussian", turned.ratio)))
        if other.match.beyond_chance and other.match.significance > _BETTER_BY * best.match.significance:
            best = other
    if forward.orientation is None and start.turned and not best.match.beyond_chance:  # only the sizes suggested it
        refuse_sizes(start.turned.source, start.ms, forward.ratio)
    return best.scene if forward.boundary else with_boundary(best.scene)


@dataclass(frozen=True)
class Match:
    """How well two details agree: Wilks' statistic over what chance gives, and whether a search is needless."""

    significance: float
    is_close: bool

    @classmethod
    def of(cls, overlay: Overlay, grid: Grid) -> "Match":
        details = overlay.at_scale_of(grid)
        left, total = details.scatters(details.degraded(grid), grid)
        unexplained = np.clip(relative_eigh(left, total)[0], 1e-12, 1)
        values = overlay.count / max(_PIXELS_PER_VALUE, 2 * np.pi * details.passband**2)
        freedom = max(values - len(overlay.hs) - len(overlay.ms) / 2, 0)  # less what the regression takes up
        by_chance = chi_square_bound(len(overlay.hs) * len(overlay.ms), trials=1)
        significance = float(-freedom * np.log(unexplained).sum() / by_chance)
        needed = _MATCHED_FROM[significance > _BEYOND_DOUBT]
        return cls(significance, is_close=1 - unexplained.min() > needed and not is_wide(grid))

    @property
    def beyond_chance(self) -> bool:
        return self.significance > 1


@dataclass(frozen=True)
class _Registered:
    scene: Scene
    match: Match


def with_shift_and_blur(scene: Scene, *, free_shift: bool, free_blur: bool, with_border: bool = False) -> Scene:
    return _registered(scene, free_shift=free_shift, free_blur=free_blur, with_border=with_border).scene


def _registered(scene: Scene, *, free_shift: bool, free_blur: bool, with_border: bool) -> _Registered:
    if not (free_shift or free_blur):
        return _Registered(scene, Match(np.inf, is_close=True))
    moved = scene
    overlay = overlay_of(scene, with_border=with_border and not free_shift)
    if free_shift and ((shift := whole_shift(overlay)).any() or with_border):
        moved = scene.registered(shift * scene.ratio)
        overlay = overlay_of(moved, with_border=with_border)
    overlay, grid = refitted(overlay, free_shift=free_shift, free_blur=free_blur)
    match = Match.of(overlay, grid)
    if free_shift and not match.beyond_chance:  # a shift that is no better than chance is not applied
        return (
            _registered(scene, free_shift=False, free_blur=free_blur, with_border=with_border)
            if free_blur
            else _Registered(scene, match)
        )
    psf = (free_kernel(overlay, grid) if free_blur else None) or grid.psf
    return _Registered(replace(moved.registered(grid.offset - overlay.grid.offset), psf=psf), match)


def refitted(overlay: Overlay, *, free_shift: bool, free_blur: bool) -> tuple[Overlay, Grid]:
    """The grid that fits best, and the overlay as it was compared for that."""
    fit = partial(fit_bell, free_shift=free_shift, free_blur=free_blur)
    grid = fit(overlay)
    if (smoothness := overlay.smoothness(grid)) <= _NOISE_SMOOTHNESS:
        return overlay, grid
    # What one image alone shows is mostly smooth, and would outweigh the edges, which carry the geometry.
    details = overlay.sharpened(min(1.0, (smoothness - _NOISE_SMOOTHNESS) / _SMOOTHNESS_RAMP))
    usual = fit(details)
    if not is_wide(grid):
        return details, usual
    # Either the blur is wide, or a wide one only hides that content. The detail at its own scale tells which.
    coarse = overlay.at_scale_of(grid)
    wide = fit(coarse)
    gains = coarse.misfit(usual) - coarse.misfit(wide) > _WIDE_BLUR_GAIN and Match.of(overlay, wide).beyond_chance
    return (coarse, wide) if gains or not free_blur else (details, usual)


def whole_shift(overlay: Overlay) -> Array:
    """The shift in HS pixels at which the details of the two images correlate most, if any stands out."""
    valid = overlay.fitted
    reach = np.minimum(LARGEST_SHIFT, np.array(valid.shape) // 3)
    padded = tuple(valid.shape + reach)
    images = overlay.hs[:_SEARCHED_COMPONENTS], overlay.grid.degrade(overlay.ms)
    for width in _SEARCHED_WIDTHS:
        hs, ms = (np.fft.rfft2(_patterns(image, valid, width), padded) for image in images)
        correlations = np.fft.irfft2(hs.conj()[:, None] * ms, padded)
        scores = np.roll((correlations**2).sum((0, 1)), reach, (0, 1))[: 2 * reach[0] + 1, : 2 * reach[1] + 1]
        freedom = len(hs) * len(ms)
        by_chance = chi_square_bound(freedom, trials=scores.size) / chi_square_median(freedom) * np.median(scores)
        if scores.max() > by_chance:
            return np.asarray(np.array(np.unravel_index(scores.argmax(), scores.shape)) - reach)
    return np.zeros(2)


def _patterns(image: Array, valid: Array, width: float) -> Array:
    """Orthonormal images that span the strongest details of all bands, after smoothing by this ``width``."""
    details = high_pass(smoothed(image, width, valid) if width else image, valid).reshape(len(image), -1)
    _, strengths, patterns = np.linalg.svd(details, full_matrices=False)
    return np.asarray(patterns[strengths >= _WEAKEST_PATTERN * strengths[0]][:_PATTERNS].reshape(-1, *valid.shape))


def border_errors(scene: Scene) -> Array | None:
    """The squared error of prediction at each border pixel, over the mean inside; None if they cannot be told apart."""
    overlay = overlay_of(scene)
    border, interior = overlay.border, overlay.fitted
    if not border.any() or (border & interior).any():
        return None

    # Predict the degraded MS image from the HS components, fitting on the interior only.
    regressors = np.concatenate([overlay.hs, np.ones_like(overlay.hs[:1])])
    degraded = overlay.grid.degrade(overlay.ms)
    weights = np.linalg.lstsq(regressors[:, interior].T, degraded[:, interior].T)[0]
    errors = (degraded - np.tensordot(weights.T, regressors, 1)) ** 2 + _ERROR_FLOOR
    return np.asarray(np.mean(errors[:, border] / errors[:, interior].mean(1, keepdims=True), 0))


def with_boundary(scene: AnyScene) -> AnyScene:
    """Keep ``reflect``, unless ``wrap`` plainly fits better. If neither fits at all, leave the border out."""
    scene = replace(scene, boundary="reflect", trust_border=True)
    reflect = border_errors(scene)
    if reflect is None or reflect.mean() < _REFLECT_FITS_BELOW:
        return scene
    if scene.periodic(0) and scene.periodic(1):
        periodic = replace(scene, boundary="wrap")
        wrap = border_errors(periodic)
        # A few pixels under a cloud or in a warped corner can sway the mean, so the typical pixel must gain as much.
        if wrap is not None and all(
            average(wrap) < average(reflect) / _WRAP_MUST_IMPROVE_BY for average in (np.mean, _typical)
        ):
            return periodic
    return replace(scene, trust_border=bool(reflect.mean() < _DROP_BORDER_FROM))


def _typical(errors: Array) -> float:
    return float(np.exp(np.log(errors).mean()))
