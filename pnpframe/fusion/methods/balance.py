"""Balanced variables, in which every unknown has the same amount of spatial detail."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pnpframe.core.arrays import Array
from pnpframe.fusion.estimation.bands import spectra_of
from pnpframe.fusion.estimation.detail import fit_detail
from pnpframe.fusion.estimation.relation import Relation, fit_relation
from pnpframe.fusion.estimation.roughness import hs_trust, roughness
from pnpframe.fusion.estimation.subspace import WhiteSubspace, neighbour_covariance, sorted_axes
from pnpframe.fusion.estimation.unexplained import Unexplained, find_unexplained
from pnpframe.fusion.methods.interface import Pair, Run
from pnpframe.operators.spectral import mix_bands

NORM = "balanced: the Frobenius norm of the coefficients, each over the root of its detail variance"

# float32 cannot resolve a noise variance below this share of the detail, nor a finer tolerance.
_FLOAT32_NOISE = 4e-7
_FLOAT32_TOLERANCE = 1e-5


@dataclass(frozen=True, kw_only=True)
class Balance:
    """The unknowns are the HS components and the unexplained fields, stacked. They equal ``mixing @ U``.

    ``mixing`` is the root of their detail covariance Sigma over its largest eigenvalue, so U has white detail.
    """

    space: WhiteSubspace
    unexplained: Unexplained
    relation: Relation | None
    hs_trust: Array | None
    """Weights the HS components. Both are None for a pair that obeys the textbook model, and fade towards it."""
    rotation: Array
    variances: Array
    """The eigenvectors of Sigma as rows, and its eigenvalues, largest first."""
    noise: float
    """The variance of the whitened noise of both images."""
    ms_weights: Array
    """For each MS band, the weight that gives it that noise."""
    dtype: np.dtype[Any]

    @property
    def rank(self) -> int:
        return len(self.space.basis)

    @property
    def detail(self) -> float:
        return float(self.variances[0])

    @property
    def gains(self) -> Array:
        return np.asarray(np.sqrt(self.variances / self.detail))

    @property
    def mixing(self) -> Array:
        return np.asarray(self.rotation.T * self.gains)

    def parameters(self) -> dict[str, Any]:
        return {
            "dtype": self.dtype.name,
            "rank": self.rank,
            "unexplained": self.unexplained.count,
            "weight": float(self.ms_weights.mean()),
            "detail": np.sqrt(self.variances).tolist(),
        }


def find_balance(pair: Pair, run: Run) -> Balance:
    noise = float(np.median(pair.hs_noise))
    weights = noise / pair.ms_noise
    weights *= (run.settings.forward.weight or weights.mean()) / weights.mean()
    ms, response = weighted_ms(pair, weights)
    degraded = pair.degrade(ms)
    valid = pair.comparable()

    space = _subspace(pair, run, degraded / math.sqrt(noise * pair.spatial.energy))
    components = mix_bands(space.analysis, pair.hs)
    response = response @ space.basis.T
    unexplained = find_unexplained(
        neighbour_covariance(np.concatenate([components, degraded - mix_bands(response, components)]), valid),
        response=response,
        hs_noise=noise,
        ms_noise=pair.spatial.energy * weights * pair.ms_noise,
        count=int(valid.sum()),
    )
    observed = neighbour_covariance(ms, pair.trusted_ms())
    relation = trust = None
    if unexplained.count:
        relation = fit_relation(components, degraded, valid=valid, fine=observed, noise=noise, grid=pair.grid)
        relation = replace(relation, trust=unexplained.strength * relation.trust)
        residual = components - mix_bands(relation.gains, degraded)
        rough = unexplained.strength * roughness(residual, valid, pair.grid, noise=noise)
        trust = hs_trust(residual, valid, share=rough, noise=noise)

    joint_response = np.hstack([response, unexplained.directions])
    detail = fit_detail(unexplained.covariance, observed=observed, response=joint_response, noise=noise)
    variances, rotation = sorted_axes(detail)
    variances = np.maximum(variances, noise)
    precise = noise < _FLOAT32_NOISE * variances[0] or 0 < run.algorithm.tolerance < _FLOAT32_TOLERANCE
    return Balance(
        space=space,
        unexplained=unexplained,
        relation=relation,
        hs_trust=trust,
        rotation=rotation,
        variances=variances,
        noise=noise,
        ms_weights=weights,
        dtype=np.dtype(np.float64) if precise else pair.hs.dtype,
    )


def weighted_ms(pair: Pair, weights: Array) -> tuple[Array, Array]:
    """The MS image and its response, each band times the root of its weight."""
    roots = np.sqrt(weights)[:, None]
    return pair.ms * roots.astype(pair.ms.dtype)[..., None], roots * pair.response


def _subspace(pair: Pair, run: Run, degraded: Array) -> WhiteSubspace:
    """From the HS image and the ``degraded`` MS image, over its noise, together."""
    valid = pair.comparable()
    spectra = spectra_of(pair.hs, valid)
    rank = run.settings.subspace.within(*spectra.shape)
    return WhiteSubspace.of(spectra, pair.hs_noise, rank=rank, ms=spectra_of(degraded, valid))
