"""The maps and spectra of a report, read block by block and thinned to a bounded size."""

import base64
import math
from typing import Any

import numpy as np

from pnpframe.api.pictures import hs_indices, thinned
from pnpframe.core.arrays import Array
from pnpframe.fusion.geometry.scene import Scene
from pnpframe.fusion.parameters import Radiometry
from pnpframe.io.raster import Raster

_SPECTRA_VALUES = 900_000
_COMPONENTS = 17


def _rms(difference: Array) -> Array:
    known = np.isfinite(difference)
    with np.errstate(invalid="ignore"):
        return np.asarray(np.sqrt((np.where(known, difference, 0) ** 2).sum(0, np.float64) / known.sum(0)))


def difference_maps(
    fused: Raster, scene: Scene, truth: Raster | None, sensors: Radiometry, step: int
) -> dict[str, Array]:
    """Root mean squares over bands: against each input in units of its noise, and against the truth."""
    response = sensors.ms_gain[:, None] * sensors.response
    offsets, ms_noise, hs_noise = (x[:, None, None] for x in (sensors.ms_offset, sensors.ms_noise, sensors.hs_noise))
    margin = math.ceil(max(scene.ratio) + scene.blur_extent)

    def measure(block: Array, window: tuple[slice, slice]) -> Array:
        spans = [
            range(max(w.start - margin, 0), min(w.stop + margin, n)) for w, n in zip(window, scene.shape, strict=True)
        ]
        own: Any = (
            ...,
            *(slice(w.start - span.start, w.stop - span.start, step) for w, span in zip(window, spans, strict=True)),
        )
        seen = scene.observe([spans[0]], [spans[1]])
        coarse = seen.grid.sampling().apply(np.ascontiguousarray(fused.read(*(slice(s.start, s.stop) for s in spans))))
        hs = seen.grid.nearest(np.where(seen.usable, _rms((coarse - seen.hs) / hs_noise), np.nan))[own]
        ms = (np.tensordot(response, np.nan_to_num(block), 1) + offsets - seen.ms[own]) / ms_noise
        maps = [
            hs,
            _rms(ms[response.any(1)]),
            *([_rms(block - truth.read(*window)[:, ::step, ::step])] if truth else []),
        ]
        return np.where(np.isfinite(block).any(0), maps, np.nan)

    titles = ("HS residual, in units of its noise", "MS residual, in units of its noise", "Error against the truth")
    return dict(zip(titles, thinned(fused, step, measure), strict=False))


def packed_spectra(fused: Raster, scene: Scene) -> dict[str, Any]:
    """The spectra of both cubes. If the HS image is too large to store, both are kept at the same MS pixels."""
    bands, rows, columns = fused.shape
    tops = np.linspace(0, rows - 1, 40).astype(int)
    sample = np.concatenate([fused.read(slice(top, top + 1))[:, 0, :: columns // 500 + 1] for top in tops], 1)
    known, matched = np.nan_to_num(sample).astype(np.float64), math.prod(scene.hs.shape) > _SPECTRA_VALUES
    basis = np.linalg.eigh(known @ known.T)[1].T[-_COMPONENTS:]  # a fused cube is of low rank
    depth, step = bands if matched else len(basis), 1
    while depth * math.ceil(rows / step) * math.ceil(columns / step) > _SPECTRA_VALUES and step < max(rows, columns):
        step += 1

    def project(block: Array, _: object) -> Array:
        return np.where(np.isfinite(block).any(0), np.tensordot(basis, np.nan_to_num(block), 1), np.nan)

    if matched:
        down, across = hs_indices(scene, step)
        hs = np.stack([scene.hs.read(slice(row, row + 1))[:, 0, across] for row in down], 1)
    else:
        hs = scene.hs.read()
    own = {"basis": basis.round(6).tolist(), "live": np.flatnonzero(np.isfinite(sample).any(1)).tolist()}
    return {"step": step, "matched": matched, "fused": _coded(thinned(fused, step, project)) | own, "hs": _coded(hs)}


def _coded(values: Array) -> dict[str, Any]:
    """16-bit numbers, with 65535 for none."""
    flat = values.reshape(len(values), -1).astype(np.float64)
    low, high = (np.nan_to_num(extreme.reduce(flat, 1)) for extreme in (np.fmin, np.fmax))
    gains = np.where(high > low, high - low, 1) / 65534
    codes = np.nan_to_num(np.round((values.transpose(1, 2, 0) - low) / gains), nan=65535).astype("<u2")
    text = base64.b64encode(codes.tobytes()).decode()
    return {"shape": codes.shape, "low": low.tolist(), "gain": gains.tolist(), "codes": text}
