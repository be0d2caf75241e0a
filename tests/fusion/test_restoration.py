"""Rare features and the floor of each band, in every way that a result can be got."""

import h5py
import numpy as np
import pytest
import rasterio
from helpers import Spy, coarsened, cubic, values
from scipy import ndimage

import pnpframe

PATCH = np.s_[20:28, 36:44]
DIP = -0.1 * np.exp(-0.5 * ((np.arange(40) - 13) / 1.2) ** 2)


@pytest.fixture(scope="module")
def rare(pair):
    """The pair with a narrow absorption in one patch of 2×2 HS pixels."""
    feature = np.zeros_like(pair.truth)
    feature[PATCH] = DIP
    hs = pair.hs + ndimage.convolve(feature, pair.psf[..., None], mode="wrap")[1::4, 1::4]
    return {"hs": hs.astype("f4"), "ms": (pair.ms + feature @ pair.srf.T).astype("f4")}


@pytest.mark.parametrize("keys", [[], ["method=mixture"], ["tiles.size=24"]])
def test_an_absorption_outside_the_subspace_survives(pair, rare, keys):
    plain, with_it = (values(pair.fuse("subspace.rank=3", *keys, **images)) for images in ({}, rare))
    assert np.mean((with_it - plain)[PATCH] @ DIP) / (DIP @ DIP) > 0.6


def test_fine_content_beyond_the_subspace_survives_everywhere(pair, rng):
    extra = 0.05 * rng.standard_normal(pair.truth.shape)
    extra -= extra @ np.linalg.pinv(pair.srf) @ pair.srf  # the MS image does not see it
    seen = coarsened(extra, 4)
    fused = values(
        pnpframe.fuse(coarsened(pair.truth, 4) + seen, pair.truth @ pair.srf.T, overrides=["subspace.rank=4"])
    )
    kept, by_interpolation = (np.sum(coarsened(x, 4) * seen) for x in (fused - pair.truth, cubic(seen, 4)))
    assert kept > by_interpolation / 2  # 4 of the 35 directions that it spans would give a tenth


def test_noise_does_not_survive(pair, tmp_path):
    pair.fuse().save(tmp_path / "cube.pnp")
    with h5py.File(tmp_path / "cube.pnp") as file:
        assert np.mean(file["leftover"][()] ** 2) < 0.01 * 0.008**2


@pytest.mark.parametrize("keys", [[], ["tiles.size=24"]])
@pytest.mark.parametrize("extension", [".pnp", ".tif", ".hdr", ".nc", ".zarr", ".mat", ".npy"])
@pytest.mark.slow
def test_every_format_holds_the_whole_result(pair, rare, tmp_path, extension, keys):
    given = {"hs": np.maximum(rare["hs"] - 0.15, 0), "ms": rare["ms"]}
    expected = pair.fuse("subspace.rank=3", *keys, **given).cube
    pair.fuse("subspace.rank=3", *keys, **given, output=tmp_path / f"out{extension}")
    np.testing.assert_allclose(pnpframe.open_cube(tmp_path / f"out{extension}"), expected, atol=1e-6)
    assert expected.min() == 0


def test_the_compact_form_is_what_the_manual_says(pair, rare, tmp_path):
    result = pair.fuse(
        "forward.boundary=reflect", "subspace.rank=3", "nonnegative=true", hs=rare["hs"] - 0.15, ms=rare["ms"]
    )
    result.save(tmp_path / "cube.pnp")
    with h5py.File(tmp_path / "cube.pnp") as file:
        parts = {name: file[name][()] for name in file}

    def keys(positions):
        d = np.abs(positions[:, None] - np.arange(-2, 18))
        weights = np.where(d < 1, 1.5 * d**3 - 2.5 * d**2 + 1, np.where(d < 2, -0.5 * d**3 + 2.5 * d**2 - 4 * d + 2, 0))
        return weights @ np.pad(np.eye(16), ((2, 2), (0, 0)), "symmetric")

    cube = np.tensordot(parts["basis"].T, parts["coefficients"], 1) + parts["constants"][:, None, None]
    cube += keys(parts["coarse_row"]) @ parts["leftover"] @ keys(parts["coarse_column"]).T
    np.testing.assert_allclose(np.maximum(cube, parts["floors"][:, None, None]), result.cube, atol=1e-6)


def test_the_last_callback_is_the_result(pair, rare):
    seen = []
    result = pair.fuse("subspace.rank=3", **rare, callback=lambda _, cube, __: seen.append(cube))
    np.testing.assert_array_equal(seen[-1], result.cube)


@pytest.mark.parametrize(("setting", "bounded"), [("null", [1, 0, 1]), ("true", [1, 1, 1]), ("false", [0, 0, 0])])
def test_a_band_is_negative_only_if_the_hs_image_is(pair, setting, bounded):
    hs = pair.hs[..., :3].clip(0.01)
    hs[15, 15, 1] = -1e-3
    below = Spy(np.full((3, 64, 64), -0.5))
    cube = pair.fuse(f"nonnegative={setting}", hs=hs, ms=pair.ms[..., :1], srf=None, method=below).cube
    assert (cube.min(("y", "x")) >= 0).values.tolist() == [bool(flag) for flag in bounded]


def test_the_floor_follows_the_whole_image_and_not_its_sample(pair, monkeypatch):
    monkeypatch.setattr("pnpframe.fusion.tiling.tiled._HS_SIDES", (3, 3))
    hs = pair.hs.clip(0.01)
    hs[4, 3, 7] = -1e-3  # between the sample's windows
    floors = pair.fuse("tiles.size=32", hs=hs).raster.pixels.floors
    assert np.flatnonzero(floors).tolist() == [7]


def test_a_clipped_value_is_not_taken_for_nodata(pair, tmp_path):
    below = Spy(np.full((40, 64, 64), -0.5))
    pair.fuse("hs.nodata=0", hs=pair.hs.clip(0.01), method=below, output=tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as dataset:
        assert dataset.nodata == 0
        assert dataset.read_masks().all()
        assert 0 < dataset.read().max() < 1e-5
