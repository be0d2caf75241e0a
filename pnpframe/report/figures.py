"""The pictures of a report, as data URIs."""

import base64
from collections.abc import Callable, Sequence
from io import BytesIO
from typing import Any

import numpy as np

from pnpframe.core.arrays import Array

_LOSSLESS_PIXELS = 100_000
_FEW_BANDS = 13
_SHOWN_PERCENT = 99.5


def _uri(buffer: BytesIO, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"


def picture(rgba: Array) -> str:
    from PIL import Image

    kind = "png" if rgba[..., 0].size <= _LOSSLESS_PIXELS else "webp"
    Image.fromarray(np.ascontiguousarray(rgba)).save(buffer := BytesIO(), kind, quality=85)
    return _uri(buffer, kind)


def _axes(title: str) -> Any:
    from matplotlib.figure import Figure

    axes = Figure((4.4, 3.3), dpi=110, layout="constrained").subplots()
    axes.set_title(title, fontsize=10)
    return axes


def _rendered(axes: Any) -> str:
    axes.figure.savefig(buffer := BytesIO(), format="png")
    return _uri(buffer, "png")


def drawn(title: str, draw: Callable[[Any], bool]) -> str | None:
    axes = _axes(title)
    return _rendered(axes) if draw(axes) else None


def top_of_scale(values: Array) -> float:
    """A few extreme values must not leave the rest of a map black."""
    known = values[np.isfinite(values)]
    return float(np.percentile(known, _SHOWN_PERCENT)) if known.size else 1.0


def coloured(values: Array, top: float) -> Array:
    """An RGBA picture of a map, in the colours of ``heat_map``. It is clear where a value is NaN."""
    from matplotlib import colormaps

    return np.asarray(colormaps["magma"](values / (top or 1), bytes=True))


def heat_map(title: str, values: Array) -> str:
    axes = _axes(title)
    image = axes.imshow(values, "magma", vmin=0, vmax=top_of_scale(values))
    axes.figure.colorbar(image)
    axes.set_axis_off()
    return _rendered(axes)


def convergence(history: Sequence[float]) -> str:
    axes = _axes("Convergence")
    axes.semilogy(np.arange(1, len(history) + 1), np.maximum(history, 1e-16), marker="." if len(history) < 40 else None)
    axes.set(xlabel="iteration", ylabel="relative change")
    axes.locator_params("x", integer=True)
    return _rendered(axes)


def blur(kernel: Array) -> str:
    axes = _axes("Blur of the HS sensor")
    down, across = np.array(kernel.shape) / 2
    axes.figure.colorbar(axes.imshow(kernel, extent=(-across, across, down, -down)))
    axes.set_xlabel("MS pixels")
    return _rendered(axes)


def response(curves: Array, *, wavelengths: Array | None, names: Sequence[str], given: bool) -> str:
    """``curves`` has a row for each MS band, with NaN at the HS bands that have no data."""
    axes = _axes("Response of each MS band" + (", as given" if given else ", estimated"))
    places = np.arange(1, curves.shape[1] + 1) if wavelengths is None else wavelengths
    order = np.argsort(places)
    for curve, name in zip(curves[:, order], names, strict=True):
        if np.nanmax(curve) > 0:
            marker = "o" if len(order) <= _FEW_BANDS else None
            (line,) = axes.plot(places[order], curve / np.nanmax(curve), linewidth=1, marker=marker, label=name)
            axes.fill_between(places[order], curve / np.nanmax(curve), color=line.get_color(), alpha=0.2)
    axes.set(xlabel="HS band" if wavelengths is None else "wavelength (nm)", ylabel="relative to its peak")
    axes.locator_params("x", integer=True)
    if 0 < len(axes.lines) <= _FEW_BANDS:
        for text in axes.figure.legend(loc="outside right center", fontsize=7).get_texts():
            text.set_parse_math(False)  # names are the user's text
    return _rendered(axes)
