"""Tiles that are solved only when they are asked for."""

from typing import Any

import numpy as np

from pnpframe.core.arrays import Array
from pnpframe.core.errors import warn
from pnpframe.fusion.solving import Job, Solution, expanded
from pnpframe.fusion.tiling.scheduling import same, task
from pnpframe.fusion.tiling.store import TileStore
from pnpframe.fusion.tiling.tiles import Plan, Tile, core_within, solve_tile, solve_with_overlap
from pnpframe.io.pixels import Key
from pnpframe.verify.certificate import Certificate


def _check(tile: Tile, certificate: Certificate | None, promised: bool) -> None:
    """``promised`` says that the result, from its sample, has told the user that convergence is guaranteed."""
    if promised and certificate and not certificate.guaranteed:
        warn(f"Tile {tile.name}: {certificate.verdict}")


def _tile_cube(job: Job, tile: Tile, promised: bool) -> Array:
    """The spectra of one tile. Its own overlap stands in for its neighbours, so that they need not be solved."""
    _, solution = solve_with_overlap(job, tile, 1)
    if solution is None:
        return np.full((job.scene.hs.shape[0], *tile.shape), np.nan, job.recipe.settings.dtype)
    _check(tile, solution.fused.certificate, promised)
    basis = job.calibration.in_hs_units(solution.basis)
    pixels = expanded(job, solution.coefficients, basis=basis, leftover=solution.leftover, grid=solution.pair.grid)
    return pixels[(slice(0, pixels.shape[0]), *core_within(tile))]


class LazyStore(TileStore):
    """``cube`` solves tiles one by one. Reading it as pixels solves them all, once."""

    def __init__(self, job: Job, plan: Plan, sample: Solution) -> None:
        shape = (len(sample.coefficients), *job.scene.shape)
        super().__init__(plan.tiles, shape, sample.coefficients.dtype, folder=None)
        self._job = task(same, job)
        self._rows = plan.rows
        self._bands = job.scene.hs.shape[0]
        self._promised = bool(sample.fused.certificate and sample.fused.certificate.guaranteed)

    def cube(self) -> Any:
        import dask.array

        arrays: Any = dask.array

        def block(tile: Tile) -> Any:
            solving = task(_tile_cube, self._job, tile, self._promised)
            return arrays.from_delayed(solving, shape=(self._bands, *tile.shape), dtype=self.dtype)

        return arrays.block([[block(tile) for tile in row] for row in self._rows])

    def _fill(self) -> None:
        from dask.base import compute

        if len(self.records) == len(self.tiles):
            return
        results = compute(*(task(solve_tile, self._job, tile, 1) for tile in self.tiles))  # type: ignore[no-untyped-call]
        for tile, solved in zip(self.tiles, results, strict=True):
            _check(tile, solved and solved.record.certificate, self._promised)
            self.put(tile, solved)

    def has(self, tile: Tile, layer: str) -> bool:
        self._fill()
        return super().has(tile, layer)

    def __getitem__(self, key: Key) -> Array:
        self._fill()
        return super().__getitem__(key)
