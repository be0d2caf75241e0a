"""MATLAB files: version 5 through SciPy, and version 7.3, which is HDF5 with reversed axes."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pnpframe.io.arrays import from_array, reversed_axes
from pnpframe.io.format import TAGS, Format, choose_variable
from pnpframe.io.hdf5 import datasets
from pnpframe.io.labelled import find_wavelengths
from pnpframe.io.raster import Raster, check_size

_NUMERIC = ("double", "single", "int", "uint", "logical")


class Matlab(Format):
    extensions = (".mat",)
    most_bytes = 2**31 - 2**20

    def read(self, path: Path, name: str | None) -> Raster:
        with path.open("rb") as file:
            start = file.read(520)
        if b"\x89HDF" in (start[:4], start[512:516]):
            found = datasets(path)
            shapes = {key: dataset.shape[::-1] for key, dataset in found.items()}
            name = choose_variable(path, shapes, name)
            raster = reversed_axes(found[name], f"{path}:{name}")
            return _completed(raster, shapes, lambda key: found[key][()])
        from scipy import io

        def load(key: str) -> Any:
            return io.loadmat(path, variable_names=[key])[key]

        listing = io.whosmat(path)
        shapes = {key: shape for key, shape, kind in listing if kind.startswith(_NUMERIC)}
        name = choose_variable(path, shapes, name)
        check_size(shapes[name], path)
        raster = _completed(from_array(load(name), f"{path}:{name}"), shapes, load)
        kinds = {key: kind for key, _, kind in listing}
        return _with_own_variables(raster, kinds, load) if name == "cube" and TAGS[0] in kinds else raster

    def write(self, raster: Raster, path: Path) -> None:
        from scipy import io

        names = None if raster.band_names is None else np.array(raster.band_names, object)
        variables: dict[str, Any] = {
            "cube": raster.read().transpose(1, 2, 0),
            "wavelengths": raster.wavelengths,
            "band_names": names,
        }
        variables |= {
            "fwhm": raster.fwhm,
            "units": raster.units,
            "crs": raster.crs,
            "transform": raster.transform,
            **raster.tags,
        }
        io.savemat(path, {key: value for key, value in variables.items() if value is not None}, appendmat=False)


def _with_own_variables(raster: Raster, kinds: Mapping[str, str], load: Callable[[str], Any]) -> Raster:
    """All that ``write`` stored beside the cube."""
    texts = {key: "".join(load(key)) for key, kind in kinds.items() if kind == "char"}
    names = tuple("".join(name) for name in load("band_names").ravel()) if "band_names" in kinds else None
    return replace(
        raster,
        bare=False,
        band_names=names,
        fwhm=load("fwhm").ravel() if "fwhm" in kinds else None,
        units=texts.get("units"),
        crs=texts.get("crs"),
        transform=tuple(load("transform").ravel().tolist()) if "transform" in kinds else None,
        tags={key: texts[key] for key in TAGS if key in texts},
    )


def _completed(raster: Raster, shapes: Mapping[str, tuple[int, ...]], load: Callable[[str], Any]) -> Raster:
    """Fold a bands-by-pixels matrix by ``nRow`` and ``nCol``, as unmixing data sets store it, and add wavelengths."""
    if raster.shape[0] == 1 and shapes.get("nRow") == shapes.get("nCol") == (1, 1):
        rows, columns = (int(load(key).item()) for key in ("nRow", "nCol"))
        if rows * columns in raster.shape[1:]:
            matrix = raster.pixels[tuple(slice(0, size) for size in raster.shape)][0]
            matrix = matrix if matrix.shape[1] == rows * columns else matrix.T
            raster = Raster(matrix.reshape(-1, columns, rows).transpose(0, 2, 1), label=raster.label)
    return replace(raster, wavelengths=find_wavelengths(shapes, raster.shape, load))
