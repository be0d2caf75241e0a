"""The flaws that ``simulate`` adds."""

import numpy as np
import pytest
from helpers import block_means, found

import pnpframe

CORRECTIONS = {
    "warp": "warp",
    "turn": "warp",
    "wobble": "warp",
    "detectors": "detectors",
    "stripes": "stripes",
    "ms_cloud": "outliers",
    "hs_cloud": "outliers",
    "change": "outliers",
    "light": "light",
    "tone": "tone",
    "resampled": "resolution",
    "rectified": "footprints",
    "blur_by_place": "footprints",
    "keystone": "detectors",
    "blur_by_band": "detectors",
    "ms_bands": "ms_bands",
}


def simulated(truth, *keys):
    return pnpframe.simulate(truth, psf="gaussian", overrides=["snr.hs=null", "snr.ms=null", *keys])


@pytest.mark.filterwarnings("ignore:The result is doubtful")
@pytest.mark.parametrize("flaw", CORRECTIONS)
@pytest.mark.slow
def test_each_flaw_calls_for_its_correction(sound, flaw):
    pair = simulated(sound.truth, f"flaws.{flaw}=1", "snr.hs=40", "snr.ms=45")
    assert list(found(pnpframe.fuse(pair.hs, pair.ms))) == [CORRECTIONS[flaw]]


@pytest.mark.parametrize("size", [0.5, 2])
def test_displacements_have_their_stated_sizes(size):
    ramps = np.tile(np.indices((160, 160)).transpose(1, 2, 0), 2).astype(float)  # each pixel holds its own place

    def moved(flaw):
        return (simulated(ramps, f"flaws.{flaw}={size}").hs - simulated(ramps).hs).values[:, 4:-4, 4:-4] / 4

    assert np.sqrt(2 * np.mean(moved("warp") ** 2)) == pytest.approx(0.35 * size, rel=0.2)
    np.testing.assert_allclose(moved("detectors").mean((1, 2)), np.multiply([0, 0, 0.3, -0.25], size), atol=1e-3)
    slope = np.diff(moved("turn")[1], axis=0).mean()
    assert slope == pytest.approx((1 + 0.015 * size) * np.sin(np.radians(2 * size)), rel=0.01)
    wobble = moved("wobble")
    assert np.abs(wobble[0]).max() + np.ptp(wobble[1], 1).max() < 0.01 < wobble[1].std()


def test_the_flaws_of_single_pixels_and_bands_have_their_stated_sizes():
    ramps = np.tile(np.indices((160, 160)).transpose(1, 2, 0), 2).astype(float)
    plain = simulated(ramps)

    def moved(flaw):
        return (simulated(ramps, f"flaws.{flaw}=1").hs - plain.hs).values[:, 4:-4, 4:-4] / 4

    assert moved("rectified").std() == pytest.approx(12**-0.5, rel=0.05)  # even within a square of one pixel
    across = np.linspace(-1, 1, 40)[4:-4]
    np.testing.assert_allclose(moved("keystone")[[1, 3], 0], np.outer([-1 / 6, 1 / 2], across), atol=0.01)
    np.testing.assert_allclose(moved("parallax").mean((1, 2))[:2], 0.2 * np.array([0.6, 0.8]), rtol=0.3)
    np.testing.assert_array_equal(simulated(ramps, "flaws.mirrored=1").hs, plain.hs.values[:, ::-1])
    apart = (simulated(ramps, "flaws.ms_bands=2").ms - plain.ms).values[:, 20:-20, 20:-20]
    assert np.abs(apart[0]).max() == 0 < np.abs(apart[1:]).mean((1, 2)).min() < np.abs(apart).max() < 2.001

    bowls = np.tile((np.indices((160, 160))[0, ..., None] - 80.0) ** 2, 4)  # a blur raises them by its variance
    variance = (4 / 2.355) ** 2
    for flaw, expected in (
        ("blur_by_band", np.linspace(1, 2, 4)[:, None] ** 2),
        ("blur_by_place", np.linspace(1, 4, 40)),
    ):
        raised = (simulated(bowls, f"flaws.{flaw}=1").hs - simulated(bowls).hs).values[:, 20]
        np.testing.assert_allclose(1 + raised / variance, np.broadcast_to(expected, raised.shape), rtol=0.02)


def test_stripes_tone_and_resampling_follow_their_formulas(sound):
    plain = simulated(sound.truth)
    gains = (simulated(sound.truth, "flaws.stripes=2").hs / plain.hs).values
    assert np.ptp(gains, 1).max() < 1e-5
    assert np.median(np.abs(gains - 1)) == pytest.approx(0.6745 * 0.03, rel=0.15)
    white = np.quantile(plain.ms, 0.99)
    expected = white * np.minimum(plain.ms / white, 1) ** (1 / 2.2)
    np.testing.assert_allclose(simulated(sound.truth, "flaws.tone=1").ms, expected, atol=white / 500)
    means = block_means(plain.ms.values.transpose(1, 2, 0), 2)[..., 1]
    np.testing.assert_allclose(simulated(sound.truth, "flaws.resampled=1").ms[1], np.kron(means, np.ones((2, 2))), 1e-5)


def test_the_truth_is_missing_exactly_where_the_ground_changed(sound):
    plain, changed = simulated(sound.truth), simulated(sound.truth, "flaws.change=1")
    differs = (plain.ms != changed.ms).any("band").values
    np.testing.assert_array_equal(np.isnan(changed.truth[0]), differs)
    assert differs.mean() == pytest.approx(0.08, abs=0.005)


def test_a_wrong_flaw_is_refused(sound):
    for key, message in [("flaws.warp=-1", "from 0 to 10"), ("flaws.wrap=1", "warp")]:
        with pytest.raises(pnpframe.InputError, match=message):
            simulated(sound.truth, key)
