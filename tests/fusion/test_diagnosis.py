import json
import re
import warnings

import numpy as np
import pytest
from helpers import Spy, coarsened, unrelated
from scipy import ndimage

import pnpframe


def diagnosed(hs, ms, *keys, **given):
    """The verdict and its reasons, which a warning must repeat unless the verdict is good."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = pnpframe.fuse(hs, ms, overrides=keys, **given)
    verdict, reasons = result.diagnosis["verdict"], " ".join(result.diagnosis["reasons"])
    told = [str(warning.message) for warning in caught if warning.category is pnpframe.PnPWarning]
    assert [reasons in text for text in told if "CRS" not in text] == ([] if verdict == "good" else [True])
    assert result.summary()["diagnosis"].startswith(verdict)
    return verdict, reasons


@pytest.fixture(scope="module")
def large(pair):
    """A pair of 192×192 pixels that does not repeat itself."""
    rng = np.random.default_rng(3)
    shares = ndimage.gaussian_filter(rng.standard_normal((192, 192, 4)), (2, 2, 0))
    truth = np.exp(8 * shares) / np.exp(8 * shares).sum(2, keepdims=True) @ pair.truth[[5, 20, 40, 60], [60, 5, 30, 50]]
    return [x + 0.002 * rng.standard_normal(x.shape) for x in (coarsened(truth, 4), truth @ pair.srf.T)]


def test_sound_pairs_are_good(pair, large):
    assert diagnosed(pair.hs, pair.ms) == diagnosed(*large) == ("good", "")


@pytest.mark.parametrize("turn", [np.flipud, np.rot90, lambda x: x.transpose(1, 0, 2)])
def test_different_scenes_fail(large, turn):
    verdict, reasons = diagnosed(large[0], turn(large[1]), "forward.orientation=as-is")
    assert verdict == "failed"
    assert "orientation" in reasons


@pytest.mark.parametrize("keys", [[], ["tiles.size=64"]])
def test_changed_ground_is_located(large, keys):
    ms = large[1].copy()
    ms[96:, 112:] = ms[:96, :80]
    verdict, reasons = diagnosed(large[0], ms, *keys)
    assert verdict == "doubtful"
    assert "bottom right" in reasons
    assert "--mask" in reasons
    box = re.search(r"rows (\d+) to (\d+) and columns (\d+) to (\d+)", reasons).groups()
    np.testing.assert_allclose(np.array(box, int), [96, 192, 112, 192], atol=12)


def test_a_cloud_is_named_and_its_mask_cures_it(large, tmp_path):
    cloud = np.hypot(*(np.indices((192, 192)) - 45)) < 40
    ms = np.where(cloud[..., None], 0.9, large[1])
    verdict, reasons = diagnosed(large[0], ms)
    assert (verdict, "top left" in reasons, "clouds" in reasons.lower()) == ("doubtful", True, True)

    assert reasons.endswith("write --flags FILE, and fuse again with --mask FILE:bits=0,3.")
    with pytest.warns(pnpframe.PnPWarning):
        pnpframe.fuse(large[0], ms).save_flags(tmp_path / "flags.tif")
    assert diagnosed(large[0], ms, mask=f"{tmp_path / 'flags.tif'}:bits=0,3")[0] == "good"


def test_nobody_is_told_to_mask_half_a_scene(pair):
    ms = np.concatenate([pair.ms[:, :32], pair.ms[::-1, :32]], 1)
    verdict, reasons = diagnosed(pair.hs, ms, *pair.geometry, psf=pair.psf)
    assert (verdict, "--mask" in reasons, "too much to mask" in reasons) == ("doubtful", False, True)


def test_an_ms_image_that_says_little_of_the_hs_bands_is_doubtful(rng):
    seen, unseen = ndimage.gaussian_filter(rng.standard_normal((2, 96, 96, 1)), (0, 1.5, 1.5, 0))
    truth = 1 + np.concatenate([0.1 * seen, unseen], 2) @ rng.uniform(0.5, 1, (2, 12))
    hs, ms = (x + 1e-3 * rng.standard_normal(x.shape) for x in (coarsened(truth, 6), 1 + seen))
    verdict, reasons = diagnosed(hs, ms)
    assert (verdict, "predicts too little" in reasons, "mask" in reasons) == ("doubtful", True, False)


def test_a_method_that_does_worse_than_interpolation_is_blamed(pair):
    class Negative(pnpframe.Method):
        def fuse(self, pair, run):
            detail = pair.ms - pair.upsample(pair.degrade(pair.ms))
            return pnpframe.Fused(pair.upsample(pair.hs) - 0.5 * detail.mean(0))

    verdict, reasons = diagnosed(pair.hs, pair.ms, method=Negative())
    assert (verdict, "the method or its keys may be at fault" in reasons) == ("doubtful", True)


@pytest.mark.filterwarnings("error")
def test_interpolation_is_not_good_and_needs_no_warning(pair):
    diagnosis = pair.fuse(method=Spy()).diagnosis
    assert (diagnosis["verdict"], "is interpolation" in diagnosis["reasons"][0]) == ("doubtful", True)


def test_a_displaced_part_is_named(large):
    ms = large[1].copy()
    ms[:, 120:] = np.roll(ms, 12, 0)[:, 120:]
    assert diagnosed(large[0], ms, "correct.footprints=false")[0] == "doubtful"  # no smooth field can follow the tear
    verdict, reasons = diagnosed(large[0], ms, "correct=none")
    assert verdict == "doubtful"
    assert "displaced by about 12 MS pixels" in reasons


@pytest.mark.slow
def test_a_wrong_offset_blur_or_response_is_named(pair, large):
    assert "at [1.5" in diagnosed(*large, "forward.offset=3.5", psf="gaussian")[1].replace("1.49", "1.5")
    assert "PSF that was given" in diagnosed(*large, psf="gaussian:3.5")[1]
    assert "response that was given" in diagnosed(*large, srf=pair.srf[::-1])[1]
    assert diagnosed(*large, "forward.offset=1.5", psf="gaussian", srf=pair.srf)[0] == "good"


def test_a_failed_fusion_is_still_written(files, pair, cli):
    np.save("other.npy", unrelated(pair.ms))
    done = cli("fuse", "hs.npy", "other.npy", "-o", "out.npy", "--json")
    assert (done.status, json.loads(done.out)["diagnosis"]["verdict"]) == (0, "failed")
    assert "warning: The fusion failed" in done.err
    assert np.load("out.npy").shape == pair.truth.shape


REAL = {
    "neon": ("neon/hs.tif", "neon/rgb.tif"),
    "hysu": ("hysu/Full.tif", "hysu/DLR_HySU_3K.tiff"),
    "paris": ("paris_data_hs_pan.mat:HSim", "paris_data_hs_pan.mat:PCim"),
    "sentinel": ("S2A_MSIL1C_20170527_T33UUB.mat:im60", "S2A_MSIL1C_20170527_T33UUB.mat:im10"),
}


@pytest.mark.parametrize("name", REAL)
@pytest.mark.slow
def test_sound_real_pairs_are_good(public_data, name):
    hs, ms = (str(public_data / "pairs" / path) for path in REAL[name])
    if not (public_data / "pairs" / REAL[name][0].partition(":")[0]).exists():
        pytest.skip(f"{hs} does not exist")
    assert diagnosed(hs, ms)[0] == "good"
