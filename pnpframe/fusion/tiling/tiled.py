"""The tiled solve: a sample first, which decides all that is scene-wide, and then each tile."""

from dataclasses import replace

import numpy as np

from pnpframe.core.threads import thread_count
from pnpframe.fusion.geometry.scene import Scene, Window
from pnpframe.fusion.solved import SOLVING_ENDS, Progress, Solved, TileCounts
from pnpframe.fusion.solving import Job, Solution, job_for_tiles, solve_window
from pnpframe.fusion.tiling.checkpoints import Checkpoints, TileStore
from pnpframe.fusion.tiling.scheduling import LazyCoefficients, on_cluster, on_threads
from pnpframe.fusion.tiling.tiles import Plan, SolvedTile, Tile
from pnpframe.verify.certificate import Certificate

# The sample is 4×4 windows of about this many MS pixels a side, within these limits in HS pixels: about one tile's
# work. More windows meet more materials, and lose more pixels to their edges.
_WINDOWS = 4
_WINDOW_SIDE = 128
_HS_SIDES = (12, 32)


def sample_of(scene: Scene) -> Window:
    return scene.sample(_WINDOWS, int(np.clip(round(_WINDOW_SIDE / max(scene.ratio)), *_HS_SIDES)))


def solve_tiled(job: Job, window: Window, plan: Plan, *, checkpoints: Checkpoints | None, progress: Progress) -> Solved:
    """``window`` is the scene's sample."""
    job = replace(job, spatial_norm=job.scene.spatial_norm())
    sample = solve_window(job, window)
    assert sample is not None, "calibration found valid pixels"
    job = job_for_tiles(job, sample)
    counts = TileCounts(count=len(plan.tiles), size=max(plan.tiles[0].shape), overlap=plan.overlap)
    if plan.lazy:
        return Solved.like(sample, LazyCoefficients(job, plan, sample), counts)

    shape = (len(sample.coefficients), *job.scene.shape)
    store = TileStore(plan.tiles, shape, sample.coefficients.dtype, folder=checkpoints.folder if checkpoints else None)
    if checkpoints:
        store.resume(checkpoints.identity(job.scene), job.calibration.in_hs_units(sample.basis))
    resumed = len(store.records)
    _fill(store, job, workers=_workers(plan, sample), progress=progress)

    records = [record for tile in plan.tiles if (record := store.records[tile.name])]
    return Solved(
        coefficients=store,
        sample=sample,
        history=max((record.history for record in records), key=len),
        converged=all(record.converged for record in records),
        certificate=Certificate.of_tiles([record.certificate for record in records]),
        tiles=replace(counts, resumed=resumed, skipped=counts.count - len(records)),
    )


def _workers(plan: Plan, sample: Solution) -> int:
    """As many as there are threads and memory for. A method that chose a wider dtype needs more memory."""
    widening = max(1, sample.fused.coefficients.itemsize // sample.coefficients.itemsize)
    return max(1, min(thread_count(), plan.capacity // widening))


def _fill(store: TileStore, job: Job, *, workers: int, progress: Progress) -> None:
    """Solve the tiles that the store lacks."""

    def tell() -> None:
        done, count = len(store.records), len(store.tiles)
        progress(f"Tile {done} of {count}", SOLVING_ENDS * done / count)

    def keep(tile: Tile, solved: SolvedTile | None) -> None:
        store.put(tile, solved)
        tell()

    tell()
    todo = [tile for tile in store.tiles if tile.name not in store.records]
    if address := job.recipe.settings.tiles.scheduler:
        on_cluster(job, todo, address=address, keep=keep)
    else:
        on_threads(job, todo, workers=workers, keep=keep)
