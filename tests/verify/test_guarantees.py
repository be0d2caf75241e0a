"""The theorems beyond symmetric linear denoisers: what earns each, and what a refusal advises."""

import json
import re

import numpy as np
import pytest
from helpers import hat

from pnpframe import LinearOperator, solve
from pnpframe import Property as P
from pnpframe.algorithms import ADMM, FISTA, HQS, PGD, RED, Krylov
from pnpframe.core.data_term import LeastSquares
from pnpframe.core.problem import Problem
from pnpframe.core.properties import LINEAR_PROX
from pnpframe.denoisers import Bandwise, Gaussian, NonLocalMeans, Relaxed, TotalVariation, Wavelet
from pnpframe.operators import Mask
from pnpframe.verify import Certificate, check
from pnpframe.verify.guarantees.schemes import DouglasRachford

pytestmark = pytest.mark.filterwarnings("ignore:The iteration has not converged")

SHAPE = (1, 10, 12)
LONG = {"max_iterations": 3000, "tolerance": 1e-9}


@pytest.fixture
def image(scene):
    return scene[:10, :12, 7][None].astype(float)


@pytest.fixture
def mask(rng):
    return Mask(SHAPE, rng.random(SHAPE) < 0.6)


@pytest.fixture
def gains():
    """An operator that sees everything, with curvatures from 1/4 to 1."""
    return LinearOperator.from_scipy(np.diag(np.linspace(0.5, 1, 120)), SHAPE)


def wavy(size, *properties, **constants):
    """``I - grad g`` for ``g = size * sum(1 - cos(20 x)) / 400``, whose gradient is ``size``-Lipschitz."""
    return Bandwise(lambda band, sigma: band - size * np.sin(20 * band) / 20, properties, **constants)


@pytest.mark.parametrize("denoiser", ["tv-prox", "soft-threshold"])
def test_a_proximal_denoiser_converges_to_one_minimum_under_every_splitting(image, mask, denoiser):
    got = [solve(mask, image, sigma=0.03, denoiser=denoiser, algorithm=a(1, 600, 1e-7)) for a in (PGD, FISTA, ADMM)]
    for solution in got:
        assert solution.certificate.kind == "converges"
        assert "did not refute" in solution.certificate.verdict
        np.testing.assert_allclose(mask @ solution.x, mask @ got[0].x, atol=1e-3)


@pytest.mark.parametrize("algorithm", [PGD, HQS, RED, ADMM])
@pytest.mark.slow
def test_data_that_see_everything_make_the_limit_unique_and_bound_the_distance(image, gains, algorithm):
    early, late = (
        solve(gains, image, sigma=0.05, denoiser="soft-threshold", algorithm=algorithm(1, count, 0))
        for count in (3, 200)
    )
    distance = np.linalg.norm(early.x - late.x) / np.linalg.norm(early.x)
    assert (early.certificate.kind, late.converged) == ("unique", True)
    assert 0 < distance <= early.certificate.distance_bound < 20 * distance


@pytest.mark.parametrize(
    "denoiser",
    [
        Bandwise(lambda band, sigma: band / 1.05, LINEAR_PROX | {P.CONTRACTIVE}),
        Bandwise(lambda band, sigma: np.roll(band, 1) / 1.05, {P.LINEAR, P.CONTRACTIVE}),
        Bandwise(lambda band, sigma: np.tanh(band) / 1.05, {P.CONTRACTIVE}),
        Bandwise(lambda band, sigma: 0.9 * np.abs(band) + 1, lipschitz=0.9),
    ],
)
def test_a_contraction_needs_nothing_of_the_data(image, mask, denoiser):
    assert solve(mask, image, sigma=1, denoiser=denoiser).certificate.kind == "unique"


def test_a_smoother_is_no_contraction(image, mask):
    smooth = Bandwise(lambda band, sigma: Gaussian()(band[None], 0)[0], {P.CONTRACTIVE})
    assert "'the denoiser is contractive'" in solve(mask, image, sigma=1, denoiser=smooth).certificate.verdict


