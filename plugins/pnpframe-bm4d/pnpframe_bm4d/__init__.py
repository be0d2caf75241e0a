"""BM4D (Maggioni, Katkovnik, Egiazarian and Foi, 2013), through the ``bm4d`` package.

That package is under Tampere University's terms: non-commercial use only, and published results must cite its authors.
"""

import numpy as np
from numpy.typing import NDArray

import pnpframe

_SMALLEST_SIDE = 9
_SMALLEST_DEPTH = 6


class BM4D(pnpframe.Denoiser):
    """Collaborative filtering of similar 3-D blocks. For non-commercial use only.

    Parameters
    ----------
    exact_variances : bool, default True
        If false it neglects the overlap of blocks, which is many times faster and somewhat worse.
    """

    examples = {"exact_variances": (False,)}

    def __init__(self, exact_variances: bool = True) -> None:
        self.exact_variances = exact_variances

    def __call__(self, x: NDArray[np.floating], sigma: float) -> NDArray[np.floating]:
        import bm4d

        if not sigma > 0:
            return x.copy()
        bands, rows, columns = x.shape
        lacking = [
            (0, max(0, least - size)) for least, size in zip((1, _SMALLEST_SIDE, _SMALLEST_SIDE), x.shape, strict=True)
        ]
        # Its thresholds suit data in [0, 1] with noise of about 0.1.
        volume = np.pad(x.astype(np.float64) * (0.1 / sigma), lacking, "symmetric").transpose(1, 2, 0)
        profile = bm4d.BM4DProfile() if bands >= _SMALLEST_DEPTH else bm4d.BM4DProfile2D()
        profile.num_threads = 1  # with more, the sums come in a different order each time
        if not self.exact_variances:
            profile.nf = (0, 0, 0)
        clean = np.atleast_3d(bm4d.bm4d(volume, 0.1, profile))
        return np.ascontiguousarray(clean.transpose(2, 0, 1)[:, :rows, :columns] * (sigma / 0.1), x.dtype)


@pnpframe.hookimpl
def pnpframe_denoisers() -> dict[str, type]:
    return {"bm4d": BM4D}
