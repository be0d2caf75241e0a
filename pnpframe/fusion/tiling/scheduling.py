"""Tiles as Dask tasks: on local threads or on a cluster."""

import pickle
from collections.abc import Callable
from typing import Any
from uuid import uuid4

from pnpframe.core.errors import InputError
from pnpframe.core.threads import thread_count
from pnpframe.fusion.solving import Job
from pnpframe.fusion.tiling.tiles import SolvedTile, Tile, solve_tile

Keep = Callable[[Tile, SolvedTile | None], None]

_CONNECT_SECONDS = 10


def task(function: Callable[..., Any], *arguments: Any) -> Any:
    """A task whose arguments Dask takes as they are, without looking inside them or hashing them."""
    from dask.delayed import Delayed, delayed

    opaque = [a if isinstance(a, Delayed) else delayed(a, name=f"input-{uuid4()}", traverse=False) for a in arguments]
    return delayed(function, pure=False)(*opaque)


def same(value: Any) -> Any:
    return value


def on_threads(job: Job, tiles: list[Tile], *, workers: int, keep: Keep) -> None:
    from concurrent.futures import ThreadPoolExecutor

    from dask.base import compute

    threads = max(1, thread_count() // workers)
    tasks = [task(lambda tile: keep(tile, solve_tile(job, tile, threads)), tile) for tile in tiles]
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
        shared = task(same, cluster.protocol.pickle.dumps(job))
        futures = client.compute([task(_solve_remotely, shared, tile) for tile in tiles])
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
