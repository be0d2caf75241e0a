"""Neural denoisers. torch is imported only when one is built."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import pnpframe
from pnpframe import InputError

__all__ = ["DnCNN", "TorchDenoiser", "load_dncnn"]

Image = NDArray[np.floating]

_WIDEST = 0.25


class TorchDenoiser(pnpframe.Denoiser):
    """Any ``torch.nn.Module`` as a denoiser.

    Parameters
    ----------
    module : torch.nn.Module
        Maps ``(batch, channels, rows, columns)`` to the same shape. It is put in evaluation mode.
    bandwise : bool, default True
        Whether each band is a one-channel image.
    residual : bool, default False
        Whether the module returns the noise.
    level : float, optional
        The one noise level at which it was trained, on images in [0, 1]. The input is then scaled by ``level / sigma``
        and centred on 0.5. A band that would not fit in [0, 1] is denoised without its local mean.
    """

    def __init__(
        self, module: Any, *, bandwise: bool = True, residual: bool = False, level: float | None = None
    ) -> None:
        self.module, self.bandwise, self.residual, self.level = module.eval(), bandwise, residual, level

    def __call__(self, x: Image, sigma: float) -> Image:
        from scipy.ndimage import gaussian_filter

        if self.level is None:
            return self._apply(x).astype(x.dtype)
        if not sigma > 0:
            return x.copy()
        gain, values = self.level / sigma, x.astype(np.float64)
        too_wide = gain * values.std((1, 2), keepdims=True) > _WIDEST
        base = np.where(too_wide, gaussian_filter(values, (0, 1, 1)), values.mean((1, 2), keepdims=True))
        return np.asarray((self._apply((values - base) * gain + 0.5) - 0.5) / gain + base, x.dtype)

    def _apply(self, x: Image) -> Image:
        import torch

        like = next(self.module.parameters(), torch.zeros(()))

        def run(image: Image) -> Image:
            with torch.inference_mode():
                out = self.module(torch.tensor(np.ascontiguousarray(image)[None], dtype=like.dtype, device=like.device))
            values = out[0].double().cpu().numpy()
            return np.asarray(image - values if self.residual else values)

        return np.concatenate(pnpframe.parallel_map(run, np.split(x, len(x)))) if self.bandwise else run(x)


def load_dncnn(weights: Path | str) -> Any:
    """The network whose layers a state dict describes. Only tensors are loaded, never code."""
    import torch
    from torch import nn

    if not Path(weights).is_file():
        raise InputError(f"The weights file {weights} does not exist. Check denoiser.weights.")
    try:
        stored = torch.load(weights, map_location="cpu", weights_only=True)
        stored = stored.get("state_dict", stored)
        state = {re.sub(r"^\D+", "", key): value for key, value in stored.items()}
        layers: list[nn.Module] = []
        last = max(int(key.split(".")[0]) for key in state)
        for index in range(last + 1):
            if f"{index}.running_mean" in state:
                layers.append(nn.BatchNorm2d(len(state[f"{index}.running_mean"])))
            elif (kernel := state.get(f"{index}.weight")) is not None:
                outputs, inputs, size, _ = kernel.shape
                layers.append(
                    nn.Conv2d(inputs, outputs, size, padding=size // 2, bias=f"{index}.bias" in state, device="meta")
                )
            else:
                layers.append(nn.ReLU())
        network = nn.Sequential(*layers)
        network.load_state_dict(state, assign=True)
        channels = (state["0.weight"].shape[1], state[f"{last}.weight"].shape[0])
    except Exception as error:
        raise InputError(
            f"{weights} is not a DnCNN state dict of plain tensors ({type(error).__name__}); pickled objects are never "
            "loaded. Save it with torch.save(model.state_dict(), path)."
        ) from error
    if channels != (1, 1):
        raise InputError(f"{weights} is for {channels[0]}-channel images. Use weights for one channel.")
    return network


class DnCNN(TorchDenoiser):
    """``x - net(x)`` in each band (Zhang, Zuo, Chen, Meng and Zhang, 2017).

    Parameters
    ----------
    weights : path
        A PyTorch file of tensors.
    level : float, optional
        The training noise on the 0-255 scale. Default: the number that ends the file's name, or else 25.
    rescale : bool, default True
        If false the network sees the data as they are, whatever ``sigma`` is.
    """

    def __init__(self, weights: Path | str, level: float | None = None, rescale: bool = True) -> None:
        named = re.search(r"(?<!\d)([1-7][05])$", Path(weights).stem)
        trained = level or (float(named[1]) if named else 25.0)
        super().__init__(load_dncnn(weights), residual=True, level=trained / 255 if rescale else None)


@pnpframe.hookimpl
def pnpframe_denoisers() -> dict[str, type]:
    return {"dncnn": DnCNN}
