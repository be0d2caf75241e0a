"""ENVI: a raw array with a text header. GDAL translates the map information."""

from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote
from uuid import uuid4

import numpy as np

from pnpframe.core.errors import InputError, require, warn
from pnpframe.io.envi_header import Header, header_list
from pnpframe.io.format import TAGS, Format, check_unnamed
from pnpframe.io.gdal import creation_options, gdal_open, georeferencing
from pnpframe.io.pixels import Mapped, Transposed
from pnpframe.io.raster import Raster, Transform, check_size, in_nanometres

_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
_AXES = {"bsq": (0, 1, 2), "bil": (1, 0, 2), "bip": (2, 0, 1)}
_DATA_EXTENSIONS = (".img", ".dat", ".bsq", ".bil", ".bip", ".raw", ".bin", ".envi")
_MAP_KEYS = ("map info", "projection info", "coordinate system string")


def _beside(path: Path, names: list[str]) -> list[Path]:
    """The files among ``names`` that are in the folder of ``path``, whatever their case."""
    found = {entry.name.lower(): entry for entry in path.parent.iterdir()} if path.parent.is_dir() else {}
    matches = [path.with_name(name) if path.with_name(name).is_file() else found.get(name.lower()) for name in names]
    return [match for match in matches if match and match.is_file()]


def _headers(path: Path) -> list[Path]:
    return _beside(path, [f"{path.name}.hdr", f"{path.stem}.hdr"])


class Envi(Format):
    extensions = (".hdr", *_DATA_EXTENSIONS)

    def recognises(self, path: Path) -> bool:
        return bool(_headers(path))

    def outputs(self, path: Path) -> list[Path]:
        if path.suffix.lower() == ".hdr":
            return [path.with_suffix("" if path.with_suffix("").suffix in _DATA_EXTENSIONS else ".img"), path]
        return [path, path.with_suffix(".hdr")]

    def read(self, path: Path, name: str | None) -> Raster:
        check_unnamed(path, name)
        if path.suffix.lower() == ".hdr":
            data = _beside(path, [path.stem + extension for extension in (*_DATA_EXTENSIONS, "")])
            require(data, f"There is no data file beside {path}. Name the data file, or call it {path.stem}.img.")
            return _raster(Header(path), data[0])
        require(_headers(path), f"{path} has no ENVI header. Put {path.stem}.hdr beside it.")
        return _raster(Header(_headers(path)[0]), path)

    def write(self, raster: Raster, path: Path) -> None:
        data_path, header_path = self.outputs(path)
        interleave = data_path.suffix.lower()[1:] if data_path.suffix.lower()[1:] in _AXES else "bip"
        bands, rows, columns = raster.shape
        dtype = raster.float_dtype.newbyteorder("<")
        with data_path.open("wb") as file:
            for strip in raster.strips():
                block = np.ascontiguousarray(raster.filled(strip).transpose(np.argsort(_AXES[interleave])), dtype)
                if interleave != "bsq":
                    file.write(block.data)
                    continue
                for band, values in enumerate(block):
                    file.seek((band * rows + strip.start) * columns * dtype.itemsize)
                    file.write(values.data)
        entries: dict[str, Any] = {"samples": columns, "lines": rows, "bands": bands, "header offset": 0}
        entries |= {"file type": "ENVI Standard", "data type": {1: 1, 4: 4, 8: 5}[dtype.itemsize]}
        entries |= {"interleave": interleave, "byte order": 0, **_map_entries(raster), **_band_entries(raster)}
        entries |= {key.replace("_", " "): quote(value, ' ":/[]') for key, value in raster.tags.items()}
        header_path.write_text("ENVI\n" + "".join(f"{key} = {value}\n" for key, value in entries.items()), "utf-8")


