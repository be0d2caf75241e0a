"""A cube that is held as a few images and their spectra, and expanded one window at a time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pnpframe.core.arrays import Array
from pnpframe.core.threads import split
from pnpframe.io.pixels import Key
from pnpframe.operators.axes import AxisMatrix
from pnpframe.operators.psf import cubic


@dataclass(frozen=True, kw_only=True)
class Leftover:
    """``values`` on a coarse grid, and the position on that grid of each of the cube's ``rows`` and ``columns``."""

    values: Any
    rows: Array
    columns: Array
    boundary: str

    def within(self, rows: slice, columns: slice) -> "Leftover":
        """The same for a window of the cube."""
        return replace(self, rows=self.rows[rows], columns=self.columns[columns])

    def add_to(self, out: Array, bands: slice) -> None:
        """Add the cubic interpolation to ``out``, of shape (rows, columns, bands)."""
        from pnpframe.operators import _compiled

        down, across = (
            AxisMatrix.sampling(cubic, reach=2, positions=positions, size=size, boundary=self.boundary)
            for positions, size in zip((self.rows, self.columns), self.values.shape[1:], strict=True)
        )
        top, left = down.index.min(), across.index.min()
        needed = slice(int(top), int(down.index.max()) + 1), slice(int(left), int(across.index.max()) + 1)
        values = np.ascontiguousarray(np.asarray(self.values[(bands, *needed)]).transpose(1, 2, 0), out.dtype)
        used = _compiled.used_bands(values)
        row_index, row_weights = down.index - top, down.weights.astype(out.dtype)
        columns = across.index - left, across.weights.astype(out.dtype)
        split(
            lambda a, b: _compiled.add_spectra(row_index[a:b], row_weights[a:b], *columns, values, used, out[a:b]),
            len(out),
            out.size,
        )


@dataclass(frozen=True, kw_only=True)
class FactoredError:
    """A fused cube's expected error: a map of one band, and a function that returns ``Result.expected_error``."""

    rms_map: Any
    summary: Callable[[], dict[str, Any]]


class Factored:
    """``cube[b] = max(floors[b], sum_k basis[k, b] coefficients[k] + constants[b] + interpolated leftover[b])``.

    A NaN coefficient marks a missing pixel.
    """

    fresh = decoded = True

    def __init__(
        self,
        coefficients: Any,
        basis: Array,
        constants: Array,
        *,
        leftover: Leftover | None = None,
        floors: Array | None = None,
        error: FactoredError | None = None,
    ) -> None:
        self.coefficients = coefficients
        self.dtype = np.dtype(coefficients.dtype)
        self.basis = basis.astype(self.dtype)
        self.constants = constants.astype(self.dtype)
        self.leftover = leftover
        self.error = error
        self.floors = None if floors is None else floors.astype(self.dtype)
        self.shape = (basis.shape[1], *coefficients.shape[1:])

    def __getitem__(self, key: Key) -> Array:
        bands, rows, columns = key
        window = np.asarray(self.coefficients[slice(0, len(self.basis)), rows, columns])
        flat = np.concatenate([window, np.ones_like(window[:1])]).reshape(len(window) + 1, -1).T
        basis = np.vstack([self.basis, self.constants])[:, bands]
        spectra = np.empty((len(flat), basis.shape[1]), self.dtype)
        out = spectra.reshape(*window.shape[1:], basis.shape[1])
        with np.errstate(invalid="ignore"):
            split(lambda a, b: np.matmul(flat[a:b], basis, out=spectra[a:b]), len(flat), out.size)
        if self.leftover is not None and out.size:
            self.leftover.within(rows, columns).add_to(out, bands)
        if (floors := self.floors) is not None:
            split(lambda a, b: np.maximum(spectra[a:b], floors[bands], out=spectra[a:b]), len(flat), out.size)
        return out.transpose(2, 0, 1)
