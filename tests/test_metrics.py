import math

import numpy as np
import pytest

import pnpframe
from pnpframe import metrics

TRUTH = np.array([[[1.0, 3.0]], [[2.0, 2.0]]])
ESTIMATE = np.array([[[2.0, 3.0]], [[1.0, 2.0]]])


def test_values_worked_by_hand():
    assert metrics.rmse(ESTIMATE, TRUTH) == pytest.approx(math.sqrt(0.5))
    assert metrics.psnr(ESTIMATE, TRUTH) == pytest.approx(10 * math.log10(9 / 0.5))
    assert metrics.psnr(ESTIMATE, TRUTH, peak=1) == pytest.approx(10 * math.log10(2))
    assert metrics.sam(ESTIMATE, TRUTH) == pytest.approx(math.degrees(math.acos(4 / 5)) / 2, abs=1e-5)
    assert metrics.ergas(ESTIMATE, TRUTH, 4) == pytest.approx(25 * math.sqrt(0.5 / 4))
    # Band 1: covariance 1/2, variances 1 and 1/4, means 2 and 5/2. Band 2 is flat in the truth only, so it scores 0.
    assert metrics.uiqi(ESTIMATE, TRUTH) == pytest.approx(4 * 0.5 * 5 / (1.25 * 10.25) / 2)


def test_zero_pixels_and_zero_mean_bands_are_left_out():
    truth, estimate = np.array([[[1.0, 0.0]], [[0.0, 0.0]]]), np.array([[[1.0, 5.0]], [[1.0, 5.0]]])
    assert metrics.sam(estimate, truth) == pytest.approx(45)
    assert metrics.ergas(estimate, truth, 1) == pytest.approx(100 * math.sqrt(12.5 / 0.25))
    assert math.isnan(metrics.sam(0 * truth, truth))
    assert metrics.psnr(truth, truth) == math.inf


def test_uiqi_of_flat_and_zero_mean_windows():
    assert metrics.uiqi(np.full((1, 3, 3), 0.1), np.full((1, 3, 3), 0.3)) == pytest.approx(0.6)
    assert metrics.uiqi(np.array([[[1.0, -1.0]]]), np.array([[[-2.0, 2.0]]])) == 1


def test_uiqi_slides_its_window(rng):
    z, f = rng.random((2, 6, 7))
    windows = [(z[i : i + 4, j : j + 4], f[i : i + 4, j : j + 4]) for i, j in np.ndindex(3, 4)]
    each = [
        4 * np.mean((a - a.mean()) * b) * a.mean() * b.mean() / (a.var() + b.var()) / (a.mean() ** 2 + b.mean() ** 2)
        for a, b in windows
    ]
    assert metrics.uiqi(f[None], z[None], window=4) == pytest.approx(np.mean(each))


def test_scoring_by_blocks_equals_scoring_at_once(rng):
    truth, estimate = rng.random((2, 2, 300, 270))
    estimate[:, :40, 250:] = np.nan
    scores = pnpframe.evaluate(estimate.transpose(1, 2, 0), truth.transpose(1, 2, 0), 3)
    assert scores["rmse"] == pytest.approx(np.sqrt(np.nanmean((estimate - truth) ** 2)))
    assert scores["ergas"] == pytest.approx(metrics.ergas(estimate, truth, 3))
    for name in ("psnr", "sam", "uiqi", "ssim", "q2n"):
        assert scores[name] == pytest.approx(getattr(metrics, name)(estimate, truth))


def test_ssim_and_the_figures_of_each_band_equal_scikit_images(rng):
    from skimage.metrics import peak_signal_noise_ratio, structural_similarity

    truth = 3 * rng.random((40, 37, 3))
    estimate = truth + [0.1, 0.4, 1] * rng.standard_normal(truth.shape)
    options = {"data_range": truth.max(), "gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False}
    bands = list(zip(truth.transpose(2, 0, 1), estimate.transpose(2, 0, 1), strict=True))
    scores = pnpframe.evaluate(estimate, truth, 2, bands=True)
    assert scores["ssim"] == pytest.approx(structural_similarity(truth, estimate, channel_axis=2, **options))
    assert scores["bands"]["ssim"] == pytest.approx([structural_similarity(z, f, **options) for z, f in bands])
    assert scores["bands"]["psnr"] == pytest.approx(
        [peak_signal_noise_ratio(z, f, data_range=truth.max()) for z, f in bands]
    )
    assert scores["bands"]["rmse"] == pytest.approx([np.sqrt(np.mean((z - f) ** 2)) for z, f in bands])
    assert scores["bands"]["uiqi"] == pytest.approx([metrics.uiqi(f[None], z[None]) for z, f in bands])


def as_quaternions(x):
    """Each pixel as the complex 2×2 matrix that multiplies like its quaternion."""
    a, b = x[0] + 1j * x[1], x[2] + 1j * x[3]
    return np.array([[a, b], [-b.conj(), a.conj()]]).transpose(2, 0, 1)


@pytest.mark.parametrize("bands", [1, 2, 3, 4])
def test_q2n_equals_quaternion_arithmetic(rng, bands):
    truth = rng.random((bands, 6, 7))
    estimate = 0.2 + truth + 0.5 * np.roll(truth, 1, 0) + 0.2 * rng.random(truth.shape)
    flat = truth.reshape(bands, -1)
    z, f = (
        (x.reshape(bands, -1) - flat.mean(1)[:, None]) / flat.std(1, ddof=1)[:, None] + 1 for x in (truth, estimate)
    )
    filling = [np.full(42, float(bands == 3))] * (4 - bands)  # only three bands need filling up to a power of two
    z, f = (as_quaternions([*x, *filling]) for x in (z, f))

    def size(q):
        return np.sqrt(np.abs(np.linalg.det(q)))

    dz, df = z - z.mean(0), f - f.mean(0)
    covariance, spread = size((dz @ df.conj().mT).mean(0)), np.mean(size(dz) ** 2 + size(df) ** 2)
    mean_z, mean_f = size(z.mean(0)), size(f.mean(0))
    assert metrics.q2n(estimate, truth) == pytest.approx(
        4 * covariance * mean_z * mean_f / spread / (mean_z**2 + mean_f**2)
    )


def test_q2n_of_many_bands_worked_by_hand(rng):
    truth = rng.random((21, 32, 64))
    halves = truth.reshape(21, 32, 2, 32)
    doubled = (2 * halves - halves.mean((1, 3), keepdims=True)).reshape(truth.shape)
    assert metrics.q2n(truth, truth) == pytest.approx(1)
    assert metrics.q2n(doubled, truth) == pytest.approx(2 * 2 / (1 + 2**2))
