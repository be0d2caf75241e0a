"""HySure (Simoes, Bioucas-Dias, Almeida and Chanussot, 2015)."""

import numpy as np

from pnpframe import Fused, InputError, Method, Pair, Run
from pnpframe_baselines.common import Array, flat, mix, positive, rank_of, vca


class HySure(Method):
    """``min |Y_h - A X E|^2 / 2 + lam_m |Y_m - X E R|^2 / 2 + tv * sum |grad X|`` by ADMM, with E from VCA.

    ``forward.weight`` is ``lam_m``. The solver is periodic, so other images are padded by reflection.

    Parameters
    ----------
    tv : float, optional
        The weight of the total variation. Default: 5e-4, or 1e-2 for one MS band.
    mu : float, default 0.05
        The ADMM penalty.
    iterations : int, default 200
        Of ADMM.
    """

    def __init__(self, tv: float | None = None, mu: float = 0.05, iterations: int = 200) -> None:
        positive("hysure", 1 if tv is None else tv, mu, iterations)
        self.tv, self.mu, self.iterations = tv, mu, iterations

    def fuse(self, pair: Pair, run: Run) -> Fused:
        from scipy import fft

        rank, mu, workers = rank_of(pair, run, 10), self.mu, run.settings.threads or -1
        tv, weight = self.tv or (1e-2 if len(pair.ms) == 1 else 5e-4), run.settings.forward.weight or 1.0
        basis = vca(flat(pair.hs), rank, np.random.default_rng(run.settings.seed), runs=20)
        seen = basis @ pair.response.T
        ms, crop, samples, blur = _periodic(pair)
        shape = ms.shape[1:]
        down, across = (2 - 2 * np.cos(2 * np.pi * f) for f in (np.fft.fftfreq(shape[0]), np.fft.rfftfreq(shape[1])))
        inverse = (1 / (np.abs(blur) ** 2 + 1 + down[:, None] + across)).astype(ms.dtype)
        hs_inverse = np.linalg.inv(basis @ basis.T + mu * np.eye(rank))
        ms_inverse = np.linalg.inv(weight * seen @ seen.T + mu * np.eye(rank))
        hs_part, ms_part = mix(hs_inverse @ basis, pair.hs), mix(weight * ms_inverse @ seen, ms)
        # Each split is kept as its dual U and as V + U, which is all that the X step needs.
        blurred_sum, plain_sum, plain_dual, x = np.zeros((4, rank, *shape), ms.dtype)
        gradient_sum, gradient_dual = np.zeros((2, 2, rank, *shape), ms.dtype)
        sampled_dual, history = np.zeros_like(hs_part), []
        for _ in range(self.iterations):
            for axis, part in zip((1, 2), gradient_sum, strict=True):
                plain_sum -= part
                plain_sum += np.roll(part, 1, axis)
            spectrum = fft.rfft2(blurred_sum, workers=workers)
            spectrum *= blur.conj()
            spectrum += fft.rfft2(plain_sum, workers=workers)
            spectrum *= inverse
            x, previous = fft.irfft2(spectrum, shape, workers=workers), x[:, ::4, ::4]
            history.append(float(np.linalg.norm(x[:, ::4, ::4] - previous) / (np.linalg.norm(x[:, ::4, ::4]) or 1)))
            spectrum *= blur
            blurred_sum = fft.irfft2(spectrum, shape, workers=workers, overwrite_x=True)

            target = blurred_sum[samples] - sampled_dual
            sampled_dual = hs_part + mix(mu * hs_inverse, target) - target
            if pair.hs_valid is not None:
                sampled_dual *= pair.hs_valid
            blurred_sum[samples] = target + 2 * sampled_dual

            plain_sum = x - plain_dual
            plain_dual = mix(mu * ms_inverse - np.eye(rank), plain_sum)
            plain_dual += ms_part
            plain_sum += 2 * plain_dual

            for axis, part in zip((1, 2), gradient_sum, strict=True):
                np.subtract(np.roll(x, -1, axis), x, out=part)
            gradient_sum -= gradient_dual
            lengths = np.sqrt(np.einsum("akij,akij->ij", gradient_sum, gradient_sum))
            removed = np.minimum(tv / mu / np.maximum(lengths, 1e-20), 1)
            np.multiply(gradient_sum, -removed, out=gradient_dual)
            gradient_sum *= 1 - 2 * removed
        run.estimates.parameters |= {"tv": tv, "weight": weight}
        return Fused(x[crop], basis, tuple(history), history[-1] < 1e-3)


def _periodic(pair: Pair) -> tuple[Array, tuple[slice, ...], tuple[slice | Array, ...], Array]:
    """The MS image on a periodic grid, the way back, where the HS pixels lie, and the blur's transfer function."""
    from scipy.fft import next_fast_len, rfft2

    grid = pair.grid
    if any(ratio % 1 for ratio in grid.ratio):
        raise InputError(f"hysure needs a whole ratio, but this pair's is {grid.ratio[0]:.4g}. Use another method.")
    margin = 0 if grid.boundary == "wrap" else 4 * round(max(grid.ratio))
    pads = [(margin, next_fast_len(size + 2 * margin, True) - size - margin if margin else 0) for size in grid.shape]
    ms = np.pad(pair.ms, [(0, 0), *pads], "symmetric")
    rows, columns = (
        np.round(at[0]).astype(int) + np.round(at - at[0]).astype(int) + margin for at in (grid.rows, grid.columns)
    )
    impulse = np.zeros_like(pair.hs[:1])
    impulse[0, len(rows) // 2, len(columns) // 2] = 1
    footprint = np.roll(
        np.pad(pair.spread(impulse)[0], pads), (-rows[len(rows) // 2], -columns[len(columns) // 2]), (0, 1)
    )
    crop = (slice(None), *(slice(margin, margin + size) for size in grid.shape))
    return ms, crop, (slice(None), rows[:, None] % ms.shape[1], columns % ms.shape[2]), rfft2(footprint).conj()
