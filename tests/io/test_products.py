"""Each product against the values, bands, masks and place from which its imitation was made."""

import pickle
import shutil
import tarfile
import zipfile
from functools import partial

import h5py
import imitations as made
import numpy as np
import pytest
from helpers import install, python, snapshot
from imitations import GRID, ground

import pnpframe
from pnpframe import InputError, PnPWarning
from pnpframe.api.inputs import open_image

pytestmark = pytest.mark.filterwarnings("ignore:.*(have larger pixels|comes without)")

HYPERSPECTRAL = {
    "EnMAP L2A": made.enmap,
    "EnMAP L1C": partial(made.enmap, level="L1C"),
    **{f"PRISMA {level}": partial(made.prisma, level=level) for level in ("L1", "L2B", "L2C", "L2D")},
    "EMIT L2A": made.emit,
    "DESIS L2A": made.desis,
    "NEON": made.neon,
    "AVIRIS-3 L2A": made.aviris,
    "AVIRIS-3 L2A, a swath": partial(made.aviris, rectified=False),
    "Tanager ortho": made.tanager,
    "Tanager basic": partial(made.tanager, kind="SWATHS"),
}


def values_of(source, **options):
    return pnpframe.open_cube(source, **options).values


@pytest.mark.parametrize("name", HYPERSPECTRAL)
def test_a_product_gives_its_values_bands_masks_and_grid(name, tmp_path):
    product = HYPERSPECTRAL[name](tmp_path)
    turned = getattr(product, "turned", lambda cube: cube)
    expected = ground().hs.copy()
    expected[getattr(product, "absent", np.s_[:0])] = np.nan
    np.testing.assert_allclose(values_of(product.path, masks=False), turned(expected), atol=1e-4)
    expected[product.flagged] = np.nan
    np.testing.assert_allclose(values_of(product.path), turned(expected), atol=1e-4)

    info = pnpframe.info(product.path)
    assert (info["product"], set(info["fwhm"])) == (name.split(",")[0], {8})
    np.testing.assert_allclose(info["wavelengths"], ground().centres)
    on_grid = turned is not made.flown
    assert (info["crs"], info["transform"]) == (("EPSG:32633", list(GRID)) if on_grid else ("EPSG:4326", None))

    # A worker gets it by pickling, and reads any window.
    window = pickle.loads(pickle.dumps(open_image(product.path, ""))).read(slice(0, 9), slice(2, 24), slice(25, 41))
    np.testing.assert_allclose(window, turned(expected)[25:41, :9, 2:], atol=1e-4)


@pytest.mark.parametrize("name", ["PRISMA L1", "EMIT L2A", "AVIRIS-3 L2A, a swath", "Tanager basic", "DESIS L2A"])
def test_a_product_fuses_in_the_right_place(name, tmp_path, recwarn):
    result = pnpframe.fuse(HYPERSPECTRAL[name](tmp_path).path, made.sharp(tmp_path), overrides=["correct=none"])
    assert result.raster.transform == (10, 0, made.EAST, 0, -10, made.NORTH)
    assert result.parameters["ratio"] == [3, 3]
    assert result.parameters["offset"] == pytest.approx([1, 1], abs=0.1)
    plain = pnpframe.fuse(made.tiff(tmp_path / "hs.tif", ground().hs), made.sharp(tmp_path), overrides=["correct=none"])
    ours, expected = (np.nanstd(fused.cube.values - ground().truth) for fused in (result, plain))
    assert ours == pytest.approx(expected, rel=0.05)
    # No lookup table is in the way: the pixel that it leaves out is there.
    assert np.isfinite(result.cube.values[:, -1, -1]).all()


def packed(folder, kind, place):
    if kind == "tar.gz of a zip":
        with tarfile.open(archive := place / "order.tar.gz", "w:gz") as tar:
            tar.add(packed(folder, "zip", place), "order/L2A/product.ZIP")
        return archive
    if kind == "stored zip":
        with zipfile.ZipFile(archive := place / "a download", "w") as zipped:
            for file in folder.rglob("*"):
                zipped.write(file, file.relative_to(folder.parent))
        return archive
    return place / shutil.make_archive(place / "product", kind, folder.parent, folder.name)


