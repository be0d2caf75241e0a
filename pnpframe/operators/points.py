"""An image's values at positions that form no regular grid."""

from collections.abc import Callable

import numpy as np

from pnpframe.core.arrays import Array
from pnpframe.core.threads import split
from pnpframe.operators.axes import AxisMatrix
from pnpframe.operators.psf import cubic

LANCZOS_REACH = 4


def lanczos(distance: Array, reach: int = LANCZOS_REACH) -> Array:
    """A windowed sinc, which leaves all but the finest detail as it is. Its last axis sums to 1."""
    weights = np.sinc(distance) * np.sinc(distance / reach) * (np.abs(distance) < reach)
    return np.asarray(weights / weights.sum(-1, keepdims=True))


def _cubic_slope(distance: Array) -> Array:
    d = np.abs(distance)
    return np.asarray(np.sign(distance) * np.where(d <= 1, (4.5 * d - 5) * d, ((5 - 1.5 * d) * d - 4) * (d < 2)))


class Interpolated:
    """An ``image`` of shape (bands, rows, columns). Positions are arrays whose first axis is the row and the column."""

    def __init__(self, image: Array, boundary: str = "reflect") -> None:
        self.spectra = np.ascontiguousarray(image.transpose(1, 2, 0), np.float32)
        self.boundary = boundary

    def at(self, positions: Array, *, sharp: bool = False) -> Array:
        """By Keys' cubic, which suits a smooth image, or if ``sharp`` by a windowed sinc."""
        kernel, reach = (lanczos, LANCZOS_REACH) if sharp else (cubic, 2)
        return self._sampled(*self._taps(kernel, reach, positions)).reshape(-1, *positions.shape[1:])

    def with_slopes(self, positions: Array) -> tuple[Array, Array]:
        """The values, and their derivatives by the row and by the column, stacked."""
        rows, columns = self._taps(cubic, 2, positions)
        row_slopes, column_slopes = self._taps(_cubic_slope, 2, positions)
        shape = (-1, *positions.shape[1:])
        slopes = [self._sampled(row_slopes, columns).reshape(shape), self._sampled(rows, column_slopes).reshape(shape)]
        return self._sampled(rows, columns).reshape(shape), np.array(slopes)

    def _taps(self, kernel: Callable[[Array], Array], reach: int, positions: Array) -> tuple[AxisMatrix, AxisMatrix]:
        rows, columns = (
            AxisMatrix.sampling(kernel, reach=reach, positions=along.ravel(), size=size, boundary=self.boundary)
            for along, size in zip(positions, self.spectra.shape, strict=False)
        )
        return rows, columns

    def _sampled(self, rows: AxisMatrix, columns: AxisMatrix) -> Array:
        from pnpframe.operators import _compiled

        out = np.empty((len(rows.index), self.spectra.shape[2]), np.float32)
        down, across = rows.weights.astype(np.float32), columns.weights.astype(np.float32)

        def sample(start: int, stop: int) -> None:
            part = slice(start, stop)
            _compiled.sample_points(
                rows.index[part], down[part], columns.index[part], across[part], self.spectra, out[part]
            )

        work = out.size * rows.index.shape[1] * columns.index.shape[1] // 4
        split(sample, len(out), work)
        return np.ascontiguousarray(out.T)
