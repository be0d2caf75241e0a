"""Lone spikes in either image. They count as missing, and are filled in before anything else is estimated."""

import math
from dataclasses import replace
from itertools import product

import numpy as np

from pnpframe.core.arrays import Array
from pnpframe.core.threads import parallel_map
from pnpframe.fusion.corrections.framework.scene import Finding
from pnpframe.fusion.corrections.radiometry.lone_values import REACH, LoneValues, find_lone_values
from pnpframe.fusion.geometry.registration import LARGEST_SHIFT
from pnpframe.fusion.geometry.scene import Scene
from pnpframe.io.pixels import Key
from pnpframe.io.raster import Raster

SPIKES = "spikes"
"""The name of the finding, and of its key under ``correct``."""

# An image is searched in blocks of about this many values, which bounds the memory.
_BLOCK_VALUES = 1 << 21


def without_spikes(candidates: list[Scene], *, wanted: bool | None) -> tuple[list[Scene], Finding]:
    """The ``candidates``, which share their two images, with the spikes filled in. ``wanted`` is the user's key."""
    if wanted is False:
        return candidates, Finding(name=SPIKES, size="turned off")
    scene = candidates[0]
    hs = scene.turned.source if scene.turned else scene.hs
    hs_spans = (range(hs.shape[1]), range(hs.shape[2])) if scene.turned else scene.hs_spans(margin=LARGEST_SHIFT)
    hs_spikes = _spikes_of(hs, hs_spans, sharp=False)
    ms_spikes = _spikes_of(scene.ms, (range(scene.shape[0]), range(scene.shape[1])), sharp=True)
    counts = len(hs_spikes.predicted), len(ms_spikes.predicted)
    if not (any(counts) or wanted):
        return candidates, Finding(name=SPIKES)
    size = "lone spikes were treated as missing: {} in the HS image, and {} in the MS image".format(*counts)
    hs, ms = _filled(hs, hs_spikes), _filled(scene.ms, ms_spikes)
    mended = [replace(candidate.with_hs(hs), ms=ms) for candidate in candidates]
    return mended, Finding(name=SPIKES, size=size, done=True)


def _spikes_of(raster: Raster, spans: tuple[range, range], *, sharp: bool) -> LoneValues:
    def search(block: tuple[range, ...]) -> LoneValues:
        rows, columns = (slice(max(span.start - REACH, 0), span.stop + REACH) for span in block)
        found = find_lone_values(raster.read(rows, columns), sharp=sharp)
        places = found.places + np.array([[0], [rows.start], [columns.start]])
        own = np.isin(places[1], block[0]) & np.isin(places[2], block[1])
        return LoneValues(places[:, own], found.predicted[own])

    side = math.isqrt(_BLOCK_VALUES // raster.shape[0]) + 1
    found = parallel_map(search, list(product(*(_parts(span, side) for span in spans))))
    return LoneValues(np.hstack([part.places for part in found]), np.hstack([part.predicted for part in found]))


def _parts(span: range, longest: int) -> list[range]:
    count = math.ceil(len(span) / longest)
    return [span[len(span) * part // count : len(span) * (part + 1) // count] for part in range(count)]


def _filled(raster: Raster, spikes: LoneValues) -> Raster:
    return raster.decoded(_Filled(raster, spikes)) if len(spikes.predicted) else raster


class _Filled:
    """A raster's values, with the prediction in place of each spike."""

    fresh = decoded = True

    def __init__(self, source: Raster, spikes: LoneValues) -> None:
        self.source = source
        self.spikes = spikes
        self.shape = source.shape
        self.dtype = source.float_dtype

    def __getitem__(self, key: Key) -> Array:
        bands, rows, columns = key
        values = self.source.read(rows, columns, bands)
        places = self.spikes.places - np.array([[part.start] for part in key])
        inside = ((places >= 0) & (places < np.reshape(values.shape, (3, 1)))).all(0)
        values[*places[:, inside]] = self.spikes.predicted[inside]
        return values
