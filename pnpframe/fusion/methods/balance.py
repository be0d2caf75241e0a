"""The fusion problem in balanced variables, in which every band has the same amount of spatial detail."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pnpframe.core.arrays import Array
from pnpframe.core.krylov import conjugate_gradients
from pnpframe.fusion.estimation.bands import spectra_of
from pnpframe.fusion.estimation.detail import coarse_detail, fit_detail
from pnpframe.fusion.estimation.subspace import WhiteSubspace, neighbour_covariance, sorted_axes
from pnpframe.fusion.methods.interface import Pair, Run
from pnpframe.fusion.model import FusionTerm, Observation
from pnpframe.operators.spatial import add_laplacian
from pnpframe.operators.spectral import mix_bands

NORM = "balanced: the Frobenius norm of the coefficients, each over the root of its detail variance"

# Where the model fits badly, this share of a component's detail counts as HS error. More blurs, and less rings.
_MODEL_ERROR = 0.005
# float32 cannot resolve a noise variance below this share of the detail, nor a finer tolerance.
_FLOAT32_NOISE = 4e-7
_FLOAT32_TOLERANCE = 1e-5
# Changes are measured against the image's detail, but at most this many noise levels, so that clean pairs settle.
_LARGEST_UNIT = 100
# The share of an HS pixel's footprint that must have MS data: for the subspace, and for the smooth disagreement.
_COVERED_FOR_SUBSPACE = 0.98
_COVERED_FOR_GAP = 0.9
# If fewer HS pixels than this share are covered, the subspace is taken from all of them.
_LEAST_COVERED = 0.1

# The pilot is only a guide. A weight below 1 keeps it sharp, and a loose tolerance keeps it cheap.
_PILOT_WEIGHT = 0.6
_PILOT_TOLERANCE = 0.01
_PILOT_ITERATIONS = 60
# For the preconditioner: half the diagonal of the Laplacian, since the smooth part of an error matters most.
_MEAN_LAPLACIAN = 2


@dataclass(frozen=True, kw_only=True)
class Balance:
    """The variables ``U = Gamma^-1/2 X``, with ``Gamma = Sigma / max Sigma`` and Sigma the detail covariance of X."""

    space: WhiteSubspace
    """Rotated so that Sigma is diagonal."""
    variances: Array
    """That diagonal, largest first."""
    noise: float
    """The variance of the whitened noise of both images."""
    ms_weights: Array
    """For each MS band, the weight that gives it that noise."""
    dtype: np.dtype[Any]

    @property
    def detail(self) -> float:
        return float(self.variances[0])

    @property
    def gains(self) -> Array:
        return np.asarray(np.sqrt(self.variances / self.detail))

    @property
    def basis(self) -> Array:
        """Turns U into spectra."""
        return np.asarray(self.gains[:, None] * self.space.basis)

    def parameters(self) -> dict[str, Any]:
        return {
            "dtype": self.dtype.name,
            "rank": len(self.variances),
            "weight": float(self.ms_weights.mean()),
            "detail": np.sqrt(self.variances).tolist(),
        }


def find_balance(pair: Pair, run: Run) -> Balance:
    noise = float(np.median(pair.hs_noise))
    weights = noise / pair.ms_noise
    weights *= (run.settings.forward.weight or weights.mean()) / weights.mean()
    ms, response = _weighted_ms(pair, weights)

    space = _subspace(pair, run, ms, noise=noise)
    differences = neighbour_covariance(mix_bands(space.analysis, pair.hs), pair.hs_valid)
    detail = fit_detail(
        coarse_detail(differences, noise),
        observed=neighbour_covariance(ms, pair.ms_valid),
        response=response @ space.basis.T,
        noise=noise,
    )
    variances, rotation = sorted_axes(detail)
    variances = np.maximum(variances, noise)

    precise = noise < _FLOAT32_NOISE * variances[0] or 0 < run.algorithm.tolerance < _FLOAT32_TOLERANCE
    dtype = np.dtype(np.float64) if precise else pair.hs.dtype
    return Balance(space=space.rotated(rotation), variances=variances, noise=noise, ms_weights=weights, dtype=dtype)


def _weighted_ms(pair: Pair, weights: Array) -> tuple[Array, Array]:
    """The MS image and its response, each band times the root of its weight."""
    roots = np.sqrt(weights)[:, None]
    return pair.ms * roots.astype(pair.ms.dtype)[..., None], roots * pair.response


def _subspace(pair: Pair, run: Run, ms: Array, *, noise: float) -> WhiteSubspace:
    """From the HS image and the degraded MS image together."""
    spectra = spectra_of(pair.hs, pair.hs_valid)
    sharp = spectra_of(pair.degrade(ms), pair.hs_valid) / math.sqrt(noise * pair.spatial.energy)
    if pair.ms_valid is not None:
        covered = spectra_of(_coverage(pair), pair.hs_valid)[0] > _COVERED_FOR_SUBSPACE
        sharp *= covered
        if covered.mean() > _LEAST_COVERED:
            spectra = spectra[:, covered]
            sharp = sharp[:, covered]
    return WhiteSubspace.of(spectra, pair.hs_noise, rank=run.settings.subspace.within(*spectra.shape), ms=sharp)


def _coverage(pair: Pair) -> Array:
    """The share of each HS pixel's footprint that has MS data."""
    assert pair.ms_valid is not None
    return pair.degrade(pair.ms_valid[None].astype(pair.ms.dtype))