@pytest.mark.parametrize("kind", ["zip", "stored zip", "tar", "gztar", "tar.gz of a zip"])
@pytest.mark.parametrize("name", ["enmap", "desis", "emit", "sentinel", "landsat"])
@pytest.mark.slow
def test_an_archive_opens_as_its_folder(name, kind, tmp_path):
    (folder := tmp_path / "delivery").mkdir()
    getattr(made, name)(folder)
    archive, before = packed(folder, kind, tmp_path), snapshot(tmp_path)
    np.testing.assert_array_equal(values_of(archive), values_of(folder))
    assert open_image(archive, "").files == (archive,)
    assert snapshot(tmp_path) == before


def test_a_product_opens_from_its_metadata_and_its_main_image(tmp_path):
    enmap, desis, safe, landsat = (getattr(made, name)(tmp_path) for name in ("enmap", "desis", "sentinel", "landsat"))
    for whole, files in {
        enmap.path: [enmap.main, *enmap.path.glob("*.XML")],
        desis.path: [desis.main, desis.main.with_suffix(".hdr")],
        safe: [safe / "MTD_MSIL2A.xml", safe / "manifest.safe"],
        landsat: [landsat / f"{made.LANDSAT}_MTL.{end}" for end in ("txt", "xml", "json")],
    }.items():
        for file in files:
            np.testing.assert_array_equal(values_of(file), values_of(whole))
    with pytest.raises(InputError, match="holds products of EnMAP, DESIS, Sentinel-2, Landsat"):
        pnpframe.info(tmp_path)


def test_a_reader_is_chosen_by_content(tmp_path):
    assert pnpframe.info(made.prisma(tmp_path).path.rename(tmp_path / "download.nc"))["product"] == "PRISMA L2D"
    for file in (folder := made.enmap(tmp_path).path).iterdir():
        file.rename(file.with_name(file.name.replace(".TIF", "_COG.tif").replace(".XML", ".xml")))
    assert len(pnpframe.info(folder)["masks"]) == 5


def test_one_of_several_products_is_picked_by_name(tmp_path):
    made.enmap(tmp_path)
    made.enmap(tmp_path, hs=ground().hs / 2, name=made.ENMAP.replace("_001_", "_002_"))
    with pytest.raises(InputError, match=r"several EnMAP products: .*_001_.*_002_"):
        pnpframe.info(tmp_path)
    np.testing.assert_allclose(values_of(f"{tmp_path}:_002_", masks=False), ground().hs / 2, atol=1e-4)


@pytest.mark.parametrize(("level", "baseline"), [("2A", "05.11"), ("2A", "03.01"), ("1C", "05.11")])
def test_sentinel_2_has_each_band_at_its_own_resolution(level, baseline, tmp_path):
    safe = made.sentinel(tmp_path, level, baseline)
    expected = np.concatenate([made.seen(*made.SENTINEL[band][:2]) for band in ("B2", "B3", "B4", "B8")])
    expected[:, :6, :6] = expected[1, -1, -1] = np.nan
    with pytest.warns(PnPWarning, match="B5, B8A, B11 of .* have larger pixels.* FILE:20m"):
        np.testing.assert_allclose(values_of(safe), expected, atol=1e-4)
    np.testing.assert_allclose(values_of(f"{safe}:B08,b2"), expected[[3, 0]], atol=1e-4)
    info = pnpframe.info(f"{safe}:20m")
    assert (info["wavelengths"], info["fwhm"], info["transform"][0]) == ([704, 865, 1610], [31, 31, 91], 20)
    assert np.isnan(values_of(f"{safe}:20m")).sum() == 3 * 9


