"""A direct route to the fixed point of PnP-PGD, for linear denoisers."""

from collections.abc import Iterator

import numpy as np

from pnpframe.core.algorithm import Algorithm, Problem, Requirements
from pnpframe.core.arrays import Array, inner, norm, plus_scaled
from pnpframe.core.errors import require
from pnpframe.core.krylov import Map, conjugate_steps
from pnpframe.core.operator import Resolvent


class Krylov(Algorithm):
    """Solves ``x = D(x - gamma (K x - b))``, a linear system, by restarted GMRES.

    For ``D = (I + Q)^-1`` the system is ``(gamma K + Q) x = gamma b``, and conjugate gradients solve it.
    The change that it reports is the preconditioned residual, which estimates the distance to the fixed point.

    Parameters
    ----------
    step : float, default 1.8
        ``gamma beta``. The fixed point is guaranteed to be unique below 2.
    max_iterations, tolerance
        As for ``Algorithm``.
    restart : int, default 12
        GMRES keeps this many images in memory. More can save iterations.
    """

    requirements = Requirements(
        "PnP-PGD is a contraction, and this solves the linear system for its one fixed point.", step_below=2
    )
    solves_linear_system = True

    def __init__(
        self, step: float = 1.8, max_iterations: int = 100, tolerance: float = 1e-4, restart: int = 12
    ) -> None:
        super().__init__(step, max_iterations, tolerance)
        require(restart >= 1, f"algorithm.restart must be at least 1, not {restart}.")
        self.restart = restart

    def iterate(self, problem: Problem, x: Array) -> Iterator[tuple[Array, float]]:
        data, denoise, gamma = problem.data, problem.denoise, problem.gamma
        if isinstance(denoise, Resolvent):

            def system(z: Array) -> Array:
                return plus_scaled(denoise.penalty(z), gamma, data.hessian(z))

            yield from conjugate_steps(system, gamma * data.target - system(x), x, problem.precondition)
            return
        precondition = problem.precondition or (lambda r: r)

        def defect(z: Array, gradient: Array) -> Array:
            """``z - D(z - gamma gradient)``, preconditioned."""
            moved = plus_scaled(z, -gamma, gradient)
            return precondition(plus_scaled(z, -1, denoise(moved), moved))

        while True:
            residual = -defect(x, data.gradient(x))
            for step in _gmres(lambda z: defect(z, data.hessian(z)), residual, x, self.restart):
                yield step
            x = step[0]


def _gmres(apply: Map, residual: Array, start: Array, size: int) -> Iterator[tuple[Array, float]]:
    """The iterates of one cycle, each with the norm of its residual."""
    target = np.zeros(size + 1)
    target[0] = norm(residual)
    if not 0 < target[0] < np.inf:
        yield start, target[0]
        return
    basis, hessenberg = np.empty((size, *start.shape), start.dtype), np.zeros((size + 1, size))
    vector, length = residual, float(target[0])
    for j in range(size):
        np.divide(vector, length, out=basis[j])
        vector = apply(basis[j])
        for i in range(j + 1):
            hessenberg[i, j] = inner(vector, basis[i])
            plus_scaled(vector, -hessenberg[i, j], basis[i], vector)
        hessenberg[j + 1, j] = length = norm(vector)
        if not np.isfinite(length):
            yield start, length
        matrix = hessenberg[: j + 2, : j + 1]
        weights = np.linalg.lstsq(matrix, target[: j + 2])[0]
        x = plus_scaled(start, weights[0], basis[0])
        for weight, direction in zip(weights[1:], basis[1:], strict=False):
            plus_scaled(x, weight, direction, x)
        yield x, float(np.linalg.norm(matrix @ weights - target[: j + 2]))
        if length <= np.finfo(start.dtype).eps * np.abs(matrix).max():
            return
