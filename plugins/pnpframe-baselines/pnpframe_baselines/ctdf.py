"""Coupled tensor double factorisation (Xu, Huang, Deng, Xiao, Broni-Bediako, Xia and Yokoya, 2024)."""

import numpy as np

from pnpframe import Fused, Method, Pair, Run
from pnpframe_baselines.common import Array, flat, mix, positive, rank_of, singular_rows, solve


class CTDF(Method):
    """``min |Y_h - A X E|^2 + |Y_m - X E R|^2`` over both factors, of rank ``r1 * r2``, by proximal alternation.

    The authors' inner solvers are not public. Here each is ``steps`` of conjugate gradients from the last value.

    Parameters
    ----------
    r1, r2 : int, default 3 and 6
        Their product is the rank, unless ``subspace.rank`` gives it.
    rho : float, default 1e-7
        The weight that ties each factor to its last value.
    rounds : int, default 3
        How often both factors are updated.
    steps : int, default 20
        Of conjugate gradients, in each update.
    """

    def __init__(self, r1: int = 3, r2: int = 6, rho: float = 1e-7, rounds: int = 3, steps: int = 20) -> None:
        positive("ctdf", r1, r2, rho, rounds, steps)
        self.rank, self.rho, self.rounds, self.steps = r1 * r2, rho, rounds, steps

    def fuse(self, pair: Pair, run: Run) -> Fused:
        hs, ms = pair.hs.astype(np.float64), pair.ms.astype(np.float64)
        basis = singular_rows(flat(hs), rank_of(pair, run, self.rank))
        # The singular values are shared evenly between the two factors.
        scores = mix(basis, hs)
        sizes = np.sqrt(flat(scores).std(1) + np.abs(flat(scores).mean(1))) + 1e-12
        x, basis = pair.upsample(scores / sizes[:, None, None]), basis * sizes[:, None]
        for _ in range(self.rounds):
            x = self._spatial_step(pair, hs, ms, x, basis)
            basis = self._spectral_step(pair, hs, ms, x, basis)
        return Fused(x, basis)

    def _spatial_step(self, pair: Pair, hs: Array, ms: Array, x: Array, basis: Array) -> Array:
        seen = basis @ pair.response.T
        coarse, fine = basis @ basis.T, seen @ seen.T + self.rho * np.eye(len(basis))
        target = pair.spread(mix(basis, hs)) + mix(seen, ms) + self.rho * x
        return solve(lambda z: pair.spread(mix(coarse, pair.degrade(z))) + mix(fine, z), target, x, self.steps, 1e-9)

    def _spectral_step(self, pair: Pair, hs: Array, ms: Array, x: Array, basis: Array) -> Array:
        low, high, response = flat(pair.degrade(x)), flat(x), pair.response
        coarse, fine = low @ low.T + self.rho * np.eye(len(x)), high @ high.T
        target = low @ flat(hs).T + high @ flat(ms).T @ response + self.rho * basis
        return solve(lambda e: coarse @ e + fine @ (e @ response.T) @ response, target, basis, self.steps, 1e-9)