@pytest.mark.parametrize("algorithm", [PGD, HQS, ADMM])
def test_a_refusal_names_the_steps_that_make_a_lipschitz_residual_contract(image, gains, algorithm):
    def certificate(step):
        denoiser = wavy(0.2, residual_lipschitz=0.2)
        return solve(gains, image, sigma=1, denoiser=denoiser, algorithm=algorithm(step, 2)).certificate

    least = float(re.search(r"algorithm.step from ([\d.]+)", certificate(0.1).verdict)[1])
    # 1.2 (1 - step / 4) < 1, 1.2 / (1 + step / 4) < 1, and Ryu's eps / (1 + eps - 2 eps^2) < step / 4.
    assert least == pytest.approx({PGD: 2 / 3, HQS: 0.8, ADMM: 0.8 / 1.12}[algorithm], rel=0.08)
    assert certificate(least * 1.001).kind == "unique"


def test_a_lipschitz_residual_needs_data_that_see_everything(image, mask):
    verdict = solve(mask, image, sigma=1, denoiser=wavy(0.2, residual_lipschitz=0.2)).certificate.verdict
    assert "must not expand" in verdict


def test_the_factor_of_admm_bounds_dense_maps_and_is_within_that_of_ryu(rng):
    for _ in range(50):
        eps, step, least = rng.uniform(0, 1), 10 ** rng.uniform(-1, 1.5), rng.uniform(0.05, 1)
        data = LeastSquares(Mask((1, 1, 1), np.ones((1, 1))), np.ones((1, 1, 1)))
        factor = DouglasRachford(Problem(data, abs, step), ADMM()).contraction(1 + eps, eps, least)
        prox = np.diag(1 / (1 + step * np.array([least, 1])))
        turns = [np.linalg.qr(rng.standard_normal((2, 2)))[0] * rng.choice([-1, 1], 2) for _ in range(20)]
        worst = max(np.linalg.norm(prox + (np.eye(2) - 2 * prox) @ (eps * turn), 2) for turn in turns)
        am = step * least
        assert worst <= factor * (1 + 1e-9)
        assert factor >= 1 or factor <= 1.001 * (1 + eps + eps * am + 2 * eps**2 * am) / (1 + am + 2 * eps * am)


@pytest.mark.parametrize(("algorithm", "strength"), [(PGD, 0.9), (HQS, 0.9), (ADMM, 0.5)])
def test_a_relaxation_earns_what_the_refusal_promises(image, mask, algorithm, strength):
    def certificate(denoiser):
        return solve(mask, image, sigma=1, denoiser=denoiser, algorithm=algorithm(**LONG)).certificate

    mirror = Bandwise(lambda band, sigma: np.abs(band[::-1]), {P.NONEXPANSIVE})
    assert "Relaxed(denoiser, 0.5)" in certificate(mirror).verdict
    assert certificate(Relaxed(mirror, strength)).kind == "converges"


def test_a_gradient_step_has_a_guarantee_with_hqs_below_a_constant_of_2(image, mask):
    def certificate(size, algorithm, declared=None):
        denoiser = wavy(size, P.GRADIENT_STEP, residual_lipschitz=declared or size)
        return solve(mask, image, sigma=1, denoiser=denoiser, algorithm=algorithm(1, 300)).certificate

    assert certificate(1.9, HQS).kind == "converges"
    assert "Relaxed(denoiser, 0.71)" in certificate(2.1, HQS).verdict
    assert "'I - D is 1-Lipschitz'" in certificate(1.5, HQS, declared=1).verdict
    assert "algorithm=hqs" in certificate(0.5, PGD).verdict


def turned(band, sigma):
    """The mean of the identity and a quarter turn of pairs of pixels: firmly nonexpansive, but no gradient."""
    pairs = band.reshape(-1, 2)
    return (band + np.stack([-pairs[:, 1], pairs[:, 0]], 1).reshape(band.shape)) / 2


