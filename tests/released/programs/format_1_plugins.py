"""A program against the first release's interfaces. Run as a script, it stores what it gets beside itself."""

from pathlib import Path

import numpy as np

import pnpframe
from pnpframe import Property


class Diffuse(pnpframe.Denoiser):
    properties = frozenset(Property) - {Property.CONTRACTIVE, Property.ORTHONORMAL_ROWS}

    def __call__(self, x, sigma):
        return x + 0.1 * sum(np.roll(x, shift, axis) - x for shift in (1, -1) for axis in (1, 2))


class Averaged(pnpframe.Algorithm):
    def iterate(self, problem, x):
        data = problem.data
        while True:
            x = (data.prox(x, 1 / data.beta) + problem.denoise(x - problem.gamma * (data.hessian(x) - data.target))) / 2
            yield x


class Injection(pnpframe.Method):
    tileable = True
    defaults = ("denoiser=gaussian", "algorithm=pgd")

    def fuse(self, pair, run):
        def regress():
            coarse = pair.degrade(pair.ms).reshape(len(pair.ms), -1)
            return np.linalg.lstsq(coarse.T, pair.hs.reshape(len(pair.hs), -1).T)[0]

        basis = run.estimates.once("basis", regress)
        run.estimates.parameters |= {"own": [run.estimates.parameters["scale"], run.settings.seed, run.algorithm.step]}
        run.estimates.parameters["noise ratio"] = float(pair.hs_noise.mean() / pair.ms_noise.mean())
        assert run.tiled or all(value is None for value in (pair.hs_valid, pair.ms_valid))
        assert pair.misfit is None or len(pair.misfit) == len(pair.ms)
        assert (pair.grid.shape, pair.grid.ratio, pair.grid.boundary) == (pair.ms.shape[1:], (4, 4), "reflect")
        assert (len(pair.grid.rows), len(pair.grid.columns)) == pair.hs.shape[1:]
        gap = np.tensordot(pair.response, pair.hs, 1) - pair.degrade(pair.ms)
        return pnpframe.Fused(run.denoiser(pair.ms + pair.upsample(gap) + pair.spread(gap), 0.0), basis, (0.5,), False)


def main():
    pair = pnpframe.simulate(pnpframe.sample()[::10, :48, :48])

    def fuse(*keys, **choices):
        keys = [*pair.overrides, "scale=8000", "hs.noise=90", "ms.noise=50", *keys]
        return pnpframe.fuse(pair.hs, pair.ms, srf=pair.srf, psf=pair.psf, overrides=keys, **choices)

    results = {
        "whole": fuse(method=Injection()),
        "tiled": fuse("tiles.size=24", method=Injection()),
        "paper": fuse("subspace.rank=4", method="hydefuse-paper", denoiser=Diffuse(), algorithm=Averaged(1.0, 5, 0)),
    }
    found = {name: result.cube.values[::4, ::3, ::3] for name, result in results.items()}
    tiled = results["tiled"]
    return found | {"told": np.array([*tiled.parameters["own"], tiled.parameters["noise ratio"], *tiled.history])}


if __name__ == "__main__":
    np.savez_compressed(Path(__file__).with_suffix(".npz"), **main())
