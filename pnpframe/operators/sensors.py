"""Sensors that look at one cube, and the Hessian of their least-squares fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pnpframe.core.arrays import Array, Shape
from pnpframe.core.operator import LinearOperator
from pnpframe.core.properties import SYMMETRIC
from pnpframe.operators.spatial import Sampling
from pnpframe.operators.spectral import mix_bands


@dataclass(frozen=True, kw_only=True, eq=False)
class Sensor:
    """Sees ``A R x``, and counts each value that it sees with the weight W.

    Parameters
    ----------
    response : array of shape (own bands, bands of x)
        R, which mixes the bands of each pixel.
    spatial : Sampling, optional
        A, which blurs and samples each band. Without it the sensor is sharp: it has the grid of x.
    weights : array, optional
        W on the sensor's grid, of shape (rows, columns) or (own bands, rows, columns). A mask is the weight 0.
    """

    response: Array
    spatial: Sampling | None = None
    weights: Array | None = None

    @cached_property
    def _gram(self) -> Array:
        return np.asarray(self.response.T @ self.response)

    @property
    def _weights_differ_by_band(self) -> bool:
        return self.weights is not None and self.weights.ndim == 3

    def _weighted(self, values: Array) -> Array:
        """``values`` times the weights, in place."""
        if self.weights is not None:
            values *= self.weights
        return values

    def _spread(self, values: Array, total: Array | None, shape: Shape) -> Array:
        """``total + A' values``. It reuses the memory of its arguments."""
        if self.spatial is not None:
            return self.spatial.add_adjoint(values, np.zeros(shape, values.dtype) if total is None else total)
        if total is not None:
            values += total
        return values

    def add_adjoint(self, data: Array, total: Array | None, shape: Shape) -> Array:
        """``total + R' A' W data``, for an x of ``shape``."""
        weighted = data if self.weights is None else self._weighted(data.copy())
        return self._spread(mix_bands(self.response.T, weighted), total, shape)

    def add_normal(self, x: Array, total: Array | None) -> Array:
        """``total + R' A' W A R x``."""
        seen = x if self.spatial is None else self.spatial.apply(x)
        if self._weights_differ_by_band:
            mixed = mix_bands(self.response.T, self._weighted(mix_bands(self.response, seen)))
        else:
            mixed = self._weighted(mix_bands(self._gram, seen))  # one pass over the image instead of two
        return self._spread(mixed, total, x.shape)

    def gram(self, band_weights: Array | float = 1.0) -> Array:
        """``R' diag(band_weights) R``."""
        return np.asarray((self.response.T * band_weights) @ self.response)

    def largest_weights(self) -> Array | float:
        return 1.0 if self.weights is None else np.asarray(self.weights.max((-2, -1)), np.float64)

    def typical_weights(self) -> Array | float:
        """The mean of each band's weights, without the zeros."""
        if self.weights is None:
            return 1.0
        counts = np.count_nonzero(self.weights, (-2, -1))
        return np.asarray(self.weights.sum((-2, -1), np.float64) / np.maximum(counts, 1))

    def counted(self) -> Array | None:
        """The pixels that have a weight in any band; None for all."""
        if self.weights is None:
            return None
        return np.asarray((self.weights > 0).any(0) if self._weights_differ_by_band else self.weights > 0)

    def spatial_norm(self) -> float:
        """A bound of ``|A|``, without the rows and columns whose weights are all 0."""
        return 1.0 if self.spatial is None else self.spatial.norm_within(self.counted())

    def on_constants(self, shape: Shape) -> Array:
        """``R' A' W A R`` on the images of ``shape`` that are constant in each band, per pixel."""
        ones = np.ones((1, *shape[1:]))
        squares = ones if self.spatial is None else self.spatial.apply(ones) ** 2
        weighted = squares if self.weights is None else squares * self.weights
        return self.gram(weighted.sum((1, 2)) / ones.size)


class SensorHessian(LinearOperator):
    """``K = sum_k R_k' A_k' W_k A_k R_k`` over the ``sensors``, on arrays of ``shape``."""

    properties = SYMMETRIC

    def __init__(self, shape: Shape, sensors: Sequence[Sensor]) -> None:
        super().__init__(shape)
        # A sharp sensor goes first: its term fills the array to which the coarse ones add.
        self.sensors = sorted(sensors, key=lambda sensor: sensor.spatial is not None)

    def _forward(self, x: Array) -> Array:
        total = self.sensors[0].add_normal(x, None)
        for sensor in self.sensors[1:]:
            total = sensor.add_normal(x, total)
        return total

    def bound(self, spatial_norm: float | None = None) -> float:
        """``beta = |sum_k |A_k|^2 R_k' max(W_k) R_k|``, which is never below ``|K|``.

        For two sensors this is the paper's ``|A|^2 + lambda |ER|^2`` (Proposition 3).

        Parameters
        ----------
        spatial_norm : float, optional
            Stands for ``|A|`` of the first coarse sensor, such as that of a whole scene of which this is a tile.
        """
        first_coarse = next((sensor for sensor in self.sensors if sensor.spatial is not None), None)
        total = np.zeros((self.in_shape[0],) * 2)
        for sensor in self.sensors:
            norm = spatial_norm if spatial_norm and sensor is first_coarse else sensor.spatial_norm()
            total += norm**2 * sensor.gram(sensor.largest_weights())
        return float(np.linalg.eigvalsh(total)[-1])
