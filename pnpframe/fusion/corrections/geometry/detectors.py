"""Groups of HS bands come from different detectors, each with its own position and blur."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, Self

import numpy as np

from pnpframe.core.arrays import Array
from pnpframe.core.threads import parallel_map
from pnpframe.fusion.corrections.framework.evidence import Evidence
from pnpframe.fusion.corrections.framework.fields import in_words
from pnpframe.fusion.corrections.framework.interface import Correction
from pnpframe.fusion.corrections.geometry.regridding import regridded
from pnpframe.fusion.estimation.bands import filled
from pnpframe.fusion.estimation.comparison import under_valid_ms
from pnpframe.fusion.geometry.blur import fit_bell
from pnpframe.fusion.geometry.overlay import central_part, overlay_on
from pnpframe.fusion.geometry.scene import Window
from pnpframe.operators.points import LANCZOS_REACH
from pnpframe.operators.psf import PSF

_MOST_GROUPS = 4
# As a share of the bands. A few bands of many that seem shifted only show something unusual.
_SMALLEST_GROUP = 0.12
# Content that the MS image lacks makes a band seem shifted by about this many HS pixels, whatever the evidence.
_CONTENT_ERROR = 0.02
# The smallest jumps that count: of the position in HS pixels, and of the blur's variance in their squares.
_LEAST_JUMP = np.array([0.1, 0.1, 0.06])
# A jump must also be this many standard errors, and sudden: between the few bands on either side of it.
_SIGNIFICANT = 5.0
_NEARBY = 4
_SUDDEN = 0.5
_STEPS = 3
# A group with less than this share of the best one's evidence can seem sharp by chance, and is not followed.
_LEAST_WEIGHT = 0.05
# The effect of more blur is measured with this much, in HS pixels.
_PROBE = 0.2


@dataclass(frozen=True, kw_only=True)
class Group:
    bands: Array
    shift: Array
    """From the scene's grid, in MS pixels."""
    psf: PSF
    widening: float