@pytest.mark.slow
def test_enmap_and_sentinel_2_need_one_command(tmp_path, cli):
    enmap, safe = made.enmap(tmp_path), made.sentinel(tmp_path)
    inputs = packed(enmap.path, "zip", tmp_path), safe
    assert cli("fuse", *inputs, "-o", tmp_path / "fused.tif").status == 0
    assert np.isnan(values_of(tmp_path / "fused.tif")).all(0).sum() == 6 * 6 + 3 * 3

    def fused(ms, *keys, **arguments):
        return pnpframe.fuse(enmap.path, ms, overrides=["correct=none", *keys], **arguments)

    def error(result):
        return np.nanmean((result.cube.values - ground().truth)[ground().centres > 1500] ** 2)

    whole, sharpest = fused(safe), fused(f"{safe}:10m")
    assert error(whole) < 0.8 * error(sharpest)
    bands = [band for band, (_, _, metres) in sorted(made.SENTINEL.items(), key=lambda item: item[1][2]) if metres < 60]
    own = [np.abs(ground().centres - made.SENTINEL[band][0]) <= made.SENTINEL[band][1] / 2 for band in bands]
    np.testing.assert_array_equal(np.array(whole.parameters["response"]) > 0, own)
    assert not np.array_equal(np.array(fused(safe, srf="estimate").parameters["response"]) > 0, own)
    assert np.isfinite(fused(safe, "hs.masks=false", "ms.masks=false").cube.values).all()


def test_bands_that_the_hs_image_lacks_are_not_forced_on_it(tmp_path):
    hs = pnpframe.open_cube(made.neon(tmp_path).path)
    safe, keys = made.sentinel(tmp_path), ["correct=none"]
    visible = pnpframe.fuse(hs[ground().centres < 1000], safe, overrides=keys)
    assert (len(visible.parameters["response"]), visible._calibration.response_given) == (6, True)
    assert not pnpframe.fuse(hs[ground().centres > 500], safe, overrides=keys)._calibration.response_given


def test_interleaved_detectors_are_corrected_by_their_own_bands(tmp_path):
    second = made.enmap(tmp_path).second
    hs = np.where(second[:, None, None], made.coarse(ground().truth, shift=1.2), ground().hs)
    result = pnpframe.fuse(made.enmap(tmp_path, hs=hs).path, made.sentinel(tmp_path), overrides=["correct.warp=false"])
    (detectors,) = (finding.correction for finding in result._source.findings if finding.name == "detectors")
    shifts = np.multiply(detectors.geometry[:, :2], detectors.ratio)
    np.testing.assert_allclose(np.abs(shifts - shifts[~second].mean(0)), np.outer(second, [0, 1.2]), atol=0.2)


@pytest.mark.parametrize("level", ["L2D", "L1"])
def test_prisma_has_a_pan_band_and_its_plain_variables(level, tmp_path):
    product = made.prisma(tmp_path, level)
    expected = product.turned(made.seen(550, 300).repeat(2, 1).repeat(2, 2))
    np.testing.assert_allclose(values_of(f"{product.path}:pan", masks=False), expected, atol=1e-4)
    result = pnpframe.fuse(product.path, f"{product.path}:pan", overrides=["correct=none"])
    assert result.parameters["ratio"] == pytest.approx([6, 6], abs=1e-3)
    assert result.parameters["offset"] == pytest.approx([2.5, 2.5], abs=0.2)
    assert pnpframe.info(f"{product.path}:VNIR_Cube")["gains"] is None


def test_fill_and_empty_bands(tmp_path):
    with h5py.File(path := made.prisma(tmp_path).path, "a") as file:
        for name in ("VNIR", "SWIR"):
            file[f"HDFEOS/SWATHS/PRS_L2D_HCO/Data Fields/{name}_Cube"][7, :, 9] = 0
        file["HDFEOS/SWATHS/PRS_L2D_HCO/Data Fields/VNIR_Cube"][8, :, 9] = 0
    assert np.argwhere(np.isnan(values_of(path, masks=False)).any(0)).tolist() == [[7, 9]]

    with h5py.File(path := made.emit(tmp_path).path, "a") as file:
        file["reflectance"][..., 50:52] = -0.01
    assert pnpframe.info(path)["bad_bands"] == [51, 52]
    hs = np.where(np.arange(70)[:, None, None] == 9, -3.2768, ground().hs)
    assert pnpframe.info(made.enmap(tmp_path, hs=hs).path)["bad_bands"] == [10]
    with h5py.File(path := made.neon(tmp_path).path, "a") as file:
        file["SITE/Reflectance"].attrs["Band_Window_1_Nanometers"] = ground().centres[[3, 5]] + 1
    assert pnpframe.info(path)["bad_bands"] == [5, 6]


