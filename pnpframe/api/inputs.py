"""The user's images, masks, wavelengths, response and PSF, in whichever form they come."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pnpframe.core.arrays import Array
from pnpframe.core.errors import InputError, require, warn
from pnpframe.fusion.settings import Input
from pnpframe.io.layout import plain_band_axis, with_band_axis
from pnpframe.io.opening import format_for, open_source, split_name
from pnpframe.io.raster import Raster, in_nanometres
from pnpframe.io.responses import sensor_response, table_response
from pnpframe.io.text import Table, read_table
from pnpframe.operators.psf import as_psf, from_kernel
from pnpframe.registry.plugins import formats


def open_image(source: Any, label: str, options: Input | None = None) -> Raster:
    return _as_told(open_source(source, formats(), label), options)


def open_both(hs: Any, ms: Any, *, hs_options: Input, ms_options: Input) -> tuple[Raster, Raster]:
    """Two bare arrays that differ along one axis alone have their bands there.

    The values of an upsampled cube could not tell, since its rows are as smooth as its spectra.
    """
    first, second = open_source(hs, formats(), "the HS image"), open_source(ms, formats(), "the MS image")
    differing = [axis for axis, place in enumerate((1, 2, 0)) if first.shape[place] != second.shape[place]]
    axis = differing[0] if first.bare and second.bare and len(differing) == 1 else None
    return _as_told(first, hs_options, axis), _as_told(second, ms_options, axis)


def _as_told(raster: Raster, options: Input | None, known_axis: int | None = None) -> Raster:
    if raster.bare:
        axis = options.band_axis if options and options.band_axis is not None else known_axis
        raster = with_band_axis(raster, plain_band_axis(raster) if axis is None else axis)
        raster = raster if axis is None else replace(raster, bare=False)
    if raster.wavelengths is not None and len(raster.wavelengths) != raster.shape[0]:
        raster = replace(raster, wavelengths=None)
    return raster if options is None or options.nodata is None else replace(raster, nodata=options.nodata)


def listed(sources: Any) -> list[Any]:
    """An argument that takes none, one or several."""
    return [] if sources is None else list(sources) if isinstance(sources, list | tuple) else [sources]


def tell_notes(*rasters: Raster) -> None:
    for note in (note for raster in rasters for note in raster.notes):
        warn(note)


def files_of(*sources: Any) -> list[Path]:
    """Every file that the sources are read from."""
    paths: list[Path] = []
    for source in sources:
        if isinstance(source, Raster):
            paths += [*source.files, *files_of(*source.masks)]
        elif isinstance(source, str | os.PathLike):
            paths.append(split_name(source)[0])
    return [path for path in paths if path.exists()]


def _table(source: Any, label: str) -> tuple[Table, str | None]:
    """A table from a text file, an array file or an array, and what followed the file's name if that is unused."""
    if isinstance(source, str | os.PathLike):
        path, name = split_name(source)
        require(path.is_file(), f"{path} does not exist, or is not a file. Check the path of {label}.")
        if path.suffix.lower() in (".csv", ".tsv", ".txt", ".dat") or format_for(path, formats()) is None:
            require(path.suffix.lower() not in (".xlsx", ".xls", ".ods"), f"{path} is a workbook. Save it as CSV.")
            return read_table(path), name
    raster = open_source(source if isinstance(source, str | os.PathLike) else np.asarray(source), formats(), label)
    require(raster.shape[0] == 1, f"{label} must be a 2-D array, but has three axes.")
    return Table(raster.read()[0].astype(np.float64)), None


def with_wavelengths(raster: Raster, source: Any) -> Raster:
    if source is None:
        return raster
    values, bands = _table(source, "the wavelengths")[0].values, raster.shape[0]
    values = values.T if len(values) == 1 else values
    require(len(values) == bands, f"There are {len(values)} wavelengths for the {bands} bands of {raster.label}.")
    numbered = values.shape[1] > 1 and (np.diff(values[:, 0]) == 1).all() and values[0, 0] <= 1
    require(np.isfinite(values[:, int(numbered)]).all(), "A wavelength is missing. Give one for each band.")
    return replace(raster, wavelengths=in_nanometres(values[:, int(numbered)]))


def with_masks(hs: Raster, ms: Raster, masks: Any) -> tuple[Raster, Raster]:
    """Each mask goes to the image whose size it has. Non-zero pixels are left out."""
    images = [hs, ms]
    for source in listed(masks):
        mask = open_source(source, formats(), "the mask")
        owners = [i for i, image in enumerate(images) if mask.shape == (1, *image.shape[1:])]
        require(
            owners,
            f"{mask.label} has {mask.shape[0]} band(s) of {mask.shape[1:]}; a mask is one band of the HS size "
            f"{hs.shape[1:]} or the MS size {ms.shape[1:]}. Resample it to one of those grids.",
        )
        images[owners[-1]] = replace(images[owners[-1]], masks=(*images[owners[-1]].masks, mask))
    return images[0], images[1]


def read_response(source: Any, hs: Raster, ms: Raster | None) -> Array | None:
    if source is None:
        return None
    if isinstance(source, str) and not split_name(source)[0].exists() and not Path(source.split(":")[0]).suffix:
        return sensor_response(source, hs, ms)
    table, bands = _table(source, "the response")
    label = str(split_name(source)[0]) if isinstance(source, str | os.PathLike) else "the srf argument"
    return table_response(table, bands, hs, ms, label)


def read_psf(source: Any) -> Any:
    """A PSF, or a name, whose width may depend on the ratio."""
    if source is None:
        return None
    if isinstance(source, str) and not split_name(source)[0].exists() and not Path(source.split(":")[0]).suffix:
        as_psf(source)
        return source
    kernel = _table(source, "the PSF")[0].values
    if not np.isfinite(kernel).all():
        raise InputError("The PSF has empty or non-finite entries. Fill them with 0.")
    named = isinstance(source, str | os.PathLike)
    if min(kernel.shape) == 1 < kernel.size and (named or np.ndim(source) == 1):
        if named:
            warn(f"{source} is one line, so it is used along both axes. For one axis, pad it with lines of zeros.")
        kernel = kernel.ravel()
    return from_kernel(kernel, Path(source).name if named else "kernel")


def is_lazy(sources: Sequence[Any]) -> bool:
    return any(getattr(source, "chunks", None) is not None and hasattr(source, "__dask_graph__") for source in sources)
