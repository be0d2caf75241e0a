"""How well the two images agree, and what that says about the MS noise."""

import math
from dataclasses import dataclass

import numpy as np

from pnpframe.core.arrays import Array
from pnpframe.fusion.estimation.response import Response, Samples

# Errors in the estimated noise and response alone give a model fit of up to about this.
_POOR_FIT = 1.3
_STANDARD_ERRORS = 3
# The HS noise is an estimate too, so only this share of it is counted as certain.
_CERTAIN_HS_NOISE = 0.7


@dataclass(frozen=True, kw_only=True)
class Agreement:
    """For each MS band, variances on the HS grid: its ``disagreement`` with the HS image, and the noise in that."""

    disagreement: Array
    from_hs: Array
    ms_noise: Array
    """On the MS grid. Degrading multiplies it by ``energy``."""
    energy: float
    count: int

    @classmethod
    def of(cls, response: Response, samples: Samples, *, ms_noise: Array, energy: float) -> "Agreement":
        return cls(
            disagreement=response.disagreement(samples),
            from_hs=response.total**2 @ samples.noise,
            ms_noise=ms_noise,
            energy=energy,
            count=samples.spectra.shape[1],
        )

    @property
    def _ratios(self) -> Array:
        return np.asarray(self.disagreement / (self.from_hs + self.energy * self.ms_noise))

    @property
    def _margin(self) -> float:
        """How far chance may move a variance that is estimated from ``count`` pixels, as a share of it."""
        return _STANDARD_ERRORS * math.sqrt(2 / self.count)

    @property
    def model_fit(self) -> float:
        """The disagreement over what the noise explains."""
        return float(self._ratios.mean())

    @property
    def poor(self) -> bool:
        return self.model_fit > _POOR_FIT + self._margin

    @property
    def misfit(self) -> Array | None:
        """If the fit is poor: for each MS band, the share of its disagreement that is not noise."""
        return np.clip(1 - 1 / np.maximum(self._ratios, 1e-9), 0, 1) if self.poor else None

    def capped_ms_noise(self, least: Array) -> Array:
        """Texture can pass for noise, but the MS noise cannot exceed what the disagreement leaves room for."""
        room = (self.disagreement * (1 + self._margin) - _CERTAIN_HS_NOISE * self.from_hs) / self.energy
        return np.asarray(np.clip(room, least, self.ms_noise))
