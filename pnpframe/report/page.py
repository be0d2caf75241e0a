"""Putting a report together."""

import os
import shlex
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from pnpframe.api.pictures import FALSE_COLOUR, TRUE_COLOUR, before, colour_bands, picked, step_for, stretched
from pnpframe.api.result import Result
from pnpframe.core.errors import InputError
from pnpframe.core.threads import limit_threads
from pnpframe.fusion.geometry.scene import Scene
from pnpframe.fusion.parameters import Radiometry
from pnpframe.io.saving import check_outputs, write_text
from pnpframe.report import figures
from pnpframe.report.views import difference_maps, packed_spectra

_LONGEST_NAME = 60


def write_report(result: Result, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write one offline HTML file about a fusion. It stays under 10 MB, and is made in bounded memory.

    Parameters
    ----------
    result : Result
        From ``fuse``. Its inputs must still be readable.
    path : path
        The file to write.
    overwrite : bool, default False
        Whether to replace an existing file.
    """
    from jinja2 import Environment, StrictUndefined

    if not isinstance(scene := result._source, Scene):
        raise InputError("A report describes a fusion. For a denoised cube, use result.plot().")
    check_outputs([Path(path)], overwrite, result._inputs)
    assets = {
        kind: files("pnpframe.report").joinpath(f"report.{kind}").read_text("utf-8") for kind in ("html", "css", "js")
    }
    template = Environment(autoescape=True, undefined=StrictUndefined).from_string(assets.pop("html"))
    with limit_threads(result.config["threads"]):
        write_text(Path(path), template.render(**assets, **_content(result, scene)))


def _content(result: Result, scene: Scene) -> dict[str, Any]:
    fused, step = result.raster, step_for(result.raster.shape)
    assert result._calibration is not None, "a fusion has one"
    sensors = Radiometry.of(result._calibration)
    chosen = {"true": colour_bands(fused, TRUE_COLOUR), "false": colour_bands(fused, FALSE_COLOUR)}
    bands = [*chosen["true"], *chosen["false"]]
    coarse, sharp = (np.split(image, 2) for image in (before(scene, bands, step), picked(fused, bands, step)))
    names = [name[:_LONGEST_NAME] for name in fused.band_names] if fused.band_names else None
    colours = {
        kind: {
            "before": figures.picture(stretched(first, second)),
            "after": figures.picture(stretched(second, second)),
            "bands": ", ".join(_band_label(band, names, fused.wavelengths) for band in shown),
        }
        for (kind, shown), first, second in zip(chosen.items(), coarse, sharp, strict=True)
    }
    plots = {
        title: figures.heat_map(title, values)
        for title, values in difference_maps(fused, scene, result._truth, sensors, step).items()
    }
    plots |= {"Convergence": figures.convergence(result.history)} if result.history else {}
    plots |= {
        "Blur": figures.blur(scene.psf.kernel()),
        "Response": figures.response(sensors.response, fused.wavelengths),
    }
    data = {
        "colours": colours,
        "shape": scene.shape,
        "ratio": scene.ratio,
        "offset": scene.offset,
        "units": fused.units,
    }
    data |= {"wavelengths": None if fused.wavelengths is None else fused.wavelengths.tolist()}
    data |= packed_spectra(fused, scene)
    return {
        "version": version("pnpframe"),
        "hs": scene.hs.label,
        "ms": scene.ms.label,
        "summary": {name: text for name, text in result.summary().items() if name != "convergence"},
        "certificate": result.certificate,
        "plots": plots,
        "guessed_colours": fused.wavelengths is None,
        "command": shlex.join(result._command),
        "data": data,
    }


def _band_label(band: int, names: list[str] | None, wavelengths: Any) -> str:
    return (
        names[band]
        if names and names[band]
        else f"band {band + 1}"
        if wavelengths is None
        else f"{wavelengths[band]:.0f} nm"
    )
