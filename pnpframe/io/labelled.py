"""Conversion between rasters and xarray objects."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pnpframe.core.arrays import Array
from pnpframe.core.errors import require
from pnpframe.core.threads import limit_threads
from pnpframe.io.arrays import from_array
from pnpframe.io.format import TAGS
from pnpframe.io.pixels import Transposed
from pnpframe.io.raster import Bits, Raster, Transform, in_nanometres

if TYPE_CHECKING:
    import xarray

WAVELENGTH_NAMES = ("wavelength", "wavelengths", "wavelength_nm", "wavelengths_nm", "wl", "wvl", "lambda")
_BAND_NAMES = ("band", "bands", "channel", "channels", "spectral", *WAVELENGTH_NAMES)
_ROW_NAMES = ("y", "row", "rows", "line", "lines", "lat", "latitude", "northing", "downtrack")
_COLUMN_NAMES = (
    "x",
    "col",
    "cols",
    "column",
    "columns",
    "sample",
    "samples",
    "lon",
    "longitude",
    "easting",
    "crosstrack",
)
_CHUNK_VALUES = 1 << 23


def _text(value: Any) -> str | None:
    return None if value is None else value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def with_attributes(raster: Raster, attributes: Mapping[Any, Any]) -> Raster:
    """Apply the CF conventions' attributes, and their usual variants."""
    known = {str(key).lower().replace(" ", "_"): value for key, value in attributes.items() if value is not None}

    def number(*keys: str) -> float | None:
        return next((float(np.ravel(known[key])[0]) for key in keys if key in known), None)

    # CF multiplies by 'scale_factor'; NEON's 'Scale_Factor' is a divisor.
    gain, offset = number("scale_factor"), number("add_offset")
    if gain and "Scale_Factor" in attributes and gain > 1:
        gain = 1 / gain
    listed = next((known[key] for key in WAVELENGTH_NAMES if np.size(known.get(key, ())) in raster.shape), None)
    size = max(raster.shape)  # one number serves every band, whichever axis turns out to hold them
    return replace(
        raster,
        nodata=number("_fillvalue", "missing_value", "nodata", "data_ignore_value"),
        gains=None if gain in (None, 1) else np.full(size, gain),
        offsets=np.full(size, offset) if offset else None,
        units=_text(known.get("units")),
        wavelengths=in_nanometres(listed, _text(known.get("wavelength_units"))),
        tags={key: str(_text(known[key])) for key in TAGS if key in known},
    )


def _axes(array: xarray.DataArray) -> tuple[int, ...] | None:
    """Where the bands, rows and columns are, if the names of the dimensions tell."""
    names = [str(name).lower() for name in array.dims]
    band, row, column = (
        [i for i, n in enumerate(names) if n in kind] for kind in (_BAND_NAMES, _ROW_NAMES, _COLUMN_NAMES)
    )
    if len(row) == len(column) == 1:
        return (*(axis for axis in range(array.ndim) if axis not in row + column), row[0], column[0])
    return (band[0], *(axis for axis in range(3) if axis != band[0])) if len(band) == 1 and array.ndim == 3 else None


def from_xarray(array: xarray.DataArray, label: str = "the array") -> Raster:
    if array.ndim > 3:
        array = array.squeeze([name for name, size in array.sizes.items() if size == 1][: array.ndim - 3])
    raster, axes = from_array(array.variable, label), _axes(array) if array.ndim > 1 else None
    if axes is None:
        return with_attributes(raster, array.attrs)
    raster = with_attributes(Raster(Transposed(array.variable, axes), label=label), array.attrs)
    band = array.dims[axes[0]] if array.ndim == 3 else None
    by_band = {str(name).lower(): values for name, values in array.coords.items() if values.dims == (band,)}
    centres = next((by_band[name] for name in WAVELENGTH_NAMES if name in by_band), None)
    if centres is None and "band" in by_band and by_band["band"].dtype.kind == "f" and by_band["band"].min() > 100:
        centres = by_band["band"]
    if centres is not None:
        units = centres.attrs.get("units")
        widths = in_nanometres(by_band.get("fwhm"), units, centres.values)
        raster = replace(raster, wavelengths=in_nanometres(centres.values, units), fwhm=widths)
    names = next((values.values for values in by_band.values() if values.dtype.kind in "OUST"), None)
    if names is None and isinstance(described := array.attrs.get("long_name"), tuple | list):
        names = np.array(described)
    crs, transform = _georeferencing(array, array.dims[axes[-2]], array.dims[axes[-1]])
    return replace(
        raster,
        band_names=None if names is None else tuple(_text(name) or "" for name in names),
        good_bands=by_band["bbl"].values != 0 if "bbl" in by_band else None,
        nodata=array.encoding.get("_FillValue") if raster.nodata is None and not _packed(array) else raster.nodata,
        crs=crs,
        transform=transform,
    )


