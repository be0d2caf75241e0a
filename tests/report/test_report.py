import base64
import os
import re
import shutil
from io import BytesIO

import numpy as np
import pytest
import xarray
from helpers import Spy, coarsened
from PIL import Image
from scipy import ndimage

import pnpframe
from pnpframe.io import Raster
from pnpframe.report import spectra, write_report
from pnpframe.report.curves import passbands
from pnpframe.report.page import _band_labels

HOSTILE = "</script><img src=x onerror=document.title='owned'>"


@pytest.fixture
def browser(tmp_path):
    programs = shutil.which("chromium") or shutil.which("chromium-browser"), shutil.which("chromedriver")
    if not all(programs):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium and chromedriver are not installed")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = programs[0]
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync"
    for flag in [
        *flags.split(),
        "window-size=1200,1000",
        *["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
    ]:
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(programs[1])) as driver:
        yield driver


@pytest.mark.slow
def test_the_report_works_offline_in_a_browser(pair, tmp_path, browser):
    from selenium.webdriver import ActionChains, Keys

    coords = {"band_name": ("band", [HOSTILE] * 40)}
    hs = tmp_path / "<b>hs&.nc"
    xarray.DataArray(pair.hs, coords, ("y", "x", "band"), "cube").to_netcdf(hs)
    result = pair.fuse(hs=hs, truth=pair.truth)
    write_report(result, tmp_path / "report.html")
    browser.get((tmp_path / "report.html").as_uri())

    def element(name):
        return browser.find_element("id", name)

    assert str(hs) in browser.title
    assert element("bands").text.startswith(HOSTILE)
    assert element("verdict").text.startswith("Guaranteed")
    assert element("command").text.endswith("forward.boundary=wrap forward.offset=1")
    assert browser.execute_script("return [...document.images].every(i => i.naturalWidth && i.src.startsWith('data:'))")

    element("slider").send_keys(Keys.HOME)
    assert "100%" in element("before").get_attribute("style")
    true_colour = element("after").get_attribute("src")
    browser.find_element("css selector", "[value=false]").click()
    assert element("after").get_attribute("src") != true_colour

    side = element("view").size["width"]
    ActionChains(browser).move_to_element_with_offset(
        element("view"), round(side * -21.5 / 64), round(side * 9.5 / 64)
    ).click().perform()
    assert element("pixel").text == "at row 41, column 10"
    for kind, expected in {"fused": result.cube[:, 41, 10], "hs": pair.hs[10, 2]}.items():
        shown = browser.find_element("css selector", f"path.{kind}").get_attribute("data-values")
        np.testing.assert_allclose(np.array(shown.split(","), float), expected, atol=2e-4)

    spread = browser.find_element("css selector", "path.spread")
    expected = 2 * float(result.error[41, 10]) * np.divide(result.expected_error["bands"], result.expected_error["rms"])
    np.testing.assert_allclose(np.array(spread.get_attribute("data-values").split(","), float), expected, rtol=2e-3)
    assert spread.get_attribute("d").count("L") == 2 * 40 - 1
    false_colour = element("after").get_attribute("src")
    browser.find_element("css selector", "[value=error]").click()
    assert (element("after").get_attribute("src") != false_colour, element("right").text) == (True, "expected error")
    assert browser.get_log("browser") == []


@pytest.mark.slow
def test_a_thinned_report_shows_both_spectra_at_one_place(pair, tmp_path, browser, monkeypatch):
    monkeypatch.setattr(spectra, "_VALUES", 1800)
    result = pair.fuse()
    write_report(result, tmp_path / "report.html")
    browser.get((tmp_path / "report.html").as_uri())
    assert browser.find_element("id", "pixel").text == "at row 35, column 42"
    for kind, expected in {"fused": result.cube[:, 35, 42], "hs": pair.hs[9, 10]}.items():
        shown = browser.find_element("css selector", f"path.{kind}").get_attribute("data-values")
        np.testing.assert_allclose(np.array(shown.split(","), float), expected, atol=2e-4)


