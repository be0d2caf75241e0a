"""Opening and placing the two images of a pair."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pnpframe.api.inputs import files_of, open_image, read_psf, read_response, tell_notes, with_masks, with_wavelengths
from pnpframe.api.scoring import matching
from pnpframe.core.arrays import Array
from pnpframe.fusion import pipeline
from pnpframe.fusion.geometry.scene import Scene
from pnpframe.fusion.settings import FusionSettings
from pnpframe.io.raster import Raster


@dataclass(frozen=True, kw_only=True)
class Given:
    """The arguments of ``fuse`` that name or hold data."""

    hs: Any
    ms: Any
    srf: Any
    psf: Any
    wavelengths: Any
    mask: Any
    truth: Any = None


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """The same, opened and placed. No image has been read yet."""

    hs: Raster
    ms: Raster
    candidates: list[Scene]
    response: Array | None
    psf_given: bool
    truth: Raster | None
    files: list[Path]
    result_shape: tuple[int, int, int]


def open_pair(given: Given, settings: FusionSettings) -> Inputs:
    hs = open_image(given.hs, "the HS image", settings.hs)
    ms = open_image(given.ms, "the MS image", settings.ms)
    hs, ms = with_masks(hs, ms, given.mask)
    truth = None if given.truth is None else open_image(given.truth, "the truth")

    candidates = pipeline.place(hs, ms, settings, psf=read_psf(given.psf))
    placed_hs = with_wavelengths(candidates[0].hs, given.wavelengths)
    placed_ms = candidates[0].ms
    tell_notes(placed_hs, placed_ms)
    shape = (placed_hs.shape[0], *candidates[0].shape)
    return Inputs(
        hs=hs,
        ms=ms,
        candidates=[replace(scene, hs=placed_hs) for scene in candidates],
        response=read_response(given.srf, placed_hs, placed_ms),
        psf_given=given.psf is not None,
        truth=truth and matching(truth, shape),
        files=files_of(hs, ms, truth, given.srf, given.psf, given.wavelengths),
        result_shape=shape,
    )
