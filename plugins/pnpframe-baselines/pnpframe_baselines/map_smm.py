"""MAP estimation with a stochastic mixing model (Eismann and Hardie, 2004)."""

import math
from itertools import combinations_with_replacement

import numpy as np

from pnpframe import Fused, InputError, Method, Pair, Run
from pnpframe_baselines.common import Array, flat, mix, singular_rows, solve


class MapSmm(Method):
    """``z = u + V A' (A V A' + s^2)^-1 (y - A u)`` for the leading principal components.

    ``u`` and ``V`` are each pixel's mean and covariance given its MS values and its fractions of the pure
    ``classes``. The published step takes A to be a block mean; this one uses the pair's own.

    Parameters
    ----------
    classes : int, default 4
        The number of pure classes, from 2 to 6.
    """

    def __init__(self, classes: int = 4) -> None:
        if not 2 <= classes <= 6:
            raise InputError("map-smm takes from 2 to 6 classes.")
        self.classes = classes

    def fuse(self, pair: Pair, run: Run) -> Fused:
        hs, ms = pair.hs.astype(np.float64), pair.ms.astype(np.float64)
        rank, mean = min(self.classes + 1, len(hs)), hs.mean((1, 2), keepdims=True)
        axes = singular_rows(flat(hs - mean), rank + 1)
        scores = mix(axes, hs - mean)
        noise = scores[-1].var() / math.prod(pair.grid.ratio) + 1e-12
        axes, scores = axes[:rank], scores[:rank]
        coarse = _fractions(flat(scores), self.classes)
        means, covariances = _class_statistics(
            flat(np.concatenate([scores, pair.degrade(ms)])), coarse.argmax(0), self.classes
        )
        fractions = np.maximum(flat(pair.upsample(coarse.reshape(-1, *hs.shape[1:]))), 0).T
        fractions /= fractions.sum(1, keepdims=True)
        centre, spread = fractions @ means, np.tensordot(fractions**2, covariances, 1)
        gains = np.linalg.solve(spread[:, rank:, rank:], spread[:, rank:, :rank]).mT
        expected = centre[:, :rank] + (gains @ (flat(ms).T - centre[:, rank:])[..., None])[..., 0]
        variance = spread[:, :rank, :rank] - gains @ spread[:, rank:, :rank]

        def correction(y: Array) -> Array:
            return np.asarray(np.einsum("nij,jn->in", variance, flat(pair.spread(y))).reshape(rank, *ms.shape[1:]))

        sharp = expected.T.reshape(rank, *ms.shape[1:])
        gap = scores - pair.degrade(sharp)
        sharp = sharp + correction(solve(lambda y: pair.degrade(correction(y)) + noise * y, gap, 0 * gap, 60, 1e-3))
        return Fused(pair.upsample(hs - mix(axes.T, scores)) + mix(axes.T, sharp))


def _class_statistics(joint: Array, labels: Array, classes: int) -> tuple[Array, Array]:
    members = [joint[:, labels == label] for label in range(classes)]
    ridge = 1e-6 * np.diag(joint.var(1)) + 1e-14 * np.eye(len(joint))
    means = [(group if group.size else joint).mean(1) for group in members]
    return np.array(means), np.array([np.cov(g if g.shape[1] > 2 * len(joint) else joint) + ridge for g in members])


def _simplex(points: Array, count: int) -> Array:
    """N-FINDR: the columns of ``points`` that span the largest simplex, by replacing one vertex at a time."""
    lifted = np.vstack([np.ones(points.shape[1]), points, np.zeros((max(0, count - 1 - len(points)), points.shape[1]))])
    picked = np.linspace(0, points.shape[1] - 1, count).astype(int)
    for vertex in [*range(count)] * 3:
        normal = np.linalg.svd(np.delete(lifted[:, picked], vertex, 1).T)[2][-1]
        picked[vertex] = np.abs(normal @ lifted).argmax()
    return points[:, picked]


def _fractions(scores: Array, classes: int) -> Array:
    """Each pixel's most probable mixture, after EM on the pure classes and the priors."""
    mixtures = (
        np.array([np.bincount(c, minlength=classes) for c in combinations_with_replacement(range(classes), classes)])
        / classes
    )
    overall = np.atleast_2d(np.cov(scores)) + 1e-12 * np.eye(len(scores))
    distances = (scores * np.linalg.solve(overall, scores)).sum(0)
    vertices = _simplex(scores[: classes - 1, distances <= np.quantile(distances, 0.98)], classes).T
    means, covariances = np.pad(vertices, ((0, 0), (0, len(scores) - vertices.shape[1]))), np.array([overall] * classes)
    priors, pure = np.ones(len(mixtures)), mixtures.argmax(0)
    for _ in range(10):
        spread = np.tensordot(mixtures**2, covariances, 1)
        offsets = scores - (mixtures @ means)[..., None]
        logs = (2 * np.log(priors) - np.linalg.slogdet(spread)[1])[:, None] - (
            offsets * np.linalg.solve(spread, offsets)
        ).sum(1)
        weights = np.exp((logs - logs.max(0)) / 2)
        weights /= weights.sum(0)
        priors = weights.mean(1) + 1e-9
        for label, own in enumerate(weights[pure]):
            if own.sum() > len(scores) + 1:
                means[label] = scores @ own / own.sum()
                centred = scores - means[label][:, None]
                covariances[label] = (centred * own) @ centred.T / own.sum() + 1e-3 * overall
    return np.asarray(mixtures[logs.argmax(0)].T)
