"""Finished tiles, kept in memory or in a folder from which a killed run resumes."""

import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pnpframe.core.arrays import Array
from pnpframe.core.errors import InputError, require
from pnpframe.fusion.geometry.scene import Scene
from pnpframe.fusion.tiling.tiles import SolvedTile, Tile, TileRecord
from pnpframe.io.format import FORMAT_VERSION, check_version
from pnpframe.io.pixels import Key
from pnpframe.io.raster import Raster
from pnpframe.io.saving import staged, write_text

# Another machine or library may round differently. Estimates that agree to this many decimals are the same.
_DECIMALS = 4


def fingerprint(raster: Raster) -> str:
    """A hash of the content of a raster's files, or of its values if it has none."""
    digest = hashlib.sha256(repr((raster.shape, raster.transform, [fingerprint(m) for m in raster.masks])).encode())
    for root in raster.files:
        for path in sorted(root.rglob("*")) if root.is_dir() else [root]:
            if path.is_file() and not path.name.endswith(".aux.xml"):
                with path.open("rb") as file:
                    digest.update(hashlib.file_digest(file, "sha256").digest())
    for strip in raster.strips() if not raster.files else [slice(0, 1)]:
        digest.update(raster.read(strip).tobytes())
    return digest.hexdigest()


@dataclass(frozen=True, kw_only=True)
class Checkpoints:
    """The ``folder`` for finished tiles, and what the user gave, on which they depend."""

    folder: Path
    hs: Raster
    ms: Raster
    response: Array | None
    settings: Mapping[str, Any]
    check_room: Callable[[], None]
    """Raises if the disk cannot hold the tiles beside the result."""

    def identity(self, scene: Scene) -> dict[str, Any]:
        """It reads both inputs through, so only a tiled run asks for it."""
        return {
            "HS input": fingerprint(self.hs),
            "MS input": fingerprint(self.ms),
            **{f"setting {key}": value for key, value in self.settings.items()},
            "response": None if self.response is None else self.response.tolist(),
            "PSF": scene.psf.kernel().round(_DECIMALS).tolist(),
        }


class TileStore:
    """The coefficients of a tiled scene. It serves as ``Raster.pixels``; tiles without data are NaN."""

    def __init__(self, tiles: list[Tile], shape: tuple[int, int, int], dtype: Any, folder: Path | None) -> None:
        self.tiles = tiles
        self.shape = shape
        self.dtype = np.dtype(dtype)
        self.folder = folder
        self.records: dict[str, TileRecord | None] = {}
        """By name, for each finished tile; None if it has no data."""
        self._arrays: dict[str, Array] = {}

    def resume(self, identity: Mapping[str, Any], basis: Array) -> None:
        """Take over the finished tiles of an earlier run, if it had the same ``identity`` and found the same basis."""
        assert self.folder is not None
        manifest = self.folder / "run.json"
        if not (manifest.exists() and any(self.folder.glob("*.npy"))):
            _begin(manifest, identity, basis)
            return
        _check_same_run(manifest, identity, basis)
        for tile in self.tiles:
            try:
                fields = json.loads((self.folder / f"{tile.name}.json").read_text("utf-8"))
                if not fields:
                    self.records[tile.name] = None
                elif self._load(tile).shape == (self.shape[0], *tile.shape):
                    self.records[tile.name] = TileRecord.from_dict(fields)
            except (OSError, ValueError, EOFError, KeyError):
                continue  # not finished, so it is solved again

    def put(self, tile: Tile, solved: SolvedTile | None) -> None:
        if self.folder is not None:
            if solved:
                with staged(self.folder / f"{tile.name}.npy") as scratch:
                    np.save(scratch, solved.coefficients)
            write_text(self.folder / f"{tile.name}.json", json.dumps(solved.record.to_dict() if solved else {}))
        elif solved:
            self._arrays[tile.name] = solved.coefficients
        self.records[tile.name] = solved.record if solved else None

    def _load(self, tile: Tile) -> Array:
        if self.folder is None:
            return self._arrays[tile.name]
        return np.asarray(np.load(self.folder / f"{tile.name}.npy", "r", allow_pickle=False))

    def __getitem__(self, key: Key) -> Array:
        bands, *window = key
        out = np.full([part.stop - part.start for part in key], np.nan, self.dtype)
        for tile in self.tiles:
            shared = [range(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(window, tile.core, strict=True)]
            if self.records[tile.name] and all(shared):
                out[:, *map(_relative, shared, window)] = self._load(tile)[bands, *map(_relative, shared, tile.core)]
        return out


def _relative(span: range, frame: slice) -> slice:
    return slice(span.start - frame.start, span.stop - frame.start)


def _begin(manifest: Path, identity: Mapping[str, Any], basis: Array) -> None:
    folder = manifest.parent
    ours = manifest.exists() or not folder.exists() or (folder.is_dir() and not any(folder.glob("[!.]*")))
    require(ours, f"{folder} is in the way of this run's checkpoints. Move it, or choose another output.")
    folder.mkdir(exist_ok=True)
    write_text(manifest, json.dumps({"pnpframe_format": FORMAT_VERSION, "run": identity, "basis": basis.tolist()}))


def _check_same_run(manifest: Path, identity: Mapping[str, Any], basis: Array) -> None:
    current = json.loads(json.dumps(identity))
    try:
        stored = json.loads(manifest.read_text("utf-8"))
        check_version(stored["pnpframe_format"], manifest)
        changed = [key for key, value in stored["run"].items() if current.get(key) != value]
        stored_basis = np.array(stored["basis"])
    except (json.JSONDecodeError, KeyError) as error:
        raise InputError(f"{manifest} is damaged. Delete {manifest.parent} to start again.") from error

    cure = f"Repeat that run's command to finish it, or delete {manifest.parent} to start again."
    require(not changed, f"Cannot resume the unfinished run: its {' and '.join(changed[:3])} changed. {cure}")
    slack = 10.0**-_DECIMALS * np.abs(basis).max()
    same = stored_basis.shape == basis.shape and np.allclose(stored_basis, basis, rtol=0, atol=slack)
    require(same, f"Cannot resume the unfinished run: this installation estimates the scene differently. {cure}")
