"""Sparse matrices that act along one image axis, and their application in pairs."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pnpframe.core.arrays import Array
from pnpframe.core.errors import unknown
from pnpframe.core.threads import split

BOUNDARIES = ("reflect", "wrap")


def fold(index: Array, size: int, boundary: str) -> Array:
    """Map indices outside ``range(size)`` into it. Reflection repeats the edge pixel."""
    if boundary not in BOUNDARIES:
        raise unknown("boundary", boundary, BOUNDARIES)
    if boundary == "wrap":
        return np.asarray(index % size)
    period = index % (2 * size)
    return np.where(period < size, period, 2 * size - 1 - period)


@dataclass(frozen=True)
class AxisMatrix:
    """A matrix with ``size`` columns, whose row ``i`` holds ``weights[i]`` at ``index[i]``."""

    index: Array
    weights: Array
    size: int

    @classmethod
    def sampling(
        cls, profile: Callable[[Array], Array], reach: float, positions: Array, size: int, boundary: str
    ) -> "AxisMatrix":
        """``y[i] = sum_j profile(positions[i] - j) x[j]``."""
        index = np.ceil(positions - reach).astype(np.int64)[:, None] + np.arange(math.floor(2 * reach) + 1)
        weights = profile(positions[:, None] - index)
        used = (np.abs(weights) > 1e-14).any(0)
        folded = fold(index[:, used], size, boundary).astype(np.uint32)
        return cls(np.ascontiguousarray(folded), np.ascontiguousarray(weights[:, used]), size)

    def _sparse(self) -> Any:
        from scipy import sparse

        rows = np.repeat(np.arange(len(self.index)), self.index.shape[1])
        return sparse.csr_array((self.weights.ravel(), (rows, self.index.ravel())), (len(self.index), self.size))

    def after(self, first: "AxisMatrix") -> "AxisMatrix":
        """The product ``M first``."""
        product = self._sparse() @ first._sparse()
        lengths = np.diff(product.indptr)
        filled = np.arange(max(lengths.max(), 1)) < lengths[:, None]
        index = np.zeros(filled.shape, np.uint32)
        weights = np.zeros(filled.shape)
        index[filled] = product.indices
        weights[filled] = product.data
        return AxisMatrix(index, weights, first.size)

    def only(self, rows: Array) -> "AxisMatrix":
        """The matrix with only the ``rows`` that are true."""
        return self if rows.all() else AxisMatrix(self.index[rows], self.weights[rows], self.size)

    @cached_property
    def gram(self) -> Array:
        """``M M'``, dense."""
        matrix = self._sparse()
        return np.asarray((matrix @ matrix.T).toarray())

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """The eigenvalues, ascending, and eigenvectors of ``M M'``."""
        values, vectors = np.linalg.eigh(self.gram)
        return np.maximum(values, 0), vectors


def apply_pair(rows: AxisMatrix, columns: AxisMatrix, x: Array) -> Array:
    """``R x C'`` for each band."""
    from pnpframe.operators import _compiled

    out = np.empty((len(x), len(rows.index), len(columns.index)), x.dtype)
    tables = rows.index, rows.weights.astype(x.dtype), columns.index, columns.weights.astype(x.dtype)
    split(lambda a, b: _compiled.gather(*tables, x[a:b], out[a:b]), len(x), x.size)
    return out


def add_pair_adjoint(rows: AxisMatrix, columns: AxisMatrix, y: Array, out: Array) -> None:
    """``out += R' y C`` for each band."""
    from pnpframe.operators import _compiled

    tables = rows.index, rows.weights.astype(y.dtype), columns.index, columns.weights.astype(y.dtype)
    split(lambda a, b: _compiled.scatter(*tables, y[a:b], out[a:b]), len(y), out.size)
