import json

import numpy as np
import pytest
from helpers import coarsened, cubic, psnr
from scipy import ndimage

import pnpframe
from pnpframe import metrics
from pnpframe.fusion.assessment import at_reduced_scale, distortions, uncorrected_part_of
from pnpframe.fusion.geometry.scene import Scene
from pnpframe.fusion.withheld import withheld_score
from pnpframe.io import Raster
from pnpframe.operators.psf import as_psf


@pytest.fixture(scope="module")
def halved(pair):
    return coarsened(pair.truth, 2), pair.ms


def test_walds_protocol_equals_doing_it_by_hand(halved):
    hs, ms = halved
    found = pnpframe.assess(hs, ms, psf="gaussian", overrides=["forward.offset=0.5", "forward.boundary=reflect"])
    by_hand = {
        "interpolation": cubic(coarsened(hs, 2), 2),
        "hydefuse": pnpframe.fuse(coarsened(hs, 2), coarsened(ms, 2)),
    }
    assert found["ratio"] == 2
    for name, estimate in by_hand.items():
        scores = found["methods"][name]["reduced"]
        assert scores["psnr"] == pytest.approx(psnr(estimate, hs) + 20 * np.log10(hs.max()), abs=0.5)
        assert np.mean(np.square(scores["bands"]["rmse"])) == pytest.approx(scores["rmse"] ** 2)
    assert found["methods"]["hydefuse"]["full"]["hqnr"] > found["methods"]["interpolation"]["full"]["hqnr"]


def test_the_full_scale_indexes_worked_by_hand(rng):
    def block_means(x):
        return x.reshape(len(x), 16, 2, 16, 2).mean((2, 4))

    ms = rng.random((2, 32, 32))
    truth = np.array([3 * ms[1] + 1, 5 - ms[0]])
    scene = Scene(
        hs=Raster(block_means(truth)), ms=Raster(ms), ratio=(2, 2), offset=(0.5, 0.5), psf=as_psf("box", (2, 2))
    )
    window = scene.observe()
    assert distortions(truth, window) == pytest.approx({"d_lambda": 0, "d_s": 0, "hqnr": 1}, abs=1e-9)

    # Repeating the HS pixels keeps their spectra, and lacks all detail.
    blocky = window.hs.repeat(2, 1).repeat(2, 2)
    lost = 1 - metrics.uiqi(blocky, truth)
    assert distortions(blocky, window) == pytest.approx({"d_lambda": 0, "d_s": lost, "hqnr": 1 - lost}, abs=1e-9)
    # Twice the contrast gives a quality of 4/5 at both scales.
    doubled = 2 * truth - truth.mean((1, 2), keepdims=True)
    assert distortions(doubled, window) == pytest.approx({"d_lambda": 0.2, "d_s": 0.2, "hqnr": 0.64})


@pytest.mark.slow
def test_the_command_with_several_methods_holes_and_empty_bands(files, halved, cli):
    hs = np.insert(halved[0], 3, np.nan, 2)
    hs[:5, :6] = np.nan
    np.save("half.npy", hs)
    found = json.loads(cli("assess", "half.npy", "ms.npy", "method=hydefuse,hydefuse-paper", "--json").out)
    assert list(found["methods"]) == ["interpolation", "hydefuse", "hydefuse-paper"]
    scores = found["methods"]["hydefuse"]
    assert [value is None for value in scores["reduced"]["bands"]["psnr"]] == [band == 3 for band in range(41)]
    assert 0.5 < scores["full"]["hqnr"] <= 1
    text = cli("assess", "half.npy", "ms.npy", "denoiser.radius2=1").out
    assert "do not predict the error at full scale" in text
    assert "HQNR" in text


def test_a_pair_too_small_to_reduce_is_refused(pair):
    with pytest.raises(pnpframe.InputError, match="too few to reduce"):
        pnpframe.assess(pair.hs[:6, :6], pair.ms[:24, :24])


def test_a_stated_ratio_is_that_of_the_pair_and_not_of_its_reduction(sound):
    stated, found = (pnpframe.assess(sound.hs, sound.ms, overrides=keys) for keys in (["forward.ratio=4"], []))
    assert stated["ratio"] == 2
    assert stated["methods"]["hydefuse"]["reduced"]["psnr"] == found["methods"]["hydefuse"]["reduced"]["psnr"]


def test_no_correction_touches_the_truth_or_the_sharp_image_before_they_are_reduced(sound):
    hs = sound.hs * np.random.default_rng(0).normal(1, 0.02, (24, 40))
    hs[5:7, 9:11] = hs[15:17, 3:5] = 1
    scene = pnpframe.fuse(hs, sound.ms, overrides=["forward.offset=1.5"])._source
    assert len(scene.corrections) >= 2
    case, truth = at_reduced_scale(uncorrected_part_of(scene))
    np.testing.assert_array_equal(truth.transpose(1, 2, 0), hs)
    np.testing.assert_allclose(case.ms.transpose(1, 2, 0), coarsened(sound.ms, 4), atol=0.01)


def test_the_withheld_score_worked_by_hand(rng):
    band, other = ndimage.gaussian_filter(rng.standard_normal((2, 96, 96)), (0, 1, 1)) + 5
    checks = 0.02 * (np.indices((96, 96)).sum(0) % 2 - 0.5)  # no background shows them
    detail = (band - ndimage.gaussian_filter(band, 3))[6:-6, 6:-6]
    score = withheld_score(np.array([other, 2 * (band + checks)]), band, ratio=2)
    assert score == pytest.approx(10 * np.log10(detail.var() / 1e-4), abs=0.1)
    assert withheld_score(np.full((2, 96, 96), np.nan), band, ratio=2) is None


@pytest.mark.slow
def test_the_withheld_band_is_not_seen(sound, rng):
    ms = sound.ms.copy()
    ms[..., 1] += 0.02 * (np.indices((96, 96)).sum(0) % 2 - 0.5)  # a result that saw it would copy these checks
    found = pnpframe.assess(sound.hs, ms, srf=sound.srf, overrides=["ms.noise=[0.002,0.002,0.002,0.002,0.002]"])
    by_hand = pnpframe.fuse(sound.hs, np.delete(ms, 1, 2), srf=np.delete(sound.srf, 1, 0), overrides=["ms.noise=0.002"])
    plain, fused = (scores["full"]["withheld"] for scores in found["methods"].values())
    assert found["withheld_band"] == 2
    assert plain + 3 < fused == pytest.approx(withheld_score(by_hand.cube.values, ms[..., 1], ratio=4), abs=0.2)


def test_a_lone_band_cannot_be_withheld(files, halved, cli):
    np.save("half.npy", halved[0][:16, :16])
    np.save("pan.npy", halved[1][:32, :32, :1])
    assert [line.split()[-1] for line in cli("assess", "half.npy", "pan.npy").out.splitlines()[6:8]] == ["-", "-"]
