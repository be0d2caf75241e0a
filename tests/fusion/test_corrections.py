"""Each flaw is made with SciPy, and must be found at its known size."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from helpers import coarsened, found, install, psnr, python, values
from scipy import ndimage

import pnpframe
from pnpframe.fusion.corrections.framework import stage

pytestmark = pytest.mark.filterwarnings("ignore:The result is doubtful")

ROWS, COLUMNS = np.indices((24, 24)) / 23
WAVE = 1.5 * np.array([np.sin(5 * COLUMNS), np.cos(4 * ROWS)])
TURN = 6 * np.array([0.5 - COLUMNS, ROWS - 0.5])
WOBBLE = np.array([0 * ROWS, np.random.default_rng(0).normal(0, 1, (24, 1)) + 0 * ROWS])
CLOUD = np.clip(14 - np.hypot(*(np.indices((96, 96)) - np.array([30, 60])[:, None, None])), 0, 3)[..., None] / 3


def corrected(sound, name, hs=None, ms=None, scored=np.s_[:], loss=0.7):
    """The correction, which alone must fire, and must bring back all but ``loss`` dB of a larger loss."""
    images = sound.hs if hs is None else hs, sound.ms if ms is None else ms
    without = [f"correct.{name}=false", "correct.footprints=false"]  # which can stand in for a warp
    on, off = (pnpframe.fuse(*images, overrides=keys) for keys in ([], without))
    best, with_it, without = (psnr(values(r)[scored], sound.truth[scored]) for r in (sound.result, on, off))
    assert list(found(on)) == [name]
    assert name not in found(off)
    assert without < with_it > best - loss
    assert on.certificate.guaranteed
    return on, on._source.corrections[0]


def test_nothing_fires_on_a_sound_pair(sound):
    names = ["warp", "detectors", "stripes", "outliers", "light", "tone", "resolution", "footprints", "ms_bands"]
    names.append("spikes")
    assert [(entry["name"], entry["applied"]) for entry in sound.result.corrections] == [(n, False) for n in names]
    plain = pnpframe.fuse(sound.hs, sound.ms, overrides=["correct=none"])
    np.testing.assert_array_equal(plain.cube, sound.result.cube)


@pytest.mark.parametrize("field", [WAVE, TURN, WOBBLE], ids=["wave", "turn", "wobble"])
def test_a_displacement_is_measured_and_undone(sound, field):
    result, warp = corrected(sound, "warp", hs=sound.hs_of(shift=field))
    window = result._source.observe()
    estimate = warp.field.within(window) + np.reshape(result.parameters["offset"], (2, 1, 1)) - 1.5
    truth = field[:, window.hs_rows.clip(0, 23)[:, None], window.hs_columns.clip(0, 23)]
    assert np.sqrt(np.mean((estimate - truth) ** 2)) < 0.2  # a twentieth of an HS pixel


def test_a_displacement_on_a_map_is_told_in_metres(sound):
    def on_map(cube, step):
        import rioxarray  # noqa: F401
        import xarray

        centres = step * (np.arange(len(cube)) + 0.5)
        array = xarray.DataArray(cube, {"y": 5e6 - centres, "x": 5e5 + centres}, ("y", "x", "band"))
        return array.rio.write_crs(32633)

    size = found(pnpframe.fuse(on_map(sound.hs_of(shift=TURN), 40), on_map(sound.ms, 10)))["warp"]
    assert float(re.match(r"displaced by up to (\d+) m", size)[1]) == pytest.approx(10 * np.hypot(3, 3), rel=0.4)


def test_a_second_detector_is_measured_and_moved(sound):
    second = sound.hs_of(shift=np.array([1.2, -0.8])[:, None, None], widening=1.25)
    _, detectors = corrected(sound, "detectors", hs=np.concatenate([sound.hs[..., :22], second[..., 22:]], 2))
    relative = detectors.geometry - detectors.geometry[:22].mean(0)
    np.testing.assert_allclose(4 * relative[:, :2], np.outer(np.arange(40) >= 22, [1.2, -0.8]), atol=0.15)
    np.testing.assert_allclose(np.exp(relative[22:, 4]), 1.25, atol=0.1)


@pytest.mark.parametrize("shape", [(1, 24, 40), (24, 1, 40)], ids=["columns", "rows"])
def test_stripes_and_broken_elements_are_measured(sound, rng, shape):
    gains = rng.normal(1, 0.02, (24, 40))
    gains[5, 12], gains[17, 20] = 0, 1.7
    _, stripes = corrected(sound, "stripes", hs=sound.hs * gains.reshape(shape), loss=1.5)
    estimate = stripes.gains.values.reshape(40, 24).T
    assert np.argwhere(np.isnan(estimate)).tolist() == [[5, 12], [17, 20]]
    assert np.sqrt(np.nanmean((estimate - gains) ** 2)) < 0.01


@pytest.mark.parametrize("image", ["hs", "ms"])
def test_under_a_cloud_the_result_follows_the_hs_image(sound, image):
    cloudy = sound.truth + CLOUD * (1 - sound.truth)
    given = {"hs": sound.hs_of(cloudy)} if image == "hs" else {"ms": sound.ms + CLOUD * (1 - sound.ms)}
    far = ~ndimage.binary_dilation(CLOUD[..., 0] > 0, iterations=8)
    result, _ = corrected(sound, "outliers", **given, scored=far)
    flagged = result.flags.values & 1 > 0
    assert flagged[CLOUD[..., 0] == 1].all()
    assert flagged[far].mean() < 0.01
    inside = np.s_[6:9, 14:17]
    np.testing.assert_allclose(coarsened(values(result), 4)[inside], given.get("hs", sound.hs)[inside], atol=0.03)


def test_changed_ground_leaves_none_of_its_detail(sound, rng):
    ms = sound.ms.copy()
    pattern = np.kron(rng.choice([-1, 1], (8, 8)), np.ones((3, 3)))
    ms[40:64, 20:44] = ms.mean((0, 1)) * (1 + 0.5 * pattern[..., None] * [1, 1, -1, -1, 1])
    errors = values(pnpframe.fuse(sound.hs, ms)) - sound.truth
    assert abs(np.corrcoef(errors[40:64, 20:44, 12].ravel(), pattern.ravel())[0, 1]) < 0.2


def test_uneven_light_is_measured(sound):
    down, across = np.indices((96, 96))[..., None] / 95
    light = 1 + 0.2 * np.sin(3 * down + 2 * across - 2.5)
    _, correction = corrected(sound, "light", ms=sound.ms * light + 0.03 * across * np.linspace(1, 0.3, 5))
    ratios = correction.field.values[0] / light[1::4, 1::4, 0]
    assert ratios.std() / ratios.mean() < light.std() / 3


def test_a_tone_curve_and_its_clipping_are_measured(sound):
    white = np.quantile(sound.ms, 0.995)
    result, tone = corrected(sound, "tone", ms=np.round(255 * np.clip(sound.ms / white, 0, 1) ** (1 / 2.2)), loss=1.5)
    assert tone.shape[0] == pytest.approx(2.2, abs=0.2)
    assert (result.flags.values[(sound.ms >= white).any(2)] & 2).all()


def test_an_s_shaped_tone_curve_is_followed(sound):
    levels = (sound.ms.clip(0) / sound.ms.max()) ** (1 / 2.2)
    _, tone = corrected(sound, "tone", ms=levels + 0.6 * levels * (1 - levels) * (2 * levels - 1), loss=0.3)
    assert any(tone.shape[1:])


@pytest.fixture(scope="module")
def everyday(sound):
    second = sound.hs_of(shift=WAVE + np.array([1.2, -0.8])[:, None, None])
    hs = np.concatenate([sound.hs_of(shift=WAVE)[..., :22], second[..., 22:]], 2)
    light = 1 + 0.2 * np.sin(np.arange(96) / 25 - 2)[:, None, None]
    images = hs * np.random.default_rng(0).normal(1, 0.015, (24, 40)), sound.ms * light
    return images, pnpframe.fuse(*images)


def test_flaws_are_corrected_together(sound, everyday):
    assert set(found(everyday[1])) == {"warp", "detectors", "stripes", "light"}
    assert psnr(everyday[1], sound.truth) > psnr(sound.result, sound.truth) - 2


def test_holes_and_constant_bands_stay_what_they_are(sound, everyday):
    hs, ms = (image.copy() for image in everyday[0])
    hs[-3:, -3:] = ms[:10, :10] = np.nan
    result = pnpframe.fuse(np.insert(hs, 7, 0.3, 2), np.insert(ms, 0, 3, 2))
    assert set(found(result)) == set(found(everyday[1]))
    fused = values(result)
    assert np.isnan(fused[[0, -1], [0, -1]]).all()
    np.testing.assert_array_equal(fused[12:80, 12:80, 7], np.float32(0.3))


def test_any_window_is_corrected_as_in_the_whole_scene(everyday):
    scene = everyday[1]._source
    whole, part = scene.observe(), scene.observe([range(32, 64)], [range(48, 80)])
    np.testing.assert_allclose(part.ms, whole.ms[:, 32:64, 48:80], atol=1e-5)
    np.testing.assert_allclose(part.hs, whole.hs[:, *np.ix_(*part.lattice)], atol=0.01)


def test_tiles_equal_the_whole(sound, everyday):
    tiled = pnpframe.fuse(*everyday[0], overrides=["tiles.size=48"])
    assert psnr(tiled, sound.truth) > psnr(everyday[1], sound.truth) - 0.3


def test_fields_fitted_in_blocks_join_without_seams(sound, monkeypatch):
    monkeypatch.setattr(stage, "_BLOCK_SIDES", (28, 112))
    truth = np.pad(sound.truth, ((0, 96), (0, 96), (0, 0)), "symmetric")[..., ::2]
    rows, columns = np.indices((48, 48))
    field = 2 * np.array([np.sin(columns / 9), np.cos(rows / 11)])
    blurred = ndimage.gaussian_filter(truth, (1.7, 1.7, 0)).transpose(2, 0, 1)
    places = 4 * np.array([rows, columns]) + 1.5 + field
    hs = np.stack([ndimage.map_coordinates(band, places, mode="reflect") for band in blurred], 2)
    ms = np.pad(sound.ms, ((0, 96), (0, 96), (0, 0)), "symmetric")
    result = pnpframe.fuse(hs + np.random.default_rng(0).normal(0, 0.003, hs.shape), ms, overrides=["tiles.size=96"])
    assert len(stage._spans(192, 4)) == 2
    window = result._source.observe()
    estimate = result._source.corrections[0].field.within(window) + np.reshape(result.parameters["offset"], (2, 1, 1))
    errors = estimate - 1.5 - field[:, window.hs_rows.clip(0, 47)[:, None], window.hs_columns.clip(0, 47)]
    assert np.abs(errors[:, 3:-3, 3:-3]).max() < 0.4  # a tenth of an HS pixel


def test_a_correction_can_be_forced_and_a_wrong_key_is_refused(sound):
    assert list(found(pnpframe.fuse(sound.hs, sound.ms, overrides=["correct.warp=true"]))) == ["warp"]
    assert not found(pnpframe.fuse(sound.hs_of(shift=WAVE), sound.ms, method="hydefuse-paper"))
    with pytest.raises(pnpframe.InputError, match="warp"):
        pnpframe.fuse(sound.hs, sound.ms, overrides=["correct.wrap=true"])


def test_the_report_draws_each_correction(everyday, tmp_path):
    from pnpframe.report import write_report

    write_report(everyday[1], tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    for name, size in found(everyday[1]).items():
        assert f'alt="The correction of {name}"' in page
        assert size.partition("'")[0] in page


PLUGINS = """
import dataclasses
import numpy as np
import pnpframe


