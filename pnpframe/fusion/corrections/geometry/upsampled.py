"""An HS image that was already upsampled. It is taken back to its own grid before anything is estimated."""

from dataclasses import replace

import numpy as np

from pnpframe.core.arrays import Array
from pnpframe.core.errors import require
from pnpframe.fusion.corrections.geometry.lattice import MARGIN, Lattice, Resampling, find_resampling
from pnpframe.fusion.estimation.bands import filled
from pnpframe.fusion.geometry.alignment import SAME_PIXELS
from pnpframe.fusion.geometry.scene import Scene
from pnpframe.fusion.settings import Forward
from pnpframe.io.pixels import Key
from pnpframe.io.raster import Raster
from pnpframe.operators.psf import as_psf

# A pair whose pixels are nearly of one size is examined for factors of up to this.
_LARGEST_FACTOR = 16
_SAME_RATIO = 0.02
# The side of the window that is examined, in pixels. It holds 30 coarse samples of the largest factor.
_SIDE = 480
# The upsampled image is read in parts of this many values.
_MOST_VALUES = 1 << 24


def on_own_grid(
    candidates: list[Scene], forward: Forward, *, examined: bool, psf_given: bool
) -> tuple[list[Scene], Resampling | None]:
    """The scene with the HS samples that the sensor took, and how they had been resampled, if they were.

    A ratio that the images as given cannot have is that of those samples, and so is the offset that comes with it. An
    offset alone may be that of either, so the data decide.
    """
    given = candidates[0]
    resampling = _found_in(given) if examined and max(given.ratio) <= SAME_PIXELS else None
    scene = _native(given, resampling, psf_given=psf_given) if resampling else given
    if forward.ratio and forward.ratio != given.ratio:
        require(
            np.allclose(scene.ratio, forward.ratio, rtol=_SAME_RATIO),
            f"forward.ratio is {forward.ratio[0]:g}, but the pixels of {given.hs.label} are {scene.ratio[0]:g} "
            "MS pixels wide. Leave that key out, or give the HS image at its own resolution.",
        )
    if not resampling:
        return candidates, None
    if forward.offset is None or forward.ratio == given.ratio:
        return [scene], resampling
    of_samples = scene.moved(np.subtract(forward.offset, scene.stated_offset))
    return [of_samples] if forward.ratio else [scene, of_samples], resampling


def _native(scene: Scene, resampling: Resampling, *, psf_given: bool) -> Scene:
    pixels = _Recovered(scene.hs, resampling)
    factors = resampling.down.factor, resampling.across.factor
    first = np.array([lattice.positions(samples)[0] for lattice, samples in pixels.axes])
    top, left = (first + 0.5 - np.array(factors) / 2).tolist()
    ratio = scene.ratio[0] * factors[0], scene.ratio[1] * factors[1]
    return replace(
        scene.moved(first * scene.ratio),
        hs=scene.hs.decoded(pixels).regridded(pixels, top=top, left=left, steps=factors),
        hs_as_given=scene.hs_as_given or scene.hs,
        ratio=ratio,
        psf=scene.psf if psf_given else as_psf("gaussian", ratio),
    )


def _found_in(scene: Scene) -> Resampling | None:
    """In the mean of the bands, in the middle of the part that has data."""
    middle = scene.sample(1, 2)
    top, left = (
        int(np.clip(index[0] - _SIDE // 2, 0, max(size - _SIDE, 0)))
        for index, size in zip((middle.hs_rows, middle.hs_columns), scene.hs.shape[1:], strict=True)
    )
    window, _ = filled(scene.hs.read(slice(top, top + _SIDE), slice(left, left + _SIDE)))
    return find_resampling(window.mean(0, dtype=np.float64), top=top, left=left, largest=_LARGEST_FACTOR)


class _Recovered:
    """The coarse samples, one window at a time. One is missing where the pixel at its centre is."""

    fresh = decoded = True

    def __init__(self, source: Raster, resampling: Resampling) -> None:
        self.source = source
        self.resampling = resampling
        lattices = resampling.down, resampling.across
        self.axes = [
            (lattice, lattice.samples_under(0, n)) for lattice, n in zip(lattices, source.shape[1:], strict=True)
        ]
        self.shape = (source.shape[0], *(len(samples) for _, samples in self.axes))
        self.dtype = source.float_dtype

    def __getitem__(self, key: Key) -> Array:
        bands = range(key[0].start, key[0].stop)
        (rows, kept_rows, centre_rows), (columns, kept_columns, centre_columns) = (
            _needed(lattice, samples[wanted], size)
            for (lattice, samples), wanted, size in zip(self.axes, key[1:], self.source.shape[1:], strict=True)
        )
        out = np.empty((len(bands), len(centre_rows), len(centre_columns)), self.dtype)
        step = max(1, _MOST_VALUES // ((rows.stop - rows.start) * (columns.stop - columns.start)))
        for first in range(0, len(bands), step):
            part = bands[first : first + step]
            fine = self.source.read(rows, columns, slice(part.start, part.stop))
            for result, band, given in zip(out[first:], filled(fine)[0], fine, strict=False):
                result[:] = self.resampling.recovered(band, rows.start, columns.start)[kept_rows, kept_columns]
                result[np.isnan(given[np.ix_(centre_rows, centre_columns)])] = np.nan
        return out


def _needed(lattice: Lattice, samples: range, size: int) -> tuple[slice, slice, Array]:
    """The pixels to read, which of their samples are wanted, and the pixel at the centre of each of those."""
    centres = lattice.positions(samples)
    start = max(int(centres[0] - MARGIN * lattice.factor), 0)
    stop = min(int(centres[-1] + MARGIN * lattice.factor) + 1, size)
    first = samples.start - lattice.samples_under(start, stop).start
    return (
        slice(start, stop),
        slice(first, first + len(samples)),
        np.clip(np.round(centres), 0, size - 1).astype(int) - start,
    )
