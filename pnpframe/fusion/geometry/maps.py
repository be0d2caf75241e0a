"""Cropping and reprojecting rasters on the map."""

import math
from dataclasses import replace

import numpy as np

from pnpframe.core.arrays import Array
from pnpframe.core.errors import InputError, require, warn
from pnpframe.io.pixels import Cropped, Key
from pnpframe.io.raster import Raster, Transform

FEWEST_HS_PIXELS = 3
"""Along each axis. With fewer, no pixel has neighbours on both sides."""

# The outline of an image is followed in this many steps a side: enough for the curvature of any usual projection.
_OUTLINE_STEPS = 10
# A ratio this near a whole number, as a share of it, is that number distorted by the projection.
_WHOLE_RATIO = 0.01
# A last row or column is added only if more than this share of it is covered.
_SLIVER = 0.01
# Pixels read around a window. A cubic spline's prefilter falls below 1e-4 over this distance.
_SPLINE_MARGIN = 8


def check_overlap(enough: bool, hs: Raster, ms: Raster) -> None:
    require(
        enough,
        f"{hs.label} and {ms.label} do not overlap on the map. Check with 'pnpframe info' that they show one area "
        "and that each has the right CRS.",
    )


def moved_transform(transform: Transform, *, top: float, left: float, steps: tuple[float, float] = (1, 1)) -> Transform:
    """The transform of a grid that starts at the pixel corner ``(top, left)``, with pixels ``steps`` times as large."""
    a, b, c, d, e, f = transform
    down, across = steps
    return a * across, b * down, c + a * left + b * top, d * across, e * down, f + d * left + e * top


def cropped(raster: Raster, rows: slice, columns: slice) -> Raster:
    return replace(
        raster,
        pixels=Cropped(raster.pixels, rows, columns),
        transform=raster.transform and moved_transform(raster.transform, top=rows.start, left=columns.start),
        masks=tuple(cropped(mask, rows, columns) for mask in raster.masks),
    )


def _positions(source: Raster, target: Raster, *, rows: Array, columns: Array) -> Array:
    """Pixel coordinates of ``source`` as the rows and columns of ``target``, stacked."""
    from rasterio import Affine, warp

    x, y = Affine(*source.transform or ()) * (columns, rows)
    if source.crs and target.crs and source.crs != target.crs:
        try:
            x, y = (np.reshape(v, rows.shape) for v in warp.transform(source.crs, target.crs, x.ravel(), y.ravel()))
        except Exception as error:  # rasterio's own class for this is private
            raise InputError(f"{source.label} and {target.label} do not overlap on the map ({error}).") from error
    across, down = ~Affine(*target.transform or ()) * (x, y)
    return np.array([down, across])


def reprojected(hs: Raster, ms: Raster) -> Raster:
    """The HS image, at about its own resolution, on a grid parallel to the MS image's."""
    _, height, width = hs.shape
    columns, rows = np.meshgrid(np.linspace(0, width, _OUTLINE_STEPS + 1), np.linspace(0, height, _OUTLINE_STEPS + 1))
    down, across = _positions(hs, ms, rows=rows, columns=columns)
    check_overlap(bool(np.isfinite([across, down]).all()), hs, ms)
    ratio = _pixel_size(down, across, spacing=(height / _OUTLINE_STEPS, width / _OUTLINE_STEPS))

    top = max(math.floor(down.min()), 0)
    left = max(math.floor(across.min()), 0)
    extent = (min(down.max(), ms.shape[1]) - top, min(across.max(), ms.shape[2]) - left)
    check_overlap(min(extent) >= FEWEST_HS_PIXELS * ratio, hs, ms)

    assert ms.transform, "only rasters with a grid are reprojected"
    transform = moved_transform(ms.transform, top=top, left=left, steps=(ratio, ratio))
    shape = (math.ceil(extent[0] / ratio - _SLIVER), math.ceil(extent[1] / ratio - _SLIVER))
    warn(f"{hs.label} is resampled to the orientation and CRS of {ms.label}.")
    pixels = _Reprojected(hs, shape, grid=Raster(None, crs=ms.crs, transform=transform))
    return replace(hs, pixels=pixels, crs=ms.crs, transform=transform, gains=None, offsets=None, masks=())


def _pixel_size(down: Array, across: Array, spacing: tuple[float, float]) -> float:
    """The side of an HS pixel in MS pixels, from where a lattice of HS positions lands."""
    across_by_row, across_by_column = np.gradient(across, *spacing)
    down_by_row, down_by_column = np.gradient(down, *spacing)
    ratio = math.sqrt(abs(np.median(across_by_row * down_by_column - across_by_column * down_by_row)))
    return round(ratio) if abs(ratio - round(ratio)) < _WHOLE_RATIO * ratio else ratio


class _Reprojected:
    """Cubic spline interpolation, one window at a time. A pixel is missing where its nearest source is."""

    fresh = finite = True

    def __init__(self, source: Raster, shape: tuple[int, int], grid: Raster) -> None:
        self.source = source
        self.grid = grid
        self.shape = (source.shape[0], *shape)
        self.dtype = source.float_dtype

    def __getitem__(self, key: Key) -> Array:
        bands, rows, columns = key
        down, across = np.mgrid[rows, columns] + 0.5
        places = _positions(self.grid, self.source, rows=down, columns=across) - 0.5
        sizes = np.array(self.source.shape[1:])
        inside = ((places >= -0.5) & (places <= sizes[:, None, None] - 0.5)).all(0)
        out = np.full((bands.stop - bands.start, *inside.shape), np.nan, self.dtype)
        if not inside.any():
            return out

        places = places[:, inside]
        low = np.maximum(places.min(1).astype(int) - _SPLINE_MARGIN, 0)
        high = np.minimum(places.max(1).astype(int) + _SPLINE_MARGIN + 2, sizes)
        window = self.source.read(slice(low[0], high[0]), slice(low[1], high[1]), bands)
        for band, result in zip(window, out, strict=True):
            result[inside] = _interpolated(band, places - low[:, None])
        return out


def _interpolated(band: Array, places: Array) -> Array:
    from scipy import ndimage

    missing = np.isnan(band)
    if missing.all():
        return np.full(places.shape[1], np.nan)
    if missing.any():
        band = band[tuple(ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True))]
    values = ndimage.map_coordinates(band, places, order=3, mode="reflect")
    return np.where(ndimage.map_coordinates(missing, places, order=0, mode="nearest"), np.nan, values)
