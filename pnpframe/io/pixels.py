"""Lazy views that serve as ``Raster.pixels``. Each can be pickled, so that a Dask worker can read from it.

``fresh`` says that a view returns arrays that nothing else holds, and ``finite`` that it never returns infinity.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pnpframe.core.arrays import Array
from pnpframe.io.raster import Raster

Key = tuple[slice, slice, slice]


class Transposed:
    """An array of two or three axes, seen as (bands, rows, columns). ``axes`` names where those are stored."""

    def __init__(self, array: Any, axes: Sequence[int]) -> None:
        self.array, self.axes, self.dtype = array, tuple(axes), np.dtype(array.dtype)
        self.shape = (1,) * (3 - len(axes)) + tuple(array.shape[axis] for axis in axes)

    def __getitem__(self, key: Key) -> Array:
        parts = key[3 - len(self.axes) :]
        window = np.asanyarray(self.array[tuple(parts[self.axes.index(axis)] for axis in range(len(parts)))])
        return np.asarray(window.transpose(self.axes) if len(parts) == 3 else window.transpose(self.axes)[None])


def bands_last(array: Any) -> Transposed:
    return Transposed(array, (2, 0, 1) if len(array.shape) == 3 else (0, 1))


@dataclass(frozen=True)
class Mapped:
    """A raw array in a file. It is mapped afresh for each window, so that the pages read do not pile up."""

    path: Path
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    offset: int

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        first = range(self.shape[0])[key[0]]
        step = max(1, (1 << 24) // int(np.prod(self.shape[1:])))
        parts = []
        for start in range(first.start, first.stop, step):
            mapped = np.memmap(self.path, self.dtype, "r", self.offset, self.shape)
            parts.append(np.array(mapped[(slice(start, min(start + step, first.stop)), *key[1:])]))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


class Stacked:
    """Rasters on one grid, as the bands of one cube. ``dtype`` is the stored one; windows are floats."""

    fresh = finite = True

    def __init__(self, layers: Sequence[Raster]) -> None:
        self.layers = layers
        self.shape = (len(layers), *layers[0].shape[1:])
        self.dtype = np.result_type(*(layer.pixels.dtype for layer in layers))

    def __getitem__(self, key: Key) -> Array:
        return np.concatenate([layer.read(*key[1:]) for layer in self.layers[key[0]]])


class Cropped:
    """A window of other pixels."""

    def __init__(self, pixels: Any, rows: slice, columns: slice) -> None:
        self.pixels, self.top, self.left, self.dtype = pixels, rows.start, columns.start, pixels.dtype
        self.shape = (pixels.shape[0], rows.stop - rows.start, columns.stop - columns.start)

    def __getitem__(self, key: Key) -> Any:
        bands, rows, columns = key
        top, left = self.top, self.left
        return self.pixels[bands, top + rows.start : top + rows.stop, left + columns.start : left + columns.stop]


class Observed:
    """Other pixels, with a call for each window that is read: the share of the cube that it holds."""

    def __init__(self, pixels: Any, on_read: Callable[[float], None]) -> None:
        self.pixels, self.on_read, self.shape, self.dtype = pixels, on_read, pixels.shape, pixels.dtype
        self.fresh, self.finite = getattr(pixels, "fresh", False), getattr(pixels, "finite", False)

    def __getitem__(self, key: Key) -> Any:
        window = self.pixels[key]
        self.on_read(window.size / np.prod(self.shape, dtype=float))
        return window
