"""Symmetric doubly stochastic operators stored as half a stencil."""

import numpy as np

from pnpframe.core.arrays import Array, Shape
from pnpframe.core.operator import LinearOperator
from pnpframe.core.properties import KERNEL
from pnpframe.core.threads import split


def hat_window(radius: int, shape: Shape) -> tuple[Array, Array]:
    """The forward half of the window's offsets, and ``h = (1 - |dy| / (r + 1)) (1 - |dx| / (r + 1))`` on them."""
    down, across = min(radius, shape[1] - 1), min(radius, shape[2] - 1)
    pairs = [(dy, dx) for dx in range(-across, across + 1) for dy in range(down + 1) if dy or dx > 0]
    offsets = np.array(pairs, np.int64).reshape(-1, 2)
    return offsets, np.prod(1 - np.abs(offsets) / (radius + 1), axis=1)


class Stencil(LinearOperator):
    """``W = t S K S + diag(1 - t S K S 1)`` for a kernel K, with ``S = (nu diag(K 1))^-1/2`` and ``t = strength``.

    ``nu`` defaults to the paper's: the largest row sum ``e`` of ``D^-1/2 K D^-1/2``. Given a smaller one,
    pixels with ``e > nu`` get their ``S`` lowered by ``nu / e``. Rows then still sum to at most 1, so every
    property holds, and no weight depends on a distant pixel.

    ``weights`` holds the off-diagonal half of K and is normalised in place.
    """

    properties = KERNEL

    def __init__(
        self, shape: Shape, weights: Array, offsets: Array, diagonal: Array, nu: Array | float | None, strength: float
    ) -> None:
        from pnpframe.denoisers import _compiled

        super().__init__(shape)
        self.weights, self.offsets, self.strength = weights, offsets, strength
        scales = (self._sweep(np.ones_like(diagonal), diffuse=False) + diagonal) ** -0.5
        sums = scales * (self._sweep(scales, diffuse=False) + diagonal * scales)
        self.nu = sums.max((1, 2)) if nu is None else np.broadcast_to(np.asarray(nu, sums.dtype), len(sums))
        limit = self.nu[:, None, None]
        scales *= np.sqrt(strength * limit) / np.maximum(sums, limit)
        split(lambda a, b: _compiled.rescale(weights, offsets, scales, a, b), shape[1], weights.size)

    def _sweep(self, x: Array, *, diffuse: bool) -> Array:
        from pnpframe.denoisers import _compiled

        out = np.empty_like(x)
        work = x.size * len(self.offsets) // 8
        split(lambda a, b: _compiled.sweep(self.weights, self.offsets, x, diffuse, out, a, b), x.shape[1], work)
        return out

    def _mean_penalty(self) -> float:
        return self.strength

    def _forward(self, x: Array) -> Array:
        return self._sweep(x, diffuse=True)
