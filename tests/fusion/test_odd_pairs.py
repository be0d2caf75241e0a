"""No pair of valid arrays ends in a bare exception: it is fused, or refused with a reason."""

import os
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import pnpframe


def _rows(image, share):
    return np.arange(len(image))[:, None, None] < share * len(image)


def _lone(image, rng):
    return rng.random(image.shape) < 0.003


HABITS = {
    "sound": lambda image, rng: image,
    "flat": lambda image, rng: np.ones_like(image),
    "flat but for a strip": lambda image, rng: np.where(_rows(image, 0.1), image, 1),
    "flat but for a value": lambda image, rng: np.arange(image.size).reshape(image.shape) == rng.integers(image.size),
    "a strip missing": lambda image, rng: np.where(_rows(image, 0.35), np.nan, image),
    "mostly missing": lambda image, rng: np.where(_rows(image, 0.2), image, np.nan),
    "pixels missing": lambda image, rng: np.where(rng.random((*image.shape[:2], 1)) < 0.7, np.nan, image),
    "values missing": lambda image, rng: np.where(rng.random(image.shape) < 0.4, np.nan, image),
    "negative": lambda image, rng: -image - 1,
    "without its mean": lambda image, rng: image - np.nanmean(image, (0, 1)),
    "saturated": lambda image, rng: np.minimum(image, np.quantile(np.nan_to_num(image), 0.15)),
    "two levels": lambda image, rng: image > np.median(np.nan_to_num(image)),
    "equal bands": lambda image, rng: np.repeat(image[..., :1], image.shape[2], 2),
    "equal rows": lambda image, rng: np.repeat(image[:1], len(image), 0),
    "a ramp": lambda image, rng: np.indices(image.shape).sum(0),
    "noise": lambda image, rng: rng.random(image.shape),
    "spiked": lambda image, rng: np.where(_lone(image, rng), 1e9, image),
    "infinite": lambda image, rng: np.where(_lone(image, rng), np.inf, image),
    "tiny": lambda image, rng: image * 1e-20,
    "huge": lambda image, rng: image * 1e20,
    "far from 0": lambda image, rng: image + 1e5,
}
FORCED = [f"correct.{name}=true" for name in ("stripes", "outliers", "light", "tone")]
KEYS = ["correct=auto", "correct=none", "correct=auto", "tiles.size=24", "method=hydefuse-paper", " ".join(FORCED)]


def odd_pair(seed):
    rng = np.random.default_rng(seed)
    rows, columns = rng.choice([3, 4, 7, 12, 20], 2)
    ratio, bands = rng.choice([1, 2, 3, 4]), rng.choice([1, 2, 5, 24])
    ground = ndimage.gaussian_filter(rng.random((rows * ratio, columns * ratio, 3)), (1, 1, 0)) @ rng.random((3, bands))
    ground += rng.choice([0, 0.003]) * rng.standard_normal(ground.shape)
    images = [ground.reshape(rows, ratio, columns, ratio, bands).mean((1, 3))]
    images.append(ground @ rng.random((bands, rng.choice([1, 3, 6]))))
    names = [rng.choice(list(HABITS), rng.integers(3)).tolist() for _ in images]
    with warnings.catch_warnings(action="ignore"):
        for index, habits in enumerate(names):
            for name in habits:
                images[index] = HABITS[name](images[index], rng).astype(float)
        hs, ms = (image.astype(rng.choice(["f4", "f8"])) for image in images)
    return hs, ms, str(rng.choice(KEYS))


def fused_or_refused(hs, ms, key):
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # an overflow in NumPy is a fault too
        warnings.simplefilter("ignore", pnpframe.PnPWarning)
        try:
            result = pnpframe.fuse(hs, ms, overrides=["hs.band_axis=2", "ms.band_axis=2", "threads=1", *key.split()])
        except pnpframe.InputError as error:
            return str(error)
        return result.cube.values


@pytest.mark.slow
@settings(max_examples=int(os.environ.get("PNPFRAME_SEEDS", 30)))
@given(st.integers(0, 2**32))
def test_an_odd_pair_is_fused_or_refused(seed):
    outcome = fused_or_refused(*odd_pair(seed))
    if isinstance(outcome, str):
        assert outcome.count(". ") >= 1  # a cause and a cure
    else:
        assert np.isfinite(outcome).any()
        assert not np.isinf(outcome).any()


@pytest.mark.parametrize("key", KEYS[:2])
def test_a_sharp_image_that_is_flat_where_the_two_overlap_is_refused(rng, key):
    hs, ms = rng.random((30, 30, 8)) + 1, np.ones((120, 120, 1))
    hs[:10], ms[:8] = np.nan, rng.random((8, 120, 1))
    assert "flat wherever" in fused_or_refused(hs, ms, key)
