"""The paper's operators K and G."""

import math

import numpy as np

from pnpframe.core.arrays import Array
from pnpframe.core.errors import require
from pnpframe.core.operator import LinearOperator
from pnpframe.core.properties import LINEAR, Property
from pnpframe.operators.sensors import Sensor, SensorHessian
from pnpframe.operators.spatial import Degradation, Sampling


class FusionHessian(SensorHessian):
    """The paper's ``K X = A'A X diag(gains^2) + weight X (ER)(ER)'``.

    Parameters
    ----------
    spatial : Degradation
        A.
    response : array of shape (MS bands, components)
        ``(ER)'``.
    weight : float, default 1
        The paper's lambda.
    gains : array of shape (components,), optional
        Default: 1, as in the paper.
    hs_valid, ms_valid : array of bool, optional
        On the coarse and on the sharp grid. Pixels that are false drop out of their term.
    """

    examples = {
        "spatial": (lambda shape, rng: Degradation(shape), lambda shape, rng: Degradation(shape, "box", 3, 0, "wrap")),
        "response": (lambda shape, rng: rng.standard_normal((2, shape[0])),),
        "weight": (1.0, 0.01, 30.0),
        "gains": (None, lambda shape, rng: rng.random(shape[0])),
        "ms_valid": (None, lambda shape, rng: rng.random(shape[1:]) < 0.7),
    }

    def __init__(
        self,
        spatial: Sampling,
        response: Array,
        weight: float = 1.0,
        gains: Array | None = None,
        hs_valid: Array | None = None,
        ms_valid: Array | None = None,
    ) -> None:
        require(weight >= 0, f"The weight must be 0 or more, not {weight}.")
        bands = response.shape[1]
        hs = Sensor(response=np.eye(bands) if gains is None else np.diag(gains), spatial=spatial, weights=hs_valid)
        ms = Sensor(response=math.sqrt(weight) * response, weights=ms_valid)
        super().__init__((bands, *spatial.in_shape[1:]), [hs, ms])


class GradientStep(LinearOperator):
    """``G = I - (step / beta) K``, nonexpansive for ``0 <= step <= 2`` (Proposition 4).

    Parameters
    ----------
    hessian : FusionHessian
        K, whose bound is beta.
    step : float, default 1.8
        In units of 1/beta.
    """

    examples = {
        "hessian": (lambda shape, rng: FusionHessian(Degradation(shape), rng.standard_normal((2, shape[0]))),),
        "step": (1.8, 0.1, 1.0, 1.99),
    }

    def __init__(self, hessian: FusionHessian, step: float = 1.8) -> None:
        super().__init__(hessian.in_shape)
        self.hessian, self.gamma = hessian, step / hessian.bound()
        self.properties = LINEAR | {Property.SELF_ADJOINT} | ({Property.NONEXPANSIVE} if 0 <= step <= 2 else set())

    def _forward(self, x: Array) -> Array:
        return np.asarray(x - self.gamma * self.hessian.forward(x))
