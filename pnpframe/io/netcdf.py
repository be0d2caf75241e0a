"""NetCDF and Zarr, through xarray."""

from __future__ import annotations

import io
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pnpframe.io.arrays import from_array
from pnpframe.io.format import Format, choose_variable
from pnpframe.io.labelled import find_wavelengths, from_xarray, lazy_values, to_xarray, with_attributes
from pnpframe.io.raster import Raster

if TYPE_CHECKING:
    import xarray

AS_STORED: dict[str, Any] = {"mask_and_scale": False, "decode_times": False, "decode_coords": "all", "cache": False}


def _pick(path: Path, groups: Mapping[str, xarray.Dataset], name: str | None) -> Raster:
    arrays = {
        f"{group}/{key}".strip("/"): dataset[key]
        for group, dataset in groups.items()
        for key, variable in dataset.variables.items()
        if variable.dtype.kind in "biuf" and (key in dataset.data_vars or variable.ndim == 1)
    }
    shapes = {key: a.shape if a.ndim <= 3 else tuple(n for n in a.shape if n > 1) for key, a in arrays.items()}
    name = choose_variable(path, shapes, name)
    raster = from_xarray(arrays[name], f"{path}:{name}")
    if raster.wavelengths is None:
        sizes = raster.shape if raster.bare else raster.shape[:1]
        raster = replace(raster, wavelengths=find_wavelengths(shapes, sizes, lambda key: arrays[key].values))
    return raster


def as_dataset(raster: Raster) -> xarray.Dataset:
    return to_xarray(raster, lazy_values(raster)).to_dataset().assign_attrs(Conventions="CF-1.8")


class _PatientFile(io.FileIO):
    """HDF5 crashes the process when a write fails, so a failure is hidden from it and raised between its calls."""

    failure: BaseException | None = None

    def write(self, data: Any, /) -> int:
        try:
            rest = memoryview(data).cast("B")
            while len(rest) and not self.failure:
                rest = rest[super().write(rest) :]
        except BaseException as error:
            self.failure = error
        return memoryview(data).nbytes

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except BaseException as error:
            self.failure = self.failure or error
            return size or 0

    def check(self, *_: object) -> None:
        if self.failure:
            raise self.failure


def write_netcdf(dataset: xarray.Dataset, path: Path) -> None:
    import xarray

    backends: Any = xarray.backends
    with _PatientFile(path, "w+") as file:
        store, writer = backends.H5NetCDFStore.open(file, mode="w"), backends.common.ArrayWriter()
        try:
            dataset.dump_to_store(store, writer=writer)
            callbacks = [(None, None, file.check, None, None)]
            writer.sync(chunkmanager_store_kwargs={"scheduler": "synchronous", "callbacks": callbacks})
        finally:
            store.close()
            file.check()


class NetCdf(Format):
    extensions: tuple[str, ...] = (".nc", ".nc4", ".netcdf")

    def read(self, path: Path, name: str | None) -> Raster:
        import xarray

        with path.open("rb") as file:
            classic = file.read(3) == b"CDF"
        if classic:
            return _pick(path, {"": xarray.open_dataset(path.resolve(), engine="scipy", **AS_STORED)}, name)
        groups = xarray.open_groups(path.resolve(), engine="h5netcdf", phony_dims="sort", **AS_STORED)
        return _pick(path, groups, name)

    def write(self, raster: Raster, path: Path) -> None:
        dataset = as_dataset(raster)
        if "cube" in dataset:
            dataset["cube"].encoding["chunksizes"] = (1, *dataset["cube"].data.chunksize[1:])
        write_netcdf(dataset, path)


class Zarr(Format):
    extensions = (".zarr",)

    def recognises(self, path: Path) -> bool:
        return any((path / marker).exists() for marker in ("zarr.json", ".zgroup", ".zarray"))

    def read(self, path: Path, name: str | None) -> Raster:
        import xarray
        import zarr

        root = zarr.open(path.resolve(), mode="r")
        if isinstance(root, zarr.Array):
            return with_attributes(from_array(root, str(path)), dict(root.attrs))
        try:
            groups = xarray.open_groups(path.resolve(), engine="zarr", consolidated=False, **AS_STORED)
        except KeyError:  # the arrays do not name their dimensions
            arrays = {key: node for key, node in root.members(max_depth=None) if isinstance(node, zarr.Array)}
            name = choose_variable(path, {key: array.shape for key, array in arrays.items()}, name)
            return with_attributes(from_array(arrays[name], f"{path}:{name}"), dict(arrays[name].attrs))
        return _pick(path, groups, name)

    def write(self, raster: Raster, path: Path) -> None:
        dataset = as_dataset(raster)
        (variable,) = dataset.data_vars.values()
        if raster.crs:
            variable.attrs["_CRS"] = {"wkt": raster.crs}  # where GDAL looks
        if "band" in variable.dims:
            variable.encoding["chunks"] = (min(16, raster.shape[0]), *variable.data.chunksize[1:])
        # Version 2 is the one that GDAL reads in full.
        dataset.to_zarr(path, zarr_format=2, consolidated=True, chunkmanager_store_kwargs={"scheduler": "synchronous"})
