"""KBR (Xie, Zhao, Meng and Xu, 2018)."""

import numpy as np

import pnpframe
from pnpframe_lowrank.groups import Groups
from pnpframe_lowrank.shrinkage import Array, by_noise, shrink, shrink_spectrum

_RANK_WEIGHT = 10.0
_FIRST_PENALTY = 275.0
_MODES = (0, 1, 2)


class KBR(pnpframe.Denoiser):
    """Each group of patches becomes a Tucker tensor with a sparse core and unfoldings of low rank.

    It minimises ``sum log|core| + lam w_1 w_2 w_3 + beta |T - group|^2 / 2``, with ``w_j`` a log rank of unfolding j.

    Parameters
    ----------
    iterations : int, optional
        For each group. Default: the published counts, which depend on the noise.
    radius : int, default 100
        How far patches are matched, in pixels.
    """

    examples = {"iterations": (2,)}

    def __init__(self, iterations: int | None = None, radius: int = 100) -> None:
        if radius < 1 or (iterations is not None and iterations < 1):
            raise pnpframe.InputError("The settings of kbr must be positive.")
        self.iterations, self.radius = iterations, radius

    def __call__(self, x: Array, sigma: float) -> Array:
        if not sigma > 0:
            return x.copy()
        patch, size, damping, passes, inner = by_noise(
            sigma,
            (0.1, 0.15, 0.2, 0.25),
            (
                (6, 50, 0.0024, 2, 23),
                (6, 55, 0.0026, 2, 23),
                (7, 60, 0.0028, 3, 33),
                (7, 65, 0.003, 3, 33),
                (7, 65, 0.0032, 3, 28),
            ),
        )
        estimate = noisy = x.astype(np.float64)
        for turn in range(passes):
            start = estimate + 0.1 * (noisy - estimate)
            groups = Groups(start, patch, patch - 1, self.radius, size)
            fidelity = 1.1 / (damping * np.maximum(groups.remaining_noise(noisy, start, sigma), 0.01 * sigma))
            steps = self.iterations or max(inner - 10 * turn, 15)

            def solve(batch: Array, which: slice, fidelity: Array = fidelity, steps: int = steps) -> Array:
                return _recover(batch.transpose(0, 2, 3, 1), fidelity[which], steps).transpose(0, 3, 1, 2)

            total, counts = groups.process(start, solve)
            estimate = total / counts
        return estimate.astype(x.dtype)


def _unfold(tensors: Array, mode: int) -> Array:
    return np.moveaxis(tensors, mode + 1, 1).reshape(len(tensors), tensors.shape[mode + 1], -1)


def _fold(matrices: Array, mode: int, like: Array) -> Array:
    others = [size for axis, size in enumerate(like.shape[1:]) if axis != mode]
    return np.moveaxis(matrices.reshape(len(like), -1, *others), 1, mode + 1)


def _times(tensors: Array, factors: dict[int, Array]) -> Array:
    for mode, factor in factors.items():
        tensors = _fold(factor @ _unfold(tensors, mode), mode, tensors)
    return tensors


def _refit(target: Array, core: Array, factors: dict[int, Array], threshold: Array) -> Array:
    """Update each factor in place by orthogonal Procrustes, and return the new sparse core."""
    for mode in _MODES:
        others = _times(target, {other: factors[other].mT for other in _MODES if other != mode})
        left, _, right = np.linalg.svd(_unfold(others, mode) @ _unfold(core, mode).mT, full_matrices=False)
        factors[mode] = left @ right
    return shrink(_times(target, {mode: factor.mT for mode, factor in factors.items()}), threshold)


def _recover(groups: Array, fidelity: Array, steps: int) -> Array:
    """ADMM on a batch of (patch pixel, band, member) tensors, which share their ranks."""
    beta, sizes = fidelity[:, None, None, None], groups.shape[1:]
    ranks = np.clip([sizes[0] - 20, 6, 6], np.minimum(sizes, 6), sizes)
    spectra = [np.linalg.eigh(_unfold(groups, mode) @ _unfold(groups, mode).mT) for mode in _MODES]
    factors = {mode: spectra[mode][1][..., ::-1][..., : ranks[mode]] for mode in _MODES}
    core = _times(groups, {mode: factor.mT for mode, factor in factors.items()})
    for _ in range(3):
        core = _refit(groups, core, factors, 10 / beta)
    measures = np.array([np.minimum(ranks[mode], (spectra[mode][0] > 25).sum(1)) for mode in _MODES], float)
    copies, duals, mu, tucker = [groups] * 3, np.zeros((3, *groups.shape)), _FIRST_PENALTY, groups
    for _ in range(steps):
        target = (beta * groups + mu * sum(copies) - duals.sum(0)) / (beta + 3 * mu)
        core = _refit(target, core, factors, 1 / (beta + 3 * mu))
        tucker = _times(core, factors)
        for mode in _MODES:
            weight = _RANK_WEIGHT * np.delete(measures, mode, 0).prod(0) / mu
            low_rank, kept = shrink_spectrum(_unfold(tucker + duals[mode] / mu, mode), weight)
            copies[mode] = _fold(low_rank, mode, groups)
            measures[mode] = np.where(kept > 1e-12, (np.log(np.maximum(kept, 1e-12)) + 36.04) / 46.04, 0).sum(1)
            duals[mode] += mu * (tucker - copies[mode])
            ranks[mode] = min(ranks[mode] + (4 if np.median((kept > 1e-12).sum(1)) > ranks[mode] else 2), sizes[mode])
        core = np.pad(core, [(0, 0), *((0, rank - size) for rank, size in zip(ranks, core.shape[1:], strict=True))])
        factors = {mode: np.pad(f, ((0, 0), (0, 0), (0, ranks[mode] - f.shape[2]))) for mode, f in factors.items()}
        mu *= 1.2
    return tucker
