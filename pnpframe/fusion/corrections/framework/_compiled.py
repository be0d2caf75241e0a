"""The numba kernel of the mismatch model. Imported on first use, because numba loads slowly."""

import math

import numpy as np

from pnpframe.core.arrays import Array
from pnpframe.core.jit import kernel

# A candidate whose log-likelihood is this far below the best one's is skipped: no prior could make up for that.
_NEGLIGIBLE = 12.0


@kernel
def _invert_root(matrix: Array, root: Array) -> float:
    """Write the inverse of the Cholesky factor of ``matrix`` into ``root``, and return its log-determinant."""
    size, logarithm = len(matrix), 0.0
    for m in range(size):
        for n in range(m + 1):
            rest = matrix[m, n]
            for k in range(n):
                rest -= matrix[m, k] * matrix[n, k]
            matrix[m, n] = math.sqrt(max(rest, 1e-12)) if m == n else rest / matrix[n, n]
        root[m, m] = 1 / matrix[m, m]
        logarithm += math.log(root[m, m])
        for n in range(m):
            rest = 0.0
            for k in range(n, m):
                rest -= matrix[m, k] * root[k, n]
            root[m, n] = rest * root[m, m]
    return logarithm


@kernel
def posterior(
    table: Array,
    places: Array,
    offsets: Array,
    targets: Array,
    scatters: Array,
    sizes: Array,
    priors: Array,
    choices: Array,
    shares: Array,
    errors: Array,
    spreads: Array,
    densities: Array,
) -> None:
    """The E-step at each pixel p, over the sizes k of the mismatch and the candidates c.

    ``targets[p] ~ N(table[places[p] + offsets[c]], sizes[k, 0] I + sizes[k, 1] scatters[p])``. The prior of k is the
    k-th of the last entries of ``priors[p]``. If ``sizes[k, 2]`` is 0, the only candidate is the middle one. Otherwise
    the prior of c is the product of the two entries ``choices[c]``.

    It writes the posterior probabilities of those entries into ``shares``, and the log density into ``densities``.
    The part ``sizes[k, 0] I`` of the mismatch is noise. ``errors[p, 0]`` gets its posterior mean, ``errors[p, 1]`` its
    mean over ``sizes[k, 0]``, and ``spreads[p]`` its second moment over ``sizes[k, 0]``.
    """
    count, dims, middle = len(offsets), targets.shape[1], len(offsets) // 2
    first_size = priors.shape[1] - len(sizes)
    covariance, second = np.empty((dims, dims)), np.empty((dims, dims))
    first, gap = np.empty(dims), np.empty(dims)
    roots = np.zeros((len(sizes), dims, dims))
    white, logs = np.empty((len(sizes), count, dims)), np.empty((len(sizes), count))
    for p in range(len(places)):
        best = -np.inf
        for k in range(len(sizes)):
            moves = int(sizes[k, 2])
            for m in range(dims):
                for n in range(dims):
                    covariance[m, n] = sizes[k, 1] * scatters[p, m, n]
                covariance[m, m] += sizes[k, 0]
            height = _invert_root(covariance, roots[k])
            for c in range(0 if moves else middle, count if moves else middle + 1):
                squares = 0.0
                for m in range(dims):
                    gap[m] = targets[p, m] - table[places[p] + offsets[c], m]
                    value = 0.0
                    for n in range(m + 1):
                        value += roots[k, m, n] * gap[n]
                    white[k, c, m] = value
                    squares += value * value
                logs[k, c] = height - squares / 2
                best = max(best, logs[k, c])

        total = 0.0
        for k in range(len(sizes)):
            mass, moves = 0.0, int(sizes[k, 2])
            for m in range(dims):
                first[m] = 0
                for n in range(dims):
                    second[m, n] = 0
            for c in range(0 if moves else middle, count if moves else middle + 1):
                if logs[k, c] > best - _NEGLIGIBLE:
                    weight = priors[p, first_size + k] * math.exp(logs[k, c] - best)
                    if moves:
                        weight *= priors[p, choices[c, 0]] * priors[p, choices[c, 1]]
                        shares[p, choices[c, 0]] += weight
                        shares[p, choices[c, 1]] += weight
                    mass += weight
                    for m in range(dims):
                        value = 0.0
                        for n in range(m, dims):
                            value += roots[k, n, m] * white[k, c, n]
                        gap[m] = value  # now the inverse covariance times the gap
                        first[m] += weight * value
                        for n in range(m + 1):
                            second[m, n] += weight * value * gap[n]
            shares[p, first_size + k] = mass
            total += mass
            for m in range(dims):
                errors[p, 0, m] += sizes[k, 0] * first[m]
                errors[p, 1, m] += first[m]
                spreads[p, m, m] += mass
                for n in range(dims):
                    precision = 0.0
                    for j in range(max(m, n), dims):
                        precision += roots[k, j, m] * roots[k, j, n]
                    spreads[p, m, n] += sizes[k, 0] * (second[max(m, n), min(m, n)] - mass * precision)

        densities[p] = best + math.log(total)
        for j in range(shares.shape[1]):
            shares[p, j] /= total
        for m in range(dims):
            errors[p, 0, m] /= total
            errors[p, 1, m] /= total
            for n in range(dims):
                spreads[p, m, n] /= total