def test_landsat_has_reflectance_and_no_flags_as_bands(tmp_path):
    counts = 10_000 + 1000 * np.arange(1, 8)
    cube = pnpframe.open_cube(made.landsat(tmp_path))
    np.testing.assert_allclose(cube[:, 5, 5], counts * 2.75e-5 - 0.2, rtol=1e-5)
    np.testing.assert_allclose(cube.wavelength, [443, 482, 561, 655, 865, 1609, 2201], atol=2)
    assert np.isnan(cube).sum(("y", "x")).values.tolist() == [2, 2, 2, 3, 2, 2, 2]

    first = made.landsat(tmp_path, "L1TP")
    np.testing.assert_allclose(values_of(first)[:, 5, 5], 2 * (counts * 2e-5 - 0.1), rtol=1e-5)
    assert np.argwhere(np.isnan(values_of(f"{first}:pan")[0])).max(0).tolist() == [1, 3]
    assert pnpframe.info(made.landsat(tmp_path, satellite=5, sensor="TM"))["wavelengths"][-2:] == [1650, 2215]


def test_single_files_keep_their_stored_values_and_say_so(tmp_path):
    landsat, safe, enmap = made.landsat(tmp_path), made.sentinel(tmp_path), made.enmap(tmp_path)
    next(enmap.path.glob("*.XML")).unlink()
    for source, message in [
        (f"{landsat}/*_SR_B[234].TIF", "stored counts"),
        (f"{safe}/GRANULE/*/IMG_DATA/R10m/*.jp2", "stored counts"),
        (enmap.main, "no METADATA.XML beside it"),
    ]:
        with pytest.warns(PnPWarning, match=message):
            assert values_of(source).mean() > 1000
    for file in [*landsat.glob("*_MTL.*"), *landsat.glob("*_QA_*")]:
        file.unlink()
    assert values_of(landsat)[:, 0, 0].tolist() == list(range(11_000, 18_000, 1000))


@pytest.mark.parametrize(
    ("name", "pattern", "message"),
    [
        ("enmap", "*METADATA.XML", "lacks METADATA.XML"),
        ("enmap", "*SPECTRAL_IMAGE.TIF", "lacks SPECTRAL_IMAGE"),
        ("desis", "*.hdr", "lacks SPECTRAL_IMAGE.hdr"),
        ("desis", "*SPECTRAL_IMAGE.tif", "lacks SPECTRAL_IMAGE.tif"),
        ("sentinel", "MTD*", "lacks MTD_MSIL2A.xml"),
        ("sentinel", "*B11_20m.jp2", "lacks T33SWV_20240601T100000_B11_20m.jp2.*FOLDER:B2"),
        ("landsat", "*MTL*", "lacks its MTL file"),
        ("landsat", "*B5.TIF", "lacks .*SR_B5.TIF"),
    ],
)
def test_a_missing_file_is_named(name, pattern, message, tmp_path):
    getattr(made, name)(tmp_path)
    for file in list(tmp_path.rglob(pattern)):
        file.unlink()
    (folder,) = tmp_path.iterdir()
    for source in (folder, packed(folder, "zip", tmp_path)):
        with pytest.raises(InputError, match=message):
            pnpframe.info(source)


