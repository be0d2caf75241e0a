import json
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio
import spectral
import xarray
import zarr
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import io

import pnpframe
from pnpframe.api.inputs import open_image
from pnpframe.api.saving import Output
from pnpframe.fusion.settings import Input
from pnpframe.io import Raster

TRANSFORM = (10.0, 0.0, 400_000.0, 0.0, -10.0, 5_800_000.0)
WKT = rasterio.crs.CRS.from_epsg(32633).to_wkt()


def read(source):
    return pnpframe.open_cube(source).values.transpose(1, 2, 0)


def described(cube, **changes):
    bands = len(cube)
    names = tuple(f"b{band} é<&>" for band in range(bands))
    fields = {"wavelengths": 400.5 + 10 * np.arange(bands), "fwhm": np.full(bands, 9.0), "band_names": names}
    fields |= {"units": "W/m²", "nodata": -9999.0, "crs": WKT, "transform": TRANSFORM}
    return Raster(cube, **fields | changes, tags={"pnpframe_format": "1", "pnpframe_config": '{"a": {"b": "=\\n;é"}}'})


@pytest.mark.parametrize("extension", [".tif", ".hdr", ".bsq", ".bil", ".nc", ".zarr", ".mat", ".npy"])
@given(st.tuples(*[st.integers(1, 5)] * 3), st.sampled_from(["f4", "f8"]), st.sampled_from([None, -9999.0, np.nan]))
def test_every_writer_round_trips(extension, shape, dtype, nodata):
    rng = np.random.default_rng(shape)
    cube = np.where(rng.random(shape) < 0.2, np.nan, 1e5 * rng.standard_normal(shape)).astype(dtype)
    original = described(cube, nodata=nodata)
    with tempfile.TemporaryDirectory() as folder:
        Output(path := Path(folder, f"cube{extension}"), False, []).write(original)
        back = open_image(path, "", Input(2, None))
        np.testing.assert_array_equal(back.read(), cube, strict=True)
    if extension != ".npy":
        np.testing.assert_array_equal(back.wavelengths, original.wavelengths)
        assert back.tags == original.tags
        assert (back.band_names, back.units, back.transform) == (original.band_names, "W/m²", TRANSFORM)
        assert rasterio.crs.CRS.from_wkt(back.crs).to_epsg() == 32633
        assert nodata != -9999 or extension == ".mat" or back.nodata == nodata


@pytest.mark.parametrize("name", ["cube.tif", "cube.img", "cube.nc"])
def test_gdal_reads_what_is_written(tmp_path, rng, name):
    cube = rng.random((3, 4, 5), np.float32)
    cube[:, 0, 0] = np.nan
    Output(tmp_path / name, False, []).write(described(cube))
    with rasterio.open(tmp_path / name) as dataset:
        assert (dataset.crs.to_epsg(), tuple(dataset.transform)[:6], dataset.nodata) == (32633, TRANSFORM, -9999)
        np.testing.assert_array_equal(dataset.read(masked=True).filled(np.nan), cube)


def test_spectral_reads_envi(tmp_path, rng):
    cube = rng.random((3, 4, 5), np.float32)
    Output(tmp_path / "cube.hdr", False, []).write(described(cube, band_names=("a, b", "{c}", "d\ne")))
    image = spectral.open_image(str(tmp_path / "cube.hdr"))
    np.testing.assert_array_equal(image.open_memmap(), cube.transpose(1, 2, 0))
    assert (image.bands.centers, len(image.metadata["band names"])) == ([400.5, 410.5, 420.5], 3)


HEADER = """ENVI
description = {
  lines = 99 is no entry}
samples = 4
lines = 3
bands = 2
header offset = 7
data type = 2
interleave = bil
byte order = 1
wavelength units = Micrometers
wavelength = { 0.45,
 0.55 }
band names = {bleu clair, côté}
bbl = {1, 0}
data ignore value = 3
reflectance scale factor = 100
map info = {UTM, 1, 1, 400000, 5800000, 10, 10, 33, North, WGS-84}
"""
SAVED = {
    "plain": HEADER.encode(),
    "upper case": HEADER.upper().encode(),
    "windows": b"\xef\xbb\xbf" + HEADER.replace("\n", "\r\n").encode(),
    "latin-1": HEADER.encode("latin-1"),
    "utf-16": HEADER.encode("utf-16"),
}


