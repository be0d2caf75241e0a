"""Bringing HS bands that were sampled in one way to another, without the loss that interpolation alone would cause.

An HS image is aliased, so it cannot be interpolated exactly. But most of its detail follows from the MS image, which
can be sampled anywhere. Only the rest is interpolated: ``G A ms + interpolate(hs - G A_true ms)``.
"""

import numpy as np

from pnpframe.core.arrays import Array
from pnpframe.fusion.corrections.framework.evidence import PIXELS_PER_COMPONENT
from pnpframe.fusion.estimation.bands import Filling, spectra_of
from pnpframe.fusion.estimation.comparison import centred, neighbour_mean, neighbour_sum
from pnpframe.fusion.estimation.subspace import LARGEST_RANK, sorted_axes
from pnpframe.operators.points import Interpolated
from pnpframe.operators.spectral import mix_bands


def regridded(
    hs: Array, *, seen: Array, wanted: Array, positions: Array, valid: Array, sharpening: Array | None = None
) -> Array:
    """``hs`` at ``positions`` of its own grid. ``seen`` is the MS image sampled like ``hs``, and ``wanted`` like that.

    ``valid`` marks the pixels at which the two can be compared. ``sharpening`` is the variance along each axis, in HS
    pixels, by which the wanted blur is narrower.
    """
    missing = np.isnan(hs)
    rows, columns = (np.clip(np.round(x), 0, n - 1).astype(int) for x, n in zip(positions, valid.shape, strict=True))

    def nearest(image: Array) -> Array:
        return np.asarray(image.reshape(len(image), -1).take(rows * valid.shape[1] + columns, 1))

    fill = Filling(missing)
    gains = np.zeros((len(hs), len(seen)))
    if valid.sum() >= PIXELS_PER_COMPONENT * len(seen):
        gains = _gains(seen, fill(hs.astype(np.float32)), valid)
    rest = fill(np.asarray(hs - mix_bands(gains, seen), np.float32))  # a neighbour says more about it than about hs

    # Interpolating noise would smooth it into something like scene, so the weak components only move by whole pixels.
    basis, analysis = _strong_components(rest, np.asarray(~missing.all(0)))
    strong = mix_bands(analysis, rest)
    moved = Interpolated(_sharpened(strong, sharpening)).sharply_at(positions)
    result = mix_bands(np.hstack([basis, gains]), np.concatenate([moved - nearest(strong), wanted]))
    result += nearest(rest)
    if missing.any():
        result[nearest(missing)] = np.nan
    return np.asarray(result, hs.dtype)


def _gains(seen: Array, hs: Array, valid: Array) -> Array:
    """The regression of the HS image's detail on that of the MS image.

    The detail ``D hs`` is never formed: ``<D hs, v> = <hs, D' v>`` needs that work only on the few MS bands.
    """
    details = (seen - neighbour_mean(seen, valid)).astype(np.float64)
    details = (details - details[:, valid].mean(1)[:, None, None]) * valid
    counts = neighbour_sum(valid[None].astype(np.float64))
    pulled = (details * (counts > 0) - valid * neighbour_sum(details / np.maximum(counts, 1))).reshape(len(seen), -1)
    flat, spectra = details.reshape(len(seen), -1), hs.reshape(len(hs), -1)
    gram = flat @ flat.T
    products = pulled.astype(np.float32) @ (spectra - spectra[:, valid.argmax(), None]).T
    return np.linalg.solve(gram + np.diag(1e-9 * np.diag(gram) + 1e-30), products).T


def _strong_components(image: Array, present: Array) -> tuple[Array, Array]:
    spectra = centred(spectra_of(image, present if present.any() else None, np.float32))
    covariance = spectra @ spectra.T / np.float64(spectra.shape[1])
    scales = np.sqrt(np.diag(covariance)) + 1e-30
    axes = sorted_axes(covariance / np.outer(scales, scales))[1][:LARGEST_RANK]
    return (axes * scales).T, axes / scales


def _sharpened(image: Array, variances: Array | None) -> Array:
    """One step of the heat equation, backwards."""
    if variances is None:
        return image
    padded = np.pad(image, ((0, 0), (1, 1), (1, 1)), "edge")
    bends = np.diff(padded[:, :, 1:-1], 2, axis=1), np.diff(padded[:, 1:-1], 2, axis=2)
    return np.asarray(image - (variances[0] * bends[0] + variances[1] * bends[1]) / 2, image.dtype)
