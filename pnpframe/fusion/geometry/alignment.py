"""A first alignment of two rasters, from their georeferencing or else from their sizes."""

import math
from typing import Any, NoReturn

import numpy as np

from pnpframe.core.errors import InputError, require, warn
from pnpframe.fusion.geometry.maps import FEWEST_HS_PIXELS, check_overlap, cropped, reprojected
from pnpframe.fusion.geometry.scene import Scene
from pnpframe.fusion.settings import Forward
from pnpframe.io.layout import with_band_axis
from pnpframe.io.raster import Raster
from pnpframe.operators.psf import as_psf

Ratio = tuple[float, float]

# Pixel areas within this share of each other count as equal.
_SAME_AREA = 0.01
# With a given ratio, the sizes may disagree by fewer HS pixels than this: a cropped edge, but not a wrong ratio.
_SIZE_SLACK = 2
# Real sensors have ratios such as 3/2 or 8/3. Larger denominators would match any pair of sizes.
_DENOMINATORS = (2, 3, 4)
# A rotation that moves no HS pixel by more MS pixels than this is not worth the blur of resampling.
_NEGLIGIBLE_ROTATION = 0.05
# An MS pixel belongs to the overlap if half of it does, give or take rounding in the transforms.
_HALF_PIXEL = 0.501


def align(hs: Raster, ms: Raster, forward: Forward, psf: Any) -> list[Scene]:
    """The scenes that the two rasters could be; more than one only if the sizes allow several ratios."""
    as_given = None
    if hs.transform and ms.transform and not (forward.ratio and forward.offset):
        as_given = hs
        hs, ms, ratio, offset = _by_map(hs, ms, forward)
        placements = [(ratio, offset)]
    else:
        hs, ms = _oriented(hs, ms, forward.ratio)
        _check_order(hs, ms, area_ratio=math.prod(ms.shape[1:]) / math.prod(hs.shape[1:]))
        ratios = _ratios(hs, ms, forward.ratio) or _refuse_sizes(hs, ms, forward.ratio)
        placements = [(ratio, forward.offset or centred_offset(ratio)) for ratio in ratios]
    require(min(hs.shape[1:]) >= FEWEST_HS_PIXELS, f"{hs.label} is {_size(hs)}; fusion needs at least 3×3 pixels.")
    blur = "gaussian" if psf is None else psf
    boundary = forward.boundary or "reflect"
    return [
        Scene(
            hs=hs, ms=ms, ratio=ratio, offset=offset, psf=as_psf(blur, ratio), boundary=boundary, hs_as_given=as_given
        )
        for ratio, offset in placements
    ]


def placed_beside(extra: Raster, ms: Raster) -> Scene:
    """A further sharp image, in the place of the HS image. It may be finer than ``ms``, which is not cropped."""
    if extra.transform and ms.transform:
        extra = extra if _parallel(extra, ms) else reprojected(extra, ms)
        place = _relative(extra, ms)
        ratio = round(place.e, 7), round(place.a, 7)
        edges = place.f, place.c
        for axis in (0, 1):
            _overlap(extra, ms, axis=axis, edge=edges[axis], ratio=ratio[axis])
    else:
        ratio, edges = _ratio_of_sizes(extra, ms), (0, 0)
    centre = centred_offset(ratio)
    offset = edges[0] + centre[0], edges[1] + centre[1]
    return Scene(hs=extra, ms=ms, ratio=ratio, offset=offset, psf=as_psf("gaussian", ratio))


def _ratio_of_sizes(extra: Raster, ms: Raster) -> Ratio:
    finer = extra.shape[1] > ms.shape[1]
    ratios = _ratios(ms, extra, None) if finer else _ratios(extra, ms, None)
    require(
        ratios,
        f"{extra.label} is {_size(extra)} and {ms.label} is {_size(ms)}, so they do not show one area. Crop them to "
        "one, or give both a map grid. A plain array must have its bands last.",
    )
    return (1 / ratios[0][0], 1 / ratios[0][1]) if finer else ratios[0]


def centred_offset(ratio: Ratio) -> Ratio:
    """The offset at which both images share their top left corner."""
    return (ratio[0] - 1) / 2, (ratio[1] - 1) / 2


def _size(raster: Raster) -> str:
    bands, rows, columns = raster.shape
    return f"{rows}×{columns} with {bands} band{'s' * (bands > 1)}"


def _check_order(hs: Raster, ms: Raster, area_ratio: float) -> None:
    coarser = area_ratio > 1 + _SAME_AREA
    richer = area_ratio > 1 - _SAME_AREA and hs.shape[0] > ms.shape[0]
    require(
        coarser or richer,
        f"HS ({hs.label}, {_size(hs)}) is not coarser than MS ({ms.label}, {_size(ms)}). "
        "They seem to be swapped: give the HS image first.",
    )


