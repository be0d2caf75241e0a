"""Corrections leave alone what is not their flaw, and doubt about content only lowers a weight."""

import numpy as np
import pytest
from helpers import block_means, found, psnr, values
from scipy import ndimage

import pnpframe
from pnpframe.fusion.estimation.noise import image_noise, sharp_image_noise
from pnpframe.fusion.estimation.own_content import own_content

pytestmark = pytest.mark.filterwarnings("ignore:The result is doubtful")


@pytest.mark.parametrize(("level", "weight"), [(0, 1), (0.25, 0.5), (3, 0)])
def test_the_weight_of_the_ms_detail_is_wieners_and_the_level_is_that_of_the_hs_image(sound, level, weight):
    grid, doubted = sound.result._source.grid(), np.zeros((24, 24), bool)
    doubted[4:20, 4:20] = True
    checks = np.indices((1, 96, 96)).sum(0) % 2 - 0.5
    ms = checks + level * np.pad(np.ones((48, 48)), 24)  # the weight is 1 - 2 level^2 / 0.5^2
    left = ms - own_content(ms, np.zeros((1, 24, 24)), doubted=doubted, grid=grid)
    np.testing.assert_allclose(left[:, 40:56, 40:56], weight * checks[:, 40:56, 40:56], atol=0.03)
    np.testing.assert_array_equal(left[:, :8], ms[:, :8])


def printed(sound, content):
    """The share of the finest detail of MS-only ``content`` that reaches the result."""
    result = pnpframe.fuse(sound.hs, sound.ms + content[..., None])
    edges, gained = (ndimage.laplace(x) for x in (content, (values(result) - values(sound.result)).mean(2)))
    return np.sum(edges * gained) / np.sum(edges**2)


@pytest.mark.parametrize("contrast", [-0.15, 0.1, 0.4])
def test_cars_stay_sharp(sound, contrast):
    cars = np.zeros((96, 96))
    cars[21:24, 30:36] = cars[60:65, 70:72] = contrast
    assert printed(sound, cars) > 0.7


@pytest.mark.parametrize("contrast", [0.2, 0.5])
def test_a_small_cloud_does_not_print_through(sound, contrast):
    distances = np.hypot(*(np.indices((96, 96)) - 41))
    assert abs(printed(sound, contrast * np.maximum(1 - (distances / 5) ** 2, 0))) < 0.3


def test_stripes_and_light_are_corrected_in_bands_without_a_mean(sound, rng):
    hs = sound.hs * rng.normal(1, 0.02, (24, 40))
    ms = sound.ms * (1 + 0.2 * np.sin(np.arange(96) / 25 - 2))[:, None, None]
    means = hs.mean((0, 1))
    result = pnpframe.fuse(hs - means, ms - ms.mean((0, 1)))
    assert list(found(result)) == ["stripes", "light"]
    assert psnr(values(result) + means, sound.truth) > psnr(sound.result, sound.truth) - 1.5


def test_no_haze_is_found_in_an_empty_sky(rng):
    stars = np.zeros((160, 160, 5))
    stars[[40, 90, 120], [50, 110, 40]] = 3000 * (1 + rng.random((3, 5)))
    sky = ndimage.gaussian_filter(stars, (3, 3, 0))
    seen = sum(share * ndimage.gaussian_filter(sky, (width, width, 0)) for share, width in ((0.8, 4), (0.2, 10)))
    hs, ms = seen[2::4, 2::4] + rng.normal(0, 0.02, (40, 40, 5)), sky[..., 3:4] + rng.normal(0, 0.5, (160, 160, 1))
    assert "light" not in found(pnpframe.fuse(hs, ms))


def test_a_line_of_the_scene_is_no_broken_element(sound):
    truth = sound.truth.copy()
    truth[:, 38:46, 20] *= 1.6  # two HS pixels wide, in a colour of its own
    assert "stripes" not in found(pnpframe.fuse(sound.hs_of(truth), sound.ms + (truth - sound.truth) @ sound.srf.T))


def test_stripes_that_are_too_faint_to_matter_lose_the_contest(sound, rng):
    hs = sound.hs * rng.normal(1, 0.004, (24, 40))
    (entry,) = (entry for entry in pnpframe.fuse(hs, sound.ms).corrections if entry["name"] == "stripes")
    assert (entry["applied"], entry["misfit_after"] is None) == (False, False)