@dataclass(frozen=True, kw_only=True)
class Detectors(Correction):
    """Brings each group of bands to the position and the blur of the scene, which follow the sharpest group.

    Parameters
    ----------
    groups : tuple of Group
        The others.
    reference : array of int
        The bands of the sharpest.
    pixel_metres : float or None
        The side of an MS pixel.
    """

    groups: tuple[Group, ...]
    reference: Array
    pixel_metres: float | None

    order = 60
    worth = 0.75
    _turn = 20
    _moves_geometry = True
    _gains_from_all = False

    @classmethod
    def fit(cls, evidence: Evidence) -> Self | None:
        live = evidence._hs.bands.live
        # Where a product names its detectors, whose bands may interleave, those of each are brought together.
        labels = np.zeros(len(live), int) if evidence._detectors is None else evidence._detectors
        order, live_order = np.argsort(labels, kind="stable"), np.argsort(labels[live], kind="stable")
        cuts = (np.flatnonzero(np.diff(labels[live][live_order])) + 1).tolist()
        of_bands, variances = _geometry_of_bands(evidence, evidence.train)
        cuts = cuts or _jumps(of_bands, variances, forced=evidence.forced)
        while True:
            if not cuts:
                return None
            edges = [0, *cuts, len(live_order)]
            shifts, psfs = zip(*parallel_map(partial(_own_geometry, evidence), np.split(live_order, cuts)), strict=True)
            # The fit of whole groups is more exact than that of single bands, and has the last word.
            ratio = np.array(evidence.window.grid.ratio)
            found = [
                [*shift / ratio, np.mean((psf.moments()[1] / ratio) ** 2)]
                for shift, psf in zip(shifts, psfs, strict=True)
            ]
            jumps = np.linalg.norm(np.diff(found, axis=0) / _LEAST_JUMP, axis=1)
            if jumps.min() > 1 or (evidence.forced and len(cuts) == 1):
                break
            del cuts[jumps.argmin()]

        widths = [float(psf.moments()[1].mean()) for psf in psfs]
        weights = np.array([np.sum(1 / variances[bands, :2]) for bands in np.split(live_order, cuts)])
        trusted = np.flatnonzero(weights >= _LEAST_WEIGHT * weights.max()).tolist()
        narrowest = min(widths[k] for k in trusted)
        # Blurs within a twentieth count as equal, and then the largest group stays as it is.
        sharpest = max(trusted, key=lambda k: (widths[k] < 1.05 * narrowest, edges[k + 1] - edges[k]))
        spans = np.split(order, np.flatnonzero(live[order])[cuts])
        groups = tuple(
            Group(
                bands=spans[k],
                shift=shifts[k] - shifts[sharpest],
                psf=psfs[k],
                widening=widths[k] / widths[sharpest],
            )
            for k in range(len(psfs))
            if k != sharpest
        )
        return cls(groups=groups, reference=spans[sharpest], pixel_metres=evidence.pixel_metres)

    @classmethod
    def misfit(cls, evidence: Evidence, pixels: Array) -> float:
        """How far the bands lie from their mean position, RMS in HS pixels."""
        found, variances = _geometry_of_bands(evidence, pixels)
        # A band that lies far aside is measured less well. By 1 / variance, the larger flaw would count as the smaller.
        shifts, weights = found[:, :2], 1 / np.sqrt(variances[:, :2])
        return float(np.sqrt(np.average((shifts - np.average(shifts, 0, weights)) ** 2, 0, weights).sum()))

    def apply(self, window: Window) -> Window:
        grid = window.grid
        ms, ms_valid = filled(window.ms)
        wanted = grid.degrade(ms)
        valid = under_valid_ms(window.usable & ~np.isnan(window.hs).all(0), ms_valid, grid)
        ratio = np.array(grid.ratio)
        hs = window.hs.copy()
        for group in self.groups:
            hs[group.bands] = regridded(
                window.hs[group.bands],
                seen=replace(grid.moved(group.shift), psf=group.psf).degrade(ms),
                wanted=wanted,
                positions=np.indices(valid.shape) - (group.shift / ratio)[:, None, None],
                valid=valid,
                sharpening=(group.psf.moments()[1] / ratio) ** 2 * (1 - group.widening**-2),
            )
        return replace(window, hs=hs)

    def _reference_bands(self) -> Array:
        return self.reference

    def _margin(self) -> int:
        return LANCZOS_REACH + 2

    def describe(self) -> str:
        def in_short(group: Group) -> str:
            distance = in_words(float(np.hypot(*group.shift)), self.pixel_metres)
            first, last = group.bands.min() + 1, group.bands.max() + 1
            bands = f"band {last} lies" if first == last else f"bands {first} to {last} lie"
            bands = bands if len(group.bands) == last - first + 1 else f"{len(group.bands)} of the {bands}"
            return f"{bands} {distance} aside, with {group.widening:.2f} times the blur"

        return "; ".join(map(in_short, self.groups))

    def draw(self, axes: Any) -> bool:
        shifts = np.zeros((len(self.reference) + sum(len(group.bands) for group in self.groups), 2))
        for group in self.groups:
            shifts[group.bands] = group.shift
        axes.step(np.arange(1, len(shifts) + 1), shifts, where="mid")
        axes.legend(["down", "across"])
        axes.set(xlabel="HS band", ylabel="shift (MS pixels)")
        return True


def _own_geometry(evidence: Evidence, bands: Array) -> tuple[Array, PSF]:
    """The shift and the blur of some of the live bands."""
    overlay = overlay_on(
        evidence.hs[bands],
        evidence.ms,
        noise=evidence._hs.noise[bands],
        ms_valid=evidence._ms.clean.valid,
        grid=evidence.window.grid,
        valid=evidence.train,
        border=evidence.window.border,
    )
    # A group explains only some MS bands, and what it leaves of the others is smooth.
    overlay = central_part(overlay).sharpened(1.0, pull=False)
    grid = fit_bell(overlay, free_shift=True, free_blur=True)
    return grid.offset - overlay.grid.offset, grid.psf


