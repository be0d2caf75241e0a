import logging
import random

import numpy as np
import pytest
from helpers import dense_v, dense_w, psnr, values
from scipy import ndimage

import pnpframe
from pnpframe.denoisers import Bandwise, kernel


def interpolated(pair):
    places = (np.indices((64, 64)) - 1) / 4
    return np.stack([ndimage.map_coordinates(band, places, mode="grid-wrap") for band in pair.hs.transpose(2, 0, 1)], 2)


def test_one_published_iteration_equals_the_papers_formulas(rng, monkeypatch):
    hs, ms, srf = rng.random((4, 4, 5)), rng.random((8, 8, 2)), np.full((2, 5), 0.2) + 0.1 * np.eye(2, 5)
    ms *= (hs.mean((0, 1)) @ srf.T) / ms.mean((0, 1))
    psf, weight = np.outer([1, 2, 1], [1, 2, 1]) / 16, 0.7
    monkeypatch.setattr(kernel, "cluster_centres", lambda points, count, seed: points.T[::20].copy())

    units = np.eye(64).reshape(64, 8, 8)
    a = ndimage.convolve(units, psf[None], mode="wrap")[:, 1::2, 1::2].reshape(64, 16).T
    y_h, y_m = hs.reshape(16, 5), ms.reshape(64, 2)
    e = np.linalg.svd(y_h)[2][:3]
    g = e @ srf.T
    gamma = 1.8 / (np.linalg.norm(a, 2) ** 2 + weight * np.linalg.norm(g, 2) ** 2)

    def step(x):
        return x - gamma * (a.T @ (a @ x @ e - y_h) @ e.T + weight * (x @ g - y_m) @ g.T)

    def caskd(x, guide):
        images = guide.T.reshape(3, 8, 8)
        smooth = dense_w(images, guide[::20], 0.6, 5) @ x
        return np.stack([dense_v(image, 0.3, 5, 7) @ band for image, band in zip(images, smooth.T, strict=True)], 1)

    places = (np.indices((8, 8)) - 1) / 2
    start = np.stack(
        [ndimage.map_coordinates(b.reshape(4, 4), places, mode="grid-wrap").ravel() for b in (y_h @ e.T).T], 1
    )
    expected = caskd(step(start), guide=caskd(step(start), step(start))) @ e

    keys = "scale=1 subspace.rank=3 forward.weight=0.7 forward.offset=1 forward.boundary=wrap dtype=float64 "
    keys += "denoiser.sigma1=0.6 denoiser.sigma2=0.3 denoiser.floor=0 algorithm.max_iterations=1"
    with pytest.warns(pnpframe.PnPWarning, match="same scene"):
        result = pnpframe.fuse(hs, ms, srf=srf, psf=psf, method="hydefuse-paper", overrides=keys.split())
    np.testing.assert_allclose(values(result).reshape(64, 5), expected, atol=1e-9)


@pytest.mark.parametrize(("method", "gain"), [("hydefuse-paper", 2.3), ("hydefuse", 4.8), ("mixture", 4.8)])
def test_each_method_beats_interpolation_with_a_guarantee(pair, method, gain):
    result = pair.fuse(method=method)
    assert result.converged
    assert result.certificate.guaranteed
    assert psnr(result, pair.truth) > psnr(interpolated(pair), pair.truth) + gain


@pytest.mark.parametrize("denoiser", ["caskd", "mixture"])
@pytest.mark.slow
def test_plain_pgd_reaches_the_krylov_solution(pair, denoiser):
    crop = {"hs": pair.hs[:5, :5], "ms": pair.ms[:20, :20], "denoiser": denoiser}
    noise = [
        "subspace.rank=3",
        "hs.noise=0.03",
        "ms.noise=0.03",
        "algorithm.tolerance=1e-6",
        "algorithm.max_iterations=30000",
    ]
    krylov, plain = (pair.fuse(*noise, algorithm=name, **crop) for name in ("krylov", "pgd"))
    assert krylov.converged
    assert plain.converged
    np.testing.assert_allclose(values(plain), values(krylov), atol=1e-5)