@pytest.mark.parametrize("data_name", ["cube", "cube.IMG", "cube.dat"])
@pytest.mark.parametrize("form", SAVED)
def test_envi_as_found(tmp_path, form, data_name):
    stored = np.arange(24).reshape(3, 2, 4)
    (tmp_path / data_name).write_bytes(bytes(7) + stored.astype(">i2").tobytes())
    (tmp_path / "cube.hdr").write_bytes(SAVED[form])
    for name in ("cube.hdr", data_name):
        cube, info = read(tmp_path / name), pnpframe.info(tmp_path / name)
        np.testing.assert_allclose(cube[..., 0], np.where(stored == 3, np.nan, stored / 100)[:, 0], rtol=1e-6)
        assert np.isnan(cube[..., 1]).all()
        assert (info["wavelengths"], info["crs"], info["band_names"][1].lower()) == ([450, 550], "EPSG:32633", "côté")


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
@pytest.mark.parametrize("order", [0, 1])
def test_envi_written_by_spectral(tmp_path, rng, interleave, order):
    cube = rng.random((3, 4, 5), np.float32)
    spectral.envi.save_image(str(tmp_path / "cube.hdr"), cube, interleave=interleave, byteorder=order)
    np.testing.assert_array_equal(read(tmp_path / "cube.hdr"), cube)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("lines = 3", "lines = 4", "truncated"),
        ("lines = 3", "lines = 2", "describes 39 bytes"),
        ("lines = 3", "lines = 999999999999", "above the limit"),
        ("samples = 4", "", "no 'samples'"),
        ("0.45,", "0,45,", "'wavelength'"),
        ("WGS-84}", "WGS", "closing brace"),
    ],
)
def test_a_wrong_envi_header_is_explained(tmp_path, old, new, message):
    (tmp_path / "cube.img").write_bytes(bytes(55))
    (tmp_path / "cube.hdr").write_text(HEADER.replace(old, new))
    with pytest.raises(pnpframe.InputError, match=message):
        pnpframe.info(tmp_path / "cube.hdr")


