"""The verdict on a pair, with its reasons in words."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pnpframe.core.arrays import Array
from pnpframe.fusion.diagnosis.given import doubts_about_geometry, doubts_about_response
from pnpframe.fusion.diagnosis.matching import Match, details_of
from pnpframe.fusion.diagnosis.quality import Quality, measure_quality
from pnpframe.fusion.estimation.comparison import smoothed
from pnpframe.fusion.geometry.grid import Grid
from pnpframe.fusion.methods.interface import Pair
from pnpframe.fusion.solved import Solved
from pnpframe.fusion.solving import Job, Solution

# Any real pair has a few spots that differ: cars, glints, shadows. From these shares on they are worth a warning:
# of any difference, and of levels, which mislead the estimates for the whole scene.
_MUCH = 0.15
_MUCH_OF_LEVELS = 0.05
# One patch is named if it holds this share of what differs.
_MAIN_PATCH = 0.4
_NEARLY_ALL = 0.7
# The search for local displacements: the side of a block and the reach, in HS pixels, and the correlation that counts.
_BLOCK = 12
_REACH = 4
_BLOCK_MATCH = 0.7
_MOST_BLOCKS = 100


@dataclass(frozen=True, kw_only=True)
class Diagnosis:
    verdict: str
    reasons: tuple[str, ...]
    mismatched: float
    """The share of the compared HS pixels at which the images differ."""
    matches: Array | None
    """A ``Match`` for each HS pixel of the scene; None if only a sample was compared."""
    quality: Quality

    def to_dict(self) -> dict[str, Any]:
        return {"verdict": self.verdict, "reasons": list(self.reasons), "mismatched": self.mismatched}


def diagnose(job: Job, solved: Solved, *, psf_given: bool) -> Diagnosis:
    sample = solved.sample
    states = sample.matches if solved.matches is None else solved.matches
    known = states[states != Match.UNKNOWN]
    share = float(np.mean(known != Match.AGREES))
    reasons = list(_doubts_about_sensors(job, sample, psf_given=psf_given))

    matcher = sample.shared.matcher
    failed = not matcher.same_scene
    if failed:
        reasons.append(
            f"The two images do not seem to show the same scene: their details correlate by {matcher.correlation:.2f}, "
            f"and by {matcher.chance:.2f} by chance. Check the files, their overlap and their orientation."
        )
    elif share >= _MUCH or _levels_differ(known, sample.pair):
        where = "" if solved.matches is None else f", {_where(states > Match.AGREES, job.scene.grid())}"
        reasons.append(f"The images differ in {share:.0%} of the scene{where}. {_likely_cause(states, sample)}")
    return Diagnosis(
        verdict="failed" if failed else "doubtful" if reasons else "good",
        reasons=tuple(reasons),
        mismatched=share,
        matches=solved.matches,
        quality=measure_quality(job.calibration, sample),
    )


def _levels_differ(states: Array, pair: Pair) -> bool:
    """A few HS bands need not follow the levels of the MS bands even in a sound pair, so they get no stricter limit."""
    return len(pair.hs) > len(pair.ms) and bool(np.mean(states >= Match.OTHER_LEVEL) >= _MUCH_OF_LEVELS)


def _doubts_about_sensors(job: Job, sample: Solution, *, psf_given: bool) -> Iterator[str]:
    if not job.calibration.agreement.poor:
        return
    forward = job.recipe.settings.forward
    if psf_given or forward.offset:
        yield from doubts_about_geometry(job.scene, forward, psf_given=psf_given)
    if job.calibration.response_given:
        yield from doubts_about_response(sample.pair, job.calibration.ms.live)


def _where(differs: Array, grid: Grid) -> str:
    from scipy import ndimage

    labels, _ = ndimage.label(differs)
    sizes = np.bincount(labels.ravel())[1:]
    rows, columns = np.nonzero(labels == sizes.argmax() + 1)
    top, bottom = np.clip(grid.rows[[rows.min(), rows.max()]] + np.array([-0.5, 0.5]) * grid.ratio[0], 0, grid.shape[0])
    left, right = np.clip(
        grid.columns[[columns.min(), columns.max()]] + np.array([-0.5, 0.5]) * grid.ratio[1], 0, grid.shape[1]
    )
    box = f"rows {top:.0f} to {bottom:.0f} and columns {left:.0f} to {right:.0f}"
    if differs.mean() > _NEARLY_ALL:
        return "all over it"
    if sizes.max() < _MAIN_PATCH * sizes.sum():
        return f"in many patches, the largest in {box}"
    down = ("top", "", "bottom")[int(3 * rows.mean() / differs.shape[0])]
    across = ("left", "", "right")[int(3 * columns.mean() / differs.shape[1])]
    return f"mostly at the {f'{down} {across}'.strip() or 'centre'}, in {box}"


def _likely_cause(states: Array, sample: Solution) -> str:
    if 2 * np.sum(states == Match.SET_ASIDE) > np.sum(states > Match.AGREES):
        return (
            "Clouds, shadows or changed ground are likely. The result there follows the HS image and is less sharp. "
            "--flags marks those pixels, and --mask leaves them out."
        )
    if (distance := _displacement(sample)) is not None:
        return (
            f"They show the same ground there, but displaced by about {distance:.0f} MS pixels. Register one image to "
            "the other, or fuse a smaller part."
        )
    if np.sum(states == Match.OTHER_LEVEL) > np.sum(states == Match.OTHER_DETAIL):
        return "One is far brighter or darker there, as under clouds, shadows or fill. Leave that out with --mask."
    return (
        "Their details do not go together there, as under clouds, after a change on the ground, or if one is "
        "distorted. Compare them in the report, and leave that part out with --mask."
    )


def _displacement(sample: Solution) -> float | None:
    """In MS pixels, if most blocks that differ match once they are shifted."""
    from scipy.signal import correlate

    # Smoothed, since a displacement varies within a block.
    hs, ms = (smoothed(detail, 1.0) for detail in details_of(sample.shared.matcher, sample.pair))
    padded = np.pad(ms[0], _REACH)
    blocks = [
        (top, left)
        for top in range(0, hs.shape[0] - _BLOCK + 1, _BLOCK)
        for left in range(0, hs.shape[1] - _BLOCK + 1, _BLOCK)
        if np.mean(sample.matches[top : top + _BLOCK, left : left + _BLOCK] == Match.OTHER_DETAIL) > 0.5
    ]
    blocks = blocks[:: len(blocks) // _MOST_BLOCKS + 1]
    distances = []
    for top, left in blocks:
        block = hs[top : top + _BLOCK, left : left + _BLOCK]
        around = padded[top : top + _BLOCK + 2 * _REACH, left : left + _BLOCK + 2 * _REACH]
        energies = correlate(around**2, np.ones_like(block), "valid", "direct") * np.sum(block**2)
        scores = correlate(around, block, "valid", "direct") / np.sqrt(energies + 1e-30)
        shift = np.array(np.unravel_index(scores.argmax(), scores.shape)) - _REACH
        if scores.max() > _BLOCK_MATCH and shift.any():
            distances.append(np.hypot(*(shift * sample.pair.grid.ratio)))
    return float(np.median(distances)) if 2 * len(distances) > len(blocks) else None
