"""Images that were resampled, and sharp images of several resolutions."""

import numpy as np
import pytest
import rioxarray  # noqa: F401
import xarray
from helpers import block_means, found, psnr, resized, values
from PIL import Image
from scipy import ndimage

import pnpframe
from pnpframe.fusion.corrections.geometry.lattice import find_resampling
from pnpframe.fusion.geometry.extras import with_extras
from pnpframe.io.labelled import from_xarray
from pnpframe.io.raster import Raster

KERNELS = ["NEAREST", "BILINEAR", "BICUBIC", "LANCZOS"]


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("factor", [3, 6])
def test_the_samples_are_recovered_from_a_cropped_and_rounded_band(sound, kernel, factor):
    coarse = 5000 * block_means(sound.ms[..., 2:3], factor)
    band = np.round(resized(coarse, factor, kernel))[1:, 2:, 0]
    resampling = find_resampling(band, top=1, left=2, largest=6)
    assert (resampling.down.factor, resampling.across.first % factor) == (factor, (factor - 1) / 2)
    np.testing.assert_allclose(resampling.recovered(band, 1, 2)[4:-4, 4:-4], coarse[4:-4, 4:-4, 0], atol=2)


@pytest.mark.parametrize("width", [0, 1, 3])
def test_a_band_that_is_only_blurred_has_no_lattice(sound, width):
    assert find_resampling(ndimage.gaussian_filter(sound.ms[..., 2], width), top=0, left=0, largest=6) is None


@pytest.mark.parametrize("kernel", KERNELS)
def test_resampled_ms_bands_are_found_and_sharpened(sound, kernel):
    ms = sound.ms.copy()
    ms[..., 1::2] = resized(block_means(ms[..., 1::2], 2), 2, kernel)
    result = pnpframe.fuse(sound.hs, ms)
    name = kernel.lower().replace("bicubic", "cubic").replace("lanczos", "Lanczos")
    assert found(result) == {"resolution": f"MS bands 2, 4 were resampled ({name}) from pixels 2 times as large"}
    assert psnr(result, sound.truth) > psnr(pnpframe.fuse(sound.hs, ms, overrides=["correct=none"]), sound.truth) + 1


@pytest.mark.parametrize(("kernel", "keys"), [("NEAREST", []), ("BILINEAR", ["tiles.size=48"]), ("BICUBIC", [])])
def test_an_upsampled_hs_image_fuses_like_the_original(sound, kernel, keys):
    result = pnpframe.fuse(resized(sound.hs, 4, kernel), sound.ms, overrides=keys)
    assert "the HS image was resampled" in found(result)["resolution"]
    assert (result.parameters["ratio"], result.cube.shape) == ([4, 4], (40, 96, 96))
    assert psnr(result, sound.truth) == pytest.approx(psnr(sound.result, sound.truth), abs=0.2)


def test_a_coarser_extra_image_helps_whole_and_tiled(sound):
    fine, coarse = sound.ms[..., :1], block_means(sound.ms[..., 1:], 2)
    whole, tiled = (pnpframe.fuse(sound.hs, fine, extra_ms=[coarse], overrides=k) for k in ([], ["tiles.size=48"]))
    blurry = np.concatenate([fine, coarse.repeat(2, 0).repeat(2, 1)], 2)
    for ms, gain in ((fine, 1), (blurry, 0.5)):
        assert (
            psnr(whole, sound.truth) > psnr(pnpframe.fuse(sound.hs, ms, overrides=["correct=none"]), sound.truth) + gain
        )
    assert psnr(tiled, sound.truth) == pytest.approx(psnr(whole, sound.truth), abs=0.1)


def test_a_finer_extra_image_is_averaged_and_its_holes_stay(sound):
    extra = sound.ms[..., :2].copy()
    extra[10, 20] = np.nan
    ms = block_means(sound.ms, 3)
    stack = with_extras(Raster(ms.transpose(2, 0, 1)), [Raster(extra.transpose(2, 0, 1))])
    np.testing.assert_allclose(stack.read()[5:].transpose(1, 2, 0), block_means(extra, 3), atol=1e-6)
    np.testing.assert_allclose(stack.read(slice(7, 9), slice(30, 32)), stack.read()[:, 7:9, 30:32], atol=1e-6)