def _geometry_of_bands(evidence: Evidence, pixels: Array) -> tuple[Array, Array]:
    """For each band: its shift along both axes and its extra blur, in HS pixels; and the variances of these three."""
    grid = evidence.window.grid
    values, slopes = grid.blurred(evidence.ms).with_slopes(grid.positions())
    wider = replace(grid, psf=grid.psf.widened(_PROBE * np.array(grid.ratio))).degrade(evidence.ms)
    changes = [slopes[0] * grid.ratio[0], slopes[1] * grid.ratio[1], (wider - values) / _PROBE**2]
    images = np.array([evidence.detail(image)[:, pixels] for image in (values, *changes)], np.float64)
    bands = evidence.detail(evidence.hs)[:, pixels].astype(np.float64)

    # Each band is (g' images[0]) + sum_k p_k (g' images[k]). Gauss-Newton for g and p, on the Gram matrices alone.
    count = len(values)
    flat = images.reshape(4 * count, -1)
    gram, products = flat @ flat.T, bands @ flat.T
    floor = 1e-9 * np.diag(np.diag(gram)[:count])
    gains = np.linalg.solve(gram[:count, :count] + floor, products[:, :count].T).T
    found = np.zeros((len(bands), 3))
    for _ in range(_STEPS):
        factors = np.hstack([np.ones((len(bands), 1)), found])
        by_gain = np.einsum("bk,mn->bkmn", factors, np.eye(count)).reshape(len(bands), -1, count)
        by_change = np.einsum("kj,bm->bkmj", np.eye(4)[:, 1:], gains).reshape(len(bands), -1, 3)
        jacobian = np.concatenate([by_gain, by_change], 2)
        weights = np.einsum("bk,bm->bkm", factors, gains).reshape(len(bands), -1)
        normal = jacobian.mT @ gram @ jacobian
        inverse = np.linalg.inv(normal + (1e-9 * np.einsum("bii->bi", normal) + 1e-30)[:, None] * np.eye(count + 3))
        step = (inverse @ jacobian.mT @ (products - weights @ gram)[..., None])[..., 0]
        gains += step[:, :count]
        found = np.clip(found + step[:, count:], -1, 1)
    errors = np.mean((bands - weights @ flat) ** 2, 1)
    return found, errors[:, None] * np.einsum("bii->bi", inverse)[:, count:] + _CONTENT_ERROR**2


def _jumps(found: Array, variances: Array, *, forced: bool) -> list[int]:
    """The bands at which a new group starts, by splitting at the largest jump for as long as one counts."""
    smallest = max(1, round(len(found) * _SMALLEST_GROUP))
    sums = np.cumsum(np.pad([found / variances, 1 / variances], ((0, 0), (1, 0), (0, 0))), 1)

    def difference(start: Any, cut: Any, stop: Any) -> tuple[Array, Array]:
        """Between the weighted means after and before the cut, and its variance."""
        before, after = sums[:, cut] - sums[:, start], sums[:, stop] - sums[:, cut]
        return after[0] / after[1] - before[0] / before[1], 1 / before[1] + 1 / after[1]

    def best_cut(start: int, stop: int) -> tuple[float, int]:
        places = np.arange(start + smallest, stop - smallest + 1)
        jumps, uncertainties = difference([start], places, [stop])
        scores = np.sum(jumps**2 / uncertainties, 1)
        cut = int(places[scores.argmax()])
        jump = jumps[scores.argmax()] / _LEAST_JUMP
        nearby = difference(max(start, cut - _NEARBY), cut, min(stop, cut + _NEARBY))[0] / _LEAST_JUMP
        counts = jump @ jump > 1 and nearby @ jump > _SUDDEN * (jump @ jump) and scores.max() > _SIGNIFICANT**2
        return (scores.max() if counts or (forced and stop - start == len(found)) else 0.0), cut

    cuts: list[int] = []
    while len(cuts) < _MOST_GROUPS - 1:
        spans = [span for span in pairwise([0, *cuts, len(found)]) if span[1] - span[0] >= 2 * smallest]
        score, cut = max((best_cut(*span) for span in spans), default=(0.0, 0))
        if not score:
            break
        cuts = sorted([*cuts, cut])
    return cuts