LIES = {
    "a curl": (Bandwise(turned, {P.PROXIMAL}), FISTA, "the denoiser is proximal"),
    "a reflection": (Bandwise(lambda band, sigma: -0.1 * band, {P.FIRMLY_NONEXPANSIVE}), ADMM, "firmly-nonexpansive"),
    "a drift": (Bandwise(lambda band, sigma: band + 0.01, {P.PROXIMAL}), PGD, "the iterates stay bounded"),
    "a jump": (Bandwise(lambda band, sigma: band * (np.abs(band) > 0.1), {P.AVERAGED}), PGD, "is averaged"),
    "a steep part": (wavy(0.01, P.AVERAGED), HQS, "the denoiser is averaged"),
}


@pytest.mark.parametrize("lie", LIES)
def test_a_false_declaration_is_refuted(image, mask, lie):
    denoiser, algorithm, premise = LIES[lie]
    certificate = solve(mask, image, sigma=1, denoiser=denoiser, algorithm=algorithm(1, 300)).certificate
    assert premise in next(premise.name for premise in certificate.premises if not premise.holds)


@pytest.mark.parametrize("cls", [TotalVariation, Wavelet])
@pytest.mark.slow
def test_the_inexact_denoisers_are_found_not_to_be_nonexpansive(cls):
    denoiser = cls()
    denoiser.properties = frozenset({P.NONEXPANSIVE})
    assert [failure.property for failure in check(denoiser, shape=(1, 8, 8)).failures] == ["nonexpansive"]


def test_a_large_image_is_searched_too(scene, rng):
    image = scene[None, :, :, 7].astype(float)
    mask = Mask(image.shape, rng.random(image.shape) < 0.6)
    factors = np.ones(image.shape[1:])
    factors[2, 3] = 1.05
    corner = Bandwise(lambda band, sigma: band * (factors if band.shape == factors.shape else 1), {P.PROXIMAL})
    assert not solve(mask, image, sigma=1, denoiser=corner).certificate.guaranteed


@pytest.mark.parametrize("algorithm", [PGD, Krylov, FISTA, ADMM])
def test_plain_non_local_means_runs_in_its_weighted_norm(image, mask, algorithm):
    denoiser = NonLocalMeans(width=0.05, radius=2, patch=1, floor=1e-3)
    got = solve(mask, image, sigma=1, denoiser=denoiser, algorithm=algorithm(1, **LONG), guide=image)
    values = image.ravel()
    kernel = hat(SHAPE[1:], 2) * (np.exp(-((values[:, None] - values) ** 2) / (2 * 0.05**2)) + 1e-3)
    sums, seen = kernel.sum(1), mask.valid.ravel()
    means = kernel / sums[:, None]
    expected = np.linalg.solve(np.eye(120) - means * (1 - seen / sums), means @ (seen * values / sums))
    np.testing.assert_allclose(got.x.ravel(), expected, atol=1e-5)
    assert (got.certificate.kind, got.converged) == ("unique", True)
    assert "weighted" in got.certificate.norm


@pytest.mark.parametrize(
    ("denoiser", "algorithm", "kind"), [("nlm", "krylov", "unique"), ("soft-threshold", "fista", "converges")]
)
def test_a_fusion_is_certified_with_them_and_gains_on_its_pilot(pair, fields, denoiser, algorithm, kind):
    result = pair.fuse(
        "algorithm.max_iterations=300", denoiser=denoiser, algorithm=algorithm, **fields.images, truth=fields.truth
    )
    pilot = pair.fuse(
        "algorithm.max_iterations=1",
        "algorithm=pgd",
        denoiser=Bandwise(lambda band, sigma: band),
        **fields.images,
        truth=fields.truth,
    )
    stored = json.loads(json.dumps(result.to_dict()["certificate"]))
    assert (stored["kind"], result.converged) == (kind, True)
    assert Certificate.from_dict(stored) == result.certificate
    assert result.metrics["psnr"] > pilot.metrics["psnr"]