def test_an_extra_image_is_placed_by_its_map_grid(sound):
    def on_map(cube, step, left=0):
        y, x = (step * (np.arange(size) + 0.5) for size in cube.shape[:2])
        array = xarray.DataArray(cube, {"y": 5e6 - y, "x": 5e5 + left + x}, ("y", "x", "band"))
        return from_xarray(array.rio.write_crs(32633))

    band = 2 * sound.ms[..., :1] - sound.ms[..., 1:2]
    stack = with_extras(on_map(sound.ms, 10), [on_map(block_means(band[:, 16:], 2), 20, left=160)]).read()
    assert np.isnan(stack[5, :, :16]).all()
    assert np.std(stack[5, 4:-4, 22:-4] - band[4:-4, 22:-4, 0]) < 0.2 * np.std(np.diff(band[..., 0]))


def test_extra_images_on_the_command_line(files, pair, cli):
    np.save("fine.npy", pair.ms[..., :3])
    np.save("coarse.npy", block_means(pair.ms[..., 3:], 2))
    np.save("narrow.npy", pair.ms[:, :40])
    words = ["fuse", "hs.npy", "fine.npy", "--srf", "srf.csv", "--overwrite", "--extra-ms"]
    assert cli(*words, "coarse.npy", "-o", "out.npy").status == 0
    expected = pnpframe.fuse(pair.hs, pair.ms[..., :3], srf=pair.srf, extra_ms=np.load("coarse.npy"))
    np.testing.assert_allclose(np.load("out.npy"), values(expected), atol=1e-4)
    assert "do not show one area" in cli(*words, "narrow.npy", "-o", "out.npy").err
    assert "input" in cli(*words, "coarse.npy", "-o", "coarse.npy").err


def stretched(cube, side, kernel):
    bands = (Image.fromarray(np.ascontiguousarray(band, "f4")) for band in cube.transpose(2, 0, 1))
    return np.stack([band.resize((side, side), Image.Resampling[kernel]) for band in bands], 2)


@pytest.fixture(scope="module")
def thermal(sound):
    """Two bands at a ratio of 10/3, beside five sharp ones."""
    truth = sound.truth[:90, :90, [5, 30]]
    return stretched(truth, 27, "BILINEAR"), sound.ms[:90, :90], truth


@pytest.mark.parametrize("kernel", ["NEAREST", "BICUBIC"])
def test_few_bands_on_the_fine_grid_are_taken_back_at_a_fractional_factor(thermal, kernel):
    hs, ms, truth = thermal
    result = pnpframe.fuse(stretched(hs, 90, kernel)[1:], ms[1:])
    assert result.parameters["ratio"] == pytest.approx([10 / 3] * 2)
    assert psnr(result, truth[1:]) > psnr(pnpframe.fuse(hs, ms), truth) - 0.3


@pytest.mark.parametrize("keys", [[], ["forward.ratio=10/3", "correct=none"]])
@pytest.mark.slow
def test_a_reprojected_image_has_no_lattice_and_is_still_taken_back(thermal, keys):
    hs, ms, truth = thermal
    turned = ndimage.rotate(np.pad(hs, ((9, 9), (9, 9), (0, 0)), "symmetric"), 15, reshape=False, mode="reflect")
    fine = ndimage.rotate(stretched(turned, 150, "BICUBIC"), -15, reshape=False)[30:-30, 30:-30]
    result = pnpframe.fuse(fine, ms, overrides=keys)
    assert result.parameters["ratio"] == pytest.approx([10 / 3] * 2, rel=1e-6 if keys else 0.2)
    assert "resampled from pixels" in found(result)["resolution"]
    assert psnr(result, truth) > psnr(fine, truth) + 3


def test_a_blurred_image_with_its_own_noise_keeps_its_grid(sound, rng):
    truth = sound.truth[:48, :48, ::4]
    hs = ndimage.gaussian_filter(truth, (1.5, 1.5, 0)) + rng.normal(0, 0.002, truth.shape)
    assert pnpframe.fuse(hs, sound.ms[:48, :48]).parameters["ratio"] == [1, 1]


def test_few_bands_that_are_as_sharp_as_the_others_are_refused(thermal):
    with pytest.raises(pnpframe.InputError, match=r"swapped.*forward\.ratio"):
        pnpframe.fuse(thermal[2], thermal[1])
