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
def _weighted_sum(weights: Array, first: Array, second: Array) -> float:
    total = 0.0
    for c in range(len(weights)):
        total += weights[c] * first[c] * second[c]
    return total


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
    covariance, roots = np.empty((dims, dims)), np.zeros((len(sizes), dims, dims))
    gaps, white = np.empty((dims, count)), np.empty((len(sizes), dims, count))
    logs, weights, ones = np.empty((len(sizes), count)), np.empty(count), np.ones(count)
    first, second, half = np.empty(dims), np.empty((dims, dims)), np.empty((dims, dims))
    for p in range(len(places)):
        for c in range(count):
            for m in range(dims):
                gaps[m, c] = targets[p, m] - table[places[p] + offsets[c], m]
        best = -np.inf
        for k in range(len(sizes)):
            start, stop = (0, count) if sizes[k, 2] else (middle, middle + 1)
            for m in range(dims):
                for n in range(dims):
                    covariance[m, n] = sizes[k, 1] * scatters[p, m, n]
                covariance[m, m] += sizes[k, 0]
            own = logs[k, start:stop]
            own[:] = _invert_root(covariance, roots[k])
            for m in range(dims):
                row = white[k, m, start:stop]
                row[:] = 0
                for n in range(m + 1):
                    factor, gap = roots[k, m, n], gaps[n, start:stop]
                    for c in range(len(row)):
                        row[c] += factor * gap[c]
                for c in range(len(row)):
                    own[c] -= row[c] * row[c] / 2
            for c in range(len(own)):
                best = max(best, own[c])

        total = 0.0
        for k in range(len(sizes)):
            start, stop = (0, count) if sizes[k, 2] else (middle, middle + 1)
            mass = 0.0
            for c in range(start, stop):
                weight = (
                    priors[p, first_size + k] * math.exp(logs[k, c] - best) if logs[k, c] > best - _NEGLIGIBLE else 0.0
                )
                if sizes[k, 2]:
                    weight *= priors[p, choices[c, 0]] * priors[p, choices[c, 1]]
                    shares[p, choices[c, 0]] += weight
                    shares[p, choices[c, 1]] += weight
                weights[c] = weight
                mass += weight
            shares[p, first_size + k] = mass
            total += mass
            if mass == 0:
                continue

            # The moments of the whitened gaps, less what the covariance leaves open; and then back from whitening.
            for m in range(dims):
                first[m] = _weighted_sum(weights[start:stop], white[k, m, start:stop], ones[start:stop])
                for n in range(m + 1):
                    second[m, n] = second[n, m] = _weighted_sum(
                        weights[start:stop], white[k, m, start:stop], white[k, n, start:stop]
                    )
                second[m, m] -= mass
            for m in range(dims):
                mean = 0.0
                for j in range(m, dims):
                    mean += roots[k, j, m] * first[j]
                errors[p, 0, m] += sizes[k, 0] * mean
                errors[p, 1, m] += mean
                for n in range(dims):
                    half[m, n] = 0
                    for j in range(m, dims):
                        half[m, n] += roots[k, j, m] * second[j, n]
                spreads[p, m, m] += mass
                for n in range(dims):
                    for j in range(n, dims):
                        spreads[p, m, n] += sizes[k, 0] * half[m, j] * roots[k, j, n]

        densities[p] = best + math.log(total)
        for j in range(shares.shape[1]):
            shares[p, j] /= total
        for m in range(dims):
            errors[p, 0, m] /= total
            errors[p, 1, m] /= total
            for n in range(dims):
                spreads[p, m, n] /= total
