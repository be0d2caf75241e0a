import os
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import pnpframe
from pnpframe.cli.main import main

settings.register_profile(
    "quick", max_examples=20, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def scene():
    """Real spectra with a peak of 1, as (rows, columns, bands)."""
    cube = pnpframe.sample().values[:160:4, 16:80, 24:88].transpose(1, 2, 0)
    return cube / cube.max()


@pytest.fixture(scope="session")
def pair(scene):
    """A pair made with SciPy alone: ratio 4, periodic, sampled at pixel 1."""
    from scipy import ndimage

    rng = np.random.default_rng(1)
    psf, srf = np.outer([1, 4, 6, 4, 1], [1, 4, 6, 4, 1]) / 256, np.kron(np.eye(5), np.ones(8) / 8)
    hs, ms = ndimage.convolve(scene, psf[..., None], mode="wrap")[1::4, 1::4], scene @ srf.T
    hs, ms = ((x + level * rng.standard_normal(x.shape)).astype("f4") for x, level in ((hs, 0.008), (ms, 0.004)))
    geometry = ["forward.boundary=wrap", "forward.offset=1"]

    def fuse(*overrides, **arguments):
        given = {"hs": hs, "ms": ms, "srf": srf, "psf": psf} | arguments
        return pnpframe.fuse(**given, overrides=[*geometry, *overrides])

    return SimpleNamespace(hs=hs, ms=ms, truth=scene, srf=srf, psf=psf, geometry=geometry, fuse=fuse)


@pytest.fixture(scope="session")
def fields(pair, request):
    """A noisy pair, with the sensors of ``pair``, of four even materials: a scene on which any prior helps."""
    from scipy import ndimage

    rng = np.random.default_rng(2)
    side = getattr(request, "param", 48)
    labels = ndimage.gaussian_filter(rng.standard_normal((4, side, side)), (0, 5, 5), mode="wrap").argmax(0)
    truth = (0.5 + 0.3 * np.sin(np.outer([1, 2, 3, 4], np.linspace(1, 4, 40))))[labels]
    hs, ms = ndimage.convolve(truth, pair.psf[..., None], mode="wrap")[1::4, 1::4], truth @ pair.srf.T
    hs, ms = ((x + 0.05 * rng.standard_normal(x.shape)).astype("f4") for x in (hs, ms))
    return SimpleNamespace(images={"hs": hs, "ms": ms}, truth=truth)


@pytest.fixture
def files(pair, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("hs", "ms", "truth"):
        np.save(f"{name}.npy", getattr(pair, name))
    for name in ("srf", "psf"):
        np.savetxt(f"{name}.csv", getattr(pair, name), delimiter=",")
    return tmp_path


@pytest.fixture
def cli(capsys):
    def run(*arguments):
        with warnings.catch_warnings():
            status = main([str(argument) for argument in arguments])
        captured = capsys.readouterr()
        return SimpleNamespace(status=status, out=captured.out, err=captured.err)

    return run


@pytest.fixture
def public_data():
    if "PNPFRAME_DATA" not in os.environ:
        pytest.skip("PNPFRAME_DATA does not name a folder of public data")
    return Path(os.environ["PNPFRAME_DATA"])


@pytest.fixture(scope="session")
def sound():
    """A pair without a flaw, made with SciPy alone: 96×96, ratio 4, a Gaussian blur, and edges that do not wrap."""
    from scipy import ndimage

    truth = pnpframe.sample().values[:160:4].transpose(1, 2, 0)
    truth = truth / truth.max()
    srf = np.kron(np.eye(5), np.ones(8) / 8)
    rng = np.random.default_rng(4)
    hs_noise, ms_noise = 0.003 * rng.standard_normal((24, 24, 40)), 0.002 * rng.standard_normal((96, 96, 5))

    def hs_of(ground=truth, shift=0.0, widening=1.0):
        places = np.indices((24, 24)) * 4 + 1.5 + shift
        blurred = ndimage.gaussian_filter(ground, (1.7 * widening, 1.7 * widening, 0)).transpose(2, 0, 1)
        return np.stack([ndimage.map_coordinates(band, places, mode="reflect") for band in blurred], 2) + hs_noise

    hs, ms = hs_of(), truth @ srf.T + ms_noise
    result = pnpframe.fuse(hs, ms)
    return SimpleNamespace(hs=hs, ms=ms, truth=truth, srf=srf, hs_of=hs_of, result=result)


@pytest.fixture
def eager_threads(monkeypatch):
    """Even the least work is spread over the threads."""
    monkeypatch.setattr("pnpframe.core.threads._WORK_PER_THREAD", 1)


@pytest.fixture
def seeds():
    """For the tests of random files. PNPFRAME_SEEDS asks for a longer run."""
    return range(int(os.environ.get("PNPFRAME_SEEDS", 2)))


@pytest.fixture
def maps(tmp_path, monkeypatch):
    """In a new folder: hs.tif at 40 m, and ms.tif and truth.tif at 10 m. The arrays have their bands first."""
    from helpers import small_pair, write_tiff

    monkeypatch.chdir(tmp_path)
    made = small_pair()
    for name, metres in (("hs", 40), ("ms", 10), ("truth", 10)):
        write_tiff(f"{name}.tif", getattr(made, name), metres)

    def fuse(hs="hs.tif", ms="ms.tif", *keys, **arguments):
        return pnpframe.fuse(hs, ms, overrides=["correct=none", "threads=1", *keys], **arguments)

    return SimpleNamespace(**vars(made), fuse=fuse)
