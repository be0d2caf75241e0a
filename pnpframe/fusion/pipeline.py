"""The stages of a fusion, in order. Each takes the records of earlier ones and returns its own."""

from dataclasses import dataclass
from typing import Any

from pnpframe.core.algorithm import Callback
from pnpframe.core.arrays import Array
from pnpframe.core.errors import require
from pnpframe.fusion.corrections.interface import CorrectedScene
from pnpframe.fusion.corrections.stage import correct
from pnpframe.fusion.diagnosis import Quality, diagnose
from pnpframe.fusion.estimation.calibration import Calibration, calibrate
from pnpframe.fusion.geometry.alignment import align
from pnpframe.fusion.geometry.registration import register
from pnpframe.fusion.geometry.scene import Scene, Window
from pnpframe.fusion.parameters import sensor_parameters
from pnpframe.fusion.restoration import restore
from pnpframe.fusion.settings import FusionSettings
from pnpframe.fusion.solved import Progress, Solved, solve_whole
from pnpframe.fusion.solving import Job, Recipe
from pnpframe.fusion.tiling.checkpoints import Checkpoints
from pnpframe.fusion.tiling.tiled import sample_of, solve_tiled
from pnpframe.fusion.tiling.tiles import Plan, plan_tiles
from pnpframe.io.raster import Raster


@dataclass(frozen=True, kw_only=True)
class Request:
    """What the user gave. The ``candidates`` are from ``place``."""

    candidates: list[Scene]
    response: Array | None
    psf_given: bool
    recipe: Recipe
    lazy: bool
    checkpoints: Checkpoints | None
    callback: Callback | None
    progress: Progress


@dataclass(frozen=True, kw_only=True)
class Fusion:
    """The record of each stage."""

    scene: CorrectedScene
    calibration: Calibration
    solved: Solved
    cube: Raster
    quality: Quality

    def parameters(self) -> dict[str, Any]:
        """All that was used or estimated, for the user."""
        sample, tiles = self.solved.sample, self.solved.tiles
        return {
            **sensor_parameters(self.scene, self.calibration),
            "corrected": [correction.describe() for correction in self.scene.corrections],
            **(sample.fused.learnt.parameters() if sample.fused.learnt else {}),
            **sample.estimates.parameters,
            **(tiles.parameters() if tiles else {}),
        }


def place(hs: Raster, ms: Raster, settings: FusionSettings, *, psf: Any) -> list[Scene]:
    """The first stage. It reads no pixel, so that a caller can still refuse a run at no cost."""
    candidates = align(hs, ms, settings.forward, psf)
    bands, rows, columns = candidates[0].hs.shape
    settings.subspace.within(bands, rows * columns)
    return candidates


def run(request: Request) -> Fusion:
    """The other stages."""
    recipe = request.recipe
    registration = register(request.candidates, recipe.settings.forward, psf_given=request.psf_given)
    scene = correct(registration)
    plan, window = _first_window(request, scene)
    calibration = calibrate(
        window, scene, recipe.settings, matrix=request.response, always_fit_gains=recipe.method.calibrates
    )
    job = Job(scene=scene, calibration=calibration, recipe=recipe)
    solved = _solve(request, job, window, plan)
    cube = restore(job, solved)
    quality = diagnose(calibration, solved.sample)
    return Fusion(scene=scene, calibration=calibration, solved=solved, cube=cube, quality=quality)


def _first_window(request: Request, scene: Scene) -> tuple[Plan | None, Window]:
    """The whole scene if that fits in memory, or else a plan of tiles and a sample."""
    plan = plan_tiles(scene, request.recipe, lazy=request.lazy)
    if plan is None:
        return None, scene.observe()
    require(not request.callback, "A tiled run has no single iterate, so it takes no callback. Use progress=.")
    if request.checkpoints and not request.checkpoints.folder.exists():
        request.checkpoints.check_room()
    request.progress("Estimating on a sample", 0.01)
    return plan, sample_of(scene)


def _solve(request: Request, job: Job, window: Window, plan: Plan | None) -> Solved:
    if plan is None:
        return solve_whole(job, window, callback=request.callback, progress=request.progress)
    return solve_tiled(job, window, plan, checkpoints=request.checkpoints, progress=request.progress)
