import numpy as np
import pytest
from helpers import cubic, psnr, regressed, unrelated, values

import pnpframe


def test_nothing_given_loses_little(pair):
    blind = pnpframe.fuse(pair.hs, pair.ms)
    used = blind.parameters
    assert (used["ratio"], used["boundary"]) == ([4, 4], "wrap")
    np.testing.assert_allclose(used["offset"], 1, atol=0.1)
    assert np.median(used["hs_noise"]) == pytest.approx(0.008, rel=0.25)
    assert np.median(used["ms_noise"]) == pytest.approx(0.004, rel=0.5)
    assert 0.6 < blind.quality["model_fit"] < 1.6
    assert psnr(blind, pair.truth) > psnr(pair.fuse(), pair.truth) - 0.4


def test_a_slanted_blur_is_found(scene):
    made = pnpframe.simulate(scene, psf=np.eye(5), overrides=["snr.hs=45", "snr.ms=45"])
    blind, truth = pnpframe.fuse(made.hs, made.ms), made.truth.values.transpose(1, 2, 0)
    kernel = np.abs(blind.parameters["psf_kernel"])
    spread = np.cov(np.indices(kernel.shape).reshape(2, -1), aweights=kernel.ravel())
    assert spread[0, 1] > 0.7 * np.sqrt(spread[0, 0] * spread[1, 1])
    assert (
        psnr(blind, truth) > psnr(pnpframe.fuse(made.hs, made.ms, psf=made.psf, overrides=made.overrides), truth) - 0.4
    )


def test_a_shift_of_several_hs_pixels_is_found(pair):
    result = pnpframe.fuse(pair.hs[3:, :-2], pair.ms[:-12, 8:])
    np.testing.assert_allclose(result.parameters["offset"], [13, -7], atol=0.15)
    assert np.isfinite(result.cube).all()
    inner = np.s_[16:-16, 12:-12]
    assert (
        psnr(values(result)[16:-4, 4:-12], pair.truth[inner])
        > psnr(values(pair.fuse())[inner], pair.truth[inner]) - 0.5
    )


def test_a_gain_and_offset_per_ms_band_are_found(pair):
    gains, offsets = np.array([2, 50, 3, 4, 5]), np.array([0.5, -9, 0, 1, 2])
    used = pair.fuse(ms=pair.ms * gains + offsets).parameters
    np.testing.assert_allclose(used["ms_gain"], gains, rtol=0.06)
    np.testing.assert_allclose(np.array(used["ms_offset"]) / gains, offsets / gains, atol=0.02)


def test_noise_that_differs_by_band_is_whitened(pair, rng):
    levels = rng.permutation(np.geomspace(0.004, 0.1, 40))
    hs = pair.hs + levels * rng.standard_normal(pair.hs.shape)
    result = pair.fuse(hs=hs)
    assert np.corrcoef(result.parameters["hs_noise"], levels)[0, 1] > 0.97
    assert psnr(result, pair.truth) > psnr(pair.fuse(f"hs.noise={levels.mean()}", hs=hs), pair.truth) + 1


@pytest.mark.parametrize(
    ("bands", "keys"),
    [
        (1, "snr.hs=null snr.ms=null"),
        (1, "ms_bands=1"),
        (1, "ms_bands=3 forward.ratio=2"),
        (1, "forward.ratio=8"),
        (1, "forward.ratio=8/3"),
        (1, "snr.hs=15 snr.ms=45"),
        (5, "ms_bands=3"),
        (5, "ms_bands=3 snr.hs=null snr.ms=null"),
    ],
)
def test_other_sensors_with_nothing_given(scene, bands, keys):
    made = pnpframe.simulate(scene[..., ::bands], psf="gaussian", overrides=keys.split())
    truth, hs, ms = (x.values.transpose(1, 2, 0) for x in (made.truth, made.hs, made.ms))
    result, ratio = pnpframe.fuse(made.hs, made.ms), made.parameters["ratio"][0]
    assert result.converged
    assert result.certificate.guaranteed
    assert psnr(result, truth) > max(psnr(cubic(hs, ratio), truth) + 2, psnr(regressed(hs, ms, ratio), truth))


@pytest.mark.parametrize("size", [(63, 61), (62, 62)])
def test_sizes_need_not_divide(pair, size):
    result = pnpframe.fuse(pair.hs[:15, :15], pair.ms[: size[0], : size[1]])
    assert result.parameters["ratio"] == [4, 4]
    assert psnr(result, pair.truth[: size[0], : size[1]]) > psnr(pair.fuse(), pair.truth) - 0.4


def test_another_scene_is_called_so(pair):
    with pytest.warns(pnpframe.PnPWarning, match="do not seem to show the same scene"):
        pnpframe.fuse(pair.hs, unrelated(pair.ms))


def test_bands_first_arrays_are_read_so_with_a_note(pair):
    with pytest.warns(pnpframe.PnPWarning, match=r"read as \(bands, rows, columns\)"):
        result = pair.fuse(hs=pair.hs.transpose(2, 0, 1), ms=pair.ms.transpose(2, 0, 1))
    np.testing.assert_allclose(values(result), values(pair.fuse()), atol=1e-5)


def test_masked_values_never_reach_the_result(pair):
    cloud, hole = np.zeros((64, 64), bool), np.zeros((16, 16), bool)
    cloud[40:, 44:], hole[:4, :5] = True, True
    results = [
        pair.fuse(
            hs=np.where(hole[..., None], junk, pair.hs),
            ms=np.where(cloud[..., None], junk, pair.ms),
            mask=[cloud, hole],
        )
        for junk in (np.float32(0), np.float32(1e6))
    ]
    np.testing.assert_array_equal(*map(values, results))
    missing = np.isnan(values(results[0])[..., 0])
    assert missing[cloud].all()
    assert missing[:15, :19].all()
    assert missing.sum() <= cloud.sum() + 16 * 20
    assert results[0].certificate.guaranteed
    assert (
        psnr(values(results[0])[~missing], pair.truth[~missing])
        > psnr(values(pair.fuse())[~missing], pair.truth[~missing]) - 0.4
    )


def test_empty_and_constant_bands_keep_their_place_and_scattered_gaps_close(pair, rng):
    hs = np.where(rng.random(pair.hs.shape) < 0.02, np.nan, pair.hs)
    cube = values(pnpframe.fuse(np.insert(hs, [3, 7], [np.nan, 0.25], 2), pair.ms))
    assert np.isnan(cube[..., 3]).all()
    assert (cube[..., 8] == 0.25).all()
    assert psnr(np.delete(cube, [3, 8], 2), pair.truth) > psnr(pair.fuse(), pair.truth) - 0.5


def test_integers_near_their_limit_do_not_wrap(pair):
    hs, ms = (pair.hs.clip(0, 1) * 65535).astype("u2"), (pair.ms * 255 / pair.ms.max()).clip(0).astype("u1")
    assert psnr(values(pnpframe.fuse(hs, ms)) / 65535, pair.truth) > psnr(pair.fuse(), pair.truth) - 0.6
