"""numba kernels of the spatial operators. Imported on first use, because numba loads slowly."""

import numpy as np

from pnpframe.core.arrays import Array
from pnpframe.core.jit import kernel


@kernel
def gather(rows: Array, row_weights: Array, columns: Array, column_weights: Array, x: Array, out: Array) -> None:
    line = np.empty(x.shape[2], x.dtype)
    for band in range(x.shape[0]):
        for i in range(rows.shape[0]):
            line[:] = 0
            for tap in range(rows.shape[1]):
                weight, source = row_weights[i, tap], x[band, rows[i, tap]]
                for j in range(line.size):
                    line[j] += weight * source[j]
            result = out[band, i]
            result[:] = 0
            for tap in range(columns.shape[1]):
                for j in range(result.size):
                    result[j] += column_weights[j, tap] * line[columns[j, tap]]


@kernel
def scatter(rows: Array, row_weights: Array, columns: Array, column_weights: Array, y: Array, out: Array) -> None:
    line = np.empty(out.shape[2], y.dtype)
    for band in range(y.shape[0]):
        for i in range(rows.shape[0]):
            line[:] = 0
            source = y[band, i]
            for tap in range(columns.shape[1]):
                for j in range(source.size):
                    line[columns[j, tap]] += column_weights[j, tap] * source[j]
            for tap in range(rows.shape[1]):
                weight, result = row_weights[i, tap], out[band, rows[i, tap]]
                for j in range(line.size):
                    result[j] += weight * line[j]


@kernel
def add_laplacian(x: Array, weights: Array, out: Array) -> None:
    """``out[b] += weights[b] * Lap x[b]``, with the 4-neighbour graph Laplacian."""
    height, width = x.shape[1:]
    for band in range(x.shape[0]):
        weight = weights[band]
        for i in range(height):
            here, result = x[band, i], out[band, i]
            above, below = x[band, max(i - 1, 0)], x[band, min(i + 1, height - 1)]
            for j in range(width):
                result[j] += weight * ((here[j] - above[j]) + (here[j] - below[j]))
            right, shifted = here[1:], result[1:]
            for j in range(width - 1):
                result[j] += weight * (here[j] - right[j])
            for j in range(width - 1):
                shifted[j] += weight * (right[j] - here[j])


@kernel
def used_bands(spectra: Array) -> Array:
    """For each pixel of a (rows, columns, bands) array, the start and the end of its run of values that are not 0."""
    used = np.zeros((spectra.shape[0], spectra.shape[1], 2), np.uint32)
    for i in range(spectra.shape[0]):
        for j in range(spectra.shape[1]):
            start, stop = 0, spectra.shape[2]
            while start < stop and spectra[i, j, start] == 0:
                start += 1
            while start < stop and spectra[i, j, stop - 1] == 0:
                stop -= 1
            used[i, j, 0] = start
            used[i, j, 1] = stop
    return used


@kernel
def add_spectra(
    rows: Array, row_weights: Array, columns: Array, column_weights: Array, spectra: Array, used: Array, out: Array
) -> None:
    """``out += R spectra C'`` for arrays with their bands last, of which only the ``used`` ones cost time."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            for down in range(rows.shape[1]):
                for across in range(columns.shape[1]):
                    row, column = rows[i, down], columns[j, across]
                    weight = row_weights[i, down] * column_weights[j, across]
                    for band in range(used[row, column, 0], used[row, column, 1]):
                        out[i, j, np.uint32(band)] += weight * spectra[row, column, np.uint32(band)]


@kernel
def sample_points(
    rows: Array, row_weights: Array, columns: Array, column_weights: Array, spectra: Array, out: Array
) -> None:
    """``out[p] = rows[p]' spectra columns[p]`` for an image with its bands last: each point has taps of its own."""
    for point in range(out.shape[0]):
        result = out[point]
        result[:] = 0
        for down in range(rows.shape[1]):
            for across in range(columns.shape[1]):
                weight = row_weights[point, down] * column_weights[point, across]
                source = spectra[rows[point, down], columns[point, across]]
                for band in range(result.size):
                    result[band] += weight * source[band]