def test_containers_written_by_other_libraries(tmp_path, rng, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cube = rng.random((6, 5, 4))
    io.savemat("v5.mat", {"cube": cube, "labels": cube[..., 0], "note": "text"})
    io.savemat("matrix.mat", {"Y": cube.T.reshape(4, -1), "nRow": 6, "nCol": 5})
    with h5py.File("v73.mat", "w", userblock_size=512) as file:
        file["cube"] = cube.T
    with h5py.File("plain.h5", "w") as file:
        file["site/cube"], file["site/meta/Wavelength"] = cube, [400, 500, 600, 700]
    np.save("fortran.npy", np.asfortranarray(cube))
    np.savez("archive.npz", cube=cube)
    zarr.save("bare.zarr", cube)
    labelled = xarray.DataArray(cube.transpose(0, 2, 1), dims=("y", "band", "x"), name="cube")
    labelled.to_netcdf("classic.nc", engine="scipy")
    labelled.to_netcdf(
        "packed.nc", group="a", encoding={"cube": {"dtype": "i4", "scale_factor": 1e-8, "_FillValue": -1}}
    )
    labelled.to_zarr("named.zarr", consolidated=False)
    for path in tmp_path.iterdir():
        np.testing.assert_allclose(read(path), cube, atol=1e-7, err_msg=path.name)
    np.testing.assert_array_equal(read("v5.mat:labels"), cube[..., :1])
    assert pnpframe.info("plain.h5")["wavelengths"] == [400, 500, 600, 700]


def test_several_cubes_are_listed(tmp_path):
    io.savemat(tmp_path / "two.mat", {"HSim": np.ones((2, 2, 3)), "MSim": np.ones((4, 4, 2))})
    with pytest.raises(pnpframe.InputError, match=r"HSim 2×2×3, MSim 4×4×2.*two\.mat:HSim"):
        pnpframe.info(tmp_path / "two.mat")
    with pytest.raises(pnpframe.InputError, match="Did you mean 'MSim'"):
        pnpframe.info(f"{tmp_path}/two.mat:MSin")


def test_pictures_and_alpha(tmp_path, rng):
    rgb = rng.integers(0, 256, (40, 36, 3), np.uint8)
    alpha = np.where(np.arange(36) < 5, 0, 255).astype(np.uint8) * np.ones((40, 1), np.uint8)
    expected = np.where(alpha[..., None] == 0, np.nan, rgb)
    for name in ("a.png", "a.tif"):
        Image.fromarray(np.dstack([rgb, alpha])).save(tmp_path / name)
        np.testing.assert_array_equal(read(tmp_path / name), expected)
    Image.fromarray(rgb).save(tmp_path / "a.jp2")
    np.testing.assert_array_equal(read(tmp_path / "a.jp2"), rgb)
    Image.fromarray(rgb).save(tmp_path / "a.jpg", subsampling=0)
    Image.fromarray(rgb).quantize().save(tmp_path / "palette.png")
    for name in ("a.jpg", "palette.png"):
        np.testing.assert_allclose(read(tmp_path / name), Image.open(tmp_path / name).convert("RGB"), atol=2)
    Image.fromarray(np.dstack([rgb, rgb[..., 0]])).save(tmp_path / "infrared.tif")
    assert pnpframe.info(tmp_path / "infrared.tif")["bands"] == 4


def test_folders_and_globs_are_in_natural_order(tmp_path):
    for number in (10, 2, 1):
        Image.fromarray(np.full((3, 4), 1000 * number, np.uint16)).save(tmp_path / f"band{number}.png")
    (tmp_path / "notes.txt").write_text("not a band")
    for source in (tmp_path, tmp_path / "band*.png"):
        assert read(source)[0, 0].tolist() == [1000, 2000, 10000]


@pytest.mark.parametrize("extension", [".tif", ".img", ".nc", ".mat", ".npy", ".png", ".jpg", ".jp2"])
def test_a_truncated_file_is_refused(tmp_path, rng, extension):
    path = tmp_path / f"cube{extension}"
    if extension in (".png", ".jpg", ".jp2"):
        Image.fromarray(rng.integers(0, 256, (90, 90, 3), np.uint8)).save(path)
    else:
        Output(path, False, []).write(Raster(rng.random((3, 90, 90))))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(pnpframe.InputError, match="truncated"):
        pnpframe.info(path)


def test_a_pickle_is_never_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "sprung",)

    np.save(tmp_path / "cube.npy", np.array([Trap()]))
    with pytest.raises(pnpframe.InputError, match="pickled"):
        pnpframe.info(tmp_path / "cube.npy")
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_the_band_axis_of_a_bare_array_is_found(axis):
    cube = np.moveaxis(pnpframe.sample().values[20:84, :64, :64], 0, axis)
    np.testing.assert_array_equal(open_image(cube, "").read(), np.moveaxis(cube, axis, 0))


def test_the_compact_form_is_small_lazy_and_versioned(pair, tmp_path):
    result = pair.fuse("subspace.rank=4")
    result.save(tmp_path / "cube.pnp")
    cube = pnpframe.open_cube(tmp_path / "cube.pnp")
    assert cube.chunks
    assert (tmp_path / "cube.pnp").stat().st_size < cube.nbytes / 6
    assert json.loads(cube.attrs["pnpframe_config"]) == result.config
    np.testing.assert_allclose(cube, result.cube, atol=1e-6)
    with h5py.File(tmp_path / "newer.pnp", "w") as file:
        file.attrs["pnpframe_format"] = 99
    with pytest.raises(pnpframe.InputError, match="Upgrade"):
        pnpframe.open_cube(tmp_path / "newer.pnp")