@pytest.mark.parametrize("method", ["hydefuse", "hydefuse-paper"])
@pytest.mark.slow
def test_every_start_gives_one_fixed_point(pair, method):
    tight = ["algorithm.tolerance=1e-8", "algorithm.max_iterations=3000", "dtype=float64", f"method={method}"]
    first, *others = (pair.fuse(*tight, f"start={start}") for start in ("interpolation", "zeros", "ones", "noise"))
    for other in others:
        assert other.history[0] != first.history[0]
        np.testing.assert_allclose(values(other), values(first), atol=1e-5)


def test_beta_three_ways(pair):
    runs = {
        how: pair.fuse("method=hydefuse-paper", "algorithm.max_iterations=1", f"forward.beta={how}")
        for how in ("exact", "iterate", "bound")
    }
    exact, iterated, bound = (run.parameters["beta"] for run in runs.values())
    assert iterated == pytest.approx(exact, rel=2e-3)
    assert 1 < bound < 1 + exact


@pytest.mark.parametrize("method", ["hydefuse", "hydefuse-paper"])
def test_the_result_is_in_the_hs_units(pair, method):
    scaled = pair.fuse(hs=pair.hs * 1e4, ms=pair.ms * 1e4, method=method)
    assert psnr(values(scaled) / 1e4, values(pair.fuse(method=method))) > 70


@pytest.mark.parametrize("srf", [None, "given"])
def test_ms_units_do_not_matter(pair, srf):
    response = {} if srf else {"srf": None}
    odd = pair.fuse(hs=pair.hs * 1e-9, ms=pair.ms * [255, 3, 1e-3, 40, 1e6], **response)
    assert psnr(values(odd) * 1e9, values(pair.fuse(**response))) > 58


def test_reported_estimates_reproduce_the_run_and_can_be_changed(pair):
    first = pair.fuse()
    keys = {"hs.noise": "hs_noise", "ms.noise": "ms_noise", "subspace.rank": "rank", "forward.weight": "weight"}
    keys |= {"denoiser.sigma1": "sigma1", "denoiser.sigma2": "sigma2", "scale": "scale"}
    overrides = [f"{key}={first.parameters[name]}".replace(" ", "") for key, name in keys.items()]
    np.testing.assert_allclose(values(pair.fuse(*overrides)), values(first), atol=1e-4)
    for change in (
        "hs.noise=0.05",
        "ms.noise=0.05",
        "subspace.rank=2",
        "forward.weight=0.1",
        "denoiser.sigma2=9",
        "method.guide=interpolation",
    ):
        assert psnr(pair.fuse(change), values(first)) < 60


@pytest.mark.parametrize("algorithm", ["pgd", "fista", "admm", "hqs", "red", "krylov"])
@pytest.mark.parametrize("denoiser", ["caskd", "mixture", "gaussian", "fhdd-nlm", "tv", "wavelet", "in-subspace"])
@pytest.mark.slow
def test_every_denoiser_beats_the_identity_with_every_algorithm_or_is_refused(pair, fields, denoiser, algorithm):
    def score(choice):
        result = pair.fuse("algorithm.max_iterations=8", denoiser=choice, algorithm=algorithm, **fields.images)
        return psnr(result, fields.truth)

    if algorithm == "krylov" and denoiser not in ("caskd", "mixture", "gaussian"):
        with pytest.raises(pnpframe.InputError, match="not declared linear"):
            score(denoiser)
    else:
        assert score(denoiser) > score(Bandwise(lambda band, sigma: band, [pnpframe.Property.LINEAR])) + 0.5


def test_a_call_prints_nothing_writes_nothing_and_keeps_global_state(pair, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)

    def state():
        return random.getstate(), np.random.get_state()[1].tolist(), list(logging.root.handlers), pair.hs.tobytes()

    before, seen = state(), []
    result = pair.fuse("start=noise", "method=hydefuse-paper", callback=lambda *arguments: seen.append(arguments))
    assert (state(), capfd.readouterr(), list(tmp_path.iterdir())) == (before, ("", ""), [])
    assert result.cube.dims == ("band", "y", "x")
    assert '"start": "noise"' in result.cube.attrs["pnpframe_config"]
    np.testing.assert_array_equal(seen[-1][1], result.cube)