@pytest.mark.parametrize("share", [0.3, 1, 5])
def test_the_noise_of_a_lone_band_is_not_its_texture(rng, share):
    # The usual spectrum of a scene, with a diagonal detail of 1.
    second = 2 - 2 * np.cos(2 * np.pi * np.fft.fftfreq(256))
    shape = np.maximum(second[:, None] + second, 1e-3) ** -0.75
    texture = np.fft.ifft2(np.fft.fft2(rng.standard_normal((256, 256))) * shape).real[None]
    texture /= np.sqrt(image_noise(texture, None))
    (variance,), _ = sharp_image_noise(texture + share * rng.standard_normal(texture.shape), None)
    assert np.sqrt(variance) == pytest.approx(share, rel=0.1, abs=0.25)


def test_float64_is_used_where_float32_cannot_resolve_the_prior(rng):
    truth = ndimage.gaussian_filter(rng.random((96, 96, 2)), (2, 2, 0)) @ rng.random((2, 8))
    hs, ms = block_means(truth, 12) + rng.normal(0, 1e-3, (8, 8, 8)), truth[..., :6:3]
    dtypes = []
    for noise in (1e-3, 1e-5):
        keys = ["correct=none", f"ms.noise={noise}", "hs.noise=1e-3"]
        single, double = (pnpframe.fuse(hs, ms, psf="box", overrides=[*keys, f"dtype=float{n}"]) for n in (32, 64))
        assert psnr(single, truth) == pytest.approx(psnr(double, truth), abs=0.1)
        dtypes.append(single.parameters["dtype"])
    assert dtypes == ["float32", "float64"]


def test_a_clean_pair_gets_gains_that_vary_over_the_scene(rng):
    texture = 1 + ndimage.gaussian_filter(rng.standard_normal((96, 96, 1)), (1, 1, 0))
    slopes = np.where(np.arange(96)[:, None] < 48, [1, 1, 1], [1, -1, 1])  # the second band has two relations
    truth = 2 + (texture - 1) * slopes
    hs, ms = (x + rng.normal(0, 1e-4, x.shape) for x in (block_means(truth, 4), truth[..., :1]))
    keys = ["correct=none", "hs.noise=1e-4", "ms.noise=1e-4", "forward.offset=1.5"]
    result = pnpframe.fuse(hs, ms, psf="box", overrides=keys)
    assert result.parameters["unexplained"] == 0
    missed = (values(result) - truth)[..., 1]
    assert missed.std() < 0.6 * (truth[..., 1] - ndimage.gaussian_filter(truth[..., 1], 2)).std()


def test_jitter_that_footprints_leave_in_unseen_bands_is_not_deconvolved(sound, rng):
    hs = sound.hs_of(shift=rng.uniform(-2, 2, (2, 24, 24)), widening=1.4)
    pan = sound.ms[..., :1] + rng.normal(0, 0.02, (96, 96, 1))
    keys = ["correct=none", "ms.noise=0.02"]
    on, off = (pnpframe.fuse(hs, pan, overrides=[*keys, f"correct.footprints={word}"]) for word in ("true", "false"))
    assert on.parameters["unexplained"] == 0
    assert psnr(on, sound.truth) > psnr(off, sound.truth)


def test_shadows_all_over_the_scene_are_left_to_the_method():
    keys = ["snr.hs=35", "snr.ms=52", "flaws.shadows=0.9", "ms_bands=4"]
    pair = pnpframe.simulate(pnpframe.sample()[::2], psf="gaussian", overrides=keys)
    usual, plain = (pnpframe.fuse(pair.hs, pair.ms, overrides=keys) for keys in ([], ["correct=none"]))
    assert psnr(usual.cube.values, pair.truth.values) > psnr(plain.cube.values, pair.truth.values) - 0.3


@pytest.mark.slow
def test_the_smoother_content_of_a_real_infrared_band_is_no_blur(public_data):
    path = public_data / "pairs" / "S2A_MSIL1C_20170527_T33UUB.mat"
    if not path.exists():
        pytest.skip(f"{path} does not exist")
    runs = [pnpframe.assess(f"{path}:im20", f"{path}:im10", overrides=keys) for keys in ([], ["correct=none"])]
    usual, plain = (run["methods"]["hydefuse"]["reduced"]["psnr"] for run in runs)
    assert usual > plain - 0.3
