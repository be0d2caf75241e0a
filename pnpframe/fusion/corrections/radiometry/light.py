"""The MS image is lit unevenly, or lies under haze."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pnpframe.core.arrays import Array
from pnpframe.fusion.corrections.framework.evidence import Evidence, predicted, regression, whitening
from pnpframe.fusion.corrections.framework.fields import Block, Field, mosaic
from pnpframe.fusion.corrections.framework.interface import Correction
from pnpframe.fusion.estimation.comparison import neighbour_correlation, smoothed
from pnpframe.fusion.geometry.scene import Window
from pnpframe.operators.spectral import mix_bands

# Gaussian widths in HS pixels, of the gain and of the offsets. Narrower ones would follow the ground.
_GAIN_WIDTH = 2.5
_OFFSET_WIDTH = 2.0
# The search is made if the errors of some band correlate between neighbours by this much. Noise reaches 0.25.
_SMOOTH_FROM = 0.4
# A window's gain is drawn towards no change as if it had this share of the mean evidence for that.
_CAUTION = 0.05
_GAINS = (0.3, 3.0)
_ROUNDS = 5


@dataclass(frozen=True, kw_only=True)
class Light(Correction):
    """``ms = gain * true + offsets``, with one smooth gain for all bands and a smooth offset for each.

    Parameters
    ----------
    field : Field
        The gain, and then the offsets in the MS image's units.
    haze : float
        The largest range of a band's offset, as a share of that band's mean.
    """

    field: Field
    haze: float

    order = 50
    worth = 0.7
    local = True
    _turn = 40

    @classmethod
    def fit(cls, evidence: Evidence) -> Self | None:
        if not (evidence.predicts_ms or evidence.forced):
            return None
        train, degraded, components = evidence.train, evidence.degraded, evidence.components
        errors = degraded - predicted(components, degraded, train)
        if not evidence.forced and neighbour_correlation(errors, evidence.valid).max() < _SMOOTH_FROM:
            return None

        def detail(image: Array) -> Array:
            return np.asarray(image - smoothed(image, 1.0, train))

        gain = np.ones(train.shape, np.float32)
        offsets = np.zeros_like(degraded)
        component_details = detail(components)
        for _ in range(_ROUNDS):
            even = (degraded - offsets) / gain
            # Details fix the relation, as smooth errors hardly reach them.
            matrix, _ = regression(component_details, detail(even), train)
            expected = mix_bands(matrix, component_details)
            errors = detail(even) - expected
            whiten = whitening(errors, train)
            errors, expected = mix_bands(whiten, errors), mix_bands(whiten, expected)
            energy = smoothed((expected**2).sum(0) * train, _GAIN_WIDTH)
            gain *= 1 + smoothed((errors * expected).sum(0) * train, _GAIN_WIDTH) / (energy + _CAUTION * energy.mean())
            gain = np.clip(gain / np.median(gain[train]), *_GAINS)

            true = mix_bands(matrix, components)
            true += (degraded / gain - true)[:, train].mean(1)[:, None, None]
            offsets = _twiced(degraded - gain * true, train)

        bands = evidence._ms.bands
        haze = np.ptp(offsets[:, train], 1) / (np.abs(degraded[:, train]).mean(1) + 1e-30)
        in_units = np.moveaxis(bands.with_dead_bands(np.moveaxis(offsets, 0, -1) * bands.peak), -1, 0)
        values = np.concatenate([gain[None], in_units]).astype(np.float32)
        return cls(field=Field.on(evidence.window, values), haze=float(haze.max()))

    @classmethod
    def merged(cls, parts: Sequence[Self], blocks: Sequence[Block]) -> Self:
        unchanged = [1.0] + [0.0] * (len(parts[0].field.values) - 1)
        field = mosaic([part.field for part in parts], blocks, elsewhere=unchanged)
        return cls(field=field, haze=max(part.haze for part in parts))

    def apply(self, window: Window) -> Window:
        gain, *offsets = window.grid.upsample(self.field.within(window))
        return replace(window, ms=(window.ms - np.array(offsets)) / gain)

    def _margin(self) -> int:
        return 2  # the reach of cubic interpolation

    def describe(self) -> str:
        low, high = np.percentile(self.field.values[0], (1, 99))
        return f"the light varies from {low:.0%} to {high:.0%}, and haze by up to {self.haze:.0%} of a band's mean"

    def draw(self, axes: Any) -> bool:
        axes.figure.colorbar(axes.imshow(100 * self.field.values[0], "cividis"), label="light on the MS image (%)")
        axes.set_axis_off()
        return True


def _twiced(image: Array, valid: Array) -> Array:
    """Smoothed, plus the smoothed rest, which undoes most of the flattening of slopes and peaks."""
    first = smoothed(image, _OFFSET_WIDTH, valid)
    return np.asarray(first + smoothed(image - first, _OFFSET_WIDTH, valid))