class Decibels(pnpframe.Correction):
    @classmethod
    def fit(cls, evidence):
        return cls()

    def apply(self, window):
        return dataclasses.replace(window, ms=10 ** (window.ms / 10))

    def describe(self):
        return "the MS image was in decibels"


class Harmful(Decibels):
    def apply(self, window):
        return dataclasses.replace(window, ms=window.ms[:, ::-1])


@pnpframe.hookimpl
def pnpframe_corrections():
    return {"decibels": Decibels, "harmful": Harmful}
"""


def test_a_plugins_correction_is_kept_only_if_it_helps(sound, tmp_path):
    np.save(tmp_path / "hs.npy", sound.hs)
    np.save(tmp_path / "ms.npy", 10 * np.log10(sound.ms))
    words = ["-m", "pnpframe", "fuse", "hs.npy", "ms.npy", "-o", "out.npy", "--json"]
    done = python(*words, env=install(tmp_path / "site", "my-corrections", PLUGINS), cwd=tmp_path)
    entries = {entry["name"]: entry for entry in json.loads(done.stdout)["corrections"]}
    assert (entries["decibels"]["applied"], entries["harmful"]["applied"]) == (True, False)
    assert entries["harmful"]["misfit_after"] > entries["harmful"]["misfit_before"]
    assert psnr(np.load(tmp_path / "out.npy"), sound.truth) > psnr(sound.result, sound.truth) - 0.1


def test_the_documented_plugin_measures_vignetting(sound, tmp_path):
    page = (Path(__file__).parents[2] / "docs/plugins.md").read_text("utf-8")
    source = re.findall(r"```python\n(.*?)```", page, re.DOTALL)[-1]
    squares = ((np.indices((96, 96)) - 47.5) ** 2).sum(0)[..., None]
    np.save(tmp_path / "hs.npy", sound.hs)
    np.save(tmp_path / "ms.npy", sound.ms / (1 + 0.4 * squares / squares.max()))
    words = ["-m", "pnpframe", "fuse", "hs.npy", "ms.npy", "-o", "out.npy", "tiles.size=48"]
    done = python(*words, env=install(tmp_path / "site", "my-vignetting", source), cwd=tmp_path)
    assert int(re.search(r"corners need (\d+)%", done.stdout)[1]) == pytest.approx(40, abs=3)
    assert psnr(np.load(tmp_path / "out.npy"), sound.truth) > psnr(sound.result, sound.truth) - 0.2


@pytest.mark.slow
def test_the_real_airborne_pair_is_aligned(public_data):
    path = public_data / "pairs" / "trees1_NE.mat"
    if not path.exists():
        pytest.skip(f"{path} does not exist")
    result = pnpframe.fuse(f"{path}:hs", f"{path}:rgb")
    assert (list(found(result)), result.diagnosis["verdict"]) == (["warp", "footprints"], "good")


@pytest.mark.parametrize("seed", [0, 1, 10])
@pytest.mark.slow
def test_four_flaws_at_once_neither_hide_each_other_nor_pass_for_a_periodic_border(seed):
    flaws = [f"flaws.{name}=1" for name in ("warp", "detectors", "stripes", "light")]
    keys = ["snr.hs=35", "snr.ms=40", f"seed={seed}", *flaws]
    pair = pnpframe.simulate(pnpframe.sample(), srf="sentinel-2a:B2,B3,B4,B8,B11,B12", psf="gaussian", overrides=keys)
    result = pnpframe.fuse(pair.hs, pair.ms)
    assert (list(found(result)), result.parameters["boundary"]) == (
        ["warp", "detectors", "stripes", "light"],
        "reflect",
    )


@pytest.mark.parametrize(("size", "seed"), [(1.5, 0), (2.5, 0), (2.5, 3)])
def test_a_detector_that_lies_far_aside_is_still_corrected(size, seed):
    keys = ["snr.hs=35", "snr.ms=40", f"seed={seed}", f"flaws.detectors={size}"]
    pair = pnpframe.simulate(pnpframe.sample(), srf="sentinel-2a:B2,B3,B4,B8,B11,B12", psf="gaussian", overrides=keys)
    (correction,) = pnpframe.fuse(pair.hs, pair.ms)._source.corrections
    shifts = 4 * (correction.geometry[:, :2] - correction.geometry[0, :2])
    assert np.abs(shifts[:95]).max() < 0.4
    assert np.hypot(*shifts[110:].mean(0)) == pytest.approx(0.39 * 4 * size, rel=0.2)


@pytest.mark.parametrize("gain", [0, 2])
@pytest.mark.parametrize("line", [np.s_[60, :, 9], np.s_[60, 9, :]], ids=["column", "row"])
def test_a_lone_broken_element_among_200_bands_is_mended(line, gain):
    pair = pnpframe.simulate(pnpframe.sample(), overrides=["snr.hs=30"])
    broken = pair.hs.copy()
    broken[line] *= gain
    whole, mended = (pnpframe.fuse(hs, pair.ms) for hs in (pair.hs, broken))
    assert found(mended) == {"stripes": "1 element is dead or hot"}
    assert (
        psnr(mended.cube.values[60], pair.truth.values[60]) > psnr(whole.cube.values[60], pair.truth.values[60]) - 0.2
    )


@pytest.mark.parametrize("shade", [1, 0.05], ids=["bright", "mostly dark"])
def test_a_fire_is_no_hot_element(shade):
    rng = np.random.default_rng(0)
    ground = ndimage.gaussian_filter(rng.random((128, 256, 3)), (2, 2, 0)) @ rng.random((3, 12))
    ground[:80] *= shade
    hs = coarsened(ground, 2) + rng.normal(0, 0.002, (64, 128, 12))
    ms = ground[..., :9:3] + rng.normal(0, 0.002, (128, 256, 3))
    hs[50:56, 9, -1] *= 8
    hs[:, 70, 4] *= 2
    assert "1 element is dead or hot" in found(pnpframe.fuse(hs, ms))["stripes"]
