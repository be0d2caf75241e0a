"""Which bands and pixels of an image carry data."""

from dataclasses import dataclass

import numpy as np

from pnpframe.core.arrays import Array
from pnpframe.core.errors import require

# Statistics use at most this many pixels. They then have errors of about 1%, at a cost that does not grow.
_MOST_PIXELS = 20_000
# Imputation gains a component every second round, so that the strong ones settle before the weak ones can overfit.
_IMPUTATION_ROUNDS = 12
_BANDS_PER_COMPONENT = 4


@dataclass(frozen=True)
class Clean:
    """The live bands of an image over its peak, with each hole filled from its nearest valid pixel."""

    values: Array
    valid: Array
    """The pixels to fit."""
    present: Array
    """The pixels with any data."""


@dataclass(frozen=True)
class Bands:
    """``live`` bands vary. Each other band keeps its place as its value in ``constants``, NaN if it is empty."""

    live: Array
    constants: Array
    peak: float

    @classmethod
    def of(cls, values: Array, label: str) -> "Bands":
        flat = values.reshape(len(values), -1)
        low = np.fmin.reduce(flat, 1)
        high = np.fmax.reduce(flat, 1)
        require(
            np.isfinite(low).any(), f"{label} is all nodata here. Check its nodata value, its mask and the overlap."
        )
        live = high > low
        require(live.any(), f"{label} is constant: no band varies. Check that it is the right file.")
        constants = np.where(live, 0, low).astype(np.float64)
        return cls(live, constants, peak=float(np.abs([low[live], high[live]]).max()))

    def clean(self, values: Array, dtype: str, *, impute: bool) -> Clean:
        """With ``impute``, a pixel that has at least half of its bands is completed from them and counts as valid."""
        x = np.ascontiguousarray((values if self.live.all() else values[self.live]) / self.peak, dtype)
        missing = np.isnan(x)
        if not missing.any():
            return Clean(x, valid=np.ones(x.shape[1:], bool), present=np.ones(x.shape[1:], bool))
        lacking = missing.sum(0)
        valid = lacking <= (len(x) // 2 if impute else 0)
        if (valid & (lacking > 0)).any():
            x[:, valid] = _imputed(x[:, valid])
        fill_holes(x, valid)
        return Clean(x, valid=valid, present=lacking < len(x))

    def with_dead_bands(self, values: Array, dead: float = 0.0) -> Array:
        """``values``, whose last axis is the live bands, with ``dead`` put in for each other band."""
        full = np.full((*values.shape[:-1], len(self.live)), dead, np.float64)
        full[..., self.live] = values
        return full


def fill_holes(x: Array, valid: Array) -> None:
    """Give each pixel that is not valid the values of the nearest valid one, in place."""
    if not valid.any():
        x[:] = 0
    elif not valid.all():
        from scipy.ndimage import distance_transform_edt

        rows, columns = distance_transform_edt(~valid, return_distances=False, return_indices=True)
        x[:, ~valid] = x[:, rows[~valid], columns[~valid]]


def filled(image: Array) -> tuple[Array, Array]:
    """A float32 copy without NaN, in which a hole holds its nearest value; and the pixels that had every band."""
    values = image.astype(np.float32)
    missing = np.isnan(values)
    if not missing.any():
        return values, np.ones(values.shape[1:], bool)
    empty = missing.all((1, 2))
    values[empty] = 0
    missing[empty] = False
    absent = np.asarray(missing[~empty].all(0))
    for band in np.flatnonzero((missing & ~absent).any((1, 2))):
        fill_holes(values[band : band + 1], ~missing[band])
    fill_holes(values, ~absent)
    return values, np.asarray(~missing.any(0))


def _imputed(spectra: Array) -> Array:
    """Spectra with their gaps filled from the leading spectral components, so that those pull on no fit."""
    gaps = np.isnan(spectra)
    means = np.nansum(spectra, 1, keepdims=True) / np.maximum((~gaps).sum(1, keepdims=True), 1)
    spectra = np.where(gaps, 0, spectra - means)
    partial = gaps.any(0)
    for turn in range(_IMPUTATION_ROUNDS):
        sample = spectra[:, :: spectra.shape[1] // _MOST_PIXELS + 1]
        rank = max(1, min(1 + turn // 2, len(spectra) // _BANDS_PER_COMPONENT))
        basis = np.linalg.eigh(sample @ sample.T)[1][:, -rank:]
        block = spectra[:, partial]
        spectra[:, partial] = np.where(gaps[:, partial], basis @ (basis.T @ block), block)
    return np.asarray(spectra + means)


def spectra_of(x: Array, valid: Array | None) -> Array:
    """A bounded number of the valid pixels, one per column, in float64."""
    flat = x.reshape(len(x), -1)
    index = np.arange(flat.shape[1]) if valid is None else np.flatnonzero(valid)
    if len(index) > _MOST_PIXELS:
        index = np.sort(np.random.default_rng(0).choice(index, _MOST_PIXELS, replace=False))
    return flat.take(index, 1).astype(np.float64)
