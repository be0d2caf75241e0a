"""Checking and writing a cube by the name of its file."""

import math
import shutil
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from pnpframe.core.errors import require
from pnpframe.fusion.estimation.subspace import LARGEST_RANK
from pnpframe.fusion.solved import SOLVING_ENDS, Progress
from pnpframe.io.compact import Compact
from pnpframe.io.pixels import Observed
from pnpframe.io.raster import Raster
from pnpframe.io.saving import check_outputs, check_space, write_raster, writer_for
from pnpframe.registry.plugins import formats


class Output:
    """A cube's destination, checked before any work is done for it."""

    def __init__(self, path: Path, overwrite: bool, inputs: Sequence[Path]) -> None:
        self.path, self.format = path, writer_for(path, formats())
        self.checkpoints = path.with_name(f"{path.name}.resume")
        check_outputs(self.format.outputs(path), overwrite, inputs)

    def check_room(
        self, shape: Sequence[int], itemsize: int, *, checkpoints_at: tuple[float, float] | None = None
    ) -> None:
        """``checkpoints_at`` is the ratio of a tiled run, whose tiles need room beside the result."""
        rank = min(shape[0], LARGEST_RANK)
        bands = rank if isinstance(self.format, Compact) else shape[0]
        band = math.prod(shape[1:]) * itemsize
        require(
            bands * band <= self.format.most_bytes,
            f"The cube ({bands * band / 1e9:.1f} GB) is too large for {self.path.suffix} files. Write .tif or .nc.",
        )
        tiles = rank + shape[0] / math.prod(checkpoints_at) if checkpoints_at else 0
        check_space(self.path, math.ceil((bands + tiles) * band))

    def write(self, raster: Raster, scratch: Path | None = None) -> None:
        write_raster(raster, self.path, self.format, scratch)

    def write_fusion(self, raster: Raster, *, tiled: bool, progress: Progress) -> Raster:
        """Write, and return what the result reads from afterwards: a tiled run's checkpoints are gone by then."""
        written = 0.0

        def on_read(share: float) -> None:
            nonlocal written
            written += share
            progress("Writing", SOLVING_ENDS + (1 - SOLVING_ENDS) * min(written, 1))

        self.write(replace(raster, pixels=Observed(raster.pixels, on_read)), self.checkpoints if tiled else None)
        if not tiled:
            return raster
        shutil.rmtree(self.checkpoints)
        return replace(raster, pixels=self.format.read(self.path, None).pixels)


def flags_output(path: Path, overwrite: bool, inputs: Sequence[Path]) -> Output:
    output = Output(path, overwrite, inputs)
    require(
        not isinstance(output.format, Compact), f"{path.suffix} files hold only cubes. Write the flags as .tif or .nc."
    )
    return output