def reconciled_ms(pair: Pair) -> Array:
    """The MS image, with the part of its coarse disagreement with the HS image that is not noise taken out.

    Haze, shadows and a wrong response make smooth errors. Treating those as white noise would blur the result.
    """
    if pair.misfit is None:
        return pair.ms
    gap = mix_bands(pair.response, pair.hs) - pair.degrade(pair.ms)
    gap *= pair.misfit.astype(gap.dtype)[:, None, None]
    if pair.hs_valid is not None:
        gap *= pair.hs_valid
    if pair.ms_valid is not None:
        gap *= _coverage(pair) > _COVERED_FOR_GAP
    return np.asarray(pair.ms + pair.upsample(gap))


def hs_trust(balance: Balance, misfit: Array | None) -> Array:
    """For each component, the root of the HS image's weight. Deconvolving a pair that fits badly would ring."""
    if misfit is None:
        return np.ones(len(balance.variances))
    error = _MODEL_ERROR * misfit.mean() * balance.variances
    return np.asarray(np.minimum(1, np.sqrt(balance.noise / (error + 1e-300))))


class Balanced:
    """One pair's data term in the variables of a ``balance``, and the first estimates that follow from it."""

    def __init__(self, pair: Pair, balance: Balance) -> None:
        self.pair = pair
        self.balance = balance
        self._hs = mix_bands(balance.space.analysis, pair.hs).astype(balance.dtype, copy=False)
        self._sharp = self._ms_observation()
        self.term = FusionTerm([self._hs_observation(), self._sharp])

    def _hs_observation(self) -> Observation:
        trust = hs_trust(self.balance, self.pair.misfit)
        return Observation(
            data=self._hs * trust.astype(self._hs.dtype)[:, None, None],
            response=np.diag(trust * self.balance.gains),
            spatial=self.pair.spatial,
            weights=self.pair.hs_valid,
        )

    def _ms_observation(self) -> Observation:
        ms, response = _weighted_ms(self.pair, self.balance.ms_weights)
        return Observation(
            data=ms.astype(self.balance.dtype, copy=False),
            response=response @ self.balance.basis.T,
            weights=self.pair.ms_valid,
        )

    @property
    def unit(self) -> float:
        """The norm against which changes are measured."""
        return math.sqrt(min(self.balance.detail, _LARGEST_UNIT**2 * self.balance.noise) * self.term.target.size)

    def interpolated(self) -> Array:
        return self.pair.upsample(self._hs / self.balance.gains.astype(self._hs.dtype)[:, None, None])

    def pilot(self) -> Array:
        """``argmin l(U) + w <U, Lap U> / 2``: the estimate under a Gaussian prior on neighbour differences."""
        weight = _PILOT_WEIGHT * self.balance.noise / self.balance.detail
        weights = np.full(len(self._hs), weight)
        precondition = self.term.preconditioner(_MEAN_LAPLACIAN * weight)

        def system(u: Array) -> Array:
            return add_laplacian(u, weights, self.term.hessian.forward(u))

        start = self.interpolated()
        residual = self.term.target - system(start)
        if self.pair.ms_valid is not None:
            # Holes converge slowly, so they start from their nearest valid MS pixels.
            gap = self._sharp.data - mix_bands(self._sharp.response, start)
            residual += ~self.pair.ms_valid * mix_bands(self._sharp.response.T, gap)
        start += precondition(residual)
        return conjugate_gradients(
            system,
            target=self.term.target,
            start=start,
            precondition=precondition,
            tolerance=_PILOT_TOLERANCE * self.unit,
            iterations=_PILOT_ITERATIONS,
        )