def _ratios(hs: Raster, ms: Raster, given: Ratio | None) -> list[Ratio]:
    """The ratios that the sizes allow: a whole one if an edge was cropped, and one that uses both images in full."""
    coarse = np.array(hs.shape[1:])
    fine = np.array(ms.shape[1:])
    if given:
        return [given] if (np.abs(fine / given - coarse) < _SIZE_SLACK).all() else []
    exact = fine / coarse
    whole = float(max(round(exact.mean()), 1))
    if (exact == whole).all():
        return [(whole, whole)]

    def spans_both(ratio: float) -> bool:
        return bool(np.abs(fine - ratio * coarse).max() < 1)

    ratios = [(whole, whole)] if (np.abs(fine / whole - coarse) < 1).all() else []
    if spans_both(exact.mean()):
        fractions = [round(exact.mean() * below) / below for below in _DENOMINATORS]
        simple = [ratio for ratio in fractions if ratio % 1 and spans_both(ratio)]
        ratios.append((simple[0], simple[0]) if simple else (float(exact[0]), float(exact[1])))
    return ratios


def _refuse_sizes(hs: Raster, ms: Raster, given: Ratio | None) -> NoReturn:
    down = ms.shape[1] / hs.shape[1]
    across = ms.shape[2] / hs.shape[2]
    cause = f"forward.ratio is {given[0]:g} and {given[1]:g}" if given else "the two must agree"
    raise InputError(
        f"The sizes do not match: HS is {_size(hs)} and MS is {_size(ms)}, a ratio of {down:.4g} in rows and "
        f"{across:.4g} in columns, but {cause}. Crop them to one area, set 'forward.ratio=[{down:.6g},{across:.6g}]' "
        "if pixels are not square, or hs.band_axis=0 or ms.band_axis=0 if an array has its bands first."
    )


def _oriented(hs: Raster, ms: Raster, given: Ratio | None) -> tuple[Raster, Raster]:
    """Read bare arrays with their bands first, if only then the sizes agree."""

    def fits(coarse: Raster, sharp: Raster) -> bool:
        in_order = coarse.shape[0] > sharp.shape[0] and sharp.shape[1] >= coarse.shape[1]
        return in_order and bool(_ratios(coarse, sharp, given))

    def readings(raster: Raster) -> list[Raster]:
        return [raster, with_band_axis(raster, 0)] if raster.bare else [raster]

    if fits(hs, ms) or fits(ms, hs):
        return hs, ms
    fitting = [(coarse, sharp) for coarse in readings(hs) for sharp in readings(ms) if fits(coarse, sharp)]
    return fitting[0] if len(fitting) == 1 else (hs, ms)


def _by_map(hs: Raster, ms: Raster, forward: Forward) -> tuple[Raster, Raster, Ratio, Ratio]:
    """The HS image parallel to the MS image, the MS image cut to their overlap, the ratio and the offset."""
    if bool(hs.crs) != bool(ms.crs):
        warn(f"{(ms if hs.crs else hs).label} has no CRS, so it is taken to be in the other image's.")
    if not _parallel(hs, ms):
        hs = reprojected(hs, ms)
    place = _relative(hs, ms)
    _check_order(hs, ms, area_ratio=place.a * place.e)

    ratio = forward.ratio or (round(place.e, 7), round(place.a, 7))
    centre = centred_offset(ratio)
    offset = forward.offset or (place.f + centre[0], place.c + centre[1])
    rows = _overlap(hs, ms, axis=0, edge=place.f, ratio=ratio[0])
    columns = _overlap(hs, ms, axis=1, edge=place.c, ratio=ratio[1])
    return hs, cropped(ms, rows, columns), ratio, (offset[0] - rows.start, offset[1] - columns.start)


def _relative(hs: Raster, ms: Raster) -> Any:
    """The affine map from HS pixel corners to MS pixel corners."""
    from rasterio import Affine

    return ~Affine(*ms.transform or ()) * Affine(*hs.transform or ())


def _parallel(hs: Raster, ms: Raster) -> bool:
    from rasterio.crs import CRS

    if hs.crs and ms.crs and CRS.from_wkt(hs.crs) != CRS.from_wkt(ms.crs):
        return False
    place = _relative(hs, ms)
    rotation = max(abs(place.b), abs(place.d)) * max(hs.shape[1:])
    return bool(min(place.a, place.e) > 0 and rotation <= _NEGLIGIBLE_ROTATION)


def _overlap(hs: Raster, ms: Raster, *, axis: int, edge: float, ratio: float) -> slice:
    """The MS pixels under an HS image that begins at ``edge``."""
    start = max(math.ceil(edge - _HALF_PIXEL), 0)
    stop = min(math.floor(edge + ratio * hs.shape[axis + 1] + _HALF_PIXEL), ms.shape[axis + 1])
    check_overlap(stop - start >= FEWEST_HS_PIXELS * ratio, hs, ms)
    return slice(start, stop)
