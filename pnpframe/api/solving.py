"""``solve``: plug-and-play for any linear inverse problem."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pnpframe.core.algorithm import Algorithm, Callback, Problem, Solution
from pnpframe.core.arrays import Array, as_float
from pnpframe.core.data_term import LeastSquares
from pnpframe.core.denoiser import Denoiser, bind
from pnpframe.core.errors import require
from pnpframe.core.operator import LinearOperator
from pnpframe.core.threads import limit_threads
from pnpframe.registry.options import build
from pnpframe.verify.certificate import Certificate, certify, miniature_of


@dataclass(frozen=True)
class CertifiedSolution(Solution):
    certificate: Certificate


def solve(
    operator: Any,
    observed: Array,
    *,
    sigma: float,
    denoiser: str | Denoiser = "caskd",
    algorithm: str | Algorithm = "pgd",
    start: Array | None = None,
    guide: Array | None = None,
    callback: Callback | None = None,
) -> CertifiedSolution:
    """Recover ``x``, of shape ``(bands, rows, columns)``, from ``observed = operator(x) + noise``.

    Parameters
    ----------
    operator : LinearOperator, or a SciPy operator or matrix
        A SciPy one acts on flattened arrays; ``x`` then has the shape of ``start``, or else of ``observed``.
    observed : array
        The measurements.
    sigma : float
        The noise level at which the denoiser runs.
    denoiser : str or Denoiser, default "caskd"
        A registered name or an instance. It is frozen on the guide if it can be.
    algorithm : str or Algorithm, default "pgd"
        A registered name or an instance.
    start : array, optional
        The first iterate. Default: ``A' observed / |A|^2``.
    guide : array, optional
        What the denoiser takes its weights from. Default: the start.
    callback : callable, optional
        Called with the iteration number, the iterate and its relative change.

    Returns
    -------
    CertifiedSolution
        It has ``x``, ``converged``, ``iterations``, ``history`` and ``certificate``.

    Examples
    --------
    >>> import pnpframe
    >>> from pnpframe.operators import Blur
    >>> image = pnpframe.sample().values[30:31] / 1e4
    >>> blur = Blur(image.shape)
    >>> pnpframe.solve(blur, blur(image), sigma=0.01, denoiser="bandwise-kernel").certificate.guaranteed
    True
    """
    if not isinstance(operator, LinearOperator):
        operator = LinearOperator.from_scipy(
            operator, np.shape(observed if start is None else start), np.shape(observed)
        )
    require(len(operator.in_shape) == 3, f"x must have shape (bands, rows, columns), not {operator.in_shape}.")
    require(np.isfinite(observed).all(), "The observation has NaN or infinite values. Mask them in the operator.")
    require(sigma > 0, f"sigma must be positive, not {sigma}.")
    prior: Denoiser = build("denoiser", denoiser) if isinstance(denoiser, str) else denoiser
    solver: Algorithm = build("algorithm", algorithm) if isinstance(algorithm, str) else algorithm
    with limit_threads(None):
        data = LeastSquares(operator, observed)
        first = data.target / data.beta if start is None else as_float(start).astype(data.target.dtype)
        guide = first if guide is None else as_float(guide)
        problem = Problem(data, bind(prior, guide, sigma), solver.step / data.beta)
        solution = solver.run(problem, first, callback)
        certificate = certify(problem, solver, miniature=miniature_of(prior, guide, sigma))
    return CertifiedSolution(solution.x, solution.converged, solution.history, certificate)
