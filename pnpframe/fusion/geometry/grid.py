"""Where the HS pixels lie on the MS grid."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pnpframe.core.arrays import Array
from pnpframe.operators.axes import AxisMatrix, apply_pair
from pnpframe.operators.psf import PSF, cubic
from pnpframe.operators.spatial import Sampling

# Beyond the outermost HS pixels, positions are extrapolated for this many more: past the reach of cubic kernels.
_EXTRAPOLATED = 4


def _b_spline(distance: Array) -> Array:
    d = np.abs(distance)
    return np.asarray(np.where(d < 1, 2 / 3 - d**2 + d**3 / 2, np.maximum(2 - d, 0) ** 3 / 6))


@dataclass(frozen=True)
class Grid:
    """HS pixel ``(i, j)`` is the PSF's weighted mean around ``(rows[i], columns[j])`` in an MS image of ``shape``."""

    shape: tuple[int, int]
    rows: Array
    columns: Array
    ratio: tuple[float, float]
    psf: PSF
    boundary: str

    def sampling(self) -> Sampling:
        return Sampling((1, *self.shape), rows=self.rows, columns=self.columns, psf=self.psf, boundary=self.boundary)

    def moved(self, shift: Array) -> "Grid":
        return replace(self, rows=self.rows + shift[0], columns=self.columns + shift[1])

    def coarse_positions(self, axis: int) -> Array:
        """Each MS pixel's position in HS pixels."""
        centres = (self.rows, self.columns)[axis]
        margin = _EXTRAPOLATED * self.ratio[axis]
        extended = [centres[0] - margin, *centres, centres[-1] + margin]
        indices = [-_EXTRAPOLATED, *range(len(centres)), len(centres) - 1 + _EXTRAPOLATED]
        return np.asarray(np.interp(np.arange(self.shape[axis]), extended, indices))

    def upsample(self, y: Array, *, spline: bool = False) -> Array:
        """Keys' cubic interpolation, or the cubic spline."""
        if spline:
            from scipy.ndimage import spline_filter1d

            mode = "grid-wrap" if self.boundary == "wrap" else "reflect"
            for axis in (1, 2):
                y = spline_filter1d(y, order=3, axis=axis, output=y.dtype, mode=mode)
        return apply_pair(*self._interpolation(_b_spline if spline else cubic), np.ascontiguousarray(y))

    def _interpolation(self, kernel: Callable[[Array], Array]) -> tuple[AxisMatrix, AxisMatrix]:
        rows, columns = (
            AxisMatrix.sampling(
                kernel, reach=2, positions=self.coarse_positions(axis), size=len(centres), boundary=self.boundary
            )
            for axis, centres in enumerate((self.rows, self.columns))
        )
        return rows, columns

    def round_trip(self) -> Callable[[Array], Array]:
        """``A`` after ``upsample``, computed on the HS grid alone."""
        up_rows, up_columns = self._interpolation(cubic)
        terms = [(rows.after(up_rows), columns.after(up_columns)) for rows, columns in self.sampling().terms]
        return lambda y: np.sum([apply_pair(*term, y) for term in terms], 0)

    def nearest(self, y: Array) -> Array:
        """An HS image on the MS grid, by nearest neighbour."""
        rows, columns = (
            np.clip(np.floor(self.coarse_positions(axis) + 0.5).astype(int), 0, size - 1)
            for axis, size in enumerate(y.shape[-2:])
        )
        return y[..., rows[:, None], columns]