@pytest.mark.parametrize(
    ("name", "pattern", "old", "new", "message"),
    [
        ("enmap", "*.XML", ">L2A<", ">L1B<", "level L1B, and only L1C and L2A"),
        ("enmap", "*.XML", "GainOfBand", "Other", "has no GainOfBand"),
        ("enmap", "*.XML", "</level_X>", "", "not valid XML"),
        ("desis", "*.hdr", "data gain values", "other", "lacks 'data gain values'"),
        ("sentinel", "MTD*", ">Level-2A<", ">Level-2Ap<", "Level-2Ap, and only"),
        ("sentinel", "MTD*", "BOA_ADD_OFFSET", "OTHER", "has no BOA_ADD_OFFSET"),
        ("landsat", "*MTL*", "LANDSAT_METADATA_FILE", "L1_METADATA_FILE", "Collection 1 or earlier"),
        ("landsat", "*MTL*", "OLI_TIRS", "MSS", "9 MSS, and only TM"),
        ("landsat", "*MTL*", "LEVEL2_SURFACE", "OTHER", "no REFLECTANCE_MULT_BAND_1 in LEVEL2"),
    ],
)
def test_unknown_or_damaged_metadata_is_named(name, pattern, old, new, message, tmp_path):
    getattr(made, name)(tmp_path)
    for file in tmp_path.rglob(pattern):
        file.write_text(file.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        pnpframe.info(tmp_path)


@pytest.mark.parametrize(
    ("name", "part"),
    [
        ("prisma", "HDFEOS/SWATHS/PRS_L2D_HCO/Data Fields/SWIR_Cube"),
        ("prisma", "L2ScaleVnirMax"),
        ("emit", "location/glt_x"),
        ("aviris", "transverse_mercator"),
        ("neon", "SITE/Reflectance/Metadata/Coordinate_System/Map_Info"),
        ("tanager", "HDFEOS INFORMATION/StructMetadata.0"),
    ],
)
def test_a_missing_variable_is_named(name, part, tmp_path):
    with h5py.File(path := getattr(made, name)(tmp_path).path, "a") as file:
        del (file if part in file else file.attrs)[part]
    with pytest.raises(InputError, match=f"lacks .*{part}"):
        pnpframe.info(path)


def test_a_missing_mask_is_told_unless_masks_are_off(tmp_path, recwarn):
    next((folder := made.enmap(tmp_path).path).glob("*CLOUD.TIF")).unlink()
    values_of(folder, masks=False)
    assert not recwarn
    with pytest.warns(PnPWarning, match="comes without QL_QUALITY_CLOUD,"):
        values_of(folder)


@pytest.mark.parametrize("kind", ["zip", "gztar"])
def test_a_cut_download_is_called_that(kind, tmp_path):
    archive = packed(made.enmap(tmp_path).path, kind, tmp_path)
    archive.write_bytes(archive.read_bytes()[:30_000])
    with pytest.raises(InputError, match="truncated"):
        pnpframe.info(archive)


def test_a_path_in_an_archive_leads_nowhere_else(tmp_path):
    (inner := tmp_path / "a" / "b").mkdir(parents=True)
    with zipfile.ZipFile(archive := inner / "x.zip", "w", zipfile.ZIP_DEFLATED) as zipped:
        zipped.write(made.neon(tmp_path).path, f"{'../' * 9}{tmp_path.relative_to('/')}/escaped.h5")
    assert pnpframe.info(archive)["product"] == "NEON"
    assert not (tmp_path / "escaped.h5").exists()


PLUGIN = """
import numpy as np
from pnpframe import hookimpl
from pnpframe.io import Format, Raster

class Mine(Format):
    extensions = (".he5",)

    def read(self, path, name):
        return Raster(np.zeros((7, 2, 2)))

@hookimpl
def pnpframe_formats():
    return {"mine": Mine}
"""


def test_a_plugin_takes_precedence(tmp_path):
    install(tmp_path, "mine", PLUGIN)
    code = (
        f"import sys; sys.path.append({str(tmp_path)!r}); import pnpframe; print(pnpframe.info(sys.argv[1])['bands'])"
    )
    assert python("-c", code, made.prisma(tmp_path).path).stdout.strip() == "7"


def test_bands_that_are_named_by_wavelength(tmp_path):
    for numbers, expected in (([503, 510, 519], [503, 510, 519]), ([401, 402, 403], None), ([2, 4, 8], None)):
        names = {"descriptions": [f"Band_{number}" for number in numbers]}
        assert (
            pnpframe.info(made.tiff(tmp_path / "a.tif", ground().hs[:3], attributes=names))["wavelengths"] == expected
        )
