"""Clouds, their shadows and changed ground: places where the two images show different things."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pnpframe.core.arrays import Array
from pnpframe.fusion.corrections.framework.evidence import Evidence, regression, whitening
from pnpframe.fusion.corrections.framework.fields import Block, Field, mosaic
from pnpframe.fusion.corrections.framework.interface import Correction
from pnpframe.fusion.estimation.bands import filled
from pnpframe.fusion.estimation.comparison import smoothed
from pnpframe.fusion.estimation.subspace import principal_axes
from pnpframe.fusion.geometry.grid import Grid
from pnpframe.fusion.geometry.scene import Window
from pnpframe.operators.filters import local_maximum
from pnpframe.operators.spectral import mix_bands

# The relation is first fitted to this share of the pixels, those that suit it best, so a third may be anything.
_TRIMMED_TO = 0.65
_TRIMMING_ROUNDS = 6
# The first fit leaves out the brightest and the darkest of either image, where clouds and shadows are.
_MIDDLE = (0.1, 0.85)
# Errors are mean squares over the bands, in units of their usual size. A pixel is suspect above the first, or above
# the second if it is beside such a pixel.
_SEED = 25.0
_EXTENT = 5.0
_READMISSION_ROUNDS = 3
# A rare material, haze or a band that the HS image lacks is predicted badly too, but its edges are in both images.
# So a patch is let off if, in any band, the details differ by less than this multiple of the share by which they do
# elsewhere, within these limits.
_DETAIL_FACTOR = 5.0
_DETAIL_SHARES = (0.03, 0.25)
# It is also let off if this share of the strongest pattern of detail is common, over enough pixels to rule out chance.
_SAME_EDGES = 0.85
_SMALLEST_PATCH = 10
# An HS pixel beside a cloud sees it faintly, though the MS pixels under it are clear. They keep their detail if its
# error is below this share of its worst neighbour's.
_RIM = 0.25
# The search is made if the worst error of a plain regression is this large. Noise stays below it.
_SCREEN = 5.0
# Each step brings the replaced MS pixels closer to what the HS image shows.
_FILLING_STEPS = 3


@dataclass(frozen=True)
class Predictor:
    """Takes the HS image to the degraded MS image, for all bands of both and in their own units."""

    matrix: Array
    offsets: Array


@dataclass(frozen=True, kw_only=True)
class Outliers(Correction):
    """Where the images disagree, the MS image is replaced by what the HS image predicts, which has no detail.

    Parameters
    ----------
    flagged : Field
        1 at the HS pixels that disagree.
    predictors : tuple of (Field, Predictor)
        For each block that was fitted, its flags and the relation that held elsewhere in it.
    """

    flagged: Field
    predictors: tuple[tuple[Block, Predictor], ...]

    order = 70
    worth = 0.8
    local = True
    _turn = 60
    _sets_aside = True

    @classmethod
    def fit(cls, evidence: Evidence) -> Self | None:
        if not (evidence.predicts_ms or evidence.forced):
            return None
        search = _Search(evidence)
        if not evidence.forced and search.errors(evidence.train).usual.max() < _SCREEN:
            return None
        kept = search.trimmed()
        for _ in range(_READMISSION_ROUNDS):
            fit = search.errors(kept)
            kept = evidence.train & ~_suspect(fit.usual)
        if not _suspect(fit.usual).any() or not (flagged := search.patches(fit)).any():
            return None
        field = Field.on(evidence.window, flagged[None])
        final = search.errors(evidence.train & ~flagged if (evidence.train & ~flagged).sum() >= kept.sum() else kept)
        return cls(flagged=field, predictors=((field.block, search.predictor(final)),))

    @classmethod
    def misfit(cls, evidence: Evidence, pixels: Array) -> float:
        return evidence.unexplained(pixels & evidence.valid)

    @classmethod
    def merged(cls, parts: Sequence[Self], blocks: Sequence[Block]) -> Self:
        shares = mosaic([part.flagged for part in parts], blocks, elsewhere=(0,))
        predictors = tuple(entry for part in parts for entry in part.predictors)
        return cls(flagged=Field(shares.values > 0.25, shares.origin), predictors=predictors)

    def apply(self, window: Window) -> Window:
        flagged = self.flagged.within(window)[0]
        return replace(window, disagrees=flagged if window.disagrees is None else flagged | window.disagrees)

    def _finish(self, window: Window) -> Window:
        if window.disagrees is None or not window.disagrees.any():
            return window
        from scipy import ndimage

        grid = window.grid
        hs, _ = filled(window.hs)
        ms, _ = filled(window.ms)
        expected = self._expected(window, hs)
        spreads = np.ptp(ms, (1, 2), keepdims=True)
        errors = np.linalg.norm((grid.degrade(ms) - expected) / np.where(spreads > 0, spreads, np.inf), axis=0)
        rim = (errors < _RIM * local_maximum(errors)) & ~ndimage.binary_erosion(window.disagrees, border_value=1)
        replaced, levelled = (_faded(grid, mask) for mask in (window.disagrees & ~rim, window.disagrees))
        ms += replaced * (grid.upsample(expected) - ms)
        for _ in range(_FILLING_STEPS):
            ms += levelled * grid.upsample((expected - grid.degrade(ms)) * window.disagrees)
        return replace(window, ms=np.where(np.isnan(window.ms), np.nan, ms).astype(window.ms.dtype))

    def _expected(self, window: Window, hs: Array) -> Array:
        """Each block's own prediction, since each has its own light."""
        own = Field.on(window, hs)
        parts = []
        for block, predictor in self.predictors:
            rows, columns = (
                slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(block, own.block, strict=True)
            )
            if rows.start < rows.stop and columns.start < columns.stop:
                values = hs[:, rows.start - own.origin[0] : rows.stop - own.origin[0]]
                values = values[:, :, columns.start - own.origin[1] : columns.stop - own.origin[1]]
                expected = np.tensordot(predictor.matrix, values, 1) + predictor.offsets[:, None, None]
                parts.append(Field(expected, (rows.start, columns.start)))
        if not parts:
            return window.grid.degrade(filled(window.ms)[0])
        return mosaic(parts, [own.block], elsewhere=None).values

    def _margin(self) -> int:
        return _FILLING_STEPS + 2

    def describe(self) -> str:
        return f"the images disagree on {self.flagged.values.mean():.1%} of the scene, where the HS image is followed"

    def draw(self, axes: Any) -> bool:
        axes.imshow(self.flagged.values[0], "Reds", vmin=0, vmax=1.3, interpolation="nearest")
        axes.set(xticks=[], yticks=[])
        return True