def _pixels(header: Header, path: Path) -> Transposed:
    shape = tuple(header.integer(key) for key in ("bands", "lines", "samples"))
    check_size(shape, header.path)
    code, order, offset = (
        header.integer("data type"),
        header.integer("byte order", 0),
        header.integer("header offset", 0),
    )
    require(code in _TYPES, f"{header.path} has data type {code}, which is not real numbers. Export it as type 4.")
    require(order in (0, 1), f"{header.path} has byte order {order}. Correct it to 0 or 1.")
    interleave = header.entries.get("interleave", "bsq" if shape[0] == 1 else "missing").lower().split(";")[0].strip()
    require(interleave in _AXES, f"In {header.path}, the interleave is {interleave}. Set it to bsq, bil or bip.")
    dtype = np.dtype("<>"[order] + _TYPES[code])
    expected, actual = offset + int(np.prod(shape)) * dtype.itemsize, path.stat().st_size
    # Some writers pad the file; less than one row or band of excess cannot come from wrong dimensions.
    if not 0 <= actual - expected < min(512, (expected - offset) // max(shape)):
        cause = "The data file is truncated, or the" if actual < expected else "The"
        raise InputError(
            f"{header.path} describes {expected:,} bytes but {path} has {actual:,}. "
            f"{cause} header's lines, samples, bands, data type or header offset are wrong."
        )
    axes = _AXES[interleave]
    return Transposed(Mapped(path.resolve(), dtype, tuple(shape[i] for i in np.argsort(axes)), offset), axes)


def _raster(header: Header, path: Path) -> Raster:
    pixels = _pixels(header, path)
    bands, entries = pixels.shape[0], header.entries
    centres, units = header.numbers("wavelength", bands), entries.get("wavelength units")
    gains, offsets = header.numbers("data gain values", bands), header.numbers("data offset values", bands)
    if (factor := header.numbers("reflectance scale factor", 1)) is not None and factor[0] not in (0, 1):
        gains = (np.ones(bands) if gains is None else gains) / factor[0]
        offsets = None if offsets is None else offsets / factor[0]
    good, nodata, names = (
        header.numbers("bbl", bands),
        header.numbers("data ignore value", 1),
        header.texts("band names"),
    )
    crs, transform = _georeferencing(header)
    return Raster(
        pixels,
        wavelengths=in_nanometres(centres, units),
        fwhm=in_nanometres(header.numbers("fwhm", bands), units, centres),
        band_names=tuple(names) if names and len(names) == bands else None,
        units=entries.get("data units"),
        nodata=None if nodata is None else float(nodata[0]),
        gains=gains,
        offsets=offsets,
        good_bands=None if good is None else good != 0,
        crs=crs,
        transform=transform,
        tags={tag: unquote(entries[key]) for tag in TAGS if (key := tag.replace("_", " ")) in entries},
        files=(path, header.path),
    )


def _georeferencing(header: Header) -> tuple[str | None, Transform | None]:
    if not (fields := header.texts("map info")):
        return None, None
    from rasterio.io import MemoryFile

    try:
        [float(fields[i]) for i in range(1, 7)]
    except (ValueError, IndexError):
        raise InputError(f"In {header.path}, 'map info' needs six numbers after the projection. Correct it.") from None
    text = "ENVI\nsamples = 2\nlines = 2\nbands = 1\ndata type = 1\ninterleave = bsq\n"
    text += "".join(f"{key} = {{{header.entries[key]}}}\n" for key in _MAP_KEYS if key in header.entries)
    folder = str(uuid4())
    with (
        MemoryFile(text.encode(), dirname=folder, filename="map.hdr"),
        MemoryFile(bytes(4), dirname=folder, filename="map.img") as stub,
        gdal_open(stub.name, driver=["ENVI"]) as dataset,
    ):
        crs, transform = georeferencing(dataset)
    return None if fields[0].lower() == "arbitrary" else crs, transform


def _map_entries(raster: Raster) -> dict[str, str]:
    if raster.transform is None:
        return {}
    from tempfile import TemporaryDirectory

    with TemporaryDirectory() as folder:
        profile = {"driver": "ENVI", "count": 1, "height": 2, "width": 2, "dtype": "uint8"}
        with gdal_open(Path(folder, "map.img"), "w", **profile, **creation_options(raster)):
            pass
        header = Header(Path(folder, "map.hdr"))
    if not np.allclose(_georeferencing(header)[1] or 0, raster.transform):
        warn("ENVI cannot hold this sheared or mirrored grid exactly. Write GeoTIFF to keep it.")
    return {key: f"{{{header.entries[key]}}}" for key in _MAP_KEYS if key in header.entries}


def _band_entries(raster: Raster) -> dict[str, Any]:
    good = None if raster.good_bands is None else raster.good_bands.astype(int)
    lists = {"wavelength": raster.wavelengths, "fwhm": raster.fwhm, "band names": raster.band_names, "bbl": good}
    entries: dict[str, Any] = {key: header_list(items) for key, items in lists.items() if items is not None}
    if raster.wavelengths is not None:
        entries["wavelength units"] = "Nanometers"
    if raster.nodata is not None:
        entries["data ignore value"] = raster.nodata
    if raster.units:
        entries["data units"] = header_list(raster.units)[3:-1]
    return entries
