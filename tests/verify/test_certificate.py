import numpy as np
import pytest
from helpers import values
from scipy import ndimage

import pnpframe
from pnpframe.algorithms import PGD
from pnpframe.core.properties import KERNEL
from pnpframe.denoisers import Bandwise, BandwiseKernel, Gaussian
from pnpframe.operators import Mask


def smooth(band):
    return Gaussian()(band[None], 0)[0]


LIES = {
    "nonexpansive": lambda band, sigma: 1.001 * smooth(band),
    "irreducible": lambda band, sigma: band,
    "self-adjoint": lambda band, sigma: np.roll(smooth(band), 1, 0),
    "positive-semidefinite": lambda band, sigma: ndimage.uniform_filter(band, 3),
    "linear": lambda band, sigma: smooth(band.clip(-9, 9)),
}


@pytest.mark.parametrize("method", ["hydefuse", "hydefuse-paper"])
@pytest.mark.parametrize("claim", LIES)
def test_a_false_declaration_earns_no_guarantee(pair, method, claim):
    denoiser = Bandwise(LIES[claim], KERNEL)
    certificate = pair.fuse("algorithm.max_iterations=3", method=method, denoiser=denoiser, algorithm="pgd").certificate
    assert not certificate.guaranteed
    assert f"'the denoiser is {claim}'" in certificate.verdict


def test_a_true_declaration_earns_one_and_none_earns_none(pair):
    for properties in (KERNEL, ()):
        result = pair.fuse(
            "algorithm.max_iterations=3", denoiser=Bandwise(lambda band, sigma: smooth(band), properties)
        )
        assert result.certificate.guaranteed is bool(properties)


def test_a_long_step_is_the_reason_given(pair):
    with pytest.warns(pnpframe.PnPWarning, match="outside"):
        certificate = pair.fuse("algorithm.step=2.2").certificate
    assert [premise.name for premise in certificate.premises if not premise.holds] == ["the step is in (0, 2/β)"]
    assert "balanced" in certificate.norm


def test_a_band_that_no_data_see_breaks_the_guarantee(rng):
    valid = np.ones((2, 5, 5), bool)
    valid[1] = False
    solution = pnpframe.solve(
        Mask(valid.shape, valid), rng.random(valid.shape), sigma=1, denoiser=BandwiseKernel(), algorithm=PGD()
    )
    assert "constant" in solution.certificate.verdict


@pytest.mark.slow
def test_the_estimated_distance_bounds_the_true_one(pair):
    early = pair.fuse("method=hydefuse-paper", "algorithm.max_iterations=4", "certificate.contraction=true")
    limit = values(pair.fuse("method=hydefuse-paper", "algorithm.max_iterations=600"))
    distance = np.linalg.norm(values(early) - limit) / np.linalg.norm(values(early))
    assert 0.5 < early.certificate.contraction_estimate < 1
    assert 0 < distance <= early.certificate.distance_estimate