def _packed(array: xarray.DataArray) -> bool:
    return bool(array.encoding.get("scale_factor", 1) != 1 or array.encoding.get("add_offset", 0) != 0)


def _georeferencing(array: xarray.DataArray, y: Any, x: Any) -> tuple[str | None, Transform | None]:
    """Coordinates count as a map grid only when a grid mapping or a CRS comes with them."""
    if not (
        "crs" in array.attrs
        or any({"crs_wkt", "spatial_ref", "GeoTransform"} & set(c.attrs) for c in array.coords.values())
    ):
        return None, None
    import rioxarray  # noqa: F401  (adds the .rio accessor)

    spatial = array.copy(deep=False).rio.set_spatial_dims(x, y)
    crs, transform = spatial.rio.crs, spatial.rio.transform()
    if not (transform.b or transform.d) and not transform.is_identity and min(array.sizes[y], array.sizes[x]) > 1:
        steps = [np.diff(array[name].values.astype(float)) for name in (x, y) if name in array.coords]
        require(
            all(np.ptp(s) < 0.5 * abs(s.mean()) for s in steps), "The x and y coordinates are uneven; regrid first."
        )
        if len(steps) == 2 and not np.allclose(
            [s.mean() for s in steps], [transform.a, transform.e], rtol=1e-3, atol=0
        ):
            transform = spatial.rio.transform(recalc=True)
    return crs.to_wkt() if crs else None, None if transform.is_identity else tuple(transform)[:6]


class _Windows:
    """What Dask indexes to read a raster."""

    ndim = 3

    def __init__(self, raster: Raster) -> None:
        self.raster, self.shape, self.dtype = raster, raster.shape, raster.float_dtype

    def __getitem__(self, key: tuple[slice, slice, slice]) -> Array:
        with limit_threads(1):
            return self.raster.read(key[1], key[2], key[0])


def lazy_values(raster: Raster) -> Any:
    import dask.array

    side = 2 ** int(np.log2(_CHUNK_VALUES / raster.shape[0]) / 2)
    empty = np.empty((0, 0, 0), raster.float_dtype)
    options: dict[str, Any] = {"name": False, "fancy": False, "meta": empty, "getitem": _read_chunk}
    return dask.array.from_array(_Windows(raster), (-1, side, side), **options)  # type: ignore[no-untyped-call]


def _read_chunk(windows: _Windows, key: tuple[slice, slice, slice]) -> Array:
    return windows[key]


def to_xarray(raster: Raster, values: Any) -> xarray.DataArray:
    """``values`` as a ``(band, y, x)`` array that carries the raster's metadata. Missing values are NaN."""
    import xarray

    coords: dict[str, Any] = {"band": np.arange(1, raster.shape[0] + 1)}
    for name, lengths in (("wavelength", raster.wavelengths), ("fwhm", raster.fwhm)):
        if lengths is not None:
            coords[name] = ("band", lengths, {"units": "nm"})
    if raster.band_names:
        coords["band_name"] = ("band", np.array(raster.band_names, object))
    if raster.good_bands is not None:
        coords["bbl"] = ("band", raster.good_bands.astype(np.int8))
    attributes: dict[str, Any] = {**raster.tags, **({"units": raster.units} if raster.units else {})}
    array = xarray.DataArray(values, coords, ("band", "y", "x"), "cube", attributes)
    if isinstance(raster, Bits):
        masks = np.array(raster.tags["flag_masks"].split(), np.uint8)
        array = array.squeeze("band", drop=True).rename("flags").assign_attrs(flag_masks=masks)
    if raster.transform or raster.crs:
        array = _on_map(array, raster)
    if raster.nodata is not None:
        array.encoding["_FillValue"] = raster.nodata
    return array


def _on_map(array: xarray.DataArray, raster: Raster) -> xarray.DataArray:
    import rioxarray  # noqa: F401  (adds the .rio accessor)
    from rasterio import Affine

    if raster.transform:
        a, b, c, d, e, f = raster.transform
        if not (b or d):
            _, rows, columns = raster.shape
            array = array.assign_coords(y=f + e * (np.arange(rows) + 0.5), x=c + a * (np.arange(columns) + 0.5))
        array.rio.write_transform(Affine(*raster.transform), inplace=True)
    if raster.crs:
        array.rio.write_crs(raster.crs, inplace=True)
    if "x" in array.coords:
        array.rio.write_coordinate_system(inplace=True)
    return array


def find_wavelengths(
    shapes: Mapping[str, tuple[int, ...]], sizes: Iterable[int], load: Callable[[str], Any]
) -> Array | None:
    """The vector beside a cube that is named like wavelengths and is as long as one of its axes."""
    for name, shape in shapes.items():
        if name.split("/")[-1].lower() in WAVELENGTH_NAMES and shape and np.prod(shape) == max(shape) in tuple(sizes):
            return in_nanometres(load(name))
    return None
