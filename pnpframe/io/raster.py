"""A cube that is read one window at a time, with what is known about it."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pnpframe.core.arrays import Array
from pnpframe.core.errors import InputError, require

MOST_VALUES = 10**11
EVERYTHING = slice(None)
_BLOCK_VALUES = 1 << 23
_NANOMETRES = {"nanomet": 1, "nm": 1, "micro": 1e3, "um": 1e3, "µm": 1e3, "μm": 1e3, "millimet": 1e6, "mm": 1e6}

Transform = tuple[float, float, float, float, float, float]


def check_size(shape: tuple[int, ...], label: object) -> None:
    count = np.prod(shape, dtype=object)
    size = "×".join(map(str, shape))
    require(count > 0, f"{label} is empty ({size}). Check that it was exported whole.")
    require(
        count <= MOST_VALUES,
        f"{label} claims a cube of {size}, above the limit of {MOST_VALUES:.0e} values. "
        "If its header is right, cut the scene into parts.",
    )


def in_nanometres(values: Any, units: str | None = None, like: Any = None) -> Array | None:
    """Wavelengths in nm. Without known units, they are micrometres if all of ``like`` is below 30."""
    if values is None:
        return None
    numbers, name = np.asarray(values, np.float64).ravel(), (units or "").strip().lower()
    if name.startswith(("index", "wavenumber", "ghz", "mhz")):
        return None
    factor = next((factor for prefix, factor in _NANOMETRES.items() if name.startswith(prefix)), None)
    if factor is None:
        factor = 1e3 if np.all(np.asarray(numbers if like is None else like, np.float64) < 30) else 1
    return np.round(numbers * factor, 9)


@dataclass(frozen=True, eq=False)
class Raster:
    """A cube in which a stored value ``v`` means ``v * gains + offsets``, unless it is missing.

    Parameters
    ----------
    pixels : array-like
        Has a ``shape`` of (bands, rows, columns) and a ``dtype``, and returns an array for three slices.
    wavelengths, fwhm : array, optional
        The centre and the width of each band, in nm.
    band_names : tuple of str, optional
        One for each band.
    units : str, optional
        Of the values, once they are scaled.
    nodata : float, optional
        The stored value that means "missing", as NaN always does.
    gains, offsets : array, optional
        One for each band.
    good_bands : array of bool, optional
        A band that is false here is missing.
    crs : str, optional
        The coordinate reference system, as WKT.
    transform : tuple of float, optional
        ``(a, b, c, d, e, f)`` with ``x = a col + b row + c`` and ``y = d col + e row + f`` at pixel corners.
    tags : dict, optional
        Text that is stored with the cube.
    bare : bool, default False
        The file does not name its axes, so the band axis is a guess.
    masks : tuple of Raster, optional
        One band each. A pixel is missing where one of them is not 0.
    files : tuple of Path, optional
        All that it is read from, so that no output replaces one.
    label : str, optional
        How messages name it.
    notes : tuple of str, optional
        What the user should be told about how it was read.
    """

    pixels: Any
    wavelengths: Array | None = None
    fwhm: Array | None = None
    band_names: tuple[str, ...] | None = None
    units: str | None = None
    nodata: float | None = None
    gains: Array | None = None
    offsets: Array | None = None
    good_bands: Array | None = None
    crs: str | None = None
    transform: Transform | None = None
    tags: Mapping[str, str] = field(default_factory=dict)
    bare: bool = False
    masks: tuple["Raster", ...] = ()
    files: tuple[Path, ...] = ()
    label: str = "the array"
    notes: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, int, int]:
        bands, rows, columns = self.pixels.shape
        return int(bands), int(rows), int(columns)

    @property
    def float_dtype(self) -> np.dtype[Any]:
        """The narrowest float that holds the stored values."""
        return np.dtype(np.result_type(self.pixels.dtype, np.float32).name)

    def read(self, rows: slice = EVERYTHING, columns: slice = EVERYTHING, bands: slice = EVERYTHING) -> Array:
        """A new float array of the window's values, with NaN where there are none.

        Parameters
        ----------
        rows, columns, bands : slice, optional
            The window, without a step. Default: everything.
        """
        key = tuple(
            slice(*part.indices(size)[:2]) for part, size in zip((bands, rows, columns), self.shape, strict=True)
        )
        try:
            stored = self.pixels[key]
            data = np.asarray(stored)
        except (OSError, RuntimeError) as error:
            reason = error.__cause__ or error
            raise InputError(f"Cannot read {self.label} ({reason}). It may be truncated; copy it again.") from error
        fresh = getattr(self.pixels, "fresh", False)
        values = data.astype(self.float_dtype, copy=not fresh)
        if self.nodata is not None:
            with np.errstate(over="ignore"):
                values[values == values.dtype.type(self.nodata)] = np.nan
        if data.dtype.kind == "f" and not getattr(self.pixels, "finite", False):
            values[np.isinf(values)] = np.nan
        if np.ma.is_masked(stored):
            values[stored.mask] = np.nan
        if self.gains is not None:
            values *= self.gains[key[0], None, None].astype(values.dtype)
        if self.offsets is not None:
            values += self.offsets[key[0], None, None].astype(values.dtype)
        if self.good_bands is not None:
            values[~self.good_bands[bands]] = np.nan
        for mask in self.masks:
            values[:, np.nan_to_num(np.asarray(mask.pixels[(slice(0, 1), *key[1:])])[0], nan=1) != 0] = np.nan
        return values

    def filled(self, rows: slice = EVERYTHING, columns: slice = EVERYTHING) -> Array:
        """The window as a writer stores it: ``nodata`` in place of NaN.

        Parameters
        ----------
        rows, columns : slice, optional
            The window, without a step. Default: everything.
        """
        values = self.read(rows, columns)
        if self.nodata is not None:
            values[np.isnan(values)] = self.nodata
        return values

    def strips(self) -> Iterator[slice]:
        """Runs of whole rows that are small enough to hold in memory."""
        bands, rows, columns = self.shape
        height = max(1, _BLOCK_VALUES // (bands * columns))
        return (slice(top, min(top + height, rows)) for top in range(0, rows, height))

    def blocks(self, side: int) -> Iterator[tuple[slice, slice]]:
        _, rows, columns = self.shape
        for top in range(0, rows, side):
            for left in range(0, columns, side):
                yield slice(top, min(top + side, rows)), slice(left, min(left + side, columns))


class Bits(Raster):
    """A layer of flags, which is read and written as bytes. Its tags have CF's ``flag_masks`` and ``flag_meanings``."""

    @property
    def float_dtype(self) -> np.dtype[Any]:
        return np.dtype(np.uint8)


def output_nodata(source: Raster, *, holes: bool) -> float | None:
    """The input's value, as float32 can hold it, or NaN if the result has holes and the input named no value."""
    if source.nodata is None:
        return math.nan if holes else None
    return float(np.float32(source.nodata)) if not abs(source.nodata) > float(np.finfo(np.float32).max) else math.nan