@pytest.mark.slow
def test_zoom_pan_the_ms_view_one_band_and_round_ticks(pair, tmp_path, browser):
    from selenium.webdriver import ActionChains, Keys

    def shown(name):
        encoded = browser.find_element("id", name).get_attribute("src").partition(",")[2]
        return np.asarray(Image.open(BytesIO(base64.b64decode(encoded))), float)[..., 0]

    def click(selector):
        browser.find_element("css selector", selector).click()

    result = pair.fuse()
    write_report(result, tmp_path / "report.html")
    browser.get((tmp_path / "report.html").as_uri())
    assert browser.find_element("id", "diagnosis").text.startswith("Diagnosis: good")

    # At four times the size, a drag by half the frame moves by 8 pixels.
    view = browser.find_element("id", "view")
    side = view.size["width"]
    click("#closer"), click("#closer")
    ActionChains(browser).drag_and_drop_by_offset(view, side // 4, 0).perform()
    ActionChains(browser).move_to_element_with_offset(view, side // 32, side // 32).click().perform()
    assert browser.find_element("id", "pixel").text == "at row 32, column 28"

    click("[value=ms]")
    assert np.corrcoef(shown("before").ravel(), pair.ms[..., 2].ravel())[0, 1] > 0.98
    click("[value=hs]")
    browser.find_element("id", "band").send_keys(Keys.ARROW_RIGHT * 12)
    assert browser.find_element("id", "bands").text.startswith("band 13")
    assert np.corrcoef(shown("after").ravel(), result.cube[12].values.ravel())[0, 1] > 0.98
    assert np.corrcoef(shown("before")[1::4, 1::4].ravel(), pair.hs[..., 12].ravel())[0, 1] > 0.98

    assert [tick.text for tick in browser.find_elements("css selector", ".place")] == ["10", "20", "30", "40"]
    levels = [float(tick.text) for tick in browser.find_elements("css selector", ".level")]
    assert set(np.diff(levels).round(9)) in ({0.1}, {0.2})
    assert browser.get_log("browser") == []


def test_a_doubt_stands_above_the_certificate_and_is_drawn(pair, tmp_path):
    ms = np.concatenate([pair.ms[:, :32], pair.ms[::-1, :32]], 1)
    with pytest.warns(pnpframe.PnPWarning, match="doubtful"):
        write_report(pair.fuse(ms=ms), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.index("Diagnosis: doubtful") < page.index('id="view"') < page.index('id="verdict"')
    encoded = re.search(r'id="differences" src="[^,]*,([^"]*)', page)[1]
    marked = np.asarray(Image.open(BytesIO(base64.b64decode(encoded))))[..., 3] > 0
    assert marked[:, 32:].mean() > 0.5 > 0.1 > marked[:, :32].mean()


def test_the_drawn_response_is_the_sensors_passbands(rng):
    places = np.linspace(400, 900, 51)
    response = np.array([(places >= low) & (places <= high) for low, high in ((450, 510), (620, 780))], float)
    truth = ndimage.gaussian_filter(rng.standard_normal((64, 64, 51)), (1, 1, 2))
    ms = np.concatenate([truth @ response.T, rng.standard_normal((64, 64, 1))], 2)
    pnpframe.fuse(coarsened(truth, 2), ms, psf="gaussian", method=(spy := Spy()))
    curves, shares = passbands(spy.pair, places)
    assert ((curves[:2] > 0.5) != response).sum() <= 2
    assert shares[0] > 0.9 < shares[1]
    assert shares[2] < 0.1


@pytest.mark.slow
def test_a_response_that_the_data_cannot_pin_down_is_drawn_broad(rng):
    """One material, so that every HS band predicts the MS band as well as any other."""
    brightness = 1 + ndimage.gaussian_filter(rng.standard_normal((64, 64, 1)), (1, 1, 0))
    hs = coarsened(brightness * np.ones(51), 2) + 1e-3 * rng.standard_normal((32, 32, 51))
    pnpframe.fuse(hs, brightness + 0.02 * rng.standard_normal(brightness.shape), psf="gaussian", method=(spy := Spy()))
    curves, _ = passbands(spy.pair, np.linspace(400, 900, 51))
    assert np.mean(curves > 0.5) > 0.8


@pytest.mark.parametrize(
    ("wavelengths", "labels"),
    [(np.array([490.0, 560, 665]), ["B2", "560 nm", "665 nm"]), (None, ["B2", "x" * 30, "band 3"])],
)
def test_a_long_name_gives_way_to_the_wavelength(wavelengths, labels):
    raster = Raster(np.zeros((3, 1, 1)), wavelengths=wavelengths, band_names=("B2", "x" * 30, ""))
    assert _band_labels(raster) == labels


@pytest.mark.slow
def test_the_worst_case_for_compression_stays_under_10_mb(rng, tmp_path):
    hs, ms = rng.random((225, 225, 20), np.float32), rng.random((900, 900, 3), np.float32)
    keys = ["subspace.rank=3", "algorithm.max_iterations=1", "forward.offset=1", "forward.boundary=reflect"]
    with pytest.warns(pnpframe.PnPWarning, match="same scene"):
        write_report(pnpframe.fuse(hs, ms, srf=np.eye(3, 20), psf="box", overrides=keys), tmp_path / "report.html")
    assert (tmp_path / "report.html").stat().st_size < 10e6


def test_a_notebook_gets_a_summary_and_a_plot(pair):
    result = pair.fuse(truth=pair.truth)
    assert "Guaranteed" in result._repr_html_()
    assert [axes.get_title() for axes in result.plot().axes] == ["input", "hydefuse", "truth"]