def _suspect(errors: Array) -> Array:
    return np.asarray((errors > _EXTENT) & (local_maximum(errors) > _SEED))


def _same_edges(hs: Array, ms: Array, patch: Array) -> bool:
    """Whether the strongest pattern of detail in a ``patch`` is the same in both images, whatever its spectrum."""
    if patch.sum() < _SMALLEST_PATCH:
        return False
    first, second = (principal_axes(image[:, patch])[1][0] @ image[:, patch] for image in (hs, ms))
    return bool((first @ second) ** 2 > _SAME_EDGES * (first @ first) * (second @ second))


def _faded(grid: Grid, mask: Array) -> Array:
    """A mask on the MS grid, whose edges fade over about two thirds of an HS pixel."""
    return np.clip(1.5 * grid.upsample(mask[None].astype(np.float32)) - 0.25, 0, 1)


@dataclass(frozen=True, kw_only=True)
class _Fit:
    matrix: Array
    """From the live HS bands."""
    offsets: Array
    expected: Array
    usual: Array
    """Each pixel's mean squared error, in units of what is usual among the pixels that were fitted."""
    kept: Array


class _Search:
    def __init__(self, evidence: Evidence) -> None:
        self.evidence = evidence
        self.degraded = evidence.degraded

    def errors(self, kept: Array, rank: int | None = None) -> _Fit:
        """Of a regression on the ``kept`` pixels. The HS components are theirs too, or one would be the cloud."""
        evidence = self.evidence
        analysis = evidence._hs.analysis(kept)[:rank]
        components = mix_bands(analysis, evidence.hs)
        matrix, offsets = regression(components, self.degraded, kept)
        expected = mix_bands(matrix, components) + offsets.astype(np.float32)[:, None, None]
        errors = self.degraded - expected
        usual = np.mean(mix_bands(whitening(errors, kept), errors) ** 2, 0) * evidence.valid
        return _Fit(matrix=matrix @ analysis, offsets=offsets, expected=expected, usual=usual, kept=kept)

    def trimmed(self) -> Array:
        evidence, train = self.evidence, self.evidence.train
        kept = train.copy()
        for image in (evidence.hs, self.degraded):
            brightness = image.mean(0)
            low, high = np.quantile(brightness[train], _MIDDLE)
            kept &= (brightness >= low) & (brightness <= high)
        kept = kept if 2 * kept.sum() > train.sum() else train
        for turn in range(_TRIMMING_ROUNDS):
            # Few components at first, which cannot bend towards the outliers.
            errors = smoothed(np.sqrt(self.errors(kept, rank=3 + 2 * turn).usual), 0.7, evidence.valid)
            kept = train & (errors <= np.quantile(errors[train], _TRIMMED_TO))
        return kept

    def patches(self, fit: _Fit) -> Array:
        from scipy import ndimage

        evidence = self.evidence
        labels, count = ndimage.label(_suspect(fit.usual), np.ones((3, 3)))
        seeded = np.arange(1, count + 1)
        ms, expected = evidence.detail(self.degraded), evidence.detail(fit.expected)
        errors, energies = (ms - expected) ** 2, (ms**2 + expected**2) / 2 + 1e-30
        elsewhere = errors[:, fit.kept].sum(1) / energies[:, fit.kept].sum(1)
        allowed = np.clip(_DETAIL_FACTOR * elsewhere, *_DETAIL_SHARES)

        def per_patch(image: Array) -> Array:
            return np.array([np.bincount(labels.ravel(), band.ravel())[seeded] for band in image])

        differs = (per_patch(errors) > allowed[:, None] * per_patch(energies)).all(0)
        hs = evidence.detail(evidence.hs)
        patches = np.isin(labels, [k for k in seeded[differs] if not _same_edges(hs, ms, labels == k)])
        closed = ndimage.binary_erosion(ndimage.binary_dilation(patches), border_value=1)
        return np.asarray(patches | closed)

    def predictor(self, fit: _Fit) -> Predictor:
        hs, ms = self.evidence._hs.bands, self.evidence._ms.bands
        matrix = ms.with_dead_bands(hs.with_dead_bands(fit.matrix).T).T * ms.peak / hs.peak
        return Predictor(matrix, ms.with_dead_bands(fit.offsets * ms.peak) + np.nan_to_num(ms.constants))
