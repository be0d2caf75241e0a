"""Tiles as Dask tasks: on local threads, on a cluster, or as a lazy array."""

import pickle
from collections.abc import Callable
from functools import cached_property
from typing import Any
from uuid import uuid4

import numpy as np

from pnpframe.core.arrays import Array
from pnpframe.core.errors import InputError, warn
from pnpframe.core.threads import thread_count
from pnpframe.fusion.solving import Job, Solution
from pnpframe.fusion.tiling.tiles import Plan, SolvedTile, Tile, solve_tile
from pnpframe.io.pixels import Factored, Key

Keep = Callable[[Tile, SolvedTile | None], None]

_CONNECT_SECONDS = 10


def _task(function: Callable[..., Any], *arguments: Any) -> Any:
    """A task whose arguments Dask takes as they are, without looking inside them or hashing them."""
    from dask.delayed import Delayed, delayed

    opaque = [a if isinstance(a, Delayed) else delayed(a, name=f"input-{uuid4()}", traverse=False) for a in arguments]
    return delayed(function, pure=False)(*opaque)


def _same(value: Any) -> Any:
    return value


def on_threads(job: Job, tiles: list[Tile], *, workers: int, keep: Keep) -> None:
    from concurrent.futures import ThreadPoolExecutor

    from dask.base import compute

    threads = max(1, thread_count() // workers)
    tasks = [_task(lambda tile: keep(tile, solve_tile(job, tile, threads)), tile) for tile in tiles]
    # Leaving the block waits for running tiles, so that none writes after an error or Ctrl-C.
    with ThreadPoolExecutor(workers) as pool:
        compute(*tasks, scheduler="threads", pool=pool)  # type: ignore[no-untyped-call]


def _solve_remotely(job: bytes, tile: Tile) -> SolvedTile | None:
    return solve_tile(pickle.loads(job), tile, threads=1)


def on_cluster(job: Job, tiles: list[Tile], *, address: str, keep: Keep) -> None:
    try:
        import distributed
    except ImportError:
        raise InputError("tiles.scheduler needs Dask's distributed package: pip install distributed") from None
    cluster: Any = distributed
    try:
        client = cluster.Client(address, set_as_default=False, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address} ({error}). Check tiles.scheduler.") from error
    with client:
        # As bytes, so that only the workers need the plugins, and not the scheduler.
        shared = _task(_same, cluster.protocol.pickle.dumps(job))
        futures = client.compute([_task(_solve_remotely, shared, tile) for tile in tiles])
        waiting = {future.key: tile for future, tile in zip(futures, tiles, strict=True)}
        finished = cluster.as_completed(futures, loop=client.loop)
        del futures  # so that the cluster can free each result once it is kept
        for future in finished:
            try:
                keep(waiting.pop(future.key), future.result())
            except (ImportError, cluster.KilledWorker) as error:
                raise InputError(
                    f"A worker failed: {error}. Give every worker the same pnpframe, plugins and input paths, "
                    "and enough memory, or lower tiles.size."
                ) from error
            future.release()


def _lazy_tile(job: Job, tile: Tile, blank: Array, promised: bool) -> Array:
    """``promised`` says that the result, from its sample, has told the user that convergence is guaranteed."""
    solved = solve_tile(job, tile, 1)
    if solved is None:
        return np.tile(blank, (1, *tile.shape))
    if promised and not solved.record.certificate.guaranteed:
        warn(f"Tile {tile.name}: {solved.record.certificate.verdict}")
    return solved.coefficients


class LazyCoefficients:
    """Tiles that are solved when they are asked for: one by one through ``cube``, or all at once as pixels."""

    def __init__(self, job: Job, plan: Plan, sample: Solution) -> None:
        import dask.array

        arrays: Any = dask.array
        self.dtype = sample.coefficients.dtype
        rank = len(sample.coefficients)
        shared = _task(_same, job)
        blank = np.full((rank, 1, 1), np.nan, self.dtype)
        promised = bool(sample.fused.certificate and sample.fused.certificate.guaranteed)

        def block(tile: Tile) -> Any:
            task = _task(_lazy_tile, shared, tile, blank, promised)
            return arrays.from_delayed(task, shape=(rank, *tile.shape), dtype=self.dtype)

        self.array = arrays.block([[block(tile) for tile in row] for row in plan.rows])
        self.shape = self.array.shape

    def cube(self, basis: Array, constants: Array) -> Any:
        chunks = ((basis.shape[1],), *self.array.chunks[1:])
        meta = np.empty((0, 0, 0), self.dtype)
        return self.array.map_blocks(_expanded, basis, constants, chunks=chunks, dtype=self.dtype, meta=meta)

    @cached_property
    def _computed(self) -> Array:
        return np.asarray(self.array)

    def __getitem__(self, key: Key) -> Array:
        return self._computed[key]


def _expanded(coefficients: Array, basis: Array, constants: Array) -> Array:
    return Factored(coefficients, basis, constants)[slice(None), slice(None), slice(None)]
